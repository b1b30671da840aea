//! Finds a socket for each address: an inherited one that has it, or else a new one.

use std::io;
use std::net::SocketAddr;

use socket2::Socket;

use super::Inherited;
use super::bind::{self, BACKLOG, SocketFile};
use crate::net::{Address, ListenSpec, NetError};

const DEFAULT_ADDRESS: &str = "127.0.0.1:6380";

/// Where and how to listen.
pub struct ListenOptions {
    /// May be empty, for the inherited sockets or else the default.
    pub clients: Vec<ListenSpec>,
    pub http: Option<ListenSpec>,
    pub reuses_port: bool,
    /// Without it, the umask decides.
    pub unix_mode: Option<u32>,
}

/// Who takes a socket's connections once this process has stopped.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Succession {
    Nobody,
    /// Another process has a socket of its own at the same address.
    Beside,
    /// The socket outlives the process, and its queue waits for the next.
    Inherited,
}

/// A listening socket.
pub struct Bound {
    pub(super) socket: Socket,
    /// With the address as bound.
    pub(super) spec: ListenSpec,
    pub(super) succession: Succession,
    pub(super) file: Option<SocketFile>,
}

/// All the listening sockets, in the order of their flags.
#[derive(Default)]
pub struct Sockets {
    pub clients: Vec<Bound>,
    pub http: Vec<Bound>,
}

/// An address from the flags, and what it stands for.
struct Wish {
    spec: ListenSpec,
    is_http: bool,
    resolved: Vec<SocketAddr>,
}

/// How well an inherited socket answers a wish.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    /// `ListenStream=PORT` makes one socket for `[::]` and `0.0.0.0`.
    DualStack,
    Exact,
}

impl Sockets {
    /// No connection reaches a new socket until all are bound, so a failed start takes none
    /// from the process that it was to replace.
    pub async fn open(
        options: &ListenOptions,
        Inherited(inherited): Inherited,
        has_tls: bool,
    ) -> Result<Self, NetError> {
        let mut wishes = Vec::new();
        let clients = options.clients.iter().map(|spec| (spec, false));
        for (spec, is_http) in clients.chain(options.http.iter().map(|spec| (spec, true))) {
            if spec.is_tls() && !has_tls {
                return Err(NetError::Invalid(
                    "a tls:// address needs --tls-cert-file and --tls-key-file",
                ));
            }
            wishes.push(Wish::new(spec.clone(), is_http).await?);
        }
        let is_met = |wish: &Wish| inherited.iter().any(|socket| wish.fit(socket).is_some());
        let mut unmet: Vec<_> = (0..wishes.len()).filter(|n| !is_met(&wishes[*n])).collect();

        let mut all = Vec::new();
        for socket in inherited {
            let fits = wishes.iter().enumerate();
            let best = fits
                .filter_map(|(n, wish)| Some((wish.fit(&socket)?, n)))
                .max();
            let index = best.map(|(_, index)| index);
            let spec = index.map(|index| &wishes[index].spec);
            all.push((index, Bound::inherit(socket, spec, has_tls)?));
        }
        if options.clients.is_empty() && all.iter().all(|(index, _)| index.is_some()) {
            unmet.push(wishes.len());
            wishes.push(Wish::new(DEFAULT_ADDRESS.parse()?, false).await?);
        }
        for index in unmet {
            let wish = &wishes[index];
            let bound = wish.bind(&wishes, options).await;
            all.push((Some(index), bound.map_err(cannot_listen(&wish.spec))?));
        }

        all.sort_by_key(|(index, _)| index.unwrap_or(usize::MAX));
        let mut sockets = Self::default();
        for (index, mut bound) in all {
            bound.start().map_err(cannot_listen(&bound.spec))?;
            match index.is_some_and(|index| wishes[index].is_http) {
                true => sockets.http.push(bound),
                false => sockets.clients.push(bound),
            }
        }
        Ok(sockets)
    }
}

impl Wish {
    async fn new(spec: ListenSpec, is_http: bool) -> Result<Self, NetError> {
        let resolved = spec.address.resolve().await;
        Ok(Self {
            resolved: resolved.map_err(cannot_listen(&spec))?,
            spec,
            is_http,
        })
    }

    fn fit(&self, socket: &Socket) -> Option<Fit> {
        let local = socket.local_addr().ok()?;
        if let Address::Unix(path) = &self.spec.address {
            let is_same = local.as_pathname()?.canonicalize().ok()? == path.canonicalize().ok()?;
            return is_same.then_some(Fit::Exact);
        }
        let local = local.as_socket()?;
        let is_dual = local.ip().is_unspecified() && socket.only_v6().is_ok_and(|only| !only);
        if self.resolved.contains(&local) {
            return Some(Fit::Exact);
        }
        let any_ipv4 = SocketAddr::from(([0; 4], local.port()));
        (is_dual && self.resolved.contains(&any_ipv4)).then_some(Fit::DualStack)
    }

    async fn bind(&self, all: &[Self], options: &ListenOptions) -> io::Result<Bound> {
        let mut spec = self.spec.clone();
        let (socket, file) = match &self.spec.address {
            Address::Tcp { port, .. } => {
                // A lone `[::]` takes IPv4 too, where the system says so.
                let mut addresses = all.iter().flat_map(|wish| &wish.resolved);
                let leaves_ipv4 =
                    *port != 0 && addresses.any(|other| other.is_ipv4() && other.port() == *port);
                let socket = bind::tcp(&self.resolved, leaves_ipv4, options)?;
                spec.address = address_of(&socket)?;
                (socket, None)
            }
            Address::Unix(path) => {
                let (socket, file) = bind::unix(path, options).await?;
                (socket, Some(file))
            }
        };
        let succession = match options.reuses_port {
            true => Succession::Beside,
            false => Succession::Nobody,
        };
        Ok(Bound {
            socket,
            spec,
            succession,
            file,
        })
    }
}

impl Bound {
    fn inherit(socket: Socket, spec: Option<&ListenSpec>, has_tls: bool) -> Result<Self, NetError> {
        let address = address_of(&socket).map_err(|cause| NetError::Inherited {
            socket: "of an unknown kind".into(),
            cause: cause.to_string(),
        })?;
        let spec = match spec {
            Some(spec) if matches!(address, Address::Unix(_)) => spec.clone(),
            Some(spec) => spec.at(address),
            None if has_tls && address.host().is_some() => {
                return Err(NetError::Inherited {
                    socket: address.to_string(),
                    cause: format!(
                        "it may be meant for TLS; say so with --listen tls://{address}, or give \
                         --listen {address}"
                    ),
                });
            }
            None => ListenSpec::plain(address),
        };
        Ok(Self {
            socket,
            spec,
            succession: Succession::Inherited,
            file: None,
        })
    }

    fn start(&mut self) -> io::Result<()> {
        self.socket.set_nonblocking(true)?;
        match (&mut self.file, &self.spec.address) {
            (Some(file), Address::Unix(path)) => file.publish(path),
            // Its backlog is the launcher's to choose.
            _ if self.succession == Succession::Inherited => Ok(()),
            _ => self.socket.listen(BACKLOG),
        }
    }
}

fn address_of(socket: &Socket) -> io::Result<Address> {
    let local = socket.local_addr()?;
    match (local.as_socket(), local.as_pathname()) {
        (Some(local), _) => Ok(Address::Tcp {
            host: local.ip().to_string(),
            port: local.port(),
        }),
        (_, Some(path)) => Ok(Address::Unix(path.into())),
        _ => Err(io::Error::other("it has neither a port nor a path")),
    }
}

pub(super) fn cannot_listen(spec: &ListenSpec) -> impl FnOnce(io::Error) -> NetError + use<> {
    let address = spec.address.clone();
    |cause| NetError::Listen { address, cause }
}
