//! Whether a proxy knows that it is in step: a store that moves, a pause, and staleness.

use std::thread::sleep;
use std::time::Duration;

use crate::support::*;
use crate::{Fleet, KEY, SEED, cut, field_of, http_get, member, metric, standing, users_of};

const STALE: &str = "within --policy-max-staleness";

/// Longer than a proxy takes for a pause.
fn let_time_pass() {
    sleep(Duration::from_millis(600));
}

on_every_upstream!(a_store_that_became_a_replica_is_out_of_step_until_the_primary_is_found);

fn a_store_that_became_a_replica_is_out_of_step_until_the_primary_is_found(kind: Kind) {
    replace_the_primary(Server::start(kind));
}

#[test]
fn a_replica_is_recognised_without_role_and_info() {
    replace_the_primary(Server::with(
        Kind::Valkey91,
        "rename-command ROLE \"\"\nrename-command INFO \"\"",
    ));
}

on_every_upstream!(a_store_that_allows_only_what_the_release_needed_works);

fn a_store_that_allows_only_what_the_release_needed_works(kind: Kind) {
    let refused = ["APPEND", "ROLE", "SETRANGE", "LINDEX", "LRANGE", "RPUSH"];
    let store = match kind {
        Kind::Redis50 => {
            let lines = refused.map(|name| format!("rename-command {name} \"\"\n"));
            Server::with(kind, &lines.concat())
        }
        _ => {
            let store = Server::start(kind);
            let rules = format!("resetkeys ~{KEY} -{}", refused.join(" -"));
            store.call(format!("ACL SETUSER default {rules}")).is("OK");
            store
        }
    };
    let fleet = Fleet::start(&store.address());
    fleet.proxies[0].client().is("ACL DELUSER ann", "1");
    fleet.proxies[1].client().ok("ACL SETUSER bob");
    fleet.wait_for_users(&["bob", "default"]);
    fleet.wait_until_agreed();

    let nowhere = Port::reserve();
    let demote = format!("REPLICAOF 127.0.0.1 {}", nowhere.number);
    store.call(demote).is("OK");
    fleet.proxies[2].wait_for_log("the policy store is a replica");
}

fn replace_the_primary(old: Server) {
    let (new, nowhere) = (old.replica(), Port::reserve());
    let endpoints = [(); 2].map(|()| Endpoint::to(&old.address()));
    let fleet = Fleet::behind(&endpoints, &old, SEED);
    new.call("REPLICAOF NO ONE").is("OK");
    old.call(format!("REPLICAOF 127.0.0.1 {}", nowhere.number))
        .is("OK");
    endpoints[0].lead_to(&[&new.address()]);
    fleet.proxies[0].client().is("ACL DELUSER ann", "1");

    let left_behind = &fleet.proxies[1];
    eventually("it is out of step", || {
        metric(left_behind, "store_up") == 0.0
    });
    left_behind.wait_for_log("the policy store is a replica");
    left_behind
        .client()
        .fails("ACL SETUSER bob", "is a replica");
    endpoints[1].lead_to(&[&new.address()]);
    fleet.wait_for_users(&["default"]);
    fleet.wait_until_agreed();
}

#[test]
fn an_address_that_moves_is_followed_even_if_the_old_primary_stays_one() {
    let [old, new] = [Kind::Valkey91; 2].map(Server::start);
    let endpoints = [Endpoint::to(&old.address())];
    let mut fleet = Fleet::behind(&endpoints, &old, SEED);
    fleet.proxies[0].client().is("ACL DELUSER ann", "1");
    endpoints[0].lead_to(&[&new.address()]);
    fleet.proxies[0].wait_for_log("was emptied; restored revision 2");
    fleet
        .proxies
        .push(member(&fleet.upstream, &new.address()).start());
    fleet.proxies[1].client().ok("ACL SETUSER bob");
    fleet.wait_for_users(&["bob", "default"]);
}

#[test]
fn after_a_pause_a_proxy_catches_up_before_it_decides() {
    let store = Server::start(Kind::Valkey91);
    let endpoints = [(); 2].map(|()| Endpoint::to(&store.address()));
    let policy = format!("{SEED}user bob on >pw ~* &* +@all\n");
    let fleet = Fleet::behind(&endpoints, &store, &policy);
    let (paused, mut admin) = (&fleet.proxies[0], fleet.proxies[1].client());
    let [mut writer, mut listener] = [(); 2].map(|()| paused.login("bob", "pw"));
    let (mut newcomer, mut bystander) = (paused.client(), paused.login("ann", "secret"));
    listener.call("SUBSCRIBE news");
    // Without the wait, the workers would win the race with the store.
    endpoints[0].delay_requests(Duration::from_millis(20));

    paused.signal(Signal::STOP);
    // Long enough for a firewall to have forgotten the connections.
    sleep(Duration::from_millis(3200));
    endpoints[0].silence_open_connections();
    admin.is("ACL DELUSER bob", "1");
    admin.ok("ACL SETUSER bob on >other ~* &* +@all");
    writer.send("SET k 1");
    newcomer.send("AUTH bob pw");
    bystander.send("GET a");
    admin.is("PUBLISH news late", "1");
    paused.signal(Signal::CONT);

    writer.is_closed();
    listener.is_closed();
    newcomer.read().fails("WRONGPASS");
    bystander.read().is("nil");
    fleet.upstream.call("EXISTS k").is("0");
}

#[test]
fn a_pause_in_the_middle_of_work_is_noticed_too() {
    let store = Server::start(Kind::Valkey91);
    let fleet = Fleet::start(&store.address());
    let (paused, mut admin) = (&fleet.proxies[0], fleet.proxies[1].client());
    for round in 0..4 {
        let mut bob = paused.user("bob", "~* +@all");
        let mut editor = paused.client();
        editor.send_all(vec!["ACL SETUSER other on"; 50]);
        bob.send_all(vec!["PING"; 2000]);
        sleep(Duration::from_millis(round));
        paused.signal(Signal::STOP);
        let_time_pass();
        admin.ok("ACL SETUSER bob -set");
        bob.send("SET k 1");
        paused.signal(Signal::CONT);
        (0..2000).for_each(|_| bob.read().is("PONG"));
        bob.read().fails("NOPERM");
        (0..50).for_each(|_| editor.read().is("OK"));
    }
}

#[test]
fn after_a_pause_with_the_store_down_it_decides_from_memory() {
    let store = Server::start(Kind::Valkey91);
    let fleet = Fleet::start(&store.address());
    let mut ann = fleet.proxies[0].login("ann", "secret");
    store.freeze();
    fleet.proxies[0].signal(Signal::STOP);
    let_time_pass();
    ann.send("GET a");
    fleet.proxies[0].signal(Signal::CONT);
    ann.read().is("nil");
    eventually("it says so", || standing(&fleet.proxies[0])[0] == "0");
    assert_eq!(http_get(&fleet.proxies[0], "/readyz").0, 200);
}

#[test]
fn a_stale_proxy_refuses_requests_and_is_not_ready_until_the_store_is_back() {
    let [store, upstream] = [Kind::Valkey91; 2].map(Server::start);
    let (endpoint, nowhere) = (Endpoint::to(&store.address()), Port::reserve());
    let proxy = member(&upstream, &endpoint.address).flag("policy-max-staleness", "3s");
    let proxy = proxy.policy(SEED).start();
    let [mut client, mut blocked, mut listener, mut in_multi] = [(); 4].map(|()| proxy.client());
    blocked.send("BLPOP list 0");
    upstream.wait_for_blocked(1);
    listener.call("SUBSCRIBE news");
    in_multi.pipeline(&[("MULTI", "OK"), ("SET k 1", "QUEUED")]);
    let [mut tracker, mut monitor] = [(); 2].map(|()| proxy.client().speaking(3));
    tracker.ok("CLIENT TRACKING ON");
    monitor.ok("MONITOR");

    cut(&endpoint, &nowhere);
    blocked.read().fails(STALE);
    listener.is_closed();
    tracker.is_closed();
    monitor.read_until_closed();
    proxy.client().pipeline(&[
        ("MULTI", "OK"),
        ("DISCARD", "OK"),
        ("RESET", "RESET"),
        ("QUIT", "OK"),
    ]);
    for request in ["SET k 1", "PING", "AUTH ann secret", "INFO", "NOSUCH"] {
        client.fails(request, STALE);
    }
    in_multi.fails("EXEC", "EXECABORT");
    in_multi.ok("MULTI");
    in_multi.fails("SET k 1", STALE);
    let info = client.call("INFO respgate").text();
    assert_eq!(field_of(&info, "stale"), "1");
    assert!(field_of(&info, "confirmed_ms_ago").parse::<u64>().unwrap() >= 3000);
    assert!(metric(&proxy, "confirmed_age_seconds") >= 3.0);
    assert_eq!(http_get(&proxy, "/readyz").0, 503);
    let (status, body) = http_get(&proxy, "/api/users");
    assert!(status == 503 && body.contains(STALE), "{body}");
    assert!(http_get(&proxy, "/api/stats").1.contains(r#""stale":true"#));

    endpoint.lead_to(&[&store.address()]);
    client.eventually_is("PING", "PONG");
    assert_eq!(http_get(&proxy, "/readyz").0, 200);
    in_multi.fails("EXEC", "EXECABORT");
    client.is("EXISTS k", "0");
    assert_eq!(users_of(&proxy), ["ann", "default"]);
}

#[test]
fn a_limit_on_staleness_needs_a_store_and_room_for_polling() {
    let nowhere = Port::reserve().address();
    let with = |limit| Proxy::to(&nowhere).flag("policy-max-staleness", limit);
    assert!(with("5s").refusal().contains("--policy-store"));
    assert!(
        with("50ms")
            .flag("policy-store", &nowhere)
            .refusal()
            .contains("at least 1s")
    );
}

#[test]
fn info_the_metrics_and_the_api_show_one_standing() {
    let store = Server::start(Kind::Valkey91);
    let fleet = Fleet::start(&store.address());
    fleet.proxies[0].client().ok("ACL SETUSER bob");
    fleet.wait_until_agreed();
    let proxy = &fleet.proxies[1];
    let [_, revision, digest] = standing(proxy);
    assert_eq!(revision, "2");
    assert_eq!(metric(proxy, "store_revision"), 2.0);
    assert_eq!(metric(proxy, "store_format"), 2.0);
    assert_eq!(format!("{:012x}", metric(proxy, "digest") as u64), digest);
    let stats: serde_json::Value = serde_json::from_str(&http_get(proxy, "/api/stats").1).unwrap();
    assert_eq!(
        (&stats["store"]["revision"], &stats["store"]["digest"]),
        (&2.into(), &digest.into())
    );
    // With no change to hear of, it is still confirmed.
    let_time_pass();
    eventually("it was confirmed lately", || {
        metric(proxy, "confirmed_age_seconds") < 0.5
    });
}
