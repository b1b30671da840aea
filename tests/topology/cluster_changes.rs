//! Resharding and failover behind the proxy.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use crate::load::Load;
use crate::support::*;

for_each!([valkey_9_1 = Kind::Valkey91, redis_7_0 = Kind::Redis70]:
    resharding_loses_and_reorders_nothing,
    failovers_give_no_wrong_reply,
);

/// Two lists in one slot of each primary.
fn keys() -> Vec<String> {
    let pair = |tag| [1, 2].map(|n| format!("{{{tag}}}list{n}"));
    ["b", "c", "a"].into_iter().flat_map(pair).collect()
}

/// Moves the slots of `keys` from primary to primary, twice round.
fn rotate_slots(cluster: &Cluster, after_each_step: impl Fn()) {
    for step in 0..6 {
        for tag in ["a", "b", "c"] {
            let from = (Cluster::first_owner(tag) + step) % 3;
            cluster.move_slot(Cluster::slot(tag), from, (from + 1) % 3);
        }
        after_each_step();
    }
}

fn resharding_loses_and_reorders_nothing(kind: Kind) {
    let cluster = Cluster::with_replicas(kind);
    let proxy = Proxy::to(&cluster.url()).flag("workers", "2").start();
    let outcomes = Load::during(&proxy, &keys(), |load| {
        rotate_slots(&cluster, || _ = load.wait_for_progress());
    });
    for outcome in outcomes {
        assert_eq!(outcome.errors.first(), None);
        assert!(outcome.stored(&mut proxy.client()) == outcome.acknowledged);
    }
}

#[test]
fn a_half_moved_slot_is_followed() {
    let cluster = Cluster::start(Kind::Redis70);
    let proxy = Proxy::to(&cluster.url()).start();
    let mut client = proxy.client();
    client.ok("MSET {b}stays 1 {b}moves 2");
    let slot = Cluster::slot("b");
    cluster.begin_move(slot, 0, 1);
    cluster.move_key("{b}moves", 0, 1);
    client.pipeline(&[
        ("GET {b}moves", "2"),
        ("GET {b}stays", "1"),
        ("RPUSH {b}new job", "1"),
        ("BLPOP {b}new 0", "[{b}new job]"),
    ]);
    client
        .transaction(&["INCR {b}moves", "DECR {b}moves"])
        .is("[3 2]");

    // The node says TRYAGAIN until both keys are in one place.
    client.send("EVAL 'return 1' 2 {b}stays {b}moves");
    eventually("the node has said TRYAGAIN", || {
        let says = |node: &Server| node.call("INFO errorstats").text().contains("TRYAGAIN");
        cluster.nodes.iter().any(says)
    });
    cluster.move_slot(slot, 0, 1);
    client.read().is("1");
}

#[test]
fn own_connections_follow_a_moved_slot() {
    let cluster = Cluster::start(Kind::Redis70);
    let proxy = Proxy::to(&cluster.url()).start();
    let mut tenant = proxy.user("tenant", TENANT);
    let script = "EVAL \"return redis.call('INCR', KEYS[1])\" 1 t:{b}";
    tenant.is(script, "1");
    let mut blocked = proxy.client();
    blocked.send("BLPOP {b}q 0");
    cluster.nodes[0].wait_for_blocked(1);

    cluster.move_slot(Cluster::slot("b"), 0, 1);
    tenant.is(script, "2");
    proxy.client().is("RPUSH {b}q job", "1");
    blocked.read().is("[{b}q job]");

    cluster.move_slot(Cluster::slot("b"), 1, 2);
    tenant.ok("WATCH t:{b}");
    tenant.transaction(&["INCR t:{b}"]).is("[3]");
}

fn failovers_give_no_wrong_reply(kind: Kind) {
    let mut cluster = Cluster::with_replicas(kind);
    let proxy = Proxy::to(&cluster.url()).start();
    let outcomes = Load::during(&proxy, &keys(), |load| {
        cluster.fail_over(4);
        println!(
            "{kind:?}: writes resumed {:?} after a planned failover",
            load.wait_for_progress()
        );
        cluster.wait_until_agreed();

        let start = Instant::now();
        cluster.nodes[0].kill();
        eventually("the replica is promoted", || cluster.nodes[3].is_primary());
        let (promotion, recovery) = (start.elapsed(), load.wait_for_progress());
        println!(
            "{kind:?}: promoted {promotion:?} after the kill; writes resumed {recovery:?} after that"
        );
    });
    for outcome in outcomes {
        outcome.survived_a_failover(&mut proxy.client());
    }
    proxy.client().eventually_is("DBSIZE", "6");
}

#[test]
fn a_cluster_that_is_down_gives_errors_and_then_recovers() {
    let mut cluster = Cluster::start(Kind::Valkey91);
    let proxy = Proxy::to(&cluster.url()).start();
    let mut client = proxy.client();
    client.ok("SET {c}k v");
    cluster.nodes[0].kill();
    assert!(client.call("GET {b}k").is_error());
    assert!(client.call("MGET {b}k {c}k").is_error());
    assert!(client.call("DBSIZE").is_error());
    eventually("the cluster is down", || {
        cluster.nodes[1].call("GET {c}k").is_error()
    });
    client.fails("GET {c}k", "CLUSTERDOWN");

    cluster.nodes[0].restart();
    client.eventually_is("MGET {b}k {c}k", "[nil v]");
}

#[test]
fn split_requests_and_transactions_stay_right_through_a_resharding() {
    let cluster = Cluster::start(Kind::Valkey91);
    let proxy = Proxy::to(&cluster.url()).start();
    let done = AtomicBool::new(false);
    in_parallel(4, |id| {
        let _done = StopOnDrop(&done);
        if id == 0 {
            return rotate_slots(&cluster, || ());
        }
        let mut client = proxy.client();
        let keys = format!("{{a}}{id} {{b}}{id} {{c}}{id}");
        for n in (1..).take_while(|_| !done.load(Relaxed)) {
            let pairs = format!("{} {n}", keys.replace(' ', &format!(" {n} ")));
            client.pipeline(&[
                (&format!("MSET {pairs}"), "OK"),
                ("MULTI", "OK"),
                (&format!("INCR {{a}}{id}"), "QUEUED"),
                ("EXEC", &format!("[{}]", n + 1)),
                (&format!("MGET {keys}"), &format!("[{} {n} {n}]", n + 1)),
            ]);
        }
    });
}

in_both_protocols!(a_shard_subscriber_learns_that_its_slot_has_moved);

fn a_shard_subscriber_learns_that_its_slot_has_moved(protocol: u8) {
    let cluster = Cluster::start(Kind::Redis70);
    let proxy = Proxy::to(&cluster.url()).start();
    let mut client = proxy.client().speaking(protocol);
    client.call("SSUBSCRIBE b").items()[2].is("1");
    cluster.move_slot(Cluster::slot("b"), 0, 1);
    client.receives("sunsubscribe b 0");
    client.is("GET k", "nil");
    client.send("SSUBSCRIBE b");
    client.receives("ssubscribe b 1");
    proxy.client().is("SPUBLISH b moved", "1");
    client.receives("smessage b moved");
}
