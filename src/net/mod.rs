//! Sockets, TLS, server URLs, control connections, and the files of secrets.

mod address;
mod claims;
mod control;
mod dialer;
mod error;
mod file_stamp;
mod files;
mod info;
mod listen;
mod login;
mod password;
mod race;
mod role;
mod sentinel;
mod stream;
mod target;
mod tls;
mod wire;

pub use address::{Address, ListenSpec};
pub use control::Control;
pub use dialer::Dialer;
pub use error::NetError;
pub use file_stamp::FileStamp;
pub use files::{Contents, Files, NamedFile, Recipe};
pub use info::info_field;
pub use listen::{
    Accepted, Arrival, Inherited, ListenOptions, Listener, Newcomer, ProxyHeader, Sockets,
};
pub use login::{Credentials, Password};
pub use password::PasswordFile;
pub use role::Role;
pub use sentinel::Sentinels;
pub use stream::Stream;
pub use target::{Layout, ServerOptions, Target};
pub use tls::{
    ClientCertificates, ClientTls, ClientTlsFiles, IdentityFiles, ServerTls, TlsOptions,
};
