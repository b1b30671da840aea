//! Bounds each user's own links to a node, the idle ones included.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::audit::UserStats;
use crate::upstream::discovery::topology::Node;

/// A user by the address of its counters, which each of its links keeps alive, and a node.
type Holder = (usize, Option<Node>);

/// An own link connects only once it has a permit, and workers close the idle links that hold the last.
#[derive(Default)]
pub(in crate::upstream) struct OwnSlots(Mutex<HashMap<Holder, Weak<Semaphore>>>);

impl OwnSlots {
    pub fn of(&self, user: &Arc<UserStats>, node: Option<&Node>, limit: u64) -> Arc<Semaphore> {
        let mut all = self.0.lock();
        let known = all
            .entry((Arc::as_ptr(user).addr(), node.cloned()))
            .or_default();
        known.upgrade().unwrap_or_else(|| {
            let slots = Arc::new(Semaphore::new((limit as usize).min(Semaphore::MAX_PERMITS)));
            *known = Arc::downgrade(&slots);
            slots
        })
    }

    pub fn forget_unused(&self) {
        self.0.lock().retain(|_, slots| slots.strong_count() > 0);
    }
}
