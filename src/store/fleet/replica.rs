//! This proxy's copy of the fleet's policy, and how it takes in what the store holds.

use std::cmp::Ordering;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use super::edition::{Edition, Measures};
use super::history::{Change, Deed, History};
use super::journal;
use super::record::{self, Record};
use super::stored::Stored;
use crate::acl::{Edit, Policy};
use crate::audit::{Actor, Confirmation, Moment};
use crate::store::StoreError;
use crate::store::in_force::InForce;

/// How what the store holds stands to a proxy's copy.
pub(super) enum Kinship {
    Same,
    Newer,
    Older,
    Forked,
}

/// Where a change came from, for the audit log.
pub(super) enum Origin<'a> {
    Store,
    /// With a summary.
    Client(&'a Actor, &'a [u8]),
}

/// The policy in force, and its place in the fleet's history.
pub(super) struct Replica {
    pub in_force: InForce,
    history: History,
    /// While the policy is one in format 1.
    record: Option<Record>,
    measures: Measures,
}

impl Replica {
    pub fn new(in_force: InForce) -> Self {
        Self {
            in_force,
            history: History::default(),
            record: None,
            measures: Measures::default(),
        }
    }

    pub fn history(&self) -> &History {
        &self.history
    }

    pub fn record(&self) -> Option<&Record> {
        self.record.as_ref()
    }

    pub fn edition(&self) -> Edition {
        Edition {
            policy: Policy::clone(&self.in_force.cell.load()),
            measures: self.measures,
        }
    }

    pub fn kinship_of(&self, stored: &Stored) -> Kinship {
        // Format 1 cannot show a fork, and every proxy that reads it must settle on one record.
        if let (Some(own), Some(theirs)) = (&self.record, &stored.record) {
            return match theirs.precedence(own) {
                Ordering::Less => Kinship::Older,
                Ordering::Equal => Kinship::Same,
                Ordering::Greater => Kinship::Newer,
            };
        }
        let (own, theirs) = (&self.history, &stored.history);
        match (theirs.descends_from(own), own.descends_from(theirs)) {
            (true, true) => Kinship::Same,
            (true, false) => Kinship::Newer,
            (false, true) => Kinship::Older,
            (false, false) => Kinship::Forked,
        }
    }

    /// Notes that the store held this very policy when it was asked.
    pub fn confirm(&self, at: Moment) {
        let format = (self.record.as_ref()).map_or(journal::FORMAT, |_| record::FORMAT);
        self.in_force.audit.stats.standing.confirm(Confirmation {
            revision: self.history.head().revision,
            digest: self.measures.digest.shown(),
            format,
            at,
            is_in_step: true,
        });
    }

    /// Notes that the store did not answer, or holds something else.
    pub fn doubt(&self) {
        let standing = &self.in_force.audit.stats.standing;
        standing.amend(|last| last.is_in_step = false);
    }

    /// Puts other proxies' edits in force, up to one that cannot be applied.
    pub async fn follow(&mut self, edits: Vec<Change>) -> Result<(), StoreError> {
        // A user that is deleted and made again must lose its connections in between.
        let deletes =
            |change: &Change| matches!(&change.deed, Deed::Edit(edit, _) if edit.deletes());
        for batch in edits.split_inclusive(deletes) {
            let (mut edition, mut batch) = (self.edition(), batch.to_vec());
            let apply = move |_: &Policy| {
                let mut applied = 0;
                let follow = |change| edition.follow(change).map(|()| applied += 1);
                let outcome = batch.iter().try_for_each(follow);
                batch.truncate(applied);
                (edition, batch, outcome)
            };
            let (edition, applied, outcome) = self.in_force.derive(apply).await?;
            if !applied.is_empty() {
                applied
                    .into_iter()
                    .for_each(|edit| self.note_followed(edit));
                self.publish(edition, Origin::Store).await;
            }
            outcome?;
        }
        Ok(())
    }

    /// Puts an edit in force that this proxy has just stored.
    pub async fn advance(&mut self, edition: Edition, change: Change, origin: Origin<'_>) {
        self.history.push(change);
        self.record = None;
        self.publish(edition, origin).await;
    }

    /// Takes a later record of the policy that is in force.
    pub fn renumber(&mut self, record: Record) {
        self.history = record.history(&self.history.ancestry());
        self.record = Some(record);
    }

    /// Puts a whole policy in force.
    pub async fn replace(
        &mut self,
        edition: Edition,
        (history, record): (History, Option<Record>),
        origin: Origin<'_>,
    ) {
        if self.history.is_empty() {
            (self.history, self.record, self.measures) = (history, record, edition.measures);
            return self.in_force.publish(edition.policy).await;
        }
        self.report_faults_in(&history, record.as_ref());
        self.delete_users_made_anew(&history, &edition.policy).await;
        (self.history, self.record) = (history, record);
        if let Origin::Store = origin {
            self.record_change(None, self.summary().as_bytes());
        }
        self.publish(edition, origin).await;
    }

    /// Says that a change that was acknowledged may not be in force as it was meant.
    pub fn report(&self, fault: &str) {
        let (audit, fault) = (
            &self.in_force.audit,
            format!("the policy store forked, and {fault}"),
        );
        tracing::error!("{fault}");
        audit.policy_failed(SystemTime::now(), &fault);
    }

    /// Comparing the two policies would take them for the same users, and keep their connections.
    async fn delete_users_made_anew(&self, history: &History, next: &Policy) {
        let (known, mut names) = (self.history.ancestry(), Vec::new());
        for change in history.changes().filter(|one| !known.includes(one.stamp)) {
            if let Deed::Edit(Edit::DeleteUsers(deleted), _) = &change.deed {
                names.extend(deleted.iter().filter(|name| next.has_user(name)).cloned());
            }
        }
        let delete = move |now: &Policy| now.apply(&Edit::DeleteUsers(names));
        if let Ok(Ok(edited)) = self.in_force.derive(delete).await
            && edited.count > 0
        {
            self.in_force.publish(edited.policy).await;
        }
    }

    /// Every proxy reports them, since the one that merged may not be the one that is watched.
    fn report_faults_in(&self, next: &History, record: Option<&Record>) {
        let known = self.history.ancestry();
        for change in next.changes().filter(|one| !known.includes(one.stamp)) {
            if let Deed::Merge(faults) = &change.deed {
                faults.iter().for_each(|fault| self.report(fault));
            }
        }
        if let (Some(own), Some(record)) = (&self.record, record)
            && (own.revision == record.revision || !next.ancestry().covers(&known))
        {
            let revision = own.revision;
            self.report(&format!(
                "changes up to revision {revision} may be lost: format 1 cannot merge"
            ));
        }
    }

    fn note_followed(&mut self, change: Change) {
        let what = match &change.deed {
            Deed::Edit(edit, _) => edit.summary(),
            _ => Vec::new(),
        };
        self.history.push(change);
        (self.in_force.audit).policy_followed(SystemTime::now(), self.summary().as_bytes(), &what);
    }

    async fn publish(&mut self, edition: Edition, origin: Origin<'_>) {
        let stats = &self.in_force.audit.stats;
        match origin {
            Origin::Client(actor, summary) => self.record_change(Some(actor), summary),
            Origin::Store => {
                stats.reloads.fetch_add(1, Relaxed);
                tracing::info!("applied {}", self.summary());
            }
        }
        self.measures = edition.measures;
        self.in_force.publish(edition.policy).await;
        let (revision, digest) = (self.history.head().revision, self.measures.digest.shown());
        (stats.standing).amend(|shown| (shown.revision, shown.digest) = (revision, digest));
    }

    fn record_change(&self, actor: Option<&Actor>, summary: &[u8]) {
        (self.in_force.audit).policy_changed(SystemTime::now(), actor, summary);
    }

    fn summary(&self) -> String {
        let revision = self.history.head().revision;
        format!("revision {revision} from the policy store")
    }
}
