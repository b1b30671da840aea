//! Monitors and scripts over a Cluster whose nodes are slow or changing.

use crate::support::*;

#[test]
fn a_monitor_survives_a_line_that_comes_before_every_node_has_answered() {
    let cluster = Cluster::start(Kind::Valkey91);
    let proxy = Proxy::to(&cluster.url()).start();
    let (quick, slow) = (&cluster.nodes[0], &cluster.nodes[2]);
    let mut monitor = proxy.client();
    slow.freeze();
    monitor.send("MONITOR");
    eventually("one node is monitored", || quick.calls("monitor") == 1);
    quick.call("ECHO early").is("early");
    slow.thaw();
    monitor.read().is("OK");
    quick.call("ECHO late").is("late");
    while !monitor.read().text().contains("late") {}
}

#[test]
fn a_script_follows_its_key_for_a_user_who_may_not_send_asking() {
    let cluster = Cluster::start(Kind::Valkey91);
    let proxy = Proxy::to(&cluster.url()).start();
    let mut tenant = proxy.user("tenant", "~t:* +get +set +eval");
    tenant.ok("SET t:k 1");
    let from = Cluster::first_owner("t:k");
    let to = (from + 1) % 3;
    cluster.begin_move(Cluster::slot("t:k"), from, to);
    cluster.move_key("t:k", from, to);
    tenant.is("GET t:k", "1");
    tenant.is(
        ["EVAL", "return redis.call('GET', KEYS[1])", "1", "t:k"],
        "1",
    );
}

#[test]
fn a_node_of_another_release_is_noticed_before_it_has_a_slot() {
    let cluster = Cluster::start(Kind::Redis82);
    let proxy = Proxy::to(&cluster.url()).start();
    let old = Cluster::node(Kind::Redis70, "");
    let (member, id) = (cluster.nodes[0].port(), old.call("CLUSTER MYID").text());
    old.client().ok(format!("CLUSTER MEET 127.0.0.1 {member}"));
    proxy.wait_for_log("some of the Cluster's nodes run redis 7.0");
    let mut tenant = proxy.user("tenant", TENANT);
    tenant.is("EVAL \"return redis.call('INCR', KEYS[1])\" 1 t:n", "1");
    drop(old);
    for node in &cluster.nodes {
        node.call(["CLUSTER", "FORGET", &id]);
    }
    proxy.wait_for_log("the Cluster's nodes all run redis 8.2");
}

#[test]
fn a_tenants_script_runs_on_every_node_during_an_upgrade() {
    for kinds in [
        [Kind::Redis82, Kind::Redis70, Kind::Redis82],
        [Kind::Redis70, Kind::Redis62, Kind::Redis70],
        [Kind::Redis62, Kind::Redis70, Kind::Redis62],
    ] {
        let cluster = Cluster::of(kinds.map(|kind| Cluster::node(kind, "")).into());
        let proxy = Proxy::to(&cluster.url()).start();
        let mut tenant = proxy.user("tenant", TENANT);
        let script = "return redis.call('XGROUP', 'CREATE', ARGV[1], 'g', '$', 'MKSTREAM')";
        for tag in ["{a}", "{b}", "{c}"] {
            let own = format!("t:{tag}");
            tenant.ok(["EVAL", script, "1", &own, &own]);
            let foreign = format!("private:{tag}");
            tenant.fails(["EVAL", script, "1", &own, &foreign], "access");
        }
    }
}
