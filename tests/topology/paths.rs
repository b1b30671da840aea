//! Connections to the upstream that are slow to open, die in silence, or must log in again.

use std::fs;
use std::time::Duration;

use crate::support::*;

on_every_upstream!(a_subscribers_ping_is_the_upstreams);

for_each!([
    subscriber = (2, "SUBSCRIBE news"),
    resp3_subscriber = (3, "SUBSCRIBE news"),
    watcher = (2, "WATCH k")
]: a_ping_finds_out_that_the_path_is_dead);

fn a_ping_finds_out_that_the_path_is_dead((protocol, request): (u8, &str)) {
    let server = Server::start(Kind::Valkey91);
    let endpoint = Endpoint::to(&server.address());
    let proxy = Proxy::to(&endpoint.address)
        .flag("upstream-timeout", "1s")
        .start();
    let mut client = proxy.client().speaking(protocol);
    assert!(!client.call(request).is_error());
    endpoint.silence_open_connections();
    client.send("PING");
    assert!(client.read_until_closed().iter().all(Reply::is_error));
}

fn a_subscribers_ping_is_the_upstreams(kind: Kind) {
    let (server, proxy) = stack(kind);
    let (mut subscriber, mut publisher) = (proxy.client(), server.client());
    subscriber.is("SUBSCRIBE news", "[subscribe news 1]");
    for round in 0..200 {
        publisher.send(format!("PUBLISH news {round}"));
        subscriber.send(format!("PING {round}"));
        let mut replies = [(); 2].map(|()| subscriber.read().to_string());
        replies.sort();
        assert_eq!(
            replies,
            [format!("[message news {round}]"), format!("[pong {round}]")]
        );
    }
    subscriber.fails("PING a b", "wrong number of arguments");
    assert!(server.calls("ping") >= 200);
}

#[test]
fn over_a_cluster_a_ping_reaches_every_node_that_the_client_relies_on() {
    let cluster = Cluster::start(Kind::Valkey91);
    let proxy = Proxy::to(&cluster.url()).start();
    let mut subscriber = proxy.client();
    for channel in ["a", "b", "c"] {
        assert!(!subscriber.call(["SSUBSCRIBE", channel]).is_error());
    }
    subscriber.is("PING hello", "[pong hello]");
    for node in &cluster.nodes {
        eventually("the node's subscriber has sent PING", || {
            node.call("CLIENT LIST TYPE pubsub")
                .text()
                .contains("cmd=ping")
        });
    }
    proxy.client().is("SPUBLISH a still", "1");
    subscriber.receives("smessage a still");
}

#[test]
fn a_blocking_read_needs_no_new_connection() {
    let server = Server::with(Kind::Valkey91, "requirepass pw");
    let endpoint = Endpoint::to(&server.address());
    let proxy = Proxy::to(&format!("redis://:pw@{}", endpoint.address)).start();
    let unused = || {
        server
            .call("CLIENT LIST")
            .text()
            .matches("cmd=auth")
            .count()
    };
    let (mut reader, mut writer) = (proxy.client(), proxy.client());
    // The second round has replaced those that the upstream closed.
    for round in 1..=2 {
        writer.eventually_is("XLEN other", "0");
        eventually("the spares are ready", || unused() >= 4);
        std::thread::sleep(Duration::from_millis(200));
        endpoint.delay_new_connections(PATIENCE);
        reader.send("XREAD BLOCK 0 STREAMS events $");
        server.wait_for_blocked(1);
        writer.call(format!("XADD events {round}-0 f v")).text();
        reader.receives(&format!("[events [[{round}-0 [f v]]]]"));
        endpoint.delay_new_connections(Duration::ZERO);
        server.call("CLIENT KILL TYPE normal");
    }
}

#[test]
fn open_connections_log_in_with_a_rotated_password() {
    let server = Server::with(Kind::Valkey91, "user proxy on >first ~* &* +@all");
    let proxy = Proxy::to(&format!("redis://proxy@{}", server.address()))
        .file_flag("upstream-password-file", "first\n")
        .start();
    let [mut plain, mut watcher, mut worker] = [(); 3].map(|()| proxy.client());
    let mut subscriber = proxy.client().speaking(3);
    let mut tenant = proxy.user("tenant", TENANT);
    let escape = ["EVAL", "return redis.call('get', 'other')", "0"];
    plain.ok("SELECT 2");
    plain.ok("SET k v");
    watcher.ok("WATCH w");
    subscriber.call("SUBSCRIBE news");
    assert!(tenant.call(escape).is_error());
    worker.send("BLPOP jobs 0");
    server.wait_for_blocked(1);

    let has_logged_in = |sign: &str| {
        let clients = server.call("CLIENT LIST").text();
        (clients.lines()).any(|line| line.contains(sign) && line.contains("cmd=auth"))
    };
    server.client().ok("ACL SETUSER proxy resetpass >second");
    fs::write(proxy.path("upstream-password-file"), "second\n").unwrap();
    for sign in [" db=2 ", " watch=1 ", " sub=1 "] {
        eventually(&format!("the link with{sign}has logged in"), || {
            has_logged_in(sign)
        });
    }

    plain.is("GET k", "v");
    assert!(tenant.call(escape).is_error());
    plain.is("PUBLISH news still", "1");
    subscriber.receives("message news still");
    server.client().ok("SET w changed");
    watcher.transaction(&["GET w"]).is("nil");
    let lines = server.watch(|| {
        worker.send("BLPOP jobs 0.001");
        server.call("RPUSH jobs one");
        worker.receives("jobs one");
        worker.read().is("nil");
    });
    assert!(
        lines.iter().any(|line| line.contains("\"AUTH\"")),
        "{lines:?}"
    );
}

#[test]
fn client_unblock_is_answered_only_when_the_client_can_take_nothing_more() {
    let server = Server::start(Kind::Valkey91);
    let endpoint = Endpoint::to(&server.address());
    let proxy = Proxy::to(&endpoint.address).start();
    let (mut worker, mut admin) = (proxy.client(), proxy.client());
    let id = worker.call("CLIENT ID");
    worker.send("BLPOP jobs 0");
    server.wait_for_blocked(1);
    endpoint.delay_new_connections(Duration::from_millis(200));
    admin.is(format!("CLIENT UNBLOCK {id}"), "1");
    server.client().is("RPUSH jobs one", "1");
    worker.read().is("nil");
}

#[test]
fn a_revocation_ends_a_wait_while_no_new_connection_gets_through() {
    let server = Server::start(Kind::Valkey91);
    let endpoint = Endpoint::to(&server.address());
    let proxy = Proxy::to(&endpoint.address).start();
    let (mut worker, mut admin) = (proxy.user("worker", "~jobs +@all"), proxy.client());
    worker.send("BLPOP jobs 0");
    server.wait_for_blocked(1);
    endpoint.delay_new_connections(PATIENCE);
    admin.ok("ACL SETUSER worker resetkeys");
    server.client().is("RPUSH jobs one", "1");
    worker.read().fails("NOPERM");
    server.client().is("LPOP jobs", "one");
}

/// Redis 5 logs a connection out when it refuses a password.
#[test]
fn a_password_that_the_file_has_before_the_server_is_tried_again() {
    for kind in [Kind::Redis50, Kind::Redis70] {
        let server = Server::start(kind);
        let mut admin = server.client();
        admin.ok("CONFIG SET requirepass first");
        admin.ok("AUTH first");
        let proxy = Proxy::to(&server.address())
            .file_flag("upstream-password-file", "first\n")
            .start();
        let mut client = proxy.client();
        client.ok("SELECT 2");
        client.ok("SET k v");
        let mut has_tried = || {
            let clients = admin.call("CLIENT LIST").text();
            let mut links = clients.lines().filter(|line| line.contains(" db=2 "));
            links.all(|line| line.contains("cmd=auth"))
        };
        fs::write(proxy.path("upstream-password-file"), "second\n").unwrap();
        eventually("the link has tried the password", &mut has_tried);
        if kind == Kind::Redis70 {
            client.is("GET k", "v");
            eventually("the link has tried it again", has_tried);
        }
        admin.ok("CONFIG SET requirepass second");
        client.eventually_is("GET k", "v");
    }
}

#[test]
fn a_dead_path_costs_one_request_and_not_one_for_each_spare() {
    let server = Server::start(Kind::Valkey91);
    let endpoint = Endpoint::to(&server.address());
    let proxy = Proxy::to(&endpoint.address)
        .flag("upstream-timeout", "1s")
        .start();
    let mut client = proxy.client();
    client.ok("SET k v");
    eventually("the spares are ready", || {
        let clients = server.call("CLIENT LIST").text();
        clients.matches("cmd=ping").count() >= 4
    });
    endpoint.silence_open_connections();
    client.fails("GET k", "may have been executed");
    client.is("GET k", "v");
}

#[test]
fn spares_make_room_on_a_server_that_is_full() {
    let server = Server::start(Kind::Redis70);
    let mut admin = server.client();
    let proxy = Proxy::to(&server.address()).flag("workers", "2").start();
    eventually("the spares are ready", || {
        let clients = admin.call("CLIENT LIST").text();
        clients.matches("cmd=ping").count() >= 8
    });
    admin.ok("CONFIG SET maxclients 10");
    let clients = [(); 10].map(|()| proxy.client());
    // Every second client is the same worker's, which has four spares.
    let mut subscribers: Vec<_> = clients.into_iter().step_by(2).collect();
    for subscriber in &mut subscribers {
        subscriber.is("SUBSCRIBE news", "[subscribe news 1]");
    }
}

#[test]
fn a_full_server_leaves_the_proxy_ready() {
    let server = Server::start(Kind::Redis70);
    let mut admin = server.client();
    let proxy = Proxy::to(&server.address()).flag("spare-connections", "0");
    let proxy = proxy.flag("http", "127.0.0.1:0").start();
    let mut client = proxy.client();
    client.ok("SET k v");
    eventually("the supervisor is watching", || {
        admin.call("CLIENT LIST").text().contains("cmd=hello")
    });
    admin.ok("CONFIG SET maxclients 1");
    proxy.client().fails("BLPOP jobs 0", "was not sent");
    std::thread::sleep(Duration::from_millis(300));
    client.is("GET k", "v");
    assert_eq!(proxy.metric("ready"), 1.0);
}

#[test]
fn a_discarded_transaction_of_a_client_that_is_closed_takes_no_other_reply_with_it() {
    let server = Server::start(Kind::Redis70);
    let endpoint = Endpoint::to(&server.address());
    let proxy = (Proxy::to(&endpoint.address).flag("workers", "1"))
        .flag("client-output-buffer-limit", "20kb")
        .start();
    let [mut first, mut second, mut third] = [(); 3].map(|()| proxy.client());
    first.is("EVAL 'return 1' 0", "1");
    server.client().ok("CONFIG SET maxmemory 1");
    first.pipeline(&[
        ("MULTI", "OK"),
        ("EVAL 'return 1' 0", "QUEUED"),
        ("SET k v", "QUEUED"),
    ]);
    // The rest of that error then comes in one read with the other replies.
    endpoint.pause_before("Transaction discarded");
    server.freeze();
    for (client, request) in [
        (&mut first, "EXEC"),
        (&mut second, "EVAL 'return 7' 0"),
        (&mut third, "EVAL \"return string.rep('x', 30000)\" 0"),
    ] {
        client.send(request);
        client.is_silent();
    }
    server.thaw();
    second.read().is("7");
}
