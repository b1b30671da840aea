//! Format 1 of the stored policy: one string that is always read and written whole.
//!
//! ```text
//! respgate-policy 1 REVISION WRITTEN CHECKSUM\n
//! TEXT
//! ```
//!
//! - REVISION is 1 for the seed, and one more with each change.
//! - WRITTEN is when the revision was made, in Unix milliseconds.
//! - CHECKSUM is the SHA-256, in hex, of `REVISION WRITTEN\nTEXT`.
//! - TEXT is a policy file, with hashes in place of passwords, and `resetchannels` as its default.
//!
//! The last record before a move to format 2 ends with a line that release 0.1.0 cannot parse. A
//! proxy of that release keeps it as its newest, so whatever the store loses later, that proxy
//! neither writes its outdated policy back nor finds itself in step with it.

use std::cmp::{Ordering, Reverse};
use std::sync::Arc;
use std::time::SystemTime;

use bstr::ByteSlice;

use super::history::{Ancestry, Change, Deed, FORMAT_1_RUN, History, Stamp};
use super::journal::{self, MAGIC};
use crate::audit::unix_millis;
use crate::hash::sha256_of_all;
use crate::store::StoreError;

pub(super) const FORMAT: u32 = 1;
const FAREWELL: &[u8] = b"\nthe-policy-store-is-moving-to-format-2\n";

/// One revision of the policy in the store.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Record {
    pub revision: u64,
    written: u64,
    checksum: String,
    text: Arc<[u8]>,
}

impl Record {
    pub fn after(revision: u64, text: Arc<[u8]>) -> Self {
        Self::new(
            revision.saturating_add(1),
            unix_millis(SystemTime::now()),
            text,
        )
    }

    /// The same policy, as the last record in this format.
    pub fn farewell(&self) -> Self {
        Self::after(self.revision, [&self.text, FAREWELL].concat().into())
    }

    pub fn is_farewell(&self) -> bool {
        self.text.ends_with(FAREWELL)
    }

    pub fn policy_text(&self) -> Arc<[u8]> {
        (self.text.strip_suffix(FAREWELL)).map_or_else(|| self.text.clone(), Arc::from)
    }

    fn new(revision: u64, written: u64, text: Arc<[u8]>) -> Self {
        let head = format!("{revision} {written}\n");
        Self {
            revision,
            written,
            checksum: hex::encode(sha256_of_all([head.as_bytes(), &text])),
            text,
        }
    }

    pub fn decode(stored: &[u8]) -> Result<Self, StoreError> {
        let (header, text) = stored.split_once_str("\n").ok_or(StoreError::Damaged)?;
        let header = header.to_str().unwrap_or_default();
        let words: Vec<_> = header.splitn(6, ' ').collect();
        let number = |index: usize| words.get(index)?.parse().ok();
        let numbers = number(2).zip(number(3));
        let record = numbers.map(|(revision, written)| Self::new(revision, written, text.into()));
        let intact = record.filter(|record| record.header().trim_end() == header);
        intact.ok_or(StoreError::Damaged)
    }

    pub fn encode(&self) -> Vec<u8> {
        [self.header().as_bytes(), &self.text].concat()
    }

    /// The stored form, and what must stand beside it for `history` to be known from the store.
    pub fn encode_with(&self, history: &History) -> (Vec<u8>, Option<Vec<u8>>) {
        let (ancestry, written) = history.forgotten();
        let says_more = ancestry.stamps().any(|stamp| stamp.run != FORMAT_1_RUN);
        let beside = says_more.then(|| journal::encode_ancestry(ancestry, written));
        (self.encode(), beside)
    }

    /// All that is known of how it came about.
    pub fn history(&self, ancestry: &Ancestry) -> History {
        let mut history = History::default();
        history.absorb(ancestry, self.written);
        let (revision, run) = (self.revision, FORMAT_1_RUN);
        history.push(Change {
            stamp: Stamp { revision, run },
            written: self.written,
            deed: if revision == 1 {
                Deed::Seed
            } else {
                Deed::Replace
            },
        });
        history
    }

    /// A total order, so that all proxies settle on the same record. A store that lost data can
    /// be given one revision twice; then the one that was acknowledged first stays.
    pub fn precedence(&self, other: &Self) -> Ordering {
        self.rank().cmp(&other.rank())
    }

    fn rank(&self) -> (u64, Reverse<u64>, &str) {
        (self.revision, Reverse(self.written), &self.checksum)
    }

    fn header(&self) -> String {
        let Self {
            revision,
            written,
            checksum,
            ..
        } = self;
        format!("{MAGIC} {FORMAT} {revision} {written} {checksum}\n")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(revision: u64, written: u64) -> Record {
        Record::new(revision, written, b"user a on\n".as_slice().into())
    }

    #[test]
    fn any_cut_or_changed_byte_is_noticed() {
        let stored = record(7, 1000).encode();
        assert_eq!(Record::decode(&stored).unwrap(), record(7, 1000));
        for index in 0..stored.len() {
            let mut changed = stored.clone();
            changed[index] ^= 1;
            assert!(Record::decode(&changed).is_err(), "{index}");
            assert!(Record::decode(&stored[..index]).is_err(), "{index}");
        }
    }

    #[test]
    fn the_higher_revision_wins_and_then_the_earlier() {
        assert!(record(2, 1).precedence(&record(1, 9)).is_gt());
        assert!(record(1, 1).precedence(&record(1, 9)).is_gt());
        assert!(record(1, 1).precedence(&record(1, 1)).is_eq());
    }
}
