//! What a session asks of the upstream side. Nothing can be forwarded without a [`Permit`].

use std::sync::Arc;

use crate::acl::{MirrorRules, Permit};
use crate::audit::UserStats;
use crate::catalog::{Catalog, Command, CommandId, Handling};
use crate::resp::{OwnedRequest, Protocol, Request};

/// A request that may go to the upstream.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    command: Option<&'a Command>,
    request: Request<'a>,
}

impl<'a> Call<'a> {
    #[inline]
    pub(super) fn permitted(permit: &Permit<'a>, command: &'a Command) -> Self {
        Self {
            command: Some(command),
            request: permit.request(),
        }
    }

    /// `None` for a command that no table knows.
    pub fn command(self) -> Option<&'a Command> {
        self.command
    }

    #[inline]
    pub fn request(self) -> Request<'a> {
        self.request
    }
}

/// A call that carries out part of a permitted request, such as one channel of a `SUBSCRIBE`.
pub(super) struct OwnedCall {
    command: Option<CommandId>,
    request: OwnedRequest,
}

impl OwnedCall {
    pub fn on_behalf_of(_: &Permit<'_>, command: Option<&Command>, request: OwnedRequest) -> Self {
        Self {
            command: command.map(|command| command.id),
            request,
        }
    }

    pub fn footprint(&self) -> usize {
        self.request.footprint()
    }

    pub fn as_call<'a>(&'a self, catalog: &'a Catalog) -> Call<'a> {
        Call {
            command: self.command.map(|id| catalog.command(id)),
            request: self.request.as_request(),
        }
    }
}

#[derive(Clone, Copy)]
pub enum Payload<'a> {
    One(Call<'a>),
    /// To be sent between `MULTI` and `EXEC`. Only the reply to `EXEC` comes back.
    Transaction(&'a [Call<'a>]),
}

impl Payload<'_> {
    #[inline]
    pub(super) fn has_script(self) -> bool {
        let is_script =
            |call: &Call<'_>| call.command.is_some_and(|c| c.handling == Handling::Script);
        match self {
            Self::One(call) => is_script(&call),
            Self::Transaction(calls) => calls.iter().any(is_script),
        }
    }
}

/// The state that a connection must be in to carry a request.
#[derive(Clone, Default, PartialEq)]
pub struct Profile {
    pub db: u32,
    pub protocol: Protocol,
    pub no_touch: bool,
    /// Logged in as this mirror user, in place of the proxy's own.
    pub mirror: Option<Arc<MirrorRules>>,
}

/// Which connection a request goes over. All but `Own` are shared between clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Quick,
    /// Deep pipelines and large values, kept apart so that nobody else queues behind them.
    Bulk,
    /// One user's scripts, kept apart so that others get the upstream's `BUSY` while one runs.
    Scripts,
    Own,
}

/// How a request behaves on its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conduct {
    /// One reply, promptly.
    Plain,
    /// One reply, whenever.
    Blocking,
    /// Blocking, and about the client's earlier writes on other connections.
    AfterWrites,
    /// Must get through while a script is busy, when `SELECT` would not.
    Urgent,
    Watch,
    /// Answered by one (un)subscribe confirmation, among messages.
    Confirmed,
    /// One reply, then a line for every command that the server runs.
    Monitor,
    /// No reply.
    Silent,
    /// From here on the server sends a replication stream, which is not all RESP.
    Stream,
}

impl Conduct {
    pub fn blocks(self) -> bool {
        matches!(self, Self::Blocking | Self::AfterWrites)
    }

    #[inline]
    pub fn has_reply(self) -> bool {
        !matches!(self, Self::Silent | Self::Stream)
    }
}

#[derive(Clone, Copy)]
pub struct Outgoing<'a> {
    pub payload: Payload<'a>,
    pub lane: Lane,
    pub conduct: Conduct,
    pub profile: &'a Profile,
    /// It holds a script, whose reply cannot be trusted to end where it seems to.
    pub needs_fence: bool,
    /// Who is charged for an own connection, and whose lane a script takes.
    pub user: &'a Arc<UserStats>,
}

#[must_use]
pub enum Sent {
    /// Its reply will come after those to the client's earlier requests.
    Yes,
    /// It could overtake an earlier request: offer it again when more replies have come.
    Later,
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

/// The upstream, as one client sees it.
pub trait Forwarder {
    fn send(&mut self, outgoing: Outgoing<'_>) -> Sent;

    /// Forgets the keys that the client watches.
    fn unwatch(&mut self);

    /// Closes the client's own connections, on which nothing is awaited.
    fn release_own(&mut self);

    /// Reports that forwarded commands changed the own connection's database or protocol.
    fn own_changed(&mut self, change: &dyn Fn(&mut Profile));

    fn interrupt(&mut self, how: Interrupt);
}
