//! Listening sockets: where they come from, what they accept, and how they are given up.

mod activation;
mod arrival;
mod bind;
mod handover;
mod listener;
mod proxy_header;
mod sockets;

pub use activation::Inherited;
pub use arrival::{Accepted, Arrival};
pub use handover::Newcomer;
pub use listener::Listener;
pub use proxy_header::ProxyHeader;
pub use sockets::{ListenOptions, Sockets};
