//! What can go wrong on the way to a server, or when opening a listener.

use std::io;

use super::{Address, NamedFile};

/// No message holds a password, or any part of a URL that could be one.
#[derive(Debug, thiserror::Error)]
pub enum NetError {
    /// The credentials were refused, or the server wants some and we have none.
    #[error("{0}")]
    Login(String),
    /// An error reply, from its code on.
    #[error("{0}")]
    Refused(String),
    #[error("cannot connect to {address}: {cause}")]
    Connect { address: Address, cause: io::Error },
    #[error("lost the connection to {address}: {cause}")]
    Lost { address: Address, cause: io::Error },
    #[error("no primary named '{name}' was found: {cause}")]
    NoPrimary { name: String, cause: String },
    #[error(
        "it is one of several nodes of a Cluster, and redirects requests: name it as \
         redis+cluster://HOST:PORT, or rediss+cluster:// with TLS"
    )]
    ClusterNode,
    #[error("cannot listen on {address}: {cause}")]
    Listen { address: Address, cause: io::Error },
    #[error("cannot use the inherited socket {socket}: {cause}")]
    Inherited { socket: String, cause: String },
    #[error("cannot use {file}: {cause}")]
    File { file: NamedFile, cause: String },
    #[error("cannot set up TLS: {0}")]
    Tls(#[from] rustls::Error),
    /// A URL, an address or a combination of options that makes no sense.
    #[error("{0}")]
    Invalid(&'static str),
}

impl NetError {
    pub fn is_timeout(&self) -> bool {
        matches!(self, Self::Connect { cause, .. } | Self::Lost { cause, .. }
            if cause.kind() == io::ErrorKind::TimedOut)
    }

    /// Whether it is an error reply that asking again later would not change.
    pub fn is_lasting_refusal(&self) -> bool {
        let passing = ["BUSY", "LOADING", "MASTERDOWN"];
        matches!(self, Self::Refused(error) if !passing.iter().any(|code| error.starts_with(code)))
    }

    /// Whether something listens, but has ended a new connection, as a server at `maxclients`
    /// does. Its words may be lost to a reset, or to TLS.
    pub fn is_turned_away(&self) -> bool {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, Other, UnexpectedEof};
        matches!(self, Self::Connect { cause, .. } | Self::Lost { cause, .. }
            if matches!(cause.kind(), Other | ConnectionReset | BrokenPipe | UnexpectedEof))
    }
}
