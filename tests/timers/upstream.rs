//! How long links, mirror users and what the proxy has learnt of its upstream last.

use std::fs;
use std::net::TcpListener;

use crate::clock::Timed;
use crate::support::*;
use crate::timed;

/// How many of the server's connections have this text in their line of `CLIENT LIST`.
fn connections(direct: &mut Client, text: &str) -> usize {
    direct.call("CLIENT LIST").text().matches(text).count()
}

#[test]
fn a_shared_link_lives_until_it_has_been_idle_for_a_minute() {
    let (server, proxy) = timed(|proxy| proxy);
    let (mut client, mut direct) = (proxy.client(), server.client());
    client.is("LLEN k", "0");
    proxy.pass(10);
    client.is("LLEN k", "0");
    proxy.takes(60..=62, || connections(&mut direct, "cmd=llen") == 0);
    client.is("LLEN k", "0");
}

#[test]
fn an_own_link_lives_until_it_has_not_been_needed_for_a_second() {
    let (server, proxy) = timed(|proxy| proxy);
    let (mut client, mut direct) = (proxy.client(), server.client());
    client.ok("WATCH k");
    proxy.pass(5);
    client.ok("UNWATCH");
    proxy.takes(1..=2, || connections(&mut direct, "cmd=unwatch") == 0);
}

#[test]
fn a_request_without_progress_has_a_minute() {
    let (server, proxy) = timed(|proxy| proxy);
    let mut client = proxy.client();
    client.ok("SET k v");
    server.client().ok("CLIENT PAUSE 600000 WRITE");
    client.send("SET k w");
    server.wait_for_blocked(1);
    proxy.takes(60..=62, || client.has_input());
    client.read().fails("may have been executed");
}

#[test]
fn a_revocation_waits_two_seconds_for_a_frozen_upstream() {
    let (server, proxy) = timed(|proxy| proxy);
    let (mut app, mut admin) = (proxy.user("app", TENANT), proxy.client());
    app.send("BLPOP t:jobs 0");
    server.wait_for_blocked(1);
    server.freeze();
    admin.send("ACL SETUSER app -blpop");
    proxy.takes(2..=3, || admin.has_input());
    admin.read().is("OK");
}

#[test]
fn a_mirror_user_is_removed_after_a_minute_without_use() {
    let (server, proxy) = timed(|proxy| proxy);
    let (mut app, mut direct) = (proxy.user("app", TENANT), server.client());
    app.is("EVAL 'return 1' 0", "1");
    proxy.takes(60..=63, || direct.call("ACL USERS").texts() == ["default"]);
    app.is("EVAL 'return 1' 0", "1");
}

#[test]
fn the_upstreams_log_is_left_alone_for_a_second_after_each_4_mib_of_names() {
    let (server, proxy) = timed(|proxy| proxy);
    let script = "redis.pcall('GET', string.rep(string.rep('x', 4096), 3 * 1024)) return 1";
    proxy.user("app", TENANT).is(["EVAL", script, "0"], "1");
    for seconds in [0..=4, 2..=4, 2..=4] {
        let before = server.calls("acl|log");
        proxy.takes(seconds, || server.calls("acl|log") > before);
    }
}

#[test]
fn the_upstream_is_watched_until_five_seconds_after_a_learners_last_script() {
    let (server, proxy) = timed(|proxy| proxy);
    let (mut app, mut direct) = (proxy.user("app", "~* +@all learn"), server.client());
    app.is("EVAL 'return 1' 0", "1");
    proxy.pass(3);
    app.is("EVAL 'return 1' 0", "1");
    proxy.takes(5..=7, || connections(&mut direct, "flags=O") == 0);
}

#[test]
fn a_server_that_has_turned_a_connection_away_gets_no_spares_for_a_minute() {
    let (server, proxy) = timed(|proxy| proxy.flag("spare-connections", "20"));
    let mut direct = server.client();
    let has_spares = |direct: &mut Client| connections(direct, "\n") > 10;
    proxy.pass(2);
    assert!(has_spares(&mut direct));
    direct.ok("CONFIG SET maxclients 10");
    // It takes a spare, whose successor is turned away.
    let mut client = proxy.client();
    client.send("WATCH k");
    proxy.takes(0..=3, || !has_spares(&mut direct));
    direct.ok("CONFIG SET maxclients 100");
    proxy.takes(57..=62, || has_spares(&mut direct));
}

#[test]
fn the_upstreams_limits_are_asked_for_every_five_seconds() {
    let (server, proxy) = timed(|proxy| proxy);
    proxy.pass(1);
    for seconds in [0..=6, 4..=6, 4..=6] {
        let before = server.calls("config|get");
        proxy.takes(seconds, || server.calls("config|get") > before);
    }
}

#[test]
fn a_new_connection_shows_every_five_or_six_seconds_where_the_address_leads() {
    let (server, proxy) = timed(|proxy| proxy.flag("spare-connections", "0"));
    let mut direct = server.client();
    proxy.pass(1);
    for seconds in [0..=7, 4..=7, 4..=7] {
        let before = direct.info("total_connections_received");
        proxy.takes(seconds, || {
            direct.info("total_connections_received") != before
        });
    }
}

#[test]
fn a_silent_address_comes_last_for_30_seconds() {
    let server = Server::start(Kind::Valkey91);
    let silent = TcpListener::bind(("127.0.0.2", server.port())).unwrap();
    silent.set_nonblocking(true).unwrap();
    let builder = Proxy::to(&format!("cache.test:{}", server.port()));
    let hosts = builder.path("hosts");
    fs::write(&hosts, "127.0.0.2 cache.test\n127.0.0.1 cache.test\n").unwrap();
    let builder = builder.env("NSS_WRAPPER_HOSTS", hosts.to_str().unwrap());
    let proxy = Timed::start(builder.flag("spare-connections", "0"), &[&server]);
    let tried = Vec::from_iter(silent.incoming().map_while(Result::ok));
    assert!(!tried.is_empty());
    // Some of the time has passed during the start. A client that watches needs a new connection.
    proxy.takes(24..=32, || {
        let mut client = proxy.client();
        client.send("WATCH k");
        wait_for("an address is tried", || match silent.accept() {
            Ok(_) => Some(true),
            Err(_) => client.has_input().then_some(false),
        })
    });
}

#[test]
fn a_sentinel_that_disagrees_for_ten_seconds_is_logged() {
    let primaries = [(); 2].map(|()| Server::start(Kind::Valkey91));
    let sentinels = primaries.each_ref().map(|primary| {
        let port = primary.port();
        let config = format!("sentinel monitor main 127.0.0.1 {port} 2\n");
        Server::with(Kind::Valkey91, &config)
    });
    let addresses = sentinels.each_ref().map(Server::address).join(",");
    let builder = Proxy::to(&format!("redis+sentinel://{addresses}/main"));
    let proxy = Timed::start(builder, &Vec::from_iter(primaries.iter().chain(&sentinels)));
    proxy.takes(7..=13, || proxy.log().contains("a Sentinel keeps naming"));
}

#[test]
fn tryagain_and_clusterdown_are_waited_out_for_five_seconds() {
    let cluster = Cluster::start(Kind::Valkey91);
    let proxy = Timed::start(Proxy::to(&cluster.url()), &Vec::from_iter(&cluster.nodes));
    let mut client = proxy.client();
    client.ok("SET {b}here 1");
    let mut assert_waits = |error| {
        client.send("EVAL 'return 1' 2 {b}here {b}gone");
        proxy.takes(5..=7, || client.has_input());
        client.read().fails(error);
    };
    cluster.begin_move(Cluster::slot("b"), 0, 1);
    assert_waits("TRYAGAIN");
    let mut owner = cluster.nodes[0].client();
    owner.ok("CONFIG SET cluster-require-full-coverage yes");
    owner.ok("CLUSTER DELSLOTS 0");
    eventually("the node is down", || {
        owner.call("CLUSTER INFO").text().contains("state:fail")
    });
    assert_waits("CLUSTERDOWN");
}
