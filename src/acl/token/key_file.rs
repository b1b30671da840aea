//! Tells PEM, a JWKS and a secret apart, and reads each.

use bstr::ByteSlice;
use serde_json::Value as Json;

use super::key::{Key, Unfit};
use super::not_secret;

const PEM_BEGIN: &str = "-----BEGIN";
const PEM_END: &str = "-----END";

/// The usable keys of a file. Only a JWKS can have none.
pub struct KeyFile {
    pub keys: Vec<Key>,
    pub secrets: Secrets,
    pub passed_over: Vec<String>,
}

/// How a file holds secrets, in the order of how easily a stray file passes for it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Secrets {
    None,
    InJwks,
    Bare,
}

/// Why a key file is refused. No message quotes the file.
#[derive(Debug, thiserror::Error)]
pub enum BadKeyFile {
    #[error("the file is empty")]
    Empty,
    #[error("the file holds {0}")]
    UnfitSecret(Unfit),
    #[error(
        "the file holds {0}; expected public keys in PEM form (BEGIN PUBLIC KEY), a JWKS or a \
         random secret"
    )]
    NoKey(&'static str),
    #[error("PEM block {0} is {1}")]
    UnfitBlock(usize, Unfit),
    #[error("the JWKS is not valid JSON: {0}")]
    NotJson(serde_json::Error),
    #[error("the JWKS holds no key that can verify signatures{}", causes(.0))]
    NoUsableKey(Vec<String>),
    #[error(
        "the file would now be read as an HMAC secret, unlike before; restart if that is meant"
    )]
    BecameSecret,
}

fn causes(passed_over: &[String]) -> String {
    passed_over.iter().flat_map(|cause| ["; ", cause]).collect()
}

impl KeyFile {
    pub fn parse(file: &[u8]) -> Result<Self, BadKeyFile> {
        let text = crate::acl::file::decode(file).unwrap_or_else(|_| file.into());
        let text = text.trim_ascii();
        let is_json = text.starts_with(b"{") && text.is_utf8();
        if text.is_empty() {
            Err(BadKeyFile::Empty)
        } else if !is_json && not_secret::is_markup(text) {
            // Even a key in it is not to be trusted: error pages quote what they were asked.
            Err(BadKeyFile::NoKey("markup, such as an error page"))
        } else if !is_json && text.contains_str(PEM_BEGIN) {
            Self::from_pem(text)
        } else if is_json || text.contains_str("\"kty\"") {
            Self::from_jwks(text)
        } else {
            Self::from_secret(if text.is_utf8() { text } else { file })
        }
    }

    fn without_keys(secrets: Secrets) -> Self {
        Self {
            keys: Vec::new(),
            secrets,
            passed_over: Vec::new(),
        }
    }

    fn from_secret(secret: &[u8]) -> Result<Self, BadKeyFile> {
        if let Some(content) = not_secret::recognize(secret) {
            return Err(BadKeyFile::NoKey(content));
        }
        Ok(Self {
            keys: vec![Key::from_secret(secret).map_err(BadKeyFile::UnfitSecret)?],
            ..Self::without_keys(Secrets::Bare)
        })
    }

    fn from_pem(text: &[u8]) -> Result<Self, BadKeyFile> {
        let mut file = Self::without_keys(Secrets::None);
        // The PEM parser reads one block and ignores the rest, so the blocks are counted here.
        for (number, block) in text.split_str(PEM_BEGIN).enumerate() {
            let ends = block.find_iter(PEM_END).count();
            if ends != usize::from(number > 0) {
                let has_lost_its_start = usize::from(ends > 0);
                return Err(BadKeyFile::UnfitBlock(
                    number + has_lost_its_start,
                    Unfit::Unknown,
                ));
            }
            let label = block.split_str("-----").next().unwrap_or_default();
            if number == 0 {
                continue;
            } else if label.ends_with(b"PUBLIC KEY") {
                let key = Key::from_pem(&[PEM_BEGIN.as_bytes(), block].concat());
                file.keys
                    .push(key.map_err(|unfit| BadKeyFile::UnfitBlock(number, unfit))?);
            } else {
                file.passed_over
                    .push(format!("PEM block {number} is not a public key"));
            }
        }
        match file.keys.is_empty() {
            true => Err(BadKeyFile::NoKey(
                "only private keys, certificates or the like",
            )),
            false => Ok(file),
        }
    }

    fn from_jwks(text: &[u8]) -> Result<Self, BadKeyFile> {
        let json: Json = serde_json::from_slice(text).map_err(BadKeyFile::NotJson)?;
        let listed = match json["keys"].as_array() {
            Some(keys) => keys.as_slice(),
            None if json["kty"].is_string() => std::slice::from_ref(&json),
            // A provider's error must not withdraw the keys, as an empty JWKS does.
            None => return Err(BadKeyFile::NoKey("JSON that is not a JWKS")),
        };
        let mut file = Self::without_keys(Secrets::None);
        for (number, jwk) in (1..).zip(listed) {
            match Key::from_jwk(jwk) {
                Ok(key) => file.keys.push(key),
                // Providers publish their keys for encryption too.
                Err(_) if jwk["use"] == "enc" => {}
                Err(unfit) => file.passed_over.push(format!("key {number} is {unfit}")),
            }
        }
        if file.keys.iter().any(Key::is_secret) {
            file.secrets = Secrets::InJwks;
        }
        Ok(file)
    }
}
