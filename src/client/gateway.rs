//! What all sessions share.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use arc_swap::ArcSwapOption;
use dashmap::DashMap;

use super::Registry;
use super::pace::Allowance;
use crate::acl::{Learner, Name, Policy, PolicyCell, TokenKeys};
use crate::audit::{Audit, LoginThrottle};
use crate::resp::{ParseLimits, Value};

#[derive(Clone, Copy, Debug)]
pub struct ClientLimits {
    pub parse: ParseLimits,
    /// Unprocessed input and queued commands, in bytes.
    pub input: usize,
    pub output: usize,
    pub subscriber_output: usize,
    pub login_timeout: Duration,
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

/// The parts of a gateway that its maker chooses.
pub struct Services {
    pub policy: Arc<PolicyCell>,
    pub audit: Arc<Audit>,
    pub throttle: Arc<LoginThrottle>,
    pub tokens: Arc<ArcSwapOption<TokenKeys>>,
    pub limits: ClientLimits,
    pub acl_file: String,
    /// The upstream is a Cluster, shown to clients as one node.
    pub is_cluster: bool,
    /// Tells this process from other proxies. Its mirror users' names start with it.
    pub instance: String,
}

pub struct Gateway {
    pub services: Services,
    pub registry: Arc<Registry>,
    pub learner: Arc<Learner>,
    /// `None` until the upstream has been reached once.
    pub facts: ArcSwapOption<UpstreamFacts>,
    pub(super) started: Instant,
    pub(super) allowances: DashMap<Name, Arc<Allowance>>,
    /// For each user, the client whose script last failed: its `CLIENT INFO` and address.
    script_callers: DashMap<Name, (String, String)>,
    /// When `CLIENT PAUSE` ends for writes and for everything, in milliseconds from the start.
    writes_paused_until: AtomicU64,
    all_paused_until: AtomicU64,
}

impl Gateway {
    pub fn new(services: Services, now: Instant) -> Self {
        Self {
            services,
            registry: Arc::default(),
            learner: Arc::default(),
            facts: ArcSwapOption::empty(),
            started: now,
            allowances: DashMap::new(),
            script_callers: DashMap::new(),
            writes_paused_until: AtomicU64::new(0),
            all_paused_until: AtomicU64::new(0),
        }
    }

    /// Drops what was kept for users who no longer exist.
    pub fn forget_deleted_users(&self) {
        let policy = self.services.policy.load();
        self.allowances.retain(|name, _| policy.has_user(name));
        self.script_callers.retain(|name, _| policy.has_user(name));
        self.learner.retain(&policy);
        self.services.audit.stats.retain(&policy);
    }

    /// The `CLIENT INFO` and address to show with a denial inside one of the user's scripts.
    pub fn script_caller(&self, user: &Name) -> (String, String) {
        let caller = self.script_callers.get(user);
        caller.map(|caller| caller.clone()).unwrap_or_default()
    }

    pub(super) fn note_script_caller(&self, user: &Name, info: String, address: String) {
        self.script_callers.insert(user.clone(), (info, address));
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

    fn uptime_ms(&self, now: Instant) -> u64 {
        now.duration_since(self.started).as_millis() as u64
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
