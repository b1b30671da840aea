//! Where a Cluster behind the proxy is not like one server.

use std::collections::BTreeSet;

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
fn a_later_request_can_take_effect_first_and_is_answered_second() {
    let (cluster, _proxy, mut client) = start("");
    let mut slow = cluster.nodes[0].client();
    slow.ok("CLIENT PAUSE 60000 WRITE");
    client.send_all(["INCRBY {b} 1", "INCRBY {c} 2"]);
    cluster.nodes[1].client().eventually_is("GET {c}", "2");
    slow.is("GET {b}", "nil");
    assert!(!client.has_input());
    slow.ok("CLIENT UNPAUSE");
    client.read().is("1");
    client.read().is("2");
}

/// The next cursor, and the keys.
fn page(client: &mut Client, cursor: &str, count: usize) -> (String, Vec<String>) {
    let reply = client.call(format!("SCAN {cursor} COUNT {count}"));
    (reply.items()[0].text(), reply.items()[1].texts())
}

/// The keys of a `SCAN`, with `event` after its first page.
fn scan_around(client: &mut Client, count: usize, event: impl FnOnce()) -> Vec<String> {
    let (mut cursor, mut keys) = page(client, "0", count);
    event();
    while cursor != "0" {
        let (next, more) = page(client, &cursor, count);
        cursor = next;
        keys.extend(more);
    }
    keys
}

#[test]
fn a_scan_misses_and_repeats_keys_whose_slots_move() {
    let (cluster, _proxy, mut client) = start("");
    client.ok("MSET {b} 1 {c} 2 {a} 3");
    let keys = scan_around(&mut client, 1000, || {
        cluster.move_slot(Cluster::slot("b"), 0, 2);
        cluster.move_slot(Cluster::slot("a"), 2, 0);
    });
    assert_eq!(keys, ["{b}", "{c}", "{b}"]);
}

#[test]
fn a_scan_misses_and_repeats_keys_over_a_failover() {
    let cluster = Cluster::with(Kind::Valkey91, 4, "");
    let proxy = Proxy::to(&cluster.url()).start();
    let mut client = proxy.client();
    let all: Vec<_> = (0..1000).map(|n| format!("{{b}}{n}")).collect();
    client.ok(format!("MSET {} v", all.join(" v ")));
    // Each server orders its keys by a random seed of its own.
    let keys = scan_around(&mut client, 500, || {
        cluster.fail_over(3);
        eventually("the proxy has followed", || {
            let info = proxy.client().call("INFO server").to_string();
            info.contains(&format!("tcp_port:{}", cluster.nodes[3].port()))
        });
    });
    let distinct = BTreeSet::from_iter(&keys).len();
    assert!(distinct < all.len() && distinct < keys.len(), "{distinct}");
}

#[test]
fn a_cursor_is_invalid_once_its_primary_has_no_slot() {
    let (mut cluster, _proxy, mut client) = start("");
    let new = cluster.grow("cluster-allow-replica-migration no");
    cluster.move_slot(Cluster::slot("a"), 2, new);
    let cursor = (0..new).fold("0".into(), |at: String, _| page(&mut client, &at, 1000).0);
    assert_eq!(page(&mut client, &cursor, 1000).0, "0");
    cluster.move_slot(Cluster::slot("a"), new, 2);
    eventually("the cursor is refused", || {
        (client.call(["SCAN", &cursor])).is_error_with("invalid cursor")
    });
}

for_each!([keys = ("KEYS *", "keys", "[]"), dbsize = ("DBSIZE", "dbsize", "0")]:
    a_key_that_moves_to_a_node_that_has_answered_is_missed);

fn a_key_that_moves_to_a_node_that_has_answered_is_missed(
    (request, command, reply): (&str, &str, &str),
) {
    let (cluster, proxy, mut client) = start("");
    let (source, target) = (&cluster.nodes[0], &cluster.nodes[1]);
    client.ok("SET {b} v");
    cluster.begin_move(Cluster::slot("b"), 0, 1);

    // The source holds up the move, and then a write that the request has to wait behind.
    let (mut mover, mut writer) = (source.client(), proxy.client());
    source.client().ok("CLIENT PAUSE 60000 WRITE");
    mover.send(format!("MIGRATE 127.0.0.1 {} {{b}} 0 10000", target.port()));
    source.wait_for_blocked(1);
    assert_eq!(Cluster::first_owner("f"), 0);
    writer.send("DEL f");
    source.wait_for_blocked(2);
    client.send(request);
    eventually("the target has answered", || target.calls(command) == 1);
    source.client().ok("CLIENT UNPAUSE");
    client.read().is(reply);
    client.is("GET {b}", "v");
}

#[test]
fn a_key_that_two_nodes_report_is_counted_twice_and_listed_once() {
    let (cluster, proxy, mut client) = start("");
    client.ok("SET t:{b} v");
    cluster.begin_move(Cluster::slot("b"), 0, 1);
    // As if the source were asked before the move, and the target after it.
    let port = cluster.nodes[1].port();
    (cluster.nodes[0].client()).ok(format!("MIGRATE 127.0.0.1 {port} t:{{b}} 0 10000 COPY"));
    client.pipeline(&[("DBSIZE", "2"), ("KEYS *", "[t:{b}]")]);
    proxy.user("tenant", TENANT).is("KEYS *", "[t:{b}]");
    (proxy.user("shop", "namespace=t ~* +@all")).is("KEYS *", "[{b}]");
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
