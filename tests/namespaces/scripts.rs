//! A script sees only the client's names, wherever it gets them from.

use crate::support::*;
use crate::{ALL, keys_of, sha1_of, tenant, tenant_with};

on_every_upstream!(
    keys_may_come_from_anywhere,
    a_script_sees_its_keys_and_arguments_as_they_were_sent,
    a_number_is_the_key_that_the_server_would_make_of_it,
    movable_keys_are_found,
    a_body_may_have_199_locals,
    errors_name_the_clients_lines_and_digest,
    odd_bodies_run_as_on_a_bare_server
);

/// Its scripts are vetted only where there are no mirrors.
fn scripting(kind: Kind) -> (Server, Proxy, Client) {
    let (server, proxy) = stack(kind);
    let vetting = if kind == Kind::Redis50 {
        "script=*"
    } else {
        ""
    };
    let shop = tenant_with(&proxy, "shop", &format!("{ALL} {vetting}"));
    (server, proxy, shop)
}

/// Asserts that each script gets the same reply in a namespace as on an empty server.
#[track_caller]
fn assert_as_on_a_bare_server(kind: Kind, scripts: &[&str]) {
    let ((_server, _proxy, mut shop), bare) = (scripting(kind), Server::start(kind));
    for script in scripts {
        let (eval, by_digest) = (["EVAL", script, "0"], ["EVALSHA", &sha1_of(script), "0"]);
        for request in [eval, by_digest] {
            assert_eq!(shop.call(request), bare.call(request), "{script:.200}");
        }
    }
    assert_eq!(shop.call("KEYS *").sorted(), keys_of(&bare));
}

fn keys_may_come_from_anywhere(kind: Kind) {
    let (server, _proxy, mut shop) = scripting(kind);
    shop.ok("SET pointer stored");
    let script = "local call = redis.call
        call('set', KEYS[1], 1)
        call('SET', KEYS[1] .. '.stem', 1)
        call('Set', 'before.' .. KEYS[1], 1)
        redis.pcall('set', ARGV[1], 1)
        redis['call']('mset', 'constant', 1, call('get', 'pointer'), 1)
        return call('exists', KEYS[1], 'constant', 'stored')";
    shop.is(["EVAL", script, "1", "declared", "argument"], "3");
    let names = [
        "argument",
        "before.declared",
        "constant",
        "declared",
        "declared.stem",
        "pointer",
        "stored",
    ];
    assert_eq!(keys_of(&server), names.map(|name| format!("shop:{name}")));
}

fn a_script_sees_its_keys_and_arguments_as_they_were_sent(kind: Kind) {
    let (_server, _proxy, mut shop) = scripting(kind);
    shop.pipeline(&[
        ("EVAL 'return {#KEYS, #ARGV}' 0", "[0 0]"),
        ("EVAL 'return {#KEYS, #ARGV}' 1 '' ''", "[1 1]"),
        (
            "EVAL 'return {KEYS, ARGV}' 2 a shop:b shop:c",
            "[[a shop:b] [shop:c]]",
        ),
        ("EVAL 'return 1' 2 a", "-ERR"),
        ("EVAL 'return 1' -1", "-ERR"),
    ]);
}

fn a_number_is_the_key_that_the_server_would_make_of_it(kind: Kind) {
    let numbers = [
        "7",
        "-1",
        "1.5",
        "0.1",
        "1/3",
        "1e15",
        "2^53",
        "1e21",
        "0.0001",
        "123456789012345678",
    ];
    let scripts = numbers.map(|number| format!("return redis.call('set', {number}, 'v')"));
    assert_as_on_a_bare_server(kind, &scripts.each_ref().map(String::as_str));
}

fn movable_keys_are_found(kind: Kind) {
    let mut scripts = vec![
        "redis.call('zadd', 'a', 1, 'x') return redis.call('zadd', 'b', 2, 'y')",
        "return redis.call('zunionstore', 'sum', 2, 'a', 'b', 'weights', 1, 2)",
        "return redis.call('zinterstore', 'both', '2', 'a', 'sum')",
    ];
    if kind >= Kind::Redis70 {
        scripts.extend([
            "return redis.call('zmpop', 2, 'none', 'sum', 'min')",
            "return redis.call('zdiff', 2, 'a', 'b')",
        ]);
    }
    assert_as_on_a_bare_server(kind, &scripts);
}

fn a_body_may_have_199_locals(kind: Kind) {
    let scripts = [197, 199, 200].map(|count| {
        let locals: String = (0..count)
            .map(|n| format!("local v{n} = 'k{n}'\n"))
            .collect();
        format!("{locals}return redis.call('incr', v{})", count - 1)
    });
    assert_as_on_a_bare_server(kind, &scripts.each_ref().map(String::as_str));
}

fn errors_name_the_clients_lines_and_digest(kind: Kind) {
    let mut scripts = vec![
        "local a\n\nerror('boom')",
        "local a\nreturn a.b",
        "local a\n\nreturn undefined",
        "local a\nthis is not Lua",
        "redis.call('set', 'k', 'v')\n\nredis.call('lpop', 'k')\nreturn 1",
        "local function pop()\n  redis.call('lpop', 'k')\nend\npop()",
    ];
    if kind >= Kind::Redis70 {
        scripts.push("#!lua\nlocal a\nredis.call('lpop', 'k')\nreturn 1");
    }
    assert_as_on_a_bare_server(kind, &scripts);
}

fn odd_bodies_run_as_on_a_bare_server(kind: Kind) {
    assert_as_on_a_bare_server(
        kind,
        &[
            "",
            "return 1 -- a comment without a line end",
            "--[[ a\nlong comment ]] return 2",
            "local redis = redis return redis.call('incr', 'k')",
            "return {redis.sha1hex(''), redis.status_reply('fine'), redis.LOG_WARNING}",
            "return {pcall(redis.call, 'incr', 'k')}",
        ],
    );
}

#[test]
fn valkeys_name_for_redis_is_translated_too() {
    assert_as_on_a_bare_server(Kind::Valkey91, &["return server.call('incr', 'k')"]);
}

for_each!([valkey_9_1 = Kind::Valkey91, redis_8_2 = Kind::Redis82, redis_7_0 = Kind::Redis70]:
    the_flags_of_a_shebang_hold, acl_check_cmd_takes_the_clients_names, fcall_gets_real_keys_and_no_preamble);

fn the_flags_of_a_shebang_hold(kind: Kind) {
    let (server, _proxy, mut shop) = scripting(kind);
    let write = |flags: &str| format!("#!lua flags={flags}\nreturn redis.call('set', 'k', 'v')");
    shop.fails(["EVAL", &write("no-writes"), "0"], "read-only");
    shop.fails(["EVAL", &write("nonsense"), "0"], "flag");
    server.client().ok("CONFIG SET maxmemory 1");
    shop.fails(["EVAL", &write("no-cluster"), "0"], "OOM");
    shop.ok(["EVAL", &write("allow-oom"), "0"]);
    assert_eq!(keys_of(&server), ["shop:k"]);
}

fn acl_check_cmd_takes_the_clients_names(kind: Kind) {
    let (_server, proxy) = stack(kind);
    let mut shop = tenant_with(&proxy, "shop", "~cart:* &news +@all");
    for (call, verdict) in [
        ("get cart:1", "1"),
        ("get order:1", "nil"),
        ("get shop:cart:1", "nil"),
        ("publish news v", "1"),
        ("flushall", "nil"),
    ] {
        shop.is(
            format!("EVAL 'return redis.acl_check_cmd(unpack(ARGV))' 0 {call}"),
            verdict,
        );
    }
}

fn fcall_gets_real_keys_and_no_preamble(kind: Kind) {
    let (server, proxy) = stack(kind);
    let library = "#!lua name=library
        redis.register_function('put', function(keys, args)
            redis.call('set', keys[1], args[1])
            return {keys, args}
        end)
        redis.register_function('peek', function(_, args) return redis.call('get', args[1]) end)";
    server.client().is(["FUNCTION", "LOAD", library], "library");
    server.client().ok("SET k bare");
    let mut shop = tenant(&proxy, "shop");
    shop.pipeline(&[("FCALL put 1 k v", "[[shop:k] [v]]"), ("GET k", "v")]);
    shop.fails("FCALL peek 0 k", "");
    shop.fails(["FUNCTION", "LOAD", "REPLACE", library], "NOPERM");
}

#[test]
fn a_draw_from_an_empty_namespace_is_the_servers_own_null() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut shop = tenant_with(&proxy, "shop", &format!("{ALL} script=*"));
    for protocol in [2, 3] {
        let script = format!("redis.setresp({protocol}) return tostring(redis.call('randomkey'))");
        let request = ["EVAL", &script, "0"];
        shop.is(request, &server.call(request).text());
    }
}

on_every_upstream!(
    a_script_has_server_as_a_name_for_redis,
    an_error_in_a_tail_call_names_the_first_line
);

fn a_script_has_server_as_a_name_for_redis(kind: Kind) {
    let (server, _proxy, mut shop) = scripting(kind);
    shop.is(["EVAL", "return server.call('incr', 'k')", "0"], "1");
    assert_eq!(keys_of(&server), ["shop:k"]);
}

fn an_error_in_a_tail_call_names_the_first_line(kind: Kind) {
    let (_server, _proxy, mut shop) = scripting(kind);
    let script = "redis.call('set', 'k', 'v')\n\nreturn redis.call('lpop', 'k')";
    shop.fails(["EVAL", script, "0"], "user_script:1");
}

for_each!([valkey_9_1 = Kind::Valkey91, redis_8_2 = Kind::Redis82]: a_tiny_fraction_is_spelled_as_in_c);

fn a_tiny_fraction_is_spelled_as_in_c(kind: Kind) {
    let (server, _proxy, mut shop) = scripting(kind);
    shop.ok(["EVAL", "return redis.call('set', 0.0000001, 'v')", "0"]);
    assert_eq!(keys_of(&server), ["shop:1e-07"]);
}
