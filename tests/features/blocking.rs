//! Commands that wait.

use crate::support::*;

in_both_protocols!(
    every_blocking_command_waits_and_wakes,
    client_unblock_ends_the_wait
);
on_every_upstream!(
    a_client_that_leaves_takes_no_element,
    waiters_are_served_in_turn,
    pops_from_a_backlog_are_as_on_a_bare_server,
    wait_covers_earlier_writes,
);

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

fn pops_from_a_backlog_are_as_on_a_bare_server(kind: Kind) {
    let (server, proxy) = stack(kind);
    let bare = Server::start(kind);
    let mut random = fastrand::Rng::with_seed(setting("SEED", 1));
    let pops = [
        "BLPOP a b 1",
        "BRPOP a 1",
        "BRPOPLPUSH a b 1",
        "BLMOVE a b LEFT RIGHT 1",
        "BLMPOP 1 2 none a LEFT COUNT 2",
        "BZPOPMIN z 1",
        "BZPOPMAX z none 1",
        "BZMPOP 1 1 z MIN",
        "BLPOP none a 1",
        "BLPOP z 1",
        "BLPOP a -1",
        "BLPOP a 0.5",
        "BLPOP a 01",
        "BLMOVE a b UP DOWN 1",
        "BLMPOP 1 0 a LEFT",
    ];
    for (name, rules) in [("plain", "~* +@all"), ("tenant", "namespace=t ~* +@all")] {
        let protocol = if kind == Kind::Redis50 || name == "plain" {
            2
        } else {
            3
        };
        let mut clients =
            [bare.client(), proxy.user(name, rules)].map(|one| one.speaking(protocol));
        clients[0].ok("FLUSHALL");
        for n in 0..300 {
            let fill = [format!("RPUSH a {n} -{n}"), format!("ZADD z {n}.5 m{n}")];
            for request in fill.iter().map(String::as_str).chain(random.choice(pops)) {
                let [expected, actual] = clients.each_mut().map(|one| one.call(request));
                if !expected.is_error_with("unknown command") {
                    assert_eq!(actual, expected, "{request}");
                }
            }
        }
    }
    assert!(server.calls("rpop") > 0 && server.calls("zpopmin") > 0);
}

/// A worker whose next pop is tried on a shared link, where it finds nothing.
fn lucky_worker(server: &Server, proxy: &Proxy) -> Client {
    let mut worker = proxy.user("worker", "~q +@all");
    let before = server.calls("lpop");
    while server.calls("lpop") == before {
        worker.pipeline(&[("RPUSH q job", "1"), ("BLPOP q 0", "[q job]")]);
    }
    worker
}

#[test]
fn a_pop_that_was_tried_in_vain_waits_unless_its_client_has_left_or_lost_its_right() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut worker = lucky_worker(&server, &proxy);
    worker.send("BLPOP q 0");
    server.wait_for_blocked(1);
    let blocked = proxy.client().call("CLIENT LIST FLAGS b").text();
    assert!(blocked.contains("user=worker"), "{blocked}");
    server.client().is("RPUSH q late", "1");
    worker.read().is("[q late]");

    for leaves in [true, false] {
        let mut worker = lucky_worker(&server, &proxy);
        let (mut admin, waits) = (proxy.client(), server.calls("blpop"));
        let id = worker.call("CLIENT ID");
        server.freeze();
        worker.send("BLPOP q 0");
        eventually("the proxy has the request", || {
            let line = admin.call(format!("CLIENT LIST ID {id}")).text();
            line.contains("cmd=blpop")
        });
        match leaves {
            true => worker.close_writing(),
            false => admin.ok("ACL SETUSER worker resetkeys"),
        }
        admin.is("ACL WHOAMI", "default");
        server.thaw();
        match leaves {
            true => worker.is_closed(),
            false => worker.read().fails("NOPERM"),
        }
        assert_eq!(server.calls("blpop"), waits);
    }
}

#[test]
fn a_tried_pop_outlasts_the_upstream_timeout_and_loses_no_element() {
    let (server, proxy) = stack_with(Kind::Valkey91, "--upstream-timeout 1s");
    let (mut worker, mut other) = (lucky_worker(&server, &proxy), proxy.client());
    other.is("RPUSH q job", "1");
    let waits = server.calls("blpop");
    server.freeze();
    worker.send("BLPOP q 0");
    for _ in 0..2 {
        other.fails("GET k", "upstream");
    }
    server.thaw();
    worker.read().is("[q job]");
    assert_eq!(server.calls("blpop"), waits);
    worker.is("BLPOP q 1", "nil");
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
