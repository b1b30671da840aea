//! An upstream that restarts, stalls or runs out, and clients that misbehave.

use std::fs;
use std::iter::repeat_with;
use std::thread::sleep;
use std::time::Duration;

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::support::*;

on_every_upstream!(
    a_client_keeps_its_database_through_a_restart,
    a_late_reply_reaches_nobody,
    a_request_that_the_upstream_hangs_up_on_disturbs_nobody,
);

fn a_client_keeps_its_database_through_a_restart(kind: Kind) {
    let mut server = Server::with(kind, "requirepass pw");
    let proxy = Proxy::to(&format!("redis://:pw@{}", server.address())).start();
    let mut client = proxy.user("app", "~* +@all");
    client.pipeline(&[("SELECT 2", "OK"), ("SET k before", "OK")]);
    server.kill();
    for _ in 0..3 {
        client.fails("GET k", &server.address());
    }
    server.restart();
    client.eventually_is("SET k after", "OK");
    client.is("ACL WHOAMI", "app");
    server
        .client()
        .pipeline(&[("GET k", "nil"), ("SELECT 2", "OK"), ("GET k", "after")]);
}

#[test]
fn a_client_whose_state_was_lost_is_closed() {
    let (mut server, proxy) = stack(Kind::Valkey91);
    let states = ["SUBSCRIBE news", "WATCH k", "MONITOR", "CLIENT TRACKING ON"];
    let clients = states.map(|state| {
        let mut client = proxy.client().speaking(3);
        client.call(state).text();
        client
    });
    let mut blocked = proxy.client();
    blocked.send("BLPOP q 0");
    server.wait_for_blocked(1);
    server.restart();
    for mut client in clients {
        client.read_until_closed();
    }
    assert!(blocked.try_read().map_or(true, |reply| reply.is_error()));
}

#[test]
fn a_transaction_that_spans_a_restart_runs_whole_or_not_at_all() {
    let (mut server, proxy) = stack(Kind::Valkey91);
    let mut client = proxy.client();
    client.pipeline(&[("MULTI", "OK"), ("SET a 1", "QUEUED")]);
    server.restart();
    proxy.client().eventually_is("DBSIZE", "0");
    let _ = client.try_call("SET b 1");
    let ran = client.try_call("EXEC").is_ok_and(|reply| !reply.is_error());
    server.client().is("DBSIZE", if ran { "2" } else { "0" });
}

fn a_late_reply_reaches_nobody(kind: Kind) {
    let (server, proxy) = stack_with(kind, "--upstream-timeout 1s --workers 1");
    let (mut first, mut second) = (proxy.client(), proxy.client());
    first.eventually_is("MSET late late a a b b", "OK");
    server.freeze();
    first.fails("GET late", &server.address());
    second.send("GET b");
    first.send("GET a");
    server.thaw();
    for (client, key) in [(&mut first, "a"), (&mut second, "b")] {
        let reply = client.read();
        assert!(reply.is_error() || reply.text() == key, "{key}: {reply}");
        client.eventually_is(["GET", key], key);
        client.is_silent();
    }
}

#[test]
fn a_subscriber_that_stops_reading_is_dropped() {
    // Without a limit of its own, the upstream leaves the matter to the proxy.
    let server = Server::with(Kind::Valkey91, "client-output-buffer-limit pubsub 0 0 0");
    let proxy = Proxy::to(&server.address()).start();
    let mut subscriber = proxy.client();
    subscriber.is("SUBSCRIBE news", "[subscribe news 1]");
    let (mut publisher, message) = (server.client(), "m".repeat(MEGABYTE));
    for _ in 0..500 {
        publisher.call(["PUBLISH", "news", &message]).integer();
    }
    publisher.eventually_is("PUBSUB NUMSUB news", "[news 0]");
    assert!(subscriber.read_until_closed().len() < 500);
    let peak = proxy.peak_memory() as usize / MEGABYTE;
    println!("peak memory: {peak} MiB");
    assert!(peak < 200, "{peak} MiB");
    proxy.client().is("GET k", "nil");
}

fn a_request_that_the_upstream_hangs_up_on_disturbs_nobody(kind: Kind) {
    let server = Server::with(kind, "proto-max-bulk-len 1mb");
    let proxy = Proxy::to(&server.address()).flag("workers", "1").start();
    let mut bystander = proxy.client();
    let oversized = format!("SET k {}", "v".repeat(MEGABYTE + 1));
    for request in [
        &oversized,
        "REPLCONF ACK 1",
        "REPLCONF GETACK *",
        "CLIENT REPLY OFF",
    ] {
        let mut client = proxy.client();
        bystander.ok("SET n 0");
        let _ = client.try_write(&encode(request));
        for n in 1..=200 {
            bystander.is("INCR n", &n.to_string());
        }
    }
    bystander.is("GET k", "nil");
}

#[test]
fn running_out_of_upstream_connections_gives_errors_and_recovery() {
    let (server, proxy) = stack_with(Kind::Valkey91, "--spare-connections 0");
    let (mut direct, mut ordinary) = (server.client(), proxy.client());
    ordinary.is("GET k", "nil");
    direct.ok("CONFIG SET maxclients 1");
    let mut waiter = proxy.client();
    waiter.fails("BLPOP q 0.001", &server.address());
    ordinary.is("GET k", "nil");

    direct.ok("CONFIG SET maxclients 100");
    waiter.eventually_is("BLPOP q 0.001", "nil");
}

/// Clock ticks of processor time, at 100 a second.
fn processor_ticks(process: &Process) -> u64 {
    let stat = fs::read_to_string(format!("/proc/{}/stat", process.pid())).unwrap();
    let times = stat.split(' ').skip(13).take(2);
    times.map(|ticks| ticks.parse::<u64>().unwrap()).sum()
}

#[test]
fn running_out_of_descriptors_gives_no_spin_and_no_exit() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut early = proxy.client();
    early.is("GET k", "nil");
    let open = fs::read_dir(format!("/proc/{}/fd", proxy.pid()))
        .unwrap()
        .count();
    let most = Some(open as u64 + 10);
    let limit = Rlimit {
        current: most,
        maximum: most,
    };
    prlimit(Pid::from_raw(proxy.pid() as i32), Resource::Nofile, limit).unwrap();

    let crowd: Vec<_> = repeat_with(|| proxy.client()).take(50).collect();
    proxy.wait_for_log("open files");
    let before = processor_ticks(&proxy);
    sleep(Duration::from_secs(1));
    assert!(processor_ticks(&proxy) - before < 25, "the proxy spins");
    early.is("GET k", "nil");
    early.call("BLPOP q 0.001");

    drop(crowd);
    eventually("a new client is served", || {
        proxy
            .client()
            .try_call("BLPOP q 0.001")
            .is_ok_and(|reply| reply.is_nil())
    });
    assert!(proxy.log().lines().count() < 100, "{}", proxy.log());
}

#[test]
fn an_upstream_that_closes_idle_connections_causes_no_error() {
    let server = Server::with(Kind::Valkey91, "timeout 1");
    let proxy = Proxy::to(&server.address()).start();
    let mut client = proxy.user("tenant", TENANT);
    let steps = [
        ("GET t:k", "nil"),
        ("EVAL 'return 1' 0", "1"),
        ("BLPOP t:q 0.001", "nil"),
    ];
    client.pipeline(&steps);
    eventually("the idle connections are closed", || {
        let clients = server.call("CLIENT LIST").text();
        ["cmd=get", "cmd=eval", "cmd=blpop"]
            .iter()
            .all(|last| !clients.contains(last))
    });
    client.pipeline(&steps);
}

#[test]
fn a_changed_upstream_password_gives_errors_and_no_exit() {
    let server = Server::with(Kind::Valkey91, "requirepass old");
    let proxy = Proxy::to(&format!("redis://:old@{}", server.address())).start();
    let (mut direct, mut client) = (server.client(), proxy.client());
    client.is("GET k", "nil");
    direct.ok("CONFIG SET requirepass new");
    direct.call("CLIENT KILL TYPE normal");
    eventually("the client is told", || {
        client.call("GET k").is_error_with("password")
    });
    direct.ok("CONFIG SET requirepass old");
    client.eventually_is("GET k", "nil");
}

#[test]
fn an_upstream_that_is_loading_at_the_start_is_served_once_it_has_loaded() {
    for kind in [Kind::Redis70, Kind::Valkey91] {
        let server = Server::with(kind, "requirepass pw\nrdbcompression no");
        let mut direct = server.client();
        direct.ok("DEBUG POPULATE 300 t: 2048");
        direct.ok("CONFIG SET key-load-delay 200000");
        direct.ok("CONFIG SET loading-process-events-interval-bytes 1024");
        direct.send("DEBUG RELOAD");
        eventually("the server is loading", || server.stat("loading") == 1);

        let proxy = Proxy::to(&format!("redis://:pw@{}", server.address())).start();
        let mut tenant = proxy.user("tenant", TENANT);
        tenant.fails("GET t:missing", "LOADING");
        server.client().ok("CONFIG SET key-load-delay 0");
        tenant.eventually_is("EXISTS t::0", "1");
        tenant.eventually_is(["EVAL", "return redis.call('EXISTS', 't::0')", "0"], "1");
    }
}

#[test]
fn an_error_says_whether_the_request_may_have_run() {
    let port = Port::reserve();
    let proxy = Proxy::to(&port.address())
        .flag("http", "127.0.0.1:0")
        .start();
    let ready = ureq::get(format!("http://{}/readyz", proxy.http_address())).call();
    assert!(
        matches!(ready, Err(ureq::Error::StatusCode(503))),
        "{ready:?}"
    );
    let mut client = proxy.client();
    client.fails("INCR n", "the request was not sent");

    let server = Server::on(port, Kind::Valkey91, "");
    // The pause below would hold up the survey's script too.
    eventually("the proxy has surveyed it", || {
        server.calls("command|count") > 0
    });
    client.eventually_is("GET n", "nil");
    let mut direct = server.client();
    direct.ok("CLIENT PAUSE 600000 WRITE");
    client.send("INCR n");
    server.wait_for_blocked(1);
    direct.call("CLIENT KILL TYPE normal").integer();
    client.read().fails("the request may have been executed");
    direct.ok("CLIENT UNPAUSE");
    client.eventually_is("GET n", "nil");
}
