//! A connection for the proxy's own questions to a server, which stays logged in.
//!
//! Hosts end a connection whose token has expired, so it logs in again when the password changes.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use redis_protocol::resp2::types::OwnedFrame;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::wire::Wire;
use super::{Dialer, NetError, Stream};

/// Between attempts with a password that the server does not know yet.
const RETRY: Duration = Duration::from_secs(1);
/// How often a silent subscriber checks whether the password has changed.
const CHECK: Duration = Duration::from_millis(250);

/// A connection for the proxy's own questions.
pub struct Control {
    wire: Wire,
    dialer: Dialer,
    /// Of the password that it is logged in with.
    secret_version: u64,
    /// The version that was last tried, and when.
    last_attempt: Option<(u64, Instant)>,
    mode: Mode,
    /// A subscriber's successor, while it connects.
    successor: JoinSet<Result<Self, NetError>>,
}

/// What the requests so far mean for logging in again.
#[derive(Clone, PartialEq)]
enum Mode {
    Plain,
    /// `AUTH` would be queued.
    Transaction,
    /// `AUTH` is not allowed, so a new connection repeats these requests and takes over.
    Subscribed(Vec<Vec<Vec<u8>>>),
}

impl Control {
    pub(super) fn new(wire: Wire, dialer: Dialer, secret_version: u64) -> Self {
        Self {
            wire,
            dialer,
            secret_version,
            last_attempt: None,
            mode: Mode::Plain,
            successor: JoinSet::new(),
        }
    }

    /// The socket address that it is connected to. `None` on a Unix socket.
    pub fn peer(&self) -> Option<SocketAddr> {
        self.wire.peer
    }

    /// An error reply is `Refused`, and only after that error is the connection still usable.
    pub async fn call(&mut self, args: &[&[u8]]) -> Result<OwnedFrame, NetError> {
        self.renew_login().await;
        let reply = self.wire.call(args).await;
        self.mode.follow(args, reply.is_ok());
        reply
    }

    /// For a reply that holds what clients have chosen. Keeps the first `longest` bytes of each
    /// string, and also returns how many bytes it has left out.
    pub async fn call_abridged(
        &mut self,
        args: &[&[u8]],
        longest: usize,
    ) -> Result<(OwnedFrame, usize), NetError> {
        self.renew_login().await;
        self.wire.call_abridged(args, longest).await
    }

    /// Several requests in one round trip. Error replies are among the replies.
    pub async fn pipeline<const N: usize>(
        &mut self,
        requests: [&[&[u8]]; N],
    ) -> Result<[OwnedFrame; N], NetError> {
        self.renew_login().await;
        let replies = self.wire.pipeline(requests).await?;
        for (args, reply) in requests.iter().zip(&replies) {
            self.mode
                .follow(args, !matches!(reply, OwnedFrame::Error(_)));
        }
        Ok(replies)
    }

    async fn renew_login(&mut self) {
        if self.mode == Mode::Plain && self.starts_attempt() {
            let outcome = Box::pin(self.dialer.login().perform(&mut self.wire)).await;
            if let Some(version) = self.unless_refused(outcome) {
                self.secret_version = version;
                tracing::debug!(peer = ?self.peer(), "logged in again at {}", self.wire.address);
            }
        }
    }

    /// Whether the reply, which may be in either protocol, is anything but an error.
    pub async fn accepts(&mut self, args: &[&[u8]]) -> Result<bool, NetError> {
        self.wire.accepts(args).await
    }

    /// Waits, without limit, for a message on a subscription. Dropping the wait loses nothing.
    /// When the password changes, a message may come twice.
    pub async fn message(&mut self) -> Result<OwnedFrame, NetError> {
        loop {
            if let Mode::Subscribed(requests) = self.mode.clone()
                && self.successor.is_empty()
                && self.starts_attempt()
            {
                let successor = self.subscribe_anew(requests);
                self.successor.spawn(successor);
            }
            tokio::select! {
                biased;
                message = self.wire.message() => return message,
                Some(Ok(outcome)) = self.successor.join_next() => {
                    if let Some(successor) = self.unless_refused(outcome) {
                        *self = successor;
                    }
                }
                () = sleep(CHECK) => {}
            }
        }
    }

    pub fn into_stream(self) -> Stream {
        self.wire.into_stream()
    }

    /// Whether it is time to log in again.
    fn starts_attempt(&mut self) -> bool {
        let version = self.dialer.secret_version();
        let is_recent = |(tried, at): (u64, Instant)| tried == version && at.elapsed() < RETRY;
        let is_due = version != self.secret_version && !self.last_attempt.is_some_and(is_recent);
        if is_due {
            self.last_attempt = Some((version, Instant::now()));
        }
        is_due
    }

    /// A failed attempt leaves the earlier login in force. A lost connection shows at its next use.
    fn unless_refused<T>(&self, outcome: Result<T, NetError>) -> Option<T> {
        if let Err(NetError::Login(problem)) = &outcome {
            self.dialer.login().report_refusal(problem);
        }
        outcome.ok()
    }

    fn subscribe_anew(
        &self,
        requests: Vec<Vec<Vec<u8>>>,
    ) -> BoxFuture<'static, Result<Self, NetError>> {
        let (dialer, address) = (self.dialer.clone(), self.wire.address.clone());
        Box::pin(async move {
            let mut successor = dialer.connect(&address).await?;
            for request in &requests {
                let args: Vec<_> = request.iter().map(Vec::as_slice).collect();
                successor.call(&args).await?;
                // Each further channel has a confirmation of its own.
                for _ in 2..args.len() {
                    successor.wire.reply().await?;
                }
            }
            Ok(successor)
        })
    }
}

impl Mode {
    fn follow(&mut self, args: &[&[u8]], is_accepted: bool) {
        let is = |name: &str| {
            let first = args.first();
            first.is_some_and(|first| first.eq_ignore_ascii_case(name.as_bytes()))
        };
        let request = || args.iter().map(|arg| arg.to_vec()).collect();
        let subscribes = is("SUBSCRIBE") || is("PSUBSCRIBE");
        match self {
            Self::Transaction if is("EXEC") || is("DISCARD") => *self = Self::Plain,
            _ if !is_accepted => {}
            Self::Plain if is("MULTI") => *self = Self::Transaction,
            Self::Plain if subscribes => *self = Self::Subscribed(vec![request()]),
            Self::Subscribed(requests) if subscribes => requests.push(request()),
            _ => {}
        }
    }
}
