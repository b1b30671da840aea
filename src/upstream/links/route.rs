//! One client's way to the upstream: the links that it uses, and what it has under way on them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use smallvec::SmallVec;
use tokio::sync::oneshot;

use super::link::{Awaited, Closing, Link, LinkKey, Setup};
use super::picker::LinkPicker;
use crate::audit::UserStats;
use crate::client::{Env, Exchange, Sent, Session};
use crate::resp::{Frame, Value};
use crate::upstream::Pool;
use crate::upstream::cluster::ClusterQueue;

/// Counts a client among those of its user that need an own connection.
pub(in crate::upstream) struct Charge(pub Arc<UserStats>);

impl Drop for Charge {
    fn drop(&mut self) {
        self.0.own_connections.fetch_sub(1, Relaxed);
    }
}

/// One client's links, and what it has under way on them.
#[derive(Default)]
pub struct Route {
    /// The link that took the latest request.
    pub(in crate::upstream) current: Option<LinkKey>,
    pub(in crate::upstream) in_flight: u32,
    pub(in crate::upstream) next_ticket: u32,
    /// One for each node.
    pub(in crate::upstream) own: SmallVec<[LinkKey; 1]>,
    pub(in crate::upstream) charge: Option<Charge>,
    /// What the own links held for writing, when the client was last served.
    own_bytes: usize,
    pub(in crate::upstream) cluster: Option<Box<ClusterQueue>>,
}

impl Route {
    /// Advances `session` with the `fresh` input.
    #[inline]
    pub fn advance(&mut self, session: &mut Session, fresh: &[u8], pool: &mut Pool, env: &Env<'_>) {
        if !self.own.is_empty() && !session.needs_own_link() {
            self.close_spent_links(pool);
        }
        let mut picker = LinkPicker {
            pool,
            route: self,
            client: session.key(),
            now: env.now,
        };
        picker.drive_cluster(session, env);
        session.advance(fresh, env, &mut picker);
        if !self.own.is_empty() || self.charge.is_some() {
            self.settle_own(session, pool);
        }
    }

    /// The next request gets a new link in place of one that is on its way out.
    fn close_spent_links(&mut self, pool: &mut Pool) {
        let is_spent =
            |link: &mut Link| link.closing == Closing::WhenIdle && link.awaited.is_empty();
        while let Some(&key) = (self.own.iter()).find(|key| pool.link(**key).is_some_and(is_spent))
        {
            pool.close(key);
            self.forget(key);
        }
    }

    fn settle_own(&mut self, session: &Session, pool: &mut Pool) {
        let has_state = session.needs_own_link();
        let mut is_in_use = has_state;
        self.own_bytes = 0;
        for key in &self.own {
            if let Some(link) = pool.link(*key) {
                // A running request may have set state that the session is yet to learn of.
                link.is_needed =
                    has_state || link.has_requests() || (link.is_needed && session.is_running());
                self.own_bytes += link.backlog();
                is_in_use |= link.is_needed;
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
        let mut picker = LinkPicker {
            pool,
            route: self,
            client: session.key(),
            now,
        };
        let Some((state, user)) = session.become_redirect_target() else {
            return;
        };
        let key = match picker.route.own.first().copied() {
            Some(key)
                if picker
                    .pool
                    .link(key)
                    .is_some_and(|link| link.has_requests()) =>
            {
                Ok(key)
            }
            _ => picker.own_link(None, state, Exchange::Prompt, user),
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

    /// Whether the reply with this ticket goes to the session as it comes.
    pub fn streams(&self, ticket: u32) -> bool {
        (self.cluster.as_ref()).is_none_or(|queue| queue.streams(ticket))
    }

    /// The memory that it holds.
    #[inline]
    pub fn footprint(&self) -> usize {
        self.own_bytes + self.cluster.as_ref().map_or(0, |queue| queue.footprint())
    }

    /// Gives back the memory that is not in use.
    pub fn shrink(&mut self) {
        self.cluster.iter_mut().for_each(|queue| queue.shrink());
    }

    /// For a client that has left. Its replies on shared links are dropped as they come.
    pub fn close(&mut self, pool: &mut Pool) {
        self.own.drain(..).for_each(|key| drop(pool.close(key)));
        self.cluster
            .iter_mut()
            .for_each(|queue| queue.release(pool));
    }

    pub(in crate::upstream) fn forget(&mut self, key: LinkKey) {
        self.own.retain(|own| *own != key);
    }

    pub(in crate::upstream) fn on_own_link_lost(
        &mut self,
        key: LinkKey,
        cause: &str,
        session: &mut Session,
        env: &Env<'_>,
    ) {
        self.forget(key);
        if !(self.cluster.as_mut()).is_some_and(|queue| queue.can_replace(key, env.now)) {
            session.on_own_link_lost(cause, env);
        }
    }

    pub(in crate::upstream) fn on_push(
        &mut self,
        from: LinkKey,
        push: Frame<'_>,
        session: &mut Session,
        env: &Env<'_>,
    ) {
        if (self.cluster.as_mut()).is_none_or(|queue| queue.admit_push(from, push, session, env)) {
            session.on_push(push.0, env);
        }
    }

    #[inline]
    pub(in crate::upstream) fn on_reply(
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

    pub(in crate::upstream) fn on_reply_lost(
        &mut self,
        ticket: u32,
        (error, may_have_run): (&str, bool),
        session: &mut Session,
        env: &Env<'_>,
    ) {
        match &mut self.cluster {
            Some(queue) => queue.on_reply_lost(ticket, (error, may_have_run), session, env),
            None => {
                self.in_flight -= 1;
                session.on_reply_lost(error, env);
            }
        }
    }
}
