//! One client's way to the upstream: the links that it uses, and what it has under way on them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use smallvec::SmallVec;
use tokio::sync::oneshot;

use super::Pool;
use super::cluster::ClusterQueue;
use super::link::{Awaited, LinkKey, Setup};
use super::port::Port;
use crate::audit::UserStats;
use crate::client::{Conduct, Env, Sent, Session};
use crate::resp::Value;

/// Counts a client among those of its user that need an own connection.
pub(super) struct Charge(pub Arc<UserStats>);

impl Drop for Charge {
    fn drop(&mut self) {
        self.0.own_connections.fetch_sub(1, Relaxed);
    }
}

#[derive(Default)]
pub struct Route {
    /// The link that took the latest request.
    pub(super) current: Option<LinkKey>,
    pub(super) in_flight: u32,
    pub(super) next_ticket: u32,
    /// One for each node.
    pub(super) own: SmallVec<[LinkKey; 1]>,
    pub(super) charge: Option<Charge>,
    /// What the own links had yet to write or pass on, when the client was last served.
    own_bytes: usize,
    pub(super) cluster: Option<Box<ClusterQueue>>,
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
