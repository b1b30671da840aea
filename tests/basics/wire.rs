//! Odd, malformed and very long input.

use std::fs::{self, File};

use crate::support::*;

on_every_upstream!(
    redis_cli_pipe_counts_every_reply,
    permitted_denied_and_blocking_commands_keep_their_order,
    requests_before_a_half_close_are_all_answered,
);

#[test]
fn empty_requests_get_no_reply_and_are_not_forwarded() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut client = proxy.client();
    client.is("GET first", "nil");
    let seen = server.watch(|| {
        client.write("\r\n\n  \r\n*0\r\n*-1\r\n");
        client.is("GET after", "nil");
    });
    let gets = seen.iter().filter(|line| line.contains("GET")).count();
    assert_eq!(gets, 1, "{seen:?}");
    client.is_silent();
}

#[test]
fn inline_commands_are_checked_like_any_other() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut client = proxy.user("app", "~a +@all");
    client.write("set a \"x y\"\nset b \"x y\"\n");
    client.read().is("OK");
    client.read().fails("NOPERM");
    server.client().is("MGET a b", "[x y nil]");
}

#[test]
fn a_bare_bulk_string_is_two_inline_commands() {
    let (server, proxy) = stack(Kind::Valkey91);
    server.client().ok("SET k v");
    let mut client = proxy.user("app", "~* +@all -flushall");
    client.write("$8\r\nFLUSHALL\r\n");
    client.read().fails("ERR unknown command '$8'");
    client.read().fails("NOPERM");
    server.client().is("GET k", "v");
}

/// Asserts one protocol error, and then the end of the connection.
#[track_caller]
fn is_thrown_out(mut client: Client, input: &str) {
    // The proxy may close before the last byte is written.
    let _ = client.try_write(input.as_bytes());
    match &client.read_until_closed()[..] {
        [reply] => reply.fails("ERR Protocol error"),
        replies => panic!("{input:.40?} got {replies:?}"),
    }
}

#[test]
fn a_protocol_error_closes_only_that_client() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut bystander = proxy.client();
    for input in [
        &"*1\r\n".repeat(100_000),
        "*2\r\n$+3\r\nGET\r\n$1\r\nk\r\n",
        "*2\r\n$03\r\nGET\r\n$1\r\nk\r\n",
        "*+2\r\n$3\r\nGET\r\n$1\r\nk\r\n",
        "*02\r\n$3\r\nGET\r\n$1\r\nk\r\n",
        "*2\r\n$3\r\nGETxx$1\r\nk\r\n",
        "*2\r\n$3\r\nGET\r\n$1\r\nkxx",
        "*2\r\n$3\r\nGET\r\n$-1\r\n",
        "*2\r\n$3\r\nGET\r\n:1\r\n",
        "*99999999999999999999\r\n",
        "*1\r\n$99999999999999999999\r\n",
        "GET \"k\r\n",
        &"k".repeat(100_000),
    ] {
        is_thrown_out(proxy.client(), input);
        bystander.is("EXISTS k", "0");
    }
    assert_eq!(server.calls("get"), 0);
}

#[test]
fn requests_before_a_protocol_error_are_answered() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut client = proxy.client();
    client.write("INCR n\r\nINCR n\r\n*x\r\nINCR n\r\n");
    client.read().is("1");
    client.read().is("2");
    client.read().fails("Protocol error");
    client.is_closed();
    proxy.client().is("GET n", "2");
}

#[test]
fn requests_are_small_before_login_and_may_be_large_right_after() {
    let server = Server::start(Kind::Valkey91);
    let proxy = Proxy::to(&server.address())
        .policy("user app on >pw ~* +@all")
        .start();
    is_thrown_out(proxy.client(), "*11\r\n");
    is_thrown_out(proxy.client(), "*2\r\n$4\r\nAUTH\r\n$16385\r\n");

    let mut client = proxy.client();
    client.fails("DEL 2 3 4 5 6 7 8 9 10", "NOAUTH");
    client.fails(["GET", &"k".repeat(16_384)], "NOAUTH");
    client.pipeline(&[
        ("AUTH app pw", "OK"),
        ("DEL 2 3 4 5 6 7 8 9 10 11", "0"),
        (&format!("SET k {}", "v".repeat(20_000)), "OK"),
    ]);
}

#[test]
fn http_requests_are_closed() {
    let (server, proxy) = stack(Kind::Valkey91);
    for start in ["POST / HTTP/1.1", "Host: localhost", "host: localhost"] {
        let mut client = proxy.client();
        client.write(format!("{start}\r\n\r\nSET k v\r\n"));
        client.is_closed();
    }
    server.client().is("GET k", "nil");
}

#[test]
fn half_a_million_requests_before_the_first_read_are_all_answered() {
    const REQUESTS: usize = 500_000;
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut client = proxy.user("app", "~t:* +@all");
    let value = "v".repeat(50);
    client.ok(["SET", "t:k", &value]);
    client.write(encode("GET t:k").repeat(REQUESTS));
    for _ in 0..REQUESTS {
        assert_eq!(client.read().bytes(), value.as_bytes());
    }
    client.is("PING", "PONG");
}

fn requests_before_a_half_close_are_all_answered(kind: Kind) {
    let (server, proxy) = stack(kind);
    let mut client = proxy.client();
    client.write(encode("INCR n").repeat(5_000));
    client.close_writing();
    let expected: Vec<_> = (1..=5_000).map(Reply::Integer).collect();
    assert_eq!(client.read_until_closed(), expected);
    server.client().is("GET n", "5000");
}

fn redis_cli_pipe_counts_every_reply(kind: Kind) {
    let (server, proxy) = stack(kind);
    let path = proxy.path("requests");
    let requests = (0..20_000).flat_map(|n| encode(format!("SET k{n} {n}")));
    fs::write(&path, requests.collect::<Vec<_>>()).unwrap();
    let mut command = redis_cli(proxy.address());
    let mut process = Process::spawn_reading(command.arg("--pipe"), File::open(path).unwrap());
    let output = process.wait().success();
    assert!(output.contains("errors: 0, replies: 20000"), "{output}");
    server.client().is("DBSIZE", "20000");
}

fn permitted_denied_and_blocking_commands_keep_their_order(kind: Kind) {
    let (server, proxy) = stack(kind);
    let mut client = proxy.user("app", "~t:* +@all");
    client.send_all([
        "SET t:k before",
        "GET x",
        "BLPOP t:q 0",
        "SET t:k after",
        "GET x",
    ]);
    client.read().is("OK");
    client.read().fails("NOPERM");
    server.wait_for_blocked(1);
    client.is_silent();
    server.client().is("GET t:k", "before");

    server.client().is("RPUSH t:q job", "1");
    client.read().is("[t:q job]");
    client.read().is("OK");
    client.read().fails("NOPERM");
    client.is("GET t:k", "after");
}

#[test]
fn a_request_may_arrive_one_byte_at_a_time() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let (mut client, mut other) = (proxy.client(), proxy.client());
    for byte in [encode("SET k v"), b"GET k\r\n".to_vec()].concat() {
        client.write([byte]);
        other.is("EXISTS other", "0");
    }
    client.read().is("OK");
    client.read().is("v");
}

#[test]
fn a_client_that_hoards_replies_before_login_is_closed() {
    let server = Server::start(Kind::Valkey91);
    let proxy = Proxy::to(&server.address())
        .policy("user app on >pw +@all")
        .flag("login-timeout", "10m")
        .start();
    // About 14 MiB of errors: more than the sockets hold, less than a user may leave unread.
    const REQUESTS: usize = 400_000;
    let mut client = proxy.client();
    let _ = client.try_write(&b"PING\r\n".repeat(REQUESTS));
    let mut admin = proxy.login("app", "pw");
    eventually("the client is dropped", || {
        admin.call("CLIENT LIST").text().lines().count() == 1
    });
    assert!(client.read_until_closed().len() < REQUESTS);
}
