//! The main job: log in, be checked, and reach a real server over shared connections.

#[path = "../support/mod.rs"]
mod support;

mod demo;
mod flags;
mod invariants;
mod login;
mod manual;
mod start;
mod structure;
mod wire;
