//! Where and until when a user may log in, and who needs no login.

use std::time::{Duration, SystemTime};

use crate::support::*;
use crate::{FULL, assert_audited, enforcing, proxy_with};

#[test]
fn from_holds_at_login_and_on_open_connections() {
    let (_server, proxy) = enforcing(&format!("user u {FULL} from=127.0.0.2-3"));
    proxy.client().fails("AUTH u any", "WRONGPASS");
    assert_audited(&proxy, &["\"deny\"", "from=127.0.0.2-3"]);
    let [mut second, mut third] =
        ["127.0.0.2", "127.0.0.3"].map(|ip| Client::connect_from(ip, proxy.address()));
    second.ok("AUTH u any");
    third.ok("AUTH u any");
    proxy.client().ok("ACL SETUSER u from=127.0.0.3");
    second.is_closed();
    third.is("PING", "PONG");
}

#[test]
fn an_expired_user_is_off_and_its_clients_are_closed() {
    let (_server, proxy) = enforcing(&format!("user u {FULL} expires=2999-01-01"));
    let (mut admin, mut client) = (proxy.client(), proxy.login("u", "any"));
    let soon = humantime::format_rfc3339_millis(SystemTime::now() + Duration::from_millis(300));
    admin.ok(format!("ACL SETUSER u expires={soon}"));
    client.is_closed();
    proxy.client().fails("AUTH u any", "WRONGPASS");
    admin.fails("ACL SETUSER u expires=01/02/2030", "Expected a date");
    admin.fails(
        "ACL SETUSER u expires=2030-01-02T10:00:00",
        "Expected a date",
    );
    admin.ok("ACL SETUSER u noexpire");
    proxy.login("u", "any").is("PING", "PONG");
}

#[test]
fn trust_logs_a_connection_in_by_its_address_or_listener() {
    let server = Server::start(Kind::Valkey91);
    let lines = "user probe on +ping +acl|whoami\ntrust from=127.0.0.2 or listener=local as probe";
    let builder = proxy_with(&server, lines);
    let socket = format!("unix:{}", builder.path("socket").display());
    let proxy = builder
        .flag("listen", "127.0.0.1:0")
        .flag("listen", format!("local={socket}"))
        .start();
    for mut trusted in [
        Client::connect_from("127.0.0.2", proxy.address()),
        Client::connect(&socket),
    ] {
        trusted.pipeline(&[("ACL WHOAMI", "probe"), ("GET k", "-NOPERM")]);
    }
    let mut admin = proxy.client();
    admin.is("ACL WHOAMI", "default");
    admin.fails("AUTH probe any", "WRONGPASS");
    admin.ok("ACL SETUSER probe off");
    Client::connect(&socket).fails("PING", "NOAUTH");
}

#[test]
fn a_file_without_a_default_line_leaves_it_off() {
    let server = Server::start(Kind::Valkey91);
    let proxy = Proxy::to(&server.address())
        .policy(format!("user u {FULL}"))
        .start();
    proxy.client().fails("GET k", "NOAUTH");
    proxy.wait_for_log("no line for the user 'default'");
}
