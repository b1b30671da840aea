//! What a session asks of the upstream side. Nothing can be forwarded without a [`Permit`].

use std::sync::Arc;

use super::cursors::Cursors;
use super::scripts::Shelf;
use crate::acl::{MirrorRules, Namespace, Permit, Ticket};
use crate::audit::UserStats;
use crate::catalog::{Catalog, Command, CommandId, TransactionVerb, Verb};
use crate::memory::Account;
use crate::resp::{OwnedRequest, Protocol, Request};

/// A request that may go to the upstream.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    command: Option<&'a Command>,
    request: Request<'a>,
    ticket: Option<&'a Ticket>,
}

impl<'a> Call<'a> {
    #[inline]
    pub(super) fn permitted(permit: &'a Permit<'a>, command: &'a Command) -> Self {
        Self {
            command: Some(command),
            request: permit.request(),
            ticket: permit.ticket(),
        }
    }

    pub fn is_exec(self) -> bool {
        (self.command).is_some_and(|one| one.verb == Verb::Transaction(TransactionVerb::Exec))
    }

    /// `None` for a command that no table knows.
    pub fn command(self) -> Option<&'a Command> {
        self.command
    }

    #[inline]
    pub fn request(self) -> Request<'a> {
        self.request
    }

    /// Set for a script whose calls are to be learned.
    pub fn ticket(self) -> Option<&'a Ticket> {
        self.ticket
    }
}

/// The right to make calls that carry out a permitted request.
#[derive(Clone)]
pub(super) struct Mandate {
    mirror: Option<Arc<MirrorRules>>,
    ticket: Option<Arc<Ticket>>,
}

impl Mandate {
    pub fn of(permit: &Permit<'_>) -> Self {
        Self {
            mirror: permit.mirror().cloned(),
            ticket: permit.ticket().copied().map(Arc::new),
        }
    }

    pub fn calls<C: FromIterator<OwnedCall>>(
        &self,
        requests: Vec<OwnedRequest>,
        catalog: &Catalog,
    ) -> C {
        let call = |request: OwnedRequest| OwnedCall {
            command: catalog.resolve(request.as_request()).ok().map(|c| c.id),
            request,
            mirror: self.mirror.clone(),
            ticket: self.ticket.clone(),
        };
        requests.into_iter().map(call).collect()
    }
}

/// A call that carries out part of a permitted request, such as one channel of a `SUBSCRIBE`.
pub(super) struct OwnedCall {
    command: Option<CommandId>,
    request: OwnedRequest,
    mirror: Option<Arc<MirrorRules>>,
    ticket: Option<Arc<Ticket>>,
}

impl OwnedCall {
    /// The mirror user that it must run as.
    pub fn mirror(&self) -> Option<&Arc<MirrorRules>> {
        self.mirror.as_ref()
    }

    pub fn footprint(&self) -> usize {
        self.request.footprint()
    }

    pub fn as_call<'a>(&'a self, catalog: &'a Catalog) -> Call<'a> {
        Call {
            command: self.command.map(|id| catalog.command(id)),
            request: self.request.as_request(),
            ticket: self.ticket.as_deref(),
        }
    }
}

/// What is sent for one reply.
#[derive(Clone, Copy)]
pub enum Payload<'a> {
    One(Call<'a>),
    /// To be sent between `MULTI` and `EXEC`. Only the reply to `EXEC` comes back. An `EXEC` among
    /// the calls has conditions, and takes the place of the bare one.
    Transaction(&'a [Call<'a>]),
}

/// The state that a link must be in to carry a request.
#[derive(Clone, Default, PartialEq)]
pub struct LinkState {
    pub db: u32,
    pub protocol: Protocol,
    pub no_touch: bool,
    /// Logged in as this mirror user, in place of the proxy's own.
    pub mirror: Option<Arc<MirrorRules>>,
}

/// Which link a request goes over. All but `Own` are shared between clients.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Lane {
    #[default]
    Quick,
    /// Deep pipelines and large values, kept apart so that nobody else queues behind them.
    Bulk,
    /// One user's scripts, kept apart so that others get the upstream's `BUSY` while one runs.
    Scripts,
    /// Pops that stand in for blocking ones. They never time out, or an element could be lost.
    /// One that cannot go at once, or comes back unrun, gets `NOT_TRIED`: only the blocking form
    /// may wait, since only that is ended when its client leaves or loses its right.
    Pops,
    Own,
}

/// The error for a pop that has not run in `Lane::Pops`. No client gets it.
pub const NOT_TRIED: &str = "ERR the pop was not tried";

/// What the upstream sends back for a request, and when.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Exchange {
    /// One reply, promptly.
    #[default]
    Prompt,
    /// One reply, whenever.
    Blocking,
    /// Blocking, and about the client's earlier writes on other connections.
    AfterWrites,
    /// Must get through while a script is busy, when `SELECT` would not.
    Urgent,
    Watch,
    /// Answered by one (un)subscribe confirmation, among messages.
    Confirmed,
    /// The `PING` of a RESP2 subscriber: one reply, among messages.
    Pong,
    /// One reply, then a line for every command that the server runs.
    Monitor,
    /// No reply.
    Silent,
    /// From here on the server sends a replication stream, which is not all RESP.
    Stream,
}

impl Exchange {
    pub fn blocks(self) -> bool {
        matches!(self, Self::Blocking | Self::AfterWrites)
    }

    #[inline]
    pub fn is_among_messages(self) -> bool {
        matches!(self, Self::Confirmed | Self::Pong)
    }

    #[inline]
    pub fn has_reply(self) -> bool {
        !matches!(self, Self::Silent | Self::Stream)
    }
}

/// Where a session wants a payload to go.
#[derive(Clone, Copy, Default)]
pub(super) struct Way {
    pub lane: Lane,
    pub exchange: Exchange,
    /// In place of the selected one.
    pub db: Option<u32>,
}

impl Way {
    #[inline]
    pub fn new(lane: Lane, exchange: Exchange) -> Self {
        Self {
            lane,
            exchange,
            db: None,
        }
    }
}

/// What a link may send unasked.
#[derive(Clone, Copy, PartialEq)]
pub enum Unasked {
    Nothing,
    /// Messages and invalidations.
    Pushes,
    PushesAndMonitorLines,
}

/// A payload, and all that decides its way.
#[derive(Clone, Copy)]
pub struct Outgoing<'a> {
    pub payload: Payload<'a>,
    pub lane: Lane,
    pub exchange: Exchange,
    pub state: &'a LinkState,
    /// What its link may send meanwhile.
    pub unasked: Unasked,
    /// The Lua debugger would take whatever follows a script for one of its own commands.
    pub is_debugged: bool,
    /// Who is charged for an own link, and whose lane a script takes.
    pub user: &'a Arc<UserStats>,
    pub account: &'a Account,
    pub namespace: Option<&'a Namespace>,
    pub scripts: Shelf<'a>,
    pub cursors: &'a Cursors,
}

/// What has become of an outgoing request.
#[must_use]
pub enum Sent {
    /// Its reply will come after those to the client's earlier requests.
    Yes,
    /// It could overtake an earlier request: offer it again when more replies have come.
    Later,
    /// The upstream is slow to take requests: offer it again in a moment.
    Congested,
    /// Something is being found out for it: offer it again in a millisecond.
    Shortly,
    /// Not sent; holds the error for the client.
    Refused(String),
}

/// How to end a blocked request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interrupt {
    AsTimeout,
    AsError,
    /// Pass the client's end of input on. A reply that is ready still arrives.
    HangUp,
}

/// Where the keys of a Cluster are.
#[derive(Clone, Copy, PartialEq)]
pub struct Placement {
    /// Another number means that some may be elsewhere.
    pub version: u32,
    pub is_changing: bool,
}

/// The upstream, as one client sees it.
pub trait Forwarder {
    fn send(&mut self, outgoing: Outgoing<'_>) -> Sent;

    /// Forgets the keys that the client watches.
    fn unwatch(&mut self);

    /// Closes the client's own links, on which nothing is awaited.
    fn release_own(&mut self);

    /// Reports that forwarded commands changed the own link's database or protocol.
    fn own_changed(&mut self, change: &dyn Fn(&mut LinkState));

    fn interrupt(&mut self, how: Interrupt);

    /// `None` where one server has all the keys.
    fn placement(&self) -> Option<Placement> {
        None
    }
}
