//! A tenant's listing asks the upstream for the tenant's own names, a slice at a time.
//!
//! `OTHER_KEYS=2000000` runs these at full size.

use std::collections::BTreeSet;

use crate::monitored::{Seen, seen_during};
use crate::support::*;

const OWN_KEYS: usize = 100;
const LARGEST_SLICE: u64 = 500;

on_every_upstream!(the_upstream_sees_neither_keys_nor_the_clients_pattern);

fn other_keys() -> u64 {
    setting("OTHER_KEYS", 200_000)
}

fn among(kind: Kind, others: u64) -> (Server, Proxy, Client) {
    let (server, proxy) = stack(kind);
    server.client().ok(format!("DEBUG POPULATE {others} other"));
    server.client().ok(format!("DEBUG POPULATE {OWN_KEYS} t"));
    let tenant = proxy.user("tenant", TENANT);
    (server, proxy, tenant)
}

#[track_caller]
fn assert_only_slices_of_own_keys(requests: &[Seen]) {
    assert!(
        requests.iter().any(|seen| seen.is("scan")),
        "{:?}",
        requests.first()
    );
    for seen in requests {
        assert!(!seen.is("keys"), "{seen:?}");
        if seen.is("scan") {
            assert_eq!(seen.option("match"), Some("t:*"), "{seen:?}");
            let count = seen
                .option("count")
                .map_or(10, |count| count.parse().unwrap());
            assert!(count <= LARGEST_SLICE, "{seen:?}");
        }
    }
}

fn the_upstream_sees_neither_keys_nor_the_clients_pattern(kind: Kind) {
    let (server, _proxy, mut tenant) = among(kind, 3000);
    let requests = seen_during(&server, || {
        tenant.is("KEYS *:42", "[t:42]");
        tenant.is("KEYS other:42*", "[]");
        assert_eq!(tenant.scan("MATCH *:42 COUNT 1000000").len(), 1);
    });
    assert_only_slices_of_own_keys(&requests);
}

#[test]
fn keys_takes_the_upstream_a_slice_at_a_time() {
    let (server, _proxy, mut tenant) = among(Kind::Redis70, other_keys());
    let requests = seen_during(&server, || {
        assert_eq!(tenant.call("KEYS *").items().len(), OWN_KEYS);
    });
    assert_only_slices_of_own_keys(&requests);
}

#[test]
fn a_scan_takes_under_a_thousand_calls_for_each_million_keys() {
    let (server, _proxy, mut tenant) = among(Kind::Redis70, other_keys());
    let (mut found, mut cursor) = (BTreeSet::new(), "0".to_owned());
    let requests = seen_during(&server, || {
        for _ in 1..other_keys() / 1000 {
            let page = tenant.call(["SCAN", &cursor]);
            found.extend(page.items()[1].texts());
            cursor = page.items()[0].text();
            if cursor == "0" {
                break;
            }
        }
    });
    assert_eq!((cursor.as_str(), found.len()), ("0", OWN_KEYS));
    assert_only_slices_of_own_keys(&requests);
}

#[test]
fn randomkey_finds_an_own_key_among_many_and_varies() {
    let (_server, proxy, mut tenant) = among(Kind::Redis70, other_keys());
    let drawn: BTreeSet<_> = (0..20).map(|_| tenant.call("RANDOMKEY").text()).collect();
    assert!(drawn.iter().all(|key| key.starts_with("t:")), "{drawn:?}");
    assert!(drawn.len() > 3, "{drawn:?}");
    proxy.user("one", "~t:42 +@all").is("RANDOMKEY", "t:42");
    proxy.user("none", "~absent:* +@all").is("RANDOMKEY", "nil");
}

#[test]
fn the_upstreams_counters_do_not_tell_whether_a_hidden_key_matched() {
    let (server, _proxy, mut tenant) = among(Kind::Redis70, 0);
    let mut direct = server.client();
    direct.ok("SET session:9f3a v");
    let mut bytes_sent_for = |request: &str| {
        let attempt = |_| {
            direct.ok("CONFIG RESETSTAT");
            tenant.call(request).text();
            tenant
                .info("total_net_output_bytes")
                .parse::<u64>()
                .unwrap()
        };
        // The least is free of the proxy's own upkeep.
        (0..10).map(attempt).min()
    };
    for listing in ["KEYS", "SCAN 0 COUNT 1000 MATCH"] {
        let hit = bytes_sent_for(&format!("{listing} session:9*"));
        assert_eq!(
            hit,
            bytes_sent_for(&format!("{listing} session:8*")),
            "{listing}"
        );
    }
}

#[test]
fn a_pattern_that_would_stall_the_proxy_is_refused() {
    let (_server, _proxy, mut tenant) = among(Kind::Redis70, 0);
    tenant.ok(["SET", &format!("t:{}", "a".repeat(4000)), "v"]);
    let costly = format!("*{}b", "a".repeat(2000));
    let refusal = |reply: &Reply| assert!(reply.is_error_with("too costly"), "{reply}");
    refusal(&tenant.call(["KEYS", &costly]));
    refusal(&tenant.call(["SCAN", "0", "COUNT", "1000", "MATCH", &costly]));
    tenant.ok("MULTI");
    tenant.is(["KEYS", &costly], "QUEUED");
    refusal(&tenant.call("EXEC").items()[0]);
    tenant.is("KEYS *aaaaaaaaaaaaaaaa[b-z0-9_]", "[]");
}

#[test]
fn each_pattern_takes_a_walk_and_more_than_eight_are_merged() {
    let (server, proxy) = stack(Kind::Redis70);
    let walks = |count: usize| {
        let rules: String = (0..count).map(|n| format!(" ~app:{n}:*")).collect();
        let mut user = proxy.user("u", &format!("+@all{rules}"));
        let requests = seen_during(&server, || user.is("KEYS *", "[]"));
        let patterns = requests.iter().filter_map(|seen| seen.option("match"));
        patterns.map(String::from).collect::<BTreeSet<_>>()
    };
    assert_eq!(walks(8), (0..8).map(|n| format!("app:{n}:*")).collect());
    assert_eq!(Vec::from_iter(walks(9)), ["app:*"]);
}

#[test]
fn a_pattern_may_cost_64_bytes_for_each_of_the_names_and_2048_more() {
    for length in [3, 100] {
        let (_server, proxy) = stack(Kind::Redis70);
        let (mut tenant, name) = (proxy.user("tenant", TENANT), format!("{:k<length$}", "t:"));
        tenant.ok(["SET", &name, "v"]);
        // Each byte of this pattern is read once.
        let costing = |cost: usize| format!("KEYS {name:*>cost$}");
        tenant.is(costing(64 * length + 2048), &format!("[{name}]"));
        tenant.fails(costing(64 * length + 2049), "too costly");
    }
}
