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
