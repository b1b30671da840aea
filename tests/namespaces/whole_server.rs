//! What concerns the whole server is refused, or tells nothing of other tenants.

use crate::support::*;
use crate::{keys_of, tenant};

on_every_upstream!(
    no_grant_allows_what_concerns_the_whole_server,
    info_has_what_libraries_check,
    info_does_not_move_with_another_tenant,
    config_get_has_what_libraries_check
);

fn no_grant_allows_what_concerns_the_whole_server(kind: Kind) {
    let (server, proxy) = stack(kind);
    let mut shop = tenant(&proxy, "shop");
    shop.ok("SET k v");
    for request in [
        "ACL SETUSER shop nonamespace",
        "ACL LIST",
        "ACL LOG",
        "ACL STATS",
        "ACL RULES",
        "ACL SUGGEST shop",
        "ACL EXPLAIN default GET k",
        "CONFIG SET maxmemory 1",
        "MONITOR",
        "SWAPDB 0 1",
        &format!("MIGRATE 127.0.0.1 {} k 1 10", server.port()),
        "CLIENT PAUSE 1",
        "SCRIPT KILL",
        "SLOWLOG GET",
        "LASTSAVE",
        "MEMORY STATS",
    ] {
        shop.fails(request, "NOPERM");
        shop.pipeline(&[
            ("MULTI", "OK"),
            (request, "-NOPERM"),
            ("EXEC", "-EXECABORT"),
        ]);
    }
    assert_eq!(keys_of(&server), ["shop:k"]);
}

#[test]
fn the_harmless_part_of_acl_works_as_usual() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut shop = tenant(&proxy, "shop");
    shop.is("ACL WHOAMI", "shop");
    assert_eq!(shop.call("ACL CAT"), proxy.client().call("ACL CAT"));
    assert_eq!(shop.call("ACL GENPASS").bytes().len(), 64);
}

#[test]
fn a_command_that_no_table_knows_is_not_forwarded() {
    let server = Server::with(Kind::Redis50, "rename-command flushall wipe");
    let proxy = Proxy::to(&server.address()).start();
    server.client().ok("SET k v");
    let mut shop = tenant(&proxy, "shop");
    shop.fails("WIPE", "");
    assert_eq!(keys_of(&server), ["k"]);
}

#[test]
fn a_modules_command_works_only_with_a_key() {
    let config = format!(
        "loadmodule {} THREAD_COUNT 1",
        tool("falkordb.so").display()
    );
    let server = Server::with(Kind::Redis82, &config);
    let proxy = Proxy::to(&server.address()).start();
    let mut shop = tenant(&proxy, "shop");
    eventually("the proxy knows the module", || {
        !shop.call("GRAPH.QUERY g 'CREATE (:node)'").is_error()
    });
    server.client().is("EXISTS g shop:g", "1");
    server.client().is("EXISTS g", "0");
    shop.fails("GRAPH.LIST", "NOPERM");
}

fn info_has_what_libraries_check(kind: Kind) {
    let server = Server::with(kind, "maxmemory-policy allkeys-lru");
    let proxy = Proxy::to(&server.address()).start();
    let (mut shop, mut direct) = (tenant(&proxy, "shop"), server.client());
    let mode = if kind == Kind::Valkey91 {
        "server_mode"
    } else {
        "redis_mode"
    };
    for field in [
        "redis_version",
        mode,
        "role",
        "loading",
        "maxmemory_policy",
        "cluster_enabled",
    ] {
        assert_eq!(shop.info(field), direct.info(field), "{field}");
    }
    let section = shop.call("INFO replication").text();
    assert!(
        section.contains("role:master") && !section.contains("redis_version"),
        "{section}"
    );
}

fn info_does_not_move_with_another_tenant(kind: Kind) {
    let (server, proxy) = stack(kind);
    let mut shop = tenant(&proxy, "shop");
    let mut steady_lines = || {
        let mut text = shop.call("INFO all").text();
        text += &shop.transaction(&["INFO"]).items()[0].text();
        let is_steady = |line: &&str| !line.starts_with("uptime") && !line.starts_with("total_");
        text.lines()
            .filter(is_steady)
            .map(String::from)
            .collect::<Vec<_>>()
    };
    let before = steady_lines();
    let mut blog = tenant(&proxy, "blog");
    blog.ok(["SET", "k", &"x".repeat(MEGABYTE), "EX", "1000"]);
    blog.pipeline(&[
        ("GET none", "nil"),
        ("INCR k", "-ERR"),
        ("MONITOR", "-NOPERM"),
    ]);
    let mut subscriber = proxy.login("blog", PASSWORD);
    subscriber.call("SUBSCRIBE news").text();
    blog.send("BLPOP jobs 0");
    server.wait_for_blocked(1);
    assert_eq!(steady_lines(), before);
}

#[test]
fn the_counters_of_info_are_the_namespaces_own() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let (mut shop, mut blog) = (tenant(&proxy, "shop"), tenant(&proxy, "blog"));
    let mut colleague = proxy.login("shop", PASSWORD);
    let mut count = |field: &str| shop.info(field).parse::<usize>().unwrap();
    assert_eq!(count("connected_clients"), 2);
    let large = ["SET", "k", &"x".repeat(MEGABYTE)];
    blog.ok(large);
    (0..500).for_each(|_| blog.is("PING", "PONG"));
    assert!(count("total_commands_processed") < 50);
    assert!(count("total_net_input_bytes") < MEGABYTE);
    colleague.ok(large);
    eventually("the colleague's bytes are counted", || {
        count("total_net_input_bytes") > MEGABYTE
    });
}

fn config_get_has_what_libraries_check(kind: Kind) {
    let (server, proxy) = stack(kind);
    let mut shop = tenant(&proxy, "shop");
    let all = shop.call("CONFIG GET *");
    for name in ["maxmemory-policy", "databases", "notify-keyspace-events"] {
        let expected = server.call(["CONFIG", "GET", name]);
        assert_eq!(shop.call(["CONFIG", "GET", name]), expected);
        assert_eq!(all.field(name), expected.field(name));
    }
    for name in ["dir", "requirepass", "aclfile", "bind"] {
        shop.is(["CONFIG", "GET", name], "[]");
        shop.transaction(&[&format!("CONFIG GET {name}")])
            .is("[[]]");
        assert!(!all.texts().contains(&name.into()), "{all}");
    }
}

#[test]
fn info_and_role_show_neither_memory_nor_replication() {
    let (server, proxy) = stack(Kind::Valkey91);
    let _replica = server.replica();
    let mut shop = tenant(&proxy, "shop");
    shop.ok("SET k v");
    assert_eq!(shop.info("used_memory"), "0");
    eventually("the upstream names its replica", || {
        server.call("ROLE").text().contains("127.0.0.1")
    });
    shop.is("ROLE", "[master 0 []]");
}

#[test]
fn clients_patterns_and_scripts_are_those_of_one_proxy() {
    let (server, here) = stack(Kind::Valkey91);
    let there = Proxy::to(&server.address()).start();
    let mut listener = tenant(&here, "shop");
    let digest = listener.call("SCRIPT LOAD 'return 1'").text();
    listener.call("PSUBSCRIBE a*").text();

    for (mut shop, count) in [
        (here.login("shop", PASSWORD), 1),
        (tenant(&there, "shop"), 0),
    ] {
        assert_eq!(shop.info("connected_clients"), (1 + count).to_string());
        assert_eq!(shop.call("CLIENT LIST").text().lines().count(), 1 + count);
        shop.is("PUBSUB NUMPAT", &count.to_string());
        shop.is(["SCRIPT", "EXISTS", &digest], &format!("[{count}]"));
    }
}

#[test]
fn an_unknown_command_is_quoted_without_the_prefix() {
    let (_server, proxy) = stack(Kind::Redis50);
    let error = tenant(&proxy, "shop").fails("GETDEL cart", "unknown command");
    assert!(
        error.contains("`cart`") && !error.contains("shop"),
        "{error}"
    );
}
