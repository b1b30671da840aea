//! Transports, faults and limits.

#[path = "../support/mod.rs"]
mod support;

mod faults;
mod limits;
mod shutdown;
mod soak;
mod tls;
mod transport;
