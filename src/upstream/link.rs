//! One connection to the upstream: what has been sent over it, and who waits for each reply.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use futures_util::future::BoxFuture;
use tokio::io::AsyncWrite;
use tokio::sync::oneshot;

use super::fence::Fence;
use super::mirrors::Mirror;
use super::receive::Reader;
use super::topology::Node;
use crate::audit::UserStats;
use crate::client::{ClientKey, Conduct, Lane, Payload, Profile};
use crate::net::Stream;
use crate::resp::{Buffer, OwnedRequest, Value, write_command};

/// Names a link. The index is used again; the serial number is not.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct LinkKey {
    pub index: u32,
    pub serial: u32,
}

pub(super) enum Connection {
    Opening(BoxFuture<'static, Result<(Stream, Node), String>>),
    Open(Stream, Node),
}

/// What the next replies on a link are.
pub(super) enum Awaited {
    /// To a command that puts the link in the right state. Requests are held back until then.
    Setup(Setup),
    /// Of no interest.
    Ignored,
    /// This many, to `MULTI` and the commands that it queues.
    Queued(usize),
    Replies(Batch),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Setup {
    /// If this command fails, so does the link.
    Required(&'static str),
    Optional,
    /// `CLIENT ID`, which is optional too.
    Identity,
}

/// Replies to consecutive requests of one client.
pub(super) struct Batch {
    pub client: ClientKey,
    /// The client's number for the first of them.
    pub ticket: u32,
    pub count: u32,
    pub conduct: Conduct,
    pub is_exec: bool,
    pub fence: Option<Box<Fence>>,
    pub sent: Instant,
}

/// What a link must know of a request to find its reply.
#[derive(Clone, Copy)]
pub(super) struct Manner {
    pub conduct: Conduct,
    /// The number of commands, if it is a transaction.
    pub queued: Option<usize>,
    pub needs_fence: bool,
}

pub(super) struct Link {
    pub key: LinkKey,
    /// `None` means whichever node is the only primary.
    pub node: Option<Node>,
    pub lane: Lane,
    /// The client whose own link it is.
    pub owner: Option<ClientKey>,
    /// Its state, once all setup has been answered.
    pub profile: Profile,
    /// Keeps the mirror user in existence.
    pub mirror: Option<Arc<Mirror>>,
    /// Whose scripts it carries, if it is shared for that.
    pub user: Option<Arc<UserStats>>,
    /// A `CLIENT CACHING` that waits for the request that it is about.
    pub caching: Option<OwnedRequest>,
    pub connection: Connection,
    pub waker: Waker,
    pub awaited: VecDeque<Awaited>,
    pub output: Buffer,
    /// Requests that wait for `pending_setup` replies.
    pub held: Buffer,
    pub pending_setup: usize,
    pub reader: Reader,
    pub upstream_id: Option<i64>,
    /// Those who wait to learn `upstream_id`.
    pub id_requests: Vec<oneshot::Sender<Value>>,
    /// A `CLIENT UNBLOCK` for this link's request, which says whether it worked.
    pub unblocking: Option<BoxFuture<'static, bool>>,
    pub closing: Closing,
    /// When it last made progress, or was last idle.
    pub active: Instant,
    /// Its owner relies on it, so it stays open while idle.
    pub is_needed: bool,
    /// It is in the pool's list of links to flush.
    pub is_dirty: bool,
}

#[derive(Default, PartialEq)]
pub(super) enum Closing {
    #[default]
    No,
    WhenIdle,
    /// Its node is no longer a primary: it takes no more requests, and is not waited for long.
    Retired,
    /// To end a blocked request, it is half-closed as soon as all is written.
    HangingUp,
    HungUp,
    /// Writing failed with this error. The upstream may have said why, so it is read once more.
    Broken(String),
}

pub(super) fn encode(payload: Payload<'_>, out: &mut Vec<u8>) {
    match payload {
        Payload::One(call) => out.extend_from_slice(call.request().bytes()),
        Payload::Transaction(calls) => {
            out.extend(b"*1\r\n$5\r\nMULTI\r\n");
            calls
                .iter()
                .for_each(|call| out.extend(call.request().bytes()));
            out.extend(b"*1\r\n$4\r\nEXEC\r\n");
        }
    }
}

/// The number of commands in a transaction; `None` for a lone request.
#[inline]
pub(super) fn queued(payload: Payload<'_>) -> Option<usize> {
    match payload {
        Payload::One(_) => None,
        Payload::Transaction(calls) => Some(calls.len()),
    }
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

    #[inline]
    pub fn backlog(&self) -> usize {
        self.output.len() + self.held.len()
    }

    /// Notes who waits for the reply to the request that was just written.
    #[inline]
    pub fn expect(&mut self, client: ClientKey, ticket: u32, manner: Manner, now: Instant) {
        let Manner {
            conduct,
            queued,
            needs_fence,
        } = manner;
        match (self.awaited.back_mut(), conduct) {
            (Some(Awaited::Replies(batch)), Conduct::Plain)
                if batch.client.id == client.id
                    && batch.ticket.wrapping_add(batch.count) == ticket
                    && batch.conduct == Conduct::Plain
                    && !batch.is_exec
                    && batch.fence.is_none()
                    && queued.is_none()
                    && !needs_fence =>
            {
                batch.count += 1;
                return;
            }
            (_, Conduct::Silent) => return,
            (_, Conduct::Stream) => return self.reader.is_streaming = true,
            (_, Conduct::Monitor) => self.reader.is_monitoring = true,
            _ => {}
        }
        if let Some(commands) = queued {
            self.wait_for(Awaited::Queued(commands + 1), now);
        }
        let is_exec = queued.is_some();
        let batch = Batch {
            client,
            ticket,
            count: 1,
            conduct,
            is_exec,
            fence: needs_fence.then(|| Box::new(Fence::raise(self.sink()))),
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

    #[inline]
    pub fn serves(&self, user: &Arc<UserStats>) -> bool {
        self.user.as_ref().is_none_or(|own| Arc::ptr_eq(own, user))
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
        self.pending_setup > 0 || matches!(self.connection, Connection::Opening(_))
    }

    pub fn address(&self) -> Option<&Node> {
        match &self.connection {
            Connection::Open(_, address) => Some(address),
            Connection::Opening(_) => self.node.as_ref(),
        }
    }

    /// Writes what the socket takes.
    #[inline]
    pub fn flush(&mut self, now: Instant) {
        if matches!(self.closing, Closing::Broken(_) | Closing::HungUp) {
            return;
        }
        if let Poll::Ready(Err(error)) = self.poll_flush(now) {
            self.closing = Closing::Broken(error.to_string());
            self.waker.wake_by_ref();
        }
    }

    #[inline]
    fn poll_flush(&mut self, now: Instant) -> Poll<io::Result<()>> {
        let Connection::Open(stream, _) = &mut self.connection else {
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
    pub fn is_blocking(&self) -> bool {
        matches!(self, Self::Replies(batch) if batch.conduct.blocks() && !batch.is_exec)
    }
}
