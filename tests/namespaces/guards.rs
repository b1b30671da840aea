//! Guard rules and limits.

use crate::support::*;
use crate::{ALL, enforcing, keys_of, tenant};

#[test]
fn targets_are_real_names() {
    let (_server, proxy) = enforcing(
        "deny all to write on ~shop:config:* ~cart:*\ndeny all to publish on &shop:alarm",
    );
    let mut shop = tenant(&proxy, "shop");
    shop.pipeline(&[("SET cart:1 v", "OK"), ("PUBLISH alarm v", "-NOPERM")]);
    let error = shop.fails("SET config:tax v", "NOPERM");
    assert!(!error.contains("shop:config"), "{error}");
    tenant(&proxy, "blog").pipeline(&[
        ("SET config:tax v", "OK"),
        ("SET shop:config:tax v", "OK"),
        ("PUBLISH alarm v", "0"),
    ]);
}

#[test]
fn the_condition_matches_the_name_without_braces() {
    let (_server, proxy) = enforcing("deny namespace=shop or namespace=test-* to set");
    for name in ["shop", "{shop}", "test-1", "{test-2}"] {
        tenant(&proxy, name).fails("SET k v", "NOPERM");
    }
    tenant(&proxy, "shop2").ok("SET k v");
    proxy.user("shop", ALL).ok("SET k v");
}

#[test]
fn a_user_without_a_namespace_matches_no_pattern() {
    let (_server, proxy) = enforcing("deny not namespace=* to set");
    tenant(&proxy, "shop").ok("SET k v");
    proxy.client().fails("SET k v", "NOPERM");
}

#[test]
fn limits_take_the_condition_too() {
    let (_server, proxy) = enforcing("limit namespace=shop connections=1 request-size=1kb");
    let large = ["SET", "k", &"x".repeat(2000)];
    let (mut shop, mut blog) = (tenant(&proxy, "{shop}"), tenant(&proxy, "blog"));
    proxy
        .client()
        .fails(["AUTH", "{shop}", PASSWORD], "connections");
    shop.fails(large, "request-size");
    proxy.login("blog", PASSWORD);
    blog.ok(large);
}

#[test]
fn a_denied_key_is_neither_listed_nor_flushed() {
    let (server, proxy) = enforcing("deny namespace=shop to all on ~shop:vault:*");
    server.client().ok("MSET shop:vault:1 v shop:cart v");
    tenant(&proxy, "shop").pipeline(&[
        ("KEYS *", "[cart]"),
        ("FLUSHDB", "-NOPERM"),
        ("FLUSHALL", "-NOPERM"),
    ]);
    assert_eq!(keys_of(&server), ["shop:cart", "shop:vault:1"]);
}

#[test]
fn a_rule_about_another_namespace_stops_neither_flushes_nor_scripts() {
    let (server, proxy) = enforcing("deny all to write on ~blog:*");
    server.client().ok("SET blog:k v");
    tenant(&proxy, "shop").pipeline(&[
        ("EVAL \"return redis.call('set', 'k', 'v')\" 0", "OK"),
        ("FLUSHALL", "OK"),
    ]);
    assert_eq!(keys_of(&server), ["blog:k"]);
}

#[test]
fn a_pattern_does_not_bring_the_notifications_of_a_denied_channel() {
    let (server, proxy) = enforcing(
        "deny all to subscribe on &shop:__keyevent@* &shop:__keyspace@0__:vault*\n\
         deny all to subscribe on &__keyspace@0__:shop:safe*",
    );
    server.client().ok("CONFIG SET notify-keyspace-events KEA");
    let mut shop = tenant(&proxy, "shop");
    shop.fails("SUBSCRIBE __keyspace@0__:vault", "NOPERM");
    shop.is("PSUBSCRIBE *", "[psubscribe * 1]");
    server
        .client()
        .ok("MSET shop:vault v shop:safe v shop:cart v");
    shop.receives("pmessage * __keyspace@0__:cart set");
    shop.is("PING", "[pong ]");
}

#[test]
fn a_colleagues_subscription_does_not_show_the_name_of_a_hidden_key() {
    let (_server, proxy) = enforcing("deny user=guarded to read on ~shop:vault");
    let (vault, cart) = ("__keyspace@0__:vault", "__keyspace@0__:cart");
    let mut listener = tenant(&proxy, "shop");
    for channel in [vault, cart] {
        listener.call(["SUBSCRIBE", channel]).text();
    }
    for (user, keys, shown) in [
        ("whole", "~*", &[cart, vault][..]),
        ("guarded", "~*", &[cart]),
        ("narrow", "~cart", &[cart]),
    ] {
        let mut client = proxy.user(user, &format!("namespace=shop {keys} &* +@all"));
        assert_eq!(client.call("PUBSUB CHANNELS").sorted(), shown, "{user}");
    }
}
