//! No client may reach the stored policy.

use crate::support::*;
use crate::{KEY, SEED, record, users_of};

const WHY: &str = "clients could read and change the policy";

fn member(upstream: &str, store: &str) -> ProxyBuilder {
    Proxy::to(upstream).flag("policy-store", store).policy(SEED)
}

#[track_caller]
fn assert_refused(upstream: &str, store: &str, cause: &str) {
    let log = member(upstream, store).refusal();
    assert!(log.contains(cause), "{log}");
}

on_every_upstream!(the_upstream_and_its_replicas_are_refused_under_any_name);

fn the_upstream_and_its_replicas_are_refused_under_any_name(kind: Kind) {
    let primary = Server::start(kind);
    let replica = primary.replica();
    assert_refused(&primary.address(), &primary.address(), WHY);
    assert_refused(
        &primary.address(),
        &format!("localhost:{}", primary.port()),
        WHY,
    );
    assert_refused(&primary.address(), &replica.address(), WHY);
    assert_refused(&replica.address(), &primary.address(), WHY);
    primary.call("DBSIZE").is("0");
}

#[test]
fn the_upstream_is_recognised_without_info() {
    let [server, other] =
        [(); 2].map(|()| Server::with(Kind::Valkey91, "rename-command INFO \"\""));
    assert_refused(
        &server.address(),
        &format!("localhost:{}", server.port()),
        WHY,
    );
    server.call("DBSIZE").is("0");
    member(&server.address(), &other.address()).start();
    assert!(!other.call(["GET", KEY]).is_nil());
}

#[test]
fn a_member_of_the_upstreams_sentinel_group_is_refused() {
    let group = Sentinel::start(Kind::Valkey91);
    assert_refused(&group.url(), &group.replica.address(), WHY);
    assert_refused(&group.replica.address(), &group.url(), WHY);
    group.primary.call("DBSIZE").is("0");
}

#[test]
fn a_cluster_and_its_nodes_are_refused() {
    let cluster = Cluster::start(Kind::Valkey91);
    let one_seed = format!("redis+cluster://{}", cluster.nodes[0].address());
    assert_refused(
        &one_seed,
        &cluster.nodes[1].address(),
        "cannot be a Cluster",
    );
    assert_refused(&one_seed, &cluster.url(), "cannot be a Cluster");
    cluster
        .nodes
        .iter()
        .for_each(|node| node.call("DBSIZE").is("0"));
}

#[test]
fn a_store_that_later_joins_the_upstream_is_given_up() {
    let [upstream, store] = [Kind::Valkey91; 2].map(Server::start);
    let proxy = member(&upstream.address(), &store.address()).start();
    upstream
        .call(format!("REPLICAOF 127.0.0.1 {}", store.port()))
        .is("OK");
    proxy.wait_for_log(WHY);
    proxy.client().fails("ACL SETUSER bob", WHY);
    proxy.login("ann", "secret").is("GET a", "nil");
}

#[test]
fn what_a_client_stores_after_sentinel_points_at_the_store_is_never_applied() {
    let (group, store) = (
        Sentinel::start(Kind::Valkey91),
        Server::start(Kind::Valkey91),
    );
    let proxy = member(&group.url(), &store.address()).start();
    group.sentinel.call("SENTINEL REMOVE main").is("OK");
    let monitor = format!("SENTINEL MONITOR main 127.0.0.1 {} 1", store.port());
    group.sentinel.call(monitor).is("OK");

    let forged = record(9, &format!("{OPEN}user eve on nopass +@all\n"));
    eventually("a client's write reaches the store", || {
        proxy.client().call(["SET", KEY, &forged]);
        crate::stored(&store) == forged
    });
    proxy.wait_for_log(WHY);
    assert_eq!(users_of(&proxy), ["ann", "default"]);
}

#[test]
fn a_stores_user_without_info_still_recognises_the_upstream() {
    let rules = "~respgate:* +getrange +set +watch +unwatch +multi +exec";
    let server = Server::with(Kind::Valkey91, &format!("user store on >pw {rules}"));
    let store = format!("redis://store:pw@localhost:{}", server.port());
    let seen = server.watch(|| assert_refused(&server.address(), &store, WHY));
    assert!(seen.concat().contains(r#""EXISTS" "respgate:probe:"#));
    server.call(["EXISTS", KEY]).is("0");
}

#[test]
fn an_upstreams_user_without_info_or_exists_still_recognises_the_store() {
    let server = Server::with(Kind::Valkey91, "user up on >pw ~* +ping +get +set");
    let upstream = format!("redis://up:pw@{}", server.address());
    assert_refused(&upstream, &format!("localhost:{}", server.port()), WHY);
}

#[test]
fn the_log_says_when_the_two_cannot_be_told_apart() {
    let server = Server::with(Kind::Valkey91, "user up on >pw ~* +ping +lpush");
    let store = Server::start(Kind::Valkey91);
    let upstream = format!("redis://up:pw@{}", server.address());
    let proxy = member(&upstream, &store.address()).start();
    proxy.wait_for_log("cannot tell whether the policy store is the upstream");
}

#[test]
fn the_log_says_so_too_when_the_store_refuses_the_probe() {
    let store = Server::with(
        Kind::Valkey91,
        &format!("user store on >pw ~{KEY}* &* +@all -info"),
    );
    let upstream = Server::start(Kind::Valkey91);
    let url = format!("redis://store:pw@{}", store.address());
    let proxy = member(&upstream.address(), &url).start();
    proxy.wait_for_log("cannot tell whether the policy store is the upstream");
}

#[test]
fn a_cluster_that_redirects_the_probe_is_no_cause_for_doubt() {
    let store = Server::with(Kind::Valkey91, "user store on >pw ~* &* +@all -info");
    let cluster = Cluster::start(Kind::Valkey91);
    let url = format!("redis://store:pw@{}", store.address());
    let proxy = member(&cluster.url(), &url).start();
    assert!(!proxy.log().contains("cannot tell"), "{}", proxy.log());
}

#[test]
fn a_cluster_node_is_refused_without_info() {
    let node = Server::with(
        Kind::Valkey91,
        "cluster-enabled yes\nuser store on >pw ~* +@all -info",
    );
    node.client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
    node.client().eventually_is("GET k", "nil");
    let upstream = Server::start(Kind::Valkey91);
    let store = format!("redis://store:pw@{}", node.address());
    assert_refused(&upstream.address(), &store, "cannot be a Cluster");
}
