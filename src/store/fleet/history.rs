//! The changes that a policy was made of: the recent ones themselves, and a summary of the rest.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::SystemTime;

use crate::acl::Edit;
use crate::audit::unix_millis;

/// Some four thousand edits, which a proxy can catch up on, or put back, one by one.
const REMEMBERED_BYTES: usize = 512 << 10;
const BYTES_PER_CHANGE: usize = 64;
const MOST_RUNS: usize = 1024;
/// The run of all records in format 1, which name none.
pub(super) const FORMAT_1_RUN: u64 = 0;

/// Names one change. After a fork, the revision alone does not.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Stamp {
    pub revision: u64,
    /// A random number that one proxy uses for as long as each of its changes builds on its last.
    pub run: u64,
}

/// What a change did.
#[derive(Clone)]
pub(super) enum Deed {
    /// Filled an empty store.
    Seed,
    /// Replaced the whole policy.
    Replace,
    /// It holds no password. The flag is `all_channels_by_default` where it was made.
    Edit(Edit, bool),
    /// Joined the two sides of a fork, with these losses and conflicts.
    Merge(Vec<String>),
    /// Nothing: a merge has left it out.
    Void,
}

/// One revision's difference from the one before.
#[derive(Clone)]
pub(super) struct Change {
    pub stamp: Stamp,
    /// In Unix milliseconds.
    pub written: u64,
    pub deed: Deed,
}

impl Change {
    pub fn after(revision: u64, run: u64, deed: Deed) -> Self {
        let revision = revision.saturating_add(1);
        Self {
            stamp: Stamp { revision, run },
            written: unix_millis(SystemTime::now()),
            deed,
        }
    }

    /// Whether it is an edit that can come straight after `head`.
    pub fn continues(&self, head: Stamp) -> bool {
        matches!(self.deed, Deed::Edit(..))
            && self.stamp.revision == head.revision.saturating_add(1)
    }

    fn size(&self) -> usize {
        let size_of = |words: &[Vec<u8>]| words.iter().map(|word| word.len() + 1).sum::<usize>();
        let own = match &self.deed {
            Deed::Edit(Edit::SetUser { name, rules } | Edit::SetRole { name, rules }, _) => {
                name.len() + size_of(rules)
            }
            Deed::Edit(Edit::DeleteUsers(names) | Edit::DeleteRoles(names), _) => size_of(names),
            Deed::Merge(faults) => faults.iter().map(String::len).sum(),
            Deed::Seed | Deed::Replace | Deed::Void => 0,
        };
        BYTES_PER_CHANGE + own
    }
}

/// A set of changes. A run's last one stands for all of that run.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Ancestry {
    /// The last revision of each run.
    pub runs: BTreeMap<u64, u64>,
    /// Runs that ended at this revision or before it may have been left out.
    pub horizon: u64,
}

impl Ancestry {
    pub fn add(&mut self, Stamp { revision, run }: Stamp) {
        let last = self.runs.entry(run).or_default();
        *last = revision.max(*last);
    }

    pub fn join(&mut self, other: &Self) {
        other.stamps().for_each(|stamp| self.add(stamp));
        self.horizon = self.horizon.max(other.horizon);
    }

    pub fn includes(&self, stamp: Stamp) -> bool {
        self.runs.get(&stamp.run).copied().unwrap_or(0) >= stamp.revision
    }

    /// Whether it includes all of `other` that is not too old to tell.
    pub fn covers(&self, other: &Self) -> bool {
        let is_too_old =
            |one: Stamp| one.revision <= self.horizon && !self.runs.contains_key(&one.run);
        (other.stamps()).all(|stamp| self.includes(stamp) || is_too_old(stamp))
    }

    pub fn stamps(&self) -> impl Iterator<Item = Stamp> {
        (self.runs.iter()).map(|(&run, &revision)| Stamp { revision, run })
    }

    fn trim(&mut self) {
        while self.runs.len() > MOST_RUNS
            && let Some(oldest) = self.stamps().min_by_key(|stamp| stamp.revision)
        {
            self.runs.remove(&oldest.run);
            self.horizon = self.horizon.max(oldest.revision);
        }
    }
}

/// Every change that a policy takes account of. It is empty only while a proxy starts.
#[derive(Clone, Default)]
pub(super) struct History {
    forgotten: Ancestry,
    /// When the last of the forgotten changes was written.
    forgotten_at: u64,
    changes: VecDeque<Arc<Change>>,
    bytes: usize,
}

impl History {
    pub fn forgotten(&self) -> (&Ancestry, u64) {
        (&self.forgotten, self.forgotten_at)
    }

    /// The remembered ones, in the order in which they were applied.
    pub fn changes(&self) -> impl DoubleEndedIterator<Item = &Arc<Change>> {
        self.changes.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    pub fn head(&self) -> Stamp {
        (self.changes.back()).map_or(Stamp::default(), |last| last.stamp)
    }

    pub fn ancestry(&self) -> Ancestry {
        let mut all = self.forgotten.clone();
        self.changes().for_each(|change| all.add(change.stamp));
        all
    }

    /// Whether it is `other`, or a later state of it.
    pub fn descends_from(&self, other: &Self) -> bool {
        let all = self.ancestry();
        all.includes(other.head()) && all.covers(&other.ancestry())
    }

    pub fn push(&mut self, change: impl Into<Arc<Change>>) {
        let change = change.into();
        self.bytes += change.size();
        self.changes.push_back(change);
        while self.bytes > REMEMBERED_BYTES
            && self.changes.len() > 1
            && let Some(oldest) = self.changes.pop_front()
        {
            self.bytes -= oldest.size();
            self.forgotten.add(oldest.stamp);
            self.forgotten.trim();
            self.forgotten_at = self.forgotten_at.max(oldest.written);
        }
    }

    /// Takes account of changes without remembering them. The last was written at `written`.
    pub fn absorb(&mut self, changes: &Ancestry, written: u64) {
        self.forgotten.join(changes);
        self.forgotten.trim();
        self.forgotten_at = self.forgotten_at.max(written);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn extended(history: &History, runs: impl IntoIterator<Item = u64>) -> History {
        let mut history = history.clone();
        for run in runs {
            history.push(Change::after(history.head().revision, run, Deed::Replace));
        }
        history
    }

    #[test]
    fn a_higher_revision_is_not_always_a_descendant() {
        let common = extended(&History::default(), [1, 2]);
        let (short, long) = (extended(&common, [1]), extended(&common, [2, 2]));
        assert!(short.descends_from(&common) && long.descends_from(&common));
        assert!(!long.descends_from(&short) && !short.descends_from(&long));
        assert!(!common.descends_from(&short));
    }

    #[test]
    fn a_long_history_stays_small_and_knows_its_recent_ancestors() {
        let remembered = (REMEMBERED_BYTES / BYTES_PER_CHANGE) as u64;
        let early = extended(&History::default(), 1..2000);
        let late = extended(&early, 2000..2500 + remembered);
        assert_eq!(late.changes().count() as u64, remembered);
        assert_eq!(late.forgotten.runs.len(), MOST_RUNS);
        assert!(late.descends_from(&early));
        assert!(!late.descends_from(&extended(&early, [1])));
        // What is too old to tell is not taken for an ancestor.
        assert!(!late.descends_from(&extended(&History::default(), [1])));
    }
}
