//! A whole policy, and the cell that workers read it from.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwap;
use imbl::OrdMap;

use super::decision::Compiler;
use super::file::Document;
use super::rules::{Grants, Rules, Selector, Style, User, Vocabulary};
use super::{Name, Namespace, Settings};
use crate::catalog::Catalog;
use crate::resp::Value;

pub(super) const DEFAULT_USER: &[u8] = b"default";

/// Immutable. Copies share their structure, so cloning and editing are cheap at any size.
#[derive(Clone)]
pub struct Policy {
    pub(super) users: OrdMap<Name, Arc<User>>,
    pub(super) roles: OrdMap<Name, Arc<Grants>>,
    pub(super) rules: Arc<Rules>,
    pub(super) document: Arc<Document>,
    /// Whether it began as `Policy::open`.
    pub(super) is_open: bool,
    pub(super) compiler: Compiler,
    catalog: Arc<Catalog>,
    settings: Settings,
}

impl Policy {
    pub(super) fn empty(catalog: Arc<Catalog>, settings: Settings) -> Self {
        Self {
            users: OrdMap::new(),
            roles: OrdMap::new(),
            rules: Arc::default(),
            document: Arc::default(),
            is_open: false,
            compiler: Compiler::default(),
            catalog,
            settings,
        }
    }

    /// Redis's open `default` user. While it has no password, it is for local clients only.
    pub fn open(catalog: Arc<Catalog>, settings: Settings) -> Self {
        let mut policy = Self::empty(catalog, settings);
        let mut user = User::new(policy.vocabulary());
        (user.enabled, user.nopass) = (true, true);
        user.grants.root = Selector::everything();
        policy.users.insert(DEFAULT_USER.into(), Arc::new(user));
        policy.is_open = true;
        policy
    }

    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The same rules over a grown table or other settings.
    pub fn rebased(&self, catalog: Arc<Catalog>, settings: Settings) -> Self {
        Self {
            catalog,
            settings,
            ..self.clone()
        }
    }

    pub(super) fn vocabulary(&self) -> Vocabulary<'_> {
        Vocabulary {
            catalog: &self.catalog,
            all_channels_by_default: self.settings.all_channels_by_default,
            in_file: false,
        }
    }

    /// `ACL LIST`: the roles, then the users.
    pub fn list(&self) -> Vec<Vec<u8>> {
        let roles = self
            .roles
            .iter()
            .map(|(name, role)| role_line(name, role, Style::Listed));
        let users = self
            .users
            .iter()
            .map(|(name, user)| user_line(name, user, Style::Listed));
        roles.chain(users).collect()
    }

    /// `ACL RULES`: the group, guard, limit and trust lines.
    pub fn rule_lines(&self) -> Vec<Vec<u8>> {
        self.rules.lines.clone()
    }

    pub fn user_names(&self) -> Vec<Name> {
        self.users.keys().cloned().collect()
    }

    pub fn role_names(&self) -> Vec<Name> {
        self.roles.keys().cloned().collect()
    }

    /// The namespace of each user that has one.
    pub fn namespaces(&self) -> impl Iterator<Item = &Namespace> {
        self.users
            .values()
            .filter_map(|user| user.namespace.as_ref())
    }

    pub fn namespace_of(&self, user: &[u8]) -> Option<&Namespace> {
        self.users.get(user)?.namespace.as_ref()
    }

    pub fn has_user(&self, name: &[u8]) -> bool {
        self.users.contains_key(name)
    }

    /// `ACL GETUSER`.
    pub fn describe_user(&self, name: &[u8]) -> Option<Value> {
        Some(self.users.get(name)?.describe())
    }

    /// `ACL GETROLE`.
    pub fn describe_role(&self, name: &[u8]) -> Option<Value> {
        let mut fields = self.roles.get(name)?.fields();
        fields.push(("users", Value::strings(self.holders(name))));
        Some(Value::fields(fields))
    }

    pub(super) fn holders(&self, role: &[u8]) -> impl Iterator<Item = &Name> {
        let holding = self.users.iter().filter(|(_, user)| user.holds(role));
        holding.map(|(name, _)| name)
    }

    pub fn default_has_no_password(&self) -> bool {
        self.users.get(DEFAULT_USER).is_some_and(|user| user.nopass)
    }
}

pub(super) fn user_line(name: &[u8], user: &User, style: Style) -> Vec<u8> {
    [b"user ", name, b" ", &user.words(style).join(&b' ')].concat()
}

pub(super) fn role_line(name: &[u8], role: &Grants, style: Style) -> Vec<u8> {
    [b"role ", name, b" ", &role.words(style).join(&b' ')].concat()
}

/// The policy in force. A client notices a change through one atomic load.
pub struct PolicyCell {
    policy: ArcSwap<Policy>,
    version: AtomicU64,
}

impl PolicyCell {
    pub fn new(policy: Policy) -> Self {
        Self {
            policy: ArcSwap::from_pointee(policy),
            version: AtomicU64::new(0),
        }
    }

    /// Read this before `load`: the policy is then at least as new as the version.
    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    pub fn load(&self) -> Arc<Policy> {
        self.policy.load_full()
    }

    pub fn publish(&self, policy: Policy) {
        let replaced = self.policy.swap(Arc::new(policy));
        self.version.fetch_add(1, Ordering::AcqRel);
        // Freeing a large policy takes a while, so it comes after the announcement.
        drop(replaced);
    }
}
