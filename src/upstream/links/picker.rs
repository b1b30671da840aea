//! Picks the link for each request. A client uses one link at a time, which keeps its requests in
//! order: a request for another link waits until the earlier ones are answered.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::framing::encode;
use super::link::{Closing, LinkKey};
use super::route::Charge;
use crate::audit::UserStats;
use crate::catalog::{TrackingVerb, Verb};
use crate::client::{
    Call, ClientKey, Exchange, Forwarder, Interrupt, Lane, LinkState, Outgoing, Payload, Placement,
    Sent,
};
use crate::upstream::discovery::topology::Node;
use crate::upstream::{Pool, Route};

/// With this much unwritten on a link, clients that have requests on it add no more.
const LINK_BACKLOG: usize = 1 << 20;

/// A route and its worker's pool, for as long as a session is advanced.
pub struct LinkPicker<'a> {
    pub(in crate::upstream) pool: &'a mut Pool,
    pub(in crate::upstream) route: &'a mut Route,
    pub(in crate::upstream) client: ClientKey,
    pub(in crate::upstream) now: Instant,
}

/// Whether a request for the `wanted` lane may follow others on a link of the `taken` one.
#[inline]
pub(in crate::upstream) fn may_follow(taken: Lane, wanted: Lane) -> bool {
    taken == wanted
        || matches!(
            (taken, wanted),
            (Lane::Bulk | Lane::Scripts, Lane::Quick | Lane::Bulk)
        )
}

impl LinkPicker<'_> {
    /// The link to `node` for this lane and state. The error is never `Sent::Yes`.
    pub(in crate::upstream) fn link_to(
        &mut self,
        node: Option<&Node>,
        (lane, exchange): (Lane, Exchange),
        state: &LinkState,
        user: &Arc<UserStats>,
    ) -> Result<LinkKey, Sent> {
        if lane == Lane::Own {
            return self.own_link(node, state, exchange, user);
        }
        let key =
            (self.pool.shared_link(node, lane, state, user, self.now)).map_err(Sent::Refused)?;
        // Nothing could call back a try that waits for its link.
        match lane == Lane::Pops
            && self
                .pool
                .link(key)
                .is_none_or(|link| link.has_sent_nothing())
        {
            true => Err(Sent::Later),
            false => Ok(key),
        }
    }

    pub(in crate::upstream) fn own_link(
        &mut self,
        node: Option<&Node>,
        state: &LinkState,
        exchange: Exchange,
        user: &Arc<UserStats>,
    ) -> Result<LinkKey, Sent> {
        // A link stays with the user that opened it, for as long as the client relies on it.
        if let Some(key) = self.own_link_to(node)
            && self
                .pool
                .link(key)
                .is_some_and(|link| link.is_spare() && !link.is_of(Some(user)))
        {
            self.pool.close(key);
        }
        self.route.own.retain(|key| self.pool.link(*key).is_some());
        let existing = self.own_link_to(node);
        let opener = existing.and_then(|key| self.pool.link(key)?.user.clone());
        self.charge(opener.as_ref().unwrap_or(user))?;
        let pool = &mut *self.pool;
        let key = existing.unwrap_or_else(|| {
            let key = pool.open(node, Lane::Own, Some(self.client), Some(user), self.now);
            self.route.own.push(key);
            key
        });
        let (upstream, topology) = (pool.upstream.clone(), pool.topology.clone());
        let link = pool.link_for_writing(key).ok_or(Sent::Later)?;
        link.is_needed = true;
        // This request may leave state on it.
        if link.closing == Closing::WhenIdle {
            link.closing = Closing::No;
        }
        let mut wanted = state.clone();
        if exchange == Exchange::Urgent {
            (wanted.db, wanted.no_touch) = (link.state.db, link.state.no_touch);
        }
        if link.state != wanted && link.has_requests() {
            return Err(Sent::Later);
        }
        let refused = |cause: String| Sent::Refused(upstream.unavailable(&cause));
        if exchange == Exchange::AfterWrites {
            let as_proxy = LinkState {
                mirror: None,
                ..wanted.clone()
            };
            link.adapt(&as_proxy, &upstream, self.now)
                .map_err(refused)?;
            link.catch_up_with_writes(&topology, &upstream, self.now);
        }
        link.adapt(&wanted, &upstream, self.now).map_err(refused)?;
        // A client that blocks in a loop leaves no other moment.
        link.renew_login(&upstream, self.now);
        Ok(key)
    }

    pub(in crate::upstream) fn own_link_to(&mut self, node: Option<&Node>) -> Option<LinkKey> {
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
        let sharer = self.pool.sharer(outgoing.lane, outgoing.user);
        if let Some(link) = self.route.current.and_then(|key| self.pool.link(key)) {
            let fits_lane = match is_idle {
                true => link.lane == outgoing.lane && link.lane != Lane::Own && link.is_of(sharer),
                false => may_follow(link.lane, outgoing.lane),
            };
            if fits_lane
                && link.state == *outgoing.state
                && link.backlog() < LINK_BACKLOG
                && link.takes_requests()
            {
                return Ok(link.key);
            }
        }
        if !is_idle {
            return Err(Sent::Later);
        }
        self.link_to(
            None,
            (outgoing.lane, outgoing.exchange),
            outgoing.state,
            outgoing.user,
        )
    }

    /// A `PING` goes to one node, but must test and keep alive the client's links to all.
    fn spread_ping(&mut self, payload: Payload<'_>) {
        let is_ping = |call: Call<'_>| call.command().is_some_and(|one| one.verb == Verb::Ping);
        if matches!(payload, Payload::One(call) if is_ping(call)) {
            let now = self.now;
            self.each_own_link(|pool, key| {
                let link = pool.link_for_writing(key);
                if let Some(link) = link.filter(|link| link.awaited.is_empty()) {
                    link.mention("PING", now);
                }
            });
        }
    }

    fn each_own_link(&mut self, mut act: impl FnMut(&mut Pool, LinkKey)) {
        self.route.own.iter().for_each(|key| act(self.pool, *key));
    }
}

impl Forwarder for LinkPicker<'_> {
    #[inline]
    fn send(&mut self, outgoing: Outgoing<'_>) -> Sent {
        if outgoing.lane != Lane::Own && self.pool.is_congested() {
            return Sent::Congested;
        } else if self.pool.upstream.is_cluster() {
            let sent = self.send_to_cluster(&outgoing);
            if matches!(sent, Sent::Yes) && outgoing.lane == Lane::Own {
                self.spread_ping(outgoing.payload);
            }
            return sent;
        }
        let key = match self.choose_link(&outgoing) {
            Ok(key) => key,
            Err(sent) => return sent,
        };
        let echo = self.pool.upstream.echo();
        let Some(link) = self.pool.link_for_writing(key) else {
            return Sent::Later;
        };
        let route = &mut *self.route;
        let written = match outgoing.payload {
            Payload::One(call) => link.write_ahead(call.request().bytes()),
            Payload::Transaction(_) => 0,
        };
        let framing = encode(&outgoing, written, echo, link.sink());
        link.expect(self.client, route.next_ticket, framing, self.now);
        if link.owner.is_some() {
            link.caching = match outgoing.payload {
                Payload::One(call)
                    if call
                        .command()
                        .is_some_and(|c| c.verb == Verb::Tracking(TrackingVerb::Caching)) =>
                {
                    Some(call.request().into())
                }
                _ => None,
            };
        }
        self.pool.recount(key);
        route.current = Some(key);
        route.next_ticket = route.next_ticket.wrapping_add(1);
        route.in_flight += u32::from(outgoing.exchange.has_reply());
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
    }

    fn own_changed(&mut self, change: &dyn Fn(&mut LinkState)) {
        // Over a Cluster only a transaction can, and that has run at one node.
        let only = self.route.cluster.as_ref().map(|queue| queue.last_exec);
        self.each_own_link(|pool, key| {
            pool.link(key)
                .into_iter()
                .filter(|_| only.is_none_or(|link| link == Some(key)))
                .for_each(|link| change(&mut link.state))
        });
    }

    fn interrupt(&mut self, how: Interrupt) {
        let now = self.now;
        self.each_own_link(|pool, key| pool.interrupt(key, how, now));
        if let Some(queue) = &mut self.route.cluster {
            queue.interrupt();
        }
    }

    fn placement(&self) -> Option<Placement> {
        self.pool.upstream.is_cluster().then(|| Placement {
            version: self.pool.epoch,
            is_changing: !self.pool.topology.imports.is_empty(),
        })
    }
}
