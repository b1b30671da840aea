//! `limit` lines.

use std::time::{Duration, Instant};

use crate::support::*;
use crate::{FULL, enforcing};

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
