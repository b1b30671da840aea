//! A store that loses a change, and takes others before that is put back.

use std::cell::OnceCell;

use crate::support::*;
use crate::{Fleet, SEED, audited_errors, cut, metric, stored, users_of};

/// Two proxies. The store has lost what `lost` did through the first, which the second never saw,
/// and has taken `later` through the second. Then the first has come back.
fn after_a_fork(kind: Kind, lost: impl Fn(&Proxy), later: impl Fn(&Proxy)) -> (Server, Fleet) {
    after_a_fork_of(SEED, kind, lost, later)
}

fn after_a_fork_of(
    seed: &str,
    kind: Kind,
    lost: impl Fn(&Proxy),
    later: impl Fn(&Proxy),
) -> (Server, Fleet) {
    let (mut store, nowhere) = (Server::start(kind), Port::reserve());
    let endpoints = [(); 2].map(|()| Endpoint::to(&store.address()));
    let fleet = Fleet::behind(&endpoints, &store, seed);
    store.call("SAVE").is("OK");
    cut(&endpoints[1], &nowhere);
    lost(&fleet.proxies[0]);
    cut(&endpoints[0], &nowhere);
    store.restart();
    endpoints[1].lead_to(&[&store.address()]);
    eventually("the second is back", || {
        !fleet.proxies[1].client().call("ACL SAVE").is_error()
    });
    later(&fleet.proxies[1]);
    endpoints[0].lead_to(&[&store.address()]);
    fleet.proxies[0].wait_for_log("merged the two");
    fleet.wait_until_agreed();
    (store, fleet)
}

fn edits<const N: usize>(edits: [&'static str; N]) -> impl Fn(&Proxy) {
    move |proxy| {
        for edit in edits {
            assert!(!proxy.client().call(format!("ACL {edit}")).is_error());
        }
    }
}

#[track_caller]
fn assert_reported(fleet: &Fleet, fault: &str) {
    for proxy in &fleet.proxies {
        let is_error = |line: &str| line.contains("ERROR") && line.contains(fault);
        assert!(proxy.stderr().lines().any(is_error), "{}", proxy.stderr());
        eventually("the audit log has it", || {
            audited_errors(proxy)
                .iter()
                .any(|error| error.contains(fault))
        });
        assert!(metric(proxy, "store_faults_total") >= 1.0);
    }
}

on_every_upstream!(a_deletion_outlasts_a_snapshot_and_two_later_edits);

fn a_deletion_outlasts_a_snapshot_and_two_later_edits(kind: Kind) {
    let later = edits(["SETUSER bob", "SETUSER eve"]);
    let (_store, fleet) = after_a_fork(kind, edits(["DELUSER ann"]), later);
    for proxy in &fleet.proxies {
        assert_eq!(users_of(proxy), ["bob", "default", "eve"]);
        assert_eq!(metric(proxy, "store_faults_total"), 0.0);
    }
}

#[test]
fn a_later_grant_to_the_deleted_user_is_lost_and_reported() {
    let later = edits(["SETUSER ann >other ~*"]);
    let (store, fleet) = after_a_fork(Kind::Valkey91, edits(["DELUSER ann"]), later);
    fleet.wait_for_users(&["default"]);
    assert_reported(&fleet, "revision 2 (setuser ann (redacted) ~*) is lost");
    assert!(!stored(&store).contains("\nuser ann"));
}

#[test]
fn changes_to_one_user_on_both_sides_are_both_made_and_reported() {
    let lost = edits(["SETUSER ann resetpass >new"]);
    let (_store, fleet) = after_a_fork(Kind::Valkey91, lost, edits(["SETUSER ann ~b"]));
    for proxy in &fleet.proxies {
        proxy.client().fails("AUTH ann secret", "WRONGPASS");
        proxy.login("ann", "new").is("GET b", "nil");
    }
    assert_reported(&fleet, "(setuser ann ~b) met a conflicting change");
}

#[test]
fn a_revocation_holds_though_the_other_side_removed_the_same_password() {
    let (lost, later) = (["SETUSER ann <secret"], ["SETUSER ann -get <secret off"]);
    let (_store, fleet) = after_a_fork(Kind::Valkey91, edits(lost), edits(later));
    for proxy in &fleet.proxies {
        let users = proxy.client().call("ACL LIST").sorted();
        assert_eq!(users[0], "user ann off ~a resetchannels -@all -get");
        assert_eq!(metric(proxy, "store_faults_total"), 0.0);
    }
}

#[test]
fn a_user_that_was_deleted_and_made_again_loses_its_connections_in_a_merge() {
    let lost = edits(["DELUSER ann", "SETUSER ann on >new ~a +get"]);
    let client = OnceCell::new();
    let later = |proxy: &Proxy| {
        client.get_or_init(|| proxy.login("ann", "secret"));
        edits(["SETUSER bob"])(proxy);
    };
    let (_store, _fleet) = after_a_fork(Kind::Valkey91, lost, later);
    let mut client = client.into_inner().unwrap();
    client.send("GET a");
    client.is_closed();
}

for_each!([
    deleted_first = ("DELROLE staff", "SETUSER ann role=staff"),
    given_first = ("SETUSER ann role=staff", "DELROLE staff")
]: of_deleting_a_role_and_giving_it_one_is_lost_and_reported);

fn of_deleting_a_role_and_giving_it_one_is_lost_and_reported(
    (lost, later): (&'static str, &'static str),
) {
    let seed = format!("{SEED}role staff ~b +get\n");
    let (_store, fleet) = after_a_fork_of(&seed, Kind::Valkey91, edits([lost]), edits([later]));
    assert_reported(&fleet, &format!("({}) is lost", later.to_lowercase()));
    for proxy in &fleet.proxies {
        let has_the_role = proxy.client().call("ACL ROLES").text() == "[staff]";
        let may_read = !proxy.login("ann", "secret").call("GET b").is_error();
        assert_eq!([has_the_role, may_read], [later.starts_with("DEL"); 2]);
    }
}

#[test]
fn resetroles_counts_as_a_revocation() {
    let seed = format!("{OPEN}role staff +get\nuser ann on role=staff\n");
    let (lost, later) = (
        edits(["SETUSER ann off"]),
        edits(["SETUSER ann resetroles"]),
    );
    let (_store, fleet) = after_a_fork_of(&seed, Kind::Valkey91, lost, later);
    for proxy in &fleet.proxies {
        let users = proxy.client().call("ACL LIST").sorted();
        assert!(
            users.contains(&"user ann off resetchannels -@all".into()),
            "{users:?}"
        );
        assert_eq!(metric(proxy, "store_faults_total"), 0.0);
    }
}

fn load(text: &'static str) -> impl Fn(&Proxy) {
    move |proxy| {
        proxy.write_policy(format!("{OPEN}{text}"));
        proxy.client().ok("ACL LOAD");
    }
}

#[test]
fn a_lost_load_is_put_back_under_later_edits() {
    let later = edits(["SETUSER eve", "SETUSER eve on"]);
    let (_store, fleet) = after_a_fork(Kind::Valkey91, load("user bob\n"), later);
    fleet.wait_for_users(&["bob", "default", "eve"]);
    assert_eq!(metric(&fleet.proxies[0], "store_faults_total"), 0.0);
}

#[test]
fn a_later_edit_to_a_user_that_a_lost_load_changed_is_reported() {
    for text in ["user ann off >secret ~* +@all\n", ""] {
        let later = edits(["SETUSER ann on >other +set"]);
        let (_store, fleet) = after_a_fork(Kind::Valkey91, load(text), later);
        assert_reported(&fleet, "revision 2 (setuser ann on (redacted) +set) met a");
    }
}

#[test]
fn of_two_whole_policies_the_later_stays_and_the_other_is_reported() {
    let (_store, fleet) = after_a_fork(Kind::Valkey91, load("user bob\n"), load("user eve\n"));
    fleet.wait_for_users(&["default", "eve"]);
    assert_reported(&fleet, "revision 2 (a whole policy) is lost");
}

#[test]
fn a_proxy_puts_back_what_another_acknowledged_and_outlasts_a_newcomers_old_file() {
    let (store, nowhere) = (Server::start(Kind::Valkey91), Port::reserve());
    let endpoints = [(); 2].map(|()| Endpoint::to(&store.address()));
    let mut fleet = Fleet::behind(&endpoints, &store, SEED);
    fleet.proxies[1].client().is("ACL DELUSER ann", "1");
    fleet.wait_for_users(&["default"]);
    fleet.proxies.pop();
    cut(&endpoints[0], &nowhere);
    store.call("FLUSHALL").is("OK");
    fleet.proxies.push(fleet.member().policy(SEED).start());
    edits(["SETUSER bob", "SETUSER eve"])(&fleet.proxies[1]);
    endpoints[0].lead_to(&[&store.address()]);
    fleet.wait_for_users(&["bob", "default", "eve"]);
    assert_reported(&fleet, "(the seed of an empty store) is lost");
}
