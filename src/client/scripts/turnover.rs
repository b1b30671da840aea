//! How long a Cluster node can be trusted to keep a script that it has just run.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::translation::Digest;

/// Servers keep the 500 scripts of `EVAL` that were used last. The rest is for those under way.
const SCRIPTS_IN_AN_ERA: u64 = 384;
const MARKS: usize = 4096;

/// Divides time into eras. Within one, too few different scripts run for a node to drop any.
pub(super) struct Turnover {
    /// Each script counts once in each era, or more often if it shares its mark with another.
    count: AtomicU64,
    marks: Box<[AtomicU64]>,
}

impl Turnover {
    pub fn new() -> Self {
        Self {
            count: AtomicU64::new(0),
            marks: (0..MARKS).map(|_| AtomicU64::new(0)).collect(),
        }
    }

    pub fn era(&self) -> u64 {
        self.count.load(Relaxed) / SCRIPTS_IN_AN_ERA
    }

    pub fn end_era(&self) {
        self.count.fetch_add(SCRIPTS_IN_AN_ERA, Relaxed);
    }

    pub fn note_use(&self, digest: &Digest) {
        let number = u64::from_le_bytes(std::array::from_fn(|index| digest[index]));
        let (place, mark) = (&self.marks[number as usize % MARKS], number ^ self.era());
        if place.load(Relaxed) != mark {
            place.store(mark, Relaxed);
            self.count.fetch_add(1, Relaxed);
        }
    }
}
