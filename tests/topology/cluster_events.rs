//! Notifications and stream entries, wherever they come about.

use crate::support::*;

const CONFIG: &str = "notify-keyspace-events KE$x";
/// One on each primary, in the order of the nodes.
const KEYS: [&str; 3] = ["{b}", "{c}", "{a}"];

in_both_protocols!(each_notification_of_each_node_comes_once);
for_each!([valkey_9_1 = Kind::Valkey91, redis_7_0 = Kind::Redis70]:
    a_blocked_read_misses_no_entry_when_its_slot_moves,
);

fn each_notification_of_each_node_comes_once(protocol: u8) {
    let cluster = Cluster::with(Kind::Valkey91, 3, CONFIG);
    let proxy = Proxy::to(&cluster.url()).start();
    let mut admin = proxy.client();
    for (name, rules) in [("open", "~*"), ("shop", "namespace=shop ~*")] {
        let mut writer = proxy.user(name, &format!("{rules} &* +@all"));
        let mut listener = proxy.login(name, PASSWORD).speaking(protocol);
        listener.send("SUBSCRIBE __keyevent@0__:expired");
        listener.receives("subscribe __keyevent@0__:expired 1");
        for key in KEYS {
            writer.ok(["SET", key, "v", "PX", "1"]);
            listener.receives(&format!("message __keyevent@0__:expired {key}"));
        }
        if name == "open" {
            admin.is(
                "PUBSUB NUMSUB __keyevent@0__:expired",
                "[__keyevent@0__:expired 1]",
            );
        }

        // Messages reach every node too.
        listener.send_all(["UNSUBSCRIBE", "PSUBSCRIBE *[^t}]", "PSUBSCRIBE *}"]);
        listener.receives("unsubscribe __keyevent@0__:expired 0");
        listener.receives("psubscribe *[^t}] 1");
        listener.receives("psubscribe *} 2");
        writer.is("PUBSUB NUMPAT", "2");
        for key in KEYS {
            writer.call("PUBLISH news v").integer();
            listener.receives("pmessage *[^t}] news v");
            writer.ok(["SET", key, "v"]);
            listener.receives(&format!("pmessage *}} __keyspace@0__:{key} set"));
        }
        listener.is_silent();
        assert!(listener.call("PING").text().to_lowercase().contains("pong"));

        listener.call("PUNSUBSCRIBE *}").text();
        writer.ok("MSET {a} v {b} v {c} v");
        listener.call("PUNSUBSCRIBE").items()[2].is("0");
        listener.is("GET {a}", "v");
        for node in &cluster.nodes {
            node.client().eventually_is("PUBSUB NUMPAT", "0");
        }
    }

    let mut tenant = proxy.user("tenant", "~t:* &* +@all").speaking(protocol);
    tenant.call("SUBSCRIBE __keyevent@0__:set").text();
    for key in ["private:{a}", "t:{a}"] {
        admin.ok(["SET", key, "v"]);
    }
    tenant.receives("message __keyevent@0__:set t:{a}");
    // Events may have been missed, and the client must find out.
    cluster.nodes[2].call("CLIENT KILL TYPE pubsub").is("1");
    tenant.is_closed();
}

#[test]
fn notifications_follow_a_new_node_and_failovers() {
    let mut cluster = Cluster::with(Kind::Valkey91, 6, CONFIG);
    let proxy = Proxy::to(&cluster.url()).start();
    let mut writer = proxy.user("shop", "namespace=shop ~* &* +@all");
    let mut listeners = [proxy.client(), proxy.login("shop", PASSWORD)];
    for listener in &mut listeners {
        listener.call("SUBSCRIBE __keyevent@0__:set").text();
    }
    let mut is_heard_once = |node: &Server, key: &str| {
        (node.client()).eventually_is("PUBSUB NUMSUB __keyevent@0__:set", "[__keyevent@0__:set 2]");
        writer.eventually_is(["SET", key, "v"], "OK");
        for (listener, prefix) in listeners.iter_mut().zip(["shop:", ""]) {
            listener.receives(&format!("message __keyevent@0__:set {prefix}{key}"));
            listener.is_silent();
        }
    };

    let new = cluster.grow(CONFIG);
    cluster.move_slot(Cluster::slot("b"), 0, new);
    is_heard_once(&cluster.nodes[new], "{b}");
    cluster.fail_over(4);
    cluster.wait_until_agreed();
    is_heard_once(&cluster.nodes[4], "{c}");
    cluster.nodes[2].kill();
    is_heard_once(&cluster.nodes[5], "{a}");
}

#[test]
fn an_expiry_that_the_promoted_replica_had_missed_is_notified_twice() {
    const CHANNEL: &str = "__keyevent@0__:expired";
    let cluster = Cluster::with(Kind::Valkey91, 5, CONFIG);
    let proxy = Proxy::to(&cluster.url()).start();
    let mut listener = proxy.client();
    listener.call(["SUBSCRIBE", CHANNEL]).text();
    let [mut primary, mut replica] = [1, 4].map(|node| cluster.nodes[node].client());
    for node in [&mut primary, &mut replica] {
        node.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    }
    primary.ok("SET {c} v PX 100");
    replica.eventually_is("DBSIZE", "1");
    replica.ok("CONFIG SET masterauth wrong");
    replica.is("CLIENT KILL TYPE master", "1");
    let mut expire_at = |node: &mut Client| {
        node.eventually_is(["PUBSUB", "NUMSUB", CHANNEL], &format!("[{CHANNEL} 1]"));
        node.eventually_is("GET {c}", "nil");
        listener.receives(&format!("message {CHANNEL} {{c}}"));
    };
    expire_at(&mut primary);
    replica.ok("CLUSTER FAILOVER TAKEOVER");
    expire_at(&mut replica);
}

#[test]
fn a_node_that_was_busy_is_subscribed_to_afterwards() {
    let cluster = Cluster::with(Kind::Valkey91, 3, &format!("{CONFIG}\nlua-time-limit 10"));
    let proxy = Proxy::to(&cluster.url()).start();
    let (mut writer, mut listener) = (proxy.client(), proxy.client());
    listener.call("SUBSCRIBE __keyevent@0__:expired").text();
    let (mut spinner, mut node) = (cluster.nodes[2].client(), cluster.nodes[2].client());
    spinner.send("EVAL 'while true do end' 0");
    eventually("the node is busy", || node.call("PING").is_error());
    listener.call("SUBSCRIBE __keyevent@0__:set").text();
    node.ok("SCRIPT KILL");
    assert!(spinner.read().is_error());
    node.eventually_is("PUBSUB NUMSUB __keyevent@0__:set", "[__keyevent@0__:set 1]");
    writer.eventually_is("SET {a} v", "OK");
    listener.receives("message __keyevent@0__:set {a}");
    listener.is_silent();
}

fn a_blocked_read_misses_no_entry_when_its_slot_moves(kind: Kind) {
    let cluster = Cluster::start(kind);
    let proxy = Proxy::to(&cluster.url()).start();
    let (mut writer, slot) = (proxy.client(), Cluster::slot("b"));
    writer.is("XADD {b}old 1-1 seen before", "1-1");
    let mut readers = ["{b}old $", "{b}new $", "{b}none {b}old 0 $"].map(|streams| {
        let mut reader = proxy.client();
        reader.send(format!("XREAD BLOCK 0 STREAMS {streams}"));
        reader
    });
    cluster.nodes[0].wait_for_blocked(3);
    cluster.begin_move(slot, 0, 1);
    cluster.move_key("{b}old", 0, 1);
    writer.is("XADD {b}old 2-1 seen now", "2-1");
    writer.is("XADD {b}new 3-1 seen now", "3-1");
    cluster.move_slot(slot, 0, 1);
    readers[0].read().is("[[{b}old [[2-1 [seen now]]]]]");
    readers[1].read().is("[[{b}new [[3-1 [seen now]]]]]");
    readers[2].read().is("[[{b}old [[2-1 [seen now]]]]]");

    // One that is redirected before it waits gets nothing old.
    cluster.begin_move(slot, 1, 2);
    cluster.move_key("{b}old", 1, 2);
    readers[0].send("XREAD BLOCK 0 STREAMS {b}old $");
    cluster.nodes[2].wait_for_blocked(1);
    writer.is("XADD {b}old 4-1 seen last", "4-1");
    readers[0].read().is("[[{b}old [[4-1 [seen last]]]]]");
}
