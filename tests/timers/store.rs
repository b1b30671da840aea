//! The checks on the policy store.

use crate::clock::Timed;
use crate::support::*;

const KEY: &str = "respgate:policy";

/// The upstream, the store and the proxy.
fn fleet() -> (Server, Server, Timed) {
    let [server, store] = [(); 2].map(|()| Server::start(Kind::Valkey91));
    let builder = Proxy::to(&server.address())
        .policy(format!("user ann on\n{OPEN}{}", "# filler\n".repeat(100)))
        .flag("policy-store", store.address())
        .flag("http", "127.0.0.1:0");
    let proxy = Timed::start(builder, &[&server, &store]);
    (server, store, proxy)
}

#[test]
fn the_store_is_read_in_full_twice_a_minute() {
    let (_server, store, proxy) = fleet();
    let mut direct = store.client();
    proxy.pass(1);
    // The first round began at some moment of the start.
    for seconds in [0..=35, 28..=35] {
        let at = direct.call(["GET", KEY]).text().find("user ann").unwrap();
        direct.call(format!("SETRANGE {KEY} {at} junk"));
        proxy.takes(seconds, || {
            !direct.call(["GET", KEY]).text().contains("junk")
        });
    }
}

#[test]
fn the_store_gets_a_new_connection_every_three_seconds() {
    let (_server, store, proxy) = fleet();
    let mut direct = store.client();
    proxy.pass(1);
    for seconds in [0..=4, 2..=4, 2..=4] {
        let before = direct.info("total_connections_received");
        proxy.takes(seconds, || {
            direct.info("total_connections_received") != before
        });
    }
}

#[test]
fn a_silent_store_is_given_up_within_five_seconds() {
    let (_server, store, proxy) = fleet();
    proxy.wait_for_metric("policy_store_up", 1.0);
    store.freeze();
    proxy.takes(1..=5, || proxy.metric("policy_store_up") == 0.0);
}

#[test]
fn the_probe_expires_after_two_seconds() {
    let server = Server::start(Kind::Valkey91);
    let store = Server::with(Kind::Valkey91, "user store on >pw ~* &* +@all -info");
    let builder = Proxy::to(&server.address()).policy(OPEN).flag(
        "policy-store",
        format!("redis://store:pw@{}", store.address()),
    );
    let mut seen = store.watch(|| drop(builder.start()));
    seen.retain(|line| line.contains(r#""SET" "respgate:probe:"#));
    assert!(!seen.is_empty());
    for line in seen {
        assert!(line.ends_with(r#""" "PX" "2000""#), "{line}");
    }
}
