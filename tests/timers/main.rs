//! The manual's long timers, on a clock that the tests move.

#[path = "../support/mod.rs"]
mod support;
#[allow(dead_code)]
#[path = "../console/web.rs"]
mod web;

mod clock;
mod console;
mod logins;
mod store;
mod upstream;

use clock::Timed;
use support::*;

fn timed(configure: impl FnOnce(ProxyBuilder) -> ProxyBuilder) -> (Server, Timed) {
    let server = Server::start(Kind::Valkey91);
    let proxy = Timed::start(configure(Proxy::to(&server.address())), &[&server]);
    (server, proxy)
}
