//! Signed tokens (JWT) in place of passwords.

mod key;
mod key_file;
mod not_secret;

use std::time::{Duration, SystemTime};

use jsonwebtoken::errors::ErrorKind;
use serde::Deserialize;

use key::Key;
use key_file::{BadKeyFile, KeyFile, Secrets};

/// The keys that verify tokens.
pub struct TokenKeys {
    keys: Vec<Key>,
    /// The most that a reload may bring.
    secrets: Secrets,
    passed_over: Vec<String>,
}

#[derive(Deserialize)]
struct Claims {
    sub: Option<String>,
    exp: Option<f64>,
    nbf: Option<f64>,
}

impl TokenKeys {
    /// Reads an HMAC secret, PEM public keys or a JWKS. A reload gives the `previous` keys.
    pub fn parse(
        file: &[u8],
        previous: Option<&Self>,
        issuer: Option<&str>,
        audience: Option<&str>,
    ) -> Result<Self, BadKeyFile> {
        let KeyFile {
            mut keys,
            secrets,
            passed_over,
        } = KeyFile::parse(file)?;
        let secrets = match previous {
            None if keys.is_empty() => return Err(BadKeyFile::NoUsableKey(passed_over)),
            Some(previous) if keys.is_empty() => previous.secrets,
            Some(previous) if secrets > previous.secrets => return Err(BadKeyFile::BecameSecret),
            _ => secrets,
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
        Ok(Self {
            keys,
            secrets,
            passed_over,
        })
    }

    /// Whether every token is refused.
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    /// What the file holds that does not count, and why.
    pub fn passed_over(&self) -> &[String] {
        &self.passed_over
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
