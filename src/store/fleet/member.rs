//! Writes to the store, in turn with the other proxies: clients' changes, what the store has lost,
//! and snapshots.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{Instant, sleep};

use super::connection::Write;
use super::edition::{Edition, Printed, stored_text};
use super::follower::{Follower, Lack};
use super::history::{Change, Deed, FORMAT_1_RUN, History};
use super::merge::merge;
use super::record::Record;
use super::replica::Origin;
use super::stored::Bookmark;
use super::turn::Turn;
use super::{POLL, StoreFormat, journal};
use crate::acl::{Edit, Policy};
use crate::audit::Actor;
use crate::store::{StoreError, pause};

/// The time that running proxies get to restore a store that has lost data, before it is seeded,
/// or changed in format 1. Each tries several times within it.
const RESTORE_WINDOW: Duration = Duration::from_secs(1);
/// The time that proxies of release 0.1.0 get to read the last record in format 1.
const NOTICE: Duration = Duration::from_millis(500);
/// How long a write waits for its turn.
const PATIENCE: Duration = Duration::from_secs(30);
/// A merge hands this many of its faults on to the other proxies.
const MOST_STORED_FAULTS: usize = 100;

/// What is to be written.
pub(super) enum Wish {
    /// Only what the store lacks.
    Nothing,
    Edit(Edit, Actor),
    Replace {
        printed: Box<Printed>,
        /// Of the policy that it must replace. Without it, it also mends one that cannot be read.
        version: Option<String>,
        actor: Actor,
        summary: Vec<u8>,
    },
    /// A snapshot, and the end of the value that it stands for.
    Compact(Vec<u8>, Bookmark),
}

/// This proxy's part in a fleet that shares a policy store.
pub(super) struct Member {
    pub follower: Follower,
    format: StoreFormat,
    /// The text for an empty store, while starting.
    pub seed: Option<Arc<[u8]>>,
    run: u64,
    turn: Turn,
    last_restore: Option<Instant>,
    /// For the wish at hand, that the store is about to leave format 1.
    has_given_notice: bool,
    /// Makes a `Wish::Compact`, while changes go on.
    compaction: Option<JoinHandle<Wish>>,
}

impl Member {
    pub fn new(follower: Follower, format: StoreFormat, seed: Option<Arc<[u8]>>) -> Self {
        Self {
            follower,
            format,
            seed,
            run: new_run(),
            turn: Turn::default(),
            last_restore: None,
            has_given_notice: false,
            compaction: None,
        }
    }

    /// Leaves the store and this proxy with the same policy, and the wish fulfilled in both.
    /// Returns how many users or roles were deleted.
    pub async fn fulfil(&mut self, wish: &Wish) -> Result<usize, StoreError> {
        self.has_given_notice = false;
        let outcome = self.persist_with(wish).await;
        self.follower.is_applying.store(false, Relaxed);
        std::mem::take(&mut self.turn)
            .end(&mut self.follower.store)
            .await;
        outcome
    }

    /// A snapshot that has been made, and can be stored.
    pub async fn finished_compaction(&mut self) -> Option<Wish> {
        self.compaction
            .take_if(|task| task.is_finished())?
            .await
            .ok()
    }

    async fn persist_with(&mut self, wish: &Wish) -> Result<usize, StoreError> {
        let deadline = Instant::now() + PATIENCE;
        let may_overrule = matches!(wish, Wish::Replace { version: None, .. });
        while Instant::now() < deadline {
            let (reading, lack) = self.follower.look(may_overrule).await?;
            let record = self.follower.replica.record();
            let is_format_1 = record.is_some();
            let must_convert = self.format == StoreFormat::One
                && record.is_none_or(Record::is_farewell)
                && self.follower.overruled().is_none();
            if lack.is_none() && !must_convert {
                if let Wish::Nothing = wish {
                    return Ok(0);
                } else if is_format_1 && self.may_be_behind() {
                    self.turn.end(&mut self.follower.store).await;
                    sleep(POLL).await;
                    continue;
                }
            }
            if self.turn.has_come(reading.first_in_line.as_deref()) {
                let is_written = match lack {
                    Some(lack) => self.mend(lack).await?,
                    None if must_convert => self.convert().await?,
                    None => match self.write(wish).await? {
                        Some(count) => return Ok(count),
                        None => false,
                    },
                };
                if is_written {
                    continue;
                }
            }
            self.turn.wait(&mut self.follower.store, deadline).await?;
        }
        Err(StoreError::Contended)
    }

    /// Whether another proxy may be about to restore a newer record than the store's.
    fn may_be_behind(&self) -> bool {
        let upset = self.follower.store.reconnected.max(self.last_restore);
        upset.is_some_and(|upset| upset.elapsed() < RESTORE_WINDOW)
    }

    /// `None` if another proxy was quicker.
    async fn write(&mut self, wish: &Wish) -> Result<Option<usize>, StoreError> {
        let is_written = match wish {
            Wish::Nothing => true,
            Wish::Edit(edit, actor) => return self.edit(edit, actor).await,
            Wish::Compact(snapshot, end) => self.compact(snapshot, end).await?,
            Wish::Replace {
                printed,
                version,
                actor,
                summary,
            } => {
                let replica = &self.follower.replica;
                if let Some(version) = version {
                    replica.in_force.require_version(version).await?;
                }
                if self.must_give_notice() {
                    return self.give_notice().await.map(|()| None);
                }
                let mut history = replica.history().clone();
                if let Some(overruled) = self.follower.overruled() {
                    history.absorb(&overruled.ancestry(), 0);
                }
                let origin = Origin::Client(actor, summary);
                (self.rewrite(Printed::clone(printed), history, Deed::Replace, origin)).await?
            }
        };
        Ok(is_written.then_some(0))
    }

    async fn edit(&mut self, edit: &Edit, actor: &Actor) -> Result<Option<usize>, StoreError> {
        let replica = &self.follower.replica;
        let (mut edition, given) = (replica.edition(), edit.clone());
        let max_size = replica.in_force.max_size;
        let apply = move |now: &Policy| {
            // The errors are about the words that the client gave, and this proxy's upstream.
            let count = now.apply(&given)?.count;
            let (hidden, all_channels) = (
                given.without_passwords(),
                now.settings().all_channels_by_default,
            );
            edition.replay(&hidden, all_channels)?;
            if edition.measures.size_bound > max_size && !given.deletes() {
                edition.measures.size_bound = stored_text(&edition.policy).len();
            }
            Ok((edition, Deed::Edit(hidden, all_channels), count))
        };
        let applied = replica.in_force.derive(apply).await?;
        let (edition, deed, count) = applied.map_err(StoreError::Rejected)?;
        if !edit.deletes() {
            replica.in_force.check_size(edition.measures.size_bound)?;
        }
        if self.must_give_notice() {
            return self.give_notice().await.map(|()| None);
        }
        let summary = edit.summary();
        let origin = Origin::Client(actor, &summary);
        let is_written = if self.format == StoreFormat::One || self.follower.store.refuses_append {
            let printed = Edition::print(edition.policy, &replica.in_force).await?;
            (self.rewrite(printed, replica.history().clone(), deed, origin)).await?
        } else {
            self.append(edition, deed, origin).await?
        };
        Ok(is_written.then_some(count))
    }

    fn must_give_notice(&self) -> bool {
        self.format == StoreFormat::Two
            && self.follower.replica.record().is_some()
            && self.follower.overruled().is_none()
            && !self.has_given_notice
    }

    async fn give_notice(&mut self) -> Result<(), StoreError> {
        let record = self.follower.replica.record();
        if let Some(last) = record.filter(|record| !record.is_farewell()).cloned() {
            let farewell = spawn_blocking(move || last.farewell()).await?;
            if !self.set(&farewell.encode(), None).await? {
                return Ok(());
            }
            self.follower.replica.renumber(farewell);
        }
        self.turn.end(&mut self.follower.store).await;
        self.follower.is_applying.store(false, Relaxed);
        sleep(NOTICE).await;
        self.has_given_notice = true;
        Ok(())
    }

    async fn append(
        &mut self,
        edition: Edition,
        deed: Deed,
        origin: Origin<'_>,
    ) -> Result<bool, StoreError> {
        let (replica, asked) = (&self.follower.replica, pause::now());
        let change = Change::after(replica.history().head().revision, self.run, deed);
        let line = journal::encode_change(&change);
        if let Some(record) = replica.record() {
            let (text, history) = (record.policy_text(), replica.history().clone());
            let migrate = move || [journal::encode_snapshot(&text, &history), line].concat();
            if !self.set(&spawn_blocking(migrate).await?, None).await? {
                return Ok(false);
            }
            tracing::warn!("moved the policy store to format 2, which older proxies cannot follow");
        } else if self.swap(Write::Append(&line)).await? {
            self.follower
                .bookmark
                .iter_mut()
                .for_each(|mark| mark.advance(&line));
        } else {
            return Ok(false);
        }
        self.follower.replica.advance(edition, change, origin).await;
        self.follower.replica.confirm(asked);
        self.start_compaction_if_due();
        Ok(true)
    }

    fn start_compaction_if_due(&mut self) {
        let Follower {
            replica, bookmark, ..
        } = &self.follower;
        let is_due = |mark: &&Bookmark| self.compaction.is_none() && mark.has_long_log();
        if let Some(end) = bookmark.as_ref().filter(is_due).cloned() {
            let (policy, history) = (replica.in_force.cell.load(), replica.history().clone());
            let snapshot = move || journal::encode_snapshot(&stored_text(&policy), &history);
            self.compaction = Some(spawn_blocking(move || Wish::Compact(snapshot(), end)));
        }
    }

    /// Keeps the edits that were appended while the snapshot was made.
    async fn compact(&mut self, snapshot: &[u8], end: &Bookmark) -> Result<bool, StoreError> {
        let store = &mut self.follower.store;
        let (start, rest) = store.read_from(end.length - end.ending.len()).await?;
        match rest.strip_prefix(&end.ending[..]) {
            Some(log) if start.starts_with(&end.first_line) => {
                self.set(&[snapshot, log].concat(), None).await
            }
            // Another proxy has written one.
            _ => Ok(true),
        }
    }

    async fn mend(&mut self, lack: Lack) -> Result<bool, StoreError> {
        let state = match lack {
            Lack::Empty if self.follower.replica.history().is_empty() => return self.sow().await,
            Lack::Forked(stored) => return self.merge(*stored).await,
            Lack::Empty => "was emptied".to_owned(),
            Lack::Behind(state) => state,
        };
        let replica = &self.follower.replica;
        let (history, record) = (replica.history().clone(), replica.record().cloned());
        let revision = history.head().revision;
        let encode = move |now: &Policy| match record {
            Some(record) => record.encode_with(&history),
            None => (journal::encode_snapshot(&stored_text(now), &history), None),
        };
        let (value, ancestry) = replica.in_force.derive(encode).await?;
        self.last_restore = Some(Instant::now());
        let is_written = self.set(&value, ancestry.as_deref()).await?;
        if is_written {
            tracing::warn!("the policy store {state}; restored revision {revision}");
        }
        Ok(is_written)
    }

    async fn sow(&mut self) -> Result<bool, StoreError> {
        let text = self.seed.clone().ok_or(StoreError::Unseeded)?;
        let edition = Edition::parse(&text, Vec::new(), &self.follower.replica.in_force).await?;
        // Still watching, so the write fails if the store was only emptied and is restored meanwhile.
        sleep(RESTORE_WINDOW).await;
        let (printed, history) = (Printed { text, edition }, History::default());
        let is_written = (self.rewrite(printed, history, Deed::Seed, Origin::Store)).await?;
        if is_written {
            tracing::info!("seeded the policy store from the policy file");
        }
        Ok(is_written)
    }

    async fn merge(&mut self, (stored, theirs): (Edition, History)) -> Result<bool, StoreError> {
        let replica = &self.follower.replica;
        let (own, revision) = (replica.history().clone(), theirs.head().revision);
        let join = move |now: &Policy| merge((now, &own), (&stored.policy, &theirs));
        let mut merged = replica.in_force.derive(join).await?;
        let printed = Edition::print(merged.policy, &replica.in_force).await?;
        // Those that are stored are reported as the merge is put in force.
        let stored_faults = match self.format {
            StoreFormat::One => 0,
            StoreFormat::Two => merged.faults.len().min(MOST_STORED_FAULTS),
        };
        let others = merged.faults.split_off(stored_faults);
        if stored_faults > 0 && !others.is_empty() {
            let more = others.len();
            (merged.faults).push(format!(
                "the proxy that merged has logged {more} more faults"
            ));
        }
        let deed = Deed::Merge(merged.faults);
        let is_written = (self.rewrite(printed, merged.history, deed, Origin::Store)).await?;
        if is_written {
            others
                .iter()
                .for_each(|fault| self.follower.replica.report(fault));
            tracing::warn!(
                "the policy store had lost changes, and gone on to revision {revision}; merged the two"
            );
        }
        Ok(is_written)
    }

    /// Takes a store in format 2 back to format 1.
    async fn convert(&mut self) -> Result<bool, StoreError> {
        let replica = &self.follower.replica;
        let printed = Edition::print(replica.edition().policy, &replica.in_force).await?;
        let history = replica.history().clone();
        let is_written = (self.rewrite(printed, history, Deed::Replace, Origin::Store)).await?;
        if is_written {
            tracing::warn!("moved the policy store to format 1");
        }
        Ok(is_written)
    }

    /// Stores a whole policy as the revision after all of `history`, and puts it in force.
    async fn rewrite(
        &mut self,
        Printed { text, edition }: Printed,
        mut history: History,
        deed: Deed,
        origin: Origin<'_>,
    ) -> Result<bool, StoreError> {
        let (format, run) = (self.format, self.run);
        let encode = move || {
            let last = history
                .ancestry()
                .stamps()
                .map(|stamp| stamp.revision)
                .max();
            let last = last.unwrap_or_default();
            history.push(Change::after(last, run, deed));
            if format == StoreFormat::Two {
                return (
                    (journal::encode_snapshot(&text, &history), None),
                    (history, None),
                );
            }
            let record = Record::after(last, text);
            let history = record.history(&history.ancestry());
            (record.encode_with(&history), (history, Some(record)))
        };
        let ((value, ancestry), held) = spawn_blocking(encode).await?;
        let asked = pause::now();
        let is_written = self.set(&value, ancestry.as_deref()).await?;
        if is_written {
            self.follower.replica.replace(edition, held, origin).await;
            self.follower.replica.confirm(asked);
        }
        Ok(is_written)
    }

    async fn set(&mut self, value: &[u8], ancestry: Option<&[u8]>) -> Result<bool, StoreError> {
        let is_written = self.swap(Write::Set(value, ancestry)).await?;
        if is_written {
            self.follower.note_written(value);
        }
        Ok(is_written)
    }

    async fn swap(&mut self, write: Write<'_>) -> Result<bool, StoreError> {
        let store = &mut self.follower.store;
        // Others may hold a change that was not confirmed here, so its stamp is not used again.
        let swapped = store
            .swap(write)
            .await
            .inspect_err(|_| self.run = new_run());
        if let Ok(true) = swapped {
            self.turn.end(store).await;
        }
        swapped
    }
}

fn new_run() -> u64 {
    let random = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ());
    random.max(FORMAT_1_RUN + 1)
}
