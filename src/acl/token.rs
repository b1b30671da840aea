//! Signed tokens (JWT) in place of passwords.

use std::time::{Duration, SystemTime};

use bstr::ByteSlice;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::{Jwk, PublicKeyUse};
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde::Deserialize;
use serde_json::Value as Json;

/// RFC 7518 asks for a secret as long as the hash.
const SHORTEST_SECRET: usize = 32;

pub struct TokenKeys {
    keys: Vec<Key>,
}

struct Key {
    id: Option<String>,
    key: DecodingKey,
    validation: Validation,
}

#[derive(Debug, thiserror::Error)]
pub enum BadTokenKey {
    #[error("the HMAC secret is shorter than {SHORTEST_SECRET} bytes")]
    ShortSecret,
    #[error("expected an RSA, EC or Ed25519 public key in PEM form (BEGIN PUBLIC KEY)")]
    NotAPublicKey,
    #[error("the JWKS is not valid JSON (line {0})")]
    NotJson(usize),
    #[error("the JWKS holds no key that can verify signatures")]
    NoUsableKey,
}

#[derive(Deserialize)]
struct Claims {
    sub: Option<String>,
    exp: Option<f64>,
    nbf: Option<f64>,
}

impl TokenKeys {
    /// Reads an HMAC secret, a PEM public key or a JWKS.
    pub fn parse(
        file: &[u8],
        issuer: Option<&str>,
        audience: Option<&str>,
    ) -> Result<Self, BadTokenKey> {
        // Anyone could sign with a public key that was taken for a secret, so look hard for one.
        let text = super::file::decode(file).unwrap_or_else(|_| file.into());
        let text = text.trim_ascii();
        let mut keys = if text.contains_str("-----BEGIN") {
            vec![Key::from_pem(text)?]
        } else if (text.starts_with(b"{") && text.is_utf8()) || text.contains_str("\"kty\"") {
            Key::from_jwks(text)?
        } else if is_other_public_key(file) || is_other_public_key(text) {
            return Err(BadTokenKey::NotAPublicKey);
        } else {
            vec![Key::from_secret(if text.is_utf8() { text } else { file })?]
        };
        for Key { validation, .. } in &mut keys {
            // `verify` checks the times, against the caller's clock.
            validation.validate_exp = false;
            validation.validate_aud = audience.is_some();
            validation.iss = issuer.map(|issuer| [issuer.into()].into());
            validation.aud = audience.map(|audience| [audience.into()].into());
            let required = [issuer.and(Some("iss")), audience.and(Some("aud"))];
            validation.required_spec_claims =
                required.into_iter().flatten().map(Into::into).collect();
        }
        Ok(Self { keys })
    }

    /// Returns when the token ends, or why it is refused.
    pub(super) fn verify(
        &self,
        token: &[u8],
        user: &[u8],
        now: SystemTime,
    ) -> Result<SystemTime, &'static str> {
        let claims = self.signed_claims(token)?;
        let time = |seconds: f64| {
            SystemTime::UNIX_EPOCH.checked_add(Duration::try_from_secs_f64(seconds).ok()?)
        };
        let end = claims
            .exp
            .and_then(time)
            .ok_or("the token has no valid exp")?;
        let has_begun = |start| time(start).is_some_and(|start| start <= now);
        if claims.sub.is_none_or(|subject| subject.as_bytes() != user) {
            Err("the token's sub is not the user")
        } else if end <= now {
            Err("the token has expired")
        } else if !claims.nbf.is_none_or(has_begun) {
            Err("the token is not valid yet")
        } else {
            Ok(end)
        }
    }

    fn signed_claims(&self, token: &[u8]) -> Result<Claims, &'static str> {
        let header = jsonwebtoken::decode_header(token).map_err(|_| "wrong password or token")?;
        if header.crit.is_some() {
            return Err("the token has critical extensions");
        }
        let mut refusal = "no key verifies the token";
        let may_fit = |key: &&Key| key.id.is_none() || header.kid.is_none() || key.id == header.kid;
        for key in self.keys.iter().filter(may_fit) {
            match jsonwebtoken::decode(token, &key.key, &key.validation) {
                Ok(data) => return Ok(data.claims),
                Err(error) => match error.kind() {
                    ErrorKind::InvalidIssuer => refusal = "the token has another issuer",
                    ErrorKind::InvalidAudience => refusal = "the token has another audience",
                    ErrorKind::MissingRequiredClaim(_) => refusal = "the token lacks iss or aud",
                    _ => {}
                },
            }
        }
        Err(refusal)
    }
}

impl Key {
    /// The key's kind decides which algorithms count, whatever a token says.
    fn new(key: DecodingKey) -> Self {
        let validation = Validation {
            algorithms: key.family().algorithms().to_vec(),
            ..Validation::default()
        };
        Self {
            id: None,
            key,
            validation,
        }
    }

    fn from_secret(secret: &[u8]) -> Result<Self, BadTokenKey> {
        let key = DecodingKey::from_secret(secret).ok();
        let key = key.filter(|_| secret.len() >= SHORTEST_SECRET);
        key.map(Self::new).ok_or(BadTokenKey::ShortSecret)
    }

    fn from_pem(pem: &[u8]) -> Result<Self, BadTokenKey> {
        let key = DecodingKey::from_rsa_pem(pem)
            .or_else(|_| DecodingKey::from_ec_pem(pem))
            .or_else(|_| DecodingKey::from_ed_pem(pem));
        let key = key.ok().filter(|_| pem.contains_str("PUBLIC KEY-----"));
        key.map(Self::new).ok_or(BadTokenKey::NotAPublicKey)
    }

    /// Providers also publish keys for encryption and of unknown types; those are passed over.
    fn from_jwks(text: &[u8]) -> Result<Vec<Self>, BadTokenKey> {
        let json: Json =
            serde_json::from_slice(text).map_err(|e| BadTokenKey::NotJson(e.line()))?;
        let listed = json["keys"].as_array().map(Vec::as_slice);
        let listed = listed.unwrap_or(std::slice::from_ref(&json));
        let keys: Vec<_> = listed.iter().filter_map(Self::from_jwk).collect();
        (!keys.is_empty())
            .then_some(keys)
            .ok_or(BadTokenKey::NoUsableKey)
    }

    fn from_jwk(json: &Json) -> Option<Self> {
        let jwk = Jwk::deserialize(json).ok()?;
        if !matches!(
            jwk.common.public_key_use,
            None | Some(PublicKeyUse::Signature)
        ) {
            return None;
        }
        let operations = json["key_ops"].as_array();
        if operations.is_some_and(|all| !all.contains(&"verify".into())) {
            return None;
        }
        let mut key = Self::new(DecodingKey::from_jwk(&jwk).ok()?);
        if json["kty"] == "oct" && key.key.try_get_as_bytes().ok()?.len() < SHORTEST_SECRET {
            return None;
        }
        if let Some(name) = json["alg"].as_str() {
            let named: Algorithm = name.parse().ok()?;
            key.validation.algorithms.retain(|known| *known == named);
        }
        key.id = jwk.common.key_id;
        (!key.validation.algorithms.is_empty()).then_some(key)
    }
}

/// OpenSSH's forms, and DER with or without base64 around it.
fn is_other_public_key(bytes: &[u8]) -> bool {
    use base64::Engine;
    use x509_parser::prelude::{FromDer, SubjectPublicKeyInfo, X509Certificate};

    let is_der = |der: &[u8]| {
        SubjectPublicKeyInfo::from_der(der).is_ok() || X509Certificate::from_der(der).is_ok()
    };
    let unwrapped =
        base64::prelude::BASE64_STANDARD.decode(bytes.replace("\r", "").replace("\n", ""));
    let openssh = ["ssh-", "ecdsa-sha2-", "---- BEGIN"];
    openssh.iter().any(|start| bytes.starts_with_str(start))
        || is_der(bytes)
        || unwrapped.is_ok_and(|der| is_der(&der))
}
