//! Commands, and forms of commands, that Valkey 9.1 lacks.

use crate::newer_server::NewerServer;
use crate::support::*;

const UNREADABLE: &str = "newer than the proxy, which cannot tell what it touches";

fn newer_stack(lines: &str) -> (NewerServer, Proxy) {
    let server = NewerServer::start();
    let proxy = Proxy::to(&server.address).policy(format!("{OPEN}{lines}\n"));
    (server, proxy.start())
}

/// The reply to `exec`, after these requests were queued.
fn commit(client: &mut Client, requests: &[&str], exec: &str) -> Reply {
    client.ok("MULTI");
    for request in requests {
        client.is(request, "QUEUED");
    }
    client.call(exec)
}

#[test]
fn a_tenants_script_uses_its_own_vector_sets() {
    let (server, proxy) = stack(Kind::Redis82);
    server.call("VADD private VALUES 2 1 1 secret").is("1");
    let add = "return redis.call('VADD', ARGV[1], 'VALUES', 2, 1, 1, 'a')";
    let count = "return redis.call('VCARD', ARGV[1])";
    let search = "return redis.call('VSIM', ARGV[1], 'VALUES', 2, 1, 1)";
    let mut tenant = proxy.user("tenant", TENANT);
    let mut shop = proxy.user("shop", "namespace=shop ~* &* +@all");
    for (client, key) in [(&mut tenant, "t:v"), (&mut shop, "v")] {
        client.is(["EVAL", add, "0", key], "1");
        client.is(["EVAL", count, "0", key], "1");
        client.is(["EVAL", search, "0", key], "[a]");
        client.is(["VCARD", key], "1");
    }
    server.call("VCARD shop:v").is("1");
    tenant.fails(["EVAL", count, "0", "private"], "permissions");
    tenant.fails("VCARD private", "NOPERM");
    shop.is(["EVAL", count, "0", "private"], "0");
    let around = "return _G.redis.call('VCARD', 'private')";
    shop.fails(["EVAL", around, "0"], "permissions");
}

#[test]
fn a_loaded_script_of_a_namespace_meets_the_commands_that_come_later() {
    // Only Redis 6 has `STRALGO`, which no namespace can hold. The proxy sees it after the restart.
    let mut server = Server::start(Kind::Redis62);
    server.client().ok("ACL SETUSER default -command");
    let proxy = Proxy::to(&server.address()).start();
    let mut shop = proxy.user("shop", "namespace=shop ~* +@all script=*");
    let [reaching, plain] = [
        "return redis.call('STRALGO', 'LCS', 'KEYS', 'private', 'private')",
        &format!("--{}\nreturn redis.call('INCR', 'n')", ",".repeat(200)),
    ]
    .map(|text| shop.call(["SCRIPT", "LOAD", text]).text());
    server.restart();
    server.client().ok("SET private secret");
    eventually("the table has STRALGO", || {
        let reply = shop.call("STRALGO LCS KEYS a b").to_string();
        reply.contains("NOPERM") && shop.call("PING").to_string() == "PONG"
    });
    shop.fails(["EVALSHA", &reaching, "0"], "script's namespace");
    shop.is(["EVALSHA", &plain, "0"], "1");
    server.call("GET shop:n").is("1");
}

#[test]
fn vector_sets_share_links() {
    let (server, proxy) = stack(Kind::Redis82);
    proxy.user("tenant", TENANT).is("VCARD t:v", "0");
    let before = server.stat("total_connections_received");
    let mut clients: Vec<_> = (0..50).map(|_| proxy.login("tenant", PASSWORD)).collect();
    for (n, client) in clients.iter_mut().enumerate() {
        client.is(format!("VADD t:v VALUES 2 1 {n} e{n}"), "1");
        client.is("VCARD t:v", &(n + 1).to_string());
    }
    assert!(server.stat("total_connections_received") - before < 10);
}

#[test]
fn redis_8s_commands_are_known_where_command_is_disabled() {
    let server = Server::with(Kind::Redis82, "rename-command COMMAND \"\"");
    let proxy = Proxy::to(&server.address()).start();
    let mut tenant = proxy.user("tenant", TENANT);
    tenant.is("VCARD t:v", "0");
    tenant.is("XDELEX t:s IDS 1 1-1", "[-1]");
    tenant.fails("XACKDEL private g IDS 1 1-1", "NOPERM");
}

#[test]
fn a_category_that_the_upstream_does_not_report_still_denies() {
    let server = Server::start(Kind::Redis82);
    let lines = "user a on nopass ~* +@all -@vectorset\nuser b on nopass ~* +@all\n\
        deny user=b to @vectorset\nuser c on nopass ~* +@all -@write";
    let proxy = Proxy::to(&server.address()).policy(lines).start();
    for user in ["a", "b", "c"] {
        proxy
            .login(user, "any")
            .fails("VADD v VALUES 1 1 a", "NOPERM");
    }
    proxy.login("c", "any").is("VCARD v", "0");
}

#[test]
fn acl_cat_lists_redis_8s_commands_only_over_it() {
    for (kind, has_them) in [(Kind::Valkey91, false), (Kind::Redis82, true)] {
        let (_server, proxy) = stack(kind);
        let lists =
            |request, name: &str| proxy.client().call(request).texts().contains(&name.into());
        assert_eq!(lists("ACL CAT", "vectorset"), has_them);
        assert_eq!(lists("ACL CAT stream", "xdelex"), has_them);
    }
}

#[test]
fn a_file_may_name_what_only_newer_servers_have() {
    let lines = "user reader on nopass ~t:* +arcount +increx +phget\n\
        user most on nopass ~* &* +@all -@array\n\
        user guarded on nopass ~* &* +@all\n\
        deny user=guarded to arcount";
    let (newer, proxy) = newer_stack(lines);
    let report = run(respgate().arg("check").arg(proxy.policy_path()));
    assert_eq!(report.stderr.matches("not in the command table").count(), 5);
    report.success();
    proxy.login("reader", "any").is("ARCOUNT t:a", "0");
    proxy.login("reader", "any").fails("ARCOUNT a", "NOPERM");

    // Without `COMMAND` the names stay unknown, and the denials hold all the same.
    let old = Server::with(
        Kind::Valkey91,
        "rename-command COMMAND \"\"\nrename-command LLEN ARCOUNT",
    );
    let blind = Proxy::to(&old.address())
        .policy(format!("{OPEN}{lines}"))
        .start();
    blind.client().is("ARCOUNT a", "0");
    for user in ["most", "guarded"] {
        proxy.login(user, "any").fails("ARCOUNT a", "NOPERM");
        blind
            .login(user, "any")
            .fails("ARCOUNT a", "unknown command");
    }
    assert!(!newer.has_seen("ARCOUNT a"));
}

#[test]
fn an_option_that_names_no_key_is_passed_on() {
    let (server, proxy) = newer_stack("");
    let mut tenant = proxy.user("tenant", &format!("{TENANT} db=0,1"));
    tenant.ok("SET t:k v");
    tenant.is("MOVE t:k 1 REPLACE", "1");
    assert!(server.has_seen("MOVE t:k 1 REPLACE"));
    tenant.is("SISMEMBER t:s m XX", "0");
    tenant.fails("MOVE t:k 2 REPLACE", "NOPERM");
    tenant.fails("MOVE private 1 REPLACE", "NOPERM");
    tenant.fails("SISMEMBER private m XX", "NOPERM");
    let mut shop = proxy.user("shop", "namespace=shop ~* +@all");
    shop.is("MOVE k 1 REPLACE", "0");
    assert!(server.has_seen("MOVE shop:k 1 REPLACE"));
}

#[test]
fn a_new_key_is_checked_and_translated_where_the_upstream_says_it_is() {
    let (server, proxy) = newer_stack("deny user=guarded to read on ~private");
    for (user, rules) in [("tenant", TENANT), ("guarded", "~* +@all")] {
        let mut client = proxy.user(user, rules);
        client.fails("SET t:k v FROM private", "NOPERM");
        client.ok("SET t:k v");
        client.call(format!("SET t:k v FROM t:{user}"));
        assert!(server.has_seen(&format!("SET t:k v FROM t:{user}")));
    }
    proxy
        .user("shop", "namespace=shop ~* +@all")
        .call("SET k v FROM private");
    assert!(server.has_seen("SET shop:k v FROM shop:private"));
    assert!(!server.has_seen("SET t:k v FROM private"));
}

/// The relay says that `GETEX` only reads, and that `SMOVE` has no second key.
#[test]
fn a_script_lacks_a_command_that_the_upstream_would_check_too_little() {
    let (_server, proxy) = newer_stack("");
    let script = |call: &str| format!("EVAL \"return redis.call({call})\" 0");
    let (getex, smove) = (script("'getex', 't:k'"), script("'smove', 't:a', 't:b', 1"));
    let mut reader = proxy.user("reader", "~t:* %R~shared:* +@all");
    reader.fails(&getex, "no permissions to run the 'getex' command");
    reader.is(script("'get', 't:k'"), "nil");
    let mut tenant = proxy.user("tenant", TENANT);
    tenant.is(&getex, "nil");
    tenant.fails(&smove, "no permissions to run the 'smove' command");
    proxy.user("whole", "~* +@all -@admin").is(&smove, "0");
}

#[test]
fn a_script_has_hgetex_beside_read_only_keys_only_if_the_upstream_says_that_it_writes() {
    let script = "EVAL \"return redis.call('hgetex', 't:h', 'fields', 1, 'f')\" 0";
    for (config, expected) in [("", "[nil]"), ("rename-command COMMAND \"\"", "'hgetex'")] {
        let server = Server::with(Kind::Valkey91, config);
        let proxy = Proxy::to(&server.address()).start();
        let reply = proxy.user("reader", "~t:* %R~shared:* +@all").call(script);
        assert!(reply.to_string().contains(expected), "{reply}");
    }
}

#[test]
fn a_new_kind_of_notification_is_only_for_those_who_see_every_key() {
    let (server, proxy) = stack(Kind::Redis82);
    let mut subscribers = [
        proxy.client(),
        proxy.user("tenant", "~t:* &* +@all"),
        proxy.user("shop", "namespace=t ~* &* +@all"),
    ];
    for subscriber in &mut subscribers {
        subscriber.call("PSUBSCRIBE *");
    }
    server.call("PUBLISH __subkeyevent@0__:hset 3:t:h|1:f");
    server.call("PUBLISH t:end now");
    let [admin, tenant, shop] = &mut subscribers;
    admin.receives("pmessage * __subkeyevent@0__:hset 3:t:h|1:f");
    tenant.receives("pmessage * t:end now");
    shop.receives("pmessage * end now");
}

#[test]
fn a_form_whose_keys_cannot_be_found_is_only_for_those_who_have_them_all() {
    let (server, proxy) = newer_stack("deny user=guarded to read on ~private");
    let forms = [
        "STRLEN t:k OR private",
        "MOVE t:k 1 AS private",
        "DBSIZE private",
    ];
    for (user, rules) in [
        ("tenant", TENANT),
        ("guarded", "~* +@all"),
        ("first", "~* db=0,1 +@all"),
        ("shadowed", "~t:* +@all shadow"),
        ("shop", "namespace=shop ~* +@all"),
    ] {
        let mut client = proxy.user(user, rules);
        client.is("STRLEN t:k", "0");
        for form in forms {
            client.fails(form, UNREADABLE);
        }
    }
    for form in forms {
        assert!(!server.has_seen(form));
        proxy.client().call(form);
        assert!(server.has_seen(form));
    }
}

#[test]
fn a_new_form_of_what_the_proxy_has_a_part_in_is_refused_with_the_reason() {
    let (_server, proxy) = newer_stack("");
    let mut admin = proxy.client();
    admin.fails(
        "KEYS * LIMIT",
        "this form of 'keys' is newer than the proxy",
    );
    admin.fails(
        "PUBLISH a m b",
        "this form of 'publish' is newer than the proxy",
    );
    admin.fails("GET k v", "wrong number of arguments");
    admin.fails("MOVE k", "wrong number of arguments");
}

#[test]
fn the_conditions_of_exec_decide_over_all_that_was_queued() {
    let (server, proxy) = newer_stack("");
    let (mut admin, mut tenant) = (proxy.client(), proxy.user("tenant", TENANT));
    tenant.ok("SET t:v 1");
    let script = "EVAL \"return redis.call('incr', KEYS[1])\" 1 t:n";
    for queued in [
        &["INCR t:n"][..],
        &["CLIENT SETNAME ran"],
        &["INCR t:n", script],
    ] {
        commit(&mut admin, queued, "EXEC IFEQ t:v 2").is("nil");
        commit(&mut admin, queued, "EXEC IFEQ t:v 1 NX t:v").is("nil");
    }
    admin.pipeline(&[("GET t:n", "nil"), ("CLIENT GETNAME", "nil")]);
    let queued = ["INCR t:n", script, "CLIENT SETNAME ran"];
    commit(&mut tenant, &queued, "EXEC IFEQ t:v 1 NX t:none").is("[1 2 OK]");
    commit(&mut tenant, &[], "EXEC IFEQ t:v 1").is("[]");

    let mut shop = proxy.user("shop", "namespace=t ~* +@all");
    commit(&mut shop, &["INCR n"], "EXEC NX v IFEQ v v").is("nil");
    assert!(server.has_seen("EXEC NX t:v IFEQ t:v v"));
}

#[test]
fn a_condition_reads_its_key_in_the_database_that_exec_finds() {
    let (server, proxy) = newer_stack("deny user=guarded to read on ~private db=0");
    for (user, rules, cause) in [
        ("tenant", TENANT, "key"),
        ("writer", "%W~* +@all", "key"),
        ("second", "~* db=1 +@all", "database"),
        ("guarded", "~* +@all", "key"),
    ] {
        let (mut client, queued) = (proxy.user(user, rules), ["SELECT 1", "DEL t:k"]);
        let refusal = commit(&mut client, &queued, "EXEC XX t:a IFEQ private guess");
        refusal.fails("EXECABORT Transaction discarded because of: NOPERM");
        refusal.fails(cause);
        commit(&mut client, &queued, "EXEC").is("[OK 0]");
    }
    commit(
        &mut proxy.login("tenant", PASSWORD),
        &[],
        "EXEC IFLT private 5",
    )
    .fails(UNREADABLE);
    assert_eq!(server.real.calls("exec"), 4);
}

#[test]
fn over_a_cluster_conditions_and_fieldsets_reach_the_node_of_their_keys() {
    let node = NewerServer::cluster();
    let proxy = Proxy::to(&format!("redis+cluster://{}", node.address)).start();
    let mut client = proxy.client();
    let script = "EVAL \"return redis.call('incr', KEYS[1])\" 1 {a}n";
    commit(&mut client, &["INCR {a}n", script], "EXEC NX {a}lock").is("[1 2]");
    assert!(node.has_seen("EXEC NX {a}lock"));
    commit(&mut client, &["INCR {a}n"], "EXEC NX {b}lock").fails("CROSSSLOT");
    client.is("GET {a}n", "2");
    client.ok("HIMPORT PREPARE people name");
    client.is("HIMPORT SET h people ann", "people");
}

#[test]
fn a_server_without_conditions_runs_nothing() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut client = proxy.client();
    commit(&mut client, &["SET k v"], "EXEC NX k").fails("EXECABORT");
    client.is("GET k", "nil");
    client.fails("MOVE k 1 REPLACE", "wrong number of arguments");
}

#[test]
fn a_fieldset_stays_with_its_client() {
    let (_server, proxy) = newer_stack("");
    let mut tenant = proxy.user("tenant", TENANT);
    let mut shop = proxy.user("shop", "namespace=shop ~* +@all");
    tenant.ok("HIMPORT PREPARE people name");
    shop.ok("HIMPORT PREPARE goods price");
    // The relay answers with the fieldset that the connection has.
    tenant.is("HIMPORT SET t:h people ann", "people");
    shop.is("HIMPORT SET h goods 5", "goods");
    tenant.fails("HIMPORT SET private people ann", "NOPERM");
}
