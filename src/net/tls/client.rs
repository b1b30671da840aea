//! The TLS side of connections to servers.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, DigitallySignedStruct, Error, SignatureScheme};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::authorities::{Authorities, Holder};
use super::refusal::Setting;
use super::{IdentityFiles, ServerNames, names, provider};
use crate::net::files::{Contents, Followed};
use crate::net::{Files, NamedFile, NetError, Recipe, Stream};

/// Nodes come and go, and so do their hosts.
const MAX_CONFIGS: usize = 1024;

/// The files for connections to servers.
pub struct ClientTlsFiles {
    /// Without it, the system's certificate authorities are trusted.
    pub authorities: Option<NamedFile>,
    pub identity: Option<IdentityFiles>,
}

type HostAndNames = (String, Vec<String>);

/// What those files hold.
pub struct Trust {
    authorities: Arc<Authorities>,
    identity: Option<Arc<SingleCertAndKey>>,
    /// By host and names, so that a session is resumed only where it was verified.
    configs: Mutex<HashMap<HostAndNames, Arc<ClientConfig>>>,
}

impl Recipe for ClientTlsFiles {
    type Value = Trust;
    const NAME: &'static str = super::NAME;
    const KEPT: &'static str = super::KEPT;

    fn files(&self) -> Vec<&NamedFile> {
        let identity = self.identity.iter();
        let identity = identity.flat_map(|files| [&files.certificate, &files.key]);
        identity.chain(&self.authorities).collect()
    }

    fn make(&self, contents: &Contents, _: Option<&Trust>) -> Result<Trust, NetError> {
        let authorities = match &self.authorities {
            Some(file) => Authorities::from_file(file, contents)?,
            None => Authorities::of_system()?,
        };
        let identity = self.identity.as_ref().map(|files| files.load(contents));
        Ok(Trust {
            authorities: Arc::new(authorities),
            identity: identity.transpose()?,
            configs: Mutex::default(),
        })
    }
}

impl Trust {
    fn config(&self, host: &str, names: Vec<String>) -> Result<Arc<ClientConfig>, Error> {
        let key = (host.to_owned(), names);
        let mut configs = self.configs.lock();
        if self.authorities.has_verdict_lapsed() {
            configs.clear();
        }
        if let Some(config) = configs.get(&key) {
            return Ok(config.clone());
        }
        let verifier = ServerVerifier {
            authorities: self.authorities.clone(),
            names: key.1.clone(),
        };
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let config = Arc::new(match &self.identity {
            Some(identity) => builder.with_client_cert_resolver(identity.clone()),
            None => builder.with_no_client_auth(),
        });
        if configs.len() >= MAX_CONFIGS {
            configs.clear();
        }
        configs.insert(key, config.clone());
        Ok(config)
    }
}

/// The TLS side of connections to servers, kept current with its files.
#[derive(Clone)]
pub struct ClientTls(Arc<Followed<ClientTlsFiles>>);

impl ClientTls {
    pub fn load(recipe: ClientTlsFiles, files: &Files) -> Result<Self, NetError> {
        files.follow(recipe).map(Self)
    }
}

/// Shakes hands with the servers of one URL.
pub struct Connector {
    pub tls: ClientTls,
    pub names: ServerNames,
}

impl Connector {
    pub async fn connect(&self, host: &str, socket: TcpStream) -> io::Result<Stream> {
        let names = self.names.of(host);
        // A common name can be any text, and then cannot be asked for.
        let mut askable = names.iter().filter_map(|name| name.clone().try_into().ok());
        let asked = match askable.next() {
            Some(name) => name,
            None => ServerName::from(socket.peer_addr()?.ip()),
        };
        let config = self.tls.0.current().config(host, names);
        let connector = TlsConnector::from(config.map_err(io::Error::other)?);
        let session = connector.connect(asked, socket.into()).await?;
        Ok(Stream::over_tls(session.into()))
    }

    /// Puts a failure of TLS in the operator's terms, and has the next attempt use the newest files.
    pub async fn explain(&self, error: NetError) -> NetError {
        let files = &self.tls.0.recipe;
        let setting = Setting {
            peer: "server",
            authorities: files.authorities.as_ref(),
            certificate: files.identity.as_ref().map(|files| &files.certificate),
            name_flag: self.names.flag,
        };
        // In TLS 1.3 a server refuses the client's certificate only after the handshake.
        if let NetError::Connect { address, cause } | NetError::Lost { address, cause } = &error
            && let Some(cause) = setting.explain(cause)
        {
            self.tls.0.look_now().await;
            let address = address.clone();
            return NetError::Connect { address, cause };
        }
        error
    }
}

#[derive(Debug)]
struct ServerVerifier {
    authorities: Arc<Authorities>,
    names: Vec<String>,
}

impl ServerCertVerifier for ServerVerifier {
    fn verify_server_cert(
        &self,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _asked_for: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let authorities = &self.authorities;
        authorities.verify(der, intermediates, Holder::Server, now)?;
        names::check(der, &self.names, || {
            authorities.vouch_for_common_names(intermediates)
        })?;
        Ok(ServerCertVerified::assertion())
    }

    super::signatures::handshake_methods!();
}
