//! Each namespace has a script cache of its own, under the digests of the clients' texts.

use crate::support::*;
use crate::{ALL, sha1_of, tenant, tenant_with};

const COUNTER: &str = "return redis.call('incr', 'count')";

on_every_upstream!(each_namespace_loads_and_flushes_for_itself);

fn load(client: &mut Client, script: &str) -> String {
    let digest = sha1_of(script);
    client.is(["SCRIPT", "LOAD", script], &digest);
    digest
}

fn each_namespace_loads_and_flushes_for_itself(kind: Kind) {
    let (server, proxy) = stack(kind);
    let rules = format!("{ALL} script={}", sha1_of(COUNTER));
    let [mut shop, mut blog] = ["shop", "blog"].map(|name| tenant_with(&proxy, name, &rules));
    let digest = load(&mut server.client(), COUNTER);
    let (exists, run) = (
        format!("SCRIPT EXISTS {digest}"),
        format!("EVALSHA {digest} 0"),
    );
    let unknown = [(&*exists, "[0]"), (&*run, "-NOSCRIPT")];
    shop.pipeline(&unknown);
    load(&mut shop, COUNTER);
    shop.pipeline(&[(&exists, "[1]"), (&run, "1"), (&run.to_uppercase(), "2")]);
    proxy.login("shop", PASSWORD).is(&run, "3");
    blog.pipeline(&unknown);
    blog.is(["EVAL", COUNTER, "0"], "1");
    shop.ok("SCRIPT FLUSH");
    shop.pipeline(&unknown);
    blog.is(&run, "2");
    server.client().is(&exists, "[1]");
}

#[test]
fn all_tenants_share_one_script_at_the_upstream() {
    let (server, proxy) = stack(Kind::Valkey91);
    let cached = || server.stat("number_of_cached_scripts");
    let before = cached();
    for name in ["shop", "blog", "{wiki}"] {
        load(&mut tenant(&proxy, name), COUNTER);
    }
    assert_eq!(cached(), before + 1);
}

#[test]
fn what_the_upstream_has_lost_is_sent_again() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut shop = tenant(&proxy, "shop");
    let digest = load(&mut shop, COUNTER);
    for count in ["1", "2"] {
        server.client().ok("SCRIPT FLUSH");
        shop.is(["SCRIPT", "EXISTS", &digest], "[1]");
        shop.is(["EVALSHA", &digest, "0"], count);
    }
    let before = server.calls("evalsha");
    eventually("the digest is sent in place of the text", || {
        shop.call(["EVALSHA", &digest, "0"]).integer();
        server.calls("evalsha") > before
    });
}

#[test]
fn pushing_a_script_out_of_the_upstream_does_not_show_whether_another_runs_it() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut shop = tenant(&proxy, "shop");
    shop.is(["EVAL", COUNTER, "0"], "1");
    for number in 0..510 {
        shop.call(["EVAL", &format!("return {number}"), "0"])
            .integer();
    }
    shop.is(["EVALSHA", &sha1_of(COUNTER), "0"], "2");
}

#[test]
fn a_script_that_was_refused_is_not_known_though_another_has_loaded_it() {
    let (_server, proxy) = stack(Kind::Redis62);
    let mut shop = tenant(&proxy, "shop");
    load(&mut tenant(&proxy, "blog"), COUNTER);
    shop.fails("SCRIPT LOAD 'not Lua'", "compiling");
    for (command, script) in [("EVAL", "not Lua"), ("EVAL_RO", COUNTER)] {
        let digest = sha1_of(script);
        shop.pipeline(&[
            (&format!("{command} \"{script}\" 0"), "-ERR"),
            (&format!("SCRIPT EXISTS {digest}"), "[0]"),
            (&format!("EVALSHA {digest} 0"), "-NOSCRIPT"),
        ]);
    }
}

#[test]
fn a_full_cache_forgets_only_its_own_namespaces_scripts() {
    let (_server, proxy) = stack_with(Kind::Valkey91, "--namespace-script-cache 64kb");
    let (mut shop, mut blog) = (tenant(&proxy, "shop"), tenant(&proxy, "blog"));
    let kept = load(&mut blog, COUNTER);
    let script = |number| format!("return {number} --{}", "x".repeat(8 * 1024));
    let digests: Vec<_> = (0..40)
        .map(|number| load(&mut shop, &script(number)))
        .collect();
    let known = shop.call(format!("SCRIPT EXISTS {}", digests.join(" ")));
    let count: i64 = known.items().iter().map(Reply::integer).sum();
    assert!((1..=8).contains(&count), "{known}");
    shop.fails(["EVALSHA", &digests[0], "0"], "NOSCRIPT");
    shop.is(["EVALSHA", &digests[39], "0"], "39");
    blog.is(["EVALSHA", &kept, "0"], "1");
    shop.is(
        [
            "EVAL",
            &format!("return 1 --{}", "x".repeat(128 * 1024)),
            "0",
        ],
        "1",
    );
}

#[test]
fn a_script_that_is_lost_right_after_a_run_gets_one_noscript_at_most() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut shop = tenant(&proxy, "shop");
    let run = format!("EVALSHA {} 0", load(&mut shop, "return 7"));
    eventually("the digest is sent in place of the text", || {
        shop.is(&run, "7");
        server.calls("evalsha") > 0
    });
    server.client().ok("SCRIPT FLUSH");
    let first = shop.call(&run);
    assert!(first.is_error_with("NOSCRIPT") || first.integer() == 7);
    shop.is(&run, "7");
}

#[test]
fn script_flush_takes_its_options_over_redis_5() {
    let (_server, proxy) = stack(Kind::Redis50);
    let mut shop = tenant(&proxy, "shop");
    for option in ["SYNC", "ASYNC"] {
        let digest = load(&mut shop, COUNTER);
        shop.ok(["SCRIPT", "FLUSH", option]);
        shop.is(["SCRIPT", "EXISTS", &digest], "[0]");
    }
}

#[test]
fn the_preamble_adds_about_10_kib() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut shop = tenant(&proxy, "shop");
    let lines = server.watch(|| shop.is(["EVAL", COUNTER, "0"], "1"));
    let sent = lines.iter().find(|line| line.contains(COUNTER)).unwrap();
    assert!((8 << 10..12 << 10).contains(&sent.len()), "{}", sent.len());
}

#[test]
fn over_a_cluster_the_scripts_outside_namespaces_take_a_sixteenth_of_maxmemory_clients() {
    const SIZE: usize = 15 << 10;
    let cluster = Cluster::start(Kind::Valkey91);
    let builder = Proxy::to(&cluster.url()).flag("maxmemory-clients", "16mb");
    let proxy = builder.start();
    let script = |name: &str, n| format!("return 1 -- {name} {n} {}", "x".repeat(SIZE));
    let mut texts = Vec::new();
    for name in ["a", "b", "c", "d", "e", "f", "g", "h"] {
        let mut user = proxy.user(name, "~* &* +@all");
        let scripts: Vec<_> = (0..20).map(|n| script(name, n)).collect();
        for script in &scripts[..10] {
            user.is(["EVAL", script, "1", "{a}"], "1");
        }
        for script in &scripts[10..] {
            load(&mut user, script);
        }
        texts.push((user, scripts));
    }
    // Now this node runs only what the proxy brings.
    let node = &cluster.nodes[Cluster::first_owner("b")];
    node.client().ok("SCRIPT FLUSH");
    let mut kept = 0;
    for (user, scripts) in &mut texts {
        for script in scripts {
            let reply = user.call(["EVALSHA", &sha1_of(script), "1", "{b}"]);
            kept += usize::from(!reply.is_error_with("NOSCRIPT") && reply.integer() == 1) * SIZE;
        }
    }
    assert!((MEGABYTE * 7 / 8..=MEGABYTE).contains(&kept), "{kept}");
}
