//! Recognizes what lands in a key file by mistake. Taken for a secret, it would let anyone sign.
//!
//! Each pattern is narrow enough that a random secret all but never matches.

use base64::prelude::*;
use bstr::ByteSlice;
use regex::bytes::RegexBuilder;
use x509_parser::prelude::{FromDer, SubjectPublicKeyInfo, X509Certificate};
use x509_parser::public_key::RSAPublicKey;

const MARKUP: &str = r#"(?x)
    <(!doctype|\?xml|html|head|body|title|script)[\s>]
    | <[a-z][\w:.-]*(\s[^<>]*)?> .* </[a-z][\w:.-]*>
    | ^<(!--|h1>|[a-z][\w:.-]*\s+[\w:-]+=["'])"#;

const PUBLIC_KEY_TEXT: &str = r#"(?x)
    (BEGIN|END)\s[A-Z0-9\s]*(PUBLIC\sKEY|CERTIFICATE)
    | \bkty\\?["']?\s*:
    | \b(ssh|ecdsa-sha2)-\S+\s+AAAA"#;

const MISTAKES: [(&str, &str); 6] = [
    (r#"^["'<]?[a-z][a-z0-9+.-]+://|https?://"#, "a URL"),
    (r"^HTTP/[\d.]+ \d{3}", "an HTTP response"),
    (
        r"^[\w ./\\:~-]+\.(pem|json|jwks|key|pub|crt)$",
        "the path of a file",
    ),
    (r"^(\$\{[^{}]+\}|<[a-z][\w .,-]*>)$", "a placeholder"),
    (r#"^\[\s*[{"].*["}]\s*\]$"#, "JSON that is not a JWKS"),
    (r"^$", "only NUL bytes"),
];

/// Of gzip, Zstandard and ZIP.
const COMPRESSION_MARKS: [&[u8]; 3] = [b"\x1f\x8b\x08", b"\x28\xb5\x2f\xfd", b"PK\x03\x04"];

pub fn is_markup(bytes: &[u8]) -> bool {
    matches(MARKUP, bytes)
}

/// What the bytes are, if not a secret.
pub fn recognize(bytes: &[u8]) -> Option<&'static str> {
    if is_public_key(bytes) || unwrapped(bytes).any(|inner| is_public_key(&inner)) {
        return Some("a public key in another form");
    }
    if COMPRESSION_MARKS.iter().any(|mark| bytes.starts_with(mark)) {
        return Some("compressed data");
    }
    let mistake = MISTAKES.iter().find(|(pattern, _)| matches(pattern, bytes));
    mistake.map(|(_, content)| *content)
}

/// Without its NULs, ASCII reads the same in UTF-32 and in damaged UTF-16.
fn matches(pattern: &str, bytes: &[u8]) -> bool {
    let text = bytes.replace("\0", "");
    let text = text
        .strip_prefix(b"\xff\xfe")
        .or(text.strip_prefix(b"\xfe\xff"))
        .unwrap_or(&text);
    let regex = RegexBuilder::new(pattern)
        .unicode(false)
        .case_insensitive(true)
        .dot_matches_new_line(true)
        .build();
    // A broken pattern refuses every file, so no test can miss it.
    regex
        .ok()
        .is_none_or(|regex| regex.is_match(text.trim_ascii()))
}

fn is_public_key(bytes: &[u8]) -> bool {
    let openssh = ["ssh-", "ecdsa-sha2-", "---- BEGIN"];
    openssh.iter().any(|start| bytes.starts_with_str(start))
        || matches(PUBLIC_KEY_TEXT, bytes)
        || SubjectPublicKeyInfo::from_der(bytes).is_ok()
        || X509Certificate::from_der(bytes).is_ok()
        || RSAPublicKey::from_der(bytes).is_ok()
}

/// The bytes, read as base64 of either alphabet and as hex.
fn unwrapped(text: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let is_digit = |byte: &u8| byte.is_ascii_alphanumeric() || b"+/-_".contains(byte);
    let digits: Vec<_> = text.iter().copied().filter(is_digit).collect();
    let readings = [
        BASE64_STANDARD_NO_PAD.decode(&digits).ok(),
        BASE64_URL_SAFE_NO_PAD.decode(&digits).ok(),
        hex::decode(&digits).ok(),
    ];
    readings.into_iter().flatten()
}
