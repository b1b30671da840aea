//! Makes a Cluster look like one server: `split` says where a request goes, `queue` keeps each
//! client's order through redirects, and `merge` joins the nodes' replies. `scripts`, `streams`
//! and `taps` make up for what only one node knows.

mod buffers;
mod claims;
mod merge;
mod part;
mod queue;
mod redirect;
mod scripts;
mod send;
mod split;
mod streams;
mod taps;

pub(super) use queue::ClusterQueue;
pub(super) use scripts::SuppliedScripts;
