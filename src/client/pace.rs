//! Slows a user down to the `rate` and `bandwidth` of their limits.
//!
//! Work is paid for first and done when its turn comes. That serves a user's clients in order
//! and takes any amount at once, which governor's check-and-retry limiter does not.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use super::gateway::{Env, UserRecord};
use crate::acl::Principal;

const BURST_NANOS: u64 = 1_000_000_000;
/// Replies are released in this many slices a second.
const SLICES_PER_SECOND: usize = 20;

/// One client's use of its user's allowance.
pub(super) struct Pace {
    allowance: Arc<UserRecord>,
    rate: Option<NonZeroU32>,
    bandwidth: Option<NonZeroU32>,
    /// The turn of the next request, if that is paid for.
    request_turn: Option<Instant>,
    /// Output that is paid for, and its turn.
    output_paid: usize,
    output_turn: Instant,
}

impl Pace {
    /// `None` for a user who is not limited. Keeps what `previous` has paid if it still applies.
    pub fn of(user: &Principal, previous: Option<Box<Self>>, env: &Env<'_>) -> Option<Box<Self>> {
        let limits = user.limits();
        limits.rate.or(limits.bandwidth)?;
        let allowance = env.gateway.record_of(user.name());
        let still_applies = |pace: &Self| {
            Arc::ptr_eq(&pace.allowance, &allowance)
                && (pace.rate, pace.bandwidth) == (limits.rate, limits.bandwidth)
        };
        let kept = previous.filter(|pace| still_applies(pace));
        Some(kept.unwrap_or_else(|| {
            Box::new(Self {
                allowance,
                rate: limits.rate,
                bandwidth: limits.bandwidth,
                request_turn: None,
                output_paid: 0,
                output_turn: env.now,
            })
        }))
    }

    /// When a request of this size may run. It is charged once, however often this is asked.
    pub fn request_turn(&mut self, size: usize, env: &Env<'_>) -> Instant {
        *self.request_turn.get_or_insert_with(|| {
            let by_rate = reserve(&self.allowance.requests_spent_until, 1, self.rate, env);
            by_rate.max(reserve(
                &self.allowance.bytes_spent_until,
                size,
                self.bandwidth,
                env,
            ))
        })
    }

    pub fn request_done(&mut self) {
        self.request_turn = None;
    }

    /// How much of the `waiting` output may be written now.
    pub fn writable(&mut self, waiting: usize, env: &Env<'_>) -> usize {
        let Some(bandwidth) = self.bandwidth else {
            return waiting;
        };
        if self.output_paid == 0 && waiting > 0 {
            let slice = (bandwidth.get() as usize).div_ceil(SLICES_PER_SECOND);
            self.output_paid = waiting.min(slice);
            self.output_turn = reserve(
                &self.allowance.bytes_spent_until,
                self.output_paid,
                self.bandwidth,
                env,
            );
        }
        match self.output_turn(env.now) {
            Some(_) => 0,
            None => self.output_paid.min(waiting),
        }
    }

    pub fn written(&mut self, count: usize) {
        self.output_paid = self.output_paid.saturating_sub(count);
    }

    /// When output that is held back may be written.
    pub fn output_turn(&self, now: Instant) -> Option<Instant> {
        (self.output_paid > 0 && self.output_turn > now).then_some(self.output_turn)
    }
}

fn reserve(
    spent_until: &AtomicU64,
    amount: usize,
    per_second: Option<NonZeroU32>,
    env: &Env<'_>,
) -> Instant {
    let Some(per_second) = per_second else {
        return env.now;
    };
    let cost = (amount as u64).saturating_mul(1_000_000_000) / u64::from(per_second.get());
    let now = env.gateway.uptime(env.now).as_nanos() as u64;
    let after = |before: u64| before.max(now).saturating_add(cost);
    let (Ok(before) | Err(before)) =
        spent_until.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |b| Some(after(b)));
    env.now + Duration::from_nanos(after(before).saturating_sub(now + BURST_NANOS))
}
