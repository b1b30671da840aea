//! Finds out what the store holds, reading no more of it than has changed.

use tokio::task::spawn_blocking;

use super::connection::StoreConnection;
use super::history::{Change, FORMAT_1_RUN, Stamp};
use super::journal::{self, Header};
use super::stored::{Bookmark, Stored, format_of};
use crate::store::StoreError;

/// What the store holds, beside what this proxy does.
pub(super) enum Found {
    /// The same, and then these edits, which may be none.
    Edits(Vec<Change>, Bookmark),
    /// Something that has to be compared.
    Whole(Box<Stored>, Bookmark),
    Empty,
    Damaged,
}

/// One look at the store. A `swap` fails if the store has changed since.
pub(super) struct Reading {
    /// The writer whose turn it is, if any wait.
    pub first_in_line: Option<Vec<u8>>,
    start: Vec<u8>,
    /// What follows the bookmark, if the value is still the one that it was made for.
    appended: Option<Vec<u8>>,
}

impl Reading {
    pub async fn begin(
        store: &mut StoreConnection,
        bookmark: Option<&Bookmark>,
    ) -> Result<Self, StoreError> {
        let from = bookmark.map(|mark| mark.length - mark.ending.len());
        let glance = store.watch(from).await?;
        format_of(&glance.start)?;
        let appended = bookmark
            .filter(|mark| glance.start.starts_with(&mark.first_line))
            .and_then(|mark| glance.rest.strip_prefix(&mark.ending[..]));
        Ok(Self {
            appended: appended.map(Vec::from),
            first_in_line: glance.first_in_line,
            start: glance.start,
        })
    }

    pub fn has_only_grown(&self) -> bool {
        self.appended.is_some()
    }

    /// `known` is the bookmark that it began with, and the change that stands there.
    pub async fn finish(
        &self,
        store: &mut StoreConnection,
        known: Option<(&Bookmark, Stamp)>,
    ) -> Result<Found, StoreError> {
        // In format 1 nothing is appended, and two records can have one stamp.
        let is_journal = |head: Stamp| head.run != FORMAT_1_RUN;
        let found = match (known, &self.appended) {
            (Some((bookmark, head)), Some(appended)) if appended.is_empty() || is_journal(head) => {
                let (edits, is_intact) = journal::decode_log(appended, head);
                let mut bookmark = bookmark.clone();
                bookmark.advance(appended);
                is_intact.then_some(Found::Edits(edits, bookmark))
            }
            (Some((_, head)), None) if is_journal(head) => self.edits_after(head, store).await?,
            _ => None,
        };
        match found {
            Some(found) => Ok(found),
            None => read_whole(store).await,
        }
    }

    /// Finds `head` again behind a new snapshot, without reading its text.
    async fn edits_after(
        &self,
        head: Stamp,
        store: &mut StoreConnection,
    ) -> Result<Option<Found>, StoreError> {
        let Some(header) = Header::decode(&self.start) else {
            return Ok(None);
        };
        let (start, rest) = store.read_from(header.past_start).await?;
        if !start.starts_with(&self.start[..header.text_start]) {
            return Ok(None);
        }
        let find = move || {
            let (past, log) = header.past_in(&rest)?;
            let (log, is_intact) = journal::decode_log(log, past.head());
            let all = past
                .changes()
                .map(|change| Change::clone(change))
                .chain(log);
            let mut later = all.skip_while(|change| change.stamp != head);
            let mut last = later.next().filter(|_| is_intact)?.stamp;
            let continues = |change: Change| {
                let before = std::mem::replace(&mut last, change.stamp);
                change.continues(before).then_some(change)
            };
            let edits = later.map(continues).collect::<Option<_>>()?;
            Some(Found::Edits(
                edits,
                Bookmark::new(&start, header.past_start, &rest),
            ))
        };
        Ok(spawn_blocking(find).await?)
    }
}

pub(super) async fn read_whole(store: &mut StoreConnection) -> Result<Found, StoreError> {
    let (value, ancestry) = store.read_all().await?;
    let decode = move || match Stored::decode(&value, &ancestry) {
        Ok(stored) => Ok(Found::Whole(Box::new(stored), Bookmark::at_end_of(&value))),
        Err(StoreError::Damaged) if value.is_empty() => Ok(Found::Empty),
        Err(StoreError::Damaged) => Ok(Found::Damaged),
        Err(error) => Err(error),
    };
    spawn_blocking(decode).await?
}
