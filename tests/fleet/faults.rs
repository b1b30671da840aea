//! A store that is down, forgetful or damaged, or that fails over.

use std::time::Instant;

use crate::support::*;
use crate::{Fleet, KEY, SEED, append_edit, record, standing, stored, users_of};

/// A fleet that has moved on from its seed: `ann` is gone.
fn fleet_without_ann(store_url: &str) -> Fleet {
    let fleet = Fleet::start(store_url);
    fleet.proxies[0].client().is("ACL DELUSER ann", "1");
    fleet.wait_for_users(&["default"]);
    fleet
}

#[test]
fn while_the_store_is_down_requests_work_and_changes_fail() {
    let mut store = Server::start(Kind::Valkey91);
    let fleet = Fleet::start(&store.address());
    let mut admin = fleet.proxies[0].client();
    admin.ok("ACL SETUSER bob");
    fleet.wait_for_users(&["ann", "bob", "default"]);

    for stop in [|store: &mut Server| store.freeze(), Server::kill] {
        stop(&mut store);
        admin.fails("ACL SETUSER eve", "ERR the policy store is unavailable");
        admin.is("ACL USERS", "[ann bob default]");
        fleet.proxies[1].login("ann", "secret").is("GET a", "nil");
    }
    store.restart();
    let restarted = Instant::now();
    eventually("the store is restored", || {
        stored(&store).contains("user bob")
    });
    println!(
        "an empty store was restored {:?} after its restart",
        restarted.elapsed()
    );
    fleet.proxies[1].client().ok("ACL SETUSER eve");
    fleet.wait_for_users(&["ann", "bob", "default", "eve"]);
}

#[test]
fn a_store_that_restarts_from_an_old_snapshot_revives_nobody() {
    let mut store = Server::start(Kind::Valkey91);
    let fleet = Fleet::start(&store.address());
    store.call("SAVE").is("OK");
    // The other two miss the revocation, and meet the old snapshot first.
    fleet.proxies[1..]
        .iter()
        .for_each(|proxy| proxy.signal(Signal::STOP));
    fleet.proxies[0].client().is("ACL DELUSER ann", "1");
    store.restart();
    fleet.proxies[1..]
        .iter()
        .for_each(|proxy| proxy.signal(Signal::CONT));

    fleet.proxies[1].client().ok("ACL SETUSER bob");
    fleet.wait_for_users(&["bob", "default"]);
    assert_eq!(users_of(&fleet.member().start()), ["bob", "default"]);
}

#[test]
fn an_emptied_or_damaged_store_is_restored() {
    let store = Server::start(Kind::Valkey91);
    let fleet = fleet_without_ann(&store.address());
    store.call("FLUSHALL").is("OK");
    let before = wait_for("the store is restored", || {
        Some(stored(&store)).filter(|all| !all.is_empty())
    });
    assert!(!before.contains("\nuser ann"));
    for damage in [
        format!(
            "EVAL \"redis.call('SET', KEYS[1], redis.call('GETRANGE', KEYS[1], 0, -9))\" 1 {KEY}"
        ),
        format!("SET {KEY} ''"),
        format!("SET {KEY} 'user ann on nopass ~* +@all'"),
        format!("APPEND {KEY} 'user ann on nopass ~* +@all'"),
        format!("SETRANGE {KEY} 18 9"),
        format!("EVAL \"redis.call('DEL', KEYS[1]) redis.call('LPUSH', KEYS[1], 1)\" 1 {KEY}"),
    ] {
        assert!(!store.call(&damage).is_error());
        eventually(&format!("{damage} is undone"), || {
            assert!(
                fleet
                    .proxies
                    .iter()
                    .all(|proxy| users_of(proxy) == ["default"])
            );
            stored(&store) == before
        });
    }
}

#[test]
fn edits_before_damage_are_kept() {
    let store = Server::start(Kind::Valkey91);
    let fleet = Fleet::start(&store.address());
    fleet
        .proxies
        .iter()
        .for_each(|proxy| proxy.signal(Signal::STOP));
    append_edit(&store, 2, "deluser resetchannels ann");
    store.call(["APPEND", KEY, "junk"]);
    fleet
        .proxies
        .iter()
        .for_each(|proxy| proxy.signal(Signal::CONT));
    fleet.wait_for_users(&["default"]);
    eventually("the junk is gone", || !stored(&store).contains("junk"));
}

#[test]
#[ignore = "waits half a minute for a full read"]
fn damage_in_the_middle_is_found() {
    let store = Server::start(Kind::Valkey91);
    let fleet = Fleet::start(&store.address());
    fleet.proxies[0].client().ok("ACL SETUSER bob");
    let at = stored(&store).find("user ann").unwrap();
    store.call(format!("SETRANGE {KEY} {at} junk"));
    std::thread::sleep(PATIENCE / 2);
    eventually("the junk is gone", || !stored(&store).contains("junk"));
}

#[test]
fn an_edit_that_cannot_be_applied_leaves_the_proxy_out_of_step_until_a_load() {
    let store = Server::start(Kind::Valkey91);
    let fleet = Fleet::start(&store.address());
    append_edit(&store, 2, "deluser resetchannels ann");
    append_edit(&store, 3, "setuser resetchannels eve +nosuch");
    let (value, cause) = (
        stored(&store),
        "revision 3 in the policy store cannot be used",
    );
    for proxy in &fleet.proxies {
        proxy.wait_for_log(cause);
        assert_eq!(standing(proxy)[..2], ["0", "2"]);
        assert_eq!(users_of(proxy), ["default"]);
    }
    let mut admin = fleet.proxies[0].client();
    admin.fails("ACL SETUSER bob", cause);
    assert_eq!(stored(&store), value);
    admin.ok("ACL LOAD");
    fleet.wait_for_users(&["ann", "default"]);
    fleet.wait_until_agreed();
}

#[test]
fn a_newcomers_old_file_does_not_seed_a_store_that_was_emptied() {
    let store = Server::start(Kind::Valkey91);
    let fleet = fleet_without_ann(&store.address());
    store.call("FLUSHALL").is("OK");
    assert_eq!(users_of(&fleet.member().policy(SEED).start()), ["default"]);
}

#[test]
fn a_record_that_cannot_be_used_is_neither_applied_nor_overwritten() {
    let store = Server::start(Kind::Valkey91);
    let fleet = fleet_without_ann(&store.address());
    let mut admin = fleet.proxies[0].client();
    for (value, cause) in [
        (
            "respgate-policy 3 from the future\n".to_owned(),
            "is in format 3",
        ),
        (
            record(9, "user eve on +nosuch\n"),
            "revision 9 in the policy store cannot be used",
        ),
    ] {
        store.call(["SET", KEY, &value]).is("OK");
        fleet
            .proxies
            .iter()
            .for_each(|proxy| proxy.wait_for_log(cause));
        admin.fails("ACL SETUSER bob", cause);
        admin.is("ACL USERS", "[default]");
        if cause.contains("format") {
            admin.fails("ACL LOAD", cause);
        }
        assert_eq!(stored(&store), value);
    }
    admin.ok("ACL LOAD");
    fleet.wait_for_users(&["ann", "default"]);
}

for_each!([valkey_9_1 = Kind::Valkey91, redis_5_0 = Kind::Redis50]: the_store_may_fail_over_behind_sentinel);

fn the_store_may_fail_over_behind_sentinel(kind: Kind) {
    let group = Sentinel::with(kind, Some("data-secret"), Some("watch-secret"));
    let upstream = Server::start(Kind::Valkey91);
    let start = |_| {
        Proxy::to(&upstream.address())
            .flag("policy-store", group.url())
            .file_flag("policy-store-password-file", "data-secret\n")
            .file_flag("sentinel-password-file", "watch-secret\n")
            .policy(SEED)
            .start()
    };
    let fleet = Fleet {
        proxies: in_parallel(3, start),
        store_url: group.url(),
        upstream,
    };
    let mut admin = fleet.proxies[0].client();
    admin.is("ACL DELUSER ann", "1");

    group.fail_over();
    let promoted = Instant::now();
    eventually("a change reaches the new primary", || {
        !admin.call("ACL SETUSER bob").is_error() && stored(&group.replica).contains(" bob ")
    });
    println!(
        "changes worked {:?} after the store's failover",
        promoted.elapsed()
    );
    fleet.wait_for_users(&["bob", "default"]);
}

#[test]
fn the_sentinel_with_the_newest_configuration_is_believed() {
    let [upstream, old, new] = [Kind::Valkey91; 3].map(Server::start);
    let sentinel = |primary: &Server, epoch: u32| {
        let config = format!(
            "sentinel monitor main 127.0.0.1 {} 2\nsentinel config-epoch main {epoch}\n",
            primary.port()
        );
        Server::with(Kind::Valkey91, &config)
    };
    let (dead, lagging, mut informed) = (Port::reserve(), sentinel(&old, 1), sentinel(&new, 2));
    let sentinels = [dead.address(), informed.address(), lagging.address()];
    let url = format!("redis+sentinel://{}/main", sentinels.join(","));
    let proxy = Proxy::to(&upstream.address())
        .flag("policy-store", url)
        .policy(SEED)
        .start();

    informed.kill();
    let checks = new.calls("hello");
    eventually("the primary is checked again", || {
        new.calls("hello") > checks + 2
    });
    proxy.client().ok("ACL SETUSER bob");
    assert!(stored(&new).contains(" bob "));
    assert_eq!(stored(&old), "");
}
