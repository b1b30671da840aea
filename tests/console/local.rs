//! Without flags, the proxy is for this machine's loopback only.

use std::collections::BTreeSet;
use std::fs;
use std::io::{Write, read_to_string};
use std::os::unix::net::UnixStream;

use base64::prelude::{BASE64_STANDARD, Engine};
use regex::Regex;
use serde_json::json;

use crate::Site;
use crate::support::*;

/// This machine's IPv4 addresses, but for loopback. One without a network has none.
fn own_addresses() -> BTreeSet<String> {
    let routes = fs::read_to_string("/proc/net/fib_trie").unwrap_or_default();
    let local = Regex::new(r"([\d.]+)\s+/32 host LOCAL").unwrap();
    let all = local.captures_iter(&routes).map(|one| one[1].to_owned());
    all.filter(|ip| !ip.starts_with("127.")).collect()
}

#[test]
fn without_a_policy_file_default_logs_in_over_loopback_only() {
    let site = Site::with(|proxy| proxy);
    let session = site.web().coming_from("127.0.0.2").log_in("default", "");
    for (from, is_allowed) in [("127.0.0.2", true), ("10.0.0.1", false)] {
        let request = json!({"user": "default", "command": "GET k", "from": from});
        let answer = session.send("POST /api/explain", request).json();
        assert_eq!(answer["allowed"], is_allowed, "{answer}");
    }
    // These are only the sources: each connection goes to the proxy's loopback port.
    for source in own_addresses() {
        let outside = session.coming_from(&source);
        assert_eq!(outside.try_log_in("default", "").status, 401, "{source}");
        assert_eq!(outside.get("/api/session").status, 401, "{source}");
    }
}

#[test]
fn without_a_policy_file_default_logs_in_on_a_unix_socket() {
    let server = Server::start(Kind::Valkey91);
    let builder = Proxy::to(&server.address());
    let path = builder.path("http.sock");
    let address = format!("unix:{}", path.display());
    let _proxy = builder.flag("http", address).start();
    let mut socket = UnixStream::connect(path).unwrap();
    let login = BASE64_STANDARD.encode("default:");
    let head = format!("host: localhost\r\nauthorization: Basic {login}");
    write!(socket, "GET /api/users HTTP/1.0\r\n{head}\r\n\r\n").unwrap();
    let response = read_to_string(socket).unwrap();
    assert!(response.starts_with("HTTP/1.0 200 "), "{response}");
}

#[test]
fn the_default_listener_is_the_one_in_the_manual() {
    const ADDRESS: &str = "127.0.0.1:6380";
    let manual = fs::read_to_string(repository("docs/flags.md")).unwrap();
    assert!(manual.contains(&format!("or `{ADDRESS}` |")));
    let help = run(respgate().args(["serve", "--help"])).success();
    assert!(help.contains(&format!("{ADDRESS}]")), "{help}");

    // Another program may have the port, so nothing is sent there, and a refusal that names it counts.
    let server = Server::start(Kind::Valkey91);
    let mut proxy = Process::spawn(respgate().args(["serve", "--upstream", &server.address()]));
    let _ = proxy.wait_until_ready("ready to accept connections");
    let (log, place) = (proxy.log(), r"listen(?:ing)? on (\S*\d)");
    let place = Regex::new(place).unwrap();
    let places = Vec::from_iter(place.captures_iter(&log).map(|one| one[1].to_owned()));
    assert_eq!(places, [ADDRESS], "{log}");
}
