//! Each user's counters, and which users the metrics name.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use imbl::OrdMap;
use parking_lot::Mutex;

use super::recent::{Counts, Recent, STEPS};
use crate::acl::{Name, Reason};

/// A counter for each reason of denial.
#[derive(Default)]
pub struct ByReason([AtomicU64; Reason::ALL.len()]);

impl ByReason {
    pub fn get(&self, reason: Reason) -> u64 {
        self.of(reason).load(Relaxed)
    }

    pub fn total(&self) -> u64 {
        self.0.iter().map(|count| count.load(Relaxed)).sum()
    }

    pub(super) fn of(&self, reason: Reason) -> &AtomicU64 {
        &self.0[reason as usize]
    }
}

/// One user's counters.
#[derive(Default)]
pub struct UserStats {
    pub clients: AtomicU64,
    pub own_connections: AtomicU64,
    pub requests: AtomicU64,
    pub bytes_in: AtomicU64,
    pub bytes_out: AtomicU64,
    pub denied: ByReason,
    /// Would have been denied, but for `shadow`.
    pub shadowed: ByReason,
    /// The part of `denied` that is in `requests` too.
    pub denied_requests: AtomicU64,
    recent: Recent,
}

impl UserStats {
    /// Without failed logins.
    pub fn denials(&self) -> u64 {
        let reasons = Reason::ALL.into_iter().filter(|one| *one != Reason::Auth);
        reasons.map(|reason| self.denied.get(reason)).sum()
    }

    /// The last minutes, step by step. `None` if the user has been idle.
    pub fn recent(&self) -> Option<[Counts; STEPS]> {
        self.recent.steps(self.counts())
    }

    fn counts(&self) -> Counts {
        let requests = self.requests.load(Relaxed);
        [requests, self.denials(), self.shadowed.total()]
    }

    /// The figures that never fall.
    fn counters(&self) -> impl Iterator<Item = &AtomicU64> {
        let traffic = [
            &self.requests,
            &self.denied_requests,
            &self.bytes_in,
            &self.bytes_out,
        ];
        (traffic.into_iter().chain(&self.denied.0)).chain(&self.shadowed.0)
    }

    fn add_counters(&self, other: &Self) {
        add(self.counters(), other.counters());
    }

    pub fn add(&self, other: &Self) {
        self.add_counters(other);
        let gauges = [&other.clients, &other.own_connections];
        add([&self.clients, &self.own_connections], gauges);
    }
}

fn add<'a>(
    sums: impl IntoIterator<Item = &'a AtomicU64>,
    amounts: impl IntoIterator<Item = &'a AtomicU64>,
) {
    for (sum, amount) in sums.into_iter().zip(amounts) {
        sum.fetch_add(amount.load(Relaxed), Relaxed);
    }
}

/// The counters of every user that has been seen.
///
/// Whether the metrics name a user is settled when it is first seen. Moving it later would make one
/// series leap and another fall.
#[derive(Default)]
pub struct UserTable {
    most_named: AtomicUsize,
    seen: Mutex<Seen>,
    /// The most that has been reported for the users without a name.
    reported: UserStats,
}

/// A copy of a map costs nothing, so nobody walks one under the lock.
#[derive(Default)]
struct Seen {
    /// Each with whether it is named.
    users: OrdMap<Name, (Arc<UserStats>, bool)>,
    named: usize,
    /// What the deleted users without a name have counted, once there has been any without.
    departed: Option<UserStats>,
}

/// The users that had been seen at one moment, with their live counters.
pub struct Snapshot(OrdMap<Name, (Arc<UserStats>, bool)>);

impl Snapshot {
    /// In the order of their names.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &UserStats)> {
        self.0.iter().map(|(name, (stats, _))| (&**name, &**stats))
    }
}

/// The users that the metrics name, in order, and the sum of the others if there have been any.
pub type Report = (Vec<(Name, Arc<UserStats>)>, Option<UserStats>);

impl UserTable {
    /// For the users that are seen from now on.
    pub fn name_at_most(&self, count: usize) {
        self.most_named.store(count, Relaxed);
    }

    pub fn get(&self, name: &[u8]) -> Option<Arc<UserStats>> {
        Some(self.seen.lock().users.get(name)?.0.clone())
    }

    pub(super) fn get_or_add(&self, name: &Name) -> Arc<UserStats> {
        let seen = &mut *self.seen.lock();
        if let Some((stats, _)) = seen.users.get(name) {
            return stats.clone();
        }
        let is_named = seen.named < self.most_named.load(Relaxed);
        match is_named {
            true => seen.named += 1,
            false => _ = seen.departed.get_or_insert_default(),
        }
        let stats = Arc::<UserStats>::default();
        seen.users.insert(name.clone(), (stats.clone(), is_named));
        stats
    }

    pub fn forget(&self, name: &[u8]) {
        let seen = &mut *self.seen.lock();
        match seen.users.remove(name) {
            Some((_, true)) => seen.named -= 1,
            Some((stats, false)) => seen.departed.get_or_insert_default().add_counters(&stats),
            None => {}
        }
    }

    pub fn snapshot(&self) -> Snapshot {
        Snapshot(self.seen.lock().users.clone())
    }

    /// To be called after each `STEP`.
    pub fn finish_step(&self) {
        for (_, user) in self.snapshot().iter() {
            user.recent.finish_step(user.counts());
        }
    }

    pub fn report(&self) -> Report {
        let (mut named, others) = (Vec::new(), UserStats::default());
        let seen = self.seen.lock();
        let (users, has_others) = (seen.users.clone(), seen.departed.is_some());
        seen.departed.iter().for_each(|gone| others.add(gone));
        drop(seen);
        for (name, (stats, is_named)) in &users {
            match is_named {
                true => named.push((name.clone(), stats.clone())),
                false => others.add(stats),
            }
        }
        // A deleted user's last bytes may count in this report, and be missing from the next.
        for (sum, reported) in others.counters().zip(self.reported.counters()) {
            sum.fetch_max(reported.fetch_max(sum.load(Relaxed), Relaxed), Relaxed);
        }
        (named, has_others.then_some(others))
    }
}
