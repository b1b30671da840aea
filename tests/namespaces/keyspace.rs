//! The commands that count, draw from or empty the whole keyspace.

use crate::support::*;
use crate::{ALL, keys_of, tenant, tenant_with};

/// Several slices of a walk.
const MANY: usize = 3000;

on_every_upstream!(
    a_large_keyspace_is_counted_listed_and_flushed_in_slices,
    flushdb_empties_one_database_and_flushall_all
);

fn fill(client: &mut Client, prefix: &str) {
    let pairs: String = (0..MANY).map(|n| format!(" {prefix}{n} v")).collect();
    client.ok(format!("MSET{pairs}"));
}

fn a_large_keyspace_is_counted_listed_and_flushed_in_slices(kind: Kind) {
    let (server, proxy) = stack(kind);
    let mut shop = tenant(&proxy, "shop");
    fill(&mut server.client(), "shop2:");
    shop.pipeline(&[("DBSIZE", "0"), ("RANDOMKEY", "nil")]);
    shop.ok("SET only v");
    shop.pipeline(&[("RANDOMKEY", "only"), ("DEL only", "1")]);
    fill(&mut shop, "k");
    shop.is("DBSIZE", &MANY.to_string());
    assert_eq!(shop.scan(""), (0..MANY).map(|n| format!("k{n}")).collect());
    assert_eq!(
        shop.scan("MATCH k?"),
        (0..10).map(|n| format!("k{n}")).collect()
    );
    assert_eq!(shop.call("KEYS *").items().len(), MANY);
    shop.pipeline(&[
        ("FLUSHDB", "OK"),
        ("SET after v", "OK"),
        ("KEYS *", "[after]"),
    ]);
    assert_eq!(
        ["keys", "flushdb", "flushall"].map(|name| server.calls(name)),
        [0; 3]
    );
    server.client().is("DBSIZE", &(MANY + 1).to_string());
}

fn flushdb_empties_one_database_and_flushall_all(kind: Kind) {
    let (server, proxy) = stack(kind);
    let (mut shop, mut direct) = (tenant(&proxy, "shop"), server.client());
    let databases = ["0", "3", "15"];
    for db in databases {
        direct.ok(["SELECT", db]);
        direct.ok("MSET k v shop v shop:k v {shop}:k v");
    }
    let mut sizes = || {
        databases.map(|db| {
            direct.ok(["SELECT", db]);
            direct.call("DBSIZE").integer()
        })
    };
    shop.pipeline(&[
        ("SELECT 3", "OK"),
        ("FLUSHDB nonsense", "-ERR"),
        ("DBSIZE", "1"),
    ]);
    shop.ok("FLUSHDB ASYNC");
    assert_eq!(sizes(), [4, 3, 4]);
    shop.ok("FLUSHALL SYNC");
    assert_eq!(sizes(), [3, 3, 3]);
    shop.ok("SET still-in-3 v");
    assert_eq!(sizes(), [3, 4, 3]);
}

#[test]
fn a_flush_needs_the_right_to_delete_every_key() {
    let (server, proxy) = stack(Kind::Valkey91);
    tenant(&proxy, "shop").ok("MSET cart:1 v order:1 v");
    for rules in ["~cart:* +@all", "%R~* +@all", "~* +@all -@dangerous"] {
        tenant_with(&proxy, "shop", rules)
            .pipeline(&[("FLUSHDB", "-NOPERM"), ("FLUSHALL", "-NOPERM")]);
    }
    let mut in_one_database = tenant_with(&proxy, "shop", &format!("{ALL} db=0"));
    in_one_database.fails("FLUSHALL", "NOPERM");
    assert_eq!(keys_of(&server).len(), 2);
    in_one_database.ok("FLUSHDB");
    server.client().is("DBSIZE", "0");
}

#[test]
fn a_flush_is_refused_in_a_transaction() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut shop = tenant(&proxy, "shop");
    shop.ok("SET k v");
    for flush in ["FLUSHDB", "FLUSHALL"] {
        shop.pipeline(&[
            ("MULTI", "OK"),
            (flush, "-"),
            ("EXEC", "-EXECABORT"),
            ("GET k", "v"),
        ]);
    }
}

#[test]
fn a_transaction_counts_in_place_and_draws_afterwards() {
    let (server, proxy) = stack(Kind::Valkey91);
    server.client().ok("SET other v");
    tenant(&proxy, "shop")
        .transaction(&["DBSIZE", "RANDOMKEY", "SET k v", "DBSIZE", "KEYS *"])
        .is("[0 k OK 1 [k]]");
}

#[test]
fn dbsize_counts_what_the_user_may_read() {
    let (_server, proxy) = stack(Kind::Valkey91);
    tenant(&proxy, "shop").ok("MSET cart:1 v cart:2 v order:1 v");
    let mut narrow = tenant_with(&proxy, "shop", "~cart:* +@all");
    narrow.is("DBSIZE", "2");
    narrow.transaction(&["DBSIZE"]).is("[2]");
}

#[test]
fn randomkey_draws_what_the_user_may_read() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut shop = tenant(&proxy, "shop");
    fill(&mut shop, "order:");
    let mut narrow = tenant_with(&proxy, "shop", "~cart:* +@all");
    narrow.pipeline(&[("RANDOMKEY", "nil"), ("SET cart:1 v", "OK")]);
    narrow.pipeline(&[("RANDOMKEY", "cart:1"); 5]);
}
