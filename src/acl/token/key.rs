//! One key that is fit to verify signatures.

use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED, ECDSA_P384_SHA384_FIXED, ED25519, ParsedPublicKey,
    RSA_PKCS1_2048_8192_SHA256, RsaPublicKeyComponents, VerificationAlgorithm,
};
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
/// The library verifies nothing with a longer one.
const MOST_RSA_BITS: usize = 8192;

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
    #[error("an RSA key of {0} bits, where at most {MOST_RSA_BITS} are supported")]
    HugeRsa(usize),
    #[error("damaged, or not an RSA, P-256, P-384 or Ed25519 public key")]
    Unknown,
    #[error("not meant for a supported kind of signature")]
    OtherPurpose,
}

impl Key {
    /// The key's kind decides which algorithms count, whatever a token says.
    fn new(key: DecodingKey) -> Result<Self, Unfit> {
        let key = usable(key)?;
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

/// The key in a form that the library verifies with. One that it cannot use would refuse every
/// token, and not say why.
fn usable(key: DecodingKey) -> Result<DecodingKey, Unfit> {
    let bytes = match key.kind() {
        DecodingKeyKind::RsaModulusExponent { n, e } => return usable_rsa(n, e),
        DecodingKeyKind::SecretOrDer(bytes) => bytes,
    };
    let suits =
        |kind: &'static dyn VerificationAlgorithm| ParsedPublicKey::new(kind, bytes).is_ok();
    match key.family() {
        AlgorithmFamily::Rsa => {
            let (_, rsa) = RSAPublicKey::from_der(bytes).map_err(|_| Unfit::Unknown)?;
            usable_rsa(rsa.modulus, rsa.exponent)
        }
        AlgorithmFamily::Hmac if bytes.len() < SHORTEST_SECRET => Err(Unfit::ShortSecret),
        AlgorithmFamily::Hmac => Ok(key),
        AlgorithmFamily::Ec if suits(&ECDSA_P256_SHA256_FIXED) => Ok(key),
        AlgorithmFamily::Ec if suits(&ECDSA_P384_SHA384_FIXED) => Ok(key),
        AlgorithmFamily::Ed if suits(&ED25519) => Ok(key),
        _ => Err(Unfit::Unknown),
    }
}

/// Many a JWK has a zero for the sign before its numbers, which the library does not take.
fn usable_rsa(modulus: &[u8], exponent: &[u8]) -> Result<DecodingKey, Unfit> {
    let [n, e] = [modulus, exponent].map(|number| {
        let zeros = number.iter().take_while(|byte| **byte == 0).count();
        &number[zeros..]
    });
    match 8 * n.len() - n.first().map_or(0, |byte| byte.leading_zeros() as usize) {
        bits @ ..FEWEST_RSA_BITS => Err(Unfit::WeakRsa(bits)),
        bits if bits > MOST_RSA_BITS => Err(Unfit::HugeRsa(bits)),
        _ => (RsaPublicKeyComponents { n, e }.to_parsed_public_key(&RSA_PKCS1_2048_8192_SHA256))
            .map(|_| DecodingKey::from_rsa_raw_components(n, e))
            .map_err(|_| Unfit::Unknown),
    }
}
