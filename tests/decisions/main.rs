//! The decision, held against Valkey 9.1, other servers' ACLs and a plain reading of the language.
//!
//! `SEED` picks other random cases, and `SCALE` multiplies their number.

#[path = "../support/mod.rs"]
mod support;

mod cases;
mod learning;
mod mirrors;
mod model;
mod modules;
mod own_patterns;
mod random;
mod saving;
mod valkey;

use respgate::internals::acl::{Policy, Settings};
use respgate::internals::catalog::Catalog;

fn seeded() -> fastrand::Rng {
    fastrand::Rng::with_seed(support::setting("SEED", 1))
}

fn scaled(count: u64) -> u64 {
    count * support::setting("SCALE", 1)
}

#[track_caller]
fn load(text: impl AsRef<[u8]>, settings: Settings) -> Policy {
    let text = text.as_ref();
    match Policy::parse(text, "test.acl", Catalog::built_in(), settings) {
        Ok(parsed) => parsed.policy,
        Err(errors) => panic!("{} in\n{}", errors[0], String::from_utf8_lossy(text)),
    }
}
