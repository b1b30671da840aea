//! Compiles a user for a client, and shares the result between clients that are alike, under one
//! policy and the next. A result is found by all that went into it, so none needs to be withdrawn.

use std::sync::Arc;

use super::applying::{Applying, Outline, OwnTargets};
use super::cache::Cache;
use super::guards::{CommonGuards, Guards};
use super::{Barrier, Grant, Principal};
use crate::acl::policy::DEFAULT_USER;
use crate::acl::rules::{Client, Grants, Guard, Limits, Selector, User, placeholders};
use crate::acl::{Isolation, Name, Peer, Policy, Settings, Stamp};

/// Roughly what a compiled user takes with no pattern, and for each, beside the pattern's index.
const BASE_SIZE: usize = 4096;
const PATTERN_SIZE: usize = 256;

/// What has been compiled with one catalog and one set of settings. Where a key holds an address,
/// its value keeps that in use.
#[derive(Default)]
pub struct Compiler {
    principals: Cache<PrincipalKey, Principal>,
    /// By the address of their common part.
    guards: Cache<(usize, OwnTargets), Guards>,
    common_guards: Cache<Outline, CommonGuards>,
}

/// With the rules of the user and its roles, all that sets one client's principal apart from
/// another's.
#[derive(PartialEq, Eq, Hash)]
struct PrincipalKey {
    name: Name,
    /// Only if a role or a guard rule has a placeholder for it.
    client_name: Vec<u8>,
    /// Their address.
    guards: Option<usize>,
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
        let described = self.rules.guards.iter();
        let described: Vec<_> = described.filter(|guard| describes(&guard.who)).collect();
        let limits = self.rules.limits.iter().filter(|(who, _)| describes(who));
        let applying = Applying::new(&described, client);
        let own_targets = applying.own_targets.iter();
        let size_of_targets = size_of_patterns(own_targets.map(|(_, glob, _)| &glob[..]));
        let guards = (!described.is_empty()).then(|| self.guards(applying));
        let described = described.iter().map(|guard| &***guard);
        let key = PrincipalKey {
            name: name.clone(),
            client_name: (client.value(b"client"))
                .filter(|_| self.uses_client_name(user, described.clone()))
                .unwrap_or_default()
                .into(),
            guards: guards.as_ref().map(|guards| Arc::as_ptr(guards).addr()),
            barrier: self.barrier(user, client, described),
            limits: limits.fold(Limits::default(), |set, (_, later)| set.or(*later)),
        };
        let holds = |known: &Principal| self.has_grants_of(known);
        let compile = |key: &_| self.compile(key, user, client, (guards, size_of_targets));
        Some(self.compiler.principals.get(key, holds, compile))
    }

    /// Whether a client would get the same again that got `principal` from a policy with this
    /// stamp. False says nothing. It takes no lock and allocates nothing.
    pub fn still_gives(&self, principal: &Principal, stamp: Stamp) -> bool {
        self.stamp == stamp && self.has_grants_of(principal)
    }

    fn has_grants_of(&self, principal: &Principal) -> bool {
        let roles = self.held_roles(&principal.user).map(|(_, role)| role);
        self.users.get(&principal.name) == Some(&principal.user) && roles.eq(&principal.roles)
    }

    fn guards(&self, applying: Applying<'_>) -> Arc<Guards> {
        let (compiler, rules) = (&self.compiler, applying.rules);
        let compile = |outline: &Outline| CommonGuards::new(&rules, &outline.forms, self.catalog());
        let common = (compiler.common_guards).get(applying.outline, |_| true, compile);
        let key = (Arc::as_ptr(&common).addr(), applying.own_targets);
        (compiler.guards).get(key, |_| true, |(_, own)| Guards::new(common, own))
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
            (guard.source.to_string(), guard.disconnect)
        };
        Some(Barrier { cause, disconnect })
    }

    fn compile(
        &self,
        key: &PrincipalKey,
        user: &Arc<User>,
        client: Client<'_>,
        (guards, size_of_targets): (Option<Arc<Guards>>, usize),
    ) -> Principal {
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
        let patterns = grants.iter().flat_map(|grant| grant.selector.patterns());
        let size = size_of_patterns(patterns) + size_of_targets;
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
            mirrors: Default::default(),
        }
    }
}

fn size_of_patterns<'a>(patterns: impl Iterator<Item = &'a [u8]>) -> usize {
    patterns.map(|glob| PATTERN_SIZE + 16 * glob.len()).sum()
}
