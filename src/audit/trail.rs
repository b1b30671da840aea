//! Audit records: JSON lines, handed to a writer through a queue that never blocks.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{SystemTime, UNIX_EPOCH};

use serde::Serialize;

use super::event::unix_millis;
use super::text::{bounded, cut, printable};
use super::{Actor, Event, Refusal};
use crate::acl::Reason;

const QUEUE_LENGTH: usize = 16_384;
const QUEUE_BYTES: usize = 4 << 20;
const MAX_CHANGE: usize = 16 * 1024;
const COMPLAIN_EVERY_MILLIS: u64 = 10_000;

/// The sending end of the audit log.
pub struct Trail {
    queue: SyncSender<QueuedLine>,
    queued_bytes: Arc<AtomicUsize>,
    pub losses: Arc<Losses>,
}

impl Trail {
    /// Also returns the lines, for the writer.
    pub fn new() -> (Self, Receiver<QueuedLine>) {
        let (queue, lines) = sync_channel(QUEUE_LENGTH);
        let (queued_bytes, losses) = Default::default();
        (
            Self {
                queue,
                queued_bytes,
                losses,
            },
            lines,
        )
    }

    pub(super) fn send(&self, time: SystemTime, record: &Record) {
        let stamp = humantime::format_rfc3339_millis(time.max(UNIX_EPOCH));
        let line = Line {
            time: stamp.to_string(),
            record,
        };
        let mut line = serde_json::to_vec(&line).unwrap_or_default();
        line.push(b'\n');
        let queued = self.queued_bytes.fetch_add(line.len(), Relaxed) + line.len();
        let line = QueuedLine(line.into(), self.queued_bytes.clone());
        if queued > QUEUE_BYTES || self.queue.try_send(line).is_err() {
            self.losses.add(1, time, "writing cannot keep up");
        }
    }
}

/// A record that takes up room in the queue until it is dropped.
pub struct QueuedLine(Box<[u8]>, Arc<AtomicUsize>);

impl QueuedLine {
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for QueuedLine {
    fn drop(&mut self) {
        self.1.fetch_sub(self.0.len(), Relaxed);
    }
}

/// Counts the records that were never written, and says so in the log now and then.
#[derive(Default)]
pub struct Losses {
    total: AtomicU64,
    last_complaint: AtomicU64,
}

impl Losses {
    pub fn total(&self) -> u64 {
        self.total.load(Relaxed)
    }

    pub fn add(&self, records: u64, now: SystemTime, cause: impl Display) {
        let total = self.total.fetch_add(records, Relaxed) + records;
        let now = unix_millis(now);
        let due = |last: u64| (last.abs_diff(now) >= COMPLAIN_EVERY_MILLIS).then_some(now);
        if self
            .last_complaint
            .fetch_update(Relaxed, Relaxed, due)
            .is_ok()
        {
            tracing::error!("audit records are being lost, {total} so far: {cause}");
        }
    }
}

#[derive(Serialize)]
struct Line<'a> {
    time: String,
    #[serde(flatten)]
    record: &'a Record,
}

/// Fields that do not apply are left out.
#[derive(Default, Serialize)]
pub(super) struct Record {
    event: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    user: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    namespace: Option<String>,
    #[serde(skip_serializing_if = "String::is_empty")]
    address: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    command: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    object: String,
    decision: &'static str,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    shadow: bool,
    #[serde(skip_serializing_if = "str::is_empty")]
    reason: &'static str,
    #[serde(skip_serializing_if = "str::is_empty")]
    context: &'static str,
    #[serde(skip_serializing_if = "str::is_empty")]
    refused: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    refused_name: Option<String>,
    #[serde(skip_serializing_if = "String::is_empty")]
    rule: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    change: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    edit: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    error: String,
}

impl Record {
    pub fn allowed(kind: &'static str, event: &Event<'_>) -> Self {
        let text = |text: &str| String::from_utf8_lossy(&bounded(text.as_bytes())).into_owned();
        Self {
            event: kind,
            user: Some(printable(&bounded(event.user))),
            namespace: event.namespace.map(ToString::to_string),
            address: event.address.to_owned(),
            command: text(event.command),
            object: printable(&bounded(event.object)),
            decision: "allow",
            rule: text(event.rule),
            ..Self::default()
        }
    }

    pub fn refusal(refusal: &Refusal<'_>) -> Self {
        let kind = match refusal.reason {
            Reason::Auth => "login",
            _ => "request",
        };
        Self {
            decision: "deny",
            shadow: refusal.shadow,
            reason: refusal.reason.as_str(),
            context: refusal.context.as_str(),
            refused: refusal.refused.kind.as_str(),
            refused_name: (refusal.refused.name.as_deref()).map(|name| printable(&bounded(name))),
            ..Self::allowed(kind, &refusal.event)
        }
    }

    pub fn policy_error(error: &str) -> Self {
        Self {
            event: "policy",
            decision: "deny",
            error: error.into(),
            ..Self::default()
        }
    }

    pub fn followed(summary: &[u8], edit: &[u8]) -> Self {
        Self {
            edit: printable(&cut(edit, MAX_CHANGE)),
            ..Self::change(None, summary)
        }
    }

    pub fn change(actor: Option<&Actor>, summary: &[u8]) -> Self {
        Self {
            event: "policy",
            user: actor.map(|actor| printable(&bounded(&actor.user))),
            address: actor.map(|actor| actor.address.clone()).unwrap_or_default(),
            decision: "allow",
            change: printable(&cut(summary, MAX_CHANGE)),
            ..Self::default()
        }
    }
}
