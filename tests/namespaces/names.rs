//! Names whose replies the random tests cannot compare, or that they seldom meet.

use crate::support::*;
use crate::{keys_of, tenant};

on_every_upstream!(
    a_waiting_client_is_served_under_its_own_name,
    sort_stays_inside
);

fn a_waiting_client_is_served_under_its_own_name(kind: Kind) {
    let (server, proxy) = stack(kind);
    let (mut shop, mut blog) = (tenant(&proxy, "shop"), tenant(&proxy, "blog"));
    let mut waiter = proxy.login("shop", PASSWORD);
    for (wait, write, expected) in [
        (
            "BLPOP a shop:list 0",
            "RPUSH shop:list shop:v",
            "[shop:list shop:v]",
        ),
        ("BZPOPMIN zset 0", "ZADD zset 1 shop:v", "[zset shop:v 1]"),
        (
            "XREAD BLOCK 0 STREAMS s $",
            "XADD s 1-1 shop:f shop:v",
            "[[s [[1-1 [shop:f shop:v]]]]]",
        ),
    ] {
        waiter.send(wait);
        server.wait_for_blocked(1);
        blog.call(write.replace("shop:v", "other")).text();
        shop.call(write).text();
        waiter.read().is(expected);
    }
}

fn sort_stays_inside(kind: Kind) {
    let (server, proxy) = stack(kind);
    server
        .client()
        .ok("MSET w:a 1 w:b 2 name:a bare name:b bare");
    tenant(&proxy, "shop").pipeline(&[
        ("RPUSH ids a b", "2"),
        ("MSET w:a 2 w:b 1 name:a shop:ann", "OK"),
        ("HSET b field bob", "1"),
        (
            "SORT ids BY w:* GET # GET name:* GET *->field",
            "[b nil bob a shop:ann nil]",
        ),
        ("SORT ids BY nosort STORE out", "2"),
        ("LRANGE out 0 -1", "[a b]"),
    ]);
}

#[test]
fn empty_binary_and_long_names_come_back_whole() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut shop = tenant(&proxy, "shop");
    for name in [&b""[..], b"\xff\0\r\n*", &vec![b'k'; MEGABYTE]] {
        shop.is([b"RPUSH", name, b"v"], "1");
        assert_eq!(shop.call("KEYS *").items()[0].bytes(), name);
        assert_eq!(shop.call([b"BLPOP", name, b"0"]).items()[0].bytes(), name);
    }
    shop.write("SET inline v\r\n");
    shop.read().is("OK");
    assert_eq!(keys_of(&server), ["shop:inline"]);
}

#[test]
fn memory_usage_is_that_of_the_real_key() {
    let (server, proxy) = stack(Kind::Valkey91);
    let mut shop = tenant(&proxy, "shop");
    shop.ok("SET k v");
    assert_eq!(
        shop.call("MEMORY USAGE k").integer(),
        server.call("MEMORY USAGE shop:k").integer()
    );
}
