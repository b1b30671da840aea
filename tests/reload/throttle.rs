//! Failed logins slow their address down, and nobody else.

use std::time::{Duration, Instant};

use crate::support::*;
use crate::{ann_reads, start_with};

fn start_throttled(longest: &str) -> (Server, Proxy) {
    start_with(|proxy| proxy.policy(ann_reads("a")).flag("login-delay", longest))
}

#[test]
fn guesses_are_slowed_down_across_connections_and_the_right_one_too() {
    let (_server, proxy) = start_throttled("200ms");
    for _ in 0..8 {
        proxy.client().fails("AUTH ann guess", "WRONGPASS");
    }
    for attempt in [
        "AUTH ann guess",
        "HELLO 2 AUTH ann guess",
        "AUTH ann secret",
    ] {
        let started = Instant::now();
        let reply = proxy.client().call(attempt);
        assert!(started.elapsed() >= Duration::from_millis(200), "{attempt}");
        assert_eq!(reply.is_error(), attempt.ends_with("guess"));
    }
}

#[test]
fn pipelined_guesses_are_no_faster_in_a_transaction_or_out() {
    for in_transaction in [false, true] {
        let (_server, proxy) = start_throttled("50ms");
        let (mut client, guesses) = (proxy.client(), ["AUTH ann guess"; 15]);
        let started = Instant::now();
        if in_transaction {
            client.transaction(&guesses);
        } else {
            client.send_all(guesses);
            guesses
                .iter()
                .for_each(|_| client.read().fails("WRONGPASS"));
        }
        assert!(
            started.elapsed() >= Duration::from_millis(10 * 50),
            "{in_transaction}"
        );
    }
}

#[test]
fn a_guesser_locks_nobody_out() {
    let (_server, proxy) = start_throttled("1h");
    let mut ann = proxy.login("ann", "secret");
    let mut guesser = Client::connect_from("127.0.0.2", proxy.address());
    guesser.send_all(["AUTH ann guess"; 100]);
    (0..8).for_each(|_| guesser.read().fails("WRONGPASS"));

    ann.is("GET a", "nil");
    proxy.login("ann", "secret").is("GET a", "nil");
    let failures: u32 = proxy
        .client()
        .info("acl_access_denied_auth")
        .parse()
        .unwrap();
    assert!(failures < 20, "{failures}");
}

#[test]
fn all_clients_on_unix_sockets_count_as_one_address() {
    let (_server, proxy) = start_with(|proxy| {
        let proxy = proxy.policy(ann_reads("a")).flag("login-delay", "100ms");
        proxy.flag("listen", "unix:one,unix:two")
    });
    let connect = |name| Client::connect(&format!("unix:{}", proxy.path(name).display()));
    (0..10).for_each(|_| drop(connect("one").fails("AUTH ann guess", "WRONGPASS")));
    let started = Instant::now();
    connect("two").ok("AUTH ann secret");
    assert!(started.elapsed() >= Duration::from_millis(100));
}
