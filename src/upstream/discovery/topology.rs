//! The upstream's primaries, and which of them serves each Cluster slot.

use std::sync::Arc;

use redis_protocol::resp2::types::{OwnedFrame, Resp2Frame};

use crate::net::Address;

pub(in crate::upstream) const SLOTS: usize = 16384;
const UNSERVED: u16 = u16::MAX;

/// One server of the upstream.
pub(in crate::upstream) type Node = Arc<Address>;

/// The upstream's nodes, and their slots.
#[derive(Clone, Default, PartialEq)]
pub(in crate::upstream) struct Topology {
    /// In the order of their first slots, so that every proxy agrees on the first.
    pub primaries: Vec<Node>,
    /// Further nodes that can be asked for the topology.
    pub replicas: Vec<Node>,
    /// An index into `primaries` for each slot. Empty unless the upstream is a Cluster.
    owners: Vec<u16>,
}

impl Topology {
    pub fn of_primary(primary: Option<Address>) -> Self {
        Self {
            primaries: primary.map(Arc::new).into_iter().collect(),
            ..Self::default()
        }
    }

    /// Reads a reply to `CLUSTER SLOTS` from the node at `asked`.
    pub fn of_cluster(reply: &OwnedFrame, asked: &Address) -> Option<Self> {
        let mut ranges = Vec::new();
        for range in items(reply) {
            let [
                OwnedFrame::Integer(first),
                OwnedFrame::Integer(last),
                nodes @ ..,
            ] = items(range)
            else {
                return None;
            };
            ranges.push((
                usize::try_from(*first).ok()?,
                usize::try_from(*last).ok()?,
                nodes,
            ));
        }
        ranges.sort_by_key(|(first, ..)| *first);
        let mut topology = Self {
            owners: vec![UNSERVED; SLOTS],
            ..Self::default()
        };
        for (first, last, nodes) in ranges {
            let mut nodes = nodes.iter().map(|node| match items(node) {
                [host, OwnedFrame::Integer(port), ..] => node_address(
                    host.as_str().unwrap_or_default(),
                    (*port).try_into().ok()?,
                    asked,
                ),
                _ => None,
            });
            let owner = topology.index_of(nodes.next()??);
            topology.owners.get_mut(first..=last)?.fill(owner);
            topology.replicas.extend(nodes.flatten());
        }
        topology.replicas.sort_by_key(ToString::to_string);
        topology.replicas.dedup();
        (!topology.primaries.is_empty()).then_some(topology)
    }

    #[inline]
    pub fn owner(&self, slot: u16) -> Option<&Node> {
        self.primaries
            .get(usize::from(*self.owners.get(usize::from(slot))?))
    }

    pub fn with_owner(&self, slot: u16, node: Node) -> Self {
        let mut topology = self.clone();
        let index = topology.index_of(node);
        if let Some(owner) = topology.owners.get_mut(usize::from(slot)) {
            *owner = index;
        }
        topology
    }

    fn index_of(&mut self, node: Node) -> u16 {
        let known = self.primaries.iter().position(|primary| *primary == node);
        known.unwrap_or_else(|| {
            self.primaries.push(node);
            self.primaries.len() - 1
        }) as u16
    }
}

/// A node that gives no host means its own.
pub(in crate::upstream) fn node_address(host: &str, port: u16, speaker: &Address) -> Option<Node> {
    let host = match (host, speaker) {
        ("", Address::Tcp { host, .. }) => host,
        ("" | "?", _) => return None,
        _ => host,
    };
    let host = host.to_owned();
    Some(Arc::new(Address::Tcp { host, port }))
}

pub(in crate::upstream) fn items(frame: &OwnedFrame) -> &[OwnedFrame] {
    match frame {
        OwnedFrame::Array(items) => items,
        _ => &[],
    }
}

/// A value in a RESP2 map, which lists names and values by turns.
pub(in crate::upstream) fn field<'a>(map: &'a OwnedFrame, name: &str) -> Option<&'a OwnedFrame> {
    let pair = items(map)
        .chunks_exact(2)
        .find(|pair| pair[0].as_str() == Some(name));
    pair.map(|pair| &pair[1])
}
