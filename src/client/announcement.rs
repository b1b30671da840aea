//! What the proxy says of itself to clients that ask where the data is.

use crate::acl::Peer;

/// How the proxy presents itself.
#[derive(Clone, Default)]
pub struct Announcement {
    /// The host and the port at which clients reach it, if the operator has said.
    pub address: Option<(String, u16)>,
    /// The names under which it is a Sentinel's primary. With none, it is no Sentinel.
    pub names: Vec<String>,
    /// The listener that is a Sentinel and nothing else. With none, each is a Sentinel too.
    pub sentinel_listener: Option<String>,
    /// Clients could follow `INFO` and `ROLE` to the upstream's replicas, so those name none.
    pub hides_replicas: bool,
}

impl Announcement {
    pub(super) fn is_only_sentinel_for(&self, peer: &Peer) -> bool {
        self.sentinel_listener.as_deref() == Some(&*peer.listener)
    }

    pub(super) fn is_sentinel_for(&self, peer: &Peer) -> bool {
        !self.names.is_empty()
            && (self.sentinel_listener.is_none() || self.is_only_sentinel_for(peer))
    }
}
