//! One key that is fit to verify signatures.

use jsonwebtoken::jwk::{Jwk, PublicKeyUse};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, DecodingKeyKind, Validation};
use serde::Deserialize;
use serde_json::Value as Json;
use x509_parser::prelude::FromDer;
use x509_parser::public_key::RSAPublicKey;

/// RFC 7518 asks for a secret as long as the hash.
const SHORTEST_SECRET: usize = 32;
/// RFC 7518 asks for this too.
const FEWEST_RSA_BITS: usize = 2048;
/// Uncompressed points of P-256 and P-384.
const EC_LENGTHS: [usize; 2] = [65, 97];
const ED25519_LENGTH: usize = 32;

/// A key, and what a token that it signed must satisfy.
pub struct Key {
    pub id: Option<String>,
    pub key: DecodingKey,
    pub validation: Validation,
}

/// What something is instead of a usable key.
#[derive(Debug, thiserror::Error)]
pub enum Unfit {
    #[error("an HMAC secret shorter than {SHORTEST_SECRET} bytes")]
    ShortSecret,
    #[error("an RSA key of {0} bits, where at least {FEWEST_RSA_BITS} are needed")]
    WeakRsa(usize),
    #[error("damaged, or not an RSA, P-256, P-384 or Ed25519 public key")]
    Unknown,
    #[error("not meant for a supported kind of signature")]
    OtherPurpose,
}

impl Key {
    /// The key's kind decides which algorithms count, whatever a token says.
    fn new(key: DecodingKey) -> Result<Self, Unfit> {
        check_size(&key)?;
        let validation = Validation {
            algorithms: key.family().algorithms().to_vec(),
            ..Validation::default()
        };
        Ok(Self {
            id: None,
            key,
            validation,
        })
    }

    pub fn from_secret(secret: &[u8]) -> Result<Self, Unfit> {
        Self::new(DecodingKey::from_secret(secret).map_err(|_| Unfit::ShortSecret)?)
    }

    pub fn from_pem(block: &[u8]) -> Result<Self, Unfit> {
        let key = DecodingKey::from_rsa_pem(block)
            .or_else(|_| DecodingKey::from_ec_pem(block))
            .or_else(|_| DecodingKey::from_ed_pem(block));
        Self::new(key.map_err(|_| Unfit::Unknown)?)
    }

    pub fn from_jwk(json: &Json) -> Result<Self, Unfit> {
        let jwk = Jwk::deserialize(json).map_err(|_| Unfit::Unknown)?;
        let usage = &jwk.common.public_key_use;
        let operations = json["key_ops"].as_array();
        if !matches!(usage, None | Some(PublicKeyUse::Signature))
            || operations.is_some_and(|all| !all.contains(&"verify".into()))
        {
            return Err(Unfit::OtherPurpose);
        }
        let mut key = Self::new(DecodingKey::from_jwk(&jwk).map_err(|_| Unfit::Unknown)?)?;
        if let Some(name) = json["alg"].as_str() {
            let named = name.parse::<Algorithm>().ok();
            key.validation
                .algorithms
                .retain(|known| Some(*known) == named);
        }
        if key.validation.algorithms.is_empty() {
            return Err(Unfit::OtherPurpose);
        }
        key.id = jwk.common.key_id;
        Ok(key)
    }

    pub fn is_secret(&self) -> bool {
        self.key.family() == AlgorithmFamily::Hmac
    }
}

fn check_size(key: &DecodingKey) -> Result<(), Unfit> {
    let bytes = match key.kind() {
        DecodingKeyKind::RsaModulusExponent { n, .. } => return check_modulus(n),
        DecodingKeyKind::SecretOrDer(bytes) => bytes,
    };
    match key.family() {
        AlgorithmFamily::Rsa => {
            let (_, rsa) = RSAPublicKey::from_der(bytes).map_err(|_| Unfit::Unknown)?;
            check_modulus(rsa.modulus)
        }
        AlgorithmFamily::Hmac if bytes.len() < SHORTEST_SECRET => Err(Unfit::ShortSecret),
        AlgorithmFamily::Hmac => Ok(()),
        AlgorithmFamily::Ec if EC_LENGTHS.contains(&bytes.len()) => Ok(()),
        AlgorithmFamily::Ed if bytes.len() == ED25519_LENGTH => Ok(()),
        _ => Err(Unfit::Unknown),
    }
}

fn check_modulus(big_endian: &[u8]) -> Result<(), Unfit> {
    let mut significant = big_endian.iter().skip_while(|byte| **byte == 0);
    let first = significant
        .next()
        .map_or(0, |byte| byte.ilog2() as usize + 1);
    match first + 8 * significant.count() {
        bits @ ..FEWEST_RSA_BITS => Err(Unfit::WeakRsa(bits)),
        _ => Ok(()),
    }
}
