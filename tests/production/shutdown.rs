//! SIGTERM.

use std::time::{Duration, Instant};

use crate::support::*;

/// Sends a write that the upstream has received, and holds back until `CLIENT UNPAUSE`.
fn with_a_request_in_flight(server: &Server, proxy: &Proxy) -> Client {
    let mut client = proxy.client();
    client.is("GET n", "nil");
    server.client().ok("CLIENT PAUSE 600000 WRITE");
    client.send("INCR n");
    server.wait_for_blocked(1);
    client
}

#[test]
fn requests_in_flight_are_answered_before_a_clean_exit() {
    let (server, mut proxy) = stack_with(Kind::Valkey91, "--shutdown-timeout 10m --workers 2");
    let (mut idle, mut subscriber) = (proxy.client(), proxy.client());
    idle.is("PING", "PONG");
    subscriber.is("SUBSCRIBE news", "[subscribe news 1]");
    let mut client = with_a_request_in_flight(&server, &proxy);

    proxy.signal(Signal::TERM);
    idle.is_closed();
    subscriber.is_closed();
    eventually("the listener is closed", || {
        Client::try_connect(proxy.address(), None).is_err()
    });
    server.client().ok("CLIENT UNPAUSE");
    assert_eq!(client.read_until_closed(), [Reply::Integer(1)]);
    proxy.wait().success();
}

#[test]
fn a_stalled_upstream_delays_the_exit_only_until_the_deadline() {
    let flags = "--shutdown-timeout 300ms --upstream-timeout 10m";
    let (server, mut proxy) = stack_with(Kind::Valkey91, flags);
    let _client = with_a_request_in_flight(&server, &proxy);
    server.freeze();
    proxy.signal(Signal::TERM);
    proxy.wait().success();
}

#[test]
fn a_blocked_client_does_not_prevent_the_exit() {
    let (server, mut proxy) = stack_with(Kind::Valkey91, "--shutdown-timeout 300ms");
    let mut blocked = proxy.client();
    blocked.send("BLPOP q 0");
    server.wait_for_blocked(1);
    let signalled = Instant::now();
    proxy.signal(Signal::INT);
    proxy.wait().success();
    assert!(signalled.elapsed() >= Duration::from_millis(300));
}
