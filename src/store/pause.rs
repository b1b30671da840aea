//! A proxy that was paused, or cut off from its store for too long, must not decide as if nothing
//! had happened.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use tokio::sync::Notify;
use tokio::time::sleep;

use crate::audit::{Audit, Moment, STALE, Standing, unix_millis};

const TICK: Duration = Duration::from_millis(50);
/// A longer gap between two ticks is a pause. A shorter one delays a change little more than
/// polling for it does.
const PAUSE: Duration = Duration::from_millis(300);
/// How long requests wait after a pause for the store to answer,
const ANSWER_WAIT: Duration = Duration::from_secs(1);
/// and at most for its answer to be applied, which may be a whole policy.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(10);

/// Holds back whoever is about to decide, from a pause until the proxy has caught up.
#[derive(Clone, Copy, Default)]
pub struct PauseGate {
    /// An `awake_until` that is not waited for: zero, or one that was never renewed.
    ignored: u64,
}

impl PauseGate {
    /// Ask this before looking at the policy's version.
    #[inline]
    pub fn is_shut(self, standing: &Standing) -> bool {
        let until = standing.awake_until();
        until != self.ignored && unix_millis(SystemTime::now()) > until
    }

    pub async fn pass(&mut self, standing: &Standing) {
        // Counted in rounds, of which another pause uses up only one.
        for _ in 0..LONGEST_WAIT.as_millis() {
            if !self.is_shut(standing) {
                return;
            }
            sleep(Duration::from_millis(1)).await;
        }
        self.ignored = standing.awake_until();
    }

    pub async fn wait_until_shut(self, standing: &Standing) {
        while !self.is_shut(standing) {
            sleep(TICK).await;
        }
    }
}

/// Notices pauses, and a policy that has gone unconfirmed.
pub(super) struct Vigil {
    pub audit: Arc<Audit>,
    pub max_staleness: Duration,
    /// Makes the follower ask the store now.
    pub news: Arc<Notify>,
    /// Set while the follower works on an answer.
    pub is_applying: Arc<AtomicBool>,
}

impl Vigil {
    /// It never waits for the store, so a slow store is not taken for a pause.
    pub async fn keep(self) {
        let (mut last_tick, mut woke) = (now(), None);
        loop {
            let tick = now();
            if tick.since(std::mem::replace(&mut last_tick, tick)) > PAUSE {
                woke = Some(tick.now);
            }
            woke.take_if(|woke| self.has_waited_enough(*woke));
            if woke.is_some() {
                self.news.notify_one();
                sleep(RETRY).await;
                continue;
            }
            self.judge_staleness(tick);
            (self.audit.stats.standing).stay_awake_until(tick.time + PAUSE);
            sleep(TICK).await;
        }
    }

    fn has_waited_enough(&self, woke: Instant) -> bool {
        let confirmation = self.audit.stats.standing.confirmation();
        let limit = match self.is_applying.load(Relaxed) {
            true => LONGEST_WAIT,
            false => ANSWER_WAIT,
        };
        confirmation.is_some_and(|confirmed| confirmed.at.now >= woke) || woke.elapsed() > limit
    }

    fn judge_staleness(&self, tick: Moment) {
        let standing = &self.audit.stats.standing;
        let age = standing.confirmation().map(|last| tick.since(last.at));
        let is_stale = age.is_some_and(|age| age > self.max_staleness);
        match (standing.is_stale(), is_stale) {
            (false, true) => tracing::error!("{STALE}: refusing requests"),
            (true, false) => tracing::info!("the policy is confirmed again: serving requests"),
            _ => return,
        }
        standing.set_stale(is_stale);
    }
}

/// The present, on both clocks.
pub fn now() -> Moment {
    let (now, time) = (Instant::now(), SystemTime::now());
    Moment { now, time }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_waits_a_second_for_the_store_and_ten_for_its_answer_to_be_applied() {
        let has_waited_enough = |millis, is_applying| {
            let vigil = Vigil {
                audit: Arc::new(Audit::new(1, None)),
                max_staleness: Duration::MAX,
                news: Arc::default(),
                is_applying: Arc::new(AtomicBool::new(is_applying)),
            };
            vigil.has_waited_enough(Instant::now() - Duration::from_millis(millis))
        };
        assert!(!has_waited_enough(0, false) && has_waited_enough(1001, false));
        assert!(!has_waited_enough(8000, true) && has_waited_enough(10_001, true));
    }
}
