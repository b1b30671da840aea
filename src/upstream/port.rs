//! Picks the link for each request. A client uses one link at a time, which keeps its requests in
//! order: a request for another link waits until the earlier ones are answered.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::link::{Closing, LinkKey, Manner, encode, queued};
use super::route::Charge;
use super::topology::Node;
use super::{Pool, Route};
use crate::audit::UserStats;
use crate::client::{
    ClientKey, Conduct, Forwarder, Interrupt, Lane, Outgoing, Payload, Profile, Sent,
};

/// With this much unwritten on a link, clients that have requests on it add no more.
const LINK_BACKLOG: usize = 1 << 20;
/// And with this much, nobody does.
const LINK_LIMIT: usize = 1 << 30;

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

    pub(super) fn own_link(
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
