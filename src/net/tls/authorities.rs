//! Whose certificates are trusted.
//!
//! rustls verifies by the rules of the public web. They refuse two things that `openssl` makes by
//! default and Redis accepts: a version 1 certificate, and one that is marked as an authority.
//! Those are verified here, and only in the simplest case: an authority in the operator's own
//! file has signed the certificate directly, or is that certificate.

use std::sync::Arc;

use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::{CertificateError, Error, RootCertStore};
use x509_parser::prelude::{ParsedExtension, X509Certificate, X509Version};

use super::refusal::Flaw;
use super::signatures::{Signatures, parse};
use super::{pem, provider};
use crate::net::files::Contents;
use crate::net::{NamedFile, NetError};

/// Which end of a connection shows the certificate.
#[derive(Clone, Copy)]
pub(super) enum Holder {
    Server,
    Client,
}

/// The authorities of a file, or the system's.
#[derive(Debug)]
pub(super) struct Authorities {
    pub roots: Arc<RootCertStore>,
    pub signatures: Signatures,
    /// Empty for the system's.
    own: Vec<CertificateDer<'static>>,
}

impl Authorities {
    pub fn from_file(file: &NamedFile, contents: &Contents) -> Result<Self, NetError> {
        let own = pem::certificates(file, contents)?;
        let mut roots = RootCertStore::empty();
        for (number, certificate) in (1..).zip(&own) {
            roots.add(certificate.clone()).map_err(|error| {
                file.unusable(format!(
                    "its certificate {number} cannot be read ({error}); replace or remove that"
                ))
            })?;
        }
        Ok(Self::new(roots, own))
    }

    pub fn of_system() -> Result<Self, NetError> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        if roots.is_empty() {
            return Err(NetError::Invalid(
                "this system has no certificate authorities: give --upstream-tls-ca-cert-file",
            ));
        }
        Ok(Self::new(roots, Vec::new()))
    }

    fn new(roots: RootCertStore, own: Vec<CertificateDer<'static>>) -> Self {
        Self {
            roots: Arc::new(roots),
            signatures: Signatures(provider().signature_verification_algorithms),
            own,
        }
    }

    /// Whether a common name may stand for a host's name. Public authorities do not vouch for
    /// it, and rustls does not hold it to an authority's name constraints.
    pub fn vouch_for_common_names(&self, intermediates: &[CertificateDer<'_>]) -> bool {
        let mut issuers = self.own.iter().chain(intermediates);
        !self.own.is_empty()
            && issuers.all(|der| parse(der).is_ok_and(|one| is_unconstrained(&one)))
    }

    /// Judges a certificate that rustls has refused with `refusal`.
    pub fn reconsider(
        &self,
        refusal: Error,
        der: &CertificateDer<'_>,
        holder: Holder,
        now: UnixTime,
    ) -> Result<(), Error> {
        let Ok(certificate) = parse(der) else {
            return Err(refusal);
        };
        let is_own_authority = is_self_issued(&certificate) && self.own.contains(der);
        let is_signed = || {
            let mut issuers = self.own.iter().filter_map(|issuer| parse(issuer).ok());
            issuers.any(|issuer| {
                issuer.subject().as_raw() == certificate.issuer().as_raw()
                    && may_issue(&issuer, now)
                    && self.signatures.has_signed(&issuer, &certificate, der)
            })
        };
        let flaw = match certificate.version() {
            X509Version::V1 if certificate.extensions().is_empty() => Flaw::Version1,
            X509Version::V3 if certificate.is_ca() => Flaw::MarkedAsAuthority,
            _ => return Err(refusal),
        };
        if is_own_authority || is_signed() {
            check_validity(&certificate, now)?;
            check_extensions(&certificate, holder)
        } else if is_self_issued(&certificate) {
            Err(CertificateError::UnknownIssuer.into())
        } else {
            Err(flaw.into())
        }
    }
}

fn is_self_issued(certificate: &X509Certificate<'_>) -> bool {
    certificate.subject().as_raw() == certificate.issuer().as_raw()
}

fn is_unconstrained(issuer: &X509Certificate<'_>) -> bool {
    matches!(issuer.name_constraints(), Ok(None))
}

fn may_issue(issuer: &X509Certificate<'_>, now: UnixTime) -> bool {
    let is_old_root = issuer.version() == X509Version::V1 && is_self_issued(issuer);
    let usage = issuer.key_usage();
    (issuer.is_ca() || is_old_root)
        && usage.is_ok_and(|usage| usage.is_none_or(|usage| usage.value.key_cert_sign()))
        && is_unconstrained(issuer)
        && check_validity(issuer, now).is_ok()
}

fn check_validity(certificate: &X509Certificate<'_>, now: UnixTime) -> Result<(), Error> {
    let (validity, now) = (certificate.validity(), now.as_secs().cast_signed());
    if now < validity.not_before.timestamp() {
        Err(CertificateError::NotValidYet.into())
    } else if now > validity.not_after.timestamp() {
        Err(CertificateError::Expired.into())
    } else {
        Ok(())
    }
}

fn check_extensions(certificate: &X509Certificate<'_>, holder: Holder) -> Result<(), Error> {
    for extension in certificate.extensions() {
        let serves = match (extension.parsed_extension(), holder) {
            (ParsedExtension::ExtendedKeyUsage(usage), Holder::Server) => usage.server_auth,
            (ParsedExtension::ExtendedKeyUsage(usage), Holder::Client) => usage.client_auth,
            (ParsedExtension::KeyUsage(usage), _) => usage.digital_signature(),
            (ParsedExtension::BasicConstraints(_), _) => true,
            (ParsedExtension::SubjectAlternativeName(_), _) => true,
            (ParsedExtension::ParseError { .. }, _) => {
                return Err(CertificateError::BadEncoding.into());
            }
            _ if extension.critical => {
                return Err(CertificateError::UnhandledCriticalExtension.into());
            }
            _ => true,
        };
        if !serves {
            return Err(CertificateError::InvalidPurpose.into());
        }
    }
    Ok(())
}
