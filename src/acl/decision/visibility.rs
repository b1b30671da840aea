//! Which names a user may be shown, and which subscriptions it may keep.
//!
//! `shadow` hides nothing: a filtered reply would break an application and leave no trace.

use super::grant::Grant;
use super::guards::{Object, Probe};
use super::{Principal, probes};
use crate::acl::Isolation;
use crate::acl::rules::{Kinds, Need, TargetKind};
use crate::catalog::{ChannelUse, Command, Flags, Reach};

impl Principal {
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
        /// No rule can name this database, so it stands for all that none does name.
        const OTHERS: u32 = u32::MAX;
        let sees_in = |db| {
            self.sees(|grant| grant.allows_database(Some(db)) && holds(grant))
                && self.guards_show_key(via, object, Some(db))
        };
        match db {
            Some(db) => sees_in(db),
            None => sees_in(OTHERS) || self.singled_out_databases().any(sees_in),
        }
    }

    pub fn sees_every_channel(&self) -> bool {
        let any = Object::Any(TargetKind::Channel);
        self.sees(|grant| grant.selector.all_channels)
            && self.guards_pass_channel(ChannelUse::Subscribe, any, None)
    }

    pub fn sees_channel(&self, channel: &[u8]) -> bool {
        let named = Object::Named(TargetKind::Channel, channel);
        self.sees(|grant| grant.allows_channel(channel, ChannelUse::Subscribe))
            && self.guards_pass_channel(ChannelUse::Subscribe, named, None)
    }

    /// Whether an open subscription survives a change. As in Redis, losing the command alone does
    /// not end it.
    pub fn may_keep(&self, usage: ChannelUse, subscription: &[u8], db: u32) -> bool {
        let named = Object::Named(TargetKind::Channel, subscription);
        let is_granted = |grant: &Grant| grant.allows_channel(subscription, usage);
        (self.user.shadow || self.grants.iter().any(is_granted))
            && self.guards_pass_channel(usage, named, Some(db))
    }

    /// Whether a message may be delivered through a pattern subscription.
    pub fn may_receive(&self, channel: &[u8], db: u32) -> bool {
        let named = Object::Named(TargetKind::Channel, channel);
        self.guards_pass_channel(ChannelUse::SubscribePattern, named, Some(db))
    }

    /// A selector without commands gives access to nothing, whatever its patterns.
    fn sees(&self, holds: impl Fn(&Grant) -> bool) -> bool {
        self.user.shadow
            || self.settings.isolation == Isolation::Redis
            || (self.grants.iter()).any(|grant| grant.has_commands() && holds(grant))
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

    fn guards_pass_channel(&self, usage: ChannelUse, object: Object<'_>, db: Option<u32>) -> bool {
        let name: &[u8] = match usage {
            ChannelUse::Publish => b"publish",
            ChannelUse::Subscribe => b"subscribe",
            ChannelUse::SubscribeShard => b"ssubscribe",
            ChannelUse::SubscribePattern => b"psubscribe",
        };
        let passes = |command| self.guards_pass(command, object, probes::kind_of(usage), db);
        self.guards.is_none() || self.catalog.find(name).is_some_and(passes)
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
