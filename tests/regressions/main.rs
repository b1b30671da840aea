//! Features in combination: transactions with logins, mirror users on own connections, and limits.

#[path = "../support/mod.rs"]
mod support;

mod cluster;
mod limits;
mod logins;
mod own_connections;
mod pushes;
mod shared_connections;
mod unblocking;
