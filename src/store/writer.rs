//! The one writer of the policy. It takes changes from any thread, and makes them one at a time.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::{Mutex, Notify, OwnedMutexGuard};
use tokio::time::sleep;

use super::error::log_kept;
use super::fleet::{Fleet, NAME, StoreOptions};
use super::in_force::{InForce, with_warnings_logged};
use super::policy_file::PolicyFile;
use super::state::State;
use super::watch::FileWatch;
use super::{Announce, StoreError};
use crate::acl::{Edit, MirrorDialect, Policy, PolicyCell, Settings};
use crate::audit::{Actor, Audit};
use crate::catalog::Catalog;
use crate::net::Target;

/// What keeps a file from being read can pass while the file stays as it is.
const READ_RETRY: Duration = Duration::from_millis(500);

/// Where the policy is kept.
pub struct WriterOptions {
    pub file: Option<PathBuf>,
    pub store: Option<StoreOptions>,
    /// To refuse a store that is the upstream.
    pub upstream: Target,
    pub max_size: usize,
}

/// The one way to change the policy.
#[derive(Clone)]
pub struct PolicyWriter {
    cell: Arc<PolicyCell>,
    state: Arc<Mutex<State>>,
    /// Taken before `state` by all but edits, so that a save can let only those pass.
    turn: Arc<Mutex<()>>,
    /// Edits go straight to it, so that none waits for work on the file.
    fleet: Option<Fleet>,
    /// Changes run here, so that a caller who goes away leaves none half made.
    runtime: Handle,
    /// Makes the follower of the file or the store look now.
    nudge: Arc<Notify>,
    source: Option<Arc<str>>,
    max_size: usize,
}

impl PolicyWriter {
    /// Loads the policy, and follows its file or store on the current runtime from then on.
    pub async fn start(
        options: WriterOptions,
        catalog: Arc<Catalog>,
        settings: Settings,
        audit: Arc<Audit>,
        announce: Announce,
    ) -> Result<Self, StoreError> {
        let max_size = options.max_size;
        let cell = Arc::new(PolicyCell::new(Policy::open(catalog, settings)));
        let mut in_force = InForce {
            cell: cell.clone(),
            audit,
            announce: None,
            max_size,
        };
        let watch = options.file.clone().map(FileWatch::new);
        let mut file = options.file.map(|path| PolicyFile::new(path, max_size));
        if let Some(file) = &mut file {
            file.known = file.read().await?;
            let parsed = in_force.parse(&file.known, &file.name()).await?;
            in_force.publish(with_warnings_logged(parsed)).await;
        }
        let mut source = file.as_ref().map(|file| file.name().into());
        let (mut fleet, nudge) = (None, Arc::<Notify>::default());
        in_force.announce = Some(announce);
        if let Some(store) = options.store {
            let seed = file
                .as_ref()
                .filter(|file| file.require_content(&file.known).is_ok());
            let (seed, in_force) = (seed.map(|_| cell.load()), in_force.clone());
            let joined = Fleet::join(store, options.upstream, seed, in_force, nudge.clone());
            fleet = Some(joined.await?);
            source = Some(NAME.into());
        }

        let state = State {
            in_force,
            file,
            fleet: fleet.clone(),
            saved: cell.load(),
            size_bound: None,
        };
        let writer = Self {
            cell,
            state: Arc::new(Mutex::new(state)),
            turn: Arc::default(),
            fleet,
            runtime: Handle::current(),
            nudge,
            source,
            max_size,
        };
        if let Some(watch) = watch.filter(|_| writer.fleet.is_none()) {
            tokio::spawn(writer.clone().follow_file(watch));
        }
        Ok(writer)
    }

    pub fn cell(&self) -> &Arc<PolicyCell> {
        &self.cell
    }

    /// What rules call the policy's text; `None` if it is kept nowhere.
    pub fn source(&self) -> Option<&str> {
        self.source.as_deref()
    }

    pub fn max_size(&self) -> usize {
        self.max_size
    }

    /// Returns how many users or roles were deleted.
    pub async fn edit(&self, edit: Edit, actor: &Actor) -> Result<usize, Vec<u8>> {
        let actor = actor.clone();
        let edited = match self.fleet.clone() {
            Some(fleet) => self.detached(fleet.edit(edit, actor)).await,
            None => {
                let state = self.state.clone();
                self.detached(async move { state.lock().await.edit(edit, &actor).await })
                    .await
            }
        };
        edited.map_err(StoreError::into_reply)
    }

    pub async fn load(&self, actor: &Actor) -> Result<(), Vec<u8>> {
        let actor = actor.clone();
        let loaded = self.run(|mut state| async move {
            let outcome = state.load(&actor).await;
            state.count_reload(outcome.is_ok());
            outcome
        });
        loaded.await.map_err(StoreError::into_reply)
    }

    pub async fn save(&self, actor: &Actor) -> Result<(), Vec<u8>> {
        let (actor, writer) = (actor.clone(), self.clone());
        let saved = self.detached(async move {
            let _turn = writer.turn.lock().await;
            State::save(&writer.state, &actor).await
        });
        saved.await.map_err(StoreError::into_reply)
    }

    /// Puts `text` in force and in the file or the store, unless the policy's `version_of` is no
    /// longer `version`.
    pub async fn replace(
        &self,
        text: Arc<[u8]>,
        version: String,
        actor: Actor,
    ) -> Result<(), StoreError> {
        self.run(|mut state| async move { state.replace(text, version, &actor).await })
            .await
    }

    /// For SIGHUP: starts a live reload. Log rotation sends that signal too, so it neither drops
    /// unsaved edits nor publishes the file to a store.
    pub async fn reload(&self) {
        self.nudge.notify_one();
    }

    pub async fn adopt_upstream(&self, catalog: Arc<Catalog>, mirrors: Option<Arc<MirrorDialect>>) {
        self.rebase(|table, settings| (*table, settings.mirrors) = (catalog, mirrors))
            .await;
    }

    pub async fn set_all_channels_by_default(&self, all: bool) {
        self.rebase(move |_, settings| settings.all_channels_by_default = all)
            .await;
    }

    async fn rebase(&self, adjust: impl FnOnce(&mut Arc<Catalog>, &mut Settings) + Send + 'static) {
        let rebase = |now: &Policy| {
            let (mut catalog, mut settings) = (now.catalog().clone(), now.settings().clone());
            adjust(&mut catalog, &mut settings);
            let differs = (&catalog, &settings) != (now.catalog(), now.settings());
            differs.then(|| now.rebased(catalog, settings))
        };
        let _ = self
            .run(|mut state| async move { state.rebase(rebase).await })
            .await;
    }

    async fn run<T, F>(
        &self,
        change: impl FnOnce(OwnedMutexGuard<State>) -> F + Send + 'static,
    ) -> Result<T, StoreError>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, StoreError>> + Send,
    {
        let (turn, state) = (self.turn.clone(), self.state.clone());
        let task = async move {
            let _turn = turn.lock().await;
            change(state.lock_owned().await).await
        };
        self.detached(task).await
    }

    async fn detached<T: Send + 'static>(
        &self,
        task: impl Future<Output = Result<T, StoreError>> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.runtime.spawn(task).await?
    }

    async fn follow_file(self, mut watch: FileWatch) {
        let mut is_unread = false;
        loop {
            let is_retry = tokio::select! {
                () = watch.changed() => false,
                () = self.nudge.notified() => false,
                () = sleep(READ_RETRY), if is_unread => true,
            };
            watch.rested().await;
            let _turn = self.turn.lock().await;
            let mut state = self.state.lock().await;
            let outcome = state.reload(&watch).await;
            is_unread = matches!(outcome, Err(StoreError::Read { .. }));
            match outcome {
                Ok(false) => {}
                Ok(true) => state.count_reload(true),
                Err(_) if is_unread && is_retry => {}
                Err(error) => {
                    state.count_reload(false);
                    log_kept(&error.to_string());
                }
            }
        }
    }
}
