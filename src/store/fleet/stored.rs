//! All that the store holds, in either format.

use std::sync::Arc;

use bstr::ByteSlice;

use super::history::{Ancestry, Change, History};
use super::journal::{self, Header, MAGIC, SEAL};
use super::record::Record;
use crate::store::StoreError;

/// Less than this is not worth a new snapshot.
const SHORT_LOG: usize = 64 << 10;
/// A log may grow to this fraction of its snapshot. So an edit costs the store five times its own
/// size in the long run, and a start reads little more than the policy.
const SNAPSHOT_PER_LOG: usize = 4;

/// A stored policy, before it is parsed.
pub(super) struct Stored {
    pub text: Arc<[u8]>,
    /// The edits to apply to `text`.
    pub log: Vec<Change>,
    /// With the log.
    pub history: History,
    /// If it is in format 1.
    pub record: Option<Record>,
    /// False if junk follows the log.
    pub is_intact: bool,
}

impl Stored {
    /// `ancestry` is what stands beside a record in format 1, if anything does.
    pub fn decode(value: &[u8], ancestry: &[u8]) -> Result<Self, StoreError> {
        if format_of(value)? == Some(journal::FORMAT) {
            return Self::decode_journal(value).ok_or(StoreError::Damaged);
        }
        let record = Record::decode(value)?;
        // Format 1 may have been written anew since, by a proxy that knows nothing else.
        let is_its_own = |all: &Ancestry| all.stamps().all(|one| one.revision <= record.revision);
        let ancestry = journal::decode_ancestry(ancestry).map(|(ancestry, _)| ancestry);
        Ok(Self {
            text: record.policy_text(),
            log: Vec::new(),
            history: record.history(&ancestry.filter(is_its_own).unwrap_or_default()),
            record: Some(record),
            is_intact: true,
        })
    }

    fn decode_journal(value: &[u8]) -> Option<Self> {
        let header = Header::decode(value)?;
        let text = header.text_in(value)?.into();
        let (mut history, log) = header.past_in(value.get(header.past_start..)?)?;
        let (log, is_intact) = journal::decode_log(log, history.head());
        log.iter().for_each(|edit| history.push(edit.clone()));
        Some(Self {
            text,
            log,
            history,
            record: None,
            is_intact,
        })
    }
}

/// What the start of a value claims. A proxy neither uses nor overwrites a later format.
pub(super) fn format_of(start: &[u8]) -> Result<Option<u32>, StoreError> {
    let mut words = start.split(|byte| b" \n".contains(byte));
    let format = (words.next().filter(|magic| *magic == MAGIC.as_bytes()))
        .and_then(|_| words.next()?.to_str().ok()?.parse().ok());
    match format {
        Some(later) if later > journal::FORMAT => Err(StoreError::NewerFormat(later)),
        format => Ok(format),
    }
}

/// How far a stored value has been read, with enough of it to know it again.
#[derive(Clone)]
pub(super) struct Bookmark {
    pub first_line: Vec<u8>,
    pub length: usize,
    /// In format 2, the checksum of the last line, which names its change.
    pub ending: Vec<u8>,
}

impl Bookmark {
    pub fn at_end_of(value: &[u8]) -> Self {
        Self::new(value, 0, value)
    }

    /// For a value that begins with `start`, and has `rest` from `offset` on.
    pub fn new(start: &[u8], offset: usize, rest: &[u8]) -> Self {
        let first_line = start.lines_with_terminator().next().unwrap_or_default();
        let mut bookmark = Self {
            first_line: first_line.into(),
            length: offset,
            ending: Vec::new(),
        };
        bookmark.advance(rest);
        bookmark
    }

    pub fn advance(&mut self, appended: &[u8]) {
        if !appended.is_empty() {
            self.length += appended.len();
            self.ending = appended[appended.len().saturating_sub(SEAL)..].into();
        }
    }

    /// Whether the log is long enough for a new snapshot to pay.
    pub fn has_long_log(&self) -> bool {
        Header::decode(&self.first_line).is_some_and(|header| {
            let log = self.length.saturating_sub(header.log_start);
            log > SHORT_LOG.max(header.log_start / SNAPSHOT_PER_LOG)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::super::history::Deed;
    use super::*;
    use crate::acl::Edit;

    /// A value, and where its log starts.
    fn value() -> (Vec<u8>, usize) {
        let odd = || vec![b"".to_vec(), b"%R~a b\n\xff%20".to_vec()];
        let (name, rules) = (b"".to_vec(), odd());
        let mut history = History::default();
        history.absorb(
            &Ancestry {
                runs: [(9, 1)].into(),
                horizon: 0,
            },
            5,
        );
        let past = [Deed::Seed, Deed::Void, Deed::Merge(vec!["a b".into()])];
        for deed in past
            .into_iter()
            .chain([Deed::Edit(Edit::DeleteRoles(odd()), false)])
        {
            history.push(Change::after(history.head().revision, 7, deed));
        }
        let mut value = journal::encode_snapshot(b"user a on", &history);
        let (log_start, edit) = (value.len(), Deed::Edit(Edit::SetUser { name, rules }, true));
        value.extend(journal::encode_change(&Change::after(4, 8, edit)));
        (value, log_start)
    }

    #[test]
    fn any_bytes_in_an_edit_come_back() {
        let (value, log_start) = value();
        let stored = Stored::decode(&value, b"").unwrap();
        assert!(stored.is_intact);
        assert_eq!(&*stored.text, b"user a on");
        assert_eq!(
            stored.history.ancestry().runs,
            [(7, 4), (8, 5), (9, 1)].into()
        );
        let Deed::Edit(Edit::SetUser { name, rules }, true) = &stored.log[0].deed else {
            panic!("another deed");
        };
        assert!(name.is_empty());
        assert_eq!(rules, &[&b""[..], b"%R~a b\n\xff%20"]);
        assert_eq!(journal::encode_change(&stored.log[0]), value[log_start..]);
    }

    #[test]
    fn any_changed_byte_or_cut_line_is_noticed() {
        let (value, log_start) = value();
        let passes = |value: &[u8]| Stored::decode(value, b"").is_ok_and(|one| one.is_intact);
        for index in 0..value.len() {
            let mut changed = value.clone();
            changed[index] ^= 1;
            assert!(!passes(&changed), "{index}");
            assert_eq!(passes(&value[..index]), index == log_start, "{index}");
        }
        assert!(!passes(&[&value, &value[log_start..]].concat()));
    }

    #[test]
    fn a_later_format_is_not_taken_for_damage() {
        let decoded = Stored::decode(b"respgate-policy 3 whatever\n", b"");
        assert!(matches!(decoded, Err(StoreError::NewerFormat(3))));
    }
}
