//! Shared and own connections to the upstream, and knowing where the upstream is.
//!
//! One [`Upstream`] serves the process. Each worker has a [`Pool`] of links, and each client a
//! [`Route`] that keeps its requests in order across them.

mod cluster;
mod discovery;
mod fence;
mod hub;
mod link;
mod mirrors;
mod pool;
mod port;
mod receive;
mod route;
mod script_denials;
mod setup;
mod supervisor;
mod survey;
mod topology;
mod upkeep;
mod wakeups;

pub use hub::{Upstream, UpstreamOptions};
pub use pool::{Clients, Pool};
pub use route::Route;
pub use survey::Survey;
pub use wakeups::{Source, Wakeups};
