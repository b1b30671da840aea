//! What becomes of a worker's links as time passes and the topology changes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::link::{Awaited, Closing, Link};
use super::pool::group_of;
use super::receive::Failure;
use crate::audit::UserStats;
use crate::client::{Env, Lane};
use crate::upstream::discovery::topology::Node;
use crate::upstream::{Clients, Pool, Upstream};

/// An own link that nothing needs is kept this long, for a client that blocks in a loop.
const OWN_LINGER: Duration = Duration::from_secs(1);
const SHARED_LINGER: Duration = Duration::from_secs(60);
/// How long a link that is being closed may take to say what it still has to.
const LAST_WORDS: Duration = Duration::from_secs(1);
const SHRINK_AFTER: Duration = Duration::from_secs(1);
/// A buffer of this size is given back as soon as it is mostly empty.
const LARGE_BUFFER: usize = 4 << 20;
const NO_LONGER_PRIMARY: &str = "it is no longer the primary";
/// An upstream that does not say its role may be meant to be a replica, and must not be dialled for
/// every write.
const TRIAL: Duration = Duration::from_millis(250);

impl Link {
    /// After `READONLY`: retires the link if a primary was expected, and says whether it did.
    pub(super) fn leave_replica(&mut self, upstream: &Upstream, now: Instant) -> bool {
        upstream.wants_look.notify_one();
        let leaves = self.node.is_none()
            && self.closing != Closing::Retired
            && upstream.audit.stats.upstream_is_primary.load(Relaxed) == 1
            && now >= self.opened + TRIAL;
        if leaves {
            self.retire(now);
        }
        leaves
    }

    /// Whether its tried pops have had their time, and all of their clients have left.
    fn is_deserted(&self, clients: &mut impl Clients, now: Instant) -> bool {
        let is_wanted = |awaited: &Awaited| match awaited {
            Awaited::Replies(batch) => {
                now < batch.sent + LAST_WORDS
                    || (clients.wake(batch.client)).is_some_and(|(one, _)| !one.may_have_left())
            }
            _ => false,
        };
        self.lane == Lane::Pops && self.has_requests() && !self.awaited.iter().any(is_wanted)
    }

    /// Why the link must be given up although reading has not failed.
    pub(super) fn doom(&self) -> Option<Failure> {
        match &self.closing {
            Closing::Broken(cause) => Some(cause.clone()),
            Closing::HangingUp | Closing::HungUp if self.has_requests() => None,
            Closing::HangingUp | Closing::HungUp | Closing::Cancelled => {
                Some("it was closed to end a blocked request".into())
            }
            Closing::Retired if self.node.is_none() && self.awaited.is_empty() => {
                Some(NO_LONGER_PRIMARY.into())
            }
            _ => None,
        }
    }
}

impl Pool {
    /// Gives up links that have stalled, closes those that nobody uses, and frees idle buffers.
    pub fn tidy(&mut self, clients: &mut impl Clients, env: &Env<'_>) {
        let timeout = self.upstream.options.timeout;
        let (mut stalled, mut unused) = (Vec::new(), Vec::new());
        let live: Vec<_> = self.topology.live().cloned().collect();
        self.prepare_for_stalls(env.now);
        self.hurry_unblocking(env.now);
        (self.spares).restock(&live, &self.upstream, env.now);
        for (_, link) in &mut self.links {
            if link.renew_login(&self.upstream, env.now) {
                link.waker.wake_by_ref();
            }
            let quiet = env.now.duration_since(link.active);
            let is_ending = matches!(link.closing, Closing::Retired | Closing::HungUp);
            match link.awaited.front() {
                _ if is_ending && quiet >= LAST_WORDS => stalled.push((link.key, LAST_WORDS)),
                Some(awaited) if awaited.is_blocking() => {}
                Some(_) if quiet >= LAST_WORDS && link.is_deserted(clients, env.now) => {
                    stalled.push((link.key, LAST_WORDS));
                }
                Some(_) if timeout.is_zero() || quiet < timeout => {}
                Some(_) if link.lane == Lane::Pops && !link.has_sent_nothing() => {
                    if matches!(link.closing, Closing::No | Closing::WhenIdle) {
                        link.closing = Closing::Stalled;
                        self.upstream.suspect();
                    }
                }
                Some(_) => stalled.push((link.key, timeout)),
                None if !link.is_spare() => {}
                // Another of its user's clients may be waiting for its place.
                None if (link.slots.as_ref()).is_some_and(|all| all.available_permits() == 0) => {
                    unused.push(link.key);
                }
                None if matches!(link.closing, Closing::WhenIdle | Closing::Stalled) => {
                    unused.push(link.key)
                }
                None if quiet
                    >= if link.owner.is_some() {
                        OWN_LINGER
                    } else {
                        SHARED_LINGER
                    } =>
                {
                    unused.push(link.key)
                }
                None => {}
            }
            if quiet >= SHRINK_AFTER || link.output.footprint() > LARGE_BUFFER {
                link.output.shrink();
                link.reader.shrink();
            }
        }
        for (key, limit) in stalled {
            self.upstream.suspect();
            let cause = format!(
                "timed out after {} with no progress",
                humantime::format_duration(limit)
            );
            // A half-close that the server has not answered may have ended nothing.
            if let Some(link) = self
                .link(key)
                .filter(|link| link.closing == Closing::HungUp)
            {
                link.closing = Closing::Broken(cause.clone());
            }
            self.fail(key, &cause, clients, env);
        }
        for key in unused {
            let owner = self.close(key).and_then(|link| link.owner);
            if let Some((_, route)) = owner.and_then(|owner| clients.wake(owner)) {
                route.forget(key);
            }
        }
    }

    /// After a change of policy, mirror users may have gone out of use; their links keep them alive.
    /// `None` stands for every user.
    pub fn release_mirrors(&mut self, user: Option<&Arc<UserStats>>) {
        let own = user.and_then(|user| self.shared.get(&group_of(Some(user))));
        let all = user.is_none().then(|| self.shared.values());
        for key in own.into_iter().chain(all.into_iter().flatten()).flatten() {
            let link = &mut self.links[key.index as usize];
            if link.mirror.is_some() && link.closing == Closing::No {
                link.closing = Closing::WhenIdle;
            }
        }
    }

    /// Takes up the newest topology, and leaves the servers that are primaries no longer.
    pub fn follow_topology(&mut self, clients: &mut impl Clients, env: &Env<'_>) {
        self.refresh_topology(env.now);
        // A subscriber may need links to other nodes now.
        let needed = self.links.iter().filter(|(_, link)| link.is_needed);
        for owner in needed.filter_map(|(_, link)| link.owner) {
            clients.wake(owner);
        }
        let mut lost = Vec::new();
        for (_, link) in self
            .links
            .iter_mut()
            .filter(|(_, link)| link.node.is_none())
        {
            if (link.address()).is_some_and(|node| !self.topology.primaries.contains(node)) {
                lost.push((link.key, NO_LONGER_PRIMARY));
            } else if self.upstream.has_stayed_since(link.opened) {
                continue;
            } else if link.owner.is_some() {
                lost.push((link.key, "its address now leads to another server"));
            } else {
                link.retire(env.now);
            }
        }
        for (key, cause) in lost {
            self.fail(key, cause, clients, env);
        }
    }

    /// A Cluster node that has lost its slots redirects what it still gets, so its links may finish.
    pub(in crate::upstream) fn refresh_topology(&mut self, now: Instant) {
        let topology = self.upstream.topology.borrow().clone();
        if Arc::ptr_eq(&topology, &self.topology) {
            return;
        }
        let previous = std::mem::replace(&mut self.topology, topology);
        self.epoch = self.epoch.wrapping_add(1);
        let has_left = |node: &Node| {
            previous.primaries.contains(node) && !self.topology.primaries.contains(node)
        };
        for (_, link) in &mut self.links {
            if link.node.as_ref().is_some_and(has_left) {
                link.retire(now);
            }
        }
    }
}
