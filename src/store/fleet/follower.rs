//! Keeps up with the store, and says what the store lacks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::sync::mpsc;

use super::connection::StoreConnection;
use super::edition::Edition;
use super::history::History;
use super::inspector::Inspection;
use super::reading::{Found, Reading};
use super::replica::{Kinship, Origin, Replica};
use super::stored::{Bookmark, Stored};
use crate::store::{StoreError, pause};

/// Why the store has to be written.
pub(super) enum Lack {
    /// It holds nothing that this proxy does not. The text says what has happened to it.
    Behind(String),
    Empty,
    /// What it holds.
    Forked(Box<(Edition, History)>),
}

/// A stored policy that this proxy cannot read.
struct Unusable {
    cause: String,
    history: History,
}

/// The reading half of a proxy's part in the fleet.
pub(super) struct Follower {
    pub store: StoreConnection,
    pub replica: Replica,
    /// Where the replica's head is in the store, if it is known to be there.
    pub bookmark: Option<Bookmark>,
    /// Set from the store's answer until the next question, or until no more is done about it.
    pub is_applying: Arc<AtomicBool>,
    /// What stands at the bookmark in its place.
    unusable: Option<Unusable>,
    inspections: mpsc::Receiver<Inspection>,
}

impl Follower {
    pub fn new(
        store: StoreConnection,
        replica: Replica,
        inspections: mpsc::Receiver<Inspection>,
    ) -> Self {
        Self {
            store,
            replica,
            bookmark: None,
            is_applying: Arc::default(),
            unusable: None,
            inspections,
        }
    }

    /// Puts what is new in the store in force, and leaves the store watched. With `may_overrule`,
    /// a policy there that cannot be read is no error.
    pub async fn look(
        &mut self,
        may_overrule: bool,
    ) -> Result<(Reading, Option<Lack>), StoreError> {
        let asked = pause::now();
        let outcome = self.catch_up(may_overrule).await;
        match (&outcome, &self.unusable) {
            (Ok((_, None)), None) => self.replica.confirm(asked),
            _ => self.replica.doubt(),
        }
        outcome
    }

    async fn catch_up(
        &mut self,
        may_overrule: bool,
    ) -> Result<(Reading, Option<Lack>), StoreError> {
        self.is_applying.store(false, Relaxed);
        if let Ok(inspection) = self.inspections.try_recv() {
            self.store.renew_from(inspection.connection);
            self.bookmark.take_if(|_| inspection.found_damage);
        }
        let reading = Reading::begin(&mut self.store, self.bookmark.as_ref()).await?;
        // No edit can mend it.
        if reading.has_only_grown() && !may_overrule {
            self.require_usable()?;
        }
        if self.unusable.take().is_some() {
            self.bookmark = None;
        }
        let known = (self.bookmark.as_ref()).map(|mark| (mark, self.replica.history().head()));
        let found = reading.finish(&mut self.store, known).await?;
        self.is_applying.store(true, Relaxed);
        let lack = self.take_in(found).await?;
        if !may_overrule {
            self.require_usable()?;
        }
        Ok((reading, lack))
    }

    /// The history of a stored policy that cannot be read.
    pub fn overruled(&self) -> Option<&History> {
        self.unusable.as_ref().map(|unusable| &unusable.history)
    }

    /// Notes that this proxy has replaced the stored value.
    pub fn note_written(&mut self, value: &[u8]) {
        (self.bookmark, self.unusable) = (Some(Bookmark::at_end_of(value)), None);
    }

    async fn take_in(&mut self, found: Found) -> Result<Option<Lack>, StoreError> {
        match found {
            Found::Edits(edits, bookmark) => {
                if !edits.is_empty() {
                    // If the upstream has just moved here, a client may have written them.
                    self.store.check_separation().await?;
                    self.bookmark = None;
                    self.replica.follow(edits).await?;
                }
                self.bookmark = Some(bookmark);
                Ok(None)
            }
            Found::Whole(stored, bookmark) => {
                self.bookmark = None;
                let lack = self.compare(*stored).await?;
                self.bookmark = lack.is_none().then_some(bookmark);
                Ok(lack)
            }
            Found::Empty => {
                self.bookmark = None;
                Ok(Some(Lack::Empty))
            }
            Found::Damaged => self.damaged(),
        }
    }

    async fn compare(&mut self, stored: Stored) -> Result<Option<Lack>, StoreError> {
        if !stored.is_intact && self.replica.history().is_empty() {
            return self.damaged();
        }
        let kinship = self.replica.kinship_of(&stored);
        if let Kinship::Older = kinship {
            let revision = stored.history.head().revision;
            return Ok(Some(Lack::Behind(format!(
                "went back to revision {revision}"
            ))));
        }
        if let Kinship::Newer | Kinship::Forked = kinship {
            self.store.check_separation().await?;
            let history = stored.history;
            let edition =
                match Edition::parse(&stored.text, stored.log, &self.replica.in_force).await {
                    Ok(edition) => edition,
                    Err(error) => {
                        self.note_unusable(error, history);
                        return Ok(None);
                    }
                };
            if let Kinship::Forked = kinship {
                return Ok(Some(Lack::Forked(Box::new((edition, history)))));
            }
            (self
                .replica
                .replace(edition, (history, stored.record), Origin::Store))
            .await;
        }
        match stored.is_intact {
            true => Ok(None),
            false => self.damaged(),
        }
    }

    fn damaged(&mut self) -> Result<Option<Lack>, StoreError> {
        self.bookmark = None;
        match self.replica.history().is_empty() {
            true => Err(StoreError::Damaged),
            false => Ok(Some(Lack::Behind("was damaged".into()))),
        }
    }

    fn note_unusable(&mut self, error: StoreError, history: History) {
        let stats = &self.replica.in_force.audit.stats;
        stats.failed_reloads.fetch_add(1, Relaxed);
        let cause = match error {
            StoreError::Unusable { cause, .. } => cause,
            other => other.to_string(),
        };
        self.unusable = Some(Unusable { cause, history });
    }

    fn require_usable(&self) -> Result<(), StoreError> {
        self.unusable.as_ref().map_or(Ok(()), |unusable| {
            Err(StoreError::Unusable {
                revision: unusable.history.head().revision,
                cause: unusable.cause.clone(),
            })
        })
    }
}
