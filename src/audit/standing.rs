//! How this proxy stands with its policy store.

use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

use super::event::unix_millis;

/// What a client is told while the policy is stale.
pub const STALE: &str =
    "the policy store has not confirmed this proxy's policy within --policy-max-staleness";

/// A time on both clocks: one can be set back, and the other stands still while the machine sleeps.
#[derive(Clone, Copy)]
pub struct Moment {
    pub now: Instant,
    pub time: SystemTime,
}

impl Moment {
    pub fn since(self, earlier: Self) -> Duration {
        let by_the_wall = self.time.duration_since(earlier.time).unwrap_or_default();
        self.now.duration_since(earlier.now).max(by_the_wall)
    }
}

/// The policy in force, as the store last confirmed it.
#[derive(Clone, Copy)]
pub struct Confirmation {
    pub revision: u64,
    pub digest: u64,
    /// Of the store.
    pub format: u32,
    /// When the store was asked.
    pub at: Moment,
    /// False from a failed attempt to confirm it until the next that succeeds.
    pub is_in_step: bool,
}

impl Confirmation {
    pub fn digest_text(&self) -> String {
        format!("{:012x}", self.digest)
    }
}

/// Written by the follower of the store. Workers read it often, so it has its own cache lines.
#[derive(Default)]
#[repr(align(128))]
pub struct Standing {
    awake_until: AtomicU64,
    is_stale: AtomicBool,
    confirmation: Mutex<Option<Confirmation>>,
}

impl Standing {
    /// `None` without a store.
    pub fn confirmation(&self) -> Option<Confirmation> {
        *self.confirmation.lock()
    }

    pub fn confirm(&self, confirmation: Confirmation) {
        *self.confirmation.lock() = Some(confirmation);
    }

    pub fn amend(&self, change: impl FnOnce(&mut Confirmation)) {
        self.confirmation.lock().as_mut().map(change);
    }

    /// Whether requests are refused for `--policy-max-staleness`.
    #[inline]
    pub fn is_stale(&self) -> bool {
        self.is_stale.load(Acquire)
    }

    pub fn set_stale(&self, is_stale: bool) {
        self.is_stale.store(is_stale, Release);
    }

    /// In Unix milliseconds, and zero without a store. The follower keeps it in the future, so
    /// whoever finds it in the past knows that the process was paused, and has not caught up.
    #[inline]
    pub fn awake_until(&self) -> u64 {
        self.awake_until.load(Acquire)
    }

    pub fn stay_awake_until(&self, time: SystemTime) {
        self.awake_until.store(unix_millis(time), Release);
    }
}
