//! Over `redis+cluster://`, a client sees one server.

use crate::support::*;

/// One key on each primary, in the order of the nodes.
pub const SPREAD: [&str; 3] = ["t:{b}", "t:{c}", "t:{a}"];

on_every_upstream!(
    keys_are_routed_and_split_by_slot,
    a_slot_supports_every_feature
);

fn start(kind: Kind) -> (Cluster, Proxy, Client) {
    assert_eq!(SPREAD.map(Cluster::first_owner), [0, 1, 2]);
    let cluster = Cluster::start(kind);
    let proxy = Proxy::to(&cluster.url()).start();
    let tenant = proxy.user("tenant", TENANT);
    (cluster, proxy, tenant)
}

fn keys_are_routed_and_split_by_slot(kind: Kind) {
    let (cluster, _proxy, mut tenant) = start(kind);
    tenant.pipeline(&[
        ("MSET t:{a} 1 t:{b} 2 t:{c} 3 t:{a}2 4 t:{a} 5", "OK"),
        (
            "MGET t:{c} t:{a} t:none t:{b} t:{a}2 t:{c}",
            "[3 5 nil 2 4 3]",
        ),
        ("EXISTS t:{a} t:{b} t:none t:{a}", "3"),
        ("TOUCH t:{a} t:{b} t:{c}", "3"),
        ("MSET t:{a} changed private 1", "-NOPERM"),
        ("DEL t:{a} t:{b} private", "-NOPERM"),
        ("MSET t:{a} changed t:{b}", "-ERR wrong number of arguments"),
        ("RENAME t:{a} t:{b}", "-CROSSSLOT"),
        ("MSETNX t:x 1 t:y 1", "-CROSSSLOT"),
        ("SELECT 0", "OK"),
        ("SELECT 1", "-ERR"),
        ("GET t:{a}", "5"),
    ]);
    for ((node, key), value) in cluster.nodes.iter().zip(SPREAD).zip(["2", "3", "5"]) {
        node.client().is(["GET", key], value);
    }
    tenant.pipeline(&[
        ("DEL t:{a} t:{b} t:none", "2"),
        ("UNLINK t:{a}2 t:{c}", "2"),
        ("DBSIZE", "0"),
    ]);

    tenant.send_all((0..1000).flat_map(|n| [format!("SET t:{n} {n}"), format!("GET t:{n}")]));
    for n in 0..1000 {
        tenant.read().is("OK");
        tenant.read().is(&n.to_string());
    }
}

fn a_slot_supports_every_feature(kind: Kind) {
    let (cluster, proxy, mut tenant) = start(kind);
    let mut other = proxy.client();
    if kind == Kind::Redis50 {
        other.ok("ACL SETUSER tenant script=*");
    }
    for (node, key) in cluster.nodes.iter().zip(SPREAD) {
        let increment = format!("INCR {key}");
        let queued = ["PING", &increment, &format!("MGET {key} {key}2")];
        tenant.transaction(&queued).is("[PONG 1 [1 nil]]");
        tenant.ok(["WATCH", key]);
        tenant.is("GET t:elsewhere", "nil");
        other.is(&increment, "2");
        tenant.transaction(&[&increment]).is("nil");
        tenant.ok(["WATCH", key]);
        tenant.transaction(&[&increment]).is("[3]");

        let script = "return redis.call('GET', KEYS[1] .. ARGV[1])";
        tenant.is(["EVAL", script, "1", key, ""], "3");
        if kind != Kind::Redis50 {
            let prying = "return redis.call('GET', 'private' .. KEYS[1])";
            assert!(tenant.call(["EVAL", prying, "1", key]).is_error());
        }

        tenant.send(format!("BLPOP {key}q 0"));
        node.wait_for_blocked(1);
        other.is(format!("RPUSH {key}q job"), "1");
        tenant.read().is(&format!("[{key}q job]"));
    }
    tenant.ok("MULTI");
    tenant.call("INCR t:{a}");
    tenant.call("INCR t:{b}");
    assert!(tenant.call("EXEC").is_error());
    tenant.is("MGET t:{a} t:{b}", "[3 3]");
    tenant.fails("BLPOP t:{a}q t:{b}q 0", "CROSSSLOT");
}

in_both_protocols!(messages_cross_nodes_and_shards);

fn messages_cross_nodes_and_shards(protocol: u8) {
    let (cluster, proxy, tenant) = start(Kind::Valkey91);
    let (mut tenant, mut publisher) = (tenant.speaking(protocol), proxy.client());
    tenant.send("SUBSCRIBE t:news");
    tenant.receives("subscribe t:news 1");
    for (index, channel) in SPREAD.into_iter().enumerate() {
        tenant.send(["SSUBSCRIBE", channel]);
        tenant.receives(&format!("ssubscribe {channel} {}", index + 1));
    }
    for (node, channel) in cluster.nodes.iter().zip(SPREAD) {
        node.call("PUBLISH t:news direct");
        tenant.receives("message t:news direct");
        publisher.is(["SPUBLISH", channel, "sharded"], "1");
        tenant.receives(&format!("smessage {channel} sharded"));
    }
    publisher.call("PUBLISH t:news proxied").integer();
    tenant.receives("message t:news proxied");
    publisher.is("PUBSUB CHANNELS", "[t:news]");
    publisher.is("PUBSUB NUMSUB t:news", "[t:news 1]");
    assert_eq!(publisher.call("PUBSUB SHARDCHANNELS").items().len(), 3);

    tenant.send_all(["UNSUBSCRIBE", "SUNSUBSCRIBE", "GET t:k"]);
    tenant.receives("unsubscribe t:news 0");
    for left in ["2", "1", "0"] {
        tenant.read().items()[2].is(left);
    }
    tenant.read().is("nil");
}

#[test]
fn keyless_commands_cover_all_primaries() {
    let (cluster, proxy, mut tenant) = start(Kind::Redis70);
    let mut admin = proxy.client();
    for n in 0..100 {
        admin.ok(format!("MSET t:{n} v private:{n} v"));
    }
    admin.is("DBSIZE", "200");
    assert_eq!(admin.call("KEYS *").items().len(), 200);
    assert_eq!(admin.scan("").len(), 200);
    assert_eq!(admin.scan("MATCH t:1? COUNT 7").len(), 10);
    let own = tenant.call("KEYS *").sorted();
    assert!(own.len() == 100 && own.iter().all(|key| key.starts_with("t:")));
    assert_eq!(Vec::from_iter(tenant.scan("")), own);
    for (key, expected) in [("t:1", "[t:1]"), ("private:1", "[]")] {
        tenant.is(
            format!("CLUSTER GETKEYSINSLOT {} 10", Cluster::slot(key)),
            expected,
        );
    }

    let sha1 = admin.call("SCRIPT LOAD 'return 7'").text();
    let library = "#!lua name=lib\nredis.register_function('seven', function() return 7 end)";
    admin.is(["FUNCTION", "LOAD", library], "lib");
    for key in SPREAD {
        admin.is(["EVALSHA", &sha1, "1", key], "7");
        admin.is(["FCALL", "seven", "1", key], "7");
    }
    admin.is(["SCRIPT", "EXISTS", &sha1], "[1]");
    cluster.nodes[1].client().ok("SCRIPT FLUSH");
    admin.is(["SCRIPT", "EXISTS", &sha1], "[0]");

    tenant.fails("FLUSHALL", "NOPERM");
    admin.pipeline(&[
        ("SCRIPT FLUSH", "OK"),
        ("FUNCTION FLUSH", "OK"),
        ("FLUSHALL", "OK"),
    ]);
    for node in &cluster.nodes {
        let exists = format!("SCRIPT EXISTS {sha1}");
        node.client()
            .pipeline(&[("DBSIZE", "0"), ("FUNCTION LIST", "[]"), (&exists, "[0]")]);
    }
}

#[test]
fn no_reply_names_a_node() {
    let cluster = Cluster::with_replicas(Kind::Valkey91);
    let proxy = Proxy::to(&cluster.url()).start();
    let mut tenant = proxy.user("tenant", TENANT);
    let (host, port) = proxy.address().split_once(':').unwrap();
    let slots = tenant.call("CLUSTER SLOTS");
    assert_eq!(slots.items().len(), 1);
    assert!(
        slots
            .text()
            .starts_with(&format!("[[0 16383 [{host} {port} ")),
        "{slots}"
    );
    assert_eq!(tenant.call("CLUSTER NODES").text().lines().count(), 1);

    let ports: Vec<_> = cluster
        .nodes
        .iter()
        .map(|node| node.port().to_string())
        .collect();
    for request in ["CLUSTER SLOTS", "CLUSTER SHARDS", "CLUSTER NODES"] {
        let reply = tenant.call(request).text();
        let mut words = reply.split(|c: char| !c.is_ascii_alphanumeric());
        let names_a_node =
            words.any(|word| word != "16383" && ports.iter().any(|port| port == word));
        assert!(!names_a_node, "{request}: {reply}");
    }
    tenant.fails("CLIENT TRACKING ON", "ERR");
}

#[test]
fn cluster_aware_clients_work() {
    let (_cluster, proxy, _) = start(Kind::Valkey91);
    for mut program in [
        python("tests/programs/cluster.py"),
        node("tests/programs/cluster.cjs"),
    ] {
        assert_eq!(run(program.arg(proxy.url("tenant"))).success(), "done\n");
    }
    let output = run(redis_cli(proxy.address()).args(["-c", "GET", "t:7"]));
    assert_eq!(output.success(), "7\n");
}

#[test]
fn the_cluster_may_have_a_password_and_a_dead_seed() {
    let cluster = Cluster::with(Kind::Redis70, 3, "requirepass pw");
    let down = Port::reserve();
    let url = format!(
        "redis+cluster://:pw@{},{}",
        down.address(),
        cluster.nodes[1].address()
    );
    Proxy::to(&url)
        .start()
        .client()
        .ok("MSET t:{a} 1 t:{b} 2 t:{c} 3");
}

#[test]
fn wait_covers_a_write_on_any_primary() {
    let cluster = Cluster::with_replicas(Kind::Valkey91);
    let proxy = Proxy::to(&cluster.url()).start();
    let mut client = proxy.client();
    for (replica, key) in cluster.nodes[3..].iter().zip(SPREAD) {
        let write = format!("SET {key} v");
        client.pipeline(&[(&write, "OK"), ("WAIT 1 0", "1")]);
        replica.freeze();
        client.pipeline(&[(&write, "OK"), ("WAIT 1 50", "0")]);
        replica.thaw();
    }
    client.is("DBSIZE", "3");
}

#[test]
fn rule_changes_and_unblocking_reach_every_node() {
    let (cluster, proxy, mut tenant) = start(Kind::Valkey91);
    let mut admin = proxy.client();
    let id = tenant.call("CLIENT ID");
    for (node, key) in cluster.nodes.iter().zip(SPREAD) {
        for (ending, reply) in [
            (format!("CLIENT UNBLOCK {id} ERROR"), "UNBLOCKED"),
            ("ACL SETUSER tenant resetkeys".into(), "NOPERM"),
        ] {
            admin.ok("ACL SETUSER tenant ~t:*");
            tenant.send(["BLPOP", key, "0"]);
            node.wait_for_blocked(1);
            admin.call(ending).text();
            admin.is(["RPUSH", key, "job"], "1");
            tenant.read().fails(reply);
            admin.is(["LPOP", key], "job");
        }
    }
}

#[test]
fn a_reader_that_is_revoked_while_its_stream_is_looked_up_waits_no_longer() {
    let cluster = Cluster::start(Kind::Valkey91);
    // With a login, the connection that ends the wait is not ready before the look-up is answered.
    for node in &cluster.nodes {
        node.client().ok("ACL SETUSER proxy on >pw ~* &* +@all");
    }
    let proxy = Proxy::to(&cluster.url().replacen("://", "://proxy:pw@", 1)).start();
    let (mut reader, mut admin) = (proxy.user("tenant", TENANT), proxy.client());
    let mut other = proxy.client();
    reader.is("XREAD BLOCK 1 STREAMS t:{b} $", "nil");
    cluster.nodes[0].freeze();
    reader.send("XREAD BLOCK 0 STREAMS t:{b} $");
    eventually("the reader waits", || {
        admin.call("CLIENT LIST FLAGS b").text().contains("tenant")
    });
    admin.send("ACL SETUSER tenant resetkeys");
    eventually("the change is in force", || {
        other.call("ACL DRYRUN tenant GET t:k").text() != "OK"
    });
    cluster.nodes[0].thaw();
    admin.read().is("OK");
    admin.is("XADD t:{b} 1-1 secret news", "1-1");
    reader.read().fails("NOPERM");
}
