//! One client's requests that are under way at the nodes, and their replies, put back in order.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::buffers::Buffers;
use super::claims::Claims;
use super::merge::Merge;
use super::part::{Part, Setback, State, Wrapping};
use super::redirect::Redirect;
use super::scripts::Supply;
use super::split::{CROSSSLOT, Destination};
use super::taps::Taps;
use crate::audit::UserStats;
use crate::client::{
    Env, Exchange, Lane, LinkState, Outgoing, Payload, Sent, Session, server_has_kept,
};
use crate::resp::{Frame, Protocol, Value, growth};
use crate::upstream::Pool;
use crate::upstream::discovery::topology::Node;
use crate::upstream::links::link::LinkKey;

/// The room that an empty queue keeps.
const IDLE_PARTS: usize = 64;
/// How much longer than the others an optional node may take.
const GRACE: Duration = Duration::from_secs(1);
const IN_DOUBT: &str = "ERR the script's reply reads like a redirect; it may have been executed";

/// What the requests in the queue have in common, so that one link to each node carries them.
pub(super) struct Mode {
    pub lane: Lane,
    pub link_state: LinkState,
    pub user: Arc<UserStats>,
    pub epoch: u32,
    pub claims: Claims,
    /// One of them holds a script's text.
    pub has_texts: bool,
    /// The bytes of the texts that were sent in place of digests.
    pub brought: usize,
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
    pub(super) taps: Option<Box<Taps>>,
    /// The look at the Cluster that a request waits for, and when it last asked.
    pub(super) look: Option<(u64, Instant)>,
    /// Scripts that have turned out to be at a link's node, or not to be.
    pub(super) supplies: Vec<(Supply, bool)>,
    /// The link that took the latest transaction.
    pub(in crate::upstream) last_exec: Option<LinkKey>,
    /// When to do without the first request's optional parts.
    grace_ends: Option<Instant>,
    /// How many of the first request's parts are known to be done.
    done: usize,
    pub(super) bytes: usize,
    pub(super) buffers: Buffers,
    pub(super) is_interrupted: bool,
}

impl ClusterQueue {
    pub fn footprint(&self) -> usize {
        let taps = self.taps.as_ref().map_or(0, |taps| taps.footprint());
        self.bytes + self.parts.capacity() * size_of::<Part>() + self.buffers.footprint() + taps
    }

    /// Gives back the memory that is not in use.
    pub fn shrink(&mut self) {
        self.buffers = Buffers::default();
        self.parts.shrink_to_fit();
        self.requests.shrink_to_fit();
    }

    pub fn deadline(&self) -> Option<Instant> {
        let taps = self.taps.as_ref().and_then(|taps| taps.deadline());
        [self.retry_at(), self.grace_ends, taps]
            .into_iter()
            .flatten()
            .min()
    }

    pub(super) fn retry_at(&self) -> Option<Instant> {
        self.recovery.as_ref()?.retry_at
    }

    pub fn has_work(&self) -> bool {
        self.in_flight == 0 && !self.parts.is_empty() && self.retry_at().is_none()
    }

    /// Forgets what lived on the client's own links. The tickets go on, since a part that was
    /// dropped may yet get a reply.
    pub fn release(&mut self, pool: &mut Pool) {
        self.taps
            .take()
            .into_iter()
            .for_each(|taps| taps.close(pool));
        (self.watch, self.home) = (None, None);
    }

    /// Whether a push from one of the client's links is for the client.
    pub fn admit_push(
        &mut self,
        from: LinkKey,
        push: Frame<'_>,
        session: &mut Session,
        env: &Env<'_>,
    ) -> bool {
        (self.taps.as_mut()).is_none_or(|taps| taps.admit(from, push, session, env))
    }

    /// Whether the client can go on without one of its links.
    pub fn can_replace(&mut self, lost: LinkKey, now: Instant) -> bool {
        (self.taps.as_mut()).is_some_and(|taps| taps.on_link_lost(lost, now))
    }

    /// Whether a request is an `EXEC` that depends on a `WATCH`. Both must keep to one slot.
    pub(super) fn check_watch(
        &self,
        to: &Destination,
        merge: &Merge,
        outgoing: &Outgoing<'_>,
    ) -> Result<bool, Sent> {
        let Some(watch) = self.watch.as_ref().filter(|_| outgoing.lane == Lane::Own) else {
            return Ok(false);
        };
        let is_exec = matches!(outgoing.payload, Payload::Transaction(_));
        match to {
            Destination::Slot(slot, _)
                if *slot != watch.slot && (is_exec || outgoing.exchange == Exchange::Watch) =>
            {
                Err(Sent::Refused(CROSSSLOT.into()))
            }
            // The script's own EXEC would end the watch.
            _ if matches!(merge, Merge::Script) => Err(Sent::Refused(
                "ERR over a Cluster, this script cannot run between WATCH and MULTI".into(),
            )),
            _ => Ok(is_exec),
        }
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

    pub fn streams(&self, ticket: u32) -> bool {
        let first = self.parts.front().filter(|_| ticket == self.first_ticket);
        first.is_some_and(|part| matches!(part.state, State::Streaming))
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
        if (part.open_ends.as_mut()).is_some_and(|ends| ends.take(piece, complete)) {
            return;
        } else if matches!(part.state, State::Checking) {
            return self.take_check(index, piece, complete, env.now);
        }
        let is_first_piece = matches!(part.state, State::Sent) && part.reply.is_empty();
        if is_first_piece && let Some(setback) = part.setback_in(piece) {
            return self.bounce(index, setback, piece.to_vec(), env.now);
        } else if is_first_piece && part.destination.is_excused_by(piece) {
            part.state = State::Dropped;
            return self.deliver(session, env);
        }
        // Its reply comes whole, since it is fenced. From here on it is as if it had been wrapped.
        let wrapped =
            (part.wrapping == Wrapping::Bare).then(|| match Redirect::read(piece, &part.node) {
                Some(_) => Value::error(IN_DOUBT).encoded(Protocol::Resp2),
                None => [b"*1\r\n", piece].concat(),
            });
        let piece = wrapped.as_deref().unwrap_or(piece);
        if let Some((scripts, shelf)) = part.scripts.as_ref().zip(session.scripts())
            && is_first_piece
        {
            scripts.learn(&part.bytes, Frame(piece), shelf, env);
            let reply = Frame(piece).element(0).filter(|own| server_has_kept(*own));
            let is_there = reply.is_some_and(|own| !own.0.starts_with(b"-NOSCRIPT"));
            let news = part.supply.take().filter(|supply| supply.1 != is_there);
            self.supplies
                .extend(news.map(|supply| (supply.0, is_there)));
        }
        if let Some(taps) = self
            .taps
            .as_mut()
            .filter(|_| part.framing.exchange == Exchange::Confirmed)
        {
            taps.note(Frame(piece));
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
            if part.reply.capacity() == 0 {
                part.reply = self.buffers.take();
            }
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

    /// Takes the reply to `SCRIPT EXISTS`. If the node never allows that, there is no way to know.
    fn take_check(&mut self, index: usize, piece: &[u8], complete: bool, now: Instant) {
        let reply = [&self.parts[index].reply, piece].concat();
        if !complete {
            self.set_reply(index, reply);
        } else if reply.starts_with(b"-BUSY") || reply.starts_with(b"-LOADING") {
            self.bounce(index, Setback::ScriptMissing, reply, now);
        } else if Frame(&reply).items().any(|one| one.integer() == Some(0)) {
            self.bounce(index, Setback::ScriptMissing, Vec::new(), now);
        } else {
            self.set_reply(index, Vec::new());
            self.parts[index].state = State::Checked;
        }
    }

    fn bounce(&mut self, index: usize, setback: Setback, reply: Vec<u8>, now: Instant) {
        self.parts[index].state = State::Bounced(setback);
        self.set_reply(index, reply);
        self.recovery.get_or_insert(Recovery {
            since: now,
            retry_at: None,
        });
    }

    pub fn on_reply_lost(
        &mut self,
        ticket: u32,
        (error, may_have_run): (&str, bool),
        session: &mut Session,
        env: &Env<'_>,
    ) {
        let index = ticket.wrapping_sub(self.first_ticket) as usize;
        let Some(part) = self.parts.get_mut(index) else {
            return;
        };
        self.in_flight -= 1;
        if part.framing.exchange == Exchange::Confirmed && may_have_run {
            self.taps.iter_mut().for_each(|taps| taps.withdraw());
        }
        if (part.open_ends.as_mut()).is_some_and(|ends| ends.take(b"", true)) {
            return;
        } else if matches!(part.state, State::Streaming) {
            session.on_reply_lost(error, env);
            self.pop_request();
        } else if part.destination.is_optional() {
            part.state = State::Dropped;
        } else if matches!(part.destination, Destination::Home) && !may_have_run {
            let reply = Value::error(error).encoded(self.protocol());
            self.bounce(index, Setback::Unreachable, reply, env.now);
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
        self.change(index, |part| part.reply = reply);
    }

    /// For a change to what a part holds.
    pub(super) fn change<T>(&mut self, index: usize, change: impl FnOnce(&mut Part) -> T) -> T {
        let part = &mut self.parts[index];
        self.bytes -= part.footprint();
        let result = change(part);
        self.bytes += part.footprint();
        result
    }

    /// Gives up optional parts once they are all that the first request has waited for too long.
    pub(super) fn end_grace(&mut self, session: &mut Session, env: &Env<'_>) {
        if self.grace_ends.take_if(|end| *end <= env.now).is_some() {
            // A request with such parts is alone in the queue.
            let late = self.parts.iter_mut().filter(|part| !part.is_over());
            late.for_each(|part| part.state = State::Dropped);
            self.in_flight = 0;
            self.deliver(session, env);
        }
    }

    /// Hands the client the replies whose turn has come.
    pub(super) fn deliver(&mut self, session: &mut Session, env: &Env<'_>) {
        while let Some((count, merge)) = self.requests.front() {
            let open = self.parts.range(self.done..*count);
            self.done += open.take_while(|part| part.is_over()).count();
            if self.done < *count {
                // The required parts come first.
                if self.parts[self.done].destination.is_optional() {
                    self.grace_ends.get_or_insert(env.now + GRACE);
                }
                return;
            }
            let replies: SmallVec<[_; 4]> = (self.parts.range(..*count))
                .filter(|part| matches!(part.state, State::Done))
                .map(|part| Frame(&part.reply))
                .collect();
            match (merge, replies.as_slice()) {
                (Merge::Only, [reply]) => session.on_reply(reply.0, true, env),
                (_, replies) => {
                    let size: usize = replies.iter().map(|reply| reply.0.len()).sum();
                    if let Some(_loan) = session.account().borrow(4 * size) {
                        let joined = merge.apply(replies, self.protocol(), session.cursors());
                        session.on_reply(&joined, true, env);
                    }
                }
            }
            drop(replies);
            self.pop_request();
        }
    }

    fn pop_request(&mut self) {
        let count = self.requests.pop_front().map_or(0, |(count, _)| count);
        for part in self.parts.drain(..count) {
            self.bytes -= part.footprint();
            self.buffers.give_back(part.reply);
            self.buffers.give_back(part.bytes);
        }
        self.first_ticket = self.first_ticket.wrapping_add(count as u32);
        (self.done, self.grace_ends) = (0, None);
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
