//! Where a server is, or where to listen.

use std::net::{Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;
use std::{fmt, io};

use tokio::net::lookup_host;

use super::NetError;

/// Where a socket leads or listens.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Address {
    /// An IPv6 host has no brackets here.
    Tcp {
        host: String,
        port: u16,
    },
    Unix(PathBuf),
}

impl Address {
    /// Reads `HOST:PORT` or `[IPV6]:PORT`.
    pub fn tcp(text: &str, default_port: Option<u16>) -> Result<Self, NetError> {
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !text.ends_with(']') => (host, Some(port)),
            _ => (text, None),
        };
        let bracketed = host.strip_prefix('[').and_then(|h| h.strip_suffix(']'));
        let host = match bracketed {
            Some(inner) if inner.parse::<Ipv6Addr>().is_ok() => inner,
            None if is_name(host) => host,
            _ => {
                return Err(NetError::Invalid(
                    "the host must be a name, an IPv4 address, or an IPv6 address in brackets",
                ));
            }
        };
        let port = port.map_or(default_port, |port| port.parse().ok());
        Ok(Self::Tcp {
            host: host.to_owned(),
            port: port.ok_or(NetError::Invalid(
                "expected HOST:PORT, with a port of at most 65535",
            ))?,
        })
    }

    /// The host's addresses as they are now. A Unix socket has none.
    pub async fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        let Self::Tcp { host, port } = self else {
            return Ok(Vec::new());
        };
        let mut addresses: Vec<_> = lookup_host((host.as_str(), *port)).await?.collect();
        addresses.dedup();
        Ok(addresses)
    }

    /// `None` for a Unix socket.
    pub(super) fn host(&self) -> Option<&str> {
        match self {
            Self::Tcp { host, .. } => Some(host),
            Self::Unix(_) => None,
        }
    }

    pub(super) fn unix(path: impl Into<PathBuf>) -> Result<Self, NetError> {
        let path = path.into();
        if path.as_os_str().is_empty() {
            return Err(NetError::Invalid("the socket's path is missing"));
        }
        Ok(Self::Unix(path))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host, port } if host.contains(':') => write!(out, "[{host}]:{port}"),
            Self::Tcp { host, port } => write!(out, "{host}:{port}"),
            Self::Unix(path) => write!(out, "unix:{}", path.display()),
        }
    }
}

/// `[NAME=]ADDR`, where ADDR is `HOST:PORT`, `tls://HOST:PORT` or `unix:PATH`.
#[derive(Clone, Debug, PartialEq)]
pub struct ListenSpec {
    pub(super) name: Option<String>,
    pub(super) address: Address,
    tls: bool,
}

impl ListenSpec {
    pub(super) fn plain(address: Address) -> Self {
        let (name, tls) = (None, false);
        Self { name, address, tls }
    }

    /// The same listener, at the address that its socket has.
    pub(super) fn at(&self, address: Address) -> Self {
        Self {
            address,
            ..self.clone()
        }
    }

    /// `None` for a Unix socket.
    pub fn host(&self) -> Option<&str> {
        self.address.host()
    }

    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    pub fn is_tls(&self) -> bool {
        self.tls
    }
}

impl FromStr for ListenSpec {
    type Err = NetError;

    fn from_str(text: &str) -> Result<Self, NetError> {
        let (name, text) = match text.split_once('=') {
            Some((name, rest)) if is_name(name) => (Some(name.to_owned()), rest),
            _ => (None, text),
        };
        let secure = text.strip_prefix("tls://");
        let address = match text.strip_prefix("unix:") {
            Some(path) => Address::unix(path.strip_prefix("//").unwrap_or(path))?,
            None if secure.is_none() && text.contains("://") => {
                return Err(NetError::Invalid(
                    "expected HOST:PORT, tls://HOST:PORT or unix:PATH",
                ));
            }
            None => Address::tcp(secure.unwrap_or(text), None)?,
        };
        let tls = secure.is_some();
        Ok(Self { name, address, tls })
    }
}

fn is_name(text: &str) -> bool {
    let fits = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    !text.is_empty() && text.bytes().all(fits)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn listeners_take_a_name_and_three_kinds_of_address() {
        for (text, name, address, tls) in [
            ("127.0.0.1:0", None, "127.0.0.1:0", false),
            ("edge=tls://[::1]:6380", Some("edge"), "[::1]:6380", true),
            ("unix:/run/a=b.sock", None, "unix:/run/a=b.sock", false),
            ("near=unix:///run/a", Some("near"), "unix:/run/a", false),
        ] {
            let spec: ListenSpec = text.parse().unwrap();
            assert_eq!(spec.name.as_deref(), name);
            assert_eq!(spec.address.to_string(), address);
            assert_eq!(spec.is_tls(), tls);
        }
        for text in ["", "6380", ":1", "::1:1", "a:65536", "unix:", "http://a:1"] {
            assert!(text.parse::<ListenSpec>().is_err(), "{text}");
        }
    }
}
