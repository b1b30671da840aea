//! SHA-1 and SHA-256, from the library that also does TLS and checks tokens.

use aws_lc_rs::digest::{self, Context, SHA1_FOR_LEGACY_USE_ONLY, SHA256};

/// Only for naming scripts as Redis does, and the like: SHA-1 has known collisions.
pub fn sha1(bytes: impl AsRef<[u8]>) -> [u8; 20] {
    array(&digest::digest(&SHA1_FOR_LEGACY_USE_ONLY, bytes.as_ref()))
}

pub fn sha256(bytes: impl AsRef<[u8]>) -> [u8; 32] {
    array(&digest::digest(&SHA256, bytes.as_ref()))
}

/// The hash of the parts, joined.
pub fn sha256_of_all(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> [u8; 32] {
    let mut context = Context::new(&SHA256);
    for part in parts {
        context.update(part.as_ref());
    }
    array(&context.finish())
}

/// The SHA-1 of bytes that arrive in pieces.
#[derive(Clone)]
pub struct Sha1(Context);

impl Default for Sha1 {
    fn default() -> Self {
        Self(Context::new(&SHA1_FOR_LEGACY_USE_ONLY))
    }
}

impl Sha1 {
    pub fn update(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.update(bytes.as_ref());
    }

    pub fn finish(self) -> [u8; 20] {
        array(&self.0.finish())
    }
}

fn array<const N: usize>(digest: &digest::Digest) -> [u8; N] {
    let mut bytes = [0; N];
    bytes.copy_from_slice(digest.as_ref());
    bytes
}
