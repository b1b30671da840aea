//! Changes while the store works.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::support::*;
use crate::{Fleet, SEED, stored, users_of};

on_every_upstream!(a_change_is_stored_before_its_ok_and_reaches_every_proxy);

fn a_change_is_stored_before_its_ok_and_reaches_every_proxy(store_kind: Kind) {
    let store = Server::with(store_kind, "requirepass store-secret");
    let fleet = Fleet::start(&format!("redis://:store-secret@{}", store.address()));
    assert!(stored(&store).starts_with("respgate-policy 1 1 "));
    let mut ann = fleet.proxies[2].login("ann", "secret");

    fleet.proxies[0].client().ok("ACL SETUSER bob on >hunter2");
    let record = stored(&store);
    assert!(record.starts_with("respgate-policy 1 2 ") && record.contains("user bob "));
    assert!(
        !record.contains("secret") && !record.contains("hunter2"),
        "{record}"
    );
    fleet.proxies[1].client().is("ACL DELUSER ann nobody", "1");
    ann.is_closed();
    fleet.wait_for_users(&["bob", "default"]);
    fleet.proxies[2].login("bob", "hunter2");
    assert!(
        fleet
            .proxies
            .iter()
            .all(|proxy| !proxy.log().contains("store-secret"))
    );
}

/// Prints the time from sending a revocation until the last proxy refuses the request.
/// `USERS=10000` measures it for a policy with that many more users.
#[test]
fn revocations_reach_all_proxies() {
    let store = Server::start(Kind::Valkey91);
    let fleet = Fleet::start(&store.address());
    let mut anns: Vec<_> = fleet
        .proxies
        .iter()
        .map(|p| p.login("ann", "secret"))
        .collect();
    let mut admin = fleet.proxies[0].client();
    let users = (0..setting("USERS", 0)).map(|n| format!("user u{n} on >p{n} ~u{n}:* +@all\n"));
    fleet.proxies[0].write_policy(SEED.to_owned() + &users.collect::<String>());
    admin.ok("ACL LOAD");
    let mut change = |rule: &str, refused: bool| {
        let sent = Instant::now();
        admin.ok(["ACL", "SETUSER", "ann", rule]);
        assert_eq!(anns[0].call("GET a").is_error(), refused);
        for ann in &mut anns {
            while ann.call("GET a").is_error() != refused {
                assert!(sent.elapsed() < PATIENCE, "{rule} did not arrive");
                sleep(Duration::from_micros(200));
            }
        }
        sent.elapsed()
    };
    let revoke_and_grant = |_| (change("-get", true), change("+get", false)).0;
    let mut times: Vec<_> = (0..41).map(revoke_and_grant).collect();
    times.sort();
    println!(
        "41 revocations reached 3 proxies: median {:?}, slowest {:?}",
        times[20], times[40]
    );
}

#[test]
fn concurrent_changes_are_all_kept() {
    let store = Server::start(Kind::Valkey91);
    let fleet = Fleet::start(&store.address());
    in_parallel(6, |writer| {
        let mut admin = fleet.proxies[writer % 3].client();
        (0..20).for_each(|n| admin.ok(format!("ACL SETUSER ann ~key-{writer}-{n}")));
    });
    assert!(stored(&store).starts_with("respgate-policy 1 121 "));
    for proxy in &fleet.proxies {
        eventually("every key is granted", || {
            let ann = proxy.client().call("ACL GETUSER ann");
            ann.field("keys").text().matches("~key-").count() == 120
        });
    }
}

#[test]
fn a_refused_change_stores_nothing() {
    let store = Server::start(Kind::Valkey91);
    let fleet = Fleet::start(&store.address());
    let before = stored(&store);
    let mut admin = fleet.proxies[0].client();
    admin.fails(
        "ACL SETUSER bob +nosuch",
        "ERR Error in ACL SETUSER modifier",
    );
    store.call("CONFIG SET maxmemory 1").is("OK");
    admin.fails("ACL SETUSER bob", "OOM");
    assert_eq!(stored(&store), before);
    admin.is("ACL USERS", "[ann default]");
    store.call("CONFIG SET maxmemory 0").is("OK");
    admin.ok("ACL SETUSER bob");
}

#[test]
fn changes_arrive_without_notifications() {
    let store = Server::with(
        Kind::Valkey91,
        "rename-command PUBLISH \"\"\nrename-command SUBSCRIBE \"\"",
    );
    let fleet = Fleet::start(&store.address());
    fleet.proxies[0].client().is("ACL DELUSER ann", "1");
    fleet.wait_for_users(&["default"]);
}

#[test]
fn a_file_only_seeds_until_it_is_loaded_and_save_writes_the_stores_policy() {
    let store = Server::start(Kind::Valkey91);
    let fleet = Fleet::start(&store.address());
    let newcomer = fleet
        .member()
        .policy(format!("{OPEN}user bob on\n"))
        .start();
    assert_eq!(users_of(&newcomer), ["ann", "default"]);
    assert_eq!(users_of(&fleet.member().start()), ["ann", "default"]);

    newcomer.signal(Signal::HUP);
    fleet.proxies[0].client().ok("ACL SETUSER eve");
    fleet.proxies[1].client().ok("ACL SAVE");
    let saved = fs::read_to_string(fleet.proxies[1].policy_path()).unwrap();
    assert!(
        saved.starts_with("# The fleet\n") && saved.contains("user eve "),
        "{saved}"
    );
    assert_eq!(stored(&store).split_once('\n').unwrap().1, saved);

    newcomer.client().ok("ACL LOAD");
    fleet.wait_for_users(&["bob", "default"]);
    newcomer.write_policy("");
    newcomer.client().fails("ACL LOAD", "is empty");
}

#[test]
fn a_start_that_cannot_learn_the_policy_fails() {
    let upstream = Server::start(Kind::Valkey91);
    let (empty, nothing) = (Server::start(Kind::Valkey91), Port::reserve());
    let (locked, damaged) = (
        Server::with(Kind::Valkey91, "requirepass x"),
        Server::start(Kind::Valkey91),
    );
    damaged.call(["SET", crate::KEY, "junk"]).is("OK");
    let cases = [
        (empty.address(), "give --acl-file to seed it"),
        (nothing.address(), "the policy store is unavailable"),
        (locked.address(), "needs a password"),
        (damaged.address(), "is damaged"),
    ];
    in_parallel(cases.len(), |case| {
        let (store, cause) = &cases[case];
        let proxy = Proxy::to(&upstream.address()).flag("policy-store", store);
        let log = if case == 0 { proxy } else { proxy.policy(SEED) }.refusal();
        assert!(log.contains(cause), "{log}");
    });
}

#[test]
fn the_stored_policy_means_the_same_whatever_a_proxys_channel_default() {
    for (seeder, joiner, may_publish) in [
        ("resetchannels", "allchannels", false),
        ("allchannels", "resetchannels", true),
    ] {
        let [store, upstream] = [(); 2].map(|()| Server::start(Kind::Valkey91));
        let proxies = [seeder, joiner].map(|default| {
            Proxy::to(&upstream.address())
                .policy(format!("{OPEN}user bob on nopass +publish\n"))
                .flag("policy-store", store.address())
                .flag("acl-pubsub-default", default)
                .start()
        });
        for editor in &proxies {
            for proxy in &proxies {
                let published = proxy.login("bob", "any").call("PUBLISH c m");
                assert_eq!(!published.is_error(), may_publish, "seeded with {seeder}");
            }
            editor.client().ok("ACL SETUSER other on");
        }
    }
}
