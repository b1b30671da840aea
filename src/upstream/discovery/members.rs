//! A Cluster's nodes as `CLUSTER NODES` lists them. Unlike `CLUSTER SLOTS`, it has those without a
//! slot, and the slots that the node itself is moving.

use std::collections::HashMap;

use redis_protocol::resp2::types::{OwnedFrame, Resp2Frame};

use super::topology::{Node, field, items, listed_address, node_address};
use crate::net::Address;

/// One node, as some node sees it.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Member {
    pub id: String,
    ip: String,
    port: u16,
    hostname: String,
    pub is_speaker: bool,
    pub is_primary: bool,
    /// It has failed, seems to have, or has not joined yet.
    pub is_absent: bool,
    pub epoch: u64,
    /// Its ranges of slots.
    pub slots: String,
    pub imports: Vec<u16>,
    /// Slots, and the ids of the nodes that they move to.
    pub exports: Vec<(u16, String)>,
}

impl Member {
    pub fn all_in(table: &OwnedFrame) -> Vec<Self> {
        let lines = table.as_str().unwrap_or_default().lines();
        lines.filter_map(Self::read).collect()
    }

    fn read(line: &str) -> Option<Self> {
        let words: Vec<_> = line.split(' ').collect();
        let [id, place, flags, _, _, _, epoch, _, slots @ ..] = &words[..] else {
            return None;
        };
        let mut names = place.split(',');
        let (ip, port) = names.next()?.split('@').next()?.rsplit_once(':')?;
        let has = |wanted: &str| flags.split(',').any(|flag| flag == wanted);
        let moves = |arrow: &'static str| {
            slots.iter().filter_map(move |word| {
                let (slot, id) = word.strip_prefix('[')?.split_once(arrow)?;
                Some((slot.parse().ok()?, id.strip_suffix(']')?.to_owned()))
            })
        };
        let ranges = slots.iter().copied().filter(|word| !word.starts_with('['));
        Some(Self {
            id: (*id).into(),
            ip: ip.into(),
            port: port.parse().ok()?,
            hostname: (names.next().filter(|name| !name.contains('=')))
                .unwrap_or_default()
                .into(),
            is_speaker: has("myself"),
            is_primary: has("master"),
            is_absent: ["fail", "fail?", "handshake", "noaddr"]
                .into_iter()
                .any(has),
            epoch: epoch.parse().ok()?,
            slots: ranges.collect::<Vec<_>>().join(" "),
            imports: moves("-<-").map(|(slot, _)| slot).collect(),
            exports: moves("->-").collect(),
        })
    }

    pub fn first_slot(&self) -> Option<u16> {
        self.slots.split([' ', '-']).next()?.parse().ok()
    }
}

/// A Cluster's `cluster-preferred-endpoint-type`.
enum Endpoints {
    Ip,
    Hostname,
    SameHost,
}

/// Gives each node the address that `CLUSTER SLOTS` does, or would if it had a slot.
pub(super) struct Directory {
    listed: HashMap<String, Node>,
    endpoints: Endpoints,
    speaker: Node,
}

impl Directory {
    pub fn new(slots: &OwnedFrame, speaker: Node) -> Self {
        let nodes = (items(slots).iter()).flat_map(|range| items(range).iter().skip(2));
        let endpoints = match nodes.clone().next().map(items) {
            Some([OwnedFrame::Null, ..]) => Endpoints::SameHost,
            // The IP is given apart only if it is not the endpoint.
            Some([_, _, _, more, ..]) if field(more, "ip").is_some() => Endpoints::Hostname,
            _ => Endpoints::Ip,
        };
        let entry = |node: &OwnedFrame| {
            let id = items(node).get(2)?.as_str()?;
            Some((id.into(), listed_address(node, &speaker)?))
        };
        Self {
            listed: nodes.filter_map(entry).collect(),
            endpoints,
            speaker,
        }
    }

    pub fn address(&self, member: &Member) -> Node {
        let host = match self.endpoints {
            Endpoints::SameHost => "",
            Endpoints::Hostname if !member.hostname.is_empty() => &member.hostname,
            Endpoints::Hostname | Endpoints::Ip => &member.ip,
        };
        let speaker: &Address = &self.speaker;
        (self.listed.get(&member.id).cloned())
            .unwrap_or_else(|| node_address(host, member.port, speaker))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_gives_the_address_the_slots_and_their_moves() {
        let line = "a ::1:7@17,db.example myself,master - 0 0 3 connected 4-9 12 [5->-b] [2-<-c]";
        let member = Member::read(line).unwrap();
        let place = (&*member.ip, member.port, &*member.hostname);
        assert_eq!(place, ("::1", 7, "db.example"));
        assert_eq!((member.first_slot(), &*member.slots), (Some(4), "4-9 12"));
        assert_eq!(member.exports, [(5, "b".into())]);
        assert_eq!(member.imports, [2]);
        assert!(member.is_speaker && member.is_primary && !member.is_absent);

        let lost = Member::read("b :0@0,,shard-id=x slave,fail,noaddr a 0 0 1 disconnected");
        assert!(lost.is_some_and(|lost| lost.is_absent && lost.hostname.is_empty()));
        assert_eq!(Member::read("b 10.0.0.1:7"), None);
    }
}
