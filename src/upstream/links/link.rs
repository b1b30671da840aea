//! One connection to the upstream: what has been sent over it, and who waits for each reply.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use futures_util::future::BoxFuture;
use tokio::io::AsyncWrite;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::fence::Fence;
use super::framing::Framing;
use super::receive::ReplyReader;
use super::unblock::Unblocking;
use crate::audit::UserStats;
use crate::client::{ClientKey, Exchange, Lane, LinkState};
use crate::net::Stream;
use crate::resp::{Buffer, OwnedRequest, Value, write_command};
use crate::upstream::discovery::topology::Node;
use crate::upstream::mirrors::Mirror;

/// So many bytes are written from where they are, since a copy would cost more than the call.
pub(super) const WORTH_A_WRITE: usize = 64 << 10;

/// Names a link. The index is used again; the serial number is not.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(in crate::upstream) struct LinkKey {
    pub index: u32,
    pub serial: u32,
}

/// A connected socket, where it leads, and for an own link its place among its user's.
pub(in crate::upstream) type Opened = (Stream, Node, Option<OwnedSemaphorePermit>);

/// A link's socket.
pub(in crate::upstream) enum Socket {
    Opening(BoxFuture<'static, Result<Opened, String>>),
    Open(Opened),
}

/// What the next replies on a link are.
pub(in crate::upstream) enum Awaited {
    /// To a command that puts the link in the right state. Requests are held back until then.
    Setup(Setup),
    /// Of no interest.
    Ignored,
    /// To `AUTH` with a new password.
    Login,
    /// To `MULTI`, and then to this many commands that it queues.
    Multi(usize),
    Queued(usize),
    /// To the unknown command that stands in for a fence that may have been refused.
    Probe,
    Replies(Batch),
}

/// How much a link depends on a command that sets it up.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::upstream) enum Setup {
    /// If this command fails, so does the link.
    Required(&'static str),
    Optional,
    /// `CLIENT ID`, which is optional too.
    Identity,
    /// `INFO server`, likewise.
    Server,
}

/// Replies to consecutive requests of one client.
pub(in crate::upstream) struct Batch {
    pub client: ClientKey,
    /// The client's number for the first of them.
    pub ticket: u32,
    pub count: u32,
    pub exchange: Exchange,
    pub is_exec: bool,
    pub fence: Option<Box<Fence>>,
    pub sent: Instant,
}

/// One connection to the upstream.
pub(in crate::upstream) struct Link {
    pub key: LinkKey,
    /// `None` means whichever node is the only primary.
    pub node: Option<Node>,
    pub lane: Lane,
    /// The client whose own link it is.
    pub owner: Option<ClientKey>,
    /// Its state, once all setup has been answered.
    pub state: LinkState,
    /// Keeps the mirror user in existence.
    pub mirror: Option<Arc<Mirror>>,
    /// Likewise for those that it may be logged in as until its setup is answered.
    pub earlier_mirrors: Vec<Arc<Mirror>>,
    /// Whose it is, unless all users share it.
    pub user: Option<Arc<UserStats>>,
    /// What an own link takes its permit from.
    pub slots: Option<Arc<Semaphore>>,
    /// How much of its backlog the pool has counted.
    pub counted: usize,
    /// A `CLIENT CACHING` that waits for the request that it is about.
    pub caching: Option<OwnedRequest>,
    pub socket: Socket,
    pub opened: Instant,
    /// The version of the proxy's password that it has last tried.
    pub secret: u64,
    /// When to try that again, if it was refused.
    pub next_login: Option<Instant>,
    pub waker: Waker,
    pub awaited: VecDeque<Awaited>,
    pub output: Buffer,
    /// Requests that wait for `pending_setup` replies.
    pub held: Buffer,
    pub pending_setup: usize,
    pub reader: ReplyReader,
    pub upstream_id: Option<i64>,
    /// Of the server at which `upstream_id` holds.
    pub run_id: Option<String>,
    /// Those who wait to learn `upstream_id`.
    pub id_requests: Vec<oneshot::Sender<Value>>,
    pub unblocking: Option<Box<Unblocking>>,
    pub closing: Closing,
    /// When it last made progress, or was last idle.
    pub active: Instant,
    /// Its owner relies on it, so it stays open while idle.
    pub is_needed: bool,
    /// It is in the pool's list of links to flush.
    pub is_dirty: bool,
}

/// Whether a link is on its way out.
#[derive(Default, PartialEq)]
pub(in crate::upstream) enum Closing {
    #[default]
    No,
    WhenIdle,
    /// It has stalled with requests that may not time out. It takes no more, and closes when idle.
    Stalled,
    /// Its server is no longer a primary: it takes no more requests, and is not waited for long.
    Retired,
    /// To end a blocked request, it is half-closed as soon as all is written.
    HangingUp,
    HungUp,
    /// Its blocking request was ended before it could be sent, and never is.
    Cancelled,
    /// Writing failed with this error. The upstream may have said why, so it is read once more.
    Broken(String),
}

impl Link {
    /// Where requests are written.
    #[inline]
    pub fn sink(&mut self) -> &mut Vec<u8> {
        match self.pending_setup {
            0 => self.output.tail(),
            _ => self.held.tail(),
        }
    }

    /// Writes what the socket takes of a large request, if nothing stands before it.
    #[inline]
    pub fn write_ahead(&mut self, bytes: &[u8]) -> usize {
        let is_clear = self.pending_setup == 0 && self.output.is_empty();
        match &mut self.socket {
            Socket::Open((stream, ..))
                if bytes.len() >= WORTH_A_WRITE && is_clear && self.closing == Closing::No =>
            {
                stream.write_now(bytes, &self.waker)
            }
            _ => 0,
        }
    }

    #[inline]
    pub fn backlog(&self) -> usize {
        self.output.len() + self.held.len()
    }

    /// Notes who waits for the reply to the request that was just written.
    #[inline]
    pub fn expect(&mut self, client: ClientKey, ticket: u32, framing: Framing, now: Instant) {
        let Framing {
            exchange,
            queued,
            fence,
        } = framing;
        match (self.awaited.back_mut(), exchange) {
            (Some(Awaited::Replies(batch)), Exchange::Prompt)
                if batch.client.id == client.id
                    && batch.ticket.wrapping_add(batch.count) == ticket
                    && batch.exchange == Exchange::Prompt
                    && !batch.is_exec
                    && batch.fence.is_none()
                    && queued.is_none()
                    && fence.is_none() =>
            {
                batch.count += 1;
                return;
            }
            (_, Exchange::Silent) => return,
            (_, Exchange::Stream) => return self.reader.is_streaming = true,
            (_, Exchange::Monitor) => self.reader.is_monitoring = true,
            _ => {}
        }
        if let Some(commands) = queued {
            self.wait_for(Awaited::Multi(commands), now);
        }
        let is_exec = queued.is_some();
        let batch = Batch {
            client,
            ticket,
            count: 1,
            exchange,
            is_exec,
            fence,
            sent: now,
        };
        self.wait_for(Awaited::Replies(batch), now);
    }

    #[inline]
    pub fn wait_for(&mut self, awaited: Awaited, now: Instant) {
        if self.awaited.is_empty() {
            self.active = now;
        }
        self.awaited.push_back(awaited);
    }

    /// Sends a command whose reply does not matter.
    pub fn mention(&mut self, command: &str, now: Instant) {
        write_command(self.sink(), &[command.as_bytes()]);
        self.wait_for(Awaited::Ignored, now);
    }

    /// Whether it is this user's; `None` stands for everyone.
    #[inline]
    pub fn is_of(&self, user: Option<&Arc<UserStats>>) -> bool {
        self.user.as_ref().map(Arc::as_ptr) == user.map(Arc::as_ptr)
    }

    /// Whether it could be closed without anybody noticing.
    pub fn is_spare(&self) -> bool {
        !self.is_needed && self.awaited.is_empty() && self.backlog() == 0
    }

    pub fn retire(&mut self, now: Instant) {
        if matches!(
            self.closing,
            Closing::No | Closing::WhenIdle | Closing::Stalled
        ) {
            (self.closing, self.active) = (Closing::Retired, now);
        }
    }

    #[inline]
    pub fn takes_requests(&self) -> bool {
        !matches!(self.closing, Closing::Retired | Closing::Stalled)
    }

    pub fn has_requests(&self) -> bool {
        self.awaited
            .iter()
            .any(|awaited| matches!(awaited, Awaited::Replies(_)))
    }

    pub fn has_blocking_request(&self) -> bool {
        self.awaited.back().is_some_and(Awaited::is_blocking)
    }

    /// Whether no request that it carries can have reached the upstream.
    pub fn has_sent_nothing(&self) -> bool {
        self.pending_setup > 0 || matches!(self.socket, Socket::Opening(_))
    }

    pub fn address(&self) -> Option<&Node> {
        match &self.socket {
            Socket::Open((_, address, _)) => Some(address),
            Socket::Opening(_) => self.node.as_ref(),
        }
    }

    /// Writes what the socket takes.
    #[inline]
    pub fn flush(&mut self, now: Instant) {
        if matches!(
            self.closing,
            Closing::Broken(_) | Closing::HungUp | Closing::Cancelled
        ) {
            return;
        }
        if let Poll::Ready(Err(error)) = self.poll_flush(now) {
            self.closing = Closing::Broken(error.to_string());
            self.waker.wake_by_ref();
        }
    }

    #[inline]
    fn poll_flush(&mut self, now: Instant) -> Poll<io::Result<()>> {
        let Socket::Open((stream, ..)) = &mut self.socket else {
            return Poll::Pending;
        };
        let (mut stream, mut context) = (Pin::new(stream), Context::from_waker(&self.waker));
        while !self.output.is_empty() {
            match std::task::ready!(
                stream
                    .as_mut()
                    .poll_write(&mut context, self.output.filled())
            )? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.output.consume(written),
            }
            // On a shared link, other clients' requests would hide a stall.
            if self.owner.is_some() {
                self.active = now;
            }
        }
        std::task::ready!(stream.as_mut().poll_flush(&mut context))?;
        if self.closing == Closing::HangingUp && self.pending_setup == 0 {
            std::task::ready!(stream.poll_shutdown(&mut context))?;
            (self.closing, self.active) = (Closing::HungUp, now);
        }
        Poll::Ready(Ok(()))
    }
}

impl Awaited {
    /// How many replies it stands for, that to a lone request's fence included.
    pub fn replies(&self) -> usize {
        match self {
            Self::Setup(_) | Self::Ignored | Self::Login | Self::Probe => 1,
            Self::Multi(count) => count + 1,
            Self::Queued(count) => *count,
            Self::Replies(batch) => {
                batch.count as usize + usize::from(batch.fence.is_some() && !batch.is_exec)
            }
        }
    }

    pub fn is_blocking(&self) -> bool {
        matches!(self, Self::Replies(batch) if batch.exchange.blocks() && !batch.is_exec)
    }
}
