//! The bounds on sessions, lists and large calls.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use socket2::Socket;

use crate::support::*;
use crate::web::Web;
use crate::{POLICY, Site};

fn with_users(count: usize) -> String {
    let users = (0..count).map(|n| format!("user u{n} on nopass\n"));
    POLICY.to_owned() + &String::from_iter(users)
}

fn is_live(session: &Web) -> bool {
    session.get("/api/session").status == 200
}

#[test]
fn beyond_32_sessions_of_a_user_or_1024_in_all_the_idlest_ends() {
    let site = Site::with(|proxy| proxy.policy(with_users(31)));
    let web = site.web();
    let own = [(); 32].map(|()| site.web_as("root"));
    assert!(is_live(&own[0]));
    site.web_as("root");
    assert_eq!([1, 0].map(|n| is_live(&own[n])), [false, true]);

    (0..31 * 32).for_each(|n| drop(web.log_in(&format!("u{}", n % 31), "any")));
    assert!(is_live(&own[2]));
    site.web_as("shop");
    assert_eq!([3, 4].map(|n| is_live(&own[n])), [false, true]);
}

#[test]
fn a_list_has_500_entries_and_says_how_many_there_are() {
    let roles = String::from_iter((0..500).map(|n| format!("role r{n} +get\n")));
    let site = Site::with(|proxy| {
        let proxy = proxy.policy(with_users(497) + &roles);
        proxy.flag("acllog-max-len", "1000")
    });
    let mut clients = Vec::from_iter((0..501).map(|_| site.redis_as("shop")));
    for (n, client) in clients.iter_mut().enumerate() {
        client.fails(format!("GET other:{n}"), "NOPERM");
    }
    let root = site.web_as("root");
    for list in ["users", "roles", "clients", "denials"] {
        let answer = root.get(&format!("/api/{list}")).json();
        assert_eq!(answer[list].as_array().unwrap().len(), 500, "{list}");
        assert!(list == "denials" || answer["total"] == 501, "{list}");
    }
    let found = root.get("/api/roles?search=enan").json();
    assert_eq!([&found["total"], &found["roles"][0]["users"]], [1, 1]);
}

#[test]
fn only_a_policy_may_be_larger_than_64_kib() {
    let site = Site::start();
    let root = site.web_as("root");
    let ask = |length: usize| {
        let command = format!("GET {}", "k".repeat(length));
        root.send(
            "POST /api/explain",
            json!({"user": "shop", "command": command}),
        )
    };
    assert_eq!([65_000, 65_536].map(|size| ask(size).status), [200, 413]);
    let version = root.get("/api/policy").json()["version"].take();
    let text = format!("{POLICY}{}", "# a comment\n".repeat(10_000));
    let draft = json!({"text": text, "version": version});
    root.send("POST /api/policy/check", draft.clone()).json();
    root.send("PUT /api/policy", draft).json();
}

#[test]
fn a_denied_request_is_kept_up_to_64_arguments_and_16_kib_besides_its_values() {
    let site = Site::start();
    let (root, mut shop) = (site.web_as("root"), site.redis_as("shop"));
    let cases = [
        (format!("DEL a{}", " k".repeat(62)), true),
        (format!("DEL b{}", " k".repeat(63)), false),
        (format!("DEL c {}", "k".repeat(16_380)), true),
        (format!("DEL d {}", "k".repeat(16_381)), false),
        (format!("SET e {}", "v".repeat(100_000)), true),
    ];
    for (id, (request, is_kept)) in cases.into_iter().enumerate() {
        shop.fails(request, "NOPERM");
        let denial = root.get(&format!("/api/denials/{id}")).json();
        assert_eq!(denial["request"] != Value::Null, is_kept, "{id}");
    }
}

fn next_line(socket: &Socket) -> String {
    let mut line = String::new();
    BufReader::new(socket).read_line(&mut line).unwrap();
    line
}

#[track_caller]
fn assert_waits(socket: &Socket) {
    let moment = Duration::from_millis(150);
    socket.set_read_timeout(Some(moment)).unwrap();
    let outcome = BufReader::new(socket).fill_buf().map(<[u8]>::len);
    assert_eq!(outcome.unwrap_err().kind(), ErrorKind::WouldBlock);
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
}

#[test]
fn a_users_third_large_call_waits_and_holds_up_no_other() {
    let site = Site::start();
    let login = BASE64_STANDARD.encode("root:root-secret");
    let begin = |call: &str, more: &str| {
        let mut socket = site.web().connect();
        let head = format!("host: localhost\r\nauthorization: Basic {login}\r\n{more}");
        write!(socket, "{call} HTTP/1.1\r\n{head}\r\n").unwrap();
        socket
    };
    // Its body is asked for only once a call is under way.
    let upload = "expect: 100-continue\r\ncontent-length: 2\r\n";
    let two = ["POST /api/policy/check", "PUT /api/policy"].map(|call| begin(call, upload));
    (two.iter()).for_each(|socket| assert!(next_line(socket).contains(" 100 ")));

    let waiting = ["GET /api/policy", "GET /api/stats"].map(|call| begin(call, ""));
    site.web_as("root").get("/api/stats?search=").json();
    site.web_as("viewer").get("/api/stats").json();
    waiting.iter().for_each(assert_waits);
    drop(two);
    (waiting.iter()).for_each(|socket| assert!(next_line(socket).contains(" 200 ")));
}

#[test]
fn a_connection_beyond_256_waits_for_another_to_end() {
    let site = Site::start();
    let probe = |source: usize| {
        let mut socket = (site.web().coming_from(&format!("127.0.0.{source}"))).connect();
        socket.write_all(b"GET /healthz HTTP/1.1\r\n\r\n").unwrap();
        socket
    };
    let began = std::time::Instant::now();
    let mut open = Vec::new();
    for n in 0..256 {
        open.push(probe(2 + n % 4));
        assert!(next_line(&open[n]).contains(" 200 "), "{n}");
    }
    let last = probe(1);
    last.set_read_timeout(Some(Duration::from_millis(150)))
        .unwrap();
    let is_served = BufReader::new(&last).fill_buf().is_ok();
    // On a slow machine the first may have been closed for idling.
    assert!(!is_served || began.elapsed() >= Duration::from_secs(10));
    if !is_served {
        open.pop();
        last.set_read_timeout(Some(PATIENCE)).unwrap();
        assert!(next_line(&last).contains(" 200 "));
    }
}
