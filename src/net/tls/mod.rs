//! TLS towards clients and towards servers.

mod authorities;
mod client;
mod identity;
mod metered;
mod names;
mod pem;
mod refusal;
mod server;
mod signatures;

use std::sync::Arc;

use rustls::crypto::{CryptoProvider, aws_lc_rs};

pub(super) use client::Connector;
pub use client::{ClientTls, ClientTlsFiles};
pub use identity::IdentityFiles;
pub(super) use metered::Metered;
pub(super) use names::ServerNames;
pub use server::{ClientCertificates, ServerTls, TlsOptions};

const NAME: &str = "the TLS certificates";
const KEPT: &str = "the previous certificates stay in use";

fn provider() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}
