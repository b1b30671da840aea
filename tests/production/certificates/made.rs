//! Makes certificates with chosen traits.

use std::fs;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use base64::prelude::*;
use rcgen::*;
use tempfile::TempDir;
use x509_parser::asn1_rs::{Any, FromDer};

use crate::support::Identity;

/// A certificate and its key, in files.
pub struct Made {
    pub params: CertificateParams,
    pub key: KeyPair,
    pub files: Identity,
    _folder: TempDir,
}

/// How a certificate differs from a good one for `localhost`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trait {
    Version1,
    MarkedCa,
    NoListedNames,
    Named(&'static str),
    Listing(&'static str),
    Expired,
    NotYetValid,
    /// In Unix seconds.
    Until(u64),
    OnlyFor(&'static ExtendedKeyUsagePurpose),
    OnlySignsCertificates,
    SignsNoCertificates,
    MarkedNoCa,
    LastCa,
    ConstrainedTo(&'static str),
    UnknownCriticalExtension,
    Keyed(&'static SignatureAlgorithm),
}
use Trait::*;

pub const FOR_CLIENTS: Trait = OnlyFor(&ExtendedKeyUsagePurpose::ClientAuth);
pub const FOR_SERVERS: Trait = OnlyFor(&ExtendedKeyUsagePurpose::ServerAuth);

/// Without an issuer it is self-signed.
pub fn make(traits: &[Trait], issuer: Option<&Made>) -> Made {
    let mut params = CertificateParams::new(["localhost".to_owned()]).unwrap();
    params
        .distinguished_name
        .push(DnType::CommonName, "localhost");
    static SERIAL: AtomicUsize = AtomicUsize::new(0);
    let unit = SERIAL.fetch_add(1, Relaxed).to_string();
    params
        .distinguished_name
        .push(DnType::OrganizationalUnitName, unit);
    let mut algorithm = &PKCS_ECDSA_P256_SHA256;
    for one in traits {
        match *one {
            Keyed(kind) => algorithm = kind,
            Version1 | NoListedNames => params.subject_alt_names.clear(),
            MarkedCa => params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained),
            Named(name) => params.distinguished_name.push(DnType::CommonName, name),
            Listing(name) => {
                params.subject_alt_names = vec![SanType::DnsName(name.try_into().unwrap())]
            }
            Expired => params.not_after = date_time_ymd(2001, 1, 1),
            NotYetValid => params.not_before = date_time_ymd(2999, 1, 1),
            Until(end) => params.not_after = date_time_ymd(1970, 1, 1) + Duration::from_secs(end),
            OnlyFor(purpose) => params.extended_key_usages = vec![purpose.clone()],
            OnlySignsCertificates => params.key_usages = vec![KeyUsagePurpose::KeyCertSign],
            SignsNoCertificates => params.key_usages = vec![KeyUsagePurpose::DigitalSignature],
            MarkedNoCa => params.is_ca = IsCa::ExplicitNoCa,
            LastCa => params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0)),
            ConstrainedTo(name) => {
                params.name_constraints = Some(NameConstraints {
                    permitted_subtrees: vec![GeneralSubtree::DnsName(name.into())],
                    excluded_subtrees: Vec::new(),
                })
            }
            UnknownCriticalExtension => {
                let mut extension = CustomExtension::from_oid_content(&[1, 2, 3, 4], vec![5, 0]);
                extension.set_criticality(true);
                params.custom_extensions.push(extension);
            }
        }
    }
    let key = generate(algorithm);
    let (issuer, signer) = issuer.map_or((&params, &key), |made| (&made.params, &made.key));
    let certificate = params.signed_by(&key, &Issuer::from_params(issuer, signer));
    let mut der = certificate.unwrap().der().to_vec();
    if traits.contains(&Version1) {
        der = as_version_1(&der, signer);
    }
    let folder = TempDir::new().unwrap();
    let files = Identity {
        cert_file: folder.path().join("made.crt"),
        key_file: folder.path().join("made.key"),
    };
    fs::write(&files.cert_file, pem("CERTIFICATE", &der)).unwrap();
    fs::write(&files.key_file, key.serialize_pem()).unwrap();
    Made {
        params,
        key,
        files,
        _folder: folder,
    }
}

pub fn pem(label: &str, der: &[u8]) -> String {
    let text = BASE64_STANDARD.encode(der);
    let lines: Vec<_> = text
        .as_bytes()
        .chunks(64)
        .map(String::from_utf8_lossy)
        .collect();
    format!(
        "-----BEGIN {label}-----\n{}\n-----END {label}-----\n",
        lines.join("\n")
    )
}

/// The encoded fields of a DER sequence.
pub fn fields(sequence: &[u8]) -> Vec<Vec<u8>> {
    let (mut rest, mut fields) = (Any::from_der(sequence).unwrap().1.data, Vec::new());
    while let Ok((after, _)) = Any::from_der(rest) {
        fields.push(rest[..rest.len() - after.len()].to_vec());
        rest = after;
    }
    fields
}

fn generate(algorithm: &'static SignatureAlgorithm) -> KeyPair {
    if algorithm != &PKCS_ED25519 {
        return KeyPair::generate_for(algorithm).unwrap();
    }
    // OpenSSL 3.0 does not read the second version of PKCS#8, which rcgen would write.
    let key = aws_lc_rs::signature::Ed25519KeyPair::generate().unwrap();
    key.to_pkcs8v1().unwrap().as_ref().try_into().unwrap()
}

/// Leaves out the version and the extensions, and signs again.
fn as_version_1(der: &[u8], signer: &KeyPair) -> Vec<u8> {
    let wrap = |tag: u8, content: Vec<u8>| match (content.len() as u16).to_be_bytes() {
        [0, length @ ..0x80] => [vec![tag, length], content].concat(),
        [0, length] => [vec![tag, 0x81, length], content].concat(),
        [high, low] => [vec![tag, 0x82, high, low], content].concat(),
    };
    let outer = fields(der);
    let body = wrap(0x30, fields(&outer[0])[1..7].concat());
    let signature = wrap(0x03, [vec![0], signer.sign(&body).unwrap()].concat());
    wrap(0x30, [body, outer[1].clone(), signature].concat())
}

pub fn root() -> Made {
    make(&[MarkedCa, Named("root")], None)
}

/// Has the name of `real`, and another key.
pub fn namesake(real: &Made) -> Made {
    Made {
        params: real.params.clone(),
        ..root()
    }
}
