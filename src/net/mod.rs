//! Sockets, TLS, server URLs and control connections.

mod address;
mod control;
mod dialer;
mod error;
mod file_stamp;
mod listener;
mod proxy_header;
mod sentinel;
mod stream;
mod target;
mod tls;

pub use address::{Address, ListenSpec};
pub use control::Control;
pub use dialer::{Dialer, ServerOptions};
pub use error::NetError;
pub use file_stamp::FileStamp;
pub use listener::{Accepted, Arrival, Listener};
pub use proxy_header::ProxyHeader;
pub use sentinel::Sentinels;
pub use stream::Stream;
pub use target::{Layout, Target};
pub use tls::{ClientCertificates, ServerTls, TlsOptions};
