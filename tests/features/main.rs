//! A permitted client can't tell the proxy from Redis.

#[path = "../support/mod.rs"]
mod support;

mod acl_commands;
mod blocking;
mod client_commands;
mod differential;
mod errors;
mod newer_commands;
mod newer_server;
mod other_releases;
mod pubsub;
mod real_clients;
mod rights;
mod tracking;
mod transactions;
mod tried_pops;
mod whole_table;
