//! Which kinds of access a request has, as guard rules see it.

use crate::support::*;
use crate::{FULL, proxy_with};

/// Asserts, for each request, just which of `denied` refuse it in `deny … to KIND on TARGET`.
#[track_caller]
fn assert_kinds(kind: Kind, denied: &[&str], target: &str, cases: &[(&str, &str)]) {
    let lines = |what| format!("user {what} {FULL}\ndeny user={what} to {what} on {target}\n");
    let server = Server::start(kind);
    let proxy = proxy_with(&server, &String::from_iter(denied.iter().map(lines))).start();
    let (mut admin, mut wrong) = (proxy.client(), Vec::new());
    for (request, expected) in cases {
        let mut refusing = denied.to_vec();
        refusing.retain(|user| admin.call(format!("ACL DRYRUN {user} {request}")).text() != "OK");
        if refusing.join(" ") != *expected {
            wrong.push(format!("{request}: {refusing:?}"));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

const ON_KEYS: [&str; 4] = ["read", "insert", "update", "delete"];

#[test]
fn commands_have_the_kinds_that_the_manual_lists() {
    let cases = [
        ("RPUSH k v", "insert"),
        ("LPUSH k v", "insert"),
        ("LINSERT k BEFORE a b", "insert"),
        ("APPEND k v", "insert"),
        ("SET k v", "update"),
        ("EXPIRE k 0", "update"),
        ("XADD k MAXLEN 0 * f v", "update"),
        ("RESTORE k 0 dump REPLACE", "update"),
        ("RENAME other k", "update"),
        ("COPY other k REPLACE", "update"),
        ("SUNIONSTORE k other", "update"),
        ("ZINTERSTORE k 1 other", "update"),
        ("SORT other STORE k", "update"),
        ("XREADGROUP GROUP g c STREAMS k >", "read"),
        // These return only a count.
        ("SADD k m", "insert"),
        ("ZADD k CH 1 m", "update"),
        ("DEL k", "delete"),
    ];
    assert_kinds(Kind::Valkey91, &ON_KEYS, "~k", &cases);
}

#[test]
fn the_writes_of_vector_sets_read_and_update() {
    let cases = [
        ("VSETATTR k e {}", "read update"),
        ("VADD k VALUES 1 1 e", "read insert update"),
        ("VREM k e", "read update delete"),
        ("VCARD k", "read"),
    ];
    assert_kinds(Kind::Redis82, &ON_KEYS, "~k", &cases);
}

#[test]
fn what_can_touch_any_key_has_its_own_kinds_on_all_of_them() {
    let cases = [
        ("FLUSHALL", "insert update delete"),
        ("MONITOR", "read"),
        ("SORT other GET x*", "read"),
        ("CONFIG SET maxmemory 1", "read insert update delete"),
        ("EVAL x 0", "read insert update delete"),
        ("EVAL_RO x 0", "read"),
        ("FCALL_RO f 0", "read"),
    ];
    assert_kinds(Kind::Valkey91, &ON_KEYS, "~k", &cases);
}

#[test]
fn publish_and_subscribe_stand_for_all_that_sends_or_shows_a_message() {
    let cases = [
        ("PUBLISH c m", "publish"),
        ("SPUBLISH c m", "publish"),
        ("SUBSCRIBE c", "subscribe"),
        ("SSUBSCRIBE c", "subscribe"),
        ("PSUBSCRIBE c", "subscribe"),
        ("MONITOR", "subscribe"),
        ("SYNC", "subscribe"),
        ("SLOWLOG GET", "subscribe"),
        ("SLOWLOG LEN", ""),
    ];
    assert_kinds(Kind::Valkey91, &["publish", "subscribe"], "&c", &cases);
}
