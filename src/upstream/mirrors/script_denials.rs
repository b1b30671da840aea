//! Copies the denials inside scripts from the upstream's ACL LOG, under their users' own names.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use redis_protocol::resp2::types::{OwnedFrame, Resp2Frame};

use crate::acl::{Reason, Refused, RefusedKind};
use crate::audit::{Context, Event, Refusal};
use crate::client::Gateway;
use crate::upstream::Upstream;
use crate::upstream::discovery::topology::{Node, field, items};
use crate::upstream::mirrors::Mirror;

/// Of one denial, no more repetitions are copied at a time.
const MOST_COPIED: i64 = 1000;
/// The bytes of overlong names that the upstream is made to send each second, unasked by a client.
const ALLOWANCE: f64 = (4 << 20) as f64;

/// What each node's log held when it was last read, and how often.
pub(in crate::upstream) type SeenDenials = HashMap<Node, HashMap<Denied, i64>>;

impl Upstream {
    /// Returns how long a routine import should wait after this one.
    pub async fn import_script_denials(&self, gateway: &Gateway) -> Duration {
        let mut rest = Duration::ZERO;
        if self.mirrors.is_empty() {
            return rest;
        }
        let mut seen = self.seen_denials.lock().await;
        for (node, (log, left_out)) in self.ask_primaries(&[b"ACL", b"LOG", b"128"]).await {
            rest += Duration::from_secs_f64(left_out as f64 / ALLOWANCE);
            let before = seen.entry(node).or_default();
            // The upstream starts a new entry for the same denial after a minute.
            let mut totals = HashMap::new();
            for (denied, count) in items(&log).iter().rev().filter_map(Denied::read) {
                let total = totals.entry(denied.clone()).or_insert(0);
                *total += count;
                let fresh = count.min(*total - before.get(&denied).unwrap_or(&0));
                if let Some(mirror) = self.mirrors.named(&denied.user) {
                    for _ in 0..fresh.min(MOST_COPIED) {
                        self.record_script_denial(&mirror, &denied, gateway);
                    }
                }
            }
            *before = totals;
        }
        rest
    }

    fn record_script_denial(&self, mirror: &Mirror, denied: &Denied, gateway: &Gateway) {
        let user = &mirror.rules.owner;
        let (client_info, address) = gateway.script_caller(user);
        self.audit.refused(Refusal {
            event: Event {
                time: SystemTime::now(),
                user,
                namespace: mirror.rules.namespace.as_ref(),
                address: &address,
                command: "script",
                object: &denied.object,
                rule: "the user's rights, checked by the upstream inside a script",
            },
            reason: denied.reason,
            refused: &denied.refused(),
            context: Context::Lua,
            client_info,
            shadow: false,
            known_user: gateway.services.policy.load().has_user(user),
            is_request: false,
            replay: None,
        });
    }
}

/// An entry of the upstream's ACL LOG.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(in crate::upstream) struct Denied {
    user: String,
    reason: Reason,
    object: Vec<u8>,
}

impl Denied {
    fn refused(&self) -> Refused {
        let kind = match self.reason {
            Reason::Key => RefusedKind::Key,
            Reason::Channel => RefusedKind::Channel,
            Reason::Database if self.object.iter().all(u8::is_ascii_digit) => RefusedKind::Database,
            // Where no argument names the database, the upstream names only the command.
            Reason::Auth | Reason::Command | Reason::Database => RefusedKind::Command,
        };
        kind.named(self.object.clone())
    }

    fn read(entry: &OwnedFrame) -> Option<(Self, i64)> {
        let OwnedFrame::Integer(count) = field(entry, "count")? else {
            return None;
        };
        let reason = field(entry, "reason")?.as_str()?;
        let denied = Self {
            user: field(entry, "username")?.as_str()?.into(),
            reason: Reason::ALL
                .into_iter()
                .find(|known| known.as_str() == reason && *known != Reason::Auth)?,
            object: field(entry, "object")?.as_bytes()?.into(),
        };
        Some((denied, *count))
    }
}
