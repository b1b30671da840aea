//! Finds out who an accepted connection is, on the thread that will serve it.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use socket2::{SockRef, Socket};
use tokio::net::{TcpStream, UnixStream};

use super::Newcomer;
use crate::acl::{Addresses, Peer};
use crate::net::stream::tune;
use crate::net::{Address, ProxyHeader, ServerTls, Stream};

/// What all of a listener's connections have in common.
pub(super) struct Entrance {
    pub name: Arc<str>,
    pub tls: Option<ServerTls>,
    pub balancers: Option<Addresses>,
    pub address: Address,
    /// Its connections inherit their options, which saves each five system calls.
    pub passes_tuning_on: bool,
    /// Set where all its connections have the same local address.
    pub only_address: Option<SocketAddr>,
}

/// A connection that belongs to no runtime yet.
pub struct Accepted {
    pub(super) socket: Socket,
    /// `None` on a Unix socket.
    pub(super) remote: Option<SocketAddr>,
    pub(super) entrance: Arc<Entrance>,
    /// Whoever serves the connection keeps a copy, so that a restart can wait for it.
    pub newcomer: Newcomer,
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
        self.remote.map(|remote| remote.ip().to_canonical())
    }

    /// Reads the PROXY header and shakes hands, where those apply. The caller sets the deadline.
    pub async fn establish(self) -> io::Result<Arrival> {
        let entrance = self.entrance;
        match (&entrance.address, self.remote) {
            (Address::Unix(path), _) => {
                let address = format!("{}:0", path.display());
                Ok(Arrival {
                    stream: Stream::Unix(UnixStream::from_std(self.socket.into())?),
                    peer: entrance.peer(None),
                    local_address: address.clone(),
                    address,
                    certificate_user: None,
                })
            }
            (_, Some(remote)) => {
                (entrance.admit(TcpStream::from_std(self.socket.into())?, remote)).await
            }
            (_, None) => Err(io::Error::other("a connection has no address")),
        }
    }
}

impl Entrance {
    async fn admit(&self, mut socket: TcpStream, remote: SocketAddr) -> io::Result<Arrival> {
        if !self.passes_tuning_on {
            tune(&SockRef::from(&socket))?;
        }
        let local = self.only_address.map_or_else(|| socket.local_addr(), Ok)?;
        let mut endpoints = (remote, local);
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
