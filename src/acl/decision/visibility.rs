//! Which names a user may be shown, and which subscriptions it may keep.
//!
//! `shadow` hides nothing: a filtered reply would break an application and leave no trace.

use bstr::ByteSlice;

use super::Principal;
use super::grant::Grant;
use super::guards::{Object, Probe};
use crate::acl::Isolation;
use crate::acl::glob::{cover, stem};
use crate::acl::rules::{Kinds, Need, TargetKind};
use crate::catalog::{ChannelKind, ChannelUse, Command, Flags, Listing, Reach, Verb};
use crate::resp::parse_integer;

/// No rule can name this database, so it stands for all that none does name.
const OTHER_DATABASES: u32 = u32::MAX;

/// The part of a listing that a user may see.
#[derive(Clone, Copy)]
pub struct Sight<'a> {
    user: &'a Principal,
    command: &'a Command,
    db: u32,
}

impl Sight<'_> {
    /// The client's name for one of the upstream's, unless that is hidden.
    pub fn show(self, real: &[u8]) -> Option<&[u8]> {
        let is_shown = match self.command.reach {
            Reach::KeyNames => self.user.sees_key(Some(self.command), Some(self.db), real),
            _ => self.user.sees_channel(real),
        };
        is_shown.then(|| self.user.own_name(real))
    }

    /// At most `most` globs that match every name that it shows, and as few others as they can.
    pub fn globs(self, most: usize) -> Vec<Vec<u8>> {
        let globs = match self.command.reach {
            Reach::KeyNames => self.user.readable_globs(Some(self.db)),
            _ => self.user.channel_globs(),
        };
        cover(globs, most)
    }
}

impl Principal {
    /// `None` if the command is no listing, or if nothing in its reply is hidden from the user.
    #[inline]
    pub fn sight<'a>(&'a self, command: &'a Command, db: u32) -> Option<Sight<'a>> {
        let sees_all = match command.reach {
            Reach::KeyNames => self.sees_every_key(Some(command), Some(db)),
            // The channel of a keyspace notification holds the name of a key.
            Reach::ChannelNames if command.verb == Verb::List(Listing::Channels) => {
                let sees_keys = |db| self.sees_every_key(None, Some(db));
                self.sees_every_channel() && self.distinct_databases().all(sees_keys)
            }
            Reach::ChannelNames => self.sees_every_channel(),
            Reach::Named | Reach::Nothing | Reach::Script => true,
            Reach::Everything(..) | Reach::Unclassified => true,
        };
        let user = self;
        (!sees_all).then_some(Sight { user, command, db })
    }

    /// `via` is the listing command, or `None` for a notification. `db` is `None` for an
    /// invalidation, which names no database and must arrive if the key can be read in any.
    pub fn sees_every_key(&self, via: Option<&Command>, db: Option<u32>) -> bool {
        let holds = |grant: &Grant| grant.allows_every_key(Need::READ);
        self.sees_keys(via, db, Object::Any(TargetKind::Key), holds)
    }

    pub fn sees_key(&self, via: Option<&Command>, db: Option<u32>, key: &[u8]) -> bool {
        let holds = |grant: &Grant| grant.allows_key(key, Need::READ);
        self.sees_keys(via, db, Object::Named(TargetKind::Key, key), holds)
    }

    fn sees_keys(
        &self,
        via: Option<&Command>,
        db: Option<u32>,
        object: Object<'_>,
        holds: impl Fn(&Grant) -> bool,
    ) -> bool {
        let sees_in = |db| {
            (self.ignores_patterns(object) || self.key_grants(Some(db)).any(&holds))
                && self.guards_show_key(via, object, Some(db))
        };
        match db {
            Some(db) => sees_in(db),
            None => self.distinct_databases().any(sees_in),
        }
    }

    /// Whether the user sees the same names in each of the first `count` databases. A broadcast
    /// of invalidations is about all of them, and does not say which one it means.
    pub fn sees_databases_alike(&self, count: u32) -> bool {
        let globs = |db| {
            let mut globs = self.readable_globs(Some(db));
            globs.sort_unstable();
            globs.dedup();
            globs
        };
        let is_named = |db: &u32| self.singled_out_databases().any(|named| named == *db);
        let named = self.singled_out_databases().filter(|db| *db < count);
        let mut databases = named.chain((0..count).find(|db| !is_named(db)));
        let (first, is_guarded) = (globs(0), self.guards_read_by_database());
        count == 1 || (!is_guarded && databases.all(|db| globs(db) == first))
    }

    /// False if the user's grants show no key that begins with `prefix`.
    pub fn may_see_keys_under(&self, prefix: &[u8]) -> bool {
        let mut stems = self
            .readable_globs(None)
            .into_iter()
            .map(|glob| stem(&glob));
        stems.any(|stem| stem.starts_with(prefix) || prefix.starts_with(&stem))
    }

    fn sees_every_channel(&self) -> bool {
        let any = Object::Any(TargetKind::Channel);
        self.channel_globs() == [b"*"] && self.guards_pass_channel(ChannelKind::Plain, any, None)
    }

    fn sees_channel(&self, channel: &[u8]) -> bool {
        let (kind, named) = (
            ChannelKind::Plain,
            Object::Named(TargetKind::Channel, channel),
        );
        let holds = |grant: &Grant| {
            grant.uses_channels && grant.allows_channel(channel, ChannelUse::Subscribe(kind))
        };
        (self.ignores_patterns(named) || self.grants.iter().any(holds))
            && self.guards_pass_channel(kind, named, None)
            && self.sees_subject(channel, None)
    }

    /// Whether an open subscription survives a change. As in Redis, losing the command alone does
    /// not end it.
    pub fn may_keep(&self, kind: ChannelKind, subscription: &[u8], db: u32) -> bool {
        let named = Object::Named(TargetKind::Channel, subscription);
        let is_granted = |grant: &Grant| {
            (grant.role.is_none() || grant.uses_channels)
                && grant.allows_channel(subscription, ChannelUse::Subscribe(kind))
        };
        ((self.user.shadow && self.ignores_patterns(named)) || self.grants.iter().any(is_granted))
            && self.guards_pass_channel(kind, named, Some(db))
    }

    /// Whether a message may be delivered through this kind of subscription.
    pub fn may_receive(&self, kind: ChannelKind, channel: &[u8], message: &[u8], db: u32) -> bool {
        let named = Object::Named(TargetKind::Channel, channel);
        self.sees_subject(channel, Some(message)) && self.guards_pass_channel(kind, named, Some(db))
    }

    /// Whether the user may know of the key that a keyspace notification is about.
    fn sees_subject(&self, channel: &[u8], message: Option<&[u8]>) -> bool {
        if let Some(namespace) = self.namespace()
            && let Some(own) = namespace.own(channel)
        {
            // A message there is a client's, but a subscription tells the name of a key.
            return match keyspace_event(own).filter(|_| message.is_none()) {
                Some((b"keyspace", db, key)) => self.sees_key(None, Some(db), &namespace.real(key)),
                _ => true,
            };
        }
        match keyspace_event(channel) {
            Some((b"keyspace", db, key)) => self.sees_key(None, Some(db), key),
            Some((b"keyevent", db, _)) => message.is_none_or(|k| self.sees_key(None, Some(db), k)),
            // A newer kind of notification, whose key could be anywhere in it.
            Some((_, db, _)) => self.sees_every_key(None, Some(db)),
            None => true,
        }
    }

    /// Whether the user sees this without a pattern for it. A namespace's wall always stands.
    fn ignores_patterns(&self, object: Object<'_>) -> bool {
        let is_inside = self.namespace().is_none_or(
            |namespace| matches!(object, Object::Named(_, name) if namespace.own(name).is_some()),
        );
        is_inside && (self.user.shadow || self.settings.isolation == Isolation::Redis)
    }

    /// The glob for all that the user sees, if its patterns do not matter to that.
    fn glob_for_all(&self) -> Option<Vec<u8>> {
        (self.user.shadow || self.settings.isolation == Isolation::Redis).then(|| {
            self.namespace()
                .map_or_else(|| b"*".into(), |namespace| namespace.real(b"*"))
        })
    }

    /// One database of each kind that the rules tell apart.
    fn distinct_databases(&self) -> impl Iterator<Item = u32> {
        std::iter::once(OTHER_DATABASES).chain(self.singled_out_databases())
    }

    /// The grants that can touch keys in this database, or in any.
    fn key_grants(&self, db: Option<u32>) -> impl Iterator<Item = &Grant> {
        let holds_there = move |grant: &Grant| db.is_none() || grant.allows_database(db);
        (self.grants.iter()).filter(move |grant| grant.uses_keys && holds_there(grant))
    }

    fn readable_globs(&self, db: Option<u32>) -> Vec<Vec<u8>> {
        let reads_all = |grant: &Grant| grant.allows_every_key(Need::READ);
        if let Some(all) =
            (self.glob_for_all()).or(self.key_grants(db).any(reads_all).then(|| b"*".into()))
        {
            return vec![all];
        }
        let patterns = self.key_grants(db).flat_map(|grant| &grant.selector.keys);
        let readable = patterns.filter(|(need, _)| need.contains(Need::READ));
        readable.map(|(_, glob)| glob.clone()).collect()
    }

    fn channel_globs(&self) -> Vec<Vec<u8>> {
        let grants = self.grants.iter().filter(|grant| grant.uses_channels);
        let has_all = grants.clone().any(|grant| grant.selector.all_channels);
        match self.glob_for_all().or(has_all.then(|| b"*".into())) {
            Some(all) => vec![all],
            None => grants
                .flat_map(|grant| grant.selector.channels.clone())
                .collect(),
        }
    }

    fn guards_read_by_database(&self) -> bool {
        let guards = self.guards.as_ref().filter(|_| !self.user.shadow);
        guards.is_some_and(|guards| guards.can_deny() && guards.read_by_database())
    }

    /// With no listing command to ask about, a key shows if any command may read it.
    fn guards_show_key(&self, via: Option<&Command>, object: Object<'_>, db: Option<u32>) -> bool {
        let may_read = |command| self.guards_pass(command, object, Kinds::READ, db);
        let reads = |c: &&Command| c.reach == Reach::Named && c.flags.contains(Flags::READONLY);
        match via {
            _ if self.guards.is_none() => true,
            Some(command) => may_read(command),
            None => self.catalog.commands().iter().filter(reads).any(may_read),
        }
    }

    fn guards_pass_channel(&self, kind: ChannelKind, object: Object<'_>, db: Option<u32>) -> bool {
        let passes = |command| self.guards_pass(command, object, Kinds::SUBSCRIBE, db);
        self.guards.is_none() || self.catalog.subscriber(kind).is_some_and(passes)
    }

    /// Whether no guard rule is enforced against this access.
    pub(super) fn guards_pass(
        &self,
        command: &Command,
        object: Object<'_>,
        kinds: Kinds,
        db: Option<u32>,
    ) -> bool {
        let probe = Probe {
            command,
            object,
            kinds,
            db,
        };
        self.user.shadow || !self.guards.as_ref().is_some_and(|all| all.denies(probe))
    }
}

/// Splits `__keyspace@0__:name` into its kind, its database and its name.
pub fn keyspace_event(channel: &[u8]) -> Option<(&[u8], u32, &[u8])> {
    let (kind, rest) = channel.strip_prefix(b"__")?.split_once_str("@")?;
    let (db, name) = rest.split_once_str("__:")?;
    let db = parse_integer(db)?.try_into().ok()?;
    kind.contains_str("key").then_some((kind, db, name))
}
