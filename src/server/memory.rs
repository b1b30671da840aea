//! The memory in all clients' buffers, and who must go when there is too much.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::audit::Audit;

/// Memory is counted in these steps, so that ordinary clients never touch the shared total.
const STEP: u64 = 16 << 10;

pub(super) struct Memory {
    limit: u64,
    /// Holds the total.
    audit: Arc<Audit>,
    /// The number of clients that count towards it.
    holders: AtomicU64,
}

impl Memory {
    pub fn new(limit: u64, audit: Arc<Audit>) -> Self {
        Self {
            limit,
            audit,
            holders: AtomicU64::new(0),
        }
    }

    /// Brings a client's `counted` share up to date.
    #[inline]
    pub fn count(&self, counted: &mut u64, footprint: usize) {
        let share = footprint as u64 / STEP * STEP;
        if share != *counted {
            let holders = u64::from(share > 0).wrapping_sub(u64::from(*counted > 0));
            self.holders.fetch_add(holders, Relaxed);
            self.audit
                .stats
                .buffered_bytes
                .fetch_add(share.wrapping_sub(*counted), Relaxed);
            *counted = share;
        }
    }

    /// While the total is over the limit: the least share for which a client may be dropped.
    /// That is the mean, so that a worker drops no small client for another worker's large one.
    #[inline]
    pub fn excessive_share(&self) -> Option<u64> {
        let total = self.audit.stats.buffered_bytes.load(Relaxed);
        (total > self.limit).then(|| total / self.holders.load(Relaxed).max(1))
    }
}
