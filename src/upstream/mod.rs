//! Links to the upstream, and knowing where and what the upstream is.
//!
//! One [`Upstream`] serves the process. Each worker has a [`Pool`] of links, and each client a
//! [`Route`] that keeps its requests in order across them.

mod cluster;
mod discovery;
mod handle;
mod links;
mod mirrors;
mod witness;

pub use discovery::survey::Survey;
pub use handle::{LinkSharing, Upstream, UpstreamOptions};
pub use links::pool::{Clients, Pool};
pub use links::route::Route;
pub use links::wakeups::{Source, Wakeups};
