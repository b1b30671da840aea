//! Sentinel and Cluster upstreams.

#[path = "../support/mod.rs"]
mod support;

mod cluster;
mod cluster_changes;
mod cluster_differences;
mod cluster_events;
mod cluster_hosts;
mod cluster_nodes;
mod cluster_scripts;
mod discovery;
mod hosted;
mod load;
mod paths;
mod rights;
mod sentinel;
mod tls;
