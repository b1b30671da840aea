//! Keyspace notifications from every primary.
//!
//! Nodes pass messages on to each other, but not notifications. So a subscription that could take
//! any is made at the client's home node, and also on a *tap* at each other primary. Only
//! notifications are let through from those.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::acl::{can_begin_with, keyspace_event};
use crate::audit::UserStats;
use crate::catalog::{ChannelKind, Verb};
use crate::client::{Call, ClientKey, Env, Lane, LinkState, Session};
use crate::resp::{Frame, write_command};
use crate::upstream::Pool;
use crate::upstream::discovery::topology::Node;
use crate::upstream::links::link::LinkKey;

/// How long a subscription waits for a tap, and how long after a failure one is tried again.
const PATIENCE: Duration = Duration::from_secs(1);
const CHANNEL_STARTS: [&[u8]; 3] = [b"__keyspace@", b"__keyevent@", b"__subkey"];
/// Roughly what a name costs beyond its bytes.
const OVERHEAD: usize = 80;

/// Whether it is a pattern, and its name.
pub(super) type Subscription = (bool, Vec<u8>);

/// The subscription that a call makes, if notifications may come of it.
pub(super) fn wanted_by(call: Call<'_>) -> Option<Subscription> {
    let name = call.request().arg(1);
    match call.command()?.verb {
        Verb::Subscribe(ChannelKind::Plain) => keyspace_event(name).map(|_| (false, name.into())),
        Verb::Subscribe(ChannelKind::Pattern) => {
            let may_match = CHANNEL_STARTS
                .iter()
                .any(|start| can_begin_with(name, start));
            may_match.then(|| (true, name.into()))
        }
        _ => None,
    }
}

struct Tap {
    node: Node,
    /// `None` until `since` is long enough ago.
    link: Option<LinkKey>,
    unconfirmed: usize,
    /// Its node has given an error, as a busy one does, so it may lack some subscriptions.
    was_refused: bool,
    /// When it was lost, or began to owe confirmations.
    since: Instant,
    has_worked: bool,
    /// It was lost after it had worked.
    has_gap: bool,
}

/// One client's subscriptions to notifications, and its taps.
pub(super) struct Taps {
    client: ClientKey,
    user: Arc<UserStats>,
    state: LinkState,
    /// As the home node has confirmed them.
    confirmed: BTreeSet<Subscription>,
    /// The taps have this one too, and the home node is about to.
    proposed: Option<Subscription>,
    /// The taps are yet to hear that these have ended.
    ended: Vec<Subscription>,
    taps: Vec<Tap>,
    /// A home node that has become a replica repeats its primary's notifications.
    is_home_muted: bool,
    name_bytes: usize,
    link_bytes: usize,
}

impl Taps {
    pub fn new(client: ClientKey, user: &Arc<UserStats>, state: &LinkState) -> Self {
        Self {
            client,
            user: user.clone(),
            state: state.clone(),
            confirmed: BTreeSet::new(),
            proposed: None,
            ended: Vec::new(),
            taps: Vec::new(),
            is_home_muted: false,
            name_bytes: 0,
            link_bytes: 0,
        }
    }

    pub fn footprint(&self) -> usize {
        self.name_bytes + self.link_bytes
    }

    pub fn is_needless(&self) -> bool {
        self.confirmed.is_empty() && self.proposed.is_none()
    }

    /// When a tap is to be tried again.
    pub fn deadline(&self) -> Option<Instant> {
        let failed = self.taps.iter().filter(|tap| tap.has_failed());
        failed.map(|tap| tap.since + PATIENCE).min()
    }

    /// Subscribes at the taps. True once they have answered, or been waited for long enough.
    pub fn propose(
        &mut self,
        wanted: Subscription,
        home: &Node,
        pool: &mut Pool,
        now: Instant,
    ) -> bool {
        if self.proposed.as_ref() != Some(&wanted) {
            self.withdraw();
            self.follow(Some(home), pool, now);
            for tap in &mut self.taps {
                tap.send(true, &wanted, pool, now);
            }
            self.proposed = Some(wanted);
        }
        self.follow(Some(home), pool, now);
        (self.taps.iter()).all(|tap| tap.unconfirmed == 0 || now >= tap.since + PATIENCE)
    }

    /// The home node has not made the proposed subscription.
    pub fn withdraw(&mut self) {
        let unused = self.proposed.take();
        (self.ended).extend(unused.filter(|one| !self.confirmed.contains(one)));
    }

    /// Follows the home node's reply to a subscription, or to the end of one.
    pub fn note(&mut self, reply: Frame<'_>) {
        let verb = reply.topic().and_then(Verb::confirmed_by);
        let name = reply.element(1).and_then(Frame::text).unwrap_or_default();
        let size = name.len() + OVERHEAD;
        match verb {
            Some(Verb::Subscribe(_)) => {
                let proposed = self.proposed.take_if(|(_, wanted)| wanted == name);
                if proposed.is_some_and(|one| self.confirmed.insert(one)) {
                    self.name_bytes += size;
                }
            }
            Some(Verb::Unsubscribe(kind)) if kind != ChannelKind::Shard => {
                let ended = (kind == ChannelKind::Pattern, name.into());
                if self.confirmed.remove(&ended) {
                    self.name_bytes -= size;
                    self.ended.push(ended);
                }
            }
            _ => {}
        }
        self.withdraw();
    }

    /// Brings the taps in line with the subscriptions and the topology.
    pub fn follow(&mut self, home: Option<&Node>, pool: &mut Pool, now: Instant) {
        let topology = pool.topology.clone();
        self.is_home_muted = home.is_some_and(|home| !topology.primaries.contains(home));
        let wanted = (topology.primaries.iter()).filter(|node| Some(*node) != home);
        let is_over = |tap: &mut Tap| !wanted.clone().any(|node| *node == tap.node);
        for tap in self.taps.extract_if(.., is_over) {
            tap.link.and_then(|key| pool.close(key));
        }
        for ended in std::mem::take(&mut self.ended) {
            (self.taps.iter_mut()).for_each(|tap| tap.send(false, &ended, pool, now));
        }
        self.link_bytes = 0;
        for node in wanted {
            let known = self.taps.iter().position(|tap| tap.node == *node);
            let tap = match known {
                Some(index) => &mut self.taps[index],
                None => self.taps.push_mut(Tap::new(node, now)),
            };
            if tap.has_failed() && (known.is_none() || now >= tap.since + PATIENCE) {
                (tap.since, tap.was_refused) = (now, false);
                if tap.link.is_none() && !topology.silent.contains(node) {
                    let (client, user) = (Some(self.client), Some(&self.user));
                    let key = pool.open(Some(node), Lane::Own, client, user, now);
                    tap.start(key, &self.state, pool, now);
                }
                let all = self.confirmed.iter().chain(&self.proposed);
                all.for_each(|one| tap.send(true, one, pool, now));
            }
            let link = tap.link.and_then(|key| pool.link(key));
            self.link_bytes += link.map_or(0, |link| link.backlog());
        }
    }

    /// A client's `PING` tests these links too, and keeps them alive.
    pub fn ping(&self, pool: &mut Pool, now: Instant) {
        let quiet = self.taps.iter().filter(|tap| tap.unconfirmed == 0);
        for key in quiet.filter_map(|tap| tap.link) {
            if let Some(link) = (pool.link_for_writing(key)).filter(|link| link.awaited.is_empty())
            {
                link.mention("PING", now);
            }
        }
    }

    pub fn close(self, pool: &mut Pool) {
        let links = self.taps.iter().filter_map(|tap| tap.link);
        links.for_each(|key| drop(pool.close(key)));
    }

    /// False if the link was no tap.
    pub fn on_link_lost(&mut self, key: LinkKey, now: Instant) -> bool {
        let lost = self.taps.iter_mut().find(|tap| tap.link == Some(key));
        lost.map(|tap| {
            (tap.link, tap.unconfirmed) = (None, 0);
            (tap.since, tap.has_gap) = (now, tap.has_worked);
        })
        .is_some()
    }

    /// Whether a push from one of the client's links is for the client.
    pub fn admit(
        &mut self,
        from: LinkKey,
        push: Frame<'_>,
        session: &mut Session,
        env: &Env<'_>,
    ) -> bool {
        let text = |index| push.element(index).and_then(Frame::text);
        let is_pattern = push.topic() == Some(b"pmessage");
        let is_notification = (is_pattern || push.topic() == Some(b"message"))
            && text(1 + usize::from(is_pattern))
                .and_then(keyspace_event)
                .is_some();
        let Some(tap) = self.taps.iter_mut().find(|tap| tap.link == Some(from)) else {
            return !(is_notification && self.is_home_muted);
        };
        if !push.looks_unasked() {
            (tap.unconfirmed, tap.has_worked) = (tap.unconfirmed.saturating_sub(1), true);
            tap.was_refused |= push.error().is_some();
            // Its node is still a primary, so it may have had events meanwhile.
            if tap.has_gap {
                session.on_own_link_lost("a node's notifications were interrupted", env);
            }
        }
        is_notification
            && text(1).is_some_and(|name| self.confirmed.contains(&(is_pattern, name.into())))
    }
}

impl Tap {
    fn new(node: &Node, now: Instant) -> Self {
        Self {
            node: node.clone(),
            link: None,
            unconfirmed: 0,
            was_refused: false,
            since: now,
            has_worked: false,
            has_gap: false,
        }
    }

    fn has_failed(&self) -> bool {
        self.link.is_none() || (self.was_refused && self.unconfirmed == 0)
    }

    fn start(&mut self, key: LinkKey, state: &LinkState, pool: &mut Pool, now: Instant) {
        let upstream = pool.upstream.clone();
        let adapted = (pool.link_for_writing(key)).map(|link| link.adapt(state, &upstream, now));
        match adapted {
            Some(Ok(())) => self.link = Some(key),
            _ => drop(pool.close(key)),
        }
    }

    /// Nothing is awaited on its link, so confirmations come as pushes.
    fn send(
        &mut self,
        subscribes: bool,
        (is_pattern, name): &Subscription,
        pool: &mut Pool,
        now: Instant,
    ) {
        let Some(link) = self.link.and_then(|key| pool.link_for_writing(key)) else {
            return;
        };
        let command: &[u8] = match (subscribes, is_pattern) {
            (true, false) => b"SUBSCRIBE",
            (true, true) => b"PSUBSCRIBE",
            (false, false) => b"UNSUBSCRIBE",
            (false, true) => b"PUNSUBSCRIBE",
        };
        write_command(link.sink(), &[command, name]);
        if self.unconfirmed == 0 {
            self.since = now;
        }
        self.unconfirmed += 1;
    }
}
