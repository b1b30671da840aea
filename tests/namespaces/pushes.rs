//! Messages, notifications and invalidations stay inside their namespace.

use crate::support::*;
use crate::tenant;

on_every_upstream!(
    a_published_notification_reaches_nobody_outside,
    expiry_and_flushes_are_announced_under_the_usual_names,
    numpat_counts_the_namespaces_patterns
);

fn notifying(kind: Kind) -> (Server, Proxy) {
    let server = Server::with(kind, "notify-keyspace-events KEA");
    let proxy = Proxy::to(&server.address()).start();
    (server, proxy)
}

fn a_published_notification_reaches_nobody_outside(kind: Kind) {
    let (server, proxy) = notifying(kind);
    let mut shop = tenant(&proxy, "shop");
    let mut listeners = [
        (tenant(&proxy, "blog"), "real"),
        (server.client(), "blog:real"),
    ];
    for (listener, _) in &mut listeners {
        listener.call("PSUBSCRIBE __key*__:*").text();
    }
    for request in [
        "PUBLISH __keyevent@0__:del blog:k",
        "PUBLISH __keyspace@0__:blog:k del",
        "PUBLISH __keyspace@0__:k del",
    ] {
        shop.is(request, "0");
    }
    server.client().ok("SET blog:real v");
    for (listener, key) in &mut listeners {
        listener.receives(&format!("pmessage __key*__:* __keyspace@0__:{key} set"));
        listener.receives(&format!("pmessage __key*__:* __keyevent@0__:set {key}"));
    }
}

fn expiry_and_flushes_are_announced_under_the_usual_names(kind: Kind) {
    let (_server, proxy) = notifying(kind);
    let (mut shop, mut blog) = (tenant(&proxy, "shop"), tenant(&proxy, "blog"));
    let mut listener = proxy.login("shop", PASSWORD);
    for event in ["expired", "del"] {
        listener
            .call(format!("SUBSCRIBE __keyevent@0__:{event}"))
            .text();
    }
    for (client, key) in [(&mut blog, "post"), (&mut shop, "cart")] {
        client.ok(format!("SET {key}:1 v PX 1"));
        client.eventually_is(format!("GET {key}:1"), "nil");
        client.ok(format!("SET {key}:2 v"));
        client.ok("FLUSHDB");
    }
    listener.receives("message __keyevent@0__:expired cart:1");
    listener.receives("message __keyevent@0__:del cart:2");
}

fn numpat_counts_the_namespaces_patterns(kind: Kind) {
    let (_server, proxy) = stack(kind);
    let (mut shop, mut blog) = (tenant(&proxy, "shop"), tenant(&proxy, "blog"));
    blog.call("PSUBSCRIBE other*").text();
    shop.is("PUBSUB NUMPAT", "0");
    let listeners = ["a*", "a*", "__key*__:*"].map(|pattern| {
        let mut listener = proxy.login("shop", PASSWORD);
        listener.call(["PSUBSCRIBE", pattern]).text();
        listener
    });
    // Redis 5 counts a pattern once for each subscriber.
    shop.is(
        "PUBSUB NUMPAT",
        if kind == Kind::Redis50 { "3" } else { "2" },
    );
    drop(listeners);
    shop.eventually_is("PUBSUB NUMPAT", "0");
}

#[test]
fn numpat_follows_every_way_in_which_a_pattern_goes() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let (mut shop, mut blog) = (tenant(&proxy, "shop"), tenant(&proxy, "blog"));
    let elsewhere = format!("AUTH blog {PASSWORD}");
    for leave in ["PUNSUBSCRIBE a*", "PUNSUBSCRIBE", "RESET", &elsewhere] {
        let mut listener = proxy.login("shop", PASSWORD).speaking(3);
        for request in ["PSUBSCRIBE a*", "PSUBSCRIBE a*", "PUNSUBSCRIBE b*"] {
            listener.call(request).text();
        }
        shop.is("PUBSUB NUMPAT", "1");
        listener.call(leave).text();
        shop.is("PUBSUB NUMPAT", "0");
        blog.is("PUBSUB NUMPAT", "0");
    }
}

for_each!([of_read_keys = "", of_all_keys = "BCAST", of_a_prefix = "BCAST PREFIX ca"]:
    a_flush_invalidates_only_its_own_namespaces_keys);

fn a_flush_invalidates_only_its_own_namespaces_keys(mode: &str) {
    let (_server, proxy) = stack(Kind::Valkey91);
    let (mut shop, mut blog) = (tenant(&proxy, "shop"), tenant(&proxy, "blog"));
    shop.ok("SET cart v");
    blog.ok("SET cart v");
    let mut cache = proxy.login("shop", PASSWORD).speaking(3);
    cache.pipeline(&[
        (&format!("CLIENT TRACKING on {mode}"), "OK"),
        ("GET cart", "v"),
    ]);
    blog.ok("FLUSHALL");
    cache.is("GET cart", "v");
    shop.ok("FLUSHALL");
    cache.read().is(">[invalidate [cart]]");
    cache.is("GET cart", "nil");
}

#[test]
fn broadcasts_may_be_asked_for_twice() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut cache = tenant(&proxy, "shop").speaking(3);
    cache.pipeline(&[("CLIENT TRACKING on BCAST", "OK"); 2]);
    cache.transaction(&["CLIENT TRACKING on BCAST"]).is("[OK]");
    proxy.login("shop", PASSWORD).ok("SET cart v");
    cache.read().is(">[invalidate [cart]]");
}

#[test]
fn overlapping_prefixes_are_named_as_the_client_wrote_them() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut cache = tenant(&proxy, "shop").speaking(3);
    cache.ok("CLIENT TRACKING on BCAST PREFIX a");
    let request = "CLIENT TRACKING on BCAST PREFIX ab";
    let error = "'ab' overlaps with an existing prefix 'a'";
    cache.fails(request, error);
    cache.transaction(&[request]).items()[0].fails(error);
}

#[test]
fn a_pattern_that_would_stall_the_proxy_gets_no_message() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut listener = tenant(&proxy, "shop");
    let end = format!("{}b", "a".repeat(500));
    listener.call(["PSUBSCRIBE", &format!("*{end}")]).text();

    let mut shop = proxy.login("shop", PASSWORD);
    shop.is(["PUBLISH", &("a".repeat(2000) + &end), "costly"], "1");
    shop.is(["PUBLISH", &end, "cheap"], "1");
    listener.read().items()[3].is("cheap");
}
