//! Sends a client's requests to their nodes, and again where a node redirects them.

use std::time::Duration;

use smallvec::SmallVec;

use super::merge::Merge;
use super::queue::{Claims, ClusterQueue, Mode, Part, State};
use super::redirect::Redirect;
use super::split::{CROSSSLOT, Destination, Split, cost_of, split};
use crate::client::{Env, Exchange, Forwarder, Lane, Outgoing, Payload, Sent, Session};
use crate::resp::Value;
use crate::upstream::discovery::topology::Node;
use crate::upstream::links::link::LinkKey;
use crate::upstream::links::picker::{LinkPicker, may_follow};

/// More redirects than this in a row mean that the nodes disagree, so it is better to wait.
const EAGER_REDIRECTS: u8 = 5;
const RETRY_PAUSE: Duration = Duration::from_millis(20);
/// How long `TRYAGAIN` and `CLUSTERDOWN` are waited out before the client gets them.
const PATIENCE: Duration = Duration::from_secs(5);
/// With this much of its requests and replies held, a client's further requests wait.
const QUEUE_BACKLOG: usize = 4 << 20;
const NOT_RUN: &str = "TRYAGAIN the Cluster is changing, and the request was not executed";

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
        // With a new topology, a request could reach a slot's new node before one that is on its
        // way to the old.
        let lane = match &queue.mode {
            None => outgoing.lane,
            Some(mode)
                if may_follow(mode.lane, outgoing.lane)
                    && mode.link_state == *outgoing.state
                    && mode.epoch == self.pool.epoch
                    && queue.recovery.is_none()
                    && queue.footprint() < QUEUE_BACKLOG =>
            {
                mode.lane
            }
            Some(_) => return Err(Sent::Later),
        };
        if self.pool.topology.primaries.is_empty() {
            self.pool.refresh_topology(self.now);
        }
        let Some(_loan) = outgoing
            .account
            .borrow(cost_of(outgoing.payload, &self.pool.topology))
        else {
            return Err(Sent::Later);
        };
        let Split {
            pieces,
            merge,
            framing,
        } = split(outgoing, self.pool.upstream.echo(), &self.pool.topology)
            .map_err(Sent::Refused)?;
        let is_admitted = |mode: &Mode| {
            pieces
                .iter()
                .all(|(to, _)| mode.claims.admit(to, outgoing.exchange))
        };
        if !queue.mode.as_ref().is_none_or(is_admitted) {
            return Err(Sent::Later);
        }
        let first = pieces
            .first()
            .map(|(destination, _)| destination)
            .ok_or_else(|| self.no_node())?;
        let is_watched = check_watch(queue, first, &merge, outgoing)?;

        // Every link is found before any is written to, so that a refusal leaves nothing sent.
        let mut links: SmallVec<[_; 1]> = SmallVec::new();
        for (destination, _) in &pieces {
            let watched = queue
                .watch
                .as_ref()
                .and_then(|watch| watch.node.clone())
                .filter(|_| is_watched);
            let node = watched
                .or_else(|| self.node_for(destination, lane, queue))
                .ok_or_else(|| self.no_node())?;
            links.push((
                self.link_to(
                    Some(&node),
                    (lane, outgoing.exchange),
                    outgoing.state,
                    outgoing.user,
                )?,
                node,
            ));
        }
        queue.requests.push_back((pieces.len(), merge));
        for ((destination, bytes), (link, node)) in pieces.into_iter().zip(links) {
            let mode = queue.mode.get_or_insert_with(|| Mode {
                lane,
                link_state: outgoing.state.clone(),
                user: outgoing.user.clone(),
                epoch: self.pool.epoch,
                claims: Claims::default(),
            });
            mode.claims.add(&destination, outgoing.exchange);
            queue.bytes += bytes.len();
            queue.parts.push_back(Part {
                destination,
                bytes,
                framing: framing.clone(),
                node,
                state: State::Sent,
                reply: Vec::new(),
                redirects: 0,
                is_watched,
            });
            let index = queue.parts.len() - 1;
            if is_watched && queue.watch.take().is_some_and(|watch| watch.node.is_none()) {
                self.unwatch();
                queue.settle(index, &Value::NullArray);
            } else {
                self.transmit(queue, index, link, false);
            }
        }
        Ok(())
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
            Destination::Node(node) => Some(node.clone()),
            Destination::Slot(slot, _) => topology
                .owner(*slot)
                .or(topology.primaries.first())
                .cloned(),
            Destination::Home if lane != Lane::Own => topology.primaries.first().cloned(),
            Destination::Home => {
                let first = topology.primaries.first().cloned();
                queue.home = queue
                    .home
                    .take()
                    .filter(|home| self.own_link_to(Some(home)).is_some())
                    .or(first);
                queue.home.clone()
            }
        }
    }

    fn transmit(&mut self, queue: &mut ClusterQueue, index: usize, key: LinkKey, is_asked: bool) {
        let Some(link) = self.pool.link_for_writing(key) else {
            return queue.settle(index, &Value::error(NOT_RUN));
        };
        let part = &mut queue.parts[index];
        if is_asked {
            link.mention("ASKING", self.now);
        }
        link.sink().extend(&part.bytes);
        let ticket = queue.first_ticket.wrapping_add(index as u32);
        link.expect(self.client, ticket, part.framing.clone(), self.now);
        self.pool.recount(key);
        part.state = State::Sent;
        queue.in_flight += 1;
    }

    /// Sends the next bounced request again, once nothing else of the client's is under way.
    #[inline]
    pub(in crate::upstream) fn drive_cluster(&mut self, session: &mut Session, env: &Env<'_>) {
        let is_due = |queue: &mut Box<ClusterQueue>| {
            queue.in_flight == 0
                && !queue.parts.is_empty()
                && queue.deadline().is_none_or(|at| at <= env.now)
        };
        while let Some(mut queue) = self.route.cluster.take_if(is_due) {
            let bounced = queue
                .parts
                .iter()
                .position(|part| matches!(part.state, State::Bounced(_)));
            if let Some(index) = bounced
                && let Err(reply) = self.recover(&mut queue, index)
            {
                queue.settle(index, &reply);
            }
            queue.deliver(session, env);
            self.route.cluster = Some(queue);
        }
    }

    /// The error is the reply that the part gets instead.
    fn recover(&mut self, queue: &mut ClusterQueue, index: usize) -> Result<(), Value> {
        let (Some(mode), Some(recovery)) = (&queue.mode, &mut queue.recovery) else {
            return Err(Value::error(NOT_RUN));
        };
        let (lane, link_state, user) = (mode.lane, mode.link_state.clone(), mode.user.clone());
        let has_waited = recovery.retry_at.take().is_some();
        let part = &queue.parts[index];
        let target = self.learn_from(part);
        if queue.is_interrupted {
            return Err(Value::error("UNBLOCKED the blocked request was cancelled"));
        } else if part.is_watched {
            // No other node has watched its keys, so it fails as if one had changed.
            return Err(Value::NullArray);
        } else if queue
            .parts
            .range(index + 1..)
            .any(|later| has_overtaken(later, part))
        {
            return Err(Value::error(NOT_RUN));
        }
        if !has_waited && (target.is_none() || part.redirects >= EAGER_REDIRECTS) {
            if self.now < recovery.since + PATIENCE {
                recovery.retry_at = Some(self.now + RETRY_PAUSE);
                return Ok(());
            }
            let is_down = part.reply.starts_with(b"-CLUSTERDOWN");
            return Err(if is_down {
                Value::Encoded(part.reply.clone())
            } else {
                Value::error(NOT_RUN)
            });
        }
        let (destination, exchange) = (part.destination.clone(), part.framing.exchange);
        let (node, is_asked) = match target {
            Some(target) => target,
            None => (
                self.node_for(&destination, lane, queue)
                    .ok_or(Value::error(NOT_RUN))?,
                false,
            ),
        };
        let link = self
            .link_to(Some(&node), (lane, exchange), &link_state, &user)
            .map_err(|sent| match sent {
                Sent::Refused(error) => Value::error(error),
                Sent::Yes | Sent::Later | Sent::Congested => Value::error(NOT_RUN),
            })?;
        queue.set_reply(index, Vec::new());
        let part = &mut queue.parts[index];
        (part.node, part.redirects) = (node, part.redirects.saturating_add(1));
        self.transmit(queue, index, link, is_asked);
        Ok(())
    }

    /// The node that a redirect leads to, and whether it takes `ASKING`.
    fn learn_from(&mut self, part: &Part) -> Option<(Node, bool)> {
        let upstream = self.pool.upstream.clone();
        // The proxy logs in wherever it is sent, so it goes only where a node would send it.
        let is_credible = |slot: u16, node: &Node| match part.destination {
            Destination::Slot(own, _) => own == slot,
            _ => self.pool.topology.primaries.contains(node),
        };
        match &part.state {
            State::Bounced(Redirect::Ask(slot, node)) if is_credible(*slot, node) => {
                Some((node.clone(), true))
            }
            State::Bounced(Redirect::Moved(slot, node)) if is_credible(*slot, node) => {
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

/// Whether a request is an `EXEC` that depends on a `WATCH`. Both must keep to one slot.
fn check_watch(
    queue: &ClusterQueue,
    to: &Destination,
    merge: &Merge,
    outgoing: &Outgoing<'_>,
) -> Result<bool, Sent> {
    let Some(watch) = queue.watch.as_ref().filter(|_| outgoing.lane == Lane::Own) else {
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

/// Whether `later` has run on the key of `part`, which therefore must not run any more.
fn has_overtaken(later: &Part, part: &Part) -> bool {
    matches!(
        (&later.state, &later.destination, &part.destination),
        (State::Done, Destination::Slot(_, Some(one)), Destination::Slot(_, Some(other))) if one == other
    )
}
