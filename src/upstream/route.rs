//! One client's way to the upstream. It keeps the client's requests in order by using one link
//! at a time: a request for another link waits until the earlier ones are answered.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use smallvec::SmallVec;
use tokio::sync::oneshot;

use super::Pool;
use super::cluster::ClusterQueue;
use super::link::{Awaited, Closing, LinkKey, Manner, Setup, encode, queued};
use super::topology::Node;
use crate::audit::UserStats;
use crate::client::{
    ClientKey, Conduct, Env, Forwarder, Interrupt, Lane, Outgoing, Payload, Profile, Sent, Session,
};
use crate::resp::Value;

/// With this much unwritten on a link, clients that have requests on it add no more.
const LINK_BACKLOG: usize = 1 << 20;
/// And with this much, nobody does.
const LINK_LIMIT: usize = 1 << 30;

/// Counts a client among those of its user that need an own connection.
struct Charge(Arc<UserStats>);

impl Drop for Charge {
    fn drop(&mut self) {
        self.0.own_connections.fetch_sub(1, Relaxed);
    }
}

#[derive(Default)]
pub struct Route {
    /// The link that took the latest request.
    current: Option<LinkKey>,
    in_flight: u32,
    next_ticket: u32,
    /// One for each node.
    own: SmallVec<[LinkKey; 1]>,
    charge: Option<Charge>,
    /// What the own links had yet to write or pass on, when the client was last served.
    own_bytes: usize,
    pub(super) cluster: Option<Box<ClusterQueue>>,
}

/// A route and its worker's pool, for as long as a session is advanced.
pub struct Port<'a> {
    pub(super) pool: &'a mut Pool,
    pub(super) route: &'a mut Route,
    pub(super) client: ClientKey,
    pub(super) now: Instant,
}

/// Whether a request for the `wanted` lane may follow others on a link of the `taken` one.
#[inline]
pub(super) fn may_follow(taken: Lane, wanted: Lane) -> bool {
    taken == wanted
        || matches!(
            (taken, wanted),
            (Lane::Bulk | Lane::Scripts, Lane::Quick | Lane::Bulk)
        )
}

impl Route {
    /// Advances `session` with the `fresh` input.
    #[inline]
    pub fn advance(&mut self, session: &mut Session, fresh: &[u8], pool: &mut Pool, env: &Env<'_>) {
        let mut port = Port {
            pool,
            route: self,
            client: session.key(),
            now: env.now,
        };
        port.drive_cluster(session, env);
        session.advance(fresh, env, &mut port);
        if !self.own.is_empty() || self.charge.is_some() {
            self.settle_own(session.has_own_state(), pool);
        }
    }

    fn settle_own(&mut self, has_state: bool, pool: &mut Pool) {
        let mut is_in_use = has_state;
        self.own_bytes = 0;
        for key in &self.own {
            if let Some(link) = pool.link(*key) {
                link.is_needed = has_state;
                self.own_bytes += link.backlog() + link.reader.input.len();
                is_in_use |= link.has_requests();
            }
        }
        if !is_in_use {
            self.charge = None;
        }
    }

    /// Gives the client a lasting own link, and sends the upstream's id for it to `answer`.
    pub fn pin(
        &mut self,
        session: &mut Session,
        answer: oneshot::Sender<Value>,
        pool: &mut Pool,
        now: Instant,
    ) {
        let mut port = Port {
            pool,
            route: self,
            client: session.key(),
            now,
        };
        let Some((profile, user)) = session.become_redirect_target() else {
            return;
        };
        let key = match port.route.own.first().copied() {
            Some(key) if port.pool.link(key).is_some_and(|link| link.has_requests()) => Ok(key),
            _ => port.own_link(None, profile, Conduct::Plain, user),
        };
        match key.map(|key| pool.link_for_writing(key)) {
            Ok(Some(link)) => {
                link.id_requests.push(answer);
                if !matches!(link.awaited.front(), Some(Awaited::Setup(Setup::Identity))) {
                    link.answer_id_requests();
                }
            }
            Err(Sent::Refused(error)) => drop(answer.send(Value::error(error))),
            Ok(None) | Err(_) => {}
        }
    }

    /// When to advance the session even if nothing has happened.
    #[inline]
    pub fn deadline(&self) -> Option<Instant> {
        self.cluster.as_ref()?.deadline()
    }

    /// Whether it has work for `advance` right now.
    #[inline]
    pub fn has_work(&self) -> bool {
        self.cluster.as_ref().is_some_and(|queue| queue.has_work())
    }

    /// The memory that it holds.
    #[inline]
    pub fn footprint(&self) -> usize {
        self.own_bytes + self.cluster.as_ref().map_or(0, |queue| queue.footprint())
    }

    /// For a client that has left. Its replies on shared links are dropped as they come.
    pub fn close(&mut self, pool: &mut Pool) {
        self.own.drain(..).for_each(|key| drop(pool.close(key)));
    }

    pub(super) fn forget(&mut self, key: LinkKey) {
        self.own.retain(|own| *own != key);
    }

    #[inline]
    pub(super) fn on_reply(
        &mut self,
        ticket: u32,
        piece: &[u8],
        complete: bool,
        session: &mut Session,
        env: &Env<'_>,
    ) {
        match &mut self.cluster {
            Some(queue) => queue.on_reply(ticket, piece, complete, session, env),
            None => {
                self.in_flight -= u32::from(complete);
                session.on_reply(piece, complete, env);
            }
        }
    }

    pub(super) fn on_reply_lost(
        &mut self,
        ticket: u32,
        error: &str,
        session: &mut Session,
        env: &Env<'_>,
    ) {
        match &mut self.cluster {
            Some(queue) => queue.on_reply_lost(ticket, error, session, env),
            None => {
                self.in_flight -= 1;
                session.on_reply_lost(error, env);
            }
        }
    }
}

impl Port<'_> {
    /// The link to `node` for this lane and profile. The error is never `Sent::Yes`.
    pub(super) fn link_to(
        &mut self,
        node: Option<&Node>,
        (lane, conduct): (Lane, Conduct),
        profile: &Profile,
        user: &Arc<UserStats>,
    ) -> Result<LinkKey, Sent> {
        let key = match lane {
            Lane::Own => self.own_link(node, profile, conduct, user)?,
            _ => self
                .pool
                .shared_link(node, lane, profile, user, self.now)
                .map_err(Sent::Refused)?,
        };
        match self
            .pool
            .link(key)
            .is_some_and(|link| link.backlog() > LINK_LIMIT)
        {
            true => Err(Sent::Refused(
                self.pool.upstream.unavailable("it is not taking requests"),
            )),
            false => Ok(key),
        }
    }

    fn own_link(
        &mut self,
        node: Option<&Node>,
        profile: &Profile,
        conduct: Conduct,
        user: &Arc<UserStats>,
    ) -> Result<LinkKey, Sent> {
        self.charge(user)?;
        let existing = self.own_link_to(node);
        let pool = &mut *self.pool;
        let key = existing.unwrap_or_else(|| {
            let key = pool.open(node, Lane::Own, Some(self.client), self.now);
            self.route.own.push(key);
            key
        });
        let (upstream, topology) = (pool.upstream.clone(), pool.topology.clone());
        let link = pool.link_for_writing(key).ok_or(Sent::Later)?;
        let mut wanted = profile.clone();
        if conduct == Conduct::Urgent {
            (wanted.db, wanted.no_touch) = (link.profile.db, link.profile.no_touch);
        }
        if link.profile != wanted && link.has_requests() {
            return Err(Sent::Later);
        }
        let refused = |cause: String| Sent::Refused(upstream.unavailable(&cause));
        if conduct == Conduct::AfterWrites {
            let as_proxy = Profile {
                mirror: None,
                ..wanted.clone()
            };
            link.adapt(&as_proxy, &upstream, self.now)
                .map_err(refused)?;
            link.catch_up_with_writes(&topology, &upstream, self.now);
        }
        link.adapt(&wanted, &upstream, self.now).map_err(refused)?;
        Ok(key)
    }

    pub(super) fn own_link_to(&mut self, node: Option<&Node>) -> Option<LinkKey> {
        let leads_there = |key: &LinkKey| {
            self.pool
                .link(*key)
                .is_some_and(|link| link.node.as_ref() == node)
        };
        self.route.own.iter().copied().find(leads_there)
    }

    fn charge(&mut self, user: &Arc<UserStats>) -> Result<(), Sent> {
        if self
            .route
            .charge
            .as_ref()
            .is_some_and(|charge| Arc::ptr_eq(&charge.0, user))
        {
            return Ok(());
        }
        let others = user.own_connections.fetch_add(1, Relaxed);
        let charge = Charge(user.clone());
        if others >= self.pool.upstream.options.max_own_connections {
            return Err(Sent::Refused(
                "ERR max number of own upstream connections reached for this user \
                 (--max-own-connections); the request was not sent"
                    .into(),
            ));
        }
        self.route.charge = Some(charge);
        Ok(())
    }

    /// The link for a request, where the upstream is one server.
    #[inline]
    fn choose_link(&mut self, outgoing: &Outgoing<'_>) -> Result<LinkKey, Sent> {
        let is_idle = self.route.in_flight == 0;
        if let Some(link) = self.route.current.and_then(|key| self.pool.link(key)) {
            let fits_lane = match is_idle {
                true => {
                    link.lane == outgoing.lane
                        && link.lane != Lane::Own
                        && link.serves(outgoing.user)
                }
                false => may_follow(link.lane, outgoing.lane),
            };
            if fits_lane && link.profile == *outgoing.profile && link.backlog() < LINK_BACKLOG {
                return Ok(link.key);
            }
        }
        if !is_idle {
            return Err(Sent::Later);
        }
        self.link_to(
            None,
            (outgoing.lane, outgoing.conduct),
            outgoing.profile,
            outgoing.user,
        )
    }

    fn each_own_link(&mut self, mut act: impl FnMut(&mut Pool, LinkKey)) {
        self.route.own.iter().for_each(|key| act(self.pool, *key));
    }
}

impl Forwarder for Port<'_> {
    #[inline]
    fn send(&mut self, outgoing: Outgoing<'_>) -> Sent {
        if self.pool.upstream.is_cluster() {
            return self.send_to_cluster(&outgoing);
        }
        let key = match self.choose_link(&outgoing) {
            Ok(key) => key,
            Err(sent) => return sent,
        };
        let Some(link) = self.pool.link_for_writing(key) else {
            return Sent::Later;
        };
        let route = &mut *self.route;
        encode(outgoing.payload, link.sink());
        let manner = Manner {
            conduct: outgoing.conduct,
            queued: queued(outgoing.payload),
            needs_fence: outgoing.needs_fence,
        };
        link.expect(self.client, route.next_ticket, manner, self.now);
        if link.owner.is_some() {
            link.caching = match outgoing.payload {
                Payload::One(call)
                    if call.command().is_some_and(|c| &*c.name == "client|caching") =>
                {
                    Some(call.request().into())
                }
                _ => None,
            };
        }
        route.current = Some(key);
        route.next_ticket = route.next_ticket.wrapping_add(1);
        route.in_flight += u32::from(outgoing.conduct.has_reply());
        Sent::Yes
    }

    fn unwatch(&mut self) {
        let now = self.now;
        self.each_own_link(|pool, key| {
            if let Some(link) = pool
                .link_for_writing(key)
                .filter(|link| link.closing != Closing::HungUp)
            {
                link.mention("UNWATCH", now);
            }
        });
        if let Some(queue) = &mut self.route.cluster {
            queue.unwatch();
        }
    }

    fn release_own(&mut self) {
        self.route.close(self.pool);
        self.route.cluster = None;
    }

    fn own_changed(&mut self, change: &dyn Fn(&mut Profile)) {
        self.each_own_link(|pool, key| {
            pool.link(key)
                .into_iter()
                .for_each(|link| change(&mut link.profile))
        });
    }

    fn interrupt(&mut self, how: Interrupt) {
        self.each_own_link(|pool, key| pool.interrupt(key, how));
        if let Some(queue) = &mut self.route.cluster {
            queue.interrupt();
        }
    }
}
