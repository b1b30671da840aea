//! The TLS side of listeners.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use rustls::client::danger::HandshakeSignatureValid;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ServerSessionMemoryCache, WebPkiClientVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, ServerConfig, SignatureScheme};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use super::authorities::{Authorities, Holder};
use super::names::common_name;
use super::refusal::Setting;
use super::signatures::parse;
use super::{IdentityFiles, Metered, provider};
use crate::net::files::{Contents, Followed};
use crate::net::{Files, NamedFile, NetError, Recipe, Stream};

/// As many as rustls keeps by default.
const KEPT_SESSIONS: usize = 256;

/// Whether clients must show a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientCertificates {
    No,
    Optional,
    Required,
}

/// The files and choices for TLS listeners.
#[derive(Clone)]
pub struct TlsOptions {
    pub identity: IdentityFiles,
    pub authorities: Option<NamedFile>,
    pub client_certificates: ClientCertificates,
    /// Whether a client certificate's common name is a user to log in as.
    pub user_from_name: bool,
}

/// What those files hold.
pub struct Handshakes {
    config: Mutex<Arc<ServerConfig>>,
    /// `None` if clients show no certificates.
    verifier: Option<Arc<ClientVerifier>>,
}

impl Handshakes {
    fn config(&self) -> Arc<ServerConfig> {
        let mut config = self.config.lock();
        if (self.verifier.as_ref()).is_some_and(|one| one.authorities.has_verdict_lapsed()) {
            Arc::make_mut(&mut config).session_storage =
                ServerSessionMemoryCache::new(KEPT_SESSIONS);
        }
        config.clone()
    }
}

impl Recipe for TlsOptions {
    type Value = Handshakes;
    const NAME: &'static str = super::NAME;
    const KEPT: &'static str = super::KEPT;

    fn files(&self) -> Vec<&NamedFile> {
        let identity = [&self.identity.certificate, &self.identity.key];
        identity.into_iter().chain(&self.authorities).collect()
    }

    fn make(&self, contents: &Contents, _: Option<&Self::Value>) -> Result<Self::Value, NetError> {
        let verifier = match (self.client_certificates, &self.authorities) {
            (ClientCertificates::No, _) => None,
            (_, None) => {
                return Err(NetError::Invalid(
                    "client certificates cannot be checked without --tls-ca-cert-file",
                ));
            }
            (wanted, Some(file)) => {
                let authorities = Authorities::from_file(file, contents)?;
                Some(Arc::new(ClientVerifier {
                    subjects: authorities.roots.subjects(),
                    authorities,
                    is_mandatory: wanted == ClientCertificates::Required,
                }))
            }
        };
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(match &verifier {
                Some(verifier) => verifier.clone(),
                None => WebPkiClientVerifier::no_client_auth(),
            })
            .with_cert_resolver(self.identity.load(contents)?);
        let config = Mutex::new(Arc::new(config));
        Ok(Handshakes { config, verifier })
    }
}

/// The TLS side of listeners, kept current with its files.
#[derive(Clone)]
pub struct ServerTls(Arc<Followed<TlsOptions>>);

impl ServerTls {
    pub fn load(options: TlsOptions, files: &Files) -> Result<Self, NetError> {
        files.follow(options).map(Self)
    }

    /// Also returns the user that the client's certificate names.
    pub async fn accept(&self, socket: TcpStream) -> io::Result<(Stream, Option<Vec<u8>>)> {
        let options = &self.0.recipe;
        let setting = Setting {
            peer: "client",
            authorities: options.authorities.as_ref(),
            certificate: Some(&options.identity.certificate),
            name_flag: "",
        };
        let acceptor = TlsAcceptor::from(self.0.current().config());
        let session = acceptor.accept(Metered::from(socket)).await;
        let session = session.map_err(|error| setting.explain(&error).unwrap_or(error))?;
        let chain = session.get_ref().1.peer_certificates();
        let chain = chain.filter(|_| options.user_from_name);
        let user = chain.and_then(|chain| Some(common_name(&parse(chain.first()?).ok()?)?.into()));
        Ok((Stream::over_tls(session.into()), user))
    }
}

#[derive(Debug)]
struct ClientVerifier {
    subjects: Vec<DistinguishedName>,
    authorities: Authorities,
    is_mandatory: bool,
}

impl ClientCertVerifier for ClientVerifier {
    fn client_auth_mandatory(&self) -> bool {
        self.is_mandatory
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.subjects
    }

    fn verify_client_cert(
        &self,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        (self.authorities).verify(der, intermediates, Holder::Client, now)?;
        Ok(ClientCertVerified::assertion())
    }

    super::signatures::handshake_methods!();
}
