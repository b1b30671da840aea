//! A whole policy, and the cell that workers read it from.

use std::mem::take;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwap;
use imbl::OrdMap;

use super::decision::Compiler;
use super::disposal::discard;
use super::file::Document;
use super::rules::{Grants, Rules, Selector, Style, User, Vocabulary};
use super::users::Users;
use super::{Change, Name, Namespace, Settings, Succession};
use crate::catalog::Catalog;
use crate::resp::Value;

pub(super) const DEFAULT_USER: &[u8] = b"default";

/// A policy with this many users, roles and rules, or bytes of text, takes a millisecond to free.
const MANY_ENTRIES: usize = 1000;
const LONG_TEXT: usize = 100_000;

/// Policies with the same stamp differ in nothing that is compiled, but for users and roles.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Stamp(u64);

impl Stamp {
    fn unique() -> Self {
        static LAST: AtomicU64 = AtomicU64::new(0);
        Self(LAST.fetch_add(1, Ordering::Relaxed) + 1)
    }
}

/// Immutable. Copies share their structure, so cloning and editing are cheap at any size.
#[derive(Clone)]
pub struct Policy {
    pub(super) users: Users,
    pub(super) roles: OrdMap<Name, Arc<Grants>>,
    pub(super) rules: Arc<Rules>,
    pub(super) document: Arc<Document>,
    /// Whether it began as `Policy::open`.
    pub(super) is_open: bool,
    /// Whether it may say something else than its document.
    pub(super) is_edited: bool,
    /// Shared by the policies that have the same catalog and settings.
    pub(super) compiler: Arc<Compiler>,
    pub(super) stamp: Stamp,
    catalog: Arc<Catalog>,
    settings: Settings,
}

impl Policy {
    pub(super) fn empty(catalog: Arc<Catalog>, settings: Settings) -> Self {
        Self {
            users: Users::default(),
            roles: OrdMap::new(),
            rules: Arc::default(),
            document: Arc::default(),
            is_open: false,
            is_edited: false,
            compiler: Arc::default(),
            stamp: Stamp::unique(),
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
        policy.users.put(DEFAULT_USER.into(), Some(Arc::new(user)));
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
        let mut policy = self.clone();
        (policy.catalog, policy.settings) = (catalog, settings);
        (policy.compiler, policy.stamp) = (Arc::default(), Stamp::unique());
        policy
    }

    pub fn stamp(&self) -> Stamp {
        self.stamp
    }

    pub(super) fn vocabulary(&self) -> Vocabulary<'_> {
        Vocabulary {
            catalog: &self.catalog,
            all_channels_by_default: self.settings.all_channels_by_default,
            in_file: false,
        }
    }

    pub fn namespace_of(&self, user: &[u8]) -> Option<&Namespace> {
        self.users.get(user)?.namespace.as_ref()
    }

    /// Every user with its namespace, in the order of their names.
    pub fn namespaces_by_user(&self) -> impl Iterator<Item = (&Name, Option<&Namespace>)> {
        (self.users.iter()).map(|(name, user)| (name, user.namespace.as_ref()))
    }

    pub fn has_user(&self, name: &[u8]) -> bool {
        self.users.contains_key(name)
    }

    /// `ACL GETUSER`.
    pub fn describe_user(&self, name: &[u8]) -> Option<Value> {
        Some(self.users.get(name)?.describe())
    }

    pub fn default_has_no_password(&self) -> bool {
        self.users.get(DEFAULT_USER).is_some_and(|user| user.nopass)
    }
}

impl Drop for Policy {
    fn drop(&mut self) {
        let entries = self.users.len() + self.roles.len() + self.rules.lines.len();
        if entries >= MANY_ENTRIES || self.document.size() >= LONG_TEXT {
            let entries = (take(&mut self.users), take(&mut self.roles));
            let texts = (take(&mut self.rules), take(&mut self.document));
            discard((entries, texts, take(&mut self.compiler)));
        }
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

    pub fn publish(&self, policy: Policy) -> Change {
        self.install(policy.succeeding(&self.load()))
    }

    /// The quick half of `publish`. Nothing may have been published since the succession began.
    pub fn install(&self, Succession { policy, change }: Succession) -> Change {
        let replaced = self.policy.swap(Arc::new(policy));
        self.version.fetch_add(1, Ordering::AcqRel);
        drop(replaced);
        change
    }
}
