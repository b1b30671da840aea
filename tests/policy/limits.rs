//! `limit` lines.

use std::time::{Duration, Instant};

use crate::support::*;
use crate::{FULL, enforcing, proxy_with};

fn limited(lines: &str) -> (Server, Proxy) {
    enforcing(&format!("user u {FULL}\n{lines}"))
}

#[test]
fn the_first_line_that_names_a_setting_decides_it() {
    let (_server, proxy) = limited(
        "limit user=u connections=2\nlimit not user=default connections=1 request-size=1kb",
    );
    let (first, mut second) = (proxy.login("u", "any"), proxy.login("u", "any"));
    proxy.client().fails("AUTH u any", "connections");
    drop(first);
    proxy.client().eventually_is("AUTH u any", "OK");

    second.ok(["SET", "k", &"x".repeat(900)]);
    second.fails(["SET", "k", &"x".repeat(1100)], "request-size");
    proxy.client().is("STRLEN k", "900");
}

/// A busy machine only makes these slower, so a lower bound is safe.
#[track_caller]
fn assert_slowed(proxy: &Proxy, request: &[&str], count: usize) {
    let start = Instant::now();
    in_parallel(2, |_| {
        let mut client = proxy.login("u", "any");
        (0..count / 2).for_each(|_| client.ok(request));
    });
    assert!(
        start.elapsed() > Duration::from_millis(700),
        "{:?}",
        start.elapsed()
    );
}

#[test]
fn rate_slows_all_of_a_users_clients_and_refuses_nothing() {
    let (_server, proxy) = limited("limit user=u rate=50/s");
    assert_slowed(&proxy, &["SET", "k", "v"], 100);
}

#[test]
fn bandwidth_slows_all_of_a_users_clients_and_refuses_nothing() {
    let (_server, proxy) = limited("limit user=u bandwidth=50kb/s");
    assert_slowed(&proxy, &["SET", "k", &"x".repeat(1024)], 100);
}

#[test]
fn a_limit_counts_for_each_user_and_across_workers() {
    let server = Server::start(Kind::Valkey91);
    let lines = format!("user u {FULL}\nuser v {FULL}\nlimit not user=default connections=2");
    let proxy = proxy_with(&server, &lines).flag("workers", "3").start();
    let _held = ["u", "u", "v", "v"].map(|user| proxy.login(user, "any"));
    // Connections are dealt out in turn, so these reach every worker.
    for _ in 0..3 {
        proxy.client().fails("AUTH u any", "connections");
    }
}

#[test]
fn sizes_are_binary_and_a_bandwidth_is_under_4gb() {
    let (_server, proxy) = limited("limit user=u request-size=1kb bandwidth=4095mb/s");
    let set = |length| ["SET".into(), "k".into(), "x".repeat(length)];
    let mut client = proxy.login("u", "any");
    assert_eq!(encode(set(996)).len(), 1024);
    client.ok(set(996));
    client.fails(set(997), "request-size");
    proxy.write_policy("limit all bandwidth=4gb/s");
    proxy.client().fails("ACL LOAD", "not a valid limit");
}
