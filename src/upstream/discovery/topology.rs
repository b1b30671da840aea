//! The upstream's primaries, and which of them serves each Cluster slot.

use std::sync::Arc;

use redis_protocol::resp2::types::{OwnedFrame, Resp2Frame};

use crate::net::Address;

pub(in crate::upstream) const SLOTS: usize = 16384;
const UNSERVED: u16 = u16::MAX;
const UNKNOWN_HOST: &str = "?";

/// One server of the upstream.
pub(in crate::upstream) type Node = Arc<Address>;

/// The upstream's nodes, and their slots.
#[derive(Clone, Default, PartialEq)]
pub(in crate::upstream) struct Topology {
    /// In the order of their first slots, so that every proxy agrees on the first. Then those that
    /// are importing their first.
    pub primaries: Vec<Node>,
    pub replicas: Vec<Node>,
    /// Nodes that have no slot and no primary, as after they have joined.
    pub spares: Vec<Node>,
    /// The primaries that did not answer when they were last asked.
    pub silent: Vec<Node>,
    /// The slots whose keys are moving, and where to.
    pub imports: Vec<(u16, Node)>,
    /// A hash of the slots that the primaries say they have, which `owners` may be behind.
    pub claims: u64,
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
            let mut nodes = nodes.iter().map(|node| listed_address(node, asked));
            let owner = topology.index_of(nodes.next()??);
            topology.owners.get_mut(first..=last)?.fill(owner);
            topology.replicas.extend(nodes.flatten());
        }
        topology.replicas.retain(|node| has_endpoint(node));
        topology.replicas.sort_by_key(ToString::to_string);
        topology.replicas.dedup();
        (topology.primaries.iter().any(|node| has_endpoint(node))).then_some(topology)
    }

    /// The primaries that answer.
    pub fn live(&self) -> impl Iterator<Item = &Node> + Clone {
        (self.primaries.iter()).filter(|node| !self.silent.contains(node))
    }

    /// The primaries, those that answer first.
    pub fn by_health(&self) -> impl Iterator<Item = &Node> + Clone {
        self.live().chain(&self.silent)
    }

    /// The primary for what names no key.
    pub fn home(&self) -> Option<&Node> {
        self.by_health().next()
    }

    /// A slot that `node` is importing, if it has none of its own.
    pub fn first_import(&self, node: &Node) -> Option<u16> {
        let (slot, _) = self.imports.iter().find(|(_, to)| to == node)?;
        let has_slots = (0..SLOTS as u16).any(|slot| self.owner(slot) == Some(node));
        (!has_slots).then_some(*slot)
    }

    pub fn importer(&self, slot: u16) -> Option<&Node> {
        let import = self.imports.iter().find(|(moving, _)| *moving == slot);
        import.map(|(_, node)| node)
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
pub(in crate::upstream) fn node_address(host: &str, port: u16, speaker: &Address) -> Node {
    let host = match (host, speaker) {
        ("", Address::Tcp { host, .. }) => host,
        ("", Address::Unix(_)) => UNKNOWN_HOST,
        _ => host,
    };
    let host = host.to_owned();
    Arc::new(Address::Tcp { host, port })
}

/// False for a node of which the Cluster does not say where it is.
pub(in crate::upstream) fn has_endpoint(node: &Address) -> bool {
    !matches!(node, Address::Tcp { host, port } if host == UNKNOWN_HOST || *port == 0)
}

/// A node in `CLUSTER SLOTS`. One that lacks the host name that it should go by may have an IP.
pub(super) fn listed_address(node: &OwnedFrame, speaker: &Address) -> Option<Node> {
    let [host, OwnedFrame::Integer(port), rest @ ..] = items(node) else {
        return None;
    };
    let ip = || {
        field(rest.get(1)?, "ip")?
            .as_str()
            .filter(|ip| !ip.is_empty())
    };
    let host = match host.as_str().unwrap_or_default() {
        UNKNOWN_HOST => ip().unwrap_or(UNKNOWN_HOST),
        host => host,
    };
    Some(node_address(host, (*port).try_into().ok()?, speaker))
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
