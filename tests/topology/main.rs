//! Sentinel and Cluster upstreams.

#[path = "../support/mod.rs"]
mod support;

mod cluster;
mod cluster_changes;
mod discovery;
mod hosted;
mod load;
mod paths;
mod sentinel;
mod tls;
