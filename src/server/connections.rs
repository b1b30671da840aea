//! A worker's clients: each a socket, a session and a route.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use foldhash::{HashMap, HashSet};
use futures_util::future::BoxFuture;
use slab::Slab;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use super::accept::ClientSlot;
use super::jobs::Yield;
use super::mail::Receipt;
use crate::acl::Name;
use crate::client::{ClientKey, Env, Session};
use crate::net::Stream;
use crate::upstream::{Clients, Pool, Route};

/// Reads of one client in a turn, before the others get theirs. The last only finds nothing.
const READS_PER_TURN: usize = 2;
/// What TLS may hold of the bytes that the socket would not take.
const TLS_BACKLOG: usize = 64 << 10;

/// Buffers of this size are given back even by a busy client.
const LARGE_BUFFERS: usize = 4 << 20;

/// What a client has done since `shrink_idle` last looked.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Activity {
    Fresh,
    Quiet,
    /// It has given its buffers back, and is not looked at again until it does something.
    Shrunk,
}

/// One client, with its socket.
pub(super) struct Connection {
    pub stream: Stream,
    pub session: Session,
    pub route: Route,
    pub waker: Waker,
    pub job: Option<BoxFuture<'static, Yield>>,
    /// The user under whom `Connections` has it.
    pub filed_under: Option<Name>,
    /// Held until a blocked request that has lost its right is over.
    pub receipts: Vec<Receipt>,
    /// The socket has not been read to the end, so it will not wake the client.
    pub has_unread: bool,
    /// TLS holds bytes that the socket would not take.
    pub has_unflushed: bool,
    /// It is in the list of clients to finish in this turn.
    pub is_due: bool,
    pub activity: Activity,
    pub timer: Option<Instant>,
    pub client_slot: ClientSlot,
}

impl Connection {
    /// Reads what has come, and handles the requests in it.
    #[inline]
    pub fn read(
        &mut self,
        scratch: &mut [u8],
        pool: &mut Pool,
        env: &Env<'_>,
        is_current: impl Fn() -> bool,
    ) {
        self.has_unread = true;
        for _ in 0..READS_PER_TURN {
            if !self.session.wants_input() {
                return;
            }
            let mut context = Context::from_waker(&self.waker);
            let mut fresh = ReadBuf::new(scratch);
            let mut limited = (&mut self.stream).take(fresh.capacity() as u64);
            let in_place = (self.session)
                .read_in_place(|room| pin!(limited.read_buf(room)).poll(&mut context));
            let read = in_place.unwrap_or_else(|| {
                let read = Pin::new(&mut self.stream).poll_read(&mut context, &mut fresh);
                read.map_ok(|()| fresh.filled().len())
            });
            match read {
                Poll::Pending => return self.has_unread = false,
                Poll::Ready(Ok(0)) => self.session.input_ended(),
                Poll::Ready(Ok(_)) if is_current() => {
                    self.route
                        .advance(&mut self.session, fresh.filled(), pool, env)
                }
                // These may have been sent after a change to the policy that `env` is too old for.
                Poll::Ready(Ok(_)) => return self.session.store_input(fresh.filled()),
                Poll::Ready(Err(_)) => self.session.output_failed(),
            }
        }
    }

    #[inline]
    pub fn write(&mut self, env: &Env<'_>) {
        let mut context = Context::from_waker(&self.waker);
        loop {
            let output = self.session.writable(env);
            if output.is_empty() {
                break;
            }
            self.has_unflushed = true;
            match Pin::new(&mut self.stream).poll_write(&mut context, output) {
                Poll::Pending => return,
                Poll::Ready(Ok(0) | Err(_)) => self.session.output_failed(),
                Poll::Ready(Ok(count)) => self.session.written(count),
            }
        }
        if self.has_unflushed {
            self.has_unflushed = Pin::new(&mut self.stream)
                .poll_flush(&mut context)
                .is_pending();
        }
    }

    /// Gives back the memory of buffers that are not in use.
    pub fn shrink(&mut self) {
        self.session.shrink();
        self.route.shrink();
        self.settle();
    }

    /// Counts the memory that it really holds.
    #[inline]
    pub fn settle(&self) {
        let in_tls = usize::from(self.has_unflushed) * TLS_BACKLOG + self.stream.unfinished_input();
        let footprint = self.session.footprint() + self.route.footprint() + in_tls;
        self.session.account().settle(footprint);
    }

    /// Gives the session the result of its job, if that is there.
    #[inline]
    pub fn poll_job(&mut self, env: &Env<'_>) {
        if let Some(job) = &mut self.job
            && let Poll::Ready(result) = job.as_mut().poll(&mut Context::from_waker(&self.waker))
        {
            self.job = None;
            match result {
                Yield::Reply(reply) => self.session.job_done(reply),
                Yield::Part(bytes, rest) => self.session.job_goes_on(&bytes, rest, env),
            }
        }
    }
}

/// Ends TLS properly, if that can be done at once.
pub(super) fn say_goodbye(stream: &mut Stream) {
    let _ = Pin::new(stream).poll_shutdown(&mut Context::from_waker(Waker::noop()));
}

/// A worker's clients, by slot.
#[derive(Default)]
pub(super) struct Connections {
    pub slab: Slab<Box<Connection>>,
    /// The slots of the clients to finish in this turn.
    pub due: Vec<u32>,
    /// The slots of those that are not `Activity::Shrunk`, and of some that have left.
    pub unshrunk: Vec<u32>,
    by_user: HashMap<Name, HashSet<u32>>,
}

impl Connections {
    /// Notes who the client is. To be called in every turn in which that may have changed.
    #[inline]
    pub fn file(&mut self, slot: u32) {
        let Some(client) = self.slab.get_mut(slot as usize) else {
            return;
        };
        let user = client.session.user();
        let address = |name: &Name| Arc::as_ptr(name).addr();
        if user.map(address) != client.filed_under.as_ref().map(address) {
            let user = user.cloned();
            let before = std::mem::replace(&mut client.filed_under, user.clone());
            self.unfile(before.as_ref(), slot);
            if let Some(user) = user {
                self.by_user.entry(user).or_default().insert(slot);
            }
        }
    }

    fn unfile(&mut self, user: Option<&Name>, slot: u32) {
        if let Some(user) = user
            && let Some(slots) = self.by_user.get_mut(user)
            && slots.remove(&slot)
            && slots.is_empty()
        {
            self.by_user.remove(user);
        }
    }

    pub fn remove(&mut self, slot: u32) -> Option<Box<Connection>> {
        let client = self.slab.try_remove(slot as usize)?;
        self.unfile(client.filed_under.as_ref(), slot);
        Some(client)
    }

    pub fn slots(&self) -> impl Iterator<Item = u32> {
        self.slab.iter().map(|(slot, _)| slot as u32)
    }

    pub fn slots_of(&self, user: &Name) -> impl Iterator<Item = u32> {
        self.by_user.get(user).into_iter().flatten().copied()
    }

    /// Finds the client in a slot, and has it finished in this turn.
    #[inline]
    pub fn wake_slot(&mut self, slot: u32) -> Option<&mut Connection> {
        let connection = self.slab.get_mut(slot as usize)?;
        if !std::mem::replace(&mut connection.is_due, true) {
            self.due.push(slot);
        }
        Some(connection)
    }

    #[inline]
    pub fn wake_client(&mut self, key: ClientKey) -> Option<&mut Connection> {
        self.wake_slot(key.slot)
            .filter(|connection| connection.session.key() == key)
    }

    /// Evicts the clients of those deleted users whose name has been given to a new user since.
    pub fn evict_namesakes(&mut self, deleted_users: &[Name], env: &Env<'_>) {
        for user in deleted_users {
            let slots: Vec<_> = self.slots_of(user).collect();
            for slot in slots.into_iter().filter(|_| env.policy.has_user(user)) {
                if let Some(client) = self.wake_slot(slot) {
                    client.session.evict(env);
                }
            }
        }
    }

    /// Frees the buffers of those that have done nothing since the last call.
    pub fn shrink_idle(&mut self) {
        self.unshrunk.sort_unstable();
        self.unshrunk.dedup();
        self.unshrunk.retain(|slot| {
            let Some(client) = self.slab.get_mut(*slot as usize) else {
                return false;
            };
            let is_busy = client.activity == Activity::Fresh;
            if !is_busy || client.session.account().held() > LARGE_BUFFERS {
                client.shrink();
            }
            client.activity = if is_busy {
                Activity::Quiet
            } else {
                Activity::Shrunk
            };
            is_busy
        });
    }

    pub fn wake_all(&mut self, mut visit: impl FnMut(&mut Connection)) {
        for (slot, connection) in &mut self.slab {
            if !std::mem::replace(&mut connection.is_due, true) {
                self.due.push(slot as u32);
            }
            visit(connection);
        }
    }
}

impl Clients for Connections {
    #[inline]
    fn wake(&mut self, key: ClientKey) -> Option<(&mut Session, &mut Route)> {
        let connection = self.wake_client(key)?;
        Some((&mut connection.session, &mut connection.route))
    }

    fn write_through(&mut self, key: ClientKey, ticket: u32, piece: &[u8], env: &Env<'_>) -> usize {
        let client = self.wake_client(key);
        let Some(client) = client.filter(|client| client.route.streams(ticket)) else {
            return 0;
        };
        client.write(env);
        if !client.session.lets_reply_through(env) {
            return 0;
        }
        let written = client.stream.write_now(piece, &client.waker);
        client.has_unflushed = true;
        client.session.written(written);
        written
    }
}
