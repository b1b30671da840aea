//! Format 1, the move to format 2, and the way back. `tests/promises` holds what the record means.

use crate::support::*;
use crate::{
    Fleet, KEY, SEED, audited_errors, cut, member, metric, record, revision, stored, users_of,
};

const STORED: &str = include_str!("../promises/releases/0.1.0/recorded/store.value");
const REVISION: u64 = 32;
const FAREWELL: &str = "the-policy-store-is-moving-to-format-2";

fn listed(proxy: &Proxy) -> String {
    let lines = ["ACL LIST", "ACL RULES"].map(|request| proxy.client().call(request).texts());
    lines.concat().join("\n") + "\n"
}

fn fleet_on_format_1(kind: Kind) -> (Server, Fleet) {
    let store = Server::start(kind);
    store.call(["SET", KEY, STORED]).is("OK");
    let fleet = Fleet::start(&store.address());
    (store, fleet)
}

on_every_upstream!(format_1_opens_whole_and_moves_on_at_the_first_change);

fn format_1_opens_whole_and_moves_on_at_the_first_change(kind: Kind) {
    let (store, mut fleet) = fleet_on_format_1(kind);
    let before = listed(&fleet.proxies[0]);
    assert!(before.contains("\nuser zoë on ") && before.contains("\ngroup staff "));
    assert_eq!(revision(&fleet.proxies[0]), REVISION);
    assert_eq!(metric(&fleet.proxies[0], "store_format"), 1.0);
    assert_eq!(stored(&store), STORED);

    fleet.proxies[0]
        .client()
        .fails("ACL SETUSER new +nosuch", "Unknown command");
    assert_eq!(stored(&store), STORED);
    let seen = store.watch(|| fleet.proxies[0].client().ok("ACL SETUSER new"));
    let last = format!("respgate-policy 1 {} ", REVISION + 1);
    assert!(seen.concat().contains(&last) && seen.concat().contains(FAREWELL));
    fleet.proxies[1].client().is("ACL DELUSER new", "1");
    // What makes the release leave it alone: the first words, and a line that ends.
    assert!(stored(&store).starts_with("respgate-policy 2 "));
    fleet.proxies.push(fleet.member().policy(SEED).start());
    fleet.wait_until_agreed();
    for proxy in &fleet.proxies {
        assert_eq!(listed(proxy), before);
        assert_eq!(revision(proxy), REVISION + 3);
        proxy.login("zoë", "pässword").is("PUBLISH news 1", "0");
        proxy
            .login("bob", "changed")
            .fails("SET bob:config:a 1", "NOPERM");
    }
    let newcomer = &fleet.proxies[3];
    newcomer.client().ok("ACL SAVE");
    let saved = std::fs::read_to_string(newcomer.policy_path()).unwrap();
    assert_eq!(saved, STORED.split_once('\n').unwrap().1);
}

#[test]
fn format_1_is_followed_and_restored_as_the_release_does() {
    let (store, fleet) = fleet_on_format_1(Kind::Valkey91);
    for loss in [
        &["DEL", KEY][..],
        &["SET", KEY, &record(REVISION - 1, SEED)],
        &["APPEND", KEY, "user eve\n"],
    ] {
        store.call(loss);
        eventually("it is restored", || stored(&store) == STORED);
    }
    store
        .call(["SET", KEY, &record(REVISION + 1, SEED)])
        .is("OK");
    fleet.wait_for_users(&["ann", "default"]);
    assert_eq!(stored(&store), record(REVISION + 1, SEED));
}

#[test]
fn a_move_that_was_cut_short_is_finished_or_undone() {
    let [store, upstream] = [Kind::Valkey91; 2].map(Server::start);
    for format in ["1", "2"] {
        store
            .call(["SET", KEY, &record(6, &format!("{SEED}\n{FAREWELL}\n"))])
            .is("OK");
        let proxy = member(&upstream, &store.address())
            .flag("policy-store-format", format)
            .start();
        assert_eq!(stored(&store).contains(FAREWELL), format == "2");
        proxy.client().is("ACL DELUSER ann", "1");
        let value = stored(&store);
        assert!(
            value.starts_with(&format!("respgate-policy {format} ")) && !value.contains(FAREWELL)
        );
    }
}

#[test]
fn what_a_released_proxy_writes_back_undoes_no_revocation() {
    let (store, fleet) = fleet_on_format_1(Kind::Valkey91);
    let mut others = users_of(&fleet.proxies[0]);
    others.retain(|user| user != "ann");
    fleet.proxies[0].client().is("ACL DELUSER ann", "1");
    fleet.wait_for_users(&Vec::from_iter(others.iter().map(String::as_str)));
    store.call(["SET", KEY, STORED]).is("OK");
    eventually("format 2 is back", || {
        stored(&store).starts_with("respgate-policy 2 ")
    });

    // It has also taken a change in the meantime.
    store
        .call([
            "SET",
            KEY,
            &record(REVISION + 2, &format!("{SEED}user eve\n")),
        ])
        .is("OK");
    fleet.wait_for_users(&["default", "eve"]);
    assert!(stored(&store).starts_with("respgate-policy 2 "));
}

#[test]
fn one_proxy_with_the_flag_takes_the_store_back_to_format_1_and_keeps_it_there() {
    let store = Server::start(Kind::Valkey91);
    let mut fleet = Fleet::start(&store.address());
    fleet.proxies[0].client().ok("ACL SETUSER bob on >pw");
    fleet.proxies[2].signal(Signal::STOP);
    fleet
        .proxies
        .push(fleet.member().flag("policy-store-format", "1").start());
    assert!(stored(&store).starts_with("respgate-policy 1 3 "));

    fleet.proxies[3].client().is("ACL DELUSER ann", "1");
    assert!(stored(&store).starts_with("respgate-policy 1 4 "));
    store.call("EXISTS respgate:policy:ancestry").is("1");
    fleet.proxies[0].client().ok("ACL SETUSER eve");
    eventually("it is in format 1 again", || {
        let value = stored(&store);
        value.starts_with("respgate-policy 1 ") && value.contains("\nuser eve ")
    });
    let value = stored(&store);
    assert!(
        value.contains("\nuser eve ") && value.contains("\nuser bob on #"),
        "{value}"
    );
    fleet.proxies[2].signal(Signal::CONT);
    fleet.wait_until_agreed();
    for proxy in &fleet.proxies {
        assert_eq!(users_of(proxy), ["bob", "default", "eve"]);
        assert_eq!(metric(proxy, "store_faults_total"), 0.0);
    }
    assert_eq!(stored(&store), value);
}

#[test]
fn in_format_1_a_change_that_a_fork_has_lost_is_reported() {
    let [mut store, upstream] = [Kind::Valkey91; 2].map(Server::start);
    let (endpoint, nowhere) = (Endpoint::to(&store.address()), Port::reserve());
    let start = |url: &str| {
        member(&upstream, url)
            .flag("policy-store-format", "1")
            .policy(SEED)
            .start()
    };
    let first = start(&endpoint.address);
    store.call("SAVE").is("OK");
    first.client().is("ACL DELUSER ann", "1");
    cut(&endpoint, &nowhere);
    store.restart();
    start(&store.address())
        .client()
        .pipeline(&[("ACL SETUSER bob", "OK"), ("ACL SETUSER eve", "OK")]);
    endpoint.lead_to(&[&store.address()]);
    eventually("the loss is reported", || {
        audited_errors(&first)
            .concat()
            .contains("up to revision 2 may be lost")
    });
}
