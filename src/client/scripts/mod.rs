//! The scripts of a namespace: the text that the upstream gets for each, and which ones are known.

mod cache;
mod presence;
mod translation;

pub(super) use cache::ScriptCache;
pub(super) use presence::{Placement, Presence};
pub(super) use translation::{Digest, Script, digest_of};
