//! Where a Cluster behind the proxy is not like one server.

use crate::cluster::SPREAD;
use crate::support::*;

fn start(config: &str) -> (Cluster, Proxy, Client) {
    let cluster = Cluster::with(Kind::Valkey91, 3, config);
    let proxy = Proxy::to(&cluster.url()).start();
    let client = proxy.client();
    (cluster, proxy, client)
}

#[test]
fn what_one_node_cannot_do_is_refused() {
    let (_cluster, proxy, mut client) = start("");
    for (request, cause) in [
        ("KEYS *", "needs every node"),
        ("SCAN 0", "needs every node"),
        ("DBSIZE", "needs every node"),
        ("FLUSHALL", "needs every node"),
        ("SCRIPT LOAD 'return 1'", "needs every node"),
        ("WAIT 0 0", "needs every node"),
        ("SET {b} v", "CROSSSLOT"),
    ] {
        client.pipeline(&[("MULTI", "OK"), ("SET {a} v", "QUEUED")]);
        let replies = [client.call(request), client.call("EXEC")];
        let names_the_cause = |reply: &Reply| reply.is_error_with(cause);
        assert!(
            replies.iter().any(names_the_cause),
            "{request}: {replies:?}"
        );
        client.is("MGET {a} {b}", "[nil nil]");
    }
    // These fail alone, and the rest runs.
    for request in ["SUBSCRIBE news", "HELLO 3"] {
        let replies = client.transaction(&["SET {a} v", request]);
        replies.items()[0].is("OK");
        replies.items()[1].fails("cannot change in a transaction");
    }
    client.pipeline(&[
        ("WATCH {a} {b}", "-CROSSSLOT"),
        ("WATCH {a}", "OK"),
        ("WATCH {b}", "-CROSSSLOT"),
    ]);
    client.transaction(&["SET {b} v"]).fails("CROSSSLOT");
    client.fails("SYNC", "cannot be replicated");

    let mut subscriber = proxy.client().speaking(3);
    subscriber.call("SUBSCRIBE news").text();
    subscriber.fails("HELLO 2", "the protocol cannot change");
}

#[test]
fn a_split_request_that_fails_may_have_been_applied_in_part() {
    let (cluster, _proxy, mut client) = start("");
    cluster.nodes[1].client().ok("CONFIG SET maxmemory 1");
    client.fails("MSET {b} 1 {c} 2 {a} 3", "OOM");
    client.is("MGET {b} {c} {a}", "[1 nil 3]");
}

#[test]
fn a_watch_does_not_follow_its_slot() {
    let (cluster, _proxy, mut client) = start("");
    client.pipeline(&[("SET {b} 1", "OK"), ("WATCH {b}", "OK")]);
    cluster.begin_move(Cluster::slot("b"), 0, 1);
    cluster.move_key("{b}", 0, 1);
    client.transaction(&["INCR {b}"]).is("nil");

    // Nothing has touched this key, so only the move can fail the transaction.
    client.ok("WATCH {c}");
    cluster.begin_move(Cluster::slot("c"), 1, 2);
    client.transaction(&["INCR {c}"]).is("nil");
    client.is("MGET {b} {c}", "[1 nil]");
}

#[test]
fn a_blocked_request_takes_its_whole_timeout_to_the_new_node() {
    let (cluster, _proxy, mut client) = start("");
    client.send("XREAD BLOCK 600000 STREAMS {b} $");
    cluster.nodes[0].wait_for_blocked(1);
    assert_eq!(cluster.nodes[0].calls("xrevrange"), 1);
    let seen = cluster.nodes[1].watch(|| {
        cluster.move_slot(Cluster::slot("b"), 0, 1);
        cluster.nodes[1].wait_for_blocked(1);
    });
    let read = r#""XREAD" "BLOCK" "600000" "STREAMS" "{b}" "0-0""#;
    assert!(seen.iter().any(|line| line.contains(read)), "{seen:?}");
}

#[test]
fn a_published_notification_comes_once_for_each_primary() {
    let (cluster, proxy, mut client) = start("");
    let mut listener = proxy.client();
    listener.call("SUBSCRIBE __keyevent@0__:set").text();
    for node in &cluster.nodes {
        (node.client()).eventually_is("PUBSUB CHANNELS", "[__keyevent@0__:set]");
    }
    client.call("PUBLISH __keyevent@0__:set k").integer();
    (0..3).for_each(|_| listener.receives("message __keyevent@0__:set k"));
    listener.is_silent();
}

#[test]
fn a_subscriber_is_closed_with_the_node_of_its_messages() {
    let (mut cluster, _proxy, mut client) = start("");
    client.is("SUBSCRIBE news", "[subscribe news 1]");
    let has_it = |node: &&mut Server| node.call("PUBSUB CHANNELS").text() == "[news]";
    cluster.nodes.iter_mut().find(has_it).unwrap().kill();
    client.is_closed();
}

#[test]
fn commands_about_a_server_go_to_one_primary_and_monitor_to_all() {
    let (cluster, proxy, mut client) = start("");
    let first = cluster.nodes[0].port().to_string();
    eventually("the first primary answers", || {
        client.info("tcp_port") == first
            && client.call("CONFIG GET port").field("port").text() == first
    });
    client.call("SLOWLOG LEN").integer();
    let asked = cluster.nodes.iter().map(|node| node.calls("slowlog|len"));
    assert_eq!(asked.sum::<u64>(), 1);

    let mut monitor = proxy.client();
    monitor.ok("MONITOR");
    for key in SPREAD {
        client.is(["GET", key], "nil");
        wait_for(key, || monitor.read().text().contains(key).then_some(()));
    }
}

#[test]
fn a_script_runs_under_a_watch_unless_it_needs_the_watching_connection() {
    let (_cluster, _proxy, mut client) = start("");
    client.ok("WATCH {a}");
    client.is("EVAL 'return 1' 1 {a}", "1");
    let large = format!("--{}\nreturn 1", "x".repeat(600 << 10));
    client.fails(["EVAL", &large, "1", "{a}"], "between WATCH and MULTI");
    client.transaction(&["SET {a} v"]).is("[OK]");
}
