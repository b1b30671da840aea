//! The mirror user confines a script, and vetting lifts that.

use crate::support::*;
use crate::{ALL, enforcing, keys_of, sha1_of, tenant, tenant_with};

const LISTINGS: [&str; 2] = [
    "return redis.call('keys', '*')",
    "return redis.call('scan', 0, 'count', 1000)[2]",
];

for_each!([
    valkey_9_1 = Kind::Valkey91,
    redis_8_2 = Kind::Redis82,
    redis_7_0 = Kind::Redis70,
    redis_6_2 = Kind::Redis62
]: skipping_the_preamble_leads_nowhere, a_listing_is_refused_with_the_rule_that_would_vet_it,
    a_script_without_keys_gains_no_right_to_the_empty_one);

on_every_upstream!(
    a_vetted_script_lists_the_namespace,
    no_script_reaches_the_whole_server,
    the_settings_of_cjson_stay_in_their_script
);

fn skipping_the_preamble_leads_nowhere(kind: Kind) {
    let (server, proxy) = stack(kind);
    server
        .client()
        .ok("MSET k bare blog:k blog shop:k own SHOP:k upper");
    let mut shop = tenant(&proxy, "shop");
    let untranslated = |call: &str| format!("EVAL 'return _G.redis.call(unpack(ARGV))' 0 {call}");
    shop.is(untranslated("get shop:k"), "own");
    for call in [
        "get k",
        "get blog:k",
        "get SHOP:k",
        "del blog:k",
        "keys *",
        "keys shop:*",
        "scan 0",
        "dbsize",
        "info",
        "flushall",
        "publish blog:news v",
        "sort shop:none by * get *",
    ] {
        shop.fails(untranslated(call), "");
    }
    assert_eq!(keys_of(&server).len(), 4);
}

fn a_listing_is_refused_with_the_rule_that_would_vet_it(kind: Kind) {
    let (_server, proxy) = stack(kind);
    let mut shop = tenant(&proxy, "shop");
    shop.ok("SET k v");
    for script in LISTINGS {
        let (eval, rule) = (["EVAL", script, "0"], format!("script={}", sha1_of(script)));
        shop.fails(eval, &rule);
        proxy.client().ok(["ACL", "SETUSER", "shop", &rule]);
        shop.is(eval, "[k]");
        shop.is(["EVALSHA", &sha1_of(script), "0"], "[k]");
    }
}

fn a_vetted_script_lists_the_namespace(kind: Kind) {
    let (server, proxy) = stack(kind);
    server
        .client()
        .ok("MSET cart:0 v blog:cart:0 v shop:cart:1 v shop:order:1 v");
    let mut shop = tenant_with(&proxy, "shop", &format!("{ALL} script=*"));
    for script in LISTINGS {
        assert_eq!(
            shop.call(["EVAL", script, "0"]).sorted(),
            ["cart:1", "order:1"]
        );
    }
    let matching = "return redis.call('scan', 0, 'MATCH', 'c*', 'count', 1000)[2]";
    shop.is(["EVAL", matching, "0"], "[cart:1]");
    let flush = "for _, key in ipairs(redis.call('keys', ARGV[1])) do redis.call('del', key) end";
    shop.is(["EVAL", flush, "0", "*"], "nil");
    assert_eq!(keys_of(&server), ["blog:cart:0", "cart:0"]);
}

fn no_script_reaches_the_whole_server(kind: Kind) {
    let (server, proxy) = stack(kind);
    server.client().ok("SET k v");
    let mut shop = tenant_with(&proxy, "shop", &format!("{ALL} script=*"));
    for call in [
        "flushdb",
        "FLUSHALL",
        "swapdb 0 1",
        "info",
        "lastsave",
        "pubsub numpat",
    ] {
        shop.fails(
            format!("EVAL 'return redis.call(unpack(ARGV))' 0 {call}"),
            "NOPERM",
        );
    }
    assert_eq!(keys_of(&server), ["k"]);
}

for_each!([
    on_redis_5 = (Kind::Redis50, ""),
    by_choice = (Kind::Valkey91, "--script-mirrors no")
]: without_mirrors_only_vetted_scripts_run);

fn without_mirrors_only_vetted_scripts_run((kind, flags): (Kind, &str)) {
    let (server, proxy) = stack_with(kind, flags);
    let script = "return redis.call('incr', 'k')";
    let rule = format!("script={}", sha1_of(script));
    tenant(&proxy, "shop").fails(["EVAL", script, "0"], &rule);
    tenant_with(&proxy, "shop", &format!("{ALL} {rule}")).is(["EVAL", script, "0"], "1");
    assert_eq!(keys_of(&server), ["shop:k"]);
}

fn a_script_without_keys_gains_no_right_to_the_empty_one(kind: Kind) {
    let (server, proxy) = stack(kind);
    let mut user = proxy.user("u", "namespace={r} ~pub:* +@all");
    user.fails(["EVAL", "return redis.call('set', '', 'x')", "0"], "");
    assert!(keys_of(&server).is_empty());
    if kind >= Kind::Redis70 {
        user.ok(["EVAL", "return redis.call('set', 'pub:k', 'x')", "0"]);
    }
}

fn the_settings_of_cjson_stay_in_their_script(kind: Kind) {
    let (server, proxy) = stack(kind);
    let mut shop = tenant_with(&proxy, "shop", &format!("{ALL} script=*"));
    let exact = "EVAL 'return cjson.encode(1234.56)' 0";
    let rough = "EVAL 'cjson.encode_number_precision(1) return cjson.encode(1234.56)' 0";
    shop.is(rough, "1e+03");
    server
        .client()
        .pipeline(&[(exact, "1234.56"), (rough, "1e+03")]);
    shop.is(exact, "1234.56");
}

#[test]
fn in_shadow_mode_a_script_is_no_way_to_a_dangerous_command() {
    let (_server, proxy) = enforcing("deny user=guarded to restore,sort");
    for (name, rules, is_allowed) in [
        ("lacking", "~* +@all -@dangerous", false),
        ("narrow", "~other +@all", false),
        ("elsewhere", "~* +@all db=1", false),
        ("guarded", "~* +@all", false),
        ("holding", "~* +@all", true),
    ] {
        let mut client = tenant_with(&proxy, name, &format!("{rules} shadow"));
        client.is(["EVAL", "return redis.call('rpush', 'l', 1)", "0"], "1");
        for call in [
            "'sort', 'l'",
            "'restore', 'copy', 0, redis.call('dump', 'l')",
        ] {
            let reply = client.call(["EVAL", &format!("return redis.call({call})"), "0"]);
            assert_eq!(!reply.is_error(), is_allowed, "{name}: {call}");
        }
    }
}

#[test]
fn nothing_keeps_a_vetted_script_inside() {
    let (server, proxy) = stack(Kind::Valkey91);
    server.client().ok("SET blog:k blog");
    tenant_with(&proxy, "shop", &format!("{ALL} script=*")).pipeline(&[
        ("EVAL \"return _G.redis.call('get', 'blog:k')\" 0", "blog"),
        ("EVAL \"return _G.redis.call('flushall')\" 0", "OK"),
    ]);
    assert!(keys_of(&server).is_empty());
}

#[test]
fn what_scripts_cannot_call_mostly_aborts_an_unvetted_ones_transaction() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut unvetted = tenant(&proxy, "shop");
    let mut vetted = tenant_with(&proxy, "blog", &format!("{ALL} script=*"));
    // Whether a vetted script, an unvetted one and the latter's transaction may have them.
    for (calls, expected) in [
        (
            "FLUSHDB,FLUSHALL,INFO,ROLE,WAIT 0 0,WAITAOF 0 0 0,CLUSTER INFO,READONLY,READWRITE,\
             SUBSCRIBE c,PSUBSCRIBE c,CONFIG GET databases",
            [false, false, false],
        ),
        (
            "PUBSUB NUMPAT,ASKING,CLIENT TRACKING off",
            [false, false, true],
        ),
        (
            "KEYS *,SCAN 0,DBSIZE,PUBSUB CHANNELS,GEORADIUS k 0 0 1 m,GEORADIUSBYMEMBER k m 1 m,\
             PFMERGE h",
            [true, false, false],
        ),
        ("RANDOMKEY", [true, false, true]),
        ("CLUSTER KEYSLOT k,SORT k,SORT_RO k", [true, true, true]),
    ] {
        for call in calls.split(',') {
            let script = format!("EVAL 'return redis.call(unpack(ARGV))' 0 {call}");
            unvetted.pipeline(&[("MULTI", "OK"), ("EVAL 'return 1' 0", "QUEUED")]);
            unvetted.call(call);
            let exec = unvetted.call("EXEC");
            let replies = [vetted.call(&script), unvetted.call(&script), exec];
            // This server has no Cluster, and says so to what gets through.
            let works = |reply: &Reply| !reply.is_error() || reply.is_error_with("cluster support");
            assert_eq!(
                replies.each_ref().map(works),
                expected,
                "{call}: {replies:?}"
            );
        }
    }
}

#[test]
fn an_unvetted_script_sorts_from_redis_7_on_and_without_patterns() {
    for kind in [Kind::Redis62, Kind::Redis70, Kind::Valkey91] {
        let (_server, proxy) = stack(kind);
        let mut shop = tenant(&proxy, "shop");
        shop.is("RPUSH l 1", "1");
        for (options, works) in [
            ("", kind >= Kind::Redis70),
            ("BY w:*", false),
            ("GET w:*", false),
        ] {
            let reply = shop.call(format!(
                "EVAL 'return redis.call(unpack(ARGV))' 0 SORT l {options}"
            ));
            assert_eq!(!reply.is_error(), works, "{kind:?} {options}: {reply}");
        }
    }
}
