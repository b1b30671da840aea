//! A confined user's listing is the upstream's own, less what the user may not read.

use std::collections::BTreeSet;

use crate::enforcing;
use crate::support::*;

const PATTERNS: [&str; 12] = [
    "*", "**", "", "t:*", "t:1", "*:1?", "?:[1-3]", "[^t]*", "t:\\*", "p2*", "*secret*", "t:[",
];

/// A user's rules, and the keys that they let it read.
struct View {
    lines: &'static str,
    rules: String,
    shows: fn(&str) -> bool,
}

fn view(lines: &'static str, rules: &str, shows: fn(&str) -> bool) -> View {
    let rules = format!("+@all -@admin {rules}");
    View {
        lines,
        rules,
        shows,
    }
}

fn many_patterns() -> View {
    let rules: String = (0..25).map(|n| format!(" ~p{n}:*")).collect();
    view("", &rules, |key| {
        (0..25).any(|n| key.starts_with(&format!("p{n}:")))
    })
}

macro_rules! for_each_view {
    ($($name:ident = $view:expr),+ $(,)?) => {
        $(#[test] fn $name() { lists_what_it_may_read($view) })+
    };
}

for_each_view!(
    one_pattern = view("", "~t:*", |key| key.starts_with("t:")),
    no_pattern = view("", "", |_| false),
    several_patterns = view("", "~t:* %R~u:* %W~s:* (~p1:1 +get)", |key| {
        key.starts_with("t:") || key.starts_with("u:") || key == "p1:1"
    }),
    overlapping_patterns = view("", "~t:* ~t:1* ~*:1 ~?:1", |key| {
        key.starts_with("t:") || key.ends_with(":1")
    }),
    more_than_twenty_patterns = many_patterns(),
    all_but_what_a_rule_denies = view("deny user=u to read on ~s:*", "~*", |key| {
        !key.starts_with("s:")
    }),
    a_pattern_less_what_a_rule_denies = view("deny user=u to read on ~t:1*", "~t:*", |key| {
        key.starts_with("t:") && !key.starts_with("t:1")
    }),
    a_role_that_can_touch_no_key = view("role probe ~* +ping", "~t:* role=probe", |key| {
        key.starts_with("t:")
    }),
);

on_every_upstream!(options_and_their_errors_are_the_upstreams);
crate::since_redis_7!(a_scan_returns_every_key_that_stays);

fn fill(client: &mut Client) {
    let numbered = (0..30).map(|n| format!("p{n}"));
    for prefix in numbered.chain(["t", "u", "s"].map(String::from)) {
        let pairs: String = (0..15).map(|n| format!(" {prefix}:{n} v")).collect();
        client.ok(format!("MSET{pairs}"));
    }
    client.ok("MSET '' v t: v t:* v secret v");
    client.pipeline(&[("RPUSH t:list v", "1"), ("RPUSH s:list v", "1")]);
}

fn lists_what_it_may_read(
    View {
        lines,
        rules,
        shows,
    }: View,
) {
    let (server, proxy) = enforcing(Kind::Redis70, lines);
    let (mut direct, mut user) = (server.client(), proxy.user("u", &rules));
    fill(&mut direct);
    let mut shown = |pattern| {
        let mut keys = direct.call(["KEYS", pattern]).sorted();
        keys.retain(|key| shows(key));
        keys
    };
    for pattern in PATTERNS {
        let expected = shown(pattern);
        assert_eq!(
            user.call(["KEYS", pattern]).sorted(),
            expected,
            "KEYS {pattern}"
        );
        let scanned = user.scan(&format!("MATCH '{pattern}' COUNT 50"));
        assert_eq!(Vec::from_iter(scanned), expected, "SCAN {pattern}");
    }
    let all = shown("*");
    assert_eq!(user.transaction(&["KEYS *"]).items()[0].sorted(), all);
    for _ in 0..10 {
        let drawn = user.call("RANDOMKEY");
        assert!(
            all.contains(&drawn.text()) || (all.is_empty() && drawn.is_nil()),
            "{drawn}"
        );
    }
}

fn options_and_their_errors_are_the_upstreams(kind: Kind) {
    let (server, proxy) = stack(kind);
    let (mut direct, mut tenant) = (server.client(), proxy.user("tenant", TENANT));
    fill(&mut direct);
    for options in [
        "",
        "COUNT 1",
        "COUNT 100000",
        "count 7 match t:1*",
        "MATCH t:1 MATCH t:2",
        "TYPE list",
        "type STRING MATCH *1",
        "TYPE list TYPE string",
        "TYPE nosuch",
        "COUNT 0",
        "COUNT -1",
        "COUNT x",
        "COUNT 1.5",
        "COUNT 99999999999999999999",
        "COUNT 0 COUNT 5",
        "COUNT",
        "MATCH",
        "TYPE",
        "NOVALUES",
        "OTHER 1",
    ] {
        let request = format!("SCAN 0 {options}");
        match direct.call(&request) {
            error @ Reply::Error(_) => assert_eq!(tenant.call(&request), error, "{request}"),
            _ => {
                let mut expected = direct.scan(options);
                expected.retain(|key| key.starts_with("t:"));
                assert_eq!(tenant.scan(options), expected, "{request}");
            }
        }
    }
    for request in [
        "SCAN x",
        "SCAN 1.5",
        "SCAN 99999999999999999999",
        "SCAN x COUNT 0",
    ] {
        assert_eq!(tenant.call(request), direct.call(request), "{request}");
    }
}

#[test]
fn the_empty_key_is_a_key() {
    let (server, proxy) = enforcing(Kind::Redis70, "deny user=u to read on ~s:*");
    server.client().ok("MSET '' v s:k v");
    let mut user = proxy.user("u", crate::BROAD);
    assert_eq!(user.call("KEYS *").texts(), [""]);
    assert_eq!(user.scan(""), BTreeSet::from([String::new()]));
    user.is("RANDOMKEY", "");
    proxy.user("tenant", TENANT).is("RANDOMKEY", "nil");
}

fn a_scan_returns_every_key_that_stays(kind: Kind) {
    let (server, proxy) = stack(kind);
    let mut direct = server.client();
    for keys in ["15000 other", "200 t:stays", "200 u:stays"] {
        direct.ok(format!("DEBUG POPULATE {keys}"));
    }
    let stayers = direct.call("KEYS ?:stays:*").texts();
    let mut user = proxy.user("u", &format!("{TENANT} ~u:*"));
    let (mut found, mut cursor) = (BTreeSet::new(), "0".to_owned());
    for call in 0..10_000 {
        let page = user.call(format!("SCAN {cursor} COUNT 100"));
        found.extend(page.items()[1].texts());
        cursor = page.items()[0].text();
        if cursor == "0" {
            assert!(call > 1, "the scan ended before the keys had changed");
            break;
        }
        direct.ok(format!("SET t:passing:{} v", call + 1));
        direct.call(format!("DEL t:passing:{call}")).integer();
        // The upstream's table grows, and then shrinks.
        match call {
            0 => direct.ok("DEBUG POPULATE 25000 other"),
            1 => direct.is(
                [
                    "EVAL",
                    "for n = 2000, 25000 do redis.call('DEL', 'other:' .. n) end",
                    "0",
                ],
                "nil",
            ),
            _ => {}
        }
    }
    assert_eq!(cursor, "0");
    found.retain(|key| !key.starts_with("t:passing:"));
    assert_eq!(found, BTreeSet::from_iter(stayers));
}

#[test]
fn a_listing_covers_every_node_of_a_cluster() {
    let cluster = Cluster::start(Kind::Redis70);
    let proxy = Proxy::to(&cluster.url()).start();
    fill(&mut proxy.client());
    let mut own = proxy.client().call("KEYS [tu]:*").sorted();
    let mut user = proxy.user("u", &format!("{TENANT} ~u:*"));
    for node in cluster.primaries() {
        node.client().ok("CONFIG RESETSTAT");
    }
    assert_eq!(user.call("KEYS *").sorted(), own);
    assert_eq!(Vec::from_iter(user.scan("")), own);
    let drawn: BTreeSet<_> = (0..60).map(|_| user.call("RANDOMKEY").text()).collect();
    assert!(drawn.iter().all(|key| own.contains(key)), "{drawn:?}");
    let owners: BTreeSet<_> = drawn.iter().map(|key| Cluster::first_owner(key)).collect();
    assert!(owners.len() > 1, "{drawn:?}");

    own.retain(|key| key.ends_with('1'));
    assert_eq!(user.call("KEYS *1").sorted(), own);
    assert_eq!(Vec::from_iter(user.scan("MATCH *1 TYPE string")), own);
    for node in cluster.primaries() {
        assert_eq!(node.calls("keys"), 0);
    }
}

#[test]
fn clusterscan_shows_only_what_the_user_may_read() {
    let cluster = Cluster::start(Kind::Valkey91);
    let proxy = Proxy::to(&cluster.url()).start();
    fill(&mut proxy.client());
    // No one pattern covers these two and nothing else, so the proxy has to filter.
    let mut user = proxy.user("u", &format!("{TENANT} ~u:*"));
    let (mut found, mut cursor) = (BTreeSet::new(), "0".to_owned());
    for _ in 0..20_000 {
        let page = user.call(["CLUSTERSCAN", &cursor, "COUNT", "1000"]);
        found.extend(page.items()[1].texts());
        cursor = page.items()[0].text();
        if cursor == "0" {
            break;
        }
    }
    let own = proxy.client().call("KEYS [tu]:*").sorted();
    assert_eq!(Vec::from_iter(found), own);
}
