//! Whose certificates are trusted.
//!
//! rustls verifies by the rules of the public web. They refuse two things that `openssl` makes by
//! default and Redis accepts: a version 1 certificate, and one that is marked as an authority.
//! Those are verified here, and only in the simplest case: an authority in the operator's own
//! file has signed the certificate directly, or is that certificate.
//!
//! Those rules also take whatever is in the file for an authority, where OpenSSL asks whether it
//! may issue certificates. That is asked here too.

use std::cell::Cell;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::{CertificateError, Error, RootCertStore};
use webpki::{EndEntityCert, KeyUsage, VerifiedPath};
use x509_parser::prelude::{ParsedExtension, X509Certificate, X509Version};

use super::refusal::{Flaw, from_webpki};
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
    pub roots: RootCertStore,
    pub signatures: Signatures,
    /// In the order of `roots`. Empty for the system's.
    own: Vec<CertificateDer<'static>>,
    own_expiries: Vec<i64>,
    /// The earliest of all that the verdicts since `has_verdict_lapsed` may rest on.
    first_expiry: AtomicI64,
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
            roots,
            signatures: Signatures(provider().signature_verification_algorithms),
            own_expiries: own.iter().filter_map(expiry).collect(),
            own,
            first_expiry: AtomicI64::new(i64::MAX),
        }
    }

    /// True once, when a certificate has expired that `verify` has accepted. A session is resumed
    /// unverified, and each begets the next, so all sessions must then be forgotten.
    pub fn has_verdict_lapsed(&self) -> bool {
        let has_lapsed = self.first_expiry.load(Relaxed) < UnixTime::now().as_secs().cast_signed();
        if has_lapsed {
            self.first_expiry.store(i64::MAX, Relaxed);
        }
        has_lapsed
    }

    /// Whether a common name may stand for a host's name. Public authorities do not vouch for
    /// it, and rustls does not hold it to an authority's name constraints.
    pub fn vouch_for_common_names(&self, intermediates: &[CertificateDer<'_>]) -> bool {
        let mut issuers = self.own.iter().chain(intermediates);
        !self.own.is_empty()
            && issuers.all(|der| parse(der).is_ok_and(|one| is_unconstrained(&one)))
    }

    /// Whether the certificate leads to one of these authorities, and may be used by its holder.
    pub fn verify(
        &self,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        holder: Holder,
        now: UnixTime,
    ) -> Result<(), Error> {
        let usage = match holder {
            Holder::Server => KeyUsage::server_auth(),
            Holder::Client => KeyUsage::client_auth(),
        };
        let objection = Cell::new(None);
        let check = |path: &VerifiedPath<'_>| {
            self.check_path(path, holder, now).map_err(|error| {
                objection.set(Some(error));
                webpki::Error::UnknownIssuer
            })
        };
        let (all, roots) = (self.signatures.0.all, &self.roots.roots);
        let verdict = EndEntityCert::try_from(der).and_then(|end| {
            end.verify_for_usage(all, roots, intermediates, now, usage, None, Some(&check))
                .map(drop)
        });
        verdict.or_else(|error| {
            let refusal = objection.take().unwrap_or_else(|| from_webpki(error));
            self.reconsider(refusal, der, holder, now)
        })?;
        let shown = intermediates.iter().chain([der]).filter_map(expiry);
        let all = shown.chain(self.own_expiries.iter().copied());
        if let Some(first) = all.filter(|at| *at >= now.as_secs().cast_signed()).min() {
            self.first_expiry.fetch_min(first, Relaxed);
        }
        Ok(())
    }

    /// What the web's rules leave out: key usage, and all about the authority at the end.
    fn check_path(
        &self,
        path: &VerifiedPath<'_>,
        holder: Holder,
        now: UnixTime,
    ) -> Result<(), Error> {
        check_key_usage(&parse(&path.end_entity().der())?)?;
        let mut depth = 0;
        for intermediate in path.intermediate_certificates() {
            check_issuer(&parse(&intermediate.der())?, depth, holder, now)?;
            depth += u32::from(intermediate.subject() != intermediate.issuer());
        }
        // A file can hold an authority twice, from before and after its renewal.
        (self.roots.roots.iter().zip(&self.own))
            .filter(|(root, _)| *root == path.anchor())
            .map(|(_, der)| check_issuer(&parse(der)?, depth, holder, now))
            .reduce(Result::or)
            .unwrap_or(Ok(()))
    }

    /// Judges a certificate that has been refused with `refusal`.
    fn reconsider(
        &self,
        refusal: Error,
        der: &CertificateDer<'_>,
        holder: Holder,
        now: UnixTime,
    ) -> Result<(), Error> {
        let Ok(certificate) = parse(der) else {
            return Err(refusal);
        };
        let is_signed = || {
            let mut issuers = self.own.iter().filter_map(|issuer| parse(issuer).ok());
            issuers.any(|issuer| {
                issuer.subject().as_raw() == certificate.issuer().as_raw()
                    && is_unconstrained(&issuer)
                    && check_issuer(&issuer, 0, holder, now).is_ok()
                    && self.signatures.has_signed(&issuer, &certificate, der)
            })
        };
        if !(is_self_issued(&certificate) && self.own.contains(der)) {
            let flaw = match certificate.version() {
                X509Version::V1 if certificate.extensions().is_empty() => Flaw::Version1,
                X509Version::V3 if certificate.is_ca() => Flaw::MarkedAsAuthority,
                _ => return Err(refusal),
            };
            match is_signed() {
                true => {}
                false if is_self_issued(&certificate) => {
                    return Err(CertificateError::UnknownIssuer.into());
                }
                false => return Err(flaw.into()),
            }
        }
        check_validity(&certificate, now)?;
        check_key_usage(&certificate)?;
        check_extensions(&certificate, holder)
    }
}

/// In Unix seconds.
fn expiry(der: &CertificateDer<'_>) -> Option<i64> {
    Some(parse(der).ok()?.validity().not_after.timestamp())
}

fn is_self_issued(certificate: &X509Certificate<'_>) -> bool {
    certificate.subject().as_raw() == certificate.issuer().as_raw()
}

fn is_unconstrained(issuer: &X509Certificate<'_>) -> bool {
    matches!(issuer.name_constraints(), Ok(None))
}

/// `depth` is the number of authorities between the issuer and the holder.
fn check_issuer(
    issuer: &X509Certificate<'_>,
    depth: u32,
    holder: Holder,
    now: UnixTime,
) -> Result<(), Error> {
    let (Ok(marks), Ok(usage)) = (issuer.basic_constraints(), issuer.key_usage()) else {
        return Err(CertificateError::BadEncoding.into());
    };
    let is_old_root = issuer.version() == X509Version::V1 && is_self_issued(issuer);
    let is_authority = marks.map_or(is_old_root || usage.is_some(), |marks| {
        marks.value.ca && (marks.value.path_len_constraint).is_none_or(|most| depth <= most)
    });
    if !is_authority || usage.is_some_and(|usage| !usage.value.key_cert_sign()) {
        return Err(Flaw::UnfitIssuer.into());
    }
    check_validity(issuer, now)?;
    check_extensions(issuer, holder)
}

/// Any use in a handshake will do, as for OpenSSL.
fn check_key_usage(certificate: &X509Certificate<'_>) -> Result<(), Error> {
    let serves = certificate.key_usage().is_ok_and(|usage| {
        usage.map(|usage| usage.value).is_none_or(|usage| {
            usage.digital_signature() || usage.key_encipherment() || usage.key_agreement()
        })
    });
    (serves.then_some(())).ok_or(CertificateError::InvalidPurpose.into())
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
    if certificate.extended_key_usage().is_err() {
        return Err(CertificateError::BadEncoding.into());
    }
    for extension in certificate.extensions() {
        let serves = match (extension.parsed_extension(), holder) {
            (ParsedExtension::ExtendedKeyUsage(usage), Holder::Server) => usage.server_auth,
            (ParsedExtension::ExtendedKeyUsage(usage), Holder::Client) => usage.client_auth,
            (
                ParsedExtension::KeyUsage(_)
                | ParsedExtension::BasicConstraints(_)
                | ParsedExtension::SubjectAlternativeName(_)
                | ParsedExtension::NameConstraints(_)
                | ParsedExtension::CertificatePolicies(_)
                | ParsedExtension::PolicyConstraints(_)
                | ParsedExtension::PolicyMappings(_)
                | ParsedExtension::InhibitAnyPolicy(_)
                | ParsedExtension::CRLDistributionPoints(_),
                _,
            ) => true,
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
