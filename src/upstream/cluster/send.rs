//! Sends a client's requests to their nodes, and again where a node redirects them.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::claims::{Claims, Manner};
use super::merge::Merge;
use super::part::{Part, Setback, State, Wrapping};
use super::queue::{ClusterQueue, Mode};
use super::redirect::Redirect;
use super::scripts::Scripts;
use super::split::{Destination, Duty, Split, cost_of, needs_every_node, split};
use super::streams::OpenEnds;
use super::taps::{Taps, wanted_by};
use crate::audit::UserStats;
use crate::catalog::Verb;
use crate::client::{
    Env, Exchange, Forwarder, Lane, LinkState, NOT_TRIED, Outgoing, Payload, Sent, Session, Shelf,
    aborted_because,
};
use crate::memory::Account;
use crate::resp::{Frame, Value};
use crate::upstream::discovery::topology::{Node, has_endpoint};
use crate::upstream::links::link::LinkKey;
use crate::upstream::links::picker::{LinkPicker, may_follow};

/// More redirects than this in a row mean that the nodes disagree, so it is better to wait.
const EAGER_REDIRECTS: u8 = 5;
const RETRY_PAUSE: Duration = Duration::from_millis(20);
/// How long `TRYAGAIN` and `CLUSTERDOWN` are waited out before the client gets them.
const PATIENCE: Duration = Duration::from_secs(5);
/// With this much of its requests and replies held, a client's further requests wait.
const QUEUE_BACKLOG: usize = 4 << 20;
/// With this much of scripts' texts added to its requests, a client's further `EVALSHA`s wait, and
/// then find the scripts there.
const MOST_BROUGHT: usize = 256 << 10;
/// A look at the Cluster that no request has asked after for this long was for another request.
const LOOK_FORGOTTEN: Duration = Duration::from_secs(1);
const NO_SCRIPT: &[u8] = b"NOSCRIPT No matching script. Please use EVAL.";
const LOST_PLACE: &str = "ERR the stream's slot has moved, and its last ID is not known";
const NOT_RUN: &str = "TRYAGAIN the Cluster is changing, and the request was not executed";

/// For each piece of a request. An optional one may have none.
type Links = SmallVec<[Option<(LinkKey, Node)>; 1]>;

impl LinkPicker<'_> {
    pub(in crate::upstream) fn send_to_cluster(&mut self, outgoing: &Outgoing<'_>) -> Sent {
        // Such a request means something only to a replica's primary.
        if !outgoing.exchange.has_reply() {
            return Sent::Yes;
        }
        let mut queue = self.route.cluster.take().unwrap_or_default();
        let sent = self.enqueue(&mut queue, outgoing);
        self.route.cluster = Some(queue);
        sent.err().unwrap_or(Sent::Yes)
    }

    fn enqueue(&mut self, queue: &mut ClusterQueue, outgoing: &Outgoing<'_>) -> Result<(), Sent> {
        let lane = self.clear_way(queue, outgoing)?;
        let cost = cost_of(outgoing.payload, &self.pool.topology);
        let _loan = outgoing.account.borrow(cost).ok_or(Sent::Later)?;
        let (echo, topology) = (self.pool.upstream.echo(), &self.pool.topology);
        let Split {
            mut pieces,
            merge,
            framing,
        } = split(outgoing, echo, topology, &mut queue.buffers).map_err(Sent::Refused)?;
        let (first, bytes) = pieces.first_mut().ok_or_else(|| self.no_node())?;
        let mut scripts = Scripts::of(outgoing, bytes).map(Box::new);
        let mut open_ends = match outgoing.payload {
            Payload::One(call) if outgoing.exchange.blocks() => OpenEnds::of(call).map(Box::new),
            _ => None,
        };
        let is_watched = queue.check_watch(first, &merge, outgoing)?;
        let is_checked = scripts.as_ref().is_some_and(|one| one.check.is_some());
        let (manner, wrapping) = match merge {
            Merge::Script => (Manner::Script, Wrapping::InTransaction),
            _ if is_checked => (Manner::Alone, Wrapping::NoScript),
            _ => (Manner::Usual, Wrapping::NoScript),
        };
        let manner = match outgoing.exchange {
            Exchange::Prompt => manner,
            _ => Manner::Alone,
        };
        let named = scripts.as_ref().and_then(|one| one.named.as_ref());
        let is_admitted = |mode: &Mode| {
            // An earlier request may be about to bring the script's text.
            let waits = named.is_some_and(|one| {
                mode.brought > MOST_BROUGHT
                    || (mode.has_texts && outgoing.scripts.find(&one.digest).is_none())
            });
            !waits && pieces.iter().all(|(to, _)| mode.claims.admit(to, manner))
        };
        let held = open_ends.as_ref().map_or(0, |ends| ends.footprint());
        if !queue.mode.as_ref().is_none_or(is_admitted) || !outgoing.account.take(held) {
            return Err(Sent::Later);
        }

        let links = self.find_links(queue, &pieces, (lane, is_watched), outgoing)?;
        if let Some((_, home)) = &links[0] {
            self.tell_taps(queue, home, outgoing)?;
        }
        queue
            .requests
            .push_back((links.iter().flatten().count(), merge));
        for ((destination, bytes), way) in pieces.into_iter().zip(links) {
            let Some((link, node)) = way else { continue };
            let mode = queue.mode.get_or_insert_with(|| Mode {
                lane,
                link_state: outgoing.state.clone(),
                user: outgoing.user.clone(),
                epoch: self.pool.epoch,
                claims: Claims::default(),
                has_texts: false,
                brought: 0,
            });
            mode.claims.add(&destination, manner);
            mode.has_texts |= scripts.as_ref().is_some_and(|one| one.has_texts());
            let is_held = matches!(destination, Destination::Node(_, Duty::Again));
            let part = queue.parts.push_back_mut(Part {
                destination,
                bytes,
                framing: framing.clone(),
                node,
                link,
                is_asked: false,
                state: State::Held,
                reply: Vec::new(),
                redirects: 0,
                is_watched,
                wrapping,
                scripts: scripts.take(),
                supply: None,
                open_ends: open_ends.take(),
            });
            queue.bytes += part.footprint();
            let index = queue.parts.len() - 1;
            if is_watched && queue.watch.take().is_some_and(|watch| watch.node.is_none()) {
                self.unwatch();
                queue.settle(index, &Value::NullArray);
            } else if !is_held {
                self.transmit(queue, index, Some(outgoing.scripts), outgoing.account);
            }
        }
        Ok(())
    }

    /// Every link is found before any is written to, so that a refusal leaves nothing sent.
    fn find_links(
        &mut self,
        queue: &mut ClusterQueue,
        pieces: &[(Destination, Vec<u8>)],
        (lane, is_watched): (Lane, bool),
        outgoing: &Outgoing<'_>,
    ) -> Result<Links, Sent> {
        let (mut links, mut optional_bytes) = (Links::new(), 0);
        for (destination, bytes) in pieces {
            let watch = queue.watch.as_ref().filter(|_| is_watched);
            let node = (watch.and_then(|watch| watch.node.clone()))
                .or_else(|| self.node_for(destination, lane, queue))
                .ok_or_else(|| self.no_node())?;
            // The loss of an own link would end the client's subscriptions.
            let lane = if destination.is_optional() {
                Lane::Scripts
            } else {
                lane
            };
            match self.link_at(
                &node,
                (lane, outgoing.exchange),
                outgoing.state,
                outgoing.user,
            ) {
                link if destination.is_optional() => {
                    optional_bytes += bytes.len();
                    let fits = |key: &LinkKey| self.pool.can_spare(*key, optional_bytes);
                    links.push(link.ok().filter(fits).map(|link| (link, node)));
                }
                link => links.push(Some((link?, node))),
            }
        }
        Ok(links)
    }

    /// Sees that the topology is fit to split a request by, and returns the request's lane.
    fn clear_way(
        &mut self,
        queue: &mut ClusterQueue,
        outgoing: &Outgoing<'_>,
    ) -> Result<Lane, Sent> {
        let needs_look = needs_every_node(outgoing.payload);
        // With a new topology, a request could reach a slot's new node before one that is on its
        // way to the old.
        let lane = match &queue.mode {
            None => outgoing.lane,
            Some(mode)
                if may_follow(mode.lane, outgoing.lane)
                    && mode.link_state == *outgoing.state
                    && mode.epoch == self.pool.epoch
                    && queue.recovery.is_none()
                    && queue.footprint() < QUEUE_BACKLOG
                    && !needs_look =>
            {
                mode.lane
            }
            Some(_) => return Err(Sent::Later),
        };
        if needs_look && !self.has_looked(queue) {
            return Err(Sent::Shortly);
        } else if self.pool.topology.primaries.is_empty() {
            self.pool.refresh_topology(self.now);
        }
        Ok(lane)
    }

    /// True once the Cluster has been looked at since the first of these calls.
    fn has_looked(&mut self, queue: &mut ClusterQueue) -> bool {
        let looks = &self.pool.upstream.cluster_looks;
        let ordered = (queue.look.take()).filter(|(_, at)| self.now < *at + LOOK_FORGOTTEN);
        let number = ordered.map_or_else(|| looks.order(), |(number, _)| number);
        let has_ended = looks.has_ended(number);
        match has_ended {
            true => self.pool.refresh_topology(self.now),
            false => queue.look = Some((number, self.now)),
        }
        has_ended
    }

    /// The taps go first, so that the home node's confirmation covers them.
    fn tell_taps(
        &mut self,
        queue: &mut ClusterQueue,
        home: &Node,
        outgoing: &Outgoing<'_>,
    ) -> Result<(), Sent> {
        let (Payload::One(call), Lane::Own) = (outgoing.payload, outgoing.lane) else {
            return Ok(());
        };
        if let Some(wanted) = wanted_by(call) {
            let size = wanted.1.len() * (1 + self.pool.topology.primaries.len());
            let _loan = outgoing.account.borrow(size).ok_or(Sent::Later)?;
            let new = || Box::new(Taps::new(self.client, outgoing.user, outgoing.state));
            if !(queue.taps.get_or_insert_with(new)).propose(wanted, home, self.pool, self.now) {
                return Err(Sent::Shortly);
            }
        } else if call.command().is_some_and(|one| one.verb == Verb::Ping) {
            (queue.taps.iter()).for_each(|taps| taps.ping(self.pool, self.now));
        }
        Ok(())
    }

    fn link_at(
        &mut self,
        node: &Node,
        way: (Lane, Exchange),
        state: &LinkState,
        user: &Arc<UserStats>,
    ) -> Result<LinkKey, Sent> {
        if !has_endpoint(node) {
            let cause = "the Cluster does not say where one of its nodes is";
            return Err(Sent::Refused(self.pool.upstream.unavailable(cause)));
        }
        self.link_to(Some(node), way, state, user)
    }

    fn no_node(&self) -> Sent {
        let upstream = &self.pool.upstream;
        upstream.suspect();
        Sent::Refused(upstream.unavailable(&upstream.fault()))
    }

    /// A slot that nobody serves goes to any node, which says so or knows better.
    fn node_for(
        &mut self,
        destination: &Destination,
        lane: Lane,
        queue: &mut ClusterQueue,
    ) -> Option<Node> {
        let topology = &self.pool.topology;
        match destination {
            Destination::Node(node, _) => Some(node.clone()),
            Destination::Slot(slot, _) => {
                topology.owner(*slot).or_else(|| topology.home()).cloned()
            }
            Destination::Home if lane != Lane::Own => topology.home().cloned(),
            Destination::Home => {
                let first = topology.home().cloned();
                queue.home = queue
                    .home
                    .take()
                    .filter(|home| self.own_link_to(Some(home)).is_some())
                    .or(first);
                queue.home.clone()
            }
        }
    }

    fn transmit(
        &mut self,
        queue: &mut ClusterQueue,
        index: usize,
        shelf: Option<Shelf<'_>>,
        account: &Account,
    ) {
        let ticket = queue.first_ticket.wrapping_add(index as u32);
        let part = &mut queue.parts[index];
        let named = part.scripts.as_ref().and_then(|one| one.named.as_ref());
        let mut text = None;
        if let Some((named, shelf)) = named.zip(shelf) {
            let supply = (part.link, named.digest, shelf.era());
            let is_there = self.pool.supplied_scripts.has(&supply, self.now);
            text = (!is_there).then(|| shelf.find(&named.digest)).flatten();
            text = text.filter(|script| account.take(script.real_text.len()));
            part.supply = Some(Box::new((supply, is_there)));
        }
        if let Some((mode, script)) = queue.mode.as_mut().zip(text.as_ref()) {
            mode.brought += script.real_text.len();
        }
        let Some(link) = self.pool.link_for_writing(part.link) else {
            return queue.settle(index, &Value::error(NOT_RUN));
        };
        queue.in_flight += part.write(link, text.as_deref(), (self.client, ticket), self.now);
        self.pool.recount(part.link);
        if part.framing.queued.is_some() {
            queue.last_exec = Some(part.link);
        }
    }

    /// Does what is due. A part that is held or has bounced goes once nothing else is under way.
    #[inline]
    pub(in crate::upstream) fn drive_cluster(&mut self, session: &mut Session, env: &Env<'_>) {
        let Some(mut queue) = self.route.cluster.take() else {
            return;
        };
        for (supply, is_there) in queue.supplies.drain(..) {
            self.pool.supplied_scripts.note(supply, is_there, env.now);
        }
        if let Some(taps) = queue.taps.take_if(|taps| taps.is_needless()) {
            taps.close(self.pool);
        } else if let Some(taps) = &mut queue.taps {
            taps.follow(queue.home.as_ref(), self.pool, env.now);
        }
        queue.end_grace(session, env);
        while queue.in_flight == 0
            && !queue.parts.is_empty()
            && queue.retry_at().is_none_or(|at| at <= env.now)
        {
            if let Some(index) = queue.parts.iter().position(|part| !part.is_over()) {
                let is_ready = match queue.parts[index].state {
                    State::Bounced(_) => self.recover(&mut queue, index),
                    _ => Ok(true),
                };
                match is_ready {
                    Ok(true) => {
                        self.transmit(&mut queue, index, session.scripts(), session.account())
                    }
                    Ok(false) => {}
                    Err(reply) => queue.settle(index, &reply),
                }
            }
            queue.deliver(session, env);
        }
        self.route.cluster = Some(queue);
    }

    /// Whether a bounced part is to be sent again now. The error is the reply that it gets instead.
    fn recover(&mut self, queue: &mut ClusterQueue, index: usize) -> Result<bool, Value> {
        let (Some(mode), Some(recovery)) = (&queue.mode, &mut queue.recovery) else {
            return Err(Value::error(NOT_RUN));
        };
        let (lane, link_state, user) = (mode.lane, mode.link_state.clone(), mode.user.clone());
        let (has_waited, since) = (recovery.retry_at.take().is_some(), recovery.since);
        let retry_at = |queue: &mut ClusterQueue, at| {
            queue
                .recovery
                .iter_mut()
                .for_each(|one| one.retry_at = Some(at));
            Ok(false)
        };
        // A new node must have the functions, and be known to `WAIT`, before it runs anything.
        let is_patient = self.now < since + PATIENCE;
        if is_patient && self.leads_to_stranger(&queue.parts[index]) && !self.has_looked(queue) {
            return retry_at(queue, self.now + Duration::from_millis(1));
        }
        queue.look = None;
        let part = &queue.parts[index];
        let is_overtaken = (queue.parts.range(index + 1..)).any(|later| later.has_overtaken(part));
        let own_reply = || Value::Encoded(part.reply.clone());
        let target = match &part.state {
            State::Bounced(Setback::ScriptMissing) => {
                if part.is_watched {
                    self.unwatch();
                }
                let cause = Frame(&part.reply).error().unwrap_or(NO_SCRIPT);
                return Err(Value::Error(aborted_because(cause)));
            }
            State::Bounced(Setback::OutOfMemory) if is_overtaken => return Err(own_reply()),
            State::Bounced(Setback::OutOfMemory) => Some((part.node.clone(), part.is_asked)),
            State::Bounced(Setback::Unreachable) => {
                Some((self.primary_after(part).ok_or_else(own_reply)?, false))
            }
            _ => self.learn_from(part),
        };
        if lane == Lane::Pops {
            return Err(Value::error(NOT_TRIED));
        } else if queue.is_interrupted {
            return Err(Value::error("UNBLOCKED the blocked request was cancelled"));
        } else if part.is_watched {
            // No other node has watched its keys, so it fails as if one had changed.
            return Err(Value::NullArray);
        } else if is_overtaken {
            return Err(Value::error(NOT_RUN));
        } else if !has_waited && (target.is_none() || part.redirects >= EAGER_REDIRECTS) {
            return match part.reply.starts_with(b"-CLUSTERDOWN") {
                _ if is_patient => retry_at(queue, self.now + RETRY_PAUSE),
                true => Err(own_reply()),
                false => Err(Value::error(NOT_RUN)),
            };
        }
        let (destination, exchange) = (part.destination.clone(), part.framing.exchange);
        let (node, is_asked) = target
            .or_else(|| Some((self.node_for(&destination, lane, queue)?, false)))
            .ok_or(Value::error(NOT_RUN))?;
        let link = self.link_at(&node, (lane, exchange), &link_state, &user);
        let link = link.map_err(|sent| match sent {
            Sent::Refused(error) => Value::error(error),
            _ => Value::error(NOT_RUN),
        })?;
        if matches!(destination, Destination::Home) && lane == Lane::Own {
            queue.home = Some(node.clone());
        }
        let is_ready = queue.change(index, |part| part.lead_to(node, link, is_asked));
        is_ready.map(|()| true).ok_or(Value::error(LOST_PLACE))
    }

    /// The next primary to try, until each has been.
    fn primary_after(&self, part: &Part) -> Option<Node> {
        let primaries = &self.pool.topology.primaries;
        let at = primaries.iter().position(|node| *node == part.node);
        let later = primaries.iter().cycle().skip(at.map_or(0, |at| at + 1));
        let untried = primaries
            .len()
            .saturating_sub(1 + usize::from(part.redirects));
        (later.take(untried).find(|node| has_endpoint(node))).cloned()
    }

    fn leads_to_stranger(&self, part: &Part) -> bool {
        let topology = &self.pool.topology;
        match &part.state {
            State::Bounced(Setback::Redirect(
                Redirect::Moved(_, node) | Redirect::Ask(_, Some(node)),
            )) => !topology.primaries.contains(node) && !topology.replicas.contains(node),
            State::Bounced(Setback::Redirect(Redirect::Ask(slot, None))) => {
                topology.importer(*slot).is_none()
            }
            _ => false,
        }
    }

    /// The node that a redirect leads to, and whether it takes `ASKING`.
    fn learn_from(&mut self, part: &Part) -> Option<(Node, bool)> {
        let (upstream, topology) = (self.pool.upstream.clone(), self.pool.topology.clone());
        // The proxy logs in wherever it is sent, so it goes only where a node would send it.
        let is_credible = |slot: u16, node: &Node| match part.destination {
            Destination::Slot(own, _) => own == slot,
            _ => topology.primaries.contains(node),
        };
        let State::Bounced(Setback::Redirect(redirect)) = &part.state else {
            return None;
        };
        match redirect {
            Redirect::Ask(slot, node)
                if let Some(node) = node.as_ref().or_else(|| topology.importer(*slot))
                    && is_credible(*slot, node) =>
            {
                Some((node.clone(), true))
            }
            Redirect::Moved(slot, node) if is_credible(*slot, node) => {
                let known = upstream.topology.borrow().clone();
                if known.owner(*slot) != Some(node) {
                    upstream.set_topology(known.with_owner(*slot, node.clone()));
                    upstream.wants_topology.notify_one();
                }
                self.pool.refresh_topology(self.now);
                Some((node.clone(), false))
            }
            _ => {
                upstream.wants_topology.notify_one();
                None
            }
        }
    }
}
