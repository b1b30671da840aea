//! Makes a Cluster look like one server: `split` says where a request goes, `queue` keeps each
//! client's order through redirects, and `merge` joins the nodes' replies.

mod merge;
mod queue;
mod redirect;
mod send;
mod split;

pub(super) use queue::ClusterQueue;
