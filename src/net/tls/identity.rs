//! The certificate that the proxy shows, and its key.

use std::sync::Arc;

use rustls::sign::{CertifiedKey, SingleCertAndKey};
use x509_parser::parse_x509_certificate;

use super::{pem, provider};
use crate::net::files::Contents;
use crate::net::{NamedFile, NetError};

/// The files of a certificate chain and of its key.
#[derive(Clone)]
pub struct IdentityFiles {
    pub certificate: NamedFile,
    pub key: NamedFile,
}

impl IdentityFiles {
    /// The peer judges the certificate. rustls's own check of the pair would refuse version 1.
    pub(super) fn load(&self, contents: &Contents) -> Result<Arc<SingleCertAndKey>, NetError> {
        let mut chain = pem::certificates(&self.certificate, contents)?;
        let key = pem::private_key(&self.key, contents)?;
        let key = provider().key_provider.load_private_key(key).map_err(|_| {
            self.key.unusable(
                "its key is damaged, or of a kind that is not supported; use RSA of 2048 to 8192 \
                 bits, ECDSA on the named curve P-256, P-384 or P-521, or Ed25519",
            )
        })?;
        let public_key = key.public_key();
        let fits = |der: &[u8]| {
            let (_, certificate) = parse_x509_certificate(der).ok()?;
            Some(public_key.as_deref() == Some(certificate.public_key().raw))
        };
        match chain.iter().position(|der| fits(der) == Some(true)) {
            // Some issuers hand out the chain with the authority first.
            Some(own) => chain[..=own].rotate_right(1),
            None if chain.iter().any(|der| fits(der).is_none()) => {
                let cause = "a certificate in it is damaged; copy the file again";
                return Err(self.certificate.unusable(cause));
            }
            None => {
                return Err(self.key.unusable(format!(
                    "it is not the certificate's key; give the key that {} was issued for",
                    self.certificate
                )));
            }
        }
        Ok(Arc::new(CertifiedKey::new(chain, key).into()))
    }
}
