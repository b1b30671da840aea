//! Accepts connections on one thread, and finds out who they are on another.

use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, fs, io};

use tokio::net::{TcpListener, TcpSocket, TcpStream, UnixListener, UnixStream, lookup_host};

use super::stream::tune;
use super::{Address, ListenSpec, NetError, ProxyHeader, ServerTls, Stream};
use crate::acl::{Addresses, Peer};

/// The kernel lowers this to `somaxconn`.
const BACKLOG: u32 = 65_535;

/// A socket that takes connections.
pub struct Listener {
    socket: Socket,
    entrance: Arc<Entrance>,
}

enum Socket {
    Tcp(TcpListener),
    Unix(UnixListener, SocketFile),
}

/// What all of a listener's connections have in common.
struct Entrance {
    name: Arc<str>,
    /// As bound, with its scheme.
    address: String,
    tls: Option<ServerTls>,
    balancers: Option<Addresses>,
}

impl Listener {
    /// `tls` is used only if `spec` asks for it. Connections from `balancers` must start with a
    /// PROXY header.
    pub async fn bind(
        spec: &ListenSpec,
        tls: Option<ServerTls>,
        balancers: Option<Addresses>,
    ) -> Result<Self, NetError> {
        let tls = tls.filter(|_| spec.is_tls());
        if spec.is_tls() && tls.is_none() {
            return Err(NetError::Invalid(
                "a tls:// address needs --tls-cert-file and --tls-key-file",
            ));
        }
        let bound = match &spec.address {
            Address::Tcp { host, port } => bind_tcp(host, *port).await,
            Address::Unix(path) => bind_unix(path).await,
        };
        let (socket, address) = bound.map_err(|cause| NetError::Listen {
            address: spec.address.clone(),
            cause,
        })?;
        let scheme = if spec.is_tls() { "tls://" } else { "" };
        let address = format!("{scheme}{address}");
        let entrance = Arc::new(Entrance {
            name: spec.name.as_deref().unwrap_or(&address).into(),
            address,
            tls,
            balancers,
        });
        Ok(Self { socket, entrance })
    }

    pub async fn accept(&self) -> io::Result<Accepted> {
        let connection = match &self.socket {
            Socket::Tcp(listener) => {
                let (socket, remote) = listener.accept().await?;
                AcceptedSocket::Tcp(socket.into_std()?, remote)
            }
            Socket::Unix(listener, file) => {
                let (socket, _) = listener.accept().await?;
                AcceptedSocket::Unix(socket.into_std()?, format!("{}:0", file.path.display()))
            }
        };
        Ok(Accepted {
            connection,
            entrance: self.entrance.clone(),
        })
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.entrance.address)
    }
}

/// Takes the first of the host's addresses that can be bound.
async fn bind_tcp(host: &str, port: u16) -> io::Result<(Socket, String)> {
    let listen = |address: SocketAddr| {
        let socket = match address {
            SocketAddr::V4(_) => TcpSocket::new_v4()?,
            SocketAddr::V6(_) => TcpSocket::new_v6()?,
        };
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    let mut bound = Err(io::Error::other("the name has no address"));
    for address in lookup_host((host, port)).await? {
        bound = bound.or_else(|_| listen(address));
    }
    let listener = bound?;
    let address = listener.local_addr()?.to_string();
    Ok((Socket::Tcp(listener), address))
}

async fn bind_unix(path: &Path) -> io::Result<(Socket, String)> {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    let nobody_listens = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    if is_socket && UnixStream::connect(path).await.is_err_and(nobody_listens) {
        fs::remove_file(path)?;
    }
    let listener = UnixListener::bind(path)?;
    let file = SocketFile {
        path: path.to_owned(),
        inode: fs::metadata(path)?.ino(),
    };
    let address = Address::Unix(path.to_owned()).to_string();
    Ok((Socket::Unix(listener, file), address))
}

/// Removes a socket's file, unless another process has put its own there.
struct SocketFile {
    path: PathBuf,
    inode: u64,
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if fs::metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// A connection that belongs to no runtime yet.
pub struct Accepted {
    connection: AcceptedSocket,
    entrance: Arc<Entrance>,
}

enum AcceptedSocket {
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
