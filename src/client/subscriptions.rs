//! The channels and patterns that a client is subscribed to.

use std::collections::BTreeSet;

use crate::acl::Principal;
use crate::catalog::ChannelKind;

/// Roughly what a name costs beyond its bytes.
const OVERHEAD: usize = 80;

/// A client's subscriptions, as the upstream has confirmed them, and under its names.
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
    pub fn reported_count(&self, kind: ChannelKind) -> usize {
        let [channels, patterns, shard_channels] = self.counts();
        match kind {
            ChannelKind::Shard => shard_channels,
            ChannelKind::Plain | ChannelKind::Pattern => channels + patterns,
        }
    }

    pub fn names(&self, kind: ChannelKind) -> impl Iterator<Item = &[u8]> {
        self.names[kind as usize].iter().map(Vec::as_slice)
    }

    pub fn contains(&self, kind: ChannelKind, name: &[u8]) -> bool {
        self.names[kind as usize].contains(name)
    }

    pub fn set(&mut self, kind: ChannelKind, name: &[u8], subscribed: bool) {
        let names = &mut self.names[kind as usize];
        if subscribed && names.insert(name.to_vec()) {
            self.footprint += name.len() + OVERHEAD;
        } else if !subscribed && names.remove(name) {
            self.footprint -= name.len() + OVERHEAD;
        }
    }

    pub fn are_allowed(&self, user: &Principal, db: u32) -> bool {
        let kinds = [ChannelKind::Plain, ChannelKind::Pattern, ChannelKind::Shard];
        (kinds.into_iter()).all(|kind| self.names(kind).all(|name| user.may_keep(kind, name, db)))
    }
}
