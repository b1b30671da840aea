//! What a client's commands have set on its connection.

use super::forward::{Forwarder, LinkState};
use super::luck::Luck;
use super::subscriptions::Subscriptions;
use crate::acl::Principal;
use crate::catalog::{Catalog, Command, Flags, Reach};
use crate::resp::{OwnedRequest, Protocol};

bitflags::bitflags! {
    /// The switches of a connection.
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub(super) struct Modes: u16 {
        const TRACKING = 1;
        const MONITOR = 1 << 1;
        /// It gets a replication stream.
        const REPLICA = 1 << 2;
        /// Its own link has state that the proxy does not follow.
        const OPAQUE = 1 << 3;
        /// Another client's invalidations are redirected to its own link.
        const REDIRECT_TARGET = 1 << 4;
        const NO_EVICT = 1 << 5;
        const HAS_WRITTEN = 1 << 6;
        /// It has run a command that no table knows.
        const UNKNOWN_STATE = 1 << 7;
        const DEBUGS_SCRIPTS = 1 << 8;
        const TRACKS_WHOLE_NAMESPACE = 1 << 9;
    }
}

/// A connection as Redis would know it, apart from its login and its transaction.
#[derive(Default)]
pub(super) struct ConnectionState {
    pub link: LinkState,
    pub modes: Modes,
    /// The number of keys.
    pub watched: usize,
    pub subscriptions: Subscriptions,
    pub luck: Luck,
    /// Set while it tracks by broadcast: the prefixes that the upstream was not told of, because
    /// the user may see nothing under them.
    pub withheld_prefixes: Option<Vec<Vec<u8>>>,
}

impl ConnectionState {
    /// Whether the client's own link holds something that it relies on.
    pub fn needs_own_link(&self) -> bool {
        self.watched > 0 || self.gets_pushes()
    }

    /// Whether the own link may send something unasked.
    #[inline]
    pub fn gets_pushes(&self) -> bool {
        self.uses_only_own_link() || self.modes.contains(Modes::REDIRECT_TARGET)
    }

    /// Whether every request goes over the own link, for its state or for the order of replies
    /// and pushes.
    #[inline]
    pub fn uses_only_own_link(&self) -> bool {
        let own = Modes::TRACKING | Modes::MONITOR | Modes::REPLICA | Modes::OPAQUE;
        self.modes.intersects(own) || !self.subscriptions.is_empty()
    }

    /// In RESP2 a subscriber can do little else.
    #[inline]
    pub fn is_in_subscribed_mode(&self) -> bool {
        !self.subscriptions.is_empty() && self.link.protocol == Protocol::Resp2
    }

    /// Forgets all that lives on the own link.
    pub fn keep_only_settings(&mut self) {
        *self = Self {
            link: self.link.clone(),
            modes: self.modes & Modes::HAS_WRITTEN,
            ..Self::default()
        };
    }

    pub fn unwatch(&mut self, upstream: &mut dyn Forwarder) {
        if std::mem::take(&mut self.watched) > 0 {
            upstream.unwatch();
        }
    }

    #[inline]
    pub fn note_write(&mut self, command: &Command) {
        if !command.flags.contains(Flags::READONLY) && command.reach != Reach::Nothing {
            self.modes |= Modes::HAS_WRITTEN;
        }
    }

    /// Whether `user` may have all that is going on here.
    pub fn is_allowed_for(&self, user: &Principal, catalog: &Catalog, databases: u32) -> bool {
        let may_run = |words: &[&str]| {
            let request = OwnedRequest::from_args(words);
            let request = request.as_request();
            match catalog.resolve(request) {
                Ok(command) => user.decide(command, request, self.link.db).is_ok(),
                Err(_) => user.decide_unknown(request).is_some(),
            }
        };
        let may_broadcast = |withheld: &Vec<Vec<u8>>| {
            user.sees_databases_alike(databases)
                && !withheld.iter().any(|one| user.may_see_keys_under(one))
        };
        let lacks = |mode| !self.modes.contains(mode);
        (lacks(Modes::MONITOR) || may_run(&["monitor"]))
            && (lacks(Modes::REPLICA) || may_run(&["sync"]) || may_run(&["psync", "?", "-1"]))
            && (lacks(Modes::DEBUGS_SCRIPTS) || may_run(&["script", "debug", "yes"]))
            // The proxy cannot tell what state an unknown command left, so it cannot check it.
            && (lacks(Modes::UNKNOWN_STATE) || may_run(&["unknown"]))
            && self.withheld_prefixes.as_ref().is_none_or(may_broadcast)
            && self.subscriptions.are_allowed(user, self.link.db)
    }

    #[inline]
    pub fn footprint(&self) -> usize {
        let withheld = self.withheld_prefixes.iter().flatten();
        self.subscriptions.footprint() + withheld.map(|one| one.len() + 64).sum::<usize>()
    }
}
