//! Over a Cluster, scripts and functions are wherever they are needed.

use sha1::{Digest, Sha1};

use crate::cluster::SPREAD;
use crate::support::*;

const LIBRARY: &str = "#!lua name=lib\nredis.register_function('seven', function() return 7 end)";

for_each!([valkey_9_1 = Kind::Valkey91, redis_6_2 = Kind::Redis62, redis_5_0 = Kind::Redis50]:
    a_script_that_has_run_on_one_node_runs_on_all,
);
for_each!([valkey_9_1 = Kind::Valkey91, redis_7_0 = Kind::Redis70, redis_6_2 = Kind::Redis62]:
    out_of_memory_a_script_may_delete,
    a_tenants_script_learns_no_address,
);

fn sha1(text: &str) -> String {
    hex::encode(Sha1::digest(text))
}

/// A script of its own for each `name`.
fn counter(name: &str) -> String {
    format!("return redis.call('INCR', KEYS[1]) -- {name}")
}

fn a_script_that_has_run_on_one_node_runs_on_all(kind: Kind) {
    let cluster = Cluster::start(kind);
    let proxy = Proxy::to(&cluster.url()).start();
    let vetting = if kind == Kind::Redis50 {
        "script=*"
    } else {
        ""
    };
    let rules = format!("~t:* +@all -script {vetting}");
    let (mut tenant, mut other) = (proxy.user("tenant", &rules), proxy.user("other", &rules));
    let [first, second, third] = SPREAD;
    let eval = |name, key| format!("EVAL \"{}\" 1 {key}", counter(name));
    let evalsha = |name, key| format!("EVALSHA {} 1 {key}", sha1(&counter(name)));

    tenant.is(eval("a", first), "1");
    // Before, it could not have run that there either.
    other.fails(evalsha("a", second), "NOSCRIPT");
    let exists = format!("SCRIPT EXISTS {}", sha1(&counter("a")));
    proxy.client().is(exists, "[0]");
    let (write, script) = (format!("SET {second} 10"), evalsha("a", second));
    tenant
        .transaction(&[&write, &script, &script])
        .is("[OK 11 12]");
    tenant.pipeline(&[(&eval("b", first), "2"), (&evalsha("b", third), "1")]);
    assert_ne!(cluster.nodes[2].calls("eval"), 0);
    let queued = [
        &*evalsha("b", first),
        &eval("c", first),
        &evalsha("c", first),
    ];
    tenant.transaction(&queued).is("[3 4 5]");
    tenant.is(evalsha("c", second), "13");

    // The text is not sent again and again.
    let texts = cluster.nodes[1].calls("eval");
    (14..114).for_each(|n| tenant.is(evalsha("c", second), &n.to_string()));
    assert!(cluster.nodes[1].calls("eval") < texts + 50);

    tenant.fails(["EVAL", "return (", "1", first], "compiling");
    tenant.fails(["EVALSHA", &sha1("return ("), "1", second], "NOSCRIPT");
    proxy.client().ok("SCRIPT FLUSH");
    tenant.fails(evalsha("c", second), "NOSCRIPT");
    tenant.pipeline(&[(&eval("c", first), "6"), (&evalsha("c", second), "114")]);

    // The proxy has never seen this one, which only the first node has.
    cluster.nodes[0].call(["EVAL", &counter("d"), "0"]);
    tenant.ok(["WATCH", first]);
    tenant.transaction(&[&evalsha("d", first)]).is("[7]");
    tenant.ok(["WATCH", second]);
    let refusal = tenant.transaction(&[&write, &evalsha("d", second)]);
    refusal.fails("EXECABORT Transaction discarded because of: NOSCRIPT");
    other.is(["INCR", second], "115");
    tenant.ok(["WATCH", second]);
    tenant.transaction(&[&write]).is("[OK]");
    cluster.move_slot(Cluster::slot(first), 0, 2);
    let refusal = tenant.transaction(&[&format!("DEL {first}"), &evalsha("d", first)]);
    refusal.fails("EXECABORT");
    tenant.is(["GET", first], "7");
}

#[test]
fn scripts_functions_and_settings_survive_a_failover() {
    let cluster = Cluster::with_replicas(Kind::Valkey91);
    let proxy = Proxy::to(&cluster.url()).start();
    let mut admin = proxy.client();
    let (loaded, evaluated) = (counter("loaded"), counter("evaluated"));
    admin.is(["SCRIPT", "LOAD", &loaded], &sha1(&loaded));
    admin.is(["EVAL", &evaluated, "1", "{b}"], "1");
    admin.is(["FUNCTION", "LOAD", LIBRARY], "lib");
    admin.ok("CONFIG SET maxmemory-samples 7");
    admin.ok("CONFIG RESETSTAT");
    admin.ok("CONFIG REWRITE");
    for node in &cluster.nodes {
        eventually("the node has had both", || {
            (node.calls("config|set"), node.calls("config|rewrite")) == (0, 1)
        });
    }
    admin.is("WAIT 1 0", "1");
    cluster.fail_over(3);
    admin.is(["EVALSHA", &sha1(&evaluated), "1", "{b}"], "2");
    admin.is("FCALL seven 1 {b}", "7");
    // One that has kept nothing.
    let other = Proxy::to(&cluster.url()).start();
    other
        .client()
        .is(["EVALSHA", &sha1(&loaded), "1", "{b}"], "3");
    for node in &cluster.nodes {
        node.call("CONFIG GET maxmemory-samples")
            .is("[maxmemory-samples 7]");
    }

    // A frozen replica holds nothing up, and its late reply is nobody's.
    cluster.wait_until_agreed();
    cluster.nodes[4].freeze();
    admin.ok("SCRIPT FLUSH");
    admin.is("RESET", "RESET");
    admin.send("BLPOP {c}q 0");
    cluster.nodes[1].wait_for_blocked(1);
    cluster.nodes[4].thaw();
    for node in &cluster.nodes {
        (node.client()).eventually_is(["SCRIPT", "EXISTS", &sha1(&loaded)], "[0]");
    }
    proxy.client().is("RPUSH {c}q job", "1");
    admin.read().is("[{c}q job]");
}

#[test]
fn a_new_node_gets_scripts_and_functions() {
    let mut cluster = Cluster::start(Kind::Redis70);
    let proxy = Proxy::to(&cluster.url()).start();
    let (mut admin, mut tenant) = (proxy.client(), proxy.user("tenant", TENANT));
    let mut shop = proxy.user("shop", "namespace={b} ~* +@all");
    let (common, own) = (counter("common"), counter("own"));
    admin.is(["SCRIPT", "LOAD", &common], &sha1(&common));
    admin.is(["FUNCTION", "LOAD", LIBRARY], "lib");
    shop.is(["SCRIPT", "LOAD", &own], &sha1(&own));
    let new = cluster.grow("");

    shop.is(["EVALSHA", &sha1(&own), "1", "old"], "1");
    cluster.begin_move(Cluster::slot("b"), 0, new);
    tenant.is("FCALL seven 1 t:{b}", "7");
    shop.is(["EVALSHA", &sha1(&own), "1", "new"], "1");
    tenant.is(["EVALSHA", &sha1(&common), "1", "t:{b}"], "1");
    cluster.nodes[new].call("DBSIZE").is("2");
    // Neither side of a namespace's wall gets the other's.
    shop.fails(["EVALSHA", &sha1(&common), "1", "new"], "NOSCRIPT");
    tenant.fails(["EVALSHA", &sha1(&own), "1", "t:{b}"], "NOSCRIPT");
    cluster.move_slot(Cluster::slot("b"), 0, new);
    let queued = [
        "FCALL seven 1 t:{b}",
        &format!("EVALSHA {} 1 t:{{b}}", sha1(&common)),
    ];
    tenant.transaction(&queued).is("[7 2]");
}

#[test]
fn the_scripts_that_are_kept_are_bounded() {
    let cluster = Cluster::start(Kind::Valkey91);
    let proxy = Proxy::to(&cluster.url())
        .flag("namespace-script-cache", "64kb")
        .start();
    let (mut flooder, mut other) = (proxy.user("flooder", TENANT), proxy.user("other", TENANT));
    let script = |n: usize| format!("return {n} -- {}", "x".repeat(4000));
    other.is(["EVAL", &script(99), "1", SPREAD[0]], "99");
    (0..40).for_each(|n| flooder.is(["EVAL", &script(n), "1", SPREAD[0]], &n.to_string()));
    flooder.fails(["EVALSHA", &sha1(&script(0)), "1", SPREAD[1]], "NOSCRIPT");
    flooder.is(["EVALSHA", &sha1(&script(39)), "1", SPREAD[1]], "39");
    other.is(["EVALSHA", &sha1(&script(99)), "1", SPREAD[1]], "99");
}

#[test]
fn a_namespace_keeps_a_script_that_others_push_out_of_a_node() {
    let cluster = Cluster::start(Kind::Valkey91);
    let proxy = Proxy::to(&cluster.url()).start();
    let (mut flooder, mut shop) = (
        proxy.client(),
        proxy.user("shop", "namespace=shop ~* +@all"),
    );
    let evalsha = ["EVALSHA", &sha1("return 1"), "1", "{a}"];
    for round in 0..3 {
        shop.is("EVAL 'return 1' 1 {a}", "1");
        shop.is(evalsha, "1");
        flooder.send_all((0..520).map(|n| format!("EVAL 'return 0 -- {round} {n}' 1 {{a}}")));
        (0..520).for_each(|_| flooder.read().is("0"));
        shop.is(evalsha, "1");
    }
}

#[test]
fn a_pipeline_does_not_repeat_a_long_text_for_each_call() {
    let cluster = Cluster::start(Kind::Valkey91);
    let proxy = Proxy::to(&cluster.url()).start();
    let (mut client, script) = (proxy.client(), counter(&"x".repeat(100_000)));
    let digest = client.call(["SCRIPT", "LOAD", &script]).text();
    client.send_all((0..500).map(|_| format!("EVALSHA {digest} 1 {{b}}")));
    (1..=500).for_each(|n| client.read().is(&n.to_string()));
    let texts = cluster.nodes[0].calls("eval");
    assert!(texts < 50, "{texts}");
}

#[test]
fn scripts_for_a_frozen_replica_hold_nobody_up() {
    let cluster = Cluster::with(Kind::Valkey91, 4, "");
    let proxy = Proxy::to(&cluster.url())
        .flag("maxmemory-clients", "64mb")
        .flag("upstream-timeout", "0")
        .start();
    // It stays listed, as it does for a while whatever this setting is.
    proxy.client().ok("CONFIG SET cluster-node-timeout 600000");
    cluster.nodes[3].freeze();
    let (mut loader, script) = (proxy.client(), counter(&"x".repeat(3 << 20)));
    for _ in 0..4 {
        loader.is(["SCRIPT", "LOAD", &script], &sha1(&script));
        loader.is("GET {a}", "nil");
    }
}

#[test]
fn a_new_primary_has_the_functions_as_they_are_now() {
    let mut cluster = Cluster::start(Kind::Redis70);
    let proxy = Proxy::to(&cluster.url()).start();
    let mut admin = proxy.client();
    let new = cluster.grow("min-replicas-to-write 1");
    admin.is(["FUNCTION", "LOAD", LIBRARY], "lib");
    // The first copy is refused.
    cluster.begin_move(Cluster::slot("b"), 0, new);
    admin.is("DBSIZE", "0");
    let mut node = cluster.nodes[new].client();
    node.ok("CONFIG SET min-replicas-to-write 0");
    admin.eventually_is("FCALL seven 1 {b}", "7");

    // It has a copy but no slot, as also after `redis-cli --cluster add-node`.
    for removal in ["FUNCTION DELETE lib", "FUNCTION FLUSH"] {
        for node in &cluster.nodes {
            (node.client()).ok(format!("CLUSTER SETSLOT {} STABLE", Cluster::slot("b")));
        }
        admin.ok(removal);
        admin.is(
            ["FUNCTION", "LOAD", &LIBRARY.replace("lib", "other")],
            "other",
        );
        admin.ok("FUNCTION DELETE other");
        cluster.begin_move(Cluster::slot("b"), 0, new);
        admin.fails("FCALL seven 1 {b}", "Function not found");
        admin.is(["FUNCTION", "LOAD", LIBRARY], "lib");
    }
}

fn out_of_memory_a_script_may_delete(kind: Kind) {
    let cluster = Cluster::start(kind);
    let proxy = Proxy::to(&cluster.url()).start();
    let mut tenant = proxy.user("tenant", TENANT);
    let delete = "return redis.call('DEL', KEYS[1])";
    tenant.ok("MSET t:{a} 1 t:{b} 2 t:{c} 3 t:{c}2 4");
    proxy.client().ok("CONFIG SET maxmemory 1");
    tenant.fails("SET t:{a} 2", "OOM");
    tenant.pipeline(&[
        (&format!("EVAL \"{delete}\" 1 t:{{a}}"), "1"),
        ("GET t:{a}", "nil"),
        (&format!("EVALSHA {} 1 t:{{b}}", sha1(delete)), "1"),
        (&format!("EVALSHA {} 1 t:{{b}}", sha1(delete)), "0"),
        ("EXISTS t:{b}", "0"),
    ]);
    tenant.fails(["EVAL", &counter(""), "1", "t:{c}"], "OOM");

    // What reads like a redirect is not followed, since the script has run.
    let forged = format!(
        "MOVED {} {}",
        Cluster::slot("c"),
        cluster.nodes[1].address()
    );
    let forger =
        "redis.call('DEL', KEYS[redis.call('EXISTS', KEYS[1], KEYS[2])]) return {err=ARGV[1]}";
    let reply = tenant.call(["EVAL", forger, "2", "t:{c}", "t:{c}2", &forged]);
    // Valkey queues a script whatever its memory, so there the error is known to be the script's.
    reply.fails(match kind {
        Kind::Valkey91 => &forged,
        _ => "may have been executed",
    });
    tenant.is("MGET t:{c} t:{c}2", "[3 nil]");
}

fn a_tenants_script_learns_no_address(kind: Kind) {
    let cluster = Cluster::start(kind);
    let proxy = Proxy::to(&cluster.url()).start();
    let mut tenant = proxy.user("tenant", "~t:* &t:* +@all");
    let id = cluster.nodes[1].call("CLUSTER MYID").text();
    let script = "return redis.call(unpack(ARGV))";
    let mut call = |words: &str| tenant.call(format!("EVAL \"{script}\" 0 {words}"));
    for words in [
        "CLUSTER NODES",
        "cluster slots",
        "CLUSTER SHARDS",
        "CLUSTER LINKS",
        &format!("CLUSTER REPLICAS {id}"),
        &format!("CLUSTER SLAVES {id}"),
        "INFO replication",
        "ROLE",
        "CONFIG GET cluster-announce-ip",
    ] {
        let reply = call(words);
        assert!(reply.is_error(), "{words}: {reply}");
    }
    call("CLUSTER KEYSLOT b").is("3300");
}

#[test]
fn a_transaction_is_not_sent_to_a_node_too_busy_to_say_whether_it_has_a_script() {
    let cluster = Cluster::with(Kind::Valkey91, 3, "lua-time-limit 10");
    let proxy = Proxy::to(&cluster.url()).start();
    let (mut client, node) = (proxy.client(), &cluster.nodes[Cluster::first_owner("a")]);
    client.is("EVAL 'return 1' 1 a", "1");
    let (mut spinner, mut admin) = (node.client(), node.client());
    let execs = || {
        let stats = node.call("INFO commandstats").text();
        (stats.lines().find(|line| line.contains("_exec:"))).map(str::to_owned)
    };
    let before = execs();
    spinner.send("EVAL 'while true do end' 0");
    eventually("the node is busy", || admin.call("PING").is_error());
    let unknown = format!("EVALSHA {} 1 a", sha1("return 2"));
    let refusal = client.transaction(&["SET a half", &unknown]);
    refusal.fails("EXECABORT Transaction discarded because of: BUSY");
    admin.ok("SCRIPT KILL");
    assert!(spinner.read().is_error());
    assert_eq!(execs(), before);
}
