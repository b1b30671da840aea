//! The stored form of the policy: one string, so that it is always read and written whole.
//!
//! ```text
//! respgate-policy FORMAT REVISION WRITTEN CHECKSUM\n
//! TEXT
//! ```
//!
//! - FORMAT is 1. A proxy neither uses nor overwrites a higher one.
//! - REVISION is 1 for the seed, and one more with each change.
//! - WRITTEN is when the revision was made, in Unix milliseconds.
//! - CHECKSUM is the SHA-256, in hex, of `REVISION WRITTEN\nTEXT`.
//! - TEXT is a policy file, with hashes in place of passwords, and `resetchannels` as its default.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use bstr::ByteSlice;
use sha2::{Digest, Sha256};

use super::StoreError;

const MAGIC: &str = "respgate-policy";
const FORMAT: u32 = 1;

/// One revision of the policy in the store.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Record {
    pub revision: u64,
    written: u64,
    checksum: String,
    pub text: Arc<[u8]>,
}

impl Record {
    pub fn after(revision: u64, text: Arc<[u8]>) -> Self {
        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
        Self::new(revision.saturating_add(1), now as u64, text)
    }

    fn new(revision: u64, written: u64, text: Arc<[u8]>) -> Self {
        let digest = Sha256::new_with_prefix(format!("{revision} {written}\n"));
        Self {
            revision,
            written,
            checksum: hex::encode(digest.chain_update(&text).finalize()),
            text,
        }
    }

    pub fn decode(stored: &[u8]) -> Result<Self, StoreError> {
        let (header, text) = stored.split_once_str("\n").ok_or(StoreError::Damaged)?;
        let header = header.to_str().unwrap_or_default();
        let words: Vec<_> = header.splitn(6, ' ').collect();
        if let [MAGIC, format, ..] = words[..]
            && let Ok(format) = format.parse()
            && format > FORMAT
        {
            return Err(StoreError::NewerFormat(format));
        }
        let number = |index: usize| words.get(index)?.parse().ok();
        let numbers = number(2).zip(number(3));
        let record = numbers.map(|(revision, written)| Self::new(revision, written, text.into()));
        let intact = record.filter(|record| record.header().trim_end() == header);
        intact.ok_or(StoreError::Damaged)
    }

    pub fn encode(&self) -> Vec<u8> {
        [self.header().as_bytes(), &self.text].concat()
    }

    /// Whether `start` is the first `length` bytes of the stored form, or all of a shorter one.
    pub fn starts_with(&self, start: &[u8], length: usize) -> bool {
        let header = self.header().into_bytes();
        header.iter().chain(&*self.text).take(length).eq(start)
    }

    /// A total order, so that all proxies settle on the same record. A store that lost data can
    /// be given one revision twice; then the one that was acknowledged first stays.
    pub fn supersedes(&self, other: &Self) -> bool {
        self.rank() > other.rank()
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
    fn a_later_format_is_not_taken_for_damage() {
        let decoded = Record::decode(b"respgate-policy 2 whatever\n");
        assert!(matches!(decoded, Err(StoreError::NewerFormat(2))));
    }

    #[test]
    fn the_higher_revision_wins_and_then_the_earlier() {
        assert!(record(2, 1).supersedes(&record(1, 9)));
        assert!(record(1, 1).supersedes(&record(1, 9)));
        assert!(!record(1, 1).supersedes(&record(1, 1)));
    }
}
