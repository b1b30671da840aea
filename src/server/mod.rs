//! Listeners, workers and shutdown.
//!
//! The main thread serves HTTP and runs everything in the background. The workers' threads accept
//! clients, and each serves its share of them over its own links to the upstream.

mod accept;
mod allocator;
mod config;
mod connections;
mod eviction;
mod jobs;
mod listening;
mod mail;
mod rechecks;
mod run;
mod shared;
mod tokens;
mod worker;

pub use config::{Config, TokenOptions};
pub use run::run;

/// Why the proxy cannot start, or go on.
pub type Failure = Box<dyn std::error::Error + Send + Sync>;
