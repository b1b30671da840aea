//! What each change to the policy does, with a file, with a store, or with neither.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use tokio::sync::Mutex;

use super::StoreError;
use super::fleet::{Fleet, NAME};
use super::in_force::{InForce, with_warnings_logged};
use super::policy_file::PolicyFile;
use super::watch::FileWatch;
use crate::acl::{Edit, Policy};
use crate::audit::Actor;

/// The most that a word of an edit adds to the text beyond its own length: a hash, or the rules
/// that a new user starts with.
const GROWTH_PER_WORD: usize = 80;

/// All that a change to the policy touches.
pub(super) struct State {
    pub in_force: InForce,
    pub file: Option<PolicyFile>,
    pub fleet: Option<Fleet>,
    /// The policy as the file has it, without unsaved edits.
    pub saved: Arc<Policy>,
    /// At least the length of the policy's text, if known. It spares most edits the work of
    /// writing that out.
    pub size_bound: Option<usize>,
}

impl State {
    /// Without a store.
    pub async fn edit(&mut self, edit: Edit, actor: &Actor) -> Result<usize, StoreError> {
        let (summary, growth) = (edit.summary(), growth(&edit));
        let in_force = &self.in_force;
        let edited = in_force.derive(move |now| now.apply(&edit)).await?;
        let edited = edited.map_err(StoreError::Rejected)?;
        let (policy, count) = (edited.policy, edited.count);
        let known = (self.size_bound).or_else(|| in_force.cell.load().size_if_unedited());
        let mut bound = known.map(|bound| bound.saturating_add(growth));
        if growth > 0 && bound.is_none_or(|bound| bound > in_force.max_size) {
            let measured = policy.clone();
            let size = in_force.derive(move |_| measured.to_text().len()).await?;
            in_force.check_size(size)?;
            bound = Some(size);
        }
        self.size_bound = bound;
        in_force.change(policy, Some(actor), &summary).await;
        Ok(count)
    }

    /// `ACL LOAD`: the file replaces the policy, unsaved edits and all.
    pub async fn load(&mut self, actor: &Actor) -> Result<(), StoreError> {
        let in_force = &self.in_force;
        let file = self.file.as_mut().ok_or(StoreError::NoFile)?;
        let text = file.read().await?;
        let policy = with_warnings_logged(in_force.parse(&text, &file.name()).await?);
        let summary = format!("load {}", file.name()).into_bytes();
        if let Some(fleet) = &self.fleet {
            // It would lock everybody out of every proxy, and outlast their restart.
            file.require_content(&text)?;
            fleet
                .replace(policy, None, (actor, &summary), in_force)
                .await?;
        } else {
            (self.saved, self.size_bound) = (Arc::new(policy.clone()), None);
            in_force.change(policy, Some(actor), &summary).await;
        }
        file.known = text;
        Ok(())
    }

    /// Live reload: the file replaces the policy, but for unsaved edits to lines that it leaves
    /// alone. False if the file is as it was.
    pub async fn reload(&mut self, watch: &FileWatch) -> Result<bool, StoreError> {
        let in_force = &self.in_force;
        let file = self.file.as_mut().ok_or(StoreError::NoFile)?;
        let text = file.read().await?;
        if text == file.known {
            return Ok(false);
        }
        if !watch.is_still_at_rest().await {
            return Err(StoreError::StillChanging(file.path.clone()));
        }
        file.require_content(&text)?;
        // Lines that have not changed keep their meaning, whatever `CONFIG SET` has done since.
        let (name, all_channels) = (file.name(), self.saved.was_read_with_all_channels());
        let parsed = in_force.parse_assuming(&text, &name, all_channels);
        let fresh = with_warnings_logged(parsed.await?);
        let (before, after) = (self.saved.clone(), fresh.clone());
        let merged = in_force.derive(move |now| now.keeping_unsaved(&before, after));
        let merged = merged.await?;
        (file.known, self.saved, self.size_bound) = (text, Arc::new(fresh), None);
        let summary = format!("reload {name}");
        in_force.change(merged, None, summary.as_bytes()).await;
        tracing::info!("reloaded the policy from {name}");
        Ok(true)
    }

    /// `ACL SAVE`. Edits go on while the text is made and written, and are unsaved after it. Any
    /// other change must wait.
    pub async fn save(state: &Mutex<Self>, actor: &Actor) -> Result<(), StoreError> {
        let (in_force, file, fleet) = {
            let state = state.lock().await;
            (
                state.in_force.clone(),
                state.file.clone(),
                state.fleet.clone(),
            )
        };
        let mut file = file.ok_or(StoreError::NoFile)?;
        if let Some(fleet) = &fleet {
            fleet.sync().await?;
        }
        let text = in_force.derive(|now| now.to_text().into()).await?;
        let saved = write(&mut file, text, &in_force).await?;
        let summary = format!("save {}", file.name()).into_bytes();
        let mut state = state.lock().await;
        state.file = Some(file);
        if fleet.is_some() {
            (in_force.audit).policy_changed(SystemTime::now(), Some(actor), &summary);
            return Ok(());
        }
        state.saved = Arc::new(saved.clone());
        let renumbered = in_force.derive(move |now| now.keeping_unsaved(&saved, saved.clone()));
        in_force
            .change(renumbered.await?, Some(actor), &summary)
            .await;
        Ok(())
    }

    /// Replaces and saves the whole policy, if that is still at `version`.
    pub async fn replace(
        &mut self,
        text: Arc<[u8]>,
        version: String,
        actor: &Actor,
    ) -> Result<(), StoreError> {
        const SUMMARY: &str = "replace the policy";
        let in_force = &self.in_force;
        let Some(fleet) = &self.fleet else {
            in_force.require_version(&version).await?;
            let file = self.file.as_mut().ok_or(StoreError::NoFile)?;
            let policy = write(file, text, in_force).await?;
            (self.saved, self.size_bound) = (Arc::new(policy.clone()), None);
            in_force
                .change(policy, Some(actor), SUMMARY.as_bytes())
                .await;
            return Ok(());
        };
        let policy = in_force.parse(&text, NAME).await?.policy;
        let change = (actor, SUMMARY.as_bytes());
        fleet.replace(policy, Some(version), change, in_force).await
    }

    /// Keeps the rules, over another command table or other settings.
    pub async fn rebase(
        &mut self,
        rebase: impl FnOnce(&Policy) -> Option<Policy> + Send + 'static,
    ) -> Result<(), StoreError> {
        let _held = match &self.fleet {
            Some(fleet) => Some(fleet.hold().await),
            None => None,
        };
        if let Some(policy) = self.in_force.derive(rebase).await? {
            self.size_bound = None;
            self.in_force.publish(policy).await;
        }
        Ok(())
    }

    pub fn count_reload(&self, succeeded: bool) {
        let stats = &self.in_force.audit.stats;
        let counter = if succeeded {
            &stats.reloads
        } else {
            &stats.failed_reloads
        };
        counter.fetch_add(1, Relaxed);
    }
}

/// Parses `text` first: that proves that it loads, and gives rules their new line numbers.
async fn write(
    file: &mut PolicyFile,
    text: Arc<[u8]>,
    in_force: &InForce,
) -> Result<Policy, StoreError> {
    let policy = in_force.parse(&text, &file.name()).await?.policy;
    file.write(text).await?;
    Ok(policy)
}

fn growth(edit: &Edit) -> usize {
    match edit {
        Edit::SetUser { name, rules } | Edit::SetRole { name, rules } => {
            let words = rules.iter().chain([name]);
            words.map(|word| word.len() + GROWTH_PER_WORD).sum()
        }
        Edit::DeleteUsers(_) | Edit::DeleteRoles(_) => 0,
    }
}
