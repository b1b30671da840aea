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
fn what_the_upstream_has_lost_is_unknown_until_it_is_loaded_again() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut shop = tenant(&proxy, "shop");
    let digest = load(&mut shop, COUNTER);
    server.client().ok("SCRIPT FLUSH");
    shop.is(["SCRIPT", "EXISTS", &digest], "[0]");
    shop.fails(["EVALSHA", &digest, "0"], "NOSCRIPT");
    load(&mut shop, COUNTER);
    shop.is(["EVALSHA", &digest, "0"], "1");
}

#[test]
fn a_script_that_does_not_compile_is_not_known() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut shop = tenant(&proxy, "shop");
    shop.fails("SCRIPT LOAD 'not Lua'", "compiling");
    shop.is(["SCRIPT", "EXISTS", &sha1_of("not Lua")], "[0]");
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
