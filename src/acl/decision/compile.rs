//! Compiles a user for a client, and shares the result between clients that are alike.

use std::hash::Hash;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::guards::{Applying, Guards};
use super::{Barrier, Grant, Principal};
use crate::acl::glob::can_begin_with;
use crate::acl::policy::DEFAULT_USER;
use crate::acl::rules::{
    Client, Grants, Guard, Limits, Selector, TargetKind, User, expand, placeholders,
};
use crate::acl::{Isolation, Name, Peer, Policy, Settings};

/// Roughly what a compiled user takes with no pattern, and for each, beside the pattern's index.
const BASE_SIZE: usize = 4096;
const PATTERN_SIZE: usize = 256;

/// One policy's compiled users. A clone starts empty, because a policy is cloned to be changed.
#[derive(Default)]
pub struct Compiler {
    principals: Cache<PrincipalKey, Principal>,
    guards: Cache<Vec<Applying>, Guards>,
}

impl Clone for Compiler {
    fn clone(&self) -> Self {
        Self::default()
    }
}

/// All that sets one client's principal apart from another's.
#[derive(Clone, PartialEq, Eq, Hash)]
struct PrincipalKey {
    name: Name,
    /// Only if a role or a guard rule has a placeholder for it.
    client_name: Vec<u8>,
    guards: Vec<Applying>,
    barrier: Option<Barrier>,
    limits: Limits,
}

impl Policy {
    /// The compiled user for one client; `None` if there is no such user.
    pub fn principal(
        &self,
        user: &[u8],
        peer: &Peer,
        client_name: &[u8],
    ) -> Option<Arc<Principal>> {
        let (name, user) = self.users.get_key_value(user)?;
        let client = Client {
            user_name: name,
            user: Some(user),
            peer,
            name: client_name,
        };
        let describes = self.rules.describing(client);
        let guards = self.rules.guards.iter().enumerate();
        let guards: Vec<_> = guards.filter(|(_, guard)| describes(&guard.who)).collect();
        let limits = self.rules.limits.iter().filter(|(who, _)| describes(who));
        let applying = |(index, guard): &(usize, &Guard)| {
            // A rule about keys that lie outside a namespace must not stop its scripts and flushes.
            let can_match = |kind, glob: &Vec<u8>| match (kind, &user.namespace) {
                (TargetKind::Key, Some(namespace)) => can_begin_with(glob, namespace.prefix()),
                _ => true,
            };
            let targets = (guard.targets.iter())
                .map(|(kind, glob)| expand(glob, client).filter(|glob| can_match(*kind, glob)));
            (*index, targets.collect())
        };
        let key = PrincipalKey {
            name: name.clone(),
            client_name: (client.value(b"client"))
                .filter(|_| self.uses_client_name(user, guards.iter().map(|(_, guard)| *guard)))
                .unwrap_or_default()
                .into(),
            guards: guards.iter().map(applying).collect(),
            barrier: self.barrier(user, client, guards.iter().map(|(_, guard)| *guard)),
            limits: limits.fold(Limits::default(), |set, (_, later)| set.or(*later)),
        };
        let compile = |key: &PrincipalKey| self.compile(key, user, client);
        Some(self.compiler.principals.get(&key, compile))
    }

    fn held_roles<'a>(
        &'a self,
        user: &'a User,
    ) -> impl Iterator<Item = (&'a Name, &'a Arc<Grants>)> {
        (user.roles.iter()).filter_map(|name| self.roles.get_key_value(name))
    }

    fn uses_client_name<'a>(
        &'a self,
        user: &'a User,
        guards: impl Iterator<Item = &'a Guard>,
    ) -> bool {
        let selectors = self
            .held_roles(user)
            .flat_map(|(_, role)| role.all_selectors());
        let patterns = selectors.flat_map(Selector::patterns);
        let mut names = (patterns.chain(guards.flat_map(Guard::globs))).flat_map(placeholders);
        names.any(|name| name == b"client")
    }

    fn barrier<'a>(
        &self,
        user: &User,
        client: Client<'_>,
        mut guards: impl Iterator<Item = &'a Guard>,
    ) -> Option<Barrier> {
        let ip = client.peer.ip;
        let is_open_default = self.is_open && user.nopass && client.user_name == DEFAULT_USER;
        let (cause, disconnect) = if is_open_default && ip.is_some_and(|ip| !ip.is_loopback()) {
            (
                "the open default user is for local clients only".into(),
                false,
            )
        } else if let Some(from) = &user.from
            && !ip.is_some_and(|ip| from.contains(ip))
        {
            (format!("the address is not in from={from}"), false)
        } else {
            let first = guards.find(|guard| guard.what.login && guard.holds_at_login());
            let guard = first.filter(|guard| guard.denies)?;
            (guard.source.clone(), guard.disconnect)
        };
        Some(Barrier { cause, disconnect })
    }

    fn compile(&self, key: &PrincipalKey, user: &Arc<User>, client: Client<'_>) -> Principal {
        let catalog = self.catalog();
        let mut grants = Vec::new();
        for (number, selector) in user.grants.all_selectors().enumerate() {
            let mut grant = Grant::new(selector.clone(), user.namespace.as_ref(), catalog);
            grant.number = number;
            grants.push(grant);
        }
        for (name, role) in self.held_roles(user) {
            for (number, selector) in role.all_selectors().enumerate() {
                let mut grant = Grant::filled_in(selector, client, catalog);
                (grant.role, grant.number) = (Some(name.clone()), number);
                grants.push(grant);
            }
        }
        grants.shrink_to_fit();
        let compile = |applying: &Vec<_>| Guards::new(self.rules.clone(), applying, catalog);
        let has_guards = !key.guards.is_empty();
        let guards = has_guards.then(|| self.compiler.guards.get(&key.guards, compile));
        let patterns = grants.iter().flat_map(|grant| grant.selector.patterns());
        let targets = key.guards.iter().flat_map(|(_, globs)| globs).flatten();
        let sizes = patterns.map(<[u8]>::len).chain(targets.map(Vec::len));
        let size: usize = sizes.map(|size| PATTERN_SIZE + 16 * size).sum();
        Principal {
            private_footprint: match key.client_name.is_empty() {
                true => 0,
                false => BASE_SIZE + size,
            },
            name: key.name.clone(),
            user: user.clone(),
            roles: self
                .held_roles(user)
                .map(|(_, role)| role.clone())
                .collect(),
            is_unrestricted: grants.iter().any(Grant::is_unrestricted)
                && !guards.as_ref().is_some_and(|guards| guards.can_deny()),
            grants,
            guards,
            barrier: key.barrier.clone(),
            limits: key.limits,
            catalog: catalog.clone(),
            settings: Settings {
                isolation: match user.namespace {
                    Some(_) => Isolation::Strict,
                    None => self.settings().isolation,
                },
                ..self.settings().clone()
            },
            mirrors: Mutex::default(),
        }
    }
}

/// Clients choose their names and so can make keys; what nobody holds is dropped now and then.
struct Cache<K, V>(Mutex<Entries<K, V>>);

struct Entries<K, V> {
    values: HashMap<K, Arc<V>>,
    sweep_at: usize,
}

/// How many unused entries are worth keeping for clients that reconnect.
const SPARE_ENTRIES: usize = 256;

impl<K, V> Default for Cache<K, V> {
    fn default() -> Self {
        Self(Mutex::new(Entries {
            values: HashMap::default(),
            sweep_at: SPARE_ENTRIES,
        }))
    }
}

impl<K: Clone + Eq + Hash, V> Cache<K, V> {
    fn get(&self, key: &K, make: impl FnOnce(&K) -> V) -> Arc<V> {
        if let Some(value) = self.0.lock().values.get(key) {
            return value.clone();
        }
        let value = Arc::new(make(key));
        let mut entries = self.0.lock();
        if entries.values.len() >= entries.sweep_at {
            entries
                .values
                .retain(|_, value| Arc::strong_count(value) > 1);
            entries.sweep_at = 2 * entries.values.len() + SPARE_ENTRIES;
        }
        entries.values.entry(key.clone()).or_insert(value).clone()
    }
}
