//! Sentinel and Cluster upstreams.

#[path = "../support/mod.rs"]
mod support;

mod cluster;
mod cluster_changes;
mod load;
mod sentinel;
mod tls;
