//! What the clients of one namespace share on this proxy.

use std::collections::BTreeSet;
use std::collections::btree_map::{self, BTreeMap};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::registry::{Entry, Registry};
use super::scripts::ScriptCache;
use crate::acl::Namespace;

/// One namespace's clients, scripts and counters.
pub(super) struct Tenancy {
    pub namespace: Namespace,
    pub scripts: Mutex<ScriptCache>,
    pub logins: AtomicU64,
    pub requests: AtomicU64,
    pub bytes_in: AtomicU64,
    pub bytes_out: AtomicU64,
    pub patterns: Mutex<Patterns>,
    clients: Mutex<BTreeSet<u64>>,
    has_crossed_slots: AtomicBool,
}

impl Tenancy {
    pub fn new(namespace: Namespace, scripts: ScriptCache) -> Self {
        Self {
            namespace,
            scripts: Mutex::new(scripts),
            logins: AtomicU64::new(0),
            requests: AtomicU64::new(0),
            bytes_in: AtomicU64::new(0),
            bytes_out: AtomicU64::new(0),
            patterns: Mutex::default(),
            clients: Mutex::default(),
            has_crossed_slots: AtomicBool::new(false),
        }
    }

    pub fn join(self: Arc<Self>, id: u64) -> Membership {
        self.clients.lock().insert(id);
        self.logins.fetch_add(1, Relaxed);
        Membership {
            tenancy: self,
            id,
            patterns: BTreeSet::new(),
        }
    }

    /// In the order in which they connected.
    pub fn clients(&self, registry: &Registry) -> Vec<Arc<Entry>> {
        let ids = self.clients.lock().clone();
        ids.iter()
            .filter_map(|id| registry.get(*id as i64))
            .collect()
    }

    pub fn note_crossed_slots(&self) {
        if !self.namespace.is_hash_tag() && !self.has_crossed_slots.swap(true, Relaxed) {
            let name = self.namespace.name();
            tracing::warn!(
                "a request in namespace {name} got CROSSSLOT; with namespace={{{name}}}, in braces, \
                 all its keys would lie in one slot, under a new prefix"
            );
        }
    }
}

/// The patterns that a namespace's clients are subscribed to, counted as they come and go.
#[derive(Default)]
pub(super) struct Patterns {
    hasher: RandomState,
    /// By a pattern's hash.
    subscribers: BTreeMap<u64, usize>,
    subscriptions: usize,
}

impl Patterns {
    pub fn distinct(&self) -> usize {
        self.subscribers.len()
    }

    pub fn subscriptions(&self) -> usize {
        self.subscriptions
    }

    fn add(&mut self, hash: u64) {
        *self.subscribers.entry(hash).or_default() += 1;
        self.subscriptions += 1;
    }

    fn remove(&mut self, hash: u64) {
        if let btree_map::Entry::Occupied(mut subscribers) = self.subscribers.entry(hash) {
            self.subscriptions -= 1;
            *subscribers.get_mut() -= 1;
            if *subscribers.get() == 0 {
                subscribers.remove();
            }
        }
    }
}

/// Counts a client and its patterns among those of a namespace for as long as it exists.
pub(super) struct Membership {
    pub tenancy: Arc<Tenancy>,
    id: u64,
    /// Their hashes.
    patterns: BTreeSet<u64>,
}

impl Membership {
    pub fn note_pattern(&mut self, pattern: &[u8], is_subscribed: bool) {
        let mut all = self.tenancy.patterns.lock();
        let hash = all.hasher.hash_one(pattern);
        if is_subscribed && self.patterns.insert(hash) {
            all.add(hash);
        } else if !is_subscribed && self.patterns.remove(&hash) {
            all.remove(hash);
        }
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.tenancy.clients.lock().remove(&self.id);
        let mut all = self.tenancy.patterns.lock();
        self.patterns.iter().for_each(|hash| all.remove(*hash));
    }
}
