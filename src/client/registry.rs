//! The proxy's clients, as `CLIENT LIST` and the console see them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use dashmap::DashMap;
use parking_lot::Mutex;

use crate::acl::{Name, Namespace, Peer};
use crate::audit::{Context, bounded};
use crate::catalog::{Catalog, CommandId};
use crate::memory::Account;
use crate::resp::Protocol;

/// Where a client is served. The id is never used again, unlike the slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClientKey {
    pub id: u64,
    pub worker: u32,
    pub slot: u32,
}

/// Where a new client comes from, and where it will be served.
pub struct Origin {
    pub peer: Peer,
    pub address: String,
    pub local_address: String,
    pub certificate_user: Option<Vec<u8>>,
    pub worker: u32,
    pub slot: u32,
}

/// A client, as the console shows it.
pub struct ClientSummary {
    pub id: u64,
    pub address: String,
    pub name: Vec<u8>,
    pub user: Option<Name>,
    pub namespace: Option<Namespace>,
    pub db: u32,
    pub age_seconds: u64,
    pub idle_seconds: u64,
}

/// What changes only when a client sets it.
#[derive(Clone, Default)]
pub(super) struct Details {
    pub user: Option<Name>,
    pub namespace: Option<Namespace>,
    pub name: String,
    pub lib_name: String,
    pub lib_version: String,
    pub handles_redirects: bool,
    pub db: u32,
    pub protocol: Protocol,
    /// The letters of `CLIENT LIST`.
    pub flags: String,
    /// Channels, patterns and shard channels.
    pub subscriptions: [usize; 3],
    pub queued: Option<usize>,
    pub watched: usize,
    /// The steps of its `EXEC` are running.
    pub is_executing: bool,
    /// Where tracking sends invalidations: zero for the client itself.
    pub redirect: Option<u64>,
}

/// One client. Only its own session writes to it.
pub(super) struct Entry {
    pub key: ClientKey,
    pub peer: Peer,
    pub memory: Account,
    pub address: String,
    pub local_address: String,
    pub details: Mutex<Details>,
    created: Instant,
    active_after_seconds: AtomicU64,
    /// The id's index, or `usize::MAX`.
    last_command: AtomicUsize,
    requests: AtomicU64,
    bytes_in: AtomicU64,
    bytes_out: AtomicU64,
    pub buffered_in: AtomicUsize,
    pub buffered_out: AtomicUsize,
}

impl Entry {
    pub fn name(&self) -> Vec<u8> {
        self.details.lock().name.clone().into()
    }

    pub fn context(&self) -> Context {
        let details = self.details.lock();
        match details.is_executing || details.queued.is_some() {
            true => Context::Multi,
            false => Context::TopLevel,
        }
    }

    #[inline]
    pub fn note_command(&self, id: CommandId) {
        self.last_command.store(id.index(), Relaxed);
    }

    #[inline]
    pub fn note_input(&self, requests: u64, bytes: u64, now: Instant) {
        add(&self.requests, requests);
        add(&self.bytes_in, bytes);
        self.active_after_seconds.store(self.age(now), Relaxed);
    }

    #[inline]
    pub fn note_output(&self, bytes: u64) {
        add(&self.bytes_out, bytes);
    }

    pub fn age(&self, now: Instant) -> u64 {
        now.duration_since(self.created).as_secs()
    }

    pub fn idle(&self, now: Instant) -> u64 {
        let active = self.active_after_seconds.load(Relaxed);
        self.age(now).saturating_sub(active)
    }

    /// The line of `CLIENT LIST`. Fields about Redis's internals are there for parsers, and zero.
    pub fn describe(&self, catalog: &Catalog, now: Instant) -> String {
        let details = self.details.lock();
        let command = catalog.commands().get(self.last_command.load(Relaxed));
        let [channels, patterns, shard_channels] = details.subscriptions;
        let (input, output) = (
            self.buffered_in.load(Relaxed),
            self.buffered_out.load(Relaxed),
        );
        format!(
            "id={} addr={} laddr={} fd=0 name={} age={} idle={} flags={} capa={} db={} \
             sub={channels} psub={patterns} ssub={shard_channels} multi={} watch={} qbuf={input} \
             qbuf-free=0 argv-mem=0 multi-mem=0 rbs=0 rbp=0 obl=0 oll=0 omem={output} tot-mem={} \
             events=r cmd={} user={} redir={} resp={} lib-name={} lib-ver={} tot-net-in={} \
             tot-net-out={} tot-cmds={}",
            self.key.id,
            self.address,
            self.local_address,
            details.name,
            self.age(now),
            self.idle(now),
            details.flags(),
            details.capabilities(),
            details.db,
            details.queued.map_or(-1, |count| count as i64),
            details.watched,
            input + output,
            command.map_or("NULL", |command| &command.name),
            String::from_utf8_lossy(details.user_name()),
            details.redirect_id(),
            details.protocol as u8,
            details.lib_name,
            details.lib_version,
            self.bytes_in.load(Relaxed),
            self.bytes_out.load(Relaxed),
            self.requests.load(Relaxed),
        )
    }
}

/// With one writer, a load and a store do, and cost less than a locked add.
#[inline]
fn add(counter: &AtomicU64, amount: u64) {
    counter.store(counter.load(Relaxed) + amount, Relaxed);
}

impl Details {
    pub fn footprint(&self) -> usize {
        self.name.len() + self.lib_name.len() + self.lib_version.len()
    }

    /// As `CLIENT GETREDIR` gives it.
    pub fn redirect_id(&self) -> i64 {
        self.redirect.map_or(-1, |id| id as i64)
    }

    pub fn flags(&self) -> &str {
        if self.flags.is_empty() {
            "N"
        } else {
            &self.flags
        }
    }

    pub fn capabilities(&self) -> &str {
        if self.handles_redirects { "r" } else { "" }
    }

    /// Redis counts a client that has not logged in as `default`.
    pub fn user_name(&self) -> &[u8] {
        self.user.as_deref().unwrap_or(b"default")
    }
}

/// Every client of this proxy, by id.
#[derive(Default)]
pub struct Registry {
    entries: DashMap<u64, Arc<Entry>>,
    last_id: AtomicU64,
}

impl Registry {
    /// The number of clients that `CLIENT LIST` shows to a user in that namespace, and the newest.
    pub fn summaries(
        &self,
        namespace: Option<&Namespace>,
        most: usize,
        now: Instant,
    ) -> (usize, Vec<ClientSummary>) {
        let (mut count, mut newest) = (0, Vec::new());
        for entry in self.all().iter().rev() {
            let details = entry.details.lock();
            if namespace.is_some_and(|own| details.namespace.as_ref() != Some(own)) {
                continue;
            }
            count += 1;
            if newest.len() < most {
                newest.push(ClientSummary {
                    id: entry.key.id,
                    address: entry.address.clone(),
                    name: bounded(details.name.as_bytes()),
                    user: details.user.clone(),
                    namespace: details.namespace.clone(),
                    db: details.db,
                    age_seconds: entry.age(now),
                    idle_seconds: entry.idle(now),
                });
            }
        }
        (count, newest)
    }

    pub(super) fn add(&self, origin: Origin, memory: Account, now: Instant) -> Arc<Entry> {
        let id = self.last_id.fetch_add(1, Relaxed) + 1;
        let (worker, slot) = (origin.worker, origin.slot);
        let entry = Arc::new(Entry {
            key: ClientKey { id, worker, slot },
            peer: origin.peer,
            memory,
            address: origin.address,
            local_address: origin.local_address,
            details: Mutex::default(),
            created: now,
            active_after_seconds: AtomicU64::new(0),
            last_command: AtomicUsize::new(usize::MAX),
            requests: AtomicU64::new(0),
            bytes_in: AtomicU64::new(0),
            bytes_out: AtomicU64::new(0),
            buffered_in: AtomicUsize::new(0),
            buffered_out: AtomicUsize::new(0),
        });
        self.entries.insert(id, entry.clone());
        entry
    }

    pub(super) fn remove(&self, id: u64) {
        self.entries.remove(&id);
    }

    pub(super) fn get(&self, id: i64) -> Option<Arc<Entry>> {
        Some(self.entries.get(&id.try_into().ok()?)?.clone())
    }

    /// In the order in which they connected.
    pub(super) fn all(&self) -> Vec<Arc<Entry>> {
        let mut entries: Vec<_> = self.entries.iter().map(|entry| entry.clone()).collect();
        entries.sort_by_key(|entry| entry.key.id);
        entries
    }
}
