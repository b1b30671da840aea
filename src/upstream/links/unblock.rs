//! Ends a link's blocked request from another connection, or else by half-closing the link.
//!
//! A server that reads a push together with the end of the link's input pops the element for nobody.
//! After a stall it would read them together, so a link is not half-closed during one.

use std::collections::HashMap;
use std::sync::Arc;
use std::task::Context;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use redis_protocol::resp2::types::{OwnedFrame, Resp2Frame};
use tokio::time::sleep;

use super::link::{Closing, Link, LinkKey};
use crate::audit::UserStats;
use crate::client::{Interrupt, Lane, LinkState};
use crate::net::{Dialer, NetError, info_field};
use crate::upstream::Pool;
use crate::upstream::discovery::topology::Node;

/// It must be over before a change to the policy is answered all the same.
const ASKING_WAIT: Duration = Duration::from_millis(1200);
/// How long the request's reply may take after a server has said that it ended the request.
const REPLY_WAIT: Duration = Duration::from_millis(500);
/// A server that leaves a quick request unanswered for this long has stalled.
const SILENCE: Duration = Duration::from_millis(250);

/// An attempt to end a request and keep its link. The request's reply drops it.
pub(in crate::upstream) struct Unblocking {
    asking: BoxFuture<'static, ()>,
    began: Instant,
    /// When its server was last found stalled, or else when it began.
    counted_from: Instant,
}

/// A connection, as its server knows it.
struct Blocked {
    node: Node,
    /// `None` where `CLIENT` is disabled.
    id: Option<i64>,
    /// Its server's, where the node's address may lead to several.
    run_id: Option<String>,
}

impl Blocked {
    async fn unblock(self, dialer: Dialer, how: Interrupt) {
        loop {
            match self.ask(&dialer, how).await {
                Ok(true) => return sleep(REPLY_WAIT).await,
                Err(error) if error.is_timeout() => sleep(SILENCE).await,
                Ok(false) | Err(_) => return,
            }
        }
    }

    async fn ask(&self, dialer: &Dialer, how: Interrupt) -> Result<bool, NetError> {
        // Even with no id to name, the login waits out a stall.
        let mut control = dialer.connect(&self.node).await?;
        let Some(id) = self.id.map(|id| id.to_string()) else {
            return Ok(false);
        };
        // At another server, the id is another client's.
        if let Some(run_id) = &self.run_id {
            let info = control.call(&[b"INFO", b"server"]).await?;
            if info.as_str().and_then(|info| info_field(info, "run_id")) != Some(run_id) {
                return Ok(false);
            }
        }
        let mode: &[u8] = match how {
            Interrupt::AsTimeout => b"TIMEOUT",
            _ => b"ERROR",
        };
        let request = [b"CLIENT", b"UNBLOCK".as_slice(), id.as_bytes(), mode];
        Ok(control.call(&request).await? == OwnedFrame::Integer(1))
    }
}

impl Link {
    pub(super) fn continue_unblocking(&mut self) {
        let mut context = Context::from_waker(&self.waker);
        if let Some(attempt) = &mut self.unblocking
            && attempt.asking.as_mut().poll(&mut context).is_ready()
        {
            self.hang_up();
        }
    }

    /// After a reply. The `CLIENT UNBLOCK` may still be on its way, and end the link's next request.
    #[inline]
    pub(super) fn drop_needless_unblocking(&mut self) {
        if self.unblocking.is_some() && !self.has_blocking_request() {
            self.unblocking = None;
            if self.closing == Closing::No {
                self.closing = Closing::WhenIdle;
            }
        }
    }

    fn hang_up(&mut self) {
        (self.unblocking, self.closing) = (None, Closing::HangingUp);
    }
}

impl Pool {
    /// Ends the blocked request on a link.
    pub(in crate::upstream) fn interrupt(&mut self, key: LinkKey, how: Interrupt, now: Instant) {
        let dialer = self.upstream.options.target.dialer.clone();
        let Some(link) = self
            .link_for_writing(key)
            .filter(|link| link.has_blocking_request())
        else {
            return;
        };
        match link.address().cloned() {
            _ if how == Interrupt::HangUp => link.closing = Closing::HangingUp,
            _ if link.has_sent_nothing() => link.closing = Closing::Cancelled,
            _ if matches!(link.closing, Closing::HangingUp | Closing::HungUp) => {}
            Some(node) => {
                let (id, run_id) = (link.upstream_id, link.run_id.clone());
                link.unblocking = Some(Box::new(Unblocking {
                    asking: Box::pin(Blocked { node, id, run_id }.unblock(dialer, how)),
                    began: now,
                    counted_from: now,
                }));
            }
            None => link.hang_up(),
        }
        link.waker.wake_by_ref();
    }

    /// Gives up asking where new connections do not get through to a server that has not stalled.
    pub(super) fn hurry_unblocking(&mut self, now: Instant) {
        let slow = self.links.iter().filter_map(|(_, link)| {
            (link.unblocking.as_ref()).filter(|attempt| now >= attempt.began + SILENCE)?;
            Some((link.key, link.node.clone(), link.user.clone()?))
        });
        let (timeout, mut stalls) = (self.upstream.options.timeout, HashMap::new());
        for (key, node, user) in slow.collect::<Vec<_>>() {
            let has_stalled = *(stalls.entry(node))
                .or_insert_with_key(|node| self.has_stalled(node.as_ref(), &user, now));
            let Some(link) = self.link(key) else { continue };
            let Some(attempt) = &mut link.unblocking else {
                continue;
            };
            if has_stalled && (timeout.is_zero() || now - attempt.began < timeout) {
                attempt.counted_from = now;
            } else if now >= attempt.counted_from + ASKING_WAIT {
                link.hang_up();
                link.waker.wake_by_ref();
            }
        }
    }

    /// Whether the server answers on none of the links that can tell. One alone may be dead.
    fn has_stalled(&mut self, node: Option<&Node>, user: &Arc<UserStats>, now: Instant) -> bool {
        let overdue = [Lane::Quick, Lane::Bulk].map(|lane| {
            let key = self
                .open_link(node, lane)
                .or_else(|| (self.shared_link(node, lane, &LinkState::default(), user, now)).ok());
            let link = self.link(key?).filter(|link| !link.has_sent_nothing())?;
            if link.awaited.is_empty() {
                link.mention("PING", now);
                link.waker.wake_by_ref();
            }
            Some(now >= link.active + SILENCE)
        });
        overdue.contains(&Some(true)) && !overdue.contains(&Some(false))
    }

    /// During a stall no link can be opened to tell of it, and others may take the spares. So a
    /// server at which a request waits gets one beforehand.
    pub(super) fn prepare_for_stalls(&mut self, now: Instant) {
        let mut waiting = HashMap::new();
        for (_, link) in self
            .links
            .iter()
            .filter(|(_, link)| link.has_blocking_request())
        {
            waiting.entry(link.node.as_ref()).or_insert(link);
        }
        let unprepared = waiting.into_iter().filter_map(|(node, link)| {
            let has_spare = self.spares.has_one_ready(link.address()?);
            (has_spare && self.open_link(node, Lane::Quick).is_none())
                .then_some((node.cloned(), link.user.clone()?))
        });
        for (node, user) in unprepared.collect::<Vec<_>>() {
            let _ = self.shared_link(
                node.as_ref(),
                Lane::Quick,
                &LinkState::default(),
                &user,
                now,
            );
        }
    }

    fn open_link(&self, node: Option<&Node>, lane: Lane) -> Option<LinkKey> {
        let fits = |link: &Link| {
            link.lane == lane
                && link.node.as_ref() == node
                && link.takes_requests()
                && !link.has_sent_nothing()
        };
        (self.links.iter().find(|(_, link)| fits(link))).map(|(_, link)| link.key)
    }
}
