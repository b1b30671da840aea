//! Connections that are logged in and unused, so that a request that needs a new link does not wait
//! for one. `XREAD BLOCK … $` would miss what is added meanwhile.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tokio::io::{AsyncRead, ReadBuf};
use tokio::task::JoinHandle;

use crate::net::Stream;
use crate::upstream::Upstream;
use crate::upstream::discovery::topology::Node;

/// A path can die in silence, so a spare gets a successor after this long, and goes after twice.
const SHELF_LIFE: Duration = Duration::from_secs(30);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);

struct Spare {
    node: Node,
    opened: Instant,
    secret: u64,
    state: State,
}

enum State {
    Opening(JoinHandle<Option<Stream>>),
    Ready(Stream),
    Gone,
}

/// One worker's spare connections.
#[derive(Default)]
pub(super) struct Spares {
    stock: Vec<Spare>,
    failed_at: Option<Instant>,
}

impl Spares {
    /// A connection to `node`, and when it was opened.
    pub fn take(&mut self, node: &Node, upstream: &Upstream) -> Option<(Stream, Instant)> {
        let fits = |spare: &mut Spare| {
            spare.node == *node && matches!(spare.state, State::Ready(_)) && spare.is_fit(upstream)
        };
        let at = self.stock.iter_mut().position(fits)?;
        let mut spare = self.stock.remove(at);
        match std::mem::replace(&mut spare.state, State::Gone) {
            State::Ready(stream) => Some((stream, spare.opened)),
            State::Opening(_) | State::Gone => None,
        }
    }

    pub fn has_one_ready(&self, node: &Node) -> bool {
        (self.stock.iter())
            .any(|spare| spare.node == *node && matches!(spare.state, State::Ready(_)))
    }

    pub fn clear(&mut self) {
        self.stock.clear();
    }

    /// What has ended a link to `node` may have ended these too, in silence.
    pub fn distrust(&mut self, node: &Node) {
        self.stock.retain(|spare| spare.node != *node);
    }

    /// Replaces those that are taken, closed or old.
    pub fn restock(&mut self, primaries: &[Node], upstream: &Arc<Upstream>, now: Instant) {
        if !upstream.is_ready() {
            return self.clear();
        }
        let has_room = |node: &Node| upstream.full_since(node).is_none();
        self.stock.retain_mut(|spare| {
            if let State::Opening(task) = &mut spare.state
                && let Some(opened) = task.now_or_never()
            {
                spare.state = opened.ok().flatten().map_or(State::Gone, State::Ready);
            }
            if matches!(spare.state, State::Gone) {
                self.failed_at = Some(now);
            }
            now < spare.opened + 2 * SHELF_LIFE
                && primaries.contains(&spare.node)
                && has_room(&spare.node)
                && spare.is_fit(upstream)
        });
        if (self.failed_at).is_some_and(|at| now < at + PAUSE_AFTER_FAILURE) {
            return;
        }
        let wanted = upstream.options.spare_connections;
        for node in primaries.iter().filter(|node| has_room(node)) {
            let is_young = |spare: &&Spare| spare.node == *node && now < spare.opened + SHELF_LIFE;
            for _ in self.stock.iter().filter(is_young).count()..wanted {
                self.stock.push(Spare::open(node, upstream, now));
            }
            // The oldest come first.
            let is_ready = |one: &Spare| one.node == *node && matches!(one.state, State::Ready(_));
            let ready = self.stock.iter().filter(|one| is_ready(one)).count();
            let surplus = self.stock.extract_if(.., |one| is_ready(one));
            surplus.take(ready.saturating_sub(wanted)).for_each(drop);
        }
    }
}

impl Spare {
    fn open(node: &Node, upstream: &Arc<Upstream>, now: Instant) -> Self {
        let secret = upstream.options.target.dialer.secret_version();
        let (upstream, to) = (upstream.clone(), node.clone());
        Self {
            node: node.clone(),
            opened: now,
            secret,
            state: State::Opening(tokio::spawn(async move { upstream.dial(&to).await.ok() })),
        }
    }

    fn is_fit(&mut self, upstream: &Upstream) -> bool {
        let is_open = match &mut self.state {
            State::Opening(_) => true,
            // A server says nothing unasked, except to hang up.
            State::Ready(stream) => Pin::new(stream)
                .poll_read(
                    &mut Context::from_waker(Waker::noop()),
                    &mut ReadBuf::new(&mut [0]),
                )
                .is_pending(),
            State::Gone => false,
        };
        is_open
            && self.secret == upstream.options.target.dialer.secret_version()
            && upstream.has_stayed_since(self.opened)
    }
}

impl Drop for Spare {
    fn drop(&mut self) {
        if let State::Opening(task) = &self.state {
            task.abort();
        }
    }
}
