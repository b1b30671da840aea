//! How long a confined user's cursor is good, and how `RANDOMKEY` moves through its keys.

use std::collections::BTreeSet;

use crate::support::*;

/// One page: adds its keys, and gives the next cursor.
fn page(client: &mut Client, cursor: &str, found: &mut BTreeSet<String>) -> String {
    let page = client.call(["SCAN", cursor, "COUNT", "10"]);
    found.extend(page.items()[1].texts());
    page.items()[0].text()
}

#[test]
fn a_cursor_is_good_while_the_patterns_stay_and_never_shows_what_is_hidden() {
    let (server, proxy) = stack(Kind::Redis70);
    for prefix in ["t", "u", "v", "hidden"] {
        server.client().ok(format!("DEBUG POPULATE 200 {prefix}"));
    }
    // How many `u:` keys a scan finds, if the user changes when it has come to them.
    let found_across = |change: &str, shown: &[&str]| {
        let mut user = proxy.user("app", "~t:* ~u:* +@all");
        let (mut before, mut cursor) = (BTreeSet::<String>::new(), "0".to_owned());
        while !before.iter().any(|key| key.starts_with("u:")) {
            cursor = page(&mut user, &cursor, &mut before);
            assert_ne!(cursor, "0");
        }
        proxy.client().ok(format!("ACL SETUSER app {change}"));
        let (mut user, mut after) = (proxy.login("app", PASSWORD), BTreeSet::new());
        while cursor != "0" {
            cursor = page(&mut user, &cursor, &mut after);
        }
        let is_shown = |key: &String| shown.iter().any(|prefix| key.starts_with(prefix));
        assert!(after.iter().all(is_shown), "{change}: {after:?}");
        let all = before.union(&after);
        all.filter(|key| key.starts_with("u:")).count()
    };
    assert_eq!(found_across("-del &news >another", &["u:"]), 200);
    assert!(found_across("resetkeys ~u:* ~v:*", &["u:", "v:"]) < 200);
    assert!(found_across("resetkeys ~t:*", &["t:"]) < 200);
    assert!(found_across("resetkeys", &[]) < 200);
}

#[test]
fn a_token_is_good_for_the_users_1024_latest_scans() {
    // No test server's cursors take 64 bits, so a script stands in for `SCAN`.
    let script = "return {'1800000000000000' .. (1000 + redis.call('INCR', 'pages')), {'t:k'}}";
    let stand_in = format!(
        "*8\r\n$4\r\nEVAL\r\n${}\r\n{script}\r\n$1\r\n0\r\n",
        script.len()
    );
    let server = Server::start(Kind::Redis70);
    let endpoint = Endpoint::to(&server.address());
    endpoint.rewrite("*6\r\n$4\r\nSCAN\r\n", &stand_in);
    let proxy = Proxy::to(&endpoint.address).start();
    let [mut user, mut other] = ["app", "other"].map(|name| proxy.user(name, "~t:* ~u:* +@all"));
    let begin = |client: &mut Client| {
        let page = client.call("SCAN 0 COUNT 1");
        format!("SCAN {} COUNT 1", page.items()[0])
    };
    let others = begin(&mut other);
    let scans: Vec<_> = (0..1025).map(|_| begin(&mut user)).collect();
    user.fails(&scans[0], "invalid cursor");
    user.call(&scans[1]).items()[1].is("[t:k]");
    other.fails(&scans[2], "invalid cursor");
    other.call(others).items()[1].is("[t:k]");
}

#[test]
fn randomkey_is_not_even() {
    let (server, proxy) = stack(Kind::Redis70);
    server.client().ok("DEBUG POPULATE 999 t");
    server.client().ok("SET u:lone v");
    let mut user = proxy.user("app", "~t:* ~u:* +@all");
    // Even draws would give it once. Each round of the keyspace does, and has a draw for ten keys.
    let draws = (0..1000).map(|_| user.call("RANDOMKEY").text());
    let count = draws.filter(|key| key == "u:lone").count();
    assert!(count >= 7, "{count}");
}
