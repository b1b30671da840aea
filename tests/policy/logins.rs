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

#[test]
fn no_from_matches_a_client_on_a_unix_socket() {
    let server = Server::start(Kind::Valkey91);
    let anywhere = "from=0.0.0.0/0,::/0";
    let lines = format!("user u {FULL} {anywhere}\ntrust {anywhere} as u\ndeny {anywhere} to get");
    let builder = proxy_with(&server, &lines);
    let socket = format!("unix:{}", builder.path("socket").display());
    let proxy = builder
        .flag("listen", "127.0.0.1:0")
        .flag("listen", &socket)
        .start();
    let steps = [
        ("ACL WHOAMI", "u"),
        ("GET k", "-NOPERM"),
        ("AUTH u any", "OK"),
    ];
    proxy.client().pipeline(&steps);
    Client::connect(&socket).pipeline(&[
        ("ACL WHOAMI", "default"),
        ("GET k", "nil"),
        ("AUTH u any", "-WRONGPASS"),
    ]);
}

#[test]
fn the_first_trust_line_that_matches_decides_also_through_a_group() {
    let users = "user first on +acl|whoami\nuser second on +acl|whoami\nuser idle off";
    let (_server, proxy) = enforcing(&format!(
        "{users}\ngroup near = from=127.0.0.2\ntrust near as first\n\
         trust from=127.0.0.4 as idle\ntrust from=127.0.0.2-4 as second"
    ));
    for (source, user) in [("2", "first"), ("3", "second"), ("4", "-NOAUTH")] {
        Client::connect_from(&format!("127.0.0.{source}"), proxy.address())
            .pipeline(&[("ACL WHOAMI", user)]);
    }
    proxy.write_policy(format!(
        "{users}\ngroup near = client=a\ntrust near as first"
    ));
    proxy
        .client()
        .fails("ACL LOAD", "only on from= and listener=");
}

#[test]
fn a_setting_is_shown_only_from_when_it_is_set_until_it_is_undone() {
    let (_server, proxy) = enforcing("role r\nuser u");
    let mut admin = proxy.client();
    let shown = || ["ACL LIST", "ACL GETUSER u"].map(|ask| proxy.client().call(ask).text());
    let plain = shown();
    for (rule, value, undoing) in [
        ("role=r", "role", "resetroles"),
        ("attr.tenant=shop", "shop", "resetattrs"),
        ("from=10.2.0.0/16", "10.2.0.0/16", "resetfrom"),
        ("expires=2999-01-02", "2999-01-02T00:00:00Z", "noexpire"),
        (
            "expires=2999-01-02T03:00:00+02:00",
            "T01:00:00Z",
            "noexpire",
        ),
        ("jwt", "jwt", "nojwt"),
        ("script=*", "script", "resetscripts"),
        ("function=peek", "peek", "resetscripts"),
        ("shadow", "shadow", "noshadow"),
        ("learn", "learn", "nolearn"),
    ] {
        admin.ok(["ACL", "SETUSER", "u", rule]);
        for (now, before) in shown().iter().zip(&plain) {
            let count = |text: &str| text.matches(value).count();
            assert!(count(now) > count(before), "{rule}: {now}");
        }
        admin.ok(["ACL", "SETUSER", "u", undoing]);
        assert_eq!(shown(), plain, "{undoing}");
    }
}
