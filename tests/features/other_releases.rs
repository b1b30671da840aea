//! What only Valkey 9.0 and Redis 8.8 can show.

use crate::support::*;

#[test]
#[ignore = "run by scripts/test-other-releases"]
fn a_script_cannot_expire_a_read_only_field_on_valkey_9_0() {
    let (server, proxy) = stack(Kind::Valkey90);
    server.call("HSET shared:h f v").is("1");
    let script = "return redis.call('hgetex', ARGV[1], 'pxat', 1, 'fields', 1, 'f')";
    let mut reader = proxy.user("reader", "%R~shared:* +@all");
    reader.fails(["EVAL", script, "0", "shared:h"], "permissions");
    server.call("HGET shared:h f").is("v");
    let mut owner = proxy.user("owner", "~shared:* +@all");
    owner.is(["EVAL", script, "0", "shared:h"], "[v]");
}

#[test]
#[ignore = "run by scripts/test-other-releases"]
fn nor_on_a_clusters_one_node_with_valkey_9_0() {
    let kinds = [Kind::Valkey91, Kind::Valkey91, Kind::Valkey90];
    let cluster = Cluster::of(kinds.map(|kind| Cluster::node(kind, "")).into());
    let proxy = Proxy::to(&cluster.url()).start();
    let (key, old) = ("shared:{a}", &cluster.nodes[2]);
    old.call(["HSET", key, "f", "v"]).is("1");
    let script = "return redis.call('hgetex', ARGV[1], 'pxat', 1, 'fields', 1, 'f')";
    let mut reader = proxy.user("reader", "%R~shared:* ~own:* +eval +hgetex");
    reader.fails(["EVAL", script, "1", "own:{a}", key], "permissions");
    old.call(["HGET", key, "f"]).is("v");
}

#[test]
#[ignore = "run by scripts/test-other-releases"]
fn the_new_commands_of_redis_8_8_are_checked_and_translated() {
    let (server, proxy) = stack(Kind::Redis88);
    let mut tenant = proxy.user("tenant", TENANT);
    let mut shop = proxy.user("shop", "namespace=shop ~* +@all");
    for (request, reply) in [
        ("ARSET KEY:array 0 a b", "2"),
        ("ARGET KEY:array 1", "b"),
        ("INCREX KEY:n BYINT 2", "[2 2]"),
        ("MSETEX 2 t:a 1 KEY:b 2 EX 100", "1"),
        ("DELEX KEY:b IFEQ 2", "1"),
        ("EVAL \"return redis.call('ARGET', 'KEY:array', 0)\" 0", "a"),
    ] {
        tenant.is(request.replace("KEY", "t"), reply);
        tenant.fails(request.replace("KEY", "private"), "permissions");
        shop.is(request.replace("KEY", "private"), reply);
    }
    server.call("KEYS private*").is("[]");
    server.call("ARGET shop:private:array 0").is("a");
    for request in ["HOTKEYS GET", "TRIMSLOTS RANGES 1 0 1"] {
        tenant.fails(request, "NOPERM");
        shop.fails(request, "NOPERM");
    }
}

#[test]
#[ignore = "run by scripts/test-other-releases"]
fn the_subkey_notifications_of_redis_8_8_name_no_hidden_key() {
    let server = Server::with(Kind::Redis88, "notify-keyspace-events hSTIV");
    let proxy = Proxy::to(&server.address()).start();
    let (mut admin, mut tenant) = (proxy.client(), proxy.user("tenant", "~t:* &* +@all"));
    admin.call("PSUBSCRIBE *");
    tenant.call("PSUBSCRIBE *");
    server.call("HSET private f v");
    server.call("PUBLISH end now");
    admin.receives("pmessage * __subkeyspace@0__:private hset|1:f");
    tenant.receives("pmessage * end now");
}
