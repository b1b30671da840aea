//! Commands that name no key.

use std::collections::BTreeSet;

use crate::support::*;
use crate::tenancy;

on_every_upstream!(
    listings_show_only_the_tenants_keys,
    scan_cursors_stay_valid,
    commands_on_everything_are_refused,
    pubsub_listings_show_only_the_tenants_channels,
    keyspace_notifications_are_only_about_the_tenants_keys,
    config_get_shows_no_upstream_password,
);

fn listings_show_only_the_tenants_keys(kind: Kind) {
    let (_server, proxy, tenant) = tenancy(kind, "", "");
    let mut tenant = tenant.speaking(if kind == Kind::Redis70 { 3 } else { 2 });
    tenant.is("KEYS *", "[t:mine]");
    tenant.is("KEYS p*", "[]");
    tenant.is("SCAN 0 COUNT 1000", "[0 [t:mine]]");
    let queued = ["KEYS *", "ACL WHOAMI", "SCAN 0 COUNT 1000"];
    tenant
        .transaction(&queued)
        .is("[[t:mine] tenant [0 [t:mine]]]");

    let mut drawn = BTreeSet::new();
    for _ in 0..50 {
        drawn.insert(tenant.call("RANDOMKEY").text());
        drawn.insert(tenant.transaction(&["RANDOMKEY"]).items()[0].text());
    }
    drawn.remove("nil");
    assert_eq!(Vec::from_iter(drawn), ["t:mine"]);
    assert_eq!(
        proxy.client().call("KEYS *").sorted(),
        ["private", "t:mine"]
    );
}

fn scan_cursors_stay_valid(kind: Kind) {
    let (server, _proxy, mut tenant) = tenancy(kind, "", "");
    server.client().ok("DEBUG POPULATE 2000 other");
    server.client().ok("DEBUG POPULATE 99 t");
    let found = tenant.scan("");
    assert_eq!(found.len(), 100);
    assert!(found.iter().all(|key| key.starts_with("t:")));
}

fn commands_on_everything_are_refused(kind: Kind) {
    let rules = "+monitor +slowlog +sync +psync +debug +shutdown";
    let (server, _proxy, mut tenant) = tenancy(kind, "", rules);
    for request in [
        "FLUSHALL",
        "FLUSHDB",
        "FLUSHDB ASYNC",
        "SWAPDB 0 1",
        "FUNCTION LOAD REPLACE x",
        "FUNCTION DELETE x",
        "FUNCTION FLUSH",
        "FUNCTION RESTORE x",
        "MONITOR",
        "SLOWLOG GET",
        "SYNC",
        "PSYNC ? -1",
        "DEBUG OBJECT private",
        "SHUTDOWN NOSAVE",
    ] {
        tenant.fails(request, "NOPERM");
        tenant.pipeline(&[("MULTI", "OK"), (request, "-"), ("EXEC", "-EXECABORT")]);
    }
    server.client().is("GET private", "secret");
}

#[test]
fn flushing_needs_every_key_of_each_database_concerned() {
    let (server, proxy, _) = tenancy(Kind::Valkey91, "", "");
    proxy.user("owner", "~* +@all db=1,2").pipeline(&[
        ("SELECT 1", "OK"),
        ("FLUSHDB", "OK"),
        ("SWAPDB 1 2", "OK"),
        ("SWAPDB 1 0", "-NOPERM"),
        ("FLUSHALL", "-NOPERM"),
    ]);
    proxy
        .user("reader", "%R~* +@all")
        .fails("FLUSHDB", "NOPERM");
    server.client().is("GET private", "secret");
}

#[test]
fn listings_follow_select_inside_a_transaction() {
    let (_server, proxy, _) = tenancy(Kind::Valkey91, "", "");
    let mut client = proxy.user("split", "~t:* +@all (~* +@all db=1)");
    client.pipeline(&[("SELECT 1", "OK"), ("SET any v", "OK")]);
    let reply = client.transaction(&["KEYS *", "SELECT 0", "KEYS *"]);
    reply.is("[[any] OK [t:mine]]");
}

fn pubsub_listings_show_only_the_tenants_channels(kind: Kind) {
    let (server, _proxy, mut tenant) = tenancy(kind, "", "");
    let mut listener = server.client();
    listener.call("SUBSCRIBE t:news");
    listener.call("SUBSCRIBE private");
    tenant.is("PUBSUB CHANNELS", "[t:news]");
    tenant.transaction(&["PUBSUB CHANNELS *"]).is("[[t:news]]");
    let counts = tenant.call("PUBSUB NUMSUB t:news private").text();
    assert!(
        counts.contains("t:news 1") && !counts.contains("private 1"),
        "{counts}"
    );
    if kind >= Kind::Redis70 {
        listener.call("SSUBSCRIBE t:shard");
        listener.call("SSUBSCRIBE private");
        tenant.is("PUBSUB SHARDCHANNELS", "[t:shard]");
    }
}

fn keyspace_notifications_are_only_about_the_tenants_keys(kind: Kind) {
    let (server, proxy, _) = tenancy(kind, "", "&__key*");
    let mut direct = server.client();
    direct.ok("CONFIG SET notify-keyspace-events KEA");
    let subscribe = |request: &str| {
        let mut client = proxy.login("tenant", PASSWORD);
        client.call(request).items()[2].is("1");
        client
    };
    let mut all = subscribe("PSUBSCRIBE __key*");
    let mut sets = subscribe("SUBSCRIBE __keyevent@0__:set");
    let mut spy = proxy.login("tenant", PASSWORD);
    spy.call("SUBSCRIBE __keyspace@0__:private");

    direct.ok("SET private changed");
    direct.ok("SET t:mine changed");
    all.receives("pmessage __key* __keyspace@0__:t:mine set");
    all.receives("pmessage __key* __keyevent@0__:set t:mine");
    sets.receives("message __keyevent@0__:set t:mine");
    spy.is_silent();
}

in_both_protocols!(broadcast_invalidations_are_only_about_the_tenants_keys);

fn broadcast_invalidations_are_only_about_the_tenants_keys(protocol: u8) {
    let (server, proxy, tenant) = tenancy(Kind::Valkey91, "", "&__redis__:invalidate");
    let mut listener = tenant.speaking(protocol);
    let mut tracker = proxy.login("tenant", PASSWORD);
    if protocol == 3 {
        listener.ok("CLIENT TRACKING ON BCAST");
    } else {
        let id = listener.call("CLIENT ID");
        listener.call("SUBSCRIBE __redis__:invalidate");
        tracker.ok(format!("CLIENT TRACKING ON BCAST REDIRECT {id}"));
    }
    server.client().ok("SET private changed");
    server.client().ok("MSET other 1 t:mine 1 private 1");
    listener.read().items().last().unwrap().is("[t:mine]");
}

fn config_get_shows_no_upstream_password(kind: Kind) {
    let server = Server::with(kind, "requirepass hunter2\nmasterauth hunter2");
    let proxy = Proxy::to(&format!("redis://:hunter2@{}", server.address())).start();
    let mut tenant = proxy.user("tenant", &format!("{TENANT} +config|get"));
    for request in ["CONFIG GET m*", "CONFIG GET *"] {
        for reply in [tenant.call(request), tenant.transaction(&[request])] {
            let text = reply.text();
            assert!(
                text.contains("maxmemory") && !text.contains("hunter2"),
                "{text}"
            );
        }
    }
}

#[test]
fn a_search_index_is_no_way_to_other_documents() {
    let config = format!("loadmodule {}", tool("redisearch.so").display());
    let server = Server::with(Kind::Redis70, &config);
    let proxy = Proxy::to(&server.address()).start();
    let mut admin = proxy.client();
    admin.ok("FT.CREATE t:idx SCHEMA body TEXT");
    admin.ok("FT.ADD t:idx private 1 FIELDS body 'hello secret'");
    admin.is("FT.SEARCH t:idx hello", "[1 private [body hello secret]]");

    let mut tenant = proxy.user("tenant", TENANT);
    for request in [
        "FT.SEARCH t:idx hello",
        "FT.GET t:idx private",
        "FT.DROP t:idx",
    ] {
        tenant.fails(request, "NOPERM");
        let scripted = format!("EVAL 'return redis.call(unpack(ARGV))' 0 {request}");
        assert!(tenant.call(scripted).is_error(), "{request} in a script");
    }
    admin.is("EXISTS private", "1");
}

#[test]
fn redis_isolation_opens_keyless_commands_but_not_scripts() {
    let flags = "--isolation redis --script-mirrors no";
    let (_server, _proxy, mut tenant) = tenancy(Kind::Valkey91, flags, "");
    assert_eq!(tenant.call("KEYS *").sorted(), ["private", "t:mine"]);
    tenant.fails("GET private", "NOPERM");
    tenant.fails("EVAL 'return 1' 0", "script=");
    tenant.ok("FLUSHALL");
}

/// The middle rows of the table in docs/security.md.
#[test]
fn each_command_on_everything_needs_exactly_its_rights() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut admin = proxy.client();
    let users = [
        ("tenant", "~t:* &*"),
        ("reader", "%R~*"),
        ("listener", "%R~* &*"),
        ("writer", "%W~*"),
        ("owner", "~*"),
        ("whole", "~* &*"),
    ];
    for (name, rules) in users {
        admin.ok(format!("ACL SETUSER {name} on +@all {rules}"));
    }
    for (requests, expected) in [
        (
            "FLUSHALL,FLUSHDB,FUNCTION DELETE f,FUNCTION FLUSH,SCRIPT FLUSH,SHUTDOWN,FAILOVER,\
             CLUSTER ADDSLOTS 1,CLUSTER DELSLOTS 1,CLUSTER SETSLOT 1 STABLE",
            "writer owner whole",
        ),
        (
            "MONITOR,SYNC,PSYNC ? -1,SLOWLOG GET,COMMANDLOG GET 1 slow",
            "listener whole",
        ),
        (
            "FUNCTION LIST,FUNCTION DUMP,FUNCTION STATS,SCRIPT SHOW x",
            "reader listener owner whole",
        ),
        (
            "SWAPDB 0 1,FUNCTION LOAD x,FUNCTION RESTORE x,DEBUG SLEEP 0,CONFIG SET hz 10,\
             REPLICAOF NO ONE,CLUSTER MEET x 1",
            "owner whole",
        ),
        ("MODULE LOAD x,SCRIPT DEBUG NO", "whole"),
    ] {
        for request in requests.split(',') {
            let mut allowed = users.map(|(name, _)| name).to_vec();
            allowed
                .retain(|name| admin.call(format!("ACL DRYRUN {name} {request}")).text() == "OK");
            assert_eq!(allowed.join(" "), expected, "{request}");
        }
    }
}

#[test]
fn a_query_over_many_time_series_needs_every_key() {
    // No test server has the module, so a script stands in for `COMMAND`, and declares a key.
    let table = "local rows = {} \
        for at, name in ipairs(ARGV) do rows[at] = {name, -2, {'readonly'}, 1, 1, 1} end \
        return rows";
    let script = encode(["EVAL", table, "0", "ts.get", "ts.mget", "ts.mrange"]);
    let server = Server::start(Kind::Redis70);
    let endpoint = Endpoint::to(&server.address());
    endpoint.rewrite("*1\r\n$7\r\nCOMMAND\r\n", str::from_utf8(&script).unwrap());
    let proxy = Proxy::to(&endpoint.address).start();
    let (mut admin, mut tenant) = (proxy.client(), proxy.user("tenant", TENANT));
    admin.ok("ACL SETUSER reader on %R~* +@all");
    admin.eventually_is("ACL DRYRUN tenant TS.GET t:k", "OK");
    for command in ["TS.MGET", "TS.MRANGE"] {
        tenant.fails([command, "t:k"], "NOPERM");
        admin.ok(["ACL", "DRYRUN", "reader", command, "t:k"]);
    }
}

#[test]
fn the_rights_that_amount_to_more_are_in_admin_or_dangerous() {
    let (_server, proxy, mut tenant) = tenancy(Kind::Valkey91, "", "");
    for request in [
        "ACL SETUSER tenant allkeys",
        "ACL SETROLE r",
        "ACL LOAD",
        "ACL LOG",
        "ACL SUGGEST tenant",
        "CLIENT LIST",
    ] {
        tenant.fails(request, "NOPERM");
    }

    let sink = Server::start(Kind::Valkey91);
    let migrate = format!("MIGRATE 127.0.0.1 {} t:mine 1 30000", sink.port());
    proxy
        .user("harmless", "~t:* +@all -@dangerous")
        .fails(&migrate, "NOPERM");
    proxy.user("pinned", "~t:* +@all db=0").ok(&migrate);
    (sink.client()).pipeline(&[("SELECT 1", "OK"), ("GET t:mine", "own")]);
}

#[test]
fn totals_and_scripts_are_still_shared() {
    let (server, _proxy, mut tenant) = tenancy(Kind::Valkey91, "", "");
    let (mut other, mut listener) = (server.client(), server.client());
    listener.call("PSUBSCRIBE private*").text();
    let digest = other.call("SCRIPT LOAD 'while true do end'").text();
    tenant.pipeline(&[
        ("DBSIZE", "2"),
        ("PUBSUB NUMPAT", "1"),
        (&format!("SCRIPT EXISTS {digest}"), "[1]"),
    ]);
    tenant.call("MEMORY STATS").field("keys.count").is("2");
    assert!(tenant.info("db0").starts_with("keys=2,"));

    other.ok("CONFIG SET lua-time-limit 20");
    other.send(["EVALSHA", &digest, "0"]);
    tenant.eventually_is("SCRIPT KILL", "OK");
    other.read().fails("killed");
}

#[test]
fn a_neighbours_key_event_can_overflow_a_subscribers_buffer() {
    let (server, _proxy, mut tenant) = tenancy(Kind::Redis70, "", "&__key*");
    let mut direct = server.client();
    direct.ok("CONFIG SET notify-keyspace-events EA client-output-buffer-limit 'pubsub 64kb 0 0'");
    tenant.call("SUBSCRIBE __keyevent@0__:set").text();
    direct.ok(["SET", &"k".repeat(MEGABYTE), "v"]);
    tenant.is_closed();
}
