//! `ACL LOG`: the latest denials, with repeats grouped.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;

use super::event::unix_millis;
use super::text::{bounded, cut};
use super::{Context, Refusal, Replay};
use crate::acl::{Reason, Refused};
use crate::resp::Value;

/// As in Valkey, a denial joins a like one among the newest ten, if that recurred within a minute.
const GROUP_AMONG: usize = 10;
const GROUP_WITHIN_MILLIS: u64 = 60_000;
const MAX_CLIENT_INFO: usize = 4096;

/// A denial, and how often it has recurred.
#[derive(Clone)]
pub struct LogEntry {
    pub id: u64,
    pub count: u64,
    pub reason: Reason,
    pub context: Context,
    pub object: Vec<u8>,
    pub refused: Refused,
    pub user: Vec<u8>,
    pub shadow: bool,
    /// In Unix milliseconds, like `updated`.
    pub created: u64,
    pub updated: u64,
    // The rest describes the latest occurrence.
    pub address: String,
    pub command: Vec<u8>,
    pub rule: Vec<u8>,
    pub replay: Option<Arc<Replay>>,
    client_info: Vec<u8>,
}

impl LogEntry {
    fn is_repeated_by(&self, next: &Self) -> bool {
        (self.reason, self.context, self.shadow) == (next.reason, next.context, next.shadow)
            && (&self.object, &self.refused, &self.user)
                == (&next.object, &next.refused, &next.user)
            && self.updated.abs_diff(next.updated) <= GROUP_WITHIN_MILLIS
    }

    fn describe(&self, now: SystemTime) -> Value {
        let age = unix_millis(now).saturating_sub(self.updated) as f64 / 1000.0;
        let fields = [
            ("count", Value::count(self.count)),
            ("reason", Value::bulk(self.reason.as_str())),
            ("context", Value::bulk(self.context.as_str())),
            ("object", Value::bulk(&self.object)),
            ("username", Value::bulk(&self.user)),
            ("age-seconds", Value::Double(age)),
            ("client-info", Value::bulk(&self.client_info)),
            ("entry-id", Value::count(self.id)),
            ("timestamp-created", Value::count(self.created)),
            ("timestamp-last-updated", Value::count(self.updated)),
        ];
        let mark = self.shadow.then_some(("shadow", Value::Integer(1)));
        Value::fields(fields.into_iter().chain(mark))
    }
}

/// The entries of `ACL LOG`.
pub struct AclLog(Mutex<State>);

struct State {
    /// The newest is first.
    entries: VecDeque<LogEntry>,
    next_id: u64,
    max_len: usize,
}

impl AclLog {
    pub(super) fn new(max_len: usize) -> Self {
        Self(Mutex::new(State {
            entries: VecDeque::new(),
            next_id: 0,
            max_len,
        }))
    }

    pub(super) fn add(&self, refusal: Refusal<'_>) {
        let event = refusal.event;
        let time = unix_millis(event.time);
        let mut entry = LogEntry {
            id: 0,
            count: 1,
            reason: refusal.reason,
            context: refusal.context,
            object: bounded(event.object),
            refused: Refused {
                kind: refusal.refused.kind,
                name: refusal.refused.name.as_deref().map(bounded),
            },
            user: bounded(event.user),
            shadow: refusal.shadow,
            created: time,
            updated: time,
            address: event.address.to_owned(),
            command: bounded(event.command.as_bytes()),
            rule: bounded(event.rule.as_bytes()),
            replay: refusal.replay.map(Arc::new),
            client_info: cut(refusal.client_info.as_bytes(), MAX_CLIENT_INFO),
        };
        let state = &mut *self.0.lock();
        let mut newest = state.entries.iter().take(GROUP_AMONG);
        let group = newest.position(|earlier| earlier.is_repeated_by(&entry));
        if let Some(earlier) = group.and_then(|index| state.entries.remove(index)) {
            (entry.id, entry.created) = (earlier.id, earlier.created);
            entry.count += earlier.count;
        } else if state.max_len > 0 {
            entry.id = state.next_id;
            state.next_id += 1;
        }
        state.entries.push_front(entry);
        state.entries.truncate(state.max_len);
    }

    /// The reply to `ACL LOG count`.
    pub fn entries(&self, count: usize, now: SystemTime) -> Value {
        let newest = self.newest(count);
        Value::Array(newest.iter().map(|entry| entry.describe(now)).collect())
    }

    pub fn newest(&self, count: usize) -> Vec<LogEntry> {
        self.0.lock().entries.iter().take(count).cloned().collect()
    }

    pub fn entry(&self, id: u64) -> Option<LogEntry> {
        let state = self.0.lock();
        state.entries.iter().find(|entry| entry.id == id).cloned()
    }

    pub fn reset(&self) {
        self.0.lock().entries.clear();
    }

    pub fn max_len(&self) -> usize {
        self.0.lock().max_len
    }

    /// As in Valkey, the log shrinks only at the next denial.
    pub fn set_max_len(&self, max_len: usize) {
        self.0.lock().max_len = max_len;
    }
}
