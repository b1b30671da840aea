//! Transports, faults and limits.

#[path = "../support/mod.rs"]
mod support;

mod bounds;
mod certificates;
mod faults;
mod files;
mod large_values;
mod limits;
mod restarts;
mod shutdown;
mod soak;
mod tls;
mod transport;
