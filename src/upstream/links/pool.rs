//! A worker's links: opening them, driving them, and giving them up.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use slab::Slab;
use tokio::sync::Semaphore;

use super::link::{Awaited, Closing, Link, LinkKey, Setup, Socket};
use super::spares::Spares;
use crate::audit::UserStats;
use crate::client::{ClientKey, Env, Lane, LinkState, Session};
use crate::net::Layout;
use crate::upstream::cluster::SuppliedScripts;
use crate::upstream::discovery::topology::{Node, Topology};
use crate::upstream::{Route, Source, Upstream, Wakeups};

/// The idle links that one user's scripts may keep to a node.
const IDLE_SCRIPT_LINKS: usize = 4;
/// The part of the memory budget that requests may take on all workers' shared links.
const SHARE_OF_BUDGET: u64 = 8;
const LOG_PAUSE: Duration = Duration::from_secs(1);

/// A worker's clients.
pub trait Clients {
    /// Finds a client that has not left, and has it served later in this turn.
    fn wake(&mut self, key: ClientKey) -> Option<(&mut Session, &mut Route)>;

    /// Writes a piece of a reply straight to the client, if nothing stands before it. Returns how
    /// much the socket has taken.
    fn write_through(&mut self, key: ClientKey, ticket: u32, piece: &[u8], env: &Env<'_>) -> usize;
}

/// A worker's links.
pub struct Pool {
    pub(in crate::upstream) upstream: Arc<Upstream>,
    pub(in crate::upstream) topology: Arc<Topology>,
    /// Counts the changes of `topology`.
    pub(in crate::upstream) epoch: u32,
    pub(in crate::upstream) links: Slab<Link>,
    /// By `group_of` their user.
    pub(in crate::upstream) shared: HashMap<usize, Vec<LinkKey>>,
    pub(super) spares: Spares,
    pub(in crate::upstream) supplied_scripts: SuppliedScripts,
    dirty: Vec<LinkKey>,
    /// Bytes that shared links have yet to write, and how many they may.
    unsent: usize,
    most_unsent: usize,
    last_serial: u32,
    last_logged: Option<Instant>,
    wakeups: Wakeups,
}

/// A number for the user whose shared link it is; zero for a link that is everyone's.
pub(super) fn group_of(user: Option<&Arc<UserStats>>) -> usize {
    user.map_or(0, |user| Arc::as_ptr(user).addr())
}

impl Pool {
    /// `budget` is this worker's part of `--maxmemory-clients`.
    pub fn new(upstream: Arc<Upstream>, wakeups: Wakeups, budget: u64) -> Self {
        let topology = upstream.topology.borrow().clone();
        Self {
            upstream,
            topology,
            epoch: 0,
            links: Slab::new(),
            shared: HashMap::default(),
            spares: Spares::default(),
            supplied_scripts: SuppliedScripts::default(),
            dirty: Vec::new(),
            unsent: 0,
            most_unsent: (budget / SHARE_OF_BUDGET) as usize,
            last_serial: 0,
            last_logged: None,
            wakeups,
        }
    }

    #[inline]
    pub(in crate::upstream) fn link(&mut self, key: LinkKey) -> Option<&mut Link> {
        self.links
            .get_mut(key.index as usize)
            .filter(|link| link.key == key)
    }

    /// A link that is about to be written to.
    #[inline]
    pub(in crate::upstream) fn link_for_writing(&mut self, key: LinkKey) -> Option<&mut Link> {
        let link = self
            .links
            .get_mut(key.index as usize)
            .filter(|link| link.key == key)?;
        if !std::mem::replace(&mut link.is_dirty, true) {
            self.dirty.push(key);
        }
        Some(link)
    }

    /// Whose link a shared request takes; `None` stands for everyone's.
    #[inline]
    pub(in crate::upstream) fn sharer<'a>(
        &self,
        lane: Lane,
        user: &'a Arc<UserStats>,
    ) -> Option<&'a Arc<UserStats>> {
        (lane == Lane::Scripts || self.upstream.shares_within_users()).then_some(user)
    }

    /// Whether shared links must write some of what they have before they take more.
    #[inline]
    pub(in crate::upstream) fn is_congested(&self) -> bool {
        self.unsent > self.most_unsent
    }

    /// Whether a shared link may take bytes that nobody would wait for, at no risk of congestion.
    pub(in crate::upstream) fn can_spare(&mut self, key: LinkKey, size: usize) -> bool {
        const LITTLE: usize = 64 << 10;
        self.unsent + size <= self.most_unsent / 2
            || (self.link(key)).is_some_and(|link| link.backlog() + size <= LITTLE)
    }

    /// To be called when a link's backlog has changed.
    #[inline]
    pub(in crate::upstream) fn recount(&mut self, key: LinkKey) {
        if let Some(link) = self.link(key).filter(|link| link.owner.is_none()) {
            let backlog = link.backlog();
            let before = std::mem::replace(&mut link.counted, backlog);
            self.unsent = self.unsent + backlog - before;
        }
    }

    pub(in crate::upstream) fn shared_link(
        &mut self,
        node: Option<&Node>,
        lane: Lane,
        state: &LinkState,
        user: &Arc<UserStats>,
        now: Instant,
    ) -> Result<LinkKey, String> {
        let user = self.sharer(lane, user);
        let group = self
            .shared
            .get(&group_of(user))
            .map_or(&[][..], Vec::as_slice);
        let mut links = group.iter().map(|key| &self.links[key.index as usize]);
        let idle = links.clone().filter(|link| link.awaited.is_empty());
        let fits = |link: &&Link| {
            link.lane == lane
                && link.state == *state
                && link.node.as_ref() == node
                && link.takes_requests()
        };
        if let Some(link) = links.find(fits) {
            return Ok(link.key);
        }
        // A client can call for any number of mirror users, by changing its name.
        let idle = idle.filter(|link| link.lane == Lane::Scripts && link.node.as_ref() == node);
        if let Some(oldest) = idle.clone().min_by_key(|link| link.active)
            && idle.count() >= IDLE_SCRIPT_LINKS
        {
            self.close(oldest.key);
        }
        let key = self.open(node, lane, None, user, now);
        self.shared.entry(group_of(user)).or_default().push(key);
        if let Err(cause) = self.links[key.index as usize].adapt(state, &self.upstream, now) {
            self.close(key);
            return Err(self.upstream.unavailable(&cause));
        }
        Ok(key)
    }

    pub(in crate::upstream) fn open(
        &mut self,
        node: Option<&Node>,
        lane: Lane,
        owner: Option<ClientKey>,
        user: Option<&Arc<UserStats>>,
        now: Instant,
    ) -> LinkKey {
        let limit = self.upstream.options.max_own_connections;
        let slots = owner
            .and(user)
            .map(|user| self.upstream.own_slots.of(user, node, limit));
        if let Some(slots) = slots
            .as_ref()
            .filter(|slots| slots.available_permits() == 0)
        {
            let holds_one = |link: &Link| {
                link.slots
                    .as_ref()
                    .is_some_and(|its| Arc::ptr_eq(its, slots))
            };
            let spare = self
                .links
                .iter()
                .find(|(_, link)| link.is_spare() && holds_one(link));
            spare
                .map(|(_, link)| link.key)
                .and_then(|key| self.close(key));
        }
        let secret = self.upstream.options.target.dialer.secret_version();
        let (socket, opened) = self.socket_to(node, slots.clone(), now);
        self.counter(owner).fetch_add(1, Relaxed);
        self.last_serial = self.last_serial.wrapping_add(1);
        let slot = self.links.vacant_entry();
        let key = LinkKey {
            index: slot.key() as u32,
            serial: self.last_serial,
        };
        let link = slot.insert(Link {
            key,
            node: node.cloned(),
            lane,
            owner,
            state: LinkState::default(),
            mirror: None,
            earlier_mirrors: Vec::new(),
            user: user.cloned(),
            slots,
            counted: 0,
            caching: None,
            socket,
            opened,
            secret,
            next_login: None,
            waker: self.wakeups.waker(Source::Link(key.index)),
            awaited: Default::default(),
            output: Default::default(),
            held: Default::default(),
            pending_setup: 0,
            reader: Default::default(),
            upstream_id: None,
            run_id: None,
            id_requests: Vec::new(),
            unblocking: None,
            closing: Closing::No,
            active: now,
            is_needed: owner.is_some(),
            is_dirty: false,
        });
        if owner.is_some() {
            link.set_up(&[b"CLIENT", b"ID"], Setup::Identity, now);
            if let Layout::Single(_) = self.upstream.options.target.layout {
                link.set_up(&[b"INFO", b"server"], Setup::Server, now);
            }
        }
        link.waker.wake_by_ref();
        key
    }

    /// A spare connection or a new one, and when it was opened.
    fn socket_to(
        &mut self,
        node: Option<&Node>,
        slots: Option<Arc<Semaphore>>,
        now: Instant,
    ) -> (Socket, Instant) {
        let only = self.upstream.topology.borrow().primaries.first().cloned();
        let permit = (slots.clone()).map(Semaphore::try_acquire_owned);
        if let (Some(node), Ok(permit)) = (node.cloned().or(only), permit.transpose())
            && let Some((stream, opened)) = self.spares.take(&node, &self.upstream)
        {
            return (Socket::Open((stream, node, permit)), opened);
        }
        let connect = self.upstream.clone().connect(node.cloned());
        let opening = async move {
            let permit = match slots {
                Some(slots) => slots.acquire_owned().await.ok(),
                None => None,
            };
            connect.await.map(|(stream, node)| (stream, node, permit))
        };
        (Socket::Opening(Box::pin(opening)), now)
    }

    pub(in crate::upstream) fn close(&mut self, key: LinkKey) -> Option<Link> {
        self.link(key)?;
        let link = self.links.remove(key.index as usize);
        self.counter(link.owner).fetch_sub(1, Relaxed);
        self.unsent -= link.counted;
        if let Entry::Occupied(mut group) = self.shared.entry(group_of(link.user.as_ref())) {
            group.get_mut().retain(|shared| *shared != key);
            if group.get().is_empty() {
                group.remove();
            }
        }
        Some(link)
    }

    fn counter(&self, owner: Option<ClientKey>) -> &AtomicU64 {
        let stats = &self.upstream.audit.stats;
        if owner.is_some() {
            &stats.own_connections
        } else {
            &stats.shared_connections
        }
    }

    /// Writes the requests of this turn: one write for each link.
    #[inline]
    pub fn flush(&mut self, now: Instant) {
        while let Some(key) = self.dirty.pop() {
            // Nobody answers for the room that an empty buffer keeps.
            let large = self.most_unsent / self.links.len().max(16);
            if let Some(link) = self.link(key) {
                link.is_dirty = false;
                link.flush(now);
                if link.output.footprint() > large {
                    link.output.shrink();
                }
                self.recount(key);
            }
        }
    }

    /// Lets the upstream begin on scripts while more are read. For other requests the further
    /// write costs more than that gains.
    pub fn flush_scripts(&mut self, now: Instant) {
        for key in &self.dirty {
            let link = self.links.get_mut(key.index as usize);
            if let Some(link) = link.filter(|link| link.key == *key && link.lane == Lane::Scripts) {
                link.flush(now);
            }
        }
    }

    /// Does what a link that was woken has to do.
    pub fn drive(
        &mut self,
        index: u32,
        scratch: &mut [u8],
        clients: &mut impl Clients,
        env: &Env<'_>,
    ) {
        let Some(link) = self.links.get_mut(index as usize) else {
            return;
        };
        let key = link.key;
        if let Socket::Opening(opening) = &mut link.socket {
            match opening.as_mut().poll(&mut Context::from_waker(&link.waker)) {
                Poll::Pending if link.closing == Closing::Cancelled => {}
                Poll::Pending => return,
                Poll::Ready(Err(cause)) => return self.fail(key, &cause, clients, env),
                Poll::Ready(Ok((_, node, _)))
                    if link.node.is_none()
                        && !self.upstream.topology.borrow().primaries.contains(&node) =>
                {
                    return self.fail(key, "the primary has changed", clients, env);
                }
                Poll::Ready(Ok(opened)) => link.socket = Socket::Open(opened),
            }
        }
        let received = link.receive(scratch, clients, &self.upstream, env);
        if std::mem::take(&mut link.reader.has_seen_readonly)
            && link.leave_replica(&self.upstream, env.now)
        {
            self.spares.clear();
        }
        if let Some(cause) = received.err().or_else(|| link.doom()) {
            if link.pending_setup > 0 {
                // What the link was to be set up for may be gone from the upstream.
                self.upstream.suspect();
            }
            return self.fail(key, &cause, clients, env);
        }
        link.continue_unblocking();
        self.link_for_writing(key);
    }

    /// Closes a link, and gives an error for each request on it. None is ever sent again.
    pub(in crate::upstream) fn fail(
        &mut self,
        key: LinkKey,
        cause: &str,
        clients: &mut impl Clients,
        env: &Env<'_>,
    ) {
        let Some(link) = self.close(key) else {
            return;
        };
        let target = &self.upstream.options.target;
        let was_interrupted = matches!(link.closing, Closing::HungUp | Closing::Cancelled);
        let error = if was_interrupted {
            "UNBLOCKED the blocked request was cancelled".into()
        } else if link.has_sent_nothing() {
            self.upstream.unavailable(cause)
        } else {
            format!(
                "ERR upstream {target} did not answer, and the request may have been executed: {cause}"
            )
        };
        if link.has_requests() && !was_interrupted {
            if let Socket::Open((_, node, _)) = &link.socket {
                self.spares.distrust(node);
            }
            self.upstream
                .audit
                .stats
                .upstream_errors
                .fetch_add(1, Relaxed);
            if self
                .last_logged
                .is_none_or(|last| env.now >= last + LOG_PAUSE)
            {
                self.last_logged = Some(env.now);
                tracing::warn!("requests to upstream {target} failed: {cause}");
            }
        }
        if let Some((session, route)) = link.owner.and_then(|owner| clients.wake(owner)) {
            route.on_own_link_lost(key, cause, session, env);
        }
        let loss = (error.as_str(), was_interrupted || !link.has_sent_nothing());
        for awaited in link.awaited {
            if let Awaited::Replies(batch) = awaited
                && let Some((session, route)) = clients.wake(batch.client)
            {
                for offset in 0..batch.count {
                    route.on_reply_lost(batch.ticket.wrapping_add(offset), loss, session, env);
                }
            }
        }
    }
}
