//! Keeps one proxy's policy and the policy store's the same.
//!
//! The store orders the changes, but is not trusted to remember them. Each proxy knows the
//! `history` of what it has in force. When the store comes back empty, damaged or behind, a proxy
//! writes that back; when it has gone another way meanwhile, a proxy writes a `merge` of the two.

mod connection;
mod edition;
mod follower;
mod history;
mod inspector;
mod journal;
mod locator;
mod member;
mod merge;
mod reading;
mod record;
mod replica;
mod separation;
mod stored;
mod turn;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, Notify, mpsc};
use tokio::time::{Instant, sleep, timeout};

use self::connection::StoreConnection;
use self::edition::{Edition, stored_text};
use self::follower::Follower;
use self::locator::Locator;
use self::member::{Member, Wish};
use self::replica::Replica;
use self::separation::Separation;
use super::StoreError;
use super::error::log_kept;
use super::in_force::InForce;
use super::pause::Vigil;
use crate::acl::{Edit, Policy};
use crate::audit::Actor;
use crate::net::{NetError, Target};

/// What rules and diagnostics call the stored text, in place of a file's name.
pub(super) const NAME: &str = "policy-store";
/// The key that holds the policy, and the channel on which changes are announced.
pub(super) const KEY: &str = "respgate:policy";
/// The writers that wait.
const TURNS_KEY: &str = "respgate:policy:turns";
/// What a record in format 1 descends from, which it has no room to say.
const ANCESTRY_KEY: &str = "respgate:policy:ancestry";

const POLL: Duration = Duration::from_millis(200);
/// How long a start keeps trying.
const PATIENCE: Duration = Duration::from_secs(5);

/// The format in which a proxy writes to the store.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum StoreFormat {
    /// The whole policy at each change, which older proxies can follow
    #[value(name = "1")]
    One,
    /// A snapshot and the edits since
    #[value(name = "2")]
    Two,
}

/// The policy store, and how it is used.
#[derive(Clone)]
pub struct StoreOptions {
    pub target: Target,
    pub format: StoreFormat,
    /// Requests are refused once the store has not confirmed the policy for this long.
    pub max_staleness: Duration,
}

/// The way to the fleet's policy. It takes one change at a time, in the order of their arrival.
#[derive(Clone)]
pub(super) struct Fleet {
    member: Arc<Mutex<Member>>,
}

impl Fleet {
    /// Puts the stored policy in force, or stores `seed` if there is none, and follows the store
    /// from then on: at its announcements, at `news`, and by polling.
    pub async fn join(
        options: StoreOptions,
        upstream: Target,
        seed: Option<Arc<Policy>>,
        in_force: InForce,
        news: Arc<Notify>,
    ) -> Result<Self, StoreError> {
        let deadline = Instant::now() + PATIENCE;
        let locator = loop {
            match Locator::find(&options.target).await {
                Ok(locator) => break locator,
                Err(error) => wait_to_retry(error, deadline).await?,
            }
        };
        let (separation, audit) = (Separation::new(upstream), in_force.audit.clone());
        let store = StoreConnection::new(locator.clone(), separation.clone());
        let (inspections, inspected) = mpsc::channel(1);
        let follower = Follower::new(store, Replica::new(in_force), inspected);
        let mut member = Member::new(
            follower,
            options.format,
            seed.map(|seed| stored_text(&seed)),
        );
        while let Err(error) = member.fulfil(&Wish::Nothing).await {
            wait_to_retry(error, deadline).await?;
        }
        member.seed = None;
        member.follower.store.separation.hurry();
        // A large policy takes a while to read, and would be stale before the first request.
        let _ = member.fulfil(&Wish::Nothing).await;

        let vigil = Vigil {
            audit,
            max_staleness: options.max_staleness,
            news: news.clone(),
            is_applying: member.follower.is_applying.clone(),
        };
        let member = Arc::new(Mutex::new(member));
        tokio::spawn(vigil.keep());
        tokio::spawn(inspector::inspect(
            locator.clone(),
            separation,
            inspections,
            news.clone(),
        ));
        tokio::spawn(locator.relay_announcements(news.clone()));
        tokio::spawn(follow(member.clone(), news));
        Ok(Self { member })
    }

    /// Leaves the store and this proxy with the same policy.
    pub async fn sync(&self) -> Result<(), StoreError> {
        self.fulfil(Wish::Nothing).await.map(drop)
    }

    /// Returns how many users or roles were deleted.
    pub async fn edit(self, edit: Edit, actor: Actor) -> Result<usize, StoreError> {
        self.fulfil(Wish::Edit(edit, actor)).await
    }

    /// With a `version`, it replaces only the policy that has that `version_of`.
    pub async fn replace(
        &self,
        policy: Policy,
        version: Option<String>,
        (actor, summary): (&Actor, &[u8]),
        in_force: &InForce,
    ) -> Result<(), StoreError> {
        let wish = Wish::Replace {
            printed: Box::new(Edition::print(policy, in_force).await?),
            version,
            actor: actor.clone(),
            summary: summary.into(),
        };
        self.fulfil(wish).await.map(drop)
    }

    /// Nothing from the store is put in force until this is dropped.
    pub async fn hold(&self) -> impl Send + use<> {
        self.member.clone().lock_owned().await
    }

    async fn fulfil(&self, wish: Wish) -> Result<usize, StoreError> {
        self.member.lock().await.fulfil(&wish).await
    }
}

async fn follow(member: Arc<Mutex<Member>>, news: Arc<Notify>) {
    let mut last_problem = None;
    loop {
        let _ = timeout(POLL, news.notified()).await;
        let mut member = member.lock().await;
        let problem = member
            .fulfil(&Wish::Nothing)
            .await
            .err()
            .map(|e| e.to_string());
        if problem.is_none()
            && let Some(compaction) = member.finished_compaction().await
            && let Err(error) = member.fulfil(&compaction).await
        {
            tracing::warn!("no snapshot of the policy was stored: {error}");
        }
        match &problem {
            _ if problem == last_problem => {}
            Some(problem) => log_kept(problem),
            None => tracing::info!("the policy store is back"),
        }
        last_problem = problem;
    }
}

/// Gives the error back, unless the store or another proxy may yet be starting too.
async fn wait_to_retry(error: StoreError, deadline: Instant) -> Result<(), StoreError> {
    let may_pass = match &error {
        StoreError::Unavailable(NetError::Login(_)) => false,
        StoreError::Unavailable(_) | StoreError::Unconfirmed(_) | StoreError::Replica => true,
        StoreError::Unseeded | StoreError::Damaged | StoreError::Contended => true,
        _ => false,
    };
    if !may_pass || Instant::now() > deadline {
        return Err(error);
    }
    sleep(POLL).await;
    Ok(())
}
