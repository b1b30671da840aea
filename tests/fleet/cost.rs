//! What a change costs, and whose turn it is.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::support::*;
use crate::{Fleet, KEY, SEED, http_get, metric, standing, stored, users_of};

const TURNS: &str = "respgate:policy:turns";

#[test]
fn an_edit_moves_its_own_size_and_not_the_policys() {
    let store = Server::start(Kind::Valkey91);
    let comments = format!("# {}\n", "x".repeat(1000)).repeat(2000);
    let fleet = Fleet::behind(
        &[(); 3].map(|()| Endpoint::to(&store.address())),
        &store,
        &(comments + SEED),
    );
    let traffic = || store.stat("total_net_input_bytes") + store.stat("total_net_output_bytes");
    let (size, before) = (store.call(["STRLEN", KEY]).integer(), traffic());
    (0..30).for_each(|n| {
        fleet.proxies[n % 3]
            .client()
            .ok(format!("ACL SETUSER u{n} on"))
    });
    fleet.wait_until_agreed();
    // Each proxy reads it whole twice a minute.
    assert!(traffic() - before < 7 * size, "{}", traffic() - before);
    assert!(store.call(["STRLEN", KEY]).integer() - size < 30 * 100);
}

on_every_upstream!(snapshots_keep_the_store_small_and_lose_nothing);

fn snapshots_keep_the_store_small_and_lose_nothing(kind: Kind) {
    let store = Server::start(kind);
    let mut fleet = Fleet::start(&store.address());
    fleet.proxies[2].signal(Signal::STOP);
    let value = "v".repeat(20_000);
    in_parallel(2, |writer| {
        let mut admin = fleet.proxies[writer].client();
        for n in 0..40 {
            admin.ok(format!("ACL SETUSER w{writer} attr.a={n}{value} ~k{n}"));
        }
    });
    fleet.proxies[0].client().is("ACL DELUSER ann", "1");
    eventually("1.6 MB of edits are folded into a snapshot", || {
        stored(&store).len() < 900_000
    });
    // It has missed more than the store remembers.
    fleet.proxies[2].signal(Signal::CONT);
    fleet.proxies.push(fleet.member().start());
    fleet.wait_until_agreed();
    for proxy in &fleet.proxies {
        assert_eq!(users_of(proxy), ["default", "w0", "w1"]);
        let keys = proxy.client().call("ACL GETUSER w1").field("keys").text();
        assert_eq!(keys.split(' ').count(), 40);
        assert_eq!(metric(proxy, "store_faults_total"), 0.0);
        assert!(!proxy.log().contains("merged"));
    }
}

#[test]
fn a_proxy_finds_its_place_behind_a_new_snapshot_and_goes_on_edit_by_edit() {
    let store = Server::start(Kind::Valkey91);
    let fleet = Fleet::start(&store.address());
    let mut admin = fleet.proxies[0].client();
    fleet.proxies[1].signal(Signal::STOP);
    admin.ok(format!("ACL SETUSER bob ~{}", "k".repeat(70_000)));
    eventually("there is a new snapshot", || {
        stored(&store).contains("\nuser bob ")
    });
    admin.ok("ACL SETUSER eve");
    fleet.proxies[1].signal(Signal::CONT);
    fleet.proxies[1].wait_for_log(r#"revision 2 from the policy store","edit":"setuser bob"#);
    fleet.proxies[1].wait_for_log(r#"revision 3 from the policy store","edit":"setuser eve"#);

    // A draft from one proxy can be applied through another that began with that snapshot.
    admin.ok("ACL SETUSER abe");
    let drafts = [&fleet.proxies[0], &fleet.member().start()].map(|proxy| {
        serde_json::from_str::<serde_json::Value>(&http_get(proxy, "/api/policy").1).unwrap()
    });
    assert_ne!(drafts[0]["text"], drafts[1]["text"]);
    assert_eq!(drafts[0]["version"], drafts[1]["version"]);
}

#[test]
fn a_distant_proxy_gets_its_turn_among_a_near_ones_edits() {
    let store = Server::start(Kind::Valkey91);
    let endpoints = [(); 2].map(|()| Endpoint::to(&store.address()));
    let fleet = Fleet::behind(&endpoints, &store, SEED);
    endpoints[1].delay_requests(Duration::from_millis(30));
    let (is_over, edits) = (AtomicBool::new(false), AtomicU64::new(0));
    in_parallel(3, |role| {
        let mut admin = fleet.proxies[role / 2].client();
        while role < 2 && !is_over.load(Relaxed) {
            admin.ok(format!(
                "ACL SETUSER busy attr.n={}",
                edits.fetch_add(1, Relaxed)
            ));
        }
        if role == 2 {
            let _stop = StopOnDrop(&is_over);
            eventually("the other is busy", || edits.load(Relaxed) > 10);
            admin.is("ACL DELUSER ann", "1");
            admin.ok("ACL LOAD");
        }
    });
    fleet.wait_until_agreed();
    store.call(["LLEN", TURNS]).is("0");
}

#[test]
fn writers_that_died_in_line_hold_nobody_up() {
    let store = Server::start(Kind::Valkey91);
    let fleet = Fleet::start(&store.address());
    store.call(["RPUSH", TURNS, "00aa:250", "junk"]).is("2");
    fleet.proxies[0].client().is("ACL DELUSER ann", "1");
    store.call(["LLEN", TURNS]).is("0");
}

#[test]
fn a_store_may_allow_only_the_one_key_and_a_few_commands() {
    let store = Server::with(
        Kind::Valkey91,
        "user proxy on >pw ~respgate:policy +@string +@transaction +info",
    );
    let fleet = Fleet::start(&format!("redis://proxy:pw@{}", store.address()));
    in_parallel(3, |writer| {
        let mut admin = fleet.proxies[writer].client();
        (0..10).for_each(|n| admin.ok(format!("ACL SETUSER ann ~key-{writer}-{n}")));
    });
    fleet.wait_until_agreed();
    assert_eq!(standing(&fleet.proxies[0])[1], "31");
}

#[test]
fn a_store_needs_only_six_commands() {
    let store = Server::with(
        Kind::Valkey91,
        "user proxy on >pw ~respgate:* +getrange +set +watch +unwatch +multi +exec",
    );
    let fleet = Fleet::start(&format!("redis://proxy:pw@{}", store.address()));
    let mut admin = fleet.proxies[0].client();
    admin.is("ACL DELUSER ann", "1");
    admin.ok("ACL SETUSER bob");
    fleet.wait_for_users(&["bob", "default"]);
    fleet.wait_until_agreed();
    assert!(stored(&store).contains("\nuser bob "));
    let log = fleet.proxies[0].log();
    assert_eq!(
        log.matches("every edit will write the whole policy")
            .count(),
        1
    );
}
