//! No way past a guard, and no way for one tenant to harm the others.

#[path = "../support/mod.rs"]
mod support;

mod access_kinds;
mod channels;
mod cursors;
mod databases;
mod fence;
mod forged_replies;
mod functions;
mod links;
mod listing_cost;
mod listings;
mod memory;
mod modules;
mod monitored;
mod server_logs;
mod shared_lua;
mod tracking;

use support::*;

/// Every key and channel, and every command but an administrator's.
const BROAD: &str = "~* &* +@all -@admin";

/// A proxy with an open `default` user to manage it, and these lines.
fn proxy_with(server: &Server, lines: &str) -> ProxyBuilder {
    Proxy::to(&server.address()).policy(format!("{OPEN}{lines}\n"))
}

fn enforcing(kind: Kind, lines: &str) -> (Server, Proxy) {
    let server = Server::start(kind);
    let proxy = proxy_with(&server, lines).start();
    (server, proxy)
}

/// Makes three tests of each `fn(Kind)`: these have functions, and scripts that start with `#!`.
macro_rules! since_redis_7 {
    ($($test:ident),+ $(,)?) => {
        $crate::support::for_each!([
            valkey_9_1 = Kind::Valkey91, redis_8_2 = Kind::Redis82, redis_7_0 = Kind::Redis70
        ]: $($test),+);
    };
}

/// Makes four tests of each `fn(Kind)`: these have ACLs, RESP3 and tracking.
macro_rules! since_redis_6 {
    ($($test:ident),+ $(,)?) => {
        $crate::support::for_each!([
            valkey_9_1 = Kind::Valkey91, redis_8_2 = Kind::Redis82,
            redis_7_0 = Kind::Redis70, redis_6_2 = Kind::Redis62
        ]: $($test),+);
    };
}

use {since_redis_6, since_redis_7};
