//! TLS towards clients and towards servers, following changes to the files it is made from.

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};
use x509_parser::parse_x509_certificate;

use super::{FileStamp, NetError, ServerOptions, Stream};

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
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
    pub ca_file: Option<PathBuf>,
    pub client_certificates: ClientCertificates,
    /// Whether a client certificate's common name is a user to log in as.
    pub user_from_name: bool,
}

/// The TLS side of listeners, kept current with its files.
pub struct ServerTls {
    config: FromFiles<ServerConfig>,
    user_from_name: bool,
}

impl ServerTls {
    pub fn load(options: TlsOptions) -> Result<Arc<Self>, NetError> {
        let user_from_name = options.user_from_name;
        let mut files = vec![options.cert_file.clone(), options.key_file.clone()];
        files.extend(options.ca_file.clone());
        Ok(Arc::new(Self {
            config: FromFiles::load(files, move || server_config(&options))?,
            user_from_name,
        }))
    }

    /// Files that cannot be used are logged, and the last good ones stay in use.
    pub fn reload_if_changed(&self) {
        self.config.refresh();
    }

    /// Also returns the user that the client's certificate names.
    pub(super) async fn accept(&self, socket: TcpStream) -> io::Result<(Stream, Option<Vec<u8>>)> {
        let acceptor = TlsAcceptor::from(self.config.current.load_full());
        let session = acceptor.accept(socket).await?;
        let chain = session.get_ref().1.peer_certificates();
        let chain = chain.filter(|_| self.user_from_name);
        let user = chain.and_then(|chain| common_name(chain.first()?));
        Ok((Stream::Tls(Box::new(session.into())), user))
    }
}

/// The TLS side of connections to servers.
pub(super) struct ClientTls(FromFiles<ClientConfig>);

impl ClientTls {
    pub fn load(options: &ServerOptions) -> Result<Self, NetError> {
        let options = options.clone();
        let files = [&options.ca_file, &options.cert_file, &options.key_file];
        let files = files.into_iter().flatten().cloned().collect();
        FromFiles::load(files, move || client_config(&options)).map(Self)
    }

    pub async fn connect(&self, host: &str, socket: TcpStream) -> io::Result<Stream> {
        self.0.refresh();
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let connector = TlsConnector::from(self.0.current.load_full());
        let session = connector.connect(name, socket).await?;
        Ok(Stream::Tls(Box::new(session.into())))
    }
}

/// A configuration that is built again when one of its files has changed.
struct FromFiles<T> {
    current: ArcSwap<T>,
    files: Vec<PathBuf>,
    stamps: Mutex<Vec<Option<FileStamp>>>,
    build: Box<dyn Fn() -> Result<T, NetError> + Send + Sync>,
}

impl<T> FromFiles<T> {
    fn load(
        files: Vec<PathBuf>,
        build: impl Fn() -> Result<T, NetError> + Send + Sync + 'static,
    ) -> Result<Self, NetError> {
        Ok(Self {
            stamps: Mutex::new(stamps(&files)),
            current: ArcSwap::from_pointee(build()?),
            files,
            build: Box::new(build),
        })
    }

    fn refresh(&self) {
        let mut known = self.stamps.lock();
        let now = stamps(&self.files);
        if *known == now {
            return;
        }
        *known = now;
        match (self.build)() {
            Ok(config) => {
                self.current.store(Arc::new(config));
                tracing::info!("reloaded the TLS certificates");
            }
            Err(error) => tracing::error!("{error}; the previous certificates stay in use"),
        }
    }
}

fn stamps(files: &[PathBuf]) -> Vec<Option<FileStamp>> {
    files.iter().map(|file| FileStamp::of(file)).collect()
}

fn server_config(options: &TlsOptions) -> Result<ServerConfig, NetError> {
    let verifier = match (options.client_certificates, &options.ca_file) {
        (ClientCertificates::No, _) => WebPkiClientVerifier::no_client_auth(),
        (_, None) => {
            return Err(NetError::Invalid(
                "client certificates cannot be checked without --tls-ca-cert-file",
            ));
        }
        (wanted, Some(ca_file)) => {
            let roots = Arc::new(authorities(ca_file)?);
            let mut builder = WebPkiClientVerifier::builder_with_provider(roots, provider());
            if wanted == ClientCertificates::Optional {
                builder = builder.allow_unauthenticated();
            }
            builder.build().map_err(|error| unusable(ca_file, error))?
        }
    };
    let (chain, key) = identity(&options.cert_file, &options.key_file)?;
    ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain, key)
        .map_err(|error| unusable_key(&options.key_file, &error))
}

fn client_config(options: &ServerOptions) -> Result<ClientConfig, NetError> {
    let roots = match &options.ca_file {
        Some(file) => authorities(file)?,
        None => system_authorities()?,
    };
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots);
    match (&options.cert_file, &options.key_file) {
        (None, None) => Ok(builder.with_no_client_auth()),
        (Some(cert_file), Some(key_file)) => {
            let (chain, key) = identity(cert_file, key_file)?;
            let config = builder.with_client_auth_cert(chain, key);
            config.map_err(|error| unusable_key(key_file, &error))
        }
        _ => Err(NetError::Invalid(
            "--upstream-tls-cert-file and --upstream-tls-key-file go together",
        )),
    }
}

#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds with a plain C compiler"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn identity(
    cert_file: &Path,
    key_file: &Path,
) -> Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>), NetError> {
    let chain = certificates(cert_file)?;
    // Other PEM errors quote the file, which holds a secret.
    let key = PrivateKeyDer::from_pem_file(key_file).map_err(|error| match error {
        pem::Error::Io(error) => unusable(key_file, error),
        _ => unusable(key_file, "it holds no unencrypted PEM private key"),
    })?;
    Ok((chain, key))
}

fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, NetError> {
    match CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(chain) if !chain.is_empty() => Ok(chain),
        Err(pem::Error::Io(error)) => Err(unusable(file, error)),
        _ => Err(unusable(file, "it holds no PEM certificate")),
    }
}

fn authorities(file: &Path) -> Result<RootCertStore, NetError> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(file)? {
        let added = roots.add(certificate);
        added.map_err(|error| unusable(file, error))?;
    }
    Ok(roots)
}

fn system_authorities() -> Result<RootCertStore, NetError> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        return Err(NetError::Invalid(
            "this system has no certificate authorities: give --upstream-tls-ca-cert-file",
        ));
    }
    Ok(roots)
}

/// A certificate with several common names names nobody.
fn common_name(certificate: &CertificateDer<'_>) -> Option<Vec<u8>> {
    let (_, certificate) = parse_x509_certificate(certificate).ok()?;
    let mut names = certificate.subject().iter_common_name();
    let name = names.next()?.as_str().ok()?;
    names.next().is_none().then(|| name.into())
}

fn unusable_key(file: &Path, error: &rustls::Error) -> NetError {
    match error {
        rustls::Error::InconsistentKeys(_) => unusable(file, "it is not the certificate's key"),
        other => unusable(file, other),
    }
}

fn unusable(file: &Path, cause: impl Display) -> NetError {
    NetError::TlsFile {
        file: file.to_owned(),
        cause: cause.to_string(),
    }
}
