//! What all sessions share.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant, SystemTime};

use arc_swap::ArcSwapOption;
use dashmap::DashMap;
use parking_lot::Mutex;

use super::announcement::Announcement;
use super::cursors::Cursors;
use super::registry::Registry;
use super::scripts::{CommonScripts, Presence, ScriptCache, UserScripts};
use super::tenancy::Tenancy;
use crate::acl::{Change, Learner, Name, Namespace, Policy, PolicyCell, TokenKeys};
use crate::audit::{Audit, LoginThrottle};
use crate::hash::sha1;
use crate::memory::Budget;
use crate::resp::{ParseLimits, Value};

/// What one client may make the proxy hold, or wait for.
#[derive(Clone, Copy, Debug)]
pub struct ClientLimits {
    pub parse: ParseLimits,
    /// Unprocessed input and queued commands, in bytes.
    pub input: usize,
    pub output: usize,
    pub subscriber_output: usize,
    pub login_timeout: Duration,
    /// One namespace's scripts, in bytes.
    pub script_cache: usize,
}

/// What the proxy needs to know to answer in the upstream's place.
#[derive(Clone, Debug, PartialEq)]
pub struct UpstreamFacts {
    pub has_resp3: bool,
    pub databases: u32,
    /// These five are the fields of `HELLO`.
    pub server: String,
    pub version: String,
    pub mode: String,
    pub role: String,
    pub modules: Value,
}

impl UpstreamFacts {
    pub fn is_replica(&self) -> bool {
        self.role == "replica"
    }

    pub fn release(&self) -> String {
        format!("{} {}", self.server, self.version)
    }
}

/// What the upstream's layout lets a client do. Each error is the reply where it does not.
#[derive(Clone, Copy)]
pub struct Abilities {
    pub tracking: Result<(), &'static str>,
    pub replication: Result<(), &'static str>,
    pub subscribing_in_transactions: Result<(), &'static str>,
    /// Changing the protocol in a transaction, or while pushes come.
    pub switching_protocol: Result<(), &'static str>,
    /// The keys of one request must lie in one slot.
    pub has_slots: bool,
    /// No reply may name its nodes: the proxy stands for them all.
    pub hides_nodes: bool,
}

/// What a user's clients share.
pub(super) struct UserRecord {
    /// Until when each allowance is spent: nanoseconds from the gateway's start, plus the burst.
    pub requests_spent_until: AtomicU64,
    pub bytes_spent_until: AtomicU64,
    /// Where the next `RANDOMKEY` starts to look.
    pub draw_cursor: AtomicU64,
    /// The client whose script last failed: its `CLIENT INFO` and address.
    pub script_caller: Mutex<(String, String)>,
    pub scripts: UserScripts,
    pub cursors: Cursors,
}

/// The parts of a gateway that its maker chooses.
pub struct Services {
    pub policy: Arc<PolicyCell>,
    pub audit: Arc<Audit>,
    pub throttle: Arc<LoginThrottle>,
    pub tokens: Arc<ArcSwapOption<TokenKeys>>,
    pub limits: ClientLimits,
    pub acl_file: String,
    pub memory: Arc<Budget>,
    pub abilities: Abilities,
    pub announcement: Announcement,
    /// Tells this process from other proxies. Its mirror users' names start with it.
    pub instance: String,
}

impl Services {
    /// The proxy's id as a node of a Cluster, or as a Sentinel.
    pub(super) fn node_id(&self) -> String {
        hex::encode(sha1(&self.instance))
    }
}

/// What all sessions share.
pub struct Gateway {
    pub services: Services,
    pub registry: Arc<Registry>,
    pub learner: Arc<Learner>,
    /// `None` until the upstream has been reached once.
    pub facts: ArcSwapOption<UpstreamFacts>,
    pub(super) presence: Presence,
    common_scripts: Arc<CommonScripts>,
    started: Instant,
    users: DashMap<Name, Arc<UserRecord>>,
    tenancies: DashMap<Namespace, Arc<Tenancy>>,
    /// The bytes that the scripts of all namespaces may still take.
    script_room: Arc<AtomicUsize>,
    /// When `CLIENT PAUSE` ends for writes and for everything, in milliseconds from the start.
    writes_paused_until: AtomicU64,
    all_paused_until: AtomicU64,
}

impl Gateway {
    pub fn new(services: Services, now: Instant) -> Self {
        Self {
            tenancies: DashMap::new(),
            script_room: Arc::new(AtomicUsize::new((services.memory.limit() / 8) as usize)),
            common_scripts: Arc::new(CommonScripts::new(
                services.limits.script_cache,
                (services.memory.limit() / 16) as usize,
            )),
            services,
            registry: Arc::default(),
            learner: Arc::default(),
            facts: ArcSwapOption::empty(),
            presence: Presence::default(),
            started: now,
            users: DashMap::new(),
            writes_paused_until: AtomicU64::new(0),
            all_paused_until: AtomicU64::new(0),
        }
    }

    /// Drops what was kept for users and namespaces that no longer exist.
    pub fn forget_deleted(&self, change: &Change) {
        for user in &change.deleted_users {
            self.users.remove(user);
            self.learner.forget(user);
            self.services.audit.stats.users.forget(user);
        }
        for namespace in &change.abandoned_namespaces {
            self.tenancies.remove(namespace);
        }
    }

    /// The `CLIENT INFO` and address to show with a denial inside one of the user's scripts.
    pub fn script_caller(&self, user: &Name) -> (String, String) {
        let record = self.users.get(user);
        record.map_or_else(Default::default, |record| {
            record.script_caller.lock().clone()
        })
    }

    pub(super) fn record_of(&self, user: &Name) -> Arc<UserRecord> {
        let new = || {
            Arc::new(UserRecord {
                requests_spent_until: AtomicU64::new(0),
                bytes_spent_until: AtomicU64::new(0),
                draw_cursor: AtomicU64::new(0),
                script_caller: Mutex::default(),
                scripts: UserScripts::new(self.common_scripts.clone()),
                cursors: Cursors::default(),
            })
        };
        self.users.entry(user.clone()).or_insert_with(new).clone()
    }

    /// Follows a `SCRIPT FLUSH` that has gone to the upstream. Namespaces keep their scripts.
    pub fn flush_scripts(&self) {
        self.common_scripts.flush();
        self.users.iter().for_each(|user| user.scripts.flush());
    }

    pub(super) fn tenancy_of(&self, namespace: &Namespace) -> Arc<Tenancy> {
        let new = || {
            let scripts =
                ScriptCache::new(self.services.limits.script_cache, self.script_room.clone());
            Arc::new(Tenancy::new(namespace.clone(), scripts))
        };
        self.tenancies
            .entry(namespace.clone())
            .or_insert_with(new)
            .clone()
    }

    /// The upstream's number of databases; while that is unknown, the most that it could be.
    pub(super) fn databases(&self) -> u32 {
        let facts = self.facts.load();
        facts
            .as_ref()
            .map_or(i32::MAX.unsigned_abs(), |facts| facts.databases)
    }

    pub(super) fn pause(&self, milliseconds: u64, all: bool, now: Instant) {
        let until = self.uptime_ms(now).saturating_add(milliseconds);
        self.writes_paused_until.fetch_max(until, Ordering::Relaxed);
        if all {
            self.all_paused_until.fetch_max(until, Ordering::Relaxed);
        }
    }

    pub(super) fn unpause(&self) {
        self.writes_paused_until.store(0, Ordering::Relaxed);
        self.all_paused_until.store(0, Ordering::Relaxed);
    }

    #[inline]
    pub(super) fn pauses_writes(&self, now: Instant) -> bool {
        let until = self.writes_paused_until.load(Ordering::Relaxed);
        until != 0 && until > self.uptime_ms(now)
    }

    pub(super) fn pauses_all(&self, now: Instant) -> bool {
        self.all_paused_until.load(Ordering::Relaxed) > self.uptime_ms(now)
    }

    pub(super) fn uptime(&self, now: Instant) -> Duration {
        now.duration_since(self.started)
    }

    fn uptime_ms(&self, now: Instant) -> u64 {
        self.uptime(now).as_millis() as u64
    }
}

/// The world at the moment that a session is called.
#[derive(Clone, Copy)]
pub struct Env<'a> {
    pub gateway: &'a Gateway,
    pub policy: &'a Policy,
    /// The version of `policy` in its cell.
    pub version: u64,
    pub now: Instant,
    pub time: SystemTime,
}

impl<'a> Env<'a> {
    pub(super) fn services(&self) -> &'a Services {
        &self.gateway.services
    }

    pub(super) fn audit(&self) -> &'a Audit {
        &self.gateway.services.audit
    }
}
