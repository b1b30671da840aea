//! Logging in and being checked, on every upstream.

use std::fs::{self, File};

use crate::support::*;

on_every_upstream!(
    the_opening_example_works_from_redis_cli,
    a_client_must_log_in_when_default_is_off,
    hello_3_needs_an_upstream_with_resp3,
    each_client_has_its_own_database,
    reset_returns_to_a_new_connection,
    users_are_listed_and_deleted,
);

fn the_opening_example_works_from_redis_cli(kind: Kind) {
    let (server, proxy) = stack(kind);
    let script = proxy.path("script");
    let lines = "ACL SETUSER alice on >p1pp0 ~cached:* +get\nAUTH alice p1pp0\n\
                 GET cached:1234\nGET foo\nSET cached:1234 zap\n";
    fs::write(&script, lines).unwrap();

    let seen = server.watch(|| {
        let mut command = redis_cli(proxy.address());
        let input = File::open(script).unwrap();
        let output = Process::spawn_reading(command.arg("--no-raw"), input).wait();
        assert_eq!(
            output.success(),
            "OK\nOK\n(nil)\n\
             (error) NOPERM No permissions to access a key\n\
             (error) NOPERM User alice has no permissions to run the 'set' command\n"
        );
    });
    let seen = seen.join("\n");
    assert!(seen.contains(r#""GET" "cached:1234""#), "{seen}");
    assert!(!seen.contains("foo") && !seen.contains("zap"), "{seen}");
}

fn a_client_must_log_in_when_default_is_off(kind: Kind) {
    let server = Server::start(kind);
    let proxy = Proxy::to(&server.address())
        .policy("user alice on >right ~* +@all\nuser gone off >right ~* +@all")
        .start();
    let mut client = proxy.client();
    client.is("SET k early", "-NOAUTH Authentication required.");
    client.fails("PING", "NOAUTH");
    client.fails("HELLO 2", "NOAUTH");
    for request in ["AUTH alice wrong", "AUTH nobody right", "AUTH gone right"] {
        let refusal = "-WRONGPASS invalid username-password pair or user is disabled.";
        client.is(request, refusal);
    }
    client.fails("GET k", "NOAUTH");
    client
        .call("HELLO 2 AUTH alice right")
        .field("proto")
        .is("2");
    client.is("GET k", "nil");
    client.fails("AUTH alice wrong", "WRONGPASS");
    client.is("ACL WHOAMI", "alice");
    client.ok("QUIT");
    client.is_closed();
}

fn hello_3_needs_an_upstream_with_resp3(kind: Kind) {
    let (_server, proxy) = stack(kind);
    let (mut client, mut plain) = (proxy.client(), proxy.client());
    client.is("HSET h field value", "1");
    client.fails("HELLO 4", "NOPROTO");
    if kind == Kind::Redis50 {
        client.fails("HELLO 3", "NOPROTO");
    } else {
        client.call("HELLO 3").field("proto").is("3");
        client.is("HGETALL h", "{field value}");
        plain.is("HGETALL h", "[field value]");
        client.call("HELLO 2").field("proto").is("2");
    }
    client.is("HGETALL h", "[field value]");
}

fn each_client_has_its_own_database(kind: Kind) {
    let (server, proxy) = stack(kind);
    let mut client = proxy.user("app", "~* +@all db=0,2,99");
    client.pipeline(&[
        ("SET k zero", "OK"),
        ("SELECT 2", "OK"),
        ("SET k two", "OK"),
        ("SELECT 1", "-NOPERM"),
        ("SELECT 99", "-ERR DB index is out of range"),
        ("SELECT x", "-"),
        ("GET k", "two"),
    ]);
    proxy.client().is("GET k", "zero");
    server
        .client()
        .pipeline(&[("SELECT 2", "OK"), ("GET k", "two")]);
}

fn reset_returns_to_a_new_connection(kind: Kind) {
    let (_server, proxy) = stack(kind);
    proxy.user("app", "~* +@all").pipeline(&[
        ("SELECT 3", "OK"),
        ("SET k three", "OK"),
        ("CLIENT SETNAME worker", "OK"),
        ("MULTI", "OK"),
        ("RESET", "RESET"),
        ("ACL WHOAMI", "default"),
        ("CLIENT GETNAME", "nil"),
        ("GET k", "nil"),
        ("EXEC", "-ERR EXEC without MULTI"),
    ]);
}

fn users_are_listed_and_deleted(kind: Kind) {
    let (_server, proxy) = stack(kind);
    let mut admin = proxy.client();
    admin.ok("ACL SETUSER alice on nopass ~cached:* +get");
    admin.is("ACL USERS", "[alice default]");
    let alice = admin.call("ACL GETUSER alice");
    alice.field("keys").is("~cached:*");
    alice.field("commands").is("-@all +get");
    let line = admin.call("ACL LIST").texts().remove(0);
    assert!(line.starts_with("user alice on nopass"), "{line}");
    admin.ok("ACL DRYRUN alice GET cached:1");
    admin.is(
        "ACL DRYRUN alice GET foo",
        "User alice has no permissions to access the 'foo' key",
    );
    assert!(admin.call("ACL CAT string").texts().contains(&"get".into()));
    admin.is("ACL DELUSER alice nobody", "1");
    admin.is("ACL GETUSER alice", "nil");
}
