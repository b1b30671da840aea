//! respgate is a Redis-protocol proxy that enforces per-user ACLs.
//!
//! The product is the `respgate` command. A module imports only from rows below it:
//!
//! | Module | Job |
//! |---|---|
//! | `cli` | flags and subcommands |
//! | `server` | listeners, workers, shutdown |
//! | `http` | metrics, the JSON API and the console |
//! | `upstream`, `store` | shared and own connections, topology; the policy file and store |
//! | `net` | sockets, TLS, server URLs, control connections |
//! | `client` | one client's state machine, and the commands that the proxy answers |
//! | `memory` | the count of what clients make the proxy hold |
//! | `audit` | ACL LOG, audit records, counters |
//! | `acl` | users, roles, rules, the file format, the decision |
//! | `catalog` | the command table, and what a request touches |
//! | `resp`, `hash` | request parser, reply scanner, encoding; SHA-1 and SHA-256 |
//!
//! From `client` down there are no sockets and no runtime, and time is an argument.

#![cfg_attr(
    not(test),
    deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)
)]

mod acl;
mod audit;
mod catalog;
mod cli;
mod client;
mod hash;
mod http;
mod memory;
mod net;
mod resp;
mod server;
mod store;
mod upstream;

pub use cli::main;

/// The modules, for this repository's benchmarks and fuzz targets. Not a stable API.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    macro_rules! open {
        ($($name:ident),*) => { $(pub mod $name { pub use crate::$name::*; })* };
    }
    open!(acl, audit, catalog, cli, client, memory, net, resp);
}
