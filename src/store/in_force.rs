//! The policy in force: making its successor off the event loop, and putting that in its place.

use std::sync::Arc;
use std::time::SystemTime;

use bstr::ByteSlice;
use futures_util::future::BoxFuture;
use tokio::task::spawn_blocking;

use super::StoreError;
use super::error::list;
use crate::acl::{Change, Policy, PolicyCell};
use crate::audit::{Actor, Audit};
use crate::hash::sha256;

/// Resolves once every worker has applied the policy in the cell to the connections that it affects.
pub type Announce = Arc<dyn Fn(Change) -> BoxFuture<'static, ()> + Send + Sync>;

/// A text that loads.
pub(super) struct Accepted {
    pub policy: Policy,
    /// As they are logged. There may have been one for each user, too many to free on this thread.
    warnings: String,
}

/// The policy in force, and who must hear of the next.
#[derive(Clone)]
pub(super) struct InForce {
    pub cell: Arc<PolicyCell>,
    pub audit: Arc<Audit>,
    /// `None` while starting, when there are no workers to tell.
    pub announce: Option<Announce>,
    pub max_size: usize,
}

impl InForce {
    /// One call must have returned before the next is made.
    pub async fn publish(&self, policy: Policy) {
        let next = policy.clone();
        let change = match self.derive(move |now| next.succeeding(now)).await {
            Ok(succession) => self.cell.install(succession),
            // There are no threads for such work any more, but the change must not be lost.
            Err(_) => self.cell.publish(policy),
        };
        if let Some(announce) = &self.announce {
            announce(change).await;
        }
    }

    /// Publishes a change to the rules, with its audit record.
    pub async fn change(&self, policy: Policy, actor: Option<&Actor>, summary: &[u8]) {
        self.audit.policy_changed(SystemTime::now(), actor, summary);
        self.publish(policy).await;
    }

    /// Reads `text` with the command table and the settings that are in force.
    pub async fn parse(&self, text: &Arc<[u8]>, name: &str) -> Result<Accepted, StoreError> {
        let all_channels = self.cell.load().settings().all_channels_by_default;
        self.parse_assuming(text, name, all_channels).await
    }

    /// `all_channels` is what a line that says nothing about channels grants.
    pub async fn parse_assuming(
        &self,
        text: &Arc<[u8]>,
        name: &str,
        all_channels: bool,
    ) -> Result<Accepted, StoreError> {
        self.check_size(text.len())?;
        let (text, name) = (text.clone(), name.to_owned());
        let parse = move |now: &Policy| {
            let (catalog, settings) = (now.catalog(), now.settings());
            let assumed = settings.with_all_channels(all_channels);
            let parsed = Policy::parse(&text, &name, catalog.clone(), assumed)?;
            let policy = parsed.policy.sharing_with(now);
            Ok(Accepted {
                policy: policy.rebased(catalog.clone(), settings.clone()),
                warnings: list(&parsed.warnings),
            })
        };
        self.derive(parse).await?.map_err(StoreError::Invalid)
    }

    /// Runs work that grows with the size of the policy.
    pub async fn derive<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Policy) -> T + Send + 'static,
    ) -> Result<T, StoreError> {
        let policy = self.cell.load();
        Ok(spawn_blocking(move || work(&policy)).await?)
    }

    /// Fails unless the policy has this `version_of`.
    pub async fn require_version(&self, version: &str) -> Result<(), StoreError> {
        let current = |now: &Policy| version_of(&now.to_text_without_passwords());
        let is_current = self.derive(current).await? == version;
        is_current.then_some(()).ok_or(StoreError::Outdated)
    }

    pub fn check_size(&self, size: usize) -> Result<(), StoreError> {
        if size > self.max_size {
            let (what, limit) = ("the policy".to_owned(), self.max_size);
            return Err(StoreError::TooLarge { what, limit });
        }
        Ok(())
    }
}

/// Logs the warnings, and gives the policy.
pub(super) fn with_warnings_logged(parsed: Accepted) -> Policy {
    for warning in parsed.warnings.lines() {
        tracing::warn!("{warning}");
    }
    parsed.policy
}

/// Tells one text of the policy, as `Policy::to_text_without_passwords` gives it, from another. The
/// order of users and roles does not count, since proxies that read different snapshots differ in it.
pub fn version_of(text: &[u8]) -> String {
    let is_entry = |line: &&[u8]| {
        let is_one_line = line.trim_ascii_end().find_byte(b'\r').is_none();
        is_one_line && (line.starts_with(b"user ") || line.starts_with(b"role "))
    };
    let (mut entries, others): (Vec<_>, Vec<_>) = text.lines().partition(is_entry);
    entries.sort_unstable();
    hex::encode(sha256(bstr::join("\n", others.iter().chain(&entries))))
}
