//! What clients ask of a Sentinel. No data server has these commands, so the table has no rows for
//! them, and no rule speaks of them.

use crate::resp::Request;

/// The subcommands of `SENTINEL`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SentinelVerb {
    Address,
    CheckQuorum,
    Id,
    /// The primary's replicas, or its other Sentinels.
    Peers,
    Primaries,
    Primary,
    /// Not for discovery, or with the wrong number of arguments.
    Other,
}

/// The events that clients follow, without their signs.
const EVENTS: &str = "convert-to-slave failover-end failover-end-for-timeout fix-slave-config \
    new-epoch odown reboot replica-reconf-done reset-master sdown sentinel slave \
    slave-reconf-done switch-master";

impl SentinelVerb {
    /// `None` if the request is no `SENTINEL`.
    pub fn of(request: Request<'_>) -> Option<Self> {
        let is = |words: &[&str]| words.iter().any(|word| request.is(1, word));
        request.is(0, "sentinel").then(|| match request.count() {
            2 if is(&["masters", "primaries"]) => Self::Primaries,
            2 if is(&["myid"]) => Self::Id,
            3 if is(&["get-master-addr-by-name", "get-primary-addr-by-name"]) => Self::Address,
            3 if is(&["master", "primary"]) => Self::Primary,
            3 if is(&["replicas", "slaves", "sentinels"]) => Self::Peers,
            3 if is(&["ckquorum"]) => Self::CheckQuorum,
            _ => Self::Other,
        })
    }
}

/// Whether a channel or a pattern is one that only a Sentinel publishes on, such as `+switch-master`.
pub fn is_sentinel_event(name: &[u8]) -> bool {
    let is_known = |event: &[u8]| EVENTS.split(' ').any(|known| known.as_bytes() == event);
    // node-redis leaves this one's sign out.
    name == b"switch-master" || without_sign(name).is_some_and(is_known)
}

/// Whether it is written like such a one, or stands for them all.
pub fn may_be_sentinel_event(name: &[u8]) -> bool {
    name == b"*" || without_sign(name).is_some() || is_sentinel_event(name)
}

fn without_sign(name: &[u8]) -> Option<&[u8]> {
    let mut signs = ["+", "-", "[-+]", "[+-]"].into_iter();
    signs.find_map(|sign| name.strip_prefix(sign.as_bytes()))
}
