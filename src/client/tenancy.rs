//! What the clients of one namespace share on this proxy.

use std::collections::BTreeSet;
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
            clients: Mutex::default(),
            has_crossed_slots: AtomicBool::new(false),
        }
    }

    pub fn join(self: Arc<Self>, id: u64) -> Membership {
        self.clients.lock().insert(id);
        self.logins.fetch_add(1, Relaxed);
        Membership { tenancy: self, id }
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

/// Counts a client among those of a namespace for as long as it exists.
pub(super) struct Membership {
    pub tenancy: Arc<Tenancy>,
    id: u64,
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.tenancy.clients.lock().remove(&self.id);
    }
}
