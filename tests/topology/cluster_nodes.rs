//! Nodes that are new, down or nameless, and their databases.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::support::*;

for_each!([valkey_9_1 = Kind::Valkey91, redis_7_0 = Kind::Redis70, redis_5_0 = Kind::Redis50]:
    a_node_that_imports_its_first_slot_is_a_primary,
);
for_each!([valkey_9_1 = Kind::Valkey91, redis_7_0 = Kind::Redis70]:
    a_node_without_its_host_name_is_reached_by_its_ip,
);

fn a_node_that_imports_its_first_slot_is_a_primary(kind: Kind) {
    let mut cluster = Cluster::start(kind);
    let proxy = Proxy::to(&cluster.url()).start();
    let (mut admin, mut tenant) = (proxy.client(), proxy.user("tenant", TENANT));
    let mut shop = proxy.user("shop", "namespace=shop ~* +@all");
    admin.ok("MSET t:{b} 1 shop:{b} 2 {c} 3");
    admin.ok("CONFIG SET maxmemory-samples 7");
    let new = cluster.grow("");
    admin.is("DBSIZE", "3");
    cluster.begin_move(Cluster::slot("b"), 0, new);
    cluster.move_key("t:{b}", 0, new);
    cluster.move_key("shop:{b}", 0, new);

    // At once, and though no redirect has led there.
    admin.is("KEYS *", "[shop:{b} t:{b} {c}]");
    admin.is("DBSIZE", "3");
    assert_eq!(admin.scan("").len(), 3);
    tenant.is("KEYS *", "[t:{b}]");
    shop.pipeline(&[("DBSIZE", "1"), ("FLUSHDB", "OK"), ("KEYS *", "[]")]);
    admin.pipeline(&[("SET {b}new v", "OK"), ("WAIT 0 0", "0")]);
    cluster.nodes[new].call("DBSIZE").is("2");
    admin.ok("FLUSHALL");
    cluster.nodes[new].call("DBSIZE").is("0");

    // It has only the settings that were made since it came.
    let samples = |node: usize| cluster.nodes[node].call("CONFIG GET maxmemory-samples");
    samples(0).is("[maxmemory-samples 7]");
    samples(new).is("[maxmemory-samples 5]");
    admin.ok("CONFIG SET maxmemory-samples 8");
    samples(new).is("[maxmemory-samples 8]");

    cluster.nodes[new].kill();
    assert!(admin.call("FLUSHALL").is_error());
    assert!(shop.call("FLUSHALL").is_error());
}

#[test]
fn a_flush_takes_the_keys_that_are_moving() {
    let cluster = Cluster::start(Kind::Valkey91);
    let proxy = Proxy::to(&cluster.url()).start();
    let (source, port) = (&cluster.nodes[2], cluster.nodes[0].port());
    let keys: Vec<_> = (0..3000).map(|n| format!("shop:{{a}}{n}")).collect();
    for (user, rules) in [("admin", "~*"), ("shop", "namespace=shop ~*")] {
        let mut user = proxy.user(user, &format!("{rules} &* +@all"));
        for _ in 0..3 {
            for node in &cluster.nodes {
                node.client()
                    .ok(format!("CLUSTER SETSLOT {} STABLE", Cluster::slot("a")));
            }
            source.client().ok(format!("MSET {} v", keys.join(" v ")));
            cluster.begin_move(Cluster::slot("a"), 2, 0);
            let done = AtomicBool::new(false);
            std::thread::scope(|scope| {
                let _done = StopOnDrop(&done);
                scope.spawn(|| {
                    let mut mover = source.client();
                    for key in keys.iter().take_while(|_| !done.load(Relaxed)) {
                        mover.call(format!("MIGRATE 127.0.0.1 {port} {key} 0 10000"));
                    }
                });
                eventually("keys are moving", || {
                    cluster.nodes[0].call("DBSIZE").integer() > 0
                });
                user.ok("FLUSHALL");
            });
            cluster
                .nodes
                .iter()
                .for_each(|node| node.call("DBSIZE").is("0"));
        }
    }
}

#[test]
fn the_others_serve_while_the_first_primary_is_down() {
    let config = "cluster-require-full-coverage no\nnotify-keyspace-events E$";
    let mut cluster = Cluster::with(Kind::Valkey91, 3, config);
    let proxy = Proxy::to(&cluster.url()).start();
    let (mut client, mut listener) = (proxy.client(), proxy.client());
    cluster.nodes[0].kill();
    listener.call("SUBSCRIBE news").is("[subscribe news 1]");
    listener.call("SUBSCRIBE __keyevent@0__:set").text();
    client.pipeline(&[
        ("PING", "PONG"),
        ("ECHO a", "a"),
        ("EVAL 'return 1' 0", "1"),
    ]);
    client.call("PUBLISH news up").integer();
    listener.receives("message news up");
    for key in ["{a}", "{c}"] {
        client.ok(["SET", key, "v"]);
        listener.receives(&format!("message __keyevent@0__:set {key}"));
    }
    client.eventually_is("PUBSUB NUMSUB news", "[news 1]");
    let sha1 = client.call("SCRIPT LOAD 'return 2'").text();
    client.is(["EVALSHA", &sha1, "1", "{a}"], "2");
    eventually("a key is drawn", || {
        ["{a}", "{c}"].contains(&&*client.call("RANDOMKEY").to_string())
    });
    assert!(client.call("GET {b}").is_error());
    assert!(client.call("FLUSHALL").is_error());
    client.is("MGET {a} {c}", "[nil nil]");
    assert!(client.call("KEYS *").is_error());
    client.eventually_is(["SCRIPT", "EXISTS", &sha1], "[1]");

    let late = Proxy::to(&cluster.url()).start();
    late.client().call("HELLO 3").field("mode").is("cluster");

    // One that is frozen is passed over too.
    cluster.nodes[0].restart();
    client.eventually_is("GET {b}", "nil");
    cluster.nodes[0].freeze();
    let mut waiting = Vec::new();
    eventually("another node answers", || {
        waiting.push_mut(proxy.client()).send("PING");
        std::thread::sleep(std::time::Duration::from_millis(200));
        waiting.iter_mut().any(Client::has_input)
    });
    waiting.retain_mut(Client::has_input);
    waiting[0].read().is("PONG");
}

fn a_node_without_its_host_name_is_reached_by_its_ip(kind: Kind) {
    let mut cluster = Cluster::with(kind, 3, "cluster-preferred-endpoint-type hostname");
    for node in [0, 2] {
        (cluster.nodes[node].client()).ok("CONFIG SET cluster-announce-hostname localhost");
    }
    let proxy = Proxy::to(&cluster.url()).start();
    assert!(cluster.nodes[0].call("CLUSTER SLOTS").text().contains('?'));
    let mut client = proxy.client();
    client.pipeline(&[("MSET {a} 1 {b} 2 {c} 3", "OK"), ("DBSIZE", "3")]);

    // Its redirects name no host either.
    let new = cluster.grow("cluster-preferred-endpoint-type hostname");
    cluster.begin_move(Cluster::slot("b"), 0, new);
    cluster.move_key("{b}", 0, new);
    client.pipeline(&[("GET {b}", "2"), ("DBSIZE", "3")]);
    cluster.move_slot(Cluster::slot("b"), 0, new);
    client.pipeline(&[("GET {b}", "2"), ("DBSIZE", "3")]);
}

#[test]
fn a_cluster_may_have_several_databases() {
    let cluster = Cluster::with(Kind::Valkey91, 3, "cluster-databases 4");
    let proxy = Proxy::to(&cluster.url()).start();
    let mut client = proxy.client();
    client.pipeline(&[
        ("MSET {a} 1 {b} 2 {c} 3", "OK"),
        ("MOVE {a} 1", "1"),
        ("COPY {c} {c}2 DB 1", "1"),
        ("MOVE {b} 4", "-ERR"),
        ("SELECT 4", "-ERR DB index is out of range"),
        ("SELECT 1", "OK"),
        ("MGET {a} {b} {c}2", "[1 nil 3]"),
        ("KEYS *", "[{a} {c}2]"),
    ]);
    assert_eq!(
        client.scan(""),
        BTreeSet::from(["{a}", "{c}2"].map(String::from))
    );

    // A `SELECT` in a transaction reaches one node, and the links to the others must follow.
    client.is("BLPOP {b}q 0.01", "nil");
    client
        .transaction(&["SELECT 2", "SET {a} two"])
        .is("[OK OK]");
    client.is("RPUSH {b}q two", "1");
    client.is("BLPOP {b}q 1", "[{b}q two]");

    let mut shop = proxy.user("shop", "namespace=shop ~* +@all");
    shop.pipeline(&[
        ("SELECT 3", "OK"),
        ("SET {a} v", "OK"),
        ("SELECT 0", "OK"),
        ("FLUSHALL", "OK"),
    ]);
    client.pipeline(&[("SELECT 3", "OK"), ("DBSIZE", "0")]);
    let mut confined = proxy.user("confined", "~* +@all db=0");
    confined.fails("MOVE {b} 1", "NOPERM");
}
