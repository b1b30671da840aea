//! The channels and patterns that a client is subscribed to.

use std::collections::BTreeSet;

use crate::acl::Principal;
use crate::catalog::ChannelUse;

/// Roughly what a name costs beyond its bytes.
const OVERHEAD: usize = 48;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Channel,
    Pattern,
    Shard,
}

impl Kind {
    /// The kind that a command or a confirmation is about, and whether it subscribes.
    pub fn of(name: &[u8]) -> Option<(Self, bool)> {
        Some(match name {
            b"subscribe" => (Self::Channel, true),
            b"psubscribe" => (Self::Pattern, true),
            b"ssubscribe" => (Self::Shard, true),
            b"unsubscribe" => (Self::Channel, false),
            b"punsubscribe" => (Self::Pattern, false),
            b"sunsubscribe" => (Self::Shard, false),
            _ => return None,
        })
    }
}

#[derive(Clone, Default)]
pub(super) struct Subscriptions {
    names: [BTreeSet<Vec<u8>>; 3],
    footprint: usize,
}

impl Subscriptions {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.footprint == 0
    }

    #[inline]
    pub fn footprint(&self) -> usize {
        self.footprint
    }

    pub fn counts(&self) -> [usize; 3] {
        self.names.each_ref().map(BTreeSet::len)
    }

    /// The number in a confirmation: Redis counts shard channels apart from the rest.
    pub fn reported_count(&self, kind: Kind) -> usize {
        let [channels, patterns, shard_channels] = self.counts();
        match kind {
            Kind::Shard => shard_channels,
            Kind::Channel | Kind::Pattern => channels + patterns,
        }
    }

    pub fn names(&self, kind: Kind) -> impl Iterator<Item = &[u8]> {
        self.names[kind as usize].iter().map(Vec::as_slice)
    }

    pub fn set(&mut self, kind: Kind, name: &[u8], subscribed: bool) {
        let names = &mut self.names[kind as usize];
        if subscribed && names.insert(name.to_vec()) {
            self.footprint += name.len() + OVERHEAD;
        } else if !subscribed && names.remove(name) {
            self.footprint -= name.len() + OVERHEAD;
        }
    }

    pub fn are_allowed(&self, user: &Principal, db: u32) -> bool {
        let mut kinds = [Kind::Channel, Kind::Pattern, Kind::Shard].into_iter();
        kinds.all(|kind| {
            self.names(kind)
                .all(|name| is_allowed(user, kind, name, db))
        })
    }
}

pub(super) fn is_allowed(user: &Principal, kind: Kind, name: &[u8], db: u32) -> bool {
    let usage = match kind {
        Kind::Pattern => ChannelUse::SubscribePattern,
        Kind::Channel => ChannelUse::Subscribe,
        Kind::Shard => ChannelUse::SubscribeShard,
    };
    user.may_keep(usage, name, db)
}
