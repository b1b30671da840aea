//! One client's requests that are under way at the nodes, and their replies, put back in order.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use smallvec::SmallVec;

use super::merge::Merge;
use super::redirect::Redirect;
use super::split::Destination;
use crate::audit::UserStats;
use crate::client::{Env, Exchange, Lane, LinkState, Session};
use crate::resp::{Frame, Protocol, Value, growth};
use crate::upstream::discovery::topology::Node;
use crate::upstream::links::framing::Framing;

/// The room that an empty queue keeps.
const IDLE_PARTS: usize = 64;

/// What one node is sent for a request.
pub(super) struct Part {
    pub destination: Destination,
    /// Kept so that it can be sent again after a redirect, which means that it has not run.
    pub bytes: Vec<u8>,
    pub framing: Framing,
    /// The node that it was last sent to.
    pub node: Node,
    pub state: State,
    pub reply: Vec<u8>,
    pub redirects: u8,
    /// An `EXEC` that depends on a `WATCH` at its node.
    pub is_watched: bool,
}

/// How far a part has got.
pub(super) enum State {
    Sent,
    /// Its reply is going straight to the client.
    Streaming,
    Bounced(Redirect),
    Done,
}

/// What the requests in the queue have in common, so that one link to each node carries them.
pub(super) struct Mode {
    pub lane: Lane,
    pub link_state: LinkState,
    pub user: Arc<UserStats>,
    pub epoch: u32,
    pub claims: Claims,
}

/// What the requests in the queue touch, by slot modulo 256.
///
/// Requests on one key each can share a slot: once one is redirected, so are the later ones. A
/// request on several keys can be turned away while a later one runs, so it has its slot alone.
#[derive(Default)]
pub(super) struct Claims {
    used: [u64; 4],
    reserved: [u64; 4],
    has_keyless: bool,
    has_barrier: bool,
}

impl Claims {
    fn bit(slot: u16) -> (usize, u64) {
        (usize::from(slot / 64 % 4), 1 << (slot % 64))
    }

    pub fn admit(&self, destination: &Destination, exchange: Exchange) -> bool {
        let is_free = match destination {
            Destination::Node(_) => false,
            Destination::Home => self.used == [0; 4],
            Destination::Slot(slot, key) => {
                let (word, bit) = Self::bit(*slot);
                let taken = if key.is_some() {
                    self.reserved
                } else {
                    self.used
                };
                !self.has_keyless && taken[word] & bit == 0
            }
        };
        is_free && !self.has_barrier && exchange == Exchange::Prompt
    }

    pub fn add(&mut self, destination: &Destination, exchange: Exchange) {
        self.has_barrier |= exchange != Exchange::Prompt;
        match destination {
            Destination::Node(_) => self.has_barrier = true,
            Destination::Home => self.has_keyless = true,
            Destination::Slot(slot, key) => {
                let (word, bit) = Self::bit(*slot);
                self.used[word] |= bit;
                self.reserved[word] |= if key.is_some() { 0 } else { bit };
            }
        }
    }
}

/// Where a client watches keys.
pub(super) struct Watch {
    pub slot: u16,
    /// `None` once its keys are watched at different nodes, where no `EXEC` can see them all.
    pub node: Option<Node>,
}

/// After a redirect no new request is taken, and the bounced ones are sent again one at a time.
pub(super) struct Recovery {
    /// Since when no bounced request has got through.
    pub since: Instant,
    pub retry_at: Option<Instant>,
}

/// One client's requests to a Cluster, in the order of their replies.
#[derive(Default)]
pub(in crate::upstream) struct ClusterQueue {
    pub(super) parts: VecDeque<Part>,
    /// For each request: how many parts it has, and how to join their replies.
    pub(super) requests: VecDeque<(usize, Merge)>,
    /// The ticket of the first of `parts`.
    pub(super) first_ticket: u32,
    pub(super) in_flight: usize,
    /// `None` while the queue is empty.
    pub(super) mode: Option<Mode>,
    pub(super) recovery: Option<Recovery>,
    pub(super) watch: Option<Watch>,
    /// Where the client's subscriptions to ordinary channels are.
    pub(super) home: Option<Node>,
    /// How many of the first request's parts are known to be done.
    done: usize,
    pub(super) bytes: usize,
    pub(super) is_interrupted: bool,
}

impl ClusterQueue {
    pub fn footprint(&self) -> usize {
        self.bytes + self.parts.capacity() * size_of::<Part>()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.recovery.as_ref()?.retry_at
    }

    pub fn has_work(&self) -> bool {
        self.in_flight == 0 && !self.parts.is_empty() && self.deadline().is_none()
    }

    pub fn unwatch(&mut self) {
        self.watch = None;
    }

    /// A blocked request that has been told to end must not start again at another node.
    pub fn interrupt(&mut self) {
        self.is_interrupted = true;
        if let Some(recovery) = &mut self.recovery {
            recovery.retry_at = None;
        }
    }

    pub fn on_reply(
        &mut self,
        ticket: u32,
        piece: &[u8],
        complete: bool,
        session: &mut Session,
        env: &Env<'_>,
    ) {
        let index = ticket.wrapping_sub(self.first_ticket) as usize;
        let Some(part) = self.parts.get_mut(index) else {
            return;
        };
        self.in_flight -= usize::from(complete);
        let is_first_piece = matches!(part.state, State::Sent) && part.reply.is_empty();
        if is_first_piece && let Some(redirect) = Redirect::read(piece, &part.node) {
            part.state = State::Bounced(redirect);
            self.recovery.get_or_insert(Recovery {
                since: env.now,
                retry_at: None,
            });
            return self.set_reply(index, piece.to_vec());
        }
        if part.framing.exchange == Exchange::Watch
            && let (Destination::Slot(slot, _), b'+') = (&part.destination, Frame(piece).kind())
        {
            let node = Some(part.node.clone());
            let is_together = self.watch.as_ref().is_none_or(|watch| watch.node == node);
            self.watch = Some(Watch {
                slot: *slot,
                node: node.filter(|_| is_together),
            });
        }
        if is_first_piece && index == 0 && matches!(self.requests.front(), Some((_, Merge::Only))) {
            part.state = State::Streaming;
        }
        if matches!(part.state, State::Streaming) {
            session.on_reply(piece, complete, env);
        } else if session.has_room_for(self.bytes - part.bytes.len() + piece.len(), env)
            && session.account().take(growth(&part.reply, piece.len()))
        {
            part.reply.extend(piece);
            self.bytes += piece.len();
        }
        if complete {
            if matches!(
                std::mem::replace(&mut part.state, State::Done),
                State::Streaming
            ) {
                self.pop_request();
            }
            if let Some(recovery) = &mut self.recovery {
                recovery.since = env.now;
            }
            self.deliver(session, env);
        }
    }

    pub fn on_reply_lost(
        &mut self,
        ticket: u32,
        error: &str,
        session: &mut Session,
        env: &Env<'_>,
    ) {
        let index = ticket.wrapping_sub(self.first_ticket) as usize;
        let Some(part) = self.parts.get(index) else {
            return;
        };
        self.in_flight -= 1;
        if matches!(part.state, State::Streaming) {
            session.on_reply_lost(error, env);
            self.pop_request();
        } else {
            self.settle(index, &Value::error(error));
        }
        self.deliver(session, env);
    }

    /// Gives a part the proxy's own reply.
    pub(super) fn settle(&mut self, index: usize, reply: &Value) {
        self.set_reply(index, reply.encoded(self.protocol()));
        self.parts[index].state = State::Done;
    }

    pub(super) fn set_reply(&mut self, index: usize, reply: Vec<u8>) {
        self.bytes += reply.len();
        self.bytes -= std::mem::replace(&mut self.parts[index].reply, reply).len();
    }

    /// Hands the client the replies whose turn has come.
    pub(super) fn deliver(&mut self, session: &mut Session, env: &Env<'_>) {
        while let Some((count, merge)) = self.requests.front() {
            let is_done = |part: &&Part| matches!(part.state, State::Done);
            self.done += self
                .parts
                .range(self.done..*count)
                .take_while(is_done)
                .count();
            if self.done < *count {
                return;
            }
            let replies: SmallVec<[_; 4]> = self
                .parts
                .range(..*count)
                .map(|part| Frame(&part.reply))
                .collect();
            match (merge, replies.as_slice()) {
                (Merge::Only, [reply]) => session.on_reply(reply.0, true, env),
                (_, replies) => {
                    let size: usize = replies.iter().map(|reply| reply.0.len()).sum();
                    if let Some(_loan) = session.account().borrow(4 * size) {
                        session.on_reply(&merge.apply(replies, self.protocol()), true, env);
                    }
                }
            }
            drop(replies);
            self.pop_request();
        }
    }

    fn pop_request(&mut self) {
        let count = self.requests.pop_front().map_or(0, |(count, _)| count);
        self.bytes -= self
            .parts
            .drain(..count)
            .map(|part| part.bytes.len() + part.reply.len())
            .sum::<usize>();
        self.first_ticket = self.first_ticket.wrapping_add(count as u32);
        self.done = 0;
        if self.requests.is_empty() {
            (self.mode, self.recovery, self.is_interrupted) = (None, None, false);
            self.parts.shrink_to(IDLE_PARTS);
        }
    }

    fn protocol(&self) -> Protocol {
        self.mode
            .as_ref()
            .map(|mode| mode.link_state.protocol)
            .unwrap_or_default()
    }
}
