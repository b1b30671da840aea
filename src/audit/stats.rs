//! Counters, for `INFO`, `ACL STATS` and the metrics.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::user_stats::{ByReason, UserStats, UserTable};
use super::{Refusal, Standing};
use crate::acl::{Name, Reason};
use crate::resp::Value;

/// The upper ends of the latency histogram's buckets, in microseconds.
const LATENCY_BOUNDS: [u64; 14] = [
    100,
    250,
    500,
    1_000,
    2_500,
    5_000,
    10_000,
    25_000,
    50_000,
    100_000,
    250_000,
    1_000_000,
    10_000_000,
    u64::MAX,
];

/// What can change about the upstream.
#[derive(Clone, Copy)]
pub enum Change {
    Server,
    Role,
    Version,
    Protocol,
    Commands,
    Topology,
}

impl Change {
    const NAMES: [&str; 6] = [
        "server", "role", "version", "protocol", "commands", "topology",
    ];
}

/// The proxy's counters.
#[derive(Default)]
pub struct Stats {
    pub upstream_errors: AtomicU64,
    /// One if the upstream last said that it is a primary, or does not say.
    pub upstream_is_primary: AtomicU64,
    upstream_changes: [AtomicU64; Change::NAMES.len()],
    pub clients: AtomicU64,
    pub rejected_clients: AtomicU64,
    pub shared_connections: AtomicU64,
    pub own_connections: AtomicU64,
    pub buffered_bytes: AtomicU64,
    pub logins: AtomicU64,
    pub reloads: AtomicU64,
    pub failed_reloads: AtomicU64,
    pub standing: Standing,
    /// Changes that a fork of the policy store has lost, or brought into conflict.
    pub store_faults: AtomicU64,
    /// Since the start, for all users, and for names that are no user's.
    pub all_denied: ByReason,
    /// Woken to be checked against a new policy.
    pub rechecked_clients: AtomicU64,
    pub users: UserTable,
    denied_at_reset: ByReason,
    latency_counts: [AtomicU64; LATENCY_BOUNDS.len()],
    latency_micros: AtomicU64,
}

impl Stats {
    /// The name must be that of a user in the policy.
    pub fn user(&self, name: &Name) -> Arc<UserStats> {
        self.users.get_or_add(name)
    }

    /// Denials since `reset_denied`.
    pub fn denied(&self, reason: Reason) -> u64 {
        let before = self.denied_at_reset.get(reason);
        self.all_denied.get(reason).saturating_sub(before)
    }

    /// `CONFIG RESETSTAT`. The metrics go on counting.
    pub fn reset_denied(&self) {
        for reason in Reason::ALL {
            let count = self.all_denied.get(reason);
            self.denied_at_reset.of(reason).store(count, Relaxed);
        }
    }

    /// One user's figures in `ACL STATS`.
    pub fn describe(&self, name: &[u8]) -> Value {
        let user = self.users.get(name).unwrap_or_default();
        let figures = [
            ("clients", user.clients.load(Relaxed)),
            ("own-connections", user.own_connections.load(Relaxed)),
            ("requests", user.requests.load(Relaxed)),
            ("bytes-in", user.bytes_in.load(Relaxed)),
            ("bytes-out", user.bytes_out.load(Relaxed)),
            ("denied-auth", user.denied.get(Reason::Auth)),
            ("denied-command", user.denied.get(Reason::Command)),
            ("denied-key", user.denied.get(Reason::Key)),
            ("denied-channel", user.denied.get(Reason::Channel)),
            ("denied-database", user.denied.get(Reason::Database)),
            ("shadow-denied", user.shadowed.total()),
        ];
        Value::fields(figures.map(|(name, figure)| (name, Value::count(figure))))
    }

    pub fn count_change(&self, change: Change) {
        self.upstream_changes[change as usize].fetch_add(1, Relaxed);
    }

    /// Each kind's name and count.
    pub fn upstream_changes(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let counts = (self.upstream_changes.iter()).map(|count| count.load(Relaxed));
        Change::NAMES.into_iter().zip(counts)
    }

    pub fn upstream_answered(&self, latency: Duration) {
        let micros = latency.as_micros().try_into().unwrap_or(u64::MAX);
        let bucket = LATENCY_BOUNDS.partition_point(|bound| *bound < micros);
        self.latency_counts[bucket].fetch_add(1, Relaxed);
        self.latency_micros.fetch_add(micros, Relaxed);
    }

    /// The sum in seconds, and each bucket's upper end in seconds with its own count. The last
    /// has no end.
    pub fn upstream_latency(&self) -> (f64, Vec<(f64, u64)>) {
        let seconds = |micros| match micros {
            u64::MAX => f64::INFINITY,
            micros => micros as f64 / 1e6,
        };
        let counts = self.latency_counts.iter().map(|count| count.load(Relaxed));
        let buckets = LATENCY_BOUNDS.into_iter().map(seconds).zip(counts);
        (
            seconds(self.latency_micros.load(Relaxed)),
            buckets.collect(),
        )
    }

    pub(super) fn count_refusal(&self, refusal: &Refusal<'_>) {
        if !refusal.shadow {
            self.all_denied.of(refusal.reason).fetch_add(1, Relaxed);
        }
        if refusal.known_user {
            let user = self.user(&refusal.event.user.into());
            let counts = if refusal.shadow {
                &user.shadowed
            } else {
                &user.denied
            };
            counts.of(refusal.reason).fetch_add(1, Relaxed);
            if refusal.is_request && !refusal.shadow {
                user.denied_requests.fetch_add(1, Relaxed);
            }
        }
    }
}
