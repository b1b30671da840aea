//! Finds the certificates and the key in a file, however it was saved.

use bstr::ByteSlice;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use x509_parser::parse_x509_certificate;

use crate::acl::decode;
use crate::net::files::Contents;
use crate::net::{NamedFile, NetError};

const DAMAGED: &str = "a PEM block in it is damaged or cut short; copy the file again";

/// Labels of blocks that hold certificates in another form, and how to convert them.
const OTHER_FORMS: [(&str, &str); 3] = [
    ("TRUSTED CERTIFICATE", "openssl x509 -in FILE"),
    ("X509 CERTIFICATE", "openssl x509 -in FILE"),
    ("PKCS7", "openssl pkcs7 -print_certs -in FILE"),
];

/// At least one. They are PEM, or one in DER.
pub(super) fn certificates(
    file: &NamedFile,
    contents: &Contents,
) -> Result<Vec<CertificateDer<'static>>, NetError> {
    let bytes = contents.of(file)?;
    if matches!(parse_x509_certificate(bytes), Ok(([], _))) {
        return Ok(vec![bytes.to_vec().into()]);
    }
    let text = tidy(bytes);
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&text).collect();
    let found = found.map_err(|_| file.unusable(DAMAGED))?;
    let other_form = OTHER_FORMS
        .iter()
        .find(|(label, _)| has_block(&text, label));
    let other_form = other_form.map(|(label, mend)| {
        format!("a {label} block, which is not read; convert it with `{mend}`")
    });
    if !found.is_empty() {
        other_form.inspect(|form| tracing::warn!("{file} holds {form}"));
        return Ok(found);
    }
    let detail = match other_form {
        Some(form) => format!(", but {form}"),
        None if has_block(&text, "CERTIFICATE REQUEST") => {
            ", but a request for one; give the certificate that was issued".into()
        }
        None if text.contains_str("PRIVATE KEY-----") => {
            ", but a private key; give the certificate's file".into()
        }
        None => any_other_content(bytes, &text),
    };
    Err(file.unusable(format!("it holds no PEM certificate{detail}")))
}

/// No error quotes the file, which holds a secret.
pub(super) fn private_key(
    file: &NamedFile,
    contents: &Contents,
) -> Result<PrivateKeyDer<'static>, NetError> {
    let bytes = contents.of(file)?;
    let text = tidy(bytes);
    let key = PrivateKeyDer::pem_slice_iter(&text).next();
    let detail = match key {
        Some(Ok(key)) => return Ok(key),
        _ if has_block(&text, "ENCRYPTED PRIVATE KEY") || text.contains_str("4,ENCRYPTED") => {
            ", but an encrypted one; decrypt it with `openssl pkey -in FILE`".into()
        }
        Some(Err(_)) => return Err(file.unusable(DAMAGED)),
        None if has_block(&text, "CERTIFICATE") || parse_x509_certificate(bytes).is_ok() => {
            ", but a certificate; give the file of its key".into()
        }
        None if text.contains_str("PUBLIC KEY-----") => ", but a public one".into(),
        None => match PrivateKeyDer::try_from(bytes) {
            Ok(key) if !is_pkcs12(bytes) => return Ok(key.clone_key()),
            Err(_) if is_der(bytes) && !is_pkcs12(bytes) => {
                "; if it is encrypted DER, decrypt it with `openssl pkcs8 -inform DER -in FILE`"
                    .into()
            }
            _ => any_other_content(bytes, &text),
        },
    };
    Err(file.unusable(format!("it holds no unencrypted PEM private key{detail}")))
}

/// A sequence, with a length of one or two bytes.
fn is_der(bytes: &[u8]) -> bool {
    matches!(bytes, [0x30, 0x81 | 0x82, ..])
}

/// A sequence that starts with the version 3.
fn is_pkcs12(bytes: &[u8]) -> bool {
    matches!(
        bytes,
        [0x30, 0x82, _, _, 2, 1, 3, ..] | [0x30, 0x80, 2, 1, 3, ..]
    )
}

fn any_other_content(bytes: &[u8], text: &[u8]) -> String {
    if is_pkcs12(bytes) {
        ", but PKCS#12; convert it with `openssl pkcs12 -nodes -in FILE`".into()
    } else if is_der(bytes) {
        "; if it is PKCS#7, convert it with `openssl pkcs7 -inform DER -print_certs -in FILE`"
            .into()
    } else if text.trim_ascii().is_empty() {
        ": it is empty".into()
    } else {
        "; its -----BEGIN and -----END must each start a line".into()
    }
}

/// PEM is ASCII. Joining files leaves byte-order marks in the middle, and two blocks on one line.
fn tidy(bytes: &[u8]) -> Vec<u8> {
    let mut text = decode(bytes).unwrap_or_else(|_| bytes.into());
    text.retain(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace());
    let text = text.replace("----------BEGIN ", "-----\n-----BEGIN ");
    let lines = text.split(|byte| b"\r\n".contains(byte));
    bstr::join("\n", lines.map(<[u8]>::trim_ascii))
}

fn has_block(text: &[u8], label: &str) -> bool {
    let start = format!("-----BEGIN {label}-----");
    text.lines().any(|line| line == start.as_bytes())
}
