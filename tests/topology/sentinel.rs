//! `redis+sentinel://`.

use std::time::Instant;

use crate::load::Load;
use crate::support::*;

on_every_upstream!(writes_move_to_the_new_primary_while_the_old_one_is_up);

fn keys() -> Vec<String> {
    (0..3).map(|n| format!("list{n}")).collect()
}

fn writes_move_to_the_new_primary_while_the_old_one_is_up(kind: Kind) {
    let group = Sentinel::start(kind);
    let proxy = Proxy::to(&group.url()).flag("workers", "2").start();
    let (mut client, mut subscriber) = (proxy.client(), proxy.client());
    client.pipeline(&[("SELECT 2", "OK"), ("SET k old", "OK")]);
    subscriber.is("SUBSCRIBE news", "[subscribe news 1]");

    let outcomes = Load::during(&proxy, &keys(), |load| {
        group.fail_over();
        let start = Instant::now();
        eventually("a write reaches the new primary", || {
            client.call("SET k new");
            let mut promoted = group.replica.client();
            promoted.ok("SELECT 2");
            promoted.call("GET k").text() == "new"
        });
        println!(
            "{kind:?}: writes moved {:?} after the Sentinel named the new primary",
            start.elapsed()
        );
        load.wait_for_progress();
    });
    subscriber.is_closed();
    for outcome in outcomes {
        outcome.survived_a_failover(&mut group.replica.client());
    }
}

#[test]
fn a_dead_primary_is_replaced_and_scripts_go_on() {
    let mut group = Sentinel::start(Kind::Valkey91);
    let proxy = Proxy::to(&group.url()).start();
    let mut tenant = proxy.user("tenant", TENANT);
    tenant.is("EVAL 'return 1' 0", "1");
    let outcomes = Load::during(&proxy, &keys(), |load| {
        eventually("the replica has the lists", || {
            group.replica.call("DBSIZE").integer() == 3
        });
        let start = Instant::now();
        group.primary.kill();
        group.wait_for_promotion();
        let (promotion, recovery) = (start.elapsed(), load.wait_for_progress());
        println!("promoted {promotion:?} after the kill; writes resumed {recovery:?} after that");
    });
    for outcome in outcomes {
        outcome.survived_a_failover(&mut group.replica.client());
    }
    tenant.eventually_is("EVAL 'return 1' 0", "1");
}

#[test]
fn sentinels_have_their_own_password_and_one_may_be_down() {
    let group = Sentinel::with(Kind::Redis70, Some("secret-data"), Some("secret-watch"));
    let down = Port::reserve();
    let sentinels = format!("{},{}", down.address(), group.sentinel.address());
    let proxy = Proxy::to(&format!("redis+sentinel://:secret-data@{sentinels}/main"))
        .file_flag("sentinel-password-file", "secret-watch\n")
        .start();
    proxy.client().ok("SET k v");
    group.primary.client().is("GET k", "v");
    assert!(!proxy.log().contains("secret-"));
}

#[test]
fn sentinels_have_their_own_user() {
    let primary = Server::start(Kind::Valkey91);
    let config = format!(
        "sentinel monitor main 127.0.0.1 {} 1\n\
         user default off\nuser watcher on >secret-watch &* +@all",
        primary.port()
    );
    let sentinel = Server::with(Kind::Valkey91, &config);
    let as_user = |name| {
        Proxy::to(&format!("redis+sentinel://{}/main", sentinel.address()))
            .flag("sentinel-user", name)
            .file_flag("sentinel-password-file", "secret-watch\n")
    };
    as_user("watcher").start().client().ok("SET k v");
    primary.client().is("GET k", "v");

    let log = as_user("stranger").refusal();
    assert!(log.contains("wrong user name or password"), "{log}");
    assert!(!log.contains("secret-"), "{log}");
}

#[test]
fn the_primary_stays_in_use_while_the_sentinel_is_down() {
    let mut group = Sentinel::start(Kind::Valkey91);
    let proxy = Proxy::to(&group.url()).start();
    let outcomes = Load::during(&proxy, &keys(), |_| {
        group.sentinel.kill();
        std::thread::sleep(std::time::Duration::from_secs(2));
    });
    for outcome in outcomes {
        assert_eq!(outcome.errors.first(), None);
    }
}

#[test]
fn a_server_that_role_does_not_confirm_is_not_used() {
    let group = Sentinel::start(Kind::Valkey91);
    let config = format!("sentinel monitor main 127.0.0.1 {} 2", group.replica.port());
    let mistaken = Server::with(Kind::Valkey91, &config);
    let proxy = Proxy::to(&format!("redis+sentinel://{}/main", mistaken.address())).start();
    proxy.client().fails("GET k", "ERR");
    assert_eq!(group.replica.calls("get"), 0);
}

#[test]
fn an_unknown_primary_name_is_in_the_log() {
    let group = Sentinel::start(Kind::Valkey91);
    let proxy = Proxy::to(&group.url().replace("/main", "/nosuch")).start();
    proxy.client().fails("GET k", "ERR");
    proxy.wait_for_log("nosuch");
}

#[test]
fn writes_move_when_the_sentinel_is_told_to_watch_another_primary() {
    let group = Sentinel::start(Kind::Valkey91);
    let proxy = (Proxy::to(&group.url()).flag("http", "127.0.0.1:0")).start();
    let mut client = proxy.client();
    let mut writes_reach = |server: &Server| {
        eventually("a write arrives", || {
            client.call(format!("SET k {}", server.port()));
            server.call("GET k").text() == server.port().to_string()
        });
    };
    group.fail_over();
    writes_reach(&group.replica);

    let other = Server::start(Kind::Valkey91);
    let mut sentinel = group.sentinel.client();
    sentinel.ok("SENTINEL REMOVE main");
    sentinel.ok(format!(
        "SENTINEL MONITOR main 127.0.0.1 {} 1",
        other.port()
    ));
    writes_reach(&other);
    assert!(group.replica.is_primary());
    assert_eq!(
        proxy.metric("upstream_changes_total{what=\"topology\"}"),
        2.0
    );
}

for_each!([
    role = (Kind::Valkey91, "user default on nopass ~* &* +@all -@dangerous"),
    role_on_redis_5 = (Kind::Redis50, "rename-command ROLE \"\""),
    every_way_to_ask = (Kind::Redis50, "rename-command ROLE \"\"\nrename-command INFO \"\"")
]: the_primary_may_refuse);

fn the_primary_may_refuse((kind, config): (Kind, &str)) {
    let primary = Server::with(kind, config);
    let config = format!("sentinel monitor main 127.0.0.1 {} 2", primary.port());
    let sentinel = Server::with(Kind::Valkey91, &config);
    let proxy = Proxy::to(&format!("redis+sentinel://{}/main", sentinel.address())).start();
    proxy.client().ok("SET k v");
    primary.client().is("GET k", "v");
}

#[test]
fn one_sentinel_that_disagrees_is_warned_of_and_most_are_followed() {
    let [old, new] = [Kind::Valkey91; 2].map(Server::start);
    let monitor =
        |primary: &Server| format!("sentinel monitor main 127.0.0.1 {} 3", primary.port());
    let sentinels = [(); 3].map(|()| Server::with(Kind::Valkey91, &monitor(&old)));
    let addresses = sentinels.each_ref().map(Server::address).join(",");
    let proxy = Proxy::to(&format!("redis+sentinel://{addresses}/main")).start();
    old.client().ok("SET k old");
    new.client().ok("SET k new");
    let turn = |sentinel: &Server| {
        eventually("the proxy has heard this Sentinel", || {
            let clients = sentinel.call("CLIENT LIST").text();
            clients.contains("cmd=subscribe") && clients.contains("get-master-addr-by-name")
        });
        sentinel.client().ok("SENTINEL REMOVE main");
        sentinel.client().ok(monitor(&new));
    };

    let start = Instant::now();
    turn(&sentinels[0]);
    proxy.wait_for_log(&format!(
        "the primary in use is {}, but a Sentinel keeps naming {}",
        old.address(),
        new.address()
    ));
    assert!(start.elapsed().as_secs() >= 10);
    proxy.client().is("GET k", "old");

    turn(&sentinels[1]);
    proxy.client().eventually_is("GET k", "new");
}
