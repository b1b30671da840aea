//! A certificate authority for one test.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use tempfile::TempDir;

use super::Port;

pub struct Authority {
    /// Its own certificate, as PEM.
    pub file: PathBuf,
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
}

/// PEM files that last as long as their authority.
pub struct Identity {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
}

impl Authority {
    pub fn generate() -> Authority {
        let mut params = params("respgate test authority", &[]);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let folder = TempDir::new().unwrap();
        let file = folder.path().join("authority.pem");
        fs::write(&file, issuer.pem()).unwrap();
        Authority {
            file,
            issuer,
            folder,
        }
    }

    /// A certificate for a client, or for a server on loopback.
    pub fn issue(&self, common_name: &str) -> Identity {
        self.issue_for(common_name, &["localhost", "127.0.0.1", "::1"])
    }

    pub fn issue_for(&self, common_name: &str, hosts: &[&str]) -> Identity {
        let key = KeyPair::generate().unwrap();
        let certificate = params(common_name, hosts).signed_by(&key, &self.issuer);
        let identity = Identity {
            cert_file: self.folder.path().join(format!("{common_name}.crt")),
            key_file: self.folder.path().join(format!("{common_name}.key")),
        };
        fs::write(&identity.cert_file, certificate.unwrap().pem()).unwrap();
        fs::write(&identity.key_file, key.serialize_pem()).unwrap();
        identity
    }

    /// Lines of redis.conf for a further port, which speaks TLS and asks for a client certificate.
    pub fn server_config(&self, identity: &Identity, port: &Port) -> String {
        format!(
            "tls-cert-file {}\ntls-key-file {}\ntls-ca-cert-file {}\ntls-port {}\n",
            identity.cert_file.display(),
            identity.key_file.display(),
            self.file.display(),
            port.number,
        )
    }

    /// For `Client::tls`: trusts this authority alone, and presents `identity`.
    pub fn client_config(&self, identity: Option<&Identity>) -> Arc<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add(self.issuer.der().clone()).unwrap();
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots);
        Arc::new(match identity {
            None => builder.with_no_client_auth(),
            Some(identity) => {
                let chain = vec![CertificateDer::from_pem_file(&identity.cert_file).unwrap()];
                let key = PrivateKeyDer::from_pem_file(&identity.key_file).unwrap();
                builder.with_client_auth_cert(chain, key).unwrap()
            }
        })
    }
}

fn params(common_name: &str, hosts: &[&str]) -> CertificateParams {
    let hosts: Vec<_> = hosts.iter().map(|host| host.to_string()).collect();
    let mut params = CertificateParams::new(hosts).unwrap();
    params
        .distinguished_name
        .push(DnType::CommonName, common_name);
    params
}
