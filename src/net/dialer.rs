//! Connects to a server and logs in.

use std::io;
use std::io::ErrorKind::{ConnectionReset, TimedOut, UnexpectedEof};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpStream, UnixStream};

use super::login::Login;
use super::race::Race;
use super::stream::tune;
use super::tls::Connector;
use super::wire::{Wire, within};
use super::{Address, Control, Credentials, NetError, Stream};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Connects to servers, and logs in.
#[derive(Clone)]
pub struct Dialer {
    login: Login,
    tls: Option<Arc<Connector>>,
    timeout: Duration,
    race: Arc<Race>,
}

impl Dialer {
    pub(super) fn new(login: Login, tls: Option<Connector>, timeout: Duration) -> Self {
        Self {
            login,
            tls: tls.map(Arc::new),
            timeout,
            race: Arc::default(),
        }
    }

    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self {
            timeout,
            ..self.clone()
        }
    }

    pub(super) fn with_login(self, login: Login) -> Self {
        Self { login, ..self }
    }

    pub(super) fn login(&self) -> &Login {
        &self.login
    }

    /// The user and the password, as they are now.
    pub fn credentials(&self) -> Credentials {
        self.login.credentials()
    }

    /// Differs after the password has changed. It costs one atomic load.
    #[inline]
    pub fn secret_version(&self) -> u64 {
        self.login.version()
    }

    pub fn is_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// Resolves the name anew, connects, and logs in with one round trip.
    pub async fn connect(&self, address: &Address) -> Result<Control, NetError> {
        match address {
            Address::Unix(path) => {
                let open = async {
                    self.in_time(UnixStream::connect(path))
                        .await
                        .map(Stream::Unix)
                };
                // Boxed, or every future that connects would carry its kilobytes.
                Box::pin(self.enter(address, None, open)).await
            }
            Address::Tcp { host, .. } => {
                let peers = self.in_time(address.resolve()).await;
                let peers = peers.map_err(|cause| unreached(address, cause))?;
                self.connect_any(address, host, peers).await
            }
        }
    }

    async fn connect_any(
        &self,
        address: &Address,
        host: &str,
        peers: Vec<SocketAddr>,
    ) -> Result<Control, NetError> {
        let attempt = |peer| Box::pin(self.enter(address, Some(peer), self.open(host, peer)));
        let outcome = self.race.run(peers, attempt).await;
        let no_address = || unreached(address, io::Error::other("the name has no address"));
        match (outcome.ok_or_else(no_address)?, &self.tls) {
            (Err(error), Some(tls)) => Err(tls.explain(error).await),
            (Err(NetError::Lost { address, cause }), None) if cause.kind() != TimedOut => {
                let hint = "at the first request; if this is a TLS port, use rediss://";
                let cause = with_hint(cause, hint);
                Err(NetError::Lost { address, cause })
            }
            (outcome, _) => outcome,
        }
    }

    async fn open(&self, host: &str, peer: SocketAddr) -> io::Result<Stream> {
        let socket = self.in_time(TcpStream::connect(peer)).await?;
        tune(&socket2::SockRef::from(&socket))?;
        let Some(tls) = &self.tls else {
            return Ok(Stream::Tcp(socket));
        };
        let stream = self.in_time(Box::pin(tls.connect(host, socket))).await;
        stream.map_err(|cause| match cause.kind() {
            // A plain Redis takes the handshake for the start of an inline command, and waits.
            TimedOut | UnexpectedEof | ConnectionReset => {
                let hint = "in the TLS handshake; if this is not a TLS port, use redis://";
                with_hint(cause, hint)
            }
            _ => cause,
        })
    }

    async fn enter(
        &self,
        address: &Address,
        peer: Option<SocketAddr>,
        open: impl Future<Output = io::Result<Stream>>,
    ) -> Result<Control, NetError> {
        let stream = open.await.map_err(|cause| unreached(address, cause))?;
        let mut wire = Wire::new(stream, address.clone(), peer, self.timeout);
        let version = self.login.perform(&mut wire).await?;
        Ok(Control::new(wire, self.clone(), version))
    }

    async fn in_time<T>(&self, step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        let limit = match self.timeout {
            Duration::ZERO => CONNECT_TIMEOUT,
            timeout => timeout.min(CONNECT_TIMEOUT),
        };
        within(limit, step).await
    }
}

fn unreached(address: &Address, cause: io::Error) -> NetError {
    let address = address.clone();
    NetError::Connect { address, cause }
}

/// The kind stays, since it decides whether the server counts as alive or full.
fn with_hint(cause: io::Error, hint: &str) -> io::Error {
    io::Error::new(cause.kind(), format!("{cause} {hint}"))
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;
    use tokio::net::{TcpListener, TcpSocket};

    use super::*;
    use crate::net::Password;

    async fn answering(reply: &'static str) -> SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(async move {
            let mut open = Vec::new();
            while let Ok((mut socket, _)) = listener.accept().await {
                socket.write_all(reply.as_bytes()).await.unwrap();
                open.push(socket);
            }
        });
        address
    }

    fn bound() -> TcpSocket {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        socket
    }

    /// It would wait for ever for a login's reply.
    fn dialer() -> Dialer {
        let (user, password) = (None, Password::None);
        Dialer::new(Login { user, password }, None, Duration::ZERO)
    }

    async fn reach(dialer: &Dialer, peers: &[SocketAddr]) -> Result<SocketAddr, NetError> {
        let address = Address::tcp("name:1", None).unwrap();
        let control = dialer.connect_any(&address, "name", peers.to_vec()).await?;
        Ok(control.peer().unwrap())
    }

    #[tokio::test]
    async fn silent_addresses_are_overtaken_and_then_tried_last() {
        // With its queue full, a listener drops what comes, as a dead path does.
        let dead = bound().listen(0).unwrap();
        let dead_address = dead.local_addr().unwrap();
        let _queued = TcpStream::connect(dead_address).await.unwrap();
        let frozen = bound().listen(8).unwrap();
        let live = answering("+PONG\r\n").await;
        let (dialer, peers) = (dialer(), [dead_address, frozen.local_addr().unwrap(), live]);
        assert_eq!(reach(&dialer, &peers).await.unwrap(), live);
        assert_eq!(dialer.race.in_order(peers.to_vec())[0], live);
    }

    #[tokio::test]
    async fn the_error_is_that_of_the_address_that_answered() {
        let closed = [bound(), bound()];
        let [first, last] = [0, 1].map(|n| closed[n].local_addr().unwrap());
        let full = answering("-ERR max number of clients reached\r\n").await;
        let error = reach(&dialer(), &[first, full, last]).await.unwrap_err();
        assert!(error.to_string().contains("max number"), "{error}");
    }
}
