//! Finds out who an accepted connection is, on the thread that will serve it.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use tokio::net::{TcpStream, UnixStream};

use super::Newcomer;
use crate::acl::{Addresses, Peer};
use crate::net::stream::tune;
use crate::net::{ProxyHeader, ServerTls, Stream};

/// What all of a listener's connections have in common.
pub(super) struct Entrance {
    pub name: Arc<str>,
    pub tls: Option<ServerTls>,
    pub balancers: Option<Addresses>,
}

/// A connection that belongs to no runtime yet.
pub struct Accepted {
    pub(super) connection: AcceptedSocket,
    pub(super) entrance: Arc<Entrance>,
    /// Whoever serves the connection keeps a copy, so that a restart can wait for it.
    pub newcomer: Newcomer,
}

/// With the other end's address.
pub(super) enum AcceptedSocket {
    Tcp(std::net::TcpStream, SocketAddr),
    Unix(std::os::unix::net::UnixStream, String),
}

/// A connection whose handshake is over.
pub struct Arrival {
    pub stream: Stream,
    pub peer: Peer,
    /// As in `CLIENT LIST`, like `local_address`.
    pub address: String,
    pub local_address: String,
    pub certificate_user: Option<Vec<u8>>,
}

impl Accepted {
    /// The other end of the socket, which may be a balancer. `None` on a Unix socket.
    pub fn source(&self) -> Option<IpAddr> {
        match &self.connection {
            AcceptedSocket::Tcp(_, remote) => Some(remote.ip().to_canonical()),
            AcceptedSocket::Unix(..) => None,
        }
    }

    /// Reads the PROXY header and shakes hands, where those apply. The caller sets the deadline.
    pub async fn establish(self) -> io::Result<Arrival> {
        let entrance = self.entrance;
        match self.connection {
            AcceptedSocket::Tcp(socket, remote) => {
                entrance.admit(TcpStream::from_std(socket)?, remote).await
            }
            AcceptedSocket::Unix(socket, address) => Ok(Arrival {
                stream: Stream::Unix(UnixStream::from_std(socket)?),
                peer: entrance.peer(None),
                local_address: address.clone(),
                address,
                certificate_user: None,
            }),
        }
    }
}

impl Entrance {
    async fn admit(&self, mut socket: TcpStream, remote: SocketAddr) -> io::Result<Arrival> {
        tune(&socket)?;
        let mut endpoints = (remote, socket.local_addr()?);
        let ip = remote.ip().to_canonical();
        if self.balancers.as_ref().is_some_and(|set| set.contains(ip)) {
            let header = ProxyHeader::read(&mut socket).await?;
            endpoints = header.endpoints.unwrap_or(endpoints);
        }
        let (stream, certificate_user) = match &self.tls {
            // Boxed, or every client's task would carry a TLS session's kilobytes.
            Some(tls) => Box::pin(tls.accept(socket)).await?,
            None => (Stream::Tcp(socket), None),
        };
        let canonical = |end: SocketAddr| SocketAddr::new(end.ip().to_canonical(), end.port());
        let (remote, local) = (canonical(endpoints.0), canonical(endpoints.1));
        Ok(Arrival {
            stream,
            peer: self.peer(Some(remote)),
            address: remote.to_string(),
            local_address: local.to_string(),
            certificate_user,
        })
    }

    fn peer(&self, remote: Option<SocketAddr>) -> Peer {
        Peer {
            ip: remote.map(|remote| remote.ip()),
            listener: self.name.clone(),
            tls: self.tls.is_some(),
        }
    }
}
