//! Accepts connections until the proxy stops.

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use socket2::SockRef;
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::Accepted;
use super::arrival::{AcceptedSocket, Entrance};
use super::bind::SocketFile;
use super::handover::{Newcomers, refuse_handshakes, steer};
use super::sockets::{Bound, Succession, cannot_listen};
use crate::acl::Addresses;
use crate::net::{Address, NetError, ServerTls};

/// The round trip that handshakes have to finish in, once new ones go to the successor.
const STEERING: Duration = Duration::from_millis(100);
/// The same where steering did not help. Short, since a client that comes now waits a second.
const SEALED: Duration = Duration::from_millis(10);

/// Set when the proxy stops, to the time until which new connections may be waited for.
pub type Stop = watch::Receiver<Option<Instant>>;

/// A socket that takes connections.
pub struct Listener {
    socket: Socket,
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
    /// with a PROXY header.
    pub fn new(
        bound: Bound,
        tls: Option<&ServerTls>,
        balancers: Option<Addresses>,
        stop: Stop,
    ) -> Result<Self, NetError> {
        let spec = bound.spec;
        let scheme = if spec.is_tls() { "tls://" } else { "" };
        let shown = format!("{scheme}{}", spec.address);
        let socket = match &spec.address {
            Address::Tcp { .. } => TcpListener::from_std(bound.socket.into()).map(Socket::Tcp),
            Address::Unix(path) => UnixListener::from_std(bound.socket.into())
                .map(|listener| Socket::Unix(listener, format!("{}:0", path.display()))),
        };
        Ok(Self {
            socket: socket.map_err(cannot_listen(&spec))?,
            entrance: Arc::new(Entrance {
                name: spec.name.as_deref().unwrap_or(&shown).into(),
                tls: tls.filter(|_| spec.is_tls()).cloned(),
                balancers,
            }),
            shown,
            succession: bound.succession,
            file: bound.file,
            stop,
            phase: Phase::Open,
            newcomers: Newcomers::new(),
        })
    }

    /// `None` once the proxy is stopping, and nothing is left that a successor could not take.
    /// Dropping the wait loses nothing.
    pub async fn accept(&mut self) -> io::Result<Option<Accepted>> {
        let connection = loop {
            match self.phase {
                Phase::Open => tokio::select! {
                    biased;
                    _ = self.stop.wait_for(Option::is_some) => {}
                    accepted = self.socket.accept() => break accepted?,
                },
                Phase::Steering(until) | Phase::Sealed(until) => tokio::select! {
                    biased;
                    () = sleep_until(until) => {}
                    accepted = self.socket.accept() => break accepted?,
                },
                Phase::Draining => match self.socket.accept_now() {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                    accepted => break accepted?,
                },
                Phase::Over => return Ok(None),
            }
            self.phase = self.next_phase();
        };
        Ok(Some(Accepted {
            connection,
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
        let on_port = |step: fn(&socket2::Socket) -> io::Result<()>| {
            if let Socket::Tcp(listener) = &self.socket
                && let Err(error) = step(&SockRef::from(listener))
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

enum Socket {
    Tcp(TcpListener),
    /// With what `CLIENT LIST` shows as its clients' address.
    Unix(UnixListener, String),
}

impl Socket {
    async fn accept(&self) -> io::Result<AcceptedSocket> {
        Ok(match self {
            Self::Tcp(listener) => {
                let (socket, remote) = listener.accept().await?;
                AcceptedSocket::Tcp(socket.into_std()?, remote)
            }
            Self::Unix(listener, address) => {
                AcceptedSocket::Unix(listener.accept().await?.0.into_std()?, address.clone())
            }
        })
    }

    /// Asks the kernel, since the runtime may not have heard of the last connections yet.
    fn accept_now(&self) -> io::Result<AcceptedSocket> {
        let (socket, remote) = match self {
            Self::Tcp(listener) => SockRef::from(listener).accept()?,
            Self::Unix(listener, _) => SockRef::from(listener).accept()?,
        };
        socket.set_nonblocking(true)?;
        match (self, remote.as_socket()) {
            (Self::Unix(_, address), _) => Ok(AcceptedSocket::Unix(socket.into(), address.clone())),
            (_, Some(remote)) => Ok(AcceptedSocket::Tcp(socket.into(), remote)),
            (_, None) => Err(io::Error::other("a connection has no address")),
        }
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.shown)
    }
}
