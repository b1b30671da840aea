//! What a confined user sees does not depend on what is hidden from it, nor on the bytes that a
//! script makes the upstream send. What a user in a namespace sees is a server of its own.
//!
//! In the environment, `SEED` replays a run, `SIZE` multiplies its length, and `ONLY_USER` picks
//! one user. `FINDINGS` is how many differences from a bare server are shown for each user.
//! A low `UPSTREAM_TIMEOUT_MS` shortens a run against a build that stalls.

#[path = "../support/mod.rs"]
mod support;

mod adaptation;
mod attacker;
mod author;
mod bystander;
mod connection;
mod conversation;
mod differences;
mod equal_transcripts;
mod exceptions;
mod forgery;
mod hostile_upstream;
mod own_server;
mod premises;
mod relay;
mod scripts;
mod transcript;
mod upstream_bytes;
mod users;
mod vocabulary;
mod world;

/// In hidden values, and in the hidden names that no request holds.
const MARK: &str = "xMARKx";

fn sha1_of(script: &str) -> String {
    use sha1::Digest;
    hex::encode(sha1::Sha1::digest(script))
}
