//! Sessions, slow HTTP clients and the plots.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};

use socket2::Socket;

use crate::clock::Timed;
use crate::support::*;
use crate::timed;
use crate::web::Web;

const MINUTE: u64 = 60;

fn site() -> (Server, Timed, Web) {
    let (server, proxy) = timed(|proxy| proxy.flag("http", "127.0.0.1:0"));
    let web = Web::to(&proxy.http_address());
    (server, proxy, web)
}

fn status(session: &Web) -> u16 {
    session.get("/api/session").status
}

#[test]
fn a_session_ends_after_30_minutes_without_a_call() {
    let (_server, proxy, web) = site();
    let [used, idle] = [(); 2].map(|()| web.log_in("default", ""));
    proxy.leap(30 * MINUTE - 1);
    assert_eq!(status(&used), 200);
    proxy.leap(2);
    assert_eq!([&used, &idle].map(status), [200, 401]);
}

#[test]
fn a_session_in_use_ends_after_12_hours() {
    let (_server, proxy, web) = site();
    let session = web.log_in("default", "");
    for _ in 0..25 {
        proxy.leap(28 * MINUTE);
        assert_eq!(status(&session), 200);
    }
    proxy.leap(20 * MINUTE - 1);
    assert_eq!(status(&session), 200);
    proxy.leap(2);
    assert_eq!(status(&session), 401);
}

/// Whether an answer, or the end of the connection, can be read at once.
fn has_input(mut socket: &Socket) -> bool {
    socket.set_nonblocking(true).unwrap();
    let waits = matches!(socket.read(&mut [0]), Err(e) if e.kind() == ErrorKind::WouldBlock);
    socket.set_nonblocking(false).unwrap();
    !waits
}

#[test]
fn a_requests_head_has_10_seconds_even_if_it_keeps_coming() {
    let (_server, proxy, web) = site();
    let mut socket = web.connect();
    socket.write_all(b"GET /healthz HTTP/1.1\r\nx: ").unwrap();
    proxy.takes(10..=12, || has_input(&socket) || socket.send(b"x").is_err());
}

#[test]
fn a_handshake_has_10_seconds() {
    let authority = Authority::generate();
    let identity = authority.issue("localhost");
    let (_server, proxy) = timed(|proxy| {
        proxy
            .flag("http", "tls://127.0.0.1:0")
            .flag("tls-cert-file", &identity.cert_file)
            .flag("tls-key-file", &identity.key_file)
    });
    let socket = Web::to(&proxy.http_address()).connect();
    proxy.takes(10..=12, || has_input(&socket));
}

#[test]
fn a_whole_request_has_30_seconds_and_then_gets_408() {
    let (_server, proxy, web) = site();
    let mut socket = web.connect();
    let head = "host: localhost\r\ncontent-type: application/json\r\ncontent-length: 1000";
    write!(socket, "POST /api/login HTTP/1.1\r\n{head}\r\n\r\n").unwrap();
    proxy.takes(30..=32, || has_input(&socket) || socket.send(b" ").is_err());
    let line = BufReader::new(&socket).lines().next().unwrap().unwrap();
    assert!(line.contains(" 408 "), "{line}");
}

#[test]
fn a_request_moves_one_bar_in_ten_seconds_and_leaves_the_plot_after_five_minutes() {
    let (_server, proxy, web) = site();
    let session = web.log_in("default", "");
    proxy.pass(1);
    proxy.user("app", "namespace=n ~* +get").is("GET k", "nil");
    let bar = || {
        let answer = session.get("/api/namespaces?namespace=n&activity=true");
        let bars = answer.json()["namespaces"][0]["activity"]["recent"]["requests"].take();
        bars.as_array()?.iter().position(|count| count != 0)
    };
    assert_eq!(bar(), Some(29));
    proxy.takes(1..=10, || bar() == Some(28));
    // To the middle of a step.
    proxy.pass(5);
    for place in (0..28).rev().map(Some).chain([None]) {
        proxy.leap(10);
        eventually(&format!("the bar is at {place:?}"), || bar() == place);
    }
}
