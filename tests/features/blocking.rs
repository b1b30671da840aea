//! Commands that wait.

use crate::support::*;

in_both_protocols!(
    every_blocking_command_waits_and_wakes,
    client_unblock_ends_the_wait
);
on_every_upstream!(
    a_client_that_leaves_takes_no_element,
    waiters_are_served_in_turn,
    wait_covers_earlier_writes,
);
for_each!([with_client_unblock = "", without_it = "rename-command CLIENT \"\""]:
    a_wait_that_is_ended_while_the_server_stalls_loses_no_element);

fn every_blocking_command_waits_and_wakes(protocol: u8) {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut direct = server.client().speaking(protocol);
    let mut client = proxy.user("app", "~t:* +@all").speaking(protocol);
    let mut feeder = server.client();
    let (push, add, append) = (
        "RPUSH t:list x",
        "ZADD t:set 1.5 x",
        "XADD t:stream 1-1 f v",
    );
    for (request, wake) in [
        ("BLPOP t:none t:list 0", push),
        ("BRPOP t:list 0", push),
        ("BRPOPLPUSH t:list t:out 0", push),
        ("BLMOVE t:list t:out LEFT RIGHT 0", push),
        ("BLMPOP 0 1 t:list LEFT", push),
        ("BZPOPMIN t:set 0", add),
        ("BZPOPMAX t:set 0", add),
        ("BZMPOP 0 1 t:set MIN", add),
        ("XREAD BLOCK 0 STREAMS t:stream $", append),
        ("XREADGROUP GROUP g c BLOCK 0 STREAMS t:stream >", append),
    ] {
        let [expected, actual] = [&mut direct, &mut client].map(|waiter| {
            feeder.ok("FLUSHALL");
            feeder.ok("XGROUP CREATE t:stream g $ MKSTREAM");
            let brief = request
                .replace("BLOCK 0", "BLOCK 1")
                .replace(" 0", " 0.001");
            let timed_out = waiter.call(brief);
            waiter.send(request);
            server.wait_for_blocked(1);
            proxy.client().is("EXISTS other", "0");
            feeder.call(wake).text();
            (timed_out, waiter.read())
        });
        assert_eq!(actual, expected, "{request}");
    }
}

fn a_client_that_leaves_takes_no_element(kind: Kind) {
    let (server, proxy) = stack(kind);
    for requests in [&["BLPOP q 0"][..], &["BLPOP q 0", "BLPOP q 0", "PING"]] {
        let mut client = proxy.client();
        client.send_all(requests);
        server.wait_for_blocked(1);
        drop(client);
        server.wait_for_blocked(0);
        proxy
            .client()
            .pipeline(&[("RPUSH q job", "1"), ("LPOP q", "job")]);
    }
}

fn waiters_are_served_in_turn(kind: Kind) {
    let (server, proxy) = stack(kind);
    let waiters = [1, 2, 3].map(|count| {
        let mut waiter = proxy.client();
        waiter.send("BLPOP q 0");
        server.wait_for_blocked(count);
        (waiter, count)
    });
    proxy.client().is("RPUSH q 1 2 3", "3");
    for (mut waiter, count) in waiters {
        waiter.read().is(&format!("[q {count}]"));
    }
}

#[test]
fn a_request_that_is_revoked_before_its_link_is_ready_is_never_sent() {
    let (server, proxy) = stack(Kind::Valkey91);
    for half_closes in [false, true] {
        let (mut worker, mut admin) = (proxy.user("worker", "~q +@all"), proxy.client());
        admin.is("RPUSH q job", "1");
        server.freeze();
        worker.send("BLPOP q 0");
        eventually("the worker waits", || {
            admin.call("CLIENT LIST FLAGS b").text().contains("worker")
        });
        if half_closes {
            worker.close_writing();
            admin.is("ACL WHOAMI", "default");
        }
        admin.ok("ACL SETUSER worker resetkeys");
        server.thaw();
        worker.read().fails("NOPERM");
        admin.is("LPOP q", "job");
    }
}

/// A server that reads a push and the end of a waiter's input together pops the element for nobody.
fn a_wait_that_is_ended_while_the_server_stalls_loses_no_element(config: &str) {
    let server = Server::with(Kind::Redis70, config);
    let proxy = Proxy::to(&server.address())
        .flag("http", "127.0.0.1:0")
        .start();
    let (mut worker, mut admin) = (proxy.user("worker", "~q +@all"), proxy.client());
    let mut producer = server.client();
    worker.ok("WATCH q");
    worker.send("BLPOP q 0");
    server.wait_for_blocked(1);
    producer.is("PING", "PONG");
    // A proxy that has only just started has no connection yet to tell it of a stall.
    proxy.wait_for_metric("upstream_shared_connections", 1.0);
    server.freeze();
    producer.send("RPUSH q job");
    admin.ok("ACL SETUSER worker -blpop");
    server.thaw();
    worker.receives("q job");
    worker.is("PING", "PONG");
}

fn client_unblock_ends_the_wait(protocol: u8) {
    let (server, proxy) = stack(Kind::Valkey91);
    let (mut admin, mut client) = (proxy.client(), proxy.client().speaking(protocol));
    let id = client.call("CLIENT ID");
    admin.is(format!("CLIENT UNBLOCK {id}"), "0");
    for (how, expected) in [
        ("", "nil"),
        ("ERROR", "-UNBLOCKED client unblocked via CLIENT UNBLOCK"),
    ] {
        client.send("BLPOP q 0");
        server.wait_for_blocked(1);
        admin.is(format!("CLIENT UNBLOCK {id} {how}"), "1");
        client.read().is(expected);
        server.wait_for_blocked(0);
    }
    client.pipeline(&[("RPUSH q job", "1"), ("LLEN q", "1")]);
}

#[test]
fn blocking_commands_are_exempt_from_the_upstream_timeout() {
    let (_server, proxy) = stack_with(Kind::Valkey91, "--upstream-timeout 1s");
    let requests = ["BLPOP q 2.5", "XREAD BLOCK 2500 STREAMS s $", "WAIT 1 2500"];
    let replies = in_parallel(3, |n| proxy.client().call(requests[n]).to_string());
    assert_eq!(replies, ["nil", "nil", "0"]);
}

fn wait_covers_earlier_writes(kind: Kind) {
    let (server, proxy) = stack(kind);
    let replica = server.replica();
    let mut client = proxy.user("app", "~t:* +@all");
    client.pipeline(&[("SET t:k 1", "OK"), ("WAIT 1 0", "1")]);
    replica.client().is("GET t:k", "1");
    replica.freeze();
    client.pipeline(&[("SET t:k 2", "OK"), ("WAIT 1 100", "0")]);
    replica.thaw();
    client.is("WAIT 1 0", "1");
    replica.client().is("GET t:k", "2");
    server.client().is("KEYS *", "[t:k]");
}

#[test]
fn waitaof_covers_earlier_writes() {
    let server = Server::with(Kind::Valkey91, "appendonly yes\nappendfsync always");
    let replica = server.replica();
    replica
        .client()
        .ok("CONFIG SET appendonly yes appendfsync always");
    let proxy = Proxy::to(&server.address()).start();
    let mut client = proxy.user("app", "~t:* +@all");
    client.pipeline(&[("SET t:k 1", "OK"), ("WAITAOF 1 1 0", "[1 1]")]);
    replica.freeze();
    client.pipeline(&[("SET t:k 2", "OK"), ("WAITAOF 1 1 100", "[1 0]")]);
}

#[test]
fn wait_covers_writes_of_scripts_transactions_and_blocking_commands() {
    let (server, proxy) = stack(Kind::Valkey91);
    let replica = server.replica();
    server.client().is("RPUSH t:q job", "1");
    for write in [
        &["EVAL \"return redis.call('INCR', 't:n')\" 0"][..],
        &["MULTI", "INCR t:n", "EXEC"],
        &["WATCH t:n", "MULTI", "INCR t:n", "EXEC"],
        &["BLPOP t:q 0"],
        &["SELECT 1", "INCR t:n", "SELECT 0"],
    ] {
        let mut client = proxy.user("app", TENANT);
        client.is("WAIT 1 0", "1");
        replica.freeze();
        for request in write {
            client.call(request).text();
        }
        assert_eq!(client.call("WAIT 1 50").integer(), 0, "{write:?}");
        replica.thaw();
        client.is("WAIT 1 0", "1");
    }
}

#[test]
fn wait_inside_a_transaction_covers_earlier_writes() {
    let (server, proxy) = stack(Kind::Valkey91);
    let replica = server.replica();
    let mut client = proxy.user("app", TENANT);
    client.pipeline(&[("SET t:k 1", "OK"), ("WAIT 1 0", "1")]);
    replica.freeze();
    client.ok("SET t:k 2");
    client.transaction(&["WAIT 1 0"]).is("[0]");
}

#[test]
fn wait_writes_and_deletes_a_key_of_the_proxys() {
    let server = Server::with(Kind::Valkey91, "notify-keyspace-events EA");
    let proxy = Proxy::to(&server.address()).start();
    let mut client = proxy.client();
    for wait in ["WAIT 0 0", "WAITAOF 0 0 0"] {
        client.ok("SET k v");
        let mut listener = server.client();
        for event in ["set", "del"] {
            listener
                .call(format!("SUBSCRIBE __keyevent@0__:{event}"))
                .text();
        }
        client.call(wait).text();
        for event in ["set", "del"] {
            let message = listener.read().texts().join(" ");
            let start = format!("message __keyevent@0__:{event} respgate:wait:");
            assert!(message.starts_with(&start), "{message}");
        }
        server.client().is("KEYS *", "[k]");
    }
}

for_each!([subscription = "SUBSCRIBE c", tracking = "CLIENT TRACKING ON"]:
    a_client_with_state_that_half_closes_is_closed_after_its_blocking_command);

fn a_client_with_state_that_half_closes_is_closed_after_its_blocking_command(state: &str) {
    let (server, proxy) = stack(Kind::Valkey91);
    let (mut client, mut admin) = (proxy.client().speaking(3), proxy.client());
    admin.is("RPUSH q job", "1");
    client.call(state).text();
    server.freeze();
    client.send_all(["BLPOP q 0", "SET k v"]);
    client.close_writing();
    eventually("the proxy has the request", || {
        admin.call("CLIENT LIST").text().contains("cmd=blpop")
    });
    admin.is("ACL WHOAMI", "default");
    server.thaw();
    Reply::Array(client.read_until_closed()).is("[[q job]]");
    admin.is("GET k", "nil");
}
