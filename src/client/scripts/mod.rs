//! The scripts that the proxy keeps: a namespace's, with the text that the upstream gets for each,
//! and over a Cluster everyone's, for the nodes that lack them.

mod cache;
mod presence;
mod shelf;
mod translation;
mod turnover;

pub(super) use cache::ScriptCache;
pub(super) use presence::Presence;
pub(super) use shelf::{CommonScripts, UserScripts};
pub use shelf::{Shelf, server_has_kept};
pub use translation::{Digest, Script, digest_in, digest_of};
