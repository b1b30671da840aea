//! Which scripts the upstream can be trusted to have. For any other, `EVALSHA` sends the text, so
//! that its reply depends on the namespace's own cache, and not on who else has run the script.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use foldhash::fast::RandomState;
use parking_lot::Mutex;

use super::translation::Script;

/// Servers keep the 500 scripts of `EVAL` that were used last. While one is among these, fewer than
/// twice as many others are used.
const MOST: usize = 240;
/// A restart, an operator or another proxy may make the upstream forget sooner.
const TRUSTED_FOR: Duration = Duration::from_secs(1);

/// The scripts whose texts were sent last, and when each was last seen to run.
#[derive(Default)]
pub struct Presence {
    hasher: RandomState,
    recent: Mutex<Recent>,
}

#[derive(Default)]
struct Recent {
    order: VecDeque<u64>,
    last_run: HashMap<u64, Option<Instant>>,
}

impl Presence {
    /// Whether the script is there. If not, the caller sends its text.
    pub fn expect(&self, script: &Script, now: Instant) -> bool {
        let script = self.hasher.hash_one(&script.real_digest);
        let recent = &mut *self.recent.lock();
        if let Some(last_run) = recent.last_run.get(&script) {
            return last_run.is_some_and(|at| now < at + TRUSTED_FOR);
        }
        if recent.order.len() == MOST {
            (recent.order.pop_front()).map(|oldest| recent.last_run.remove(&oldest));
        }
        recent.order.push_back(script);
        recent.last_run.insert(script, None);
        false
    }

    /// `None` says that the upstream lacks it.
    pub fn note(&self, script: &Script, has_run: Option<Instant>) {
        let script = self.hasher.hash_one(&script.real_digest);
        if let Some(last_run) = self.recent.lock().last_run.get_mut(&script) {
            *last_run = has_run;
        }
    }
}
