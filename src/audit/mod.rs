//! What happened: `ACL LOG`, audit records, counters, and failed logins by address.

mod event;
mod log;
mod recent;
mod replay;
mod standing;
mod stats;
mod text;
mod throttle;
mod trail;
mod user_stats;

use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

pub use event::{Actor, Context, Event, Refusal, unix_millis};
pub use log::{AclLog, LogEntry};
pub use recent::{Counts, STEP, STEPS};
pub use replay::Replay;
pub use standing::{Confirmation, Moment, STALE, Standing};
pub use stats::{Change, Stats};
pub use text::{bounded, printable};
pub use throttle::LoginThrottle;
pub use trail::{Losses, QueuedLine, Trail};
pub use user_stats::{ByReason, UserStats};

use trail::Record;

/// Takes events, and keeps the log, the counters and the trail.
pub struct Audit {
    pub log: AclLog,
    pub stats: Stats,
    trail: Option<Trail>,
}

impl Audit {
    pub fn new(acllog_max_len: usize, trail: Option<Trail>) -> Self {
        Self {
            log: AclLog::new(acllog_max_len),
            stats: Stats::default(),
            trail,
        }
    }

    /// A denied request, one that `shadow` let through, or a failed login.
    pub fn refused(&self, refusal: Refusal<'_>) {
        self.stats.count_refusal(&refusal);
        self.record(refusal.event.time, || Record::refusal(&refusal));
        self.log.add(refusal);
    }

    pub fn logged_in(&self, event: Event<'_>) {
        self.stats.logins.fetch_add(1, Relaxed);
        self.record(event.time, || Record::allowed("login", &event));
    }

    /// A request that an `allow … audit` rule matched.
    pub fn allowed(&self, event: Event<'_>) {
        self.record(event.time, || Record::allowed("request", &event));
    }

    /// Without an actor, the change came from the file or the store.
    pub fn policy_changed(&self, time: SystemTime, actor: Option<&Actor>, summary: &[u8]) {
        self.record(time, || Record::change(actor, summary));
    }

    /// An edit that was made through another proxy has come from the store.
    pub fn policy_followed(&self, time: SystemTime, summary: &[u8], edit: &[u8]) {
        self.record(time, || Record::followed(summary, edit));
    }

    /// A change that was acknowledged is lost, or has met a conflicting one.
    pub fn policy_failed(&self, time: SystemTime, error: &str) {
        self.stats.store_faults.fetch_add(1, Relaxed);
        self.record(time, || Record::policy_error(error));
    }

    /// The audit records that were never written.
    pub fn lost_records(&self) -> u64 {
        self.trail.as_ref().map_or(0, |trail| trail.losses.total())
    }

    fn record(&self, time: SystemTime, record: impl FnOnce() -> Record) {
        if let Some(trail) = &self.trail {
            trail.send(time, &record());
        }
    }
}

#[cfg(test)]
mod tests;
