//! Checks signatures by certificates that rustls cannot read, with rustls's algorithms.

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{
    WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::{CertificateDer, SignatureVerificationAlgorithm};
use rustls::{CertificateError, DigitallySignedStruct, Error, SignatureScheme};
use x509_parser::asn1_rs::{Any, FromDer};
use x509_parser::prelude::{X509Certificate, X509Version};

/// The signature algorithms that are accepted.
#[derive(Clone, Copy, Debug)]
pub(super) struct Signatures(pub WebPkiSupportedAlgorithms);

impl Signatures {
    pub fn schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }

    pub fn of_tls12(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let certificate = match parse(der) {
            Ok(certificate) if certificate.version() == X509Version::V1 => certificate,
            _ => return verify_tls12_signature(message, der, signed, &self.0),
        };
        let mapping = self.0.mapping.iter();
        let algorithms = mapping.filter(|(scheme, _)| *scheme == signed.scheme);
        algorithms
            .flat_map(|(_, algorithms)| *algorithms)
            .any(|algorithm| verifies(*algorithm, &certificate, message, signed.signature()))
            .then(HandshakeSignatureValid::assertion)
            .ok_or(CertificateError::BadSignature.into())
    }

    pub fn of_tls13(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match parse(der) {
            Ok(certificate) if certificate.version() == X509Version::V1 => {
                let key = certificate.public_key().raw.into();
                verify_tls13_signature_with_raw_key(message, &key, signed, &self.0)
            }
            _ => rustls::crypto::verify_tls13_signature(message, der, signed, &self.0),
        }
    }

    /// Whether `issuer` has signed the certificate, which `der` encodes.
    pub fn has_signed(
        &self,
        issuer: &X509Certificate<'_>,
        certificate: &X509Certificate<'_>,
        der: &[u8],
    ) -> bool {
        let (message, signature) = (
            certificate.tbs_certificate.as_ref(),
            &certificate.signature_value.data,
        );
        let named = field(der, 1);
        self.0.all.iter().any(|algorithm| {
            named == Some(algorithm.signature_alg_id().as_ref())
                && verifies(*algorithm, issuer, message, signature)
        })
    }
}

pub(super) fn parse(der: &[u8]) -> Result<X509Certificate<'_>, Error> {
    match X509Certificate::from_der(der) {
        Ok(([], certificate)) => Ok(certificate),
        _ => Err(CertificateError::BadEncoding.into()),
    }
}

fn verifies(
    algorithm: &dyn SignatureVerificationAlgorithm,
    signer: &X509Certificate<'_>,
    message: &[u8],
    signature: &[u8],
) -> bool {
    let key = signer.public_key();
    field(key.raw, 0) == Some(algorithm.public_key_alg_id().as_ref())
        && (algorithm.verify_signature(&key.subject_public_key.data, message, signature)).is_ok()
}

/// The content of one field of a DER sequence.
fn field(sequence: &[u8], index: usize) -> Option<&[u8]> {
    let mut rest = Any::from_der(sequence).ok()?.1.data;
    for _ in 0..index {
        rest = Any::from_der(rest).ok()?.0;
    }
    Some(Any::from_der(rest).ok()?.1.data)
}

/// The methods that rustls asks of both verifiers, for a type with `authorities`.
macro_rules! handshake_methods {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            der: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.authorities.signatures.of_tls12(message, der, signed)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            der: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.authorities.signatures.of_tls13(message, der, signed)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.authorities.signatures.schemes()
        }
    };
}

pub(super) use handshake_methods;
