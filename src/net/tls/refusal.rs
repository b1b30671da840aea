//! Says why a handshake failed, which file is concerned, and what to do.

use std::io;
use std::sync::Arc;

use rustls::{AlertDescription as Alert, CertificateError, Error, OtherError};

use crate::net::NamedFile;

const REISSUE: &str = "issue it again with a subjectAltName and basicConstraints=CA:FALSE";
/// In TLS 1.2 an OpenSSL server takes only curves that its client offers for key exchange, and
/// rustls does not offer this one.
const P521: &str = "a P-521 key on either side needs TLS 1.3";

/// What is wrong with a peer's certificate, beyond what rustls has words for.
#[derive(Debug, thiserror::Error)]
pub(super) enum Flaw {
    #[error("is of X.509 version 1")]
    Version1,
    #[error("is marked as an authority (CA:TRUE)")]
    MarkedAsAuthority,
    #[error("is signed by one that is no authority, or not for a chain of this length")]
    UnfitIssuer,
    #[error("is signed in a way that is not supported, such as with SHA-1")]
    UnsupportedSignature,
    #[error("has only a common name")]
    OnlyCommonName,
    #[error("is for {borne:?}, and not for {wanted:?}")]
    OtherName {
        wanted: Vec<String>,
        borne: Vec<String>,
    },
}

impl From<Flaw> for Error {
    fn from(flaw: Flaw) -> Self {
        CertificateError::Other(OtherError(Arc::new(flaw))).into()
    }
}

/// Picks the alert for the peer, and the words for the log.
pub(super) fn from_webpki(error: webpki::Error) -> Error {
    use webpki::Error::*;
    match error {
        UnknownIssuer => CertificateError::UnknownIssuer.into(),
        InvalidSignatureForPublicKey => CertificateError::BadSignature.into(),
        CertExpired { .. } => CertificateError::Expired.into(),
        CertNotValidYet { .. } => CertificateError::NotValidYet.into(),
        RequiredEkuNotFoundContext(_) => CertificateError::InvalidPurpose.into(),
        EndEntityUsedAsCa | PathLenConstraintViolated => Flaw::UnfitIssuer.into(),
        UnsupportedSignatureAlgorithmContext(_)
        | UnsupportedSignatureAlgorithmForPublicKeyContext(_) => Flaw::UnsupportedSignature.into(),
        other => CertificateError::Other(OtherError(Arc::new(other))).into(),
    }
}

/// The flags and files on the proxy's side of a handshake.
pub(super) struct Setting<'a> {
    /// "server" or "client".
    pub peer: &'static str,
    pub authorities: Option<&'a NamedFile>,
    pub certificate: Option<&'a NamedFile>,
    pub name_flag: &'static str,
}

impl Setting<'_> {
    /// `None` for an error that is not TLS's, or that says enough.
    pub fn explain(&self, error: &io::Error) -> Option<io::Error> {
        let peer = self.peer;
        let text = match error.get_ref()?.downcast_ref()? {
            Error::InvalidCertificate(error) => {
                format!("the {peer}'s certificate {}", self.fault_in(error))
            }
            Error::NoCertificatesPresented => format!(
                "the {peer} has shown no certificate; give it one signed by {}, or set \
                 --tls-auth-clients optional",
                self.trusted()
            ),
            Error::AlertReceived(alert) => self.complaint(*alert)?,
            Error::InvalidMessage(_) => {
                format!("the {peer} does not speak TLS here; check the port and the scheme")
            }
            _ => return None,
        };
        Some(io::Error::other(text))
    }

    fn trusted(&self) -> String {
        match self.authorities {
            Some(file) => format!("an authority in {file}"),
            None => "an authority in --upstream-tls-ca-cert-file (not given)".into(),
        }
    }

    fn fault_in(&self, error: &CertificateError) -> String {
        use CertificateError::*;
        let trusted = self.trusted();
        let flaw = match error {
            Other(OtherError(other)) => other.downcast_ref::<Flaw>(),
            _ => None,
        };
        match (flaw, error) {
            (Some(flaw @ Flaw::OtherName { .. }), _) => format!(
                "{flaw}; use one of its names in the URL, or give it as {}",
                self.name_flag
            ),
            (Some(flaw @ Flaw::OnlyCommonName), _) => format!(
                "{flaw}, which counts only under {trusted}, and without name constraints; {REISSUE}"
            ),
            (Some(flaw @ Flaw::UnfitIssuer), _) => format!(
                "{flaw}; have it signed by {trusted} that has basicConstraints=CA:TRUE and \
                 keyUsage=keyCertSign"
            ),
            (Some(flaw @ Flaw::UnsupportedSignature), _) => format!(
                "{flaw}; have {trusted} sign it with SHA-256 and an RSA, ECDSA or Ed25519 key"
            ),
            (Some(flaw), _) => format!(
                "{flaw}, so it must be signed directly, with SHA-256 or better, by {trusted} that \
                 is valid and has no name constraints; add its issuer to that file, or {REISSUE}"
            ),
            (_, UnknownIssuer) if self.authorities.is_none() => "is not signed by one of the \
                system's authorities; give its issuer, or itself if it is self-signed, as \
                --upstream-tls-ca-cert-file"
                .into(),
            (_, UnknownIssuer | BadSignature) => format!(
                "is not signed by {trusted}, or a key on the way is RSA of under 2048 bits; add its \
                 issuer to that file, or itself if it is self-signed"
            ),
            (_, Expired) => "has expired, or its issuer's has; renew it, or check the clock".into(),
            (_, NotValidYet) => "is not valid yet; check the clock".into(),
            (_, InvalidPurpose) => format!(
                "is not meant for a {0}, or its issuer is not; issue it again with extendedKeyUsage={0}Auth and \
                 keyUsage=digitalSignature",
                self.peer
            ),
            (_, other) => format!("cannot be verified by {trusted} ({other}); {REISSUE}"),
        }
    }

    /// What an alert from the peer says of the proxy's own certificate.
    fn complaint(&self, alert: Alert) -> Option<String> {
        let peer = self.peer;
        let mend = match alert {
            Alert::HandshakeFailure if self.certificate.is_some() => {
                return Some(format!(
                    "the {peer} has found no way to shake hands; it needs TLS 1.2 or 1.3 with ECDHE \
                     and AES-GCM or ChaCha20, and an RSA, ECDSA or Ed25519 key; {P521}"
                ));
            }
            Alert::IllegalParameter => {
                return Some(format!(
                    "the {peer} has ended the handshake ({alert:?}); {P521}"
                ));
            }
            Alert::CertificateExpired => "renew it",
            Alert::UnsupportedCertificate => "check its extendedKeyUsage",
            Alert::UnknownCA
            | Alert::BadCertificate
            | Alert::CertificateUnknown
            | Alert::CertificateRequired
            | Alert::DecryptError
            | Alert::HandshakeFailure => "it must trust the issuer, and the file hold the chain",
            _ => return None,
        };
        Some(match self.certificate {
            Some(file) => {
                format!("the {peer} refuses the certificate in {file} ({alert:?}); {mend}")
            }
            None => format!(
                "the {peer} has ended the handshake ({alert:?}); if it wants a client certificate, \
                 give --upstream-tls-cert-file and --upstream-tls-key-file{}",
                match alert {
                    Alert::HandshakeFailure => format!("; {P521}"),
                    _ => String::new(),
                }
            ),
        })
    }
}
