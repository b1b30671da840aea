//! Keeps one proxy's policy and the policy store's the same, always moving to the newer.
//!
//! The store is not trusted to remember: when it comes back empty, damaged or behind, each proxy
//! writes back the record that it has in force, and the newest of those stays.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use super::StoreError;
use super::connection::{Locator, POLL, StoreConnection};
use super::in_force::InForce;
use super::record::Record;
use super::separation::Separation;
use crate::acl::Policy;
use crate::audit::Actor;
use crate::net::{NetError, Target};

/// What rules and diagnostics call the stored text, in place of a file's name.
pub(super) const NAME: &str = "policy-store";

/// The time that running proxies get to restore a store that has lost data, before it is seeded
/// or changed. Each tries several times within it.
const RESTORE_WINDOW: Duration = Duration::from_secs(1);
/// How long a start, or a change that loses races, keeps trying.
const PATIENCE: Duration = Duration::from_secs(5);
/// A poll reads this much, which covers the header. Damage further on waits for a full read.
const GLANCE: usize = 4096;
const FULL_READ_EVERY: Duration = Duration::from_secs(30);

/// This proxy's part in a fleet that shares a policy store.
pub(super) struct Fleet {
    connection: StoreConnection,
    /// The newest intact record seen.
    record: Record,
    /// Why `record` is not the policy in force, if it is not.
    unusable: Option<String>,
    last_full_read: Instant,
    last_restore: Option<Instant>,
    /// The connection that the store was joined on. No data was lost on the way to it.
    joined: Instant,
}

impl Fleet {
    /// Puts the stored policy in force, or stores `seed` if there is none. From then on, `news`
    /// says when it is worth calling `sync`.
    pub async fn join(
        store: &Target,
        upstream: Target,
        seed: Option<Arc<[u8]>>,
        in_force: &InForce,
        news: Arc<Notify>,
    ) -> Result<Self, StoreError> {
        let deadline = Instant::now() + PATIENCE;
        let locator = loop {
            match Locator::find(store).await {
                Ok(locator) => break locator,
                Err(error) => wait_to_retry(error, deadline).await?,
            }
        };
        let mut connection = StoreConnection::new(locator, Separation::new(upstream));
        let record = loop {
            match first_record(&mut connection, seed.as_ref(), in_force).await {
                Ok(record) => break record,
                Err(error) => wait_to_retry(error, deadline).await?,
            }
        };
        let (locator, separation) = (connection.locator.clone(), connection.separation.clone());
        tokio::spawn(separation.keep_checking(locator.clone()));
        tokio::spawn(locator.relay_announcements(news));
        connection.separation.hurry();
        let mut fleet = Self {
            joined: connection.since,
            connection,
            record: record.clone(),
            unusable: None,
            last_full_read: Instant::now(),
            last_restore: None,
        };
        let policy = fleet.take(record, in_force).await?;
        in_force.publish(policy).await;
        Ok(fleet)
    }

    /// Leaves the store and this proxy with the same record, and the key watched.
    pub async fn sync(&mut self, in_force: &InForce) -> Result<(), StoreError> {
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            self.connection.watch().await?;
            let glance = self.connection.read(GLANCE).await?;
            let read_lately = self.last_full_read.elapsed() < FULL_READ_EVERY;
            if read_lately && self.record.starts_with(&glance, GLANCE) {
                return self.usable();
            }
            let found = fetch(&mut self.connection, in_force).await;
            self.last_full_read = Instant::now();
            let state = match found {
                Ok(Some(record)) if record.supersedes(&self.record) => {
                    // If the upstream has just moved here, a client may have written this.
                    self.connection.check_separation().await?;
                    return self.adopt(record, in_force).await;
                }
                Ok(Some(record)) if record == self.record => return self.usable(),
                Ok(Some(record)) => format!("went back to revision {}", record.revision),
                Ok(None) => "was emptied".to_owned(),
                Err(StoreError::Damaged) => "was damaged".to_owned(),
                Err(error) => return Err(error),
            };
            self.last_restore = Some(Instant::now());
            if self.connection.swap(&self.record.encode()).await? {
                let revision = self.record.revision;
                tracing::warn!("the policy store {state}; restored revision {revision}");
            }
        }
        Err(StoreError::Contended)
    }

    /// Stores and enforces what `change` makes of the newest policy, trying again whenever another
    /// proxy is quicker.
    pub async fn commit<T: Send + 'static>(
        &mut self,
        in_force: &InForce,
        (actor, summary): (&Actor, &[u8]),
        basis: Basis,
        change: impl Fn(&Policy) -> Result<(Policy, T), StoreError> + Clone + Send + 'static,
    ) -> Result<T, StoreError> {
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            match self.sync(in_force).await {
                Err(StoreError::Unusable { .. }) if basis == Basis::Nothing => {}
                other => other?,
            }
            if self.may_be_behind() {
                sleep(POLL).await;
                continue;
            }
            let change = change.clone();
            let changed = in_force
                .derive(move |now| change(now).map(|(next, result)| (stored_text(&next), result)));
            let (text, result) = changed.await??;
            let record = Record::after(self.record.revision, text);
            // Parsed anew, so that rules have the same line numbers on every proxy.
            let policy = stored_policy(&record, in_force).await?;
            if self.connection.swap(&record.encode()).await? {
                in_force
                    .audit
                    .stats
                    .store_revision
                    .store(record.revision, Relaxed);
                (self.record, self.unusable) = (record, None);
                in_force.change(policy, Some(actor), summary).await;
                return Ok(result);
            }
            // The winner has a head start on its next change, which a random wait breaks up.
            let jitter = getrandom::u32().unwrap_or_default() % 4;
            sleep(Duration::from_millis(jitter.into())).await;
        }
        Err(StoreError::Contended)
    }

    /// Whether another proxy may be about to restore a newer record than the store's.
    fn may_be_behind(&self) -> bool {
        let reconnected = Some(self.connection.since).filter(|since| *since != self.joined);
        let upset = reconnected.max(self.last_restore);
        upset.is_some_and(|upset| upset.elapsed() < RESTORE_WINDOW)
    }

    async fn adopt(&mut self, record: Record, in_force: &InForce) -> Result<(), StoreError> {
        let summary = format!("revision {} from the policy store", record.revision);
        let stats = &in_force.audit.stats;
        let taken = self.take(record, in_force).await;
        let policy = taken.inspect_err(|_| _ = stats.failed_reloads.fetch_add(1, Relaxed))?;
        stats.reloads.fetch_add(1, Relaxed);
        in_force.change(policy, None, summary.as_bytes()).await;
        tracing::info!("applied {summary}");
        Ok(())
    }

    async fn take(&mut self, record: Record, in_force: &InForce) -> Result<Policy, StoreError> {
        let parsed = stored_policy(&record, in_force).await;
        self.unusable = parsed.as_ref().err().map(StoreError::to_string);
        self.record = record;
        self.usable()?;
        let stats = &in_force.audit.stats;
        stats.store_revision.store(self.record.revision, Relaxed);
        parsed
    }

    fn usable(&self) -> Result<(), StoreError> {
        let revision = self.record.revision;
        match self.unusable.clone() {
            Some(cause) => Err(StoreError::Unusable { revision, cause }),
            None => Ok(()),
        }
    }
}

/// What a change builds on.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Basis {
    StoredPolicy,
    /// It replaces everything, so it can also mend a stored policy that does not parse.
    Nothing,
}

/// Written for `resetchannels` as the default, since proxies may differ in that setting.
pub(super) fn stored_text(policy: &Policy) -> Arc<[u8]> {
    let settings = policy.settings().with_all_channels(false);
    let policy = policy.rebased(policy.catalog().clone(), settings);
    policy.to_text_without_passwords().into()
}

async fn stored_policy(record: &Record, in_force: &InForce) -> Result<Policy, StoreError> {
    let parsed = in_force.parse_assuming(&record.text, NAME, false).await?;
    Ok(parsed.policy)
}

async fn first_record(
    connection: &mut StoreConnection,
    seed: Option<&Arc<[u8]>>,
    in_force: &InForce,
) -> Result<Record, StoreError> {
    connection.watch().await?;
    if let Some(record) = fetch(connection, in_force).await? {
        return Ok(record);
    }
    let record = Record::after(0, seed.ok_or(StoreError::Unseeded)?.clone());
    // Still watching, so the swap fails if the store was only emptied and is restored meanwhile.
    sleep(RESTORE_WINDOW).await;
    if !connection.swap(&record.encode()).await? {
        return Err(StoreError::Contended);
    }
    tracing::info!("seeded the policy store from the policy file");
    Ok(record)
}

async fn fetch(
    connection: &mut StoreConnection,
    in_force: &InForce,
) -> Result<Option<Record>, StoreError> {
    let limit = in_force.max_size.saturating_add(GLANCE);
    let stored = connection.read(limit).await?;
    // A record that was cut off here is not damaged, and must not be overwritten.
    if stored.len() == limit {
        in_force.check_size(limit)?;
    }
    let decode = move || (!stored.is_empty()).then(|| Record::decode(&stored));
    spawn_blocking(decode).await?.transpose()
}

/// Gives the error back, unless the store or another proxy may yet be starting too.
async fn wait_to_retry(error: StoreError, deadline: Instant) -> Result<(), StoreError> {
    let may_pass = match &error {
        StoreError::Unavailable(NetError::Login(_)) => false,
        StoreError::Unavailable(_) | StoreError::Unconfirmed(_) => true,
        StoreError::Unseeded | StoreError::Damaged | StoreError::Contended => true,
        _ => false,
    };
    if !may_pass || Instant::now() > deadline {
        return Err(error);
    }
    sleep(POLL).await;
    Ok(())
}
