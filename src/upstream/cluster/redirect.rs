//! The errors by which a node says that it has not run a request, and where to try instead.

use crate::net::Address;
use crate::resp::Frame;
use crate::upstream::discovery::topology::{Node, has_endpoint, node_address};

/// What a node says in place of running a request.
pub(super) enum Redirect {
    Moved(u16, Node),
    /// Without the node if the speaker does not say where that is.
    Ask(u16, Option<Node>),
    /// `TRYAGAIN` or `CLUSTERDOWN`, or a redirect to nowhere.
    Wait,
}

impl Redirect {
    pub fn read(reply: &[u8], speaker: &Address) -> Option<Self> {
        let error = str::from_utf8(Frame(reply).error()?).ok()?;
        let mut words = error.split(' ');
        let code = words
            .next()
            .filter(|code| matches!(*code, "MOVED" | "ASK" | "TRYAGAIN" | "CLUSTERDOWN"))?;
        let mut target = || {
            let slot = words.next()?.parse().ok()?;
            let (host, port) = words.next()?.rsplit_once(':')?;
            let node = node_address(host.trim_matches(['[', ']']), port.parse().ok()?, speaker);
            Some((slot, Some(node).filter(|node| has_endpoint(node))))
        };
        Some(match (code, target()) {
            ("MOVED", Some((slot, Some(node)))) => Self::Moved(slot, node),
            ("ASK", Some((slot, node))) => Self::Ask(slot, node),
            _ => Self::Wait,
        })
    }
}
