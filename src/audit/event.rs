//! What the rest of the proxy reports.

use std::time::{SystemTime, UNIX_EPOCH};

use super::Replay;
use crate::acl::{Name, Namespace, Reason, Refused};

/// Where a request stood, as `ACL LOG` says it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Context {
    TopLevel,
    Multi,
    Lua,
}

impl Context {
    /// As in `ACL LOG`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::TopLevel => "toplevel",
            Self::Multi => "multi",
            Self::Lua => "lua",
        }
    }
}

/// Who changed the policy.
#[derive(Clone)]
pub struct Actor {
    pub user: Name,
    pub address: String,
}

/// Who did what, and when.
#[derive(Clone, Copy)]
pub struct Event<'a> {
    pub time: SystemTime,
    pub user: &'a [u8],
    /// The user's.
    pub namespace: Option<&'a Namespace>,
    pub address: &'a str,
    pub command: &'a str,
    /// The key, channel or other thing that the decision was about.
    pub object: &'a [u8],
    pub rule: &'a str,
}

/// A denial or a failed login, with all that is recorded of it.
pub struct Refusal<'a> {
    pub event: Event<'a>,
    pub reason: Reason,
    pub refused: &'a Refused,
    pub context: Context,
    pub client_info: String,
    /// The request ran all the same, because its user has `shadow`.
    pub shadow: bool,
    /// If not, a client chose the name, so it must not become a metric label.
    pub known_user: bool,
    /// Whether it is among its user's requests, as a call from a script or the console is not.
    pub is_request: bool,
    pub replay: Option<Replay>,
}

pub fn unix_millis(time: SystemTime) -> u64 {
    let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    since.as_millis().try_into().unwrap_or(u64::MAX)
}
