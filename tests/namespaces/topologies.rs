//! Namespaces over Sentinel and over a Cluster.

use crate::support::*;
use crate::{ALL, keys_of, sha1_of, tenant, tenant_with};

const UNDECLARED: &str = "redis.call('incr', 'a') return redis.call('incr', ARGV[1])";

on_every_upstream!(
    with_braces_a_cluster_works_as_one_server,
    without_braces_the_keys_spread
);

fn over_cluster(kind: Kind) -> (Cluster, Proxy) {
    let cluster = Cluster::with(kind, 3, "notify-keyspace-events KEA");
    let proxy = Proxy::to(&cluster.url()).start();
    (cluster, proxy)
}

/// Its scripts are vetted only where there are no mirrors.
fn scripting_tenant(proxy: &Proxy, name: &str, kind: Kind) -> Client {
    let vetting = if kind == Kind::Redis50 {
        "script=*"
    } else {
        ""
    };
    tenant_with(proxy, name, &format!("{ALL} {vetting}"))
}

#[test]
fn a_namespace_follows_a_failover() {
    let group = Sentinel::start(Kind::Valkey91);
    let proxy = Proxy::to(&group.url()).start();
    let (mut shop, mut blog) = (tenant(&proxy, "shop"), tenant(&proxy, "blog"));
    shop.is(["EVAL", UNDECLARED, "0", "b"], "1");
    blog.ok("SET a blog");
    group.replica.client().eventually_is("DBSIZE", "3");
    group.fail_over();
    eventually("a write reaches the new primary", || {
        shop.call("SET moved v");
        group.replica.call("EXISTS shop:moved").integer() == 1
    });
    shop.is(["EVAL", UNDECLARED, "0", "b"], "2");
    shop.pipeline(&[("DBSIZE", "3"), ("FLUSHALL", "OK")]);
    assert_eq!(keys_of(&group.replica), ["blog:a"]);
}

fn with_braces_a_cluster_works_as_one_server(kind: Kind) {
    let (cluster, proxy) = over_cluster(kind);
    // One on each node, so that no script finds its keys by luck.
    let names = ["{b}", "{c}", "{a}"];
    assert_eq!(names.map(Cluster::first_owner), [0, 1, 2]);
    for (name, node) in names.into_iter().zip(&cluster.nodes) {
        let mut app = scripting_tenant(&proxy, name, kind);
        app.ok("WATCH a {x}b");
        app.transaction(&["MSET a 1 {x}b 2", "RENAME {x}b c", "MGET a c"])
            .is("[OK OK [1 2]]");
        app.is(["EVAL", UNDECLARED, "0", "c"], "3");
        app.is(["EVALSHA", &sha1_of(UNDECLARED), "1", "other", "c"], "4");
        app.is("DBSIZE", "2");
        assert_eq!(app.call("KEYS *").sorted(), ["a", "c"]);
        let exists = format!("SCRIPT EXISTS {}", sha1_of(UNDECLARED));
        let replies = app.transaction(&["KEYS a", "SCRIPT LOAD 'return 1'", &exists]);
        replies.is(&format!("[[a] {} [1]]", sha1_of("return 1")));
        assert_eq!(keys_of(node), [format!("{name}:a"), format!("{name}:c")]);
    }
    proxy.login("{c}", PASSWORD).ok("FLUSHALL");
    let sizes: Vec<_> = cluster
        .nodes
        .iter()
        .map(|node| keys_of(node).len())
        .collect();
    assert_eq!(sizes, [2, 0, 2]);
    assert!(!proxy.log().contains("CROSSSLOT"), "{}", proxy.log());
}

fn without_braces_the_keys_spread(kind: Kind) {
    let (cluster, proxy) = over_cluster(kind);
    let (mut shop, mut blog) = (
        scripting_tenant(&proxy, "shop", kind),
        tenant(&proxy, "blog"),
    );
    let pairs: String = (0..30).map(|n| format!(" k{n} {n}")).collect();
    shop.ok(format!("MSET{pairs}"));
    assert!(cluster.nodes.iter().all(|node| !keys_of(node).is_empty()));
    blog.ok("SET k1 blog");
    shop.pipeline(&[("MGET k1 k2 k3", "[1 2 3]"), ("DBSIZE", "30")]);
    assert_eq!(shop.scan(""), (0..30).map(|n| format!("k{n}")).collect());
    assert_eq!(shop.call("KEYS k1?").items().len(), 10);
    assert!(shop.call("RANDOMKEY").text().starts_with('k'));

    let stem = "return redis.call('incr', KEYS[1] .. ':count')";
    shop.is(["SCRIPT", "LOAD", stem], &sha1_of(stem));
    for tag in ["{a}", "{b}", "{c}"] {
        shop.transaction(&[&format!("RPUSH {tag}1 v"), &format!("RENAME {tag}1 {tag}2")])
            .is("[1 OK]");
        shop.is(format!("BLPOP {tag}1 {tag}2 0"), &format!("[{tag}2 v]"));
        shop.is(["EVALSHA", &sha1_of(stem), "1", tag], "1");
    }
    shop.ok("FLUSHDB");
    let left: Vec<_> = cluster.nodes.iter().flat_map(keys_of).collect();
    assert_eq!(left, ["blog:k1"]);
}

#[test]
fn shard_channels_and_notifications_come_from_every_node() {
    let (_cluster, proxy) = over_cluster(Kind::Valkey91);
    for name in ["{a}", "{b}", "{c}", "shop"] {
        let mut app = tenant(&proxy, name);
        let mut listener = proxy.login(name, PASSWORD);
        listener.call("SUBSCRIBE __keyevent@0__:set").text();
        for key in ["{a}", "{b}", "{c}"] {
            listener.call(["SSUBSCRIBE", key]).text();
            app.is(["SPUBLISH", key, "v"], "1");
            listener.receives(&format!("smessage {key} v"));
            app.ok(["SET", key, "v"]);
            listener.receives(&format!("message __keyevent@0__:set {key}"));
        }
    }
}

#[test]
fn the_log_says_once_that_braces_would_cure_crossslot() {
    let (_cluster, mut proxy) = over_cluster(Kind::Valkey91);
    assert_ne!(Cluster::slot("shop:a"), Cluster::slot("shop:b"));
    tenant(&proxy, "shop");
    for _ in 0..3 {
        proxy
            .login("shop", PASSWORD)
            .fails("RENAME a b", "CROSSSLOT");
    }
    proxy.client().fails("RENAME a b", "CROSSSLOT");
    let mut blog = tenant(&proxy, "blog");
    blog.send_all(["MULTI", "SET {a} 1", "SET {b} 1", "EXEC"]);
    let replies = [(); 4].map(|()| blog.read());
    assert!(
        replies.iter().any(|reply| reply.is_error_with("CROSSSLOT")),
        "{replies:?}"
    );
    proxy.signal(Signal::TERM);
    let log = proxy.wait().stderr;
    let hints: Vec<_> = log
        .lines()
        .filter(|line| line.contains("CROSSSLOT"))
        .collect();
    assert_eq!(hints.len(), 2, "{log}");
    assert!(
        hints[0].contains("{shop}") && hints[1].contains("{blog}"),
        "{log}"
    );
}
