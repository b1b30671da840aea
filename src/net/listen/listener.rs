//! Accepts connections until the proxy stops.

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use socket2::{SockAddr, Socket};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::Accepted;
use super::arrival::Entrance;
use super::bind::SocketFile;
use super::handover::{Newcomers, refuse_handshakes, steer};
use super::sockets::{Bound, Succession, cannot_listen};
use crate::acl::Addresses;
use crate::net::{NetError, ServerTls};

/// The round trip that handshakes have to finish in, once new ones go to the successor.
const STEERING: Duration = Duration::from_millis(100);
/// The same where steering did not help. Short, since a client that comes now waits a second.
const SEALED: Duration = Duration::from_millis(10);

/// Set when the proxy stops, to the time until which new connections may be waited for.
pub type Stop = watch::Receiver<Option<Instant>>;

/// A socket that takes connections.
pub struct Listener {
    socket: AsyncFd<Socket>,
    /// As bound, with its scheme.
    shown: String,
    succession: Succession,
    file: Option<SocketFile>,
    entrance: Arc<Entrance>,
    stop: Stop,
    phase: Phase,
    newcomers: Newcomers,
}

/// The steps by which a listener is given up.
#[derive(Clone, Copy)]
enum Phase {
    Open,
    Steering(Instant),
    Sealed(Instant),
    Draining,
    Over,
}

impl Listener {
    /// `tls` is used only if the address asks for it. Connections from `balancers` must start
    /// with a PROXY header. It belongs to the current runtime.
    pub fn new(
        bound: Bound,
        tls: Option<&ServerTls>,
        balancers: Option<Addresses>,
        stop: Stop,
    ) -> Result<Self, NetError> {
        let spec = bound.spec;
        let scheme = if spec.is_tls() { "tls://" } else { "" };
        let shown = format!("{scheme}{}", spec.address);
        let is_own = bound.succession != Succession::Inherited;
        let local = bound.socket.local_addr().map_err(cannot_listen(&spec))?;
        // SAFETY: a `Socket` owns its descriptor, and this one is never replaced.
        #[expect(
            unsafe_code,
            reason = "tokio's listeners register all that they accept"
        )]
        let socket = unsafe { AsyncFd::register_with_interest(bound.socket, Interest::READABLE) };
        Ok(Self {
            socket: (socket.map_err(io::Error::from)).map_err(cannot_listen(&spec))?,
            entrance: Arc::new(Entrance {
                name: spec.name.as_deref().unwrap_or(&shown).into(),
                tls: tls.filter(|_| spec.is_tls()).cloned(),
                balancers,
                passes_tuning_on: is_own && cfg!(target_os = "linux"),
                only_address: (local.as_socket())
                    .filter(|own| is_own && !own.ip().to_canonical().is_unspecified()),
                address: spec.address,
            }),
            shown,
            succession: bound.succession,
            file: bound.file,
            stop,
            phase: Phase::Open,
            newcomers: Newcomers::new(),
        })
    }

    /// As rules and flags call it.
    pub fn name(&self) -> &str {
        &self.entrance.name
    }

    /// `None` once the proxy is stopping, and nothing is left that a successor could not take.
    /// Dropping the wait loses nothing.
    pub async fn accept(&mut self) -> io::Result<Option<Accepted>> {
        let (socket, remote) = loop {
            let next = self.socket.async_io(Interest::READABLE, accept_now);
            match self.phase {
                Phase::Open => tokio::select! {
                    biased;
                    _ = self.stop.wait_for(Option::is_some) => {}
                    accepted = next => break accepted?,
                },
                Phase::Steering(until) | Phase::Sealed(until) => tokio::select! {
                    biased;
                    () = sleep_until(until) => {}
                    accepted = next => break accepted?,
                },
                // The runtime may not have heard of the last connections yet.
                Phase::Draining => match accept_now(self.socket.get_ref()) {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                    accepted => break accepted?,
                },
                Phase::Over => return Ok(None),
            }
            self.phase = self.next_phase();
        };
        Ok(Some(Accepted {
            socket,
            remote: remote.as_socket(),
            entrance: self.entrance.clone(),
            newcomer: self.newcomers.admit(),
        }))
    }

    /// Closes the socket. Where a successor takes over, it then gives the connections that
    /// have only just come the time to make their requests.
    pub async fn close(self) {
        drop((self.file, self.socket));
        let until = *self.stop.borrow();
        if let Some(until) = until.filter(|_| self.succession != Succession::Nobody) {
            let _ = timeout_at(until, self.newcomers.all_gone()).await;
        }
    }

    fn next_phase(&self) -> Phase {
        let on_port = |step: fn(&Socket) -> io::Result<()>| {
            if self.entrance.address.host().is_some()
                && let Err(error) = step(self.socket.get_ref())
            {
                tracing::warn!("{self} may lose a connection that comes as it closes: {error}");
            }
        };
        match self.phase {
            Phase::Open if self.succession == Succession::Beside => {
                on_port(|socket| steer(socket, true));
                Phase::Steering(Instant::now() + STEERING)
            }
            Phase::Steering(_) => {
                on_port(refuse_handshakes);
                Phase::Sealed(Instant::now() + SEALED)
            }
            Phase::Sealed(_) => Phase::Draining,
            Phase::Draining => {
                // The port would keep the steering after this socket has closed.
                on_port(|socket| steer(socket, false));
                Phase::Over
            }
            Phase::Open | Phase::Over => Phase::Over,
        }
    }
}

#[cfg(target_os = "linux")]
fn accept_now(listener: &Socket) -> io::Result<(Socket, SockAddr)> {
    listener.accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC)
}

#[cfg(not(target_os = "linux"))]
fn accept_now(listener: &Socket) -> io::Result<(Socket, SockAddr)> {
    let (socket, remote) = listener.accept()?;
    socket.set_nonblocking(true)?;
    Ok((socket, remote))
}

impl fmt::Display for Listener {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.shown)
    }
}
