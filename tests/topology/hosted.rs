//! One address that comes to lead to another server, and a server that becomes something else.

use std::fs;
use std::time::{Duration, Instant, SystemTime};

use crate::load::Load;
use crate::support::*;

on_every_upstream!(
    writes_follow_an_address_whose_old_primary_stays_up,
    a_replica_serves_reads_and_says_when_it_is_promoted,
);

for_each!([
    without_info = "INFO",
    without_any_word_of_its_role = "INFO HELLO ROLE"
]: writes_follow_the_address_of_a_taciturn_host);

const MOVED: &str = "now leads to another server, at";

fn watched(upstream: &str) -> ProxyBuilder {
    (Proxy::to(upstream).flag("workers", "2")).flag("http", "127.0.0.1:0")
}

fn demote(old: &Server, new: &Server) {
    new.client().ok("REPLICAOF NO ONE");
    old.client()
        .ok(format!("REPLICAOF 127.0.0.1 {}", new.port()));
}

fn writes_follow_an_address_whose_old_primary_stays_up(kind: Kind) {
    let old = Server::start(kind);
    let new = old.replica();
    let endpoint = Endpoint::to(&old.address());
    let proxy = watched(&endpoint.address).start();
    let (mut subscriber, mut worker) = (proxy.client(), proxy.client());
    subscriber.is("SUBSCRIBE news", "[subscribe news 1]");
    let mut watcher = proxy.client();
    watcher.ok("WATCH k");
    let tracker = (kind > Kind::Redis50).then(|| {
        let mut tracker = proxy.client().speaking(3);
        tracker.ok("CLIENT TRACKING ON");
        tracker
    });
    worker.send("BLPOP jobs 0");
    old.wait_for_blocked(1);

    let outcomes = Load::during(&proxy, &["list".into()], |load| {
        new.client().eventually_is("EXISTS list", "1");
        endpoint.lead_to(&[&new.address()]);
        demote(&old, &new);
        println!(
            "{kind:?}: writes resumed after {:?}",
            load.wait_for_progress()
        );
    });
    outcomes[0].survived_a_failover(&mut new.client());
    subscriber.is_closed();
    watcher.is_closed();
    if let Some(mut tracker) = tracker {
        tracker.read_until_closed();
    }
    assert!(worker.read().is_error());
    new.client().is("RPUSH jobs one", "1");
    worker.eventually_is("BLPOP jobs 0", "[jobs one]");
    assert_eq!(proxy.log().matches(MOVED).count(), 1);
    assert_eq!(proxy.metric("upstream_changes_total{what=\"server\"}"), 1.0);
    proxy.wait_for_metric("upstream_is_primary", 1.0);
}

#[test]
fn an_address_that_moves_some_time_after_the_demotion_is_followed_without_a_write() {
    let (old, new) = (Server::start(Kind::Redis70), Server::start(Kind::Redis70));
    let endpoint = Endpoint::to(&old.address());
    let proxy = watched(&endpoint.address).start();
    let mut client = proxy.client();
    client.ok("SET k old");
    demote(&old, &new);
    proxy.wait_for_metric("upstream_is_primary", 0.0);
    proxy.wait_for_log("has become a replica");
    client.fails("SET k refused", "READONLY");

    endpoint.lead_to(&[&new.address()]);
    proxy.wait_for_metric("upstream_is_primary", 1.0);
    client.ok("SET k new");
    new.client().is("GET k", "new");
    assert_eq!(proxy.log().matches("has become a").count(), 2);
    assert_eq!(proxy.metric("upstream_changes_total{what=\"role\"}"), 2.0);
}

/// Moves the address while a write waits at the old server, which stays a healthy primary. Calls
/// `then` with that server once the connections have moved, and gives the reply to the write.
fn move_under_a_write(then: impl Fn(&Server)) -> Reply {
    let [old, new] = [Kind::Valkey91; 2].map(Server::start);
    let endpoint = Endpoint::to(&old.address());
    let builder = Proxy::to(&endpoint.address).flag("upstream-timeout", "1m");
    let proxy = builder.flag("workers", "1").start();
    eventually("the proxy has seen the old server", || {
        old.calls("command|count") > 0
    });
    let (mut writer, mut subscriber) = (proxy.client(), proxy.client());
    subscriber.is("SUBSCRIBE news", "[subscribe news 1]");
    old.client().ok("CLIENT PAUSE 60000 WRITE");
    writer.send("SET k old");
    old.wait_for_blocked(1);

    endpoint.lead_to(&[&new.address()]);
    subscriber.is_closed();
    then(&old);
    let reply = writer.read();
    writer.pipeline(&[("GET k", "nil"), ("SET k new", "OK")]);
    new.client().is("GET k", "new");
    assert!(old.is_primary());
    assert_eq!(proxy.log().matches(MOVED).count(), 1);
    reply
}

#[test]
fn a_request_under_way_is_answered_by_the_healthy_primary_that_the_address_has_left() {
    // On a busy machine the test itself can miss the second.
    eventually("the old server's reply is passed on", || {
        move_under_a_write(|old| old.client().ok("CLIENT UNPAUSE")).to_string() == "OK"
    });
}

#[test]
fn a_request_under_way_is_given_up_a_second_after_the_move() {
    move_under_a_write(|_| {}).fails("may have been executed: timed out after 1s");
}

for_each!([
    output_limit_is_set = ("", "client-output-buffer-limit 'normal 4mb 0 0'", false),
    client_memory_is_set = ("", "maxmemory-clients 1gb", false),
    limit_is_lifted = ("maxmemory-clients 1gb", "maxmemory-clients 0", true)
]: the_sharing_of_links_follows_a_running_servers_limits);

fn the_sharing_of_links_follows_a_running_servers_limits(
    (config, change, ends_shared): (&str, &str, bool),
) {
    let server = Server::with(Kind::Valkey91, config);
    let proxy = Proxy::to(&server.address()).flag("workers", "1").start();
    let mut users = ["ann", "bob"].map(|name| proxy.user(name, "~* +@all"));
    let mut share_a_link = || {
        let seen = server.watch(|| users.iter_mut().for_each(|user| user.is("GET k", "nil")));
        let reads = seen.iter().filter(|line| line.ends_with(r#""GET" "k""#));
        let sources: Vec<_> = reads.map(|line| line.split(' ').nth(2)).collect();
        sources[0] == sources[1]
    };
    eventually("the proxy goes by the old limits", || {
        server.calls("command|count") > 0 && share_a_link() != ends_shared
    });
    server.client().ok(format!("CONFIG SET {change}"));
    proxy.wait_for_log(match ends_shared {
        true => "are now shared between users",
        false => "are shared only within a user",
    });
    eventually("the links follow", || share_a_link() == ends_shared);
}

#[test]
fn a_restart_is_logged_as_one() {
    let mut server = Server::start(Kind::Valkey91);
    let proxy = watched(&server.address()).start();
    eventually("the proxy has seen the server", || {
        server.calls("command|count") > 0
    });
    server.restart();
    proxy.wait_for_metric("upstream_changes_total{what=\"server\"}", 1.0);
    let log = proxy.log();
    assert!(
        log.contains("has restarted") && !log.contains(MOVED),
        "{log}"
    );
}

#[test]
fn an_upgraded_server_is_asked_anew_for_its_version_protocols_commands_and_limits() {
    let mut old = Server::start(Kind::Redis50);
    let new = Server::with(Kind::Valkey91, "maxmemory-clients 1gb");
    let endpoint = Endpoint::to(&old.address());
    let proxy = watched(&endpoint.address).start();
    let mut client = proxy.client();
    client.fails("HELLO 3", "NOPROTO");

    endpoint.lead_to(&[&new.address()]);
    old.kill();
    for what in ["version", "protocol", "commands"] {
        proxy.wait_for_metric(&format!("upstream_changes_total{{what=\"{what}\"}}"), 1.0);
    }
    proxy.wait_for_log("the upstream has maxmemory-clients");
    assert_eq!(proxy.log().matches("the upstream is valkey").count(), 1);
    client.call("HELLO 3").field("server").is("valkey");
}

#[test]
fn links_made_while_the_old_server_could_not_be_surveyed_move_too() {
    let old = Server::with(Kind::Redis70, "busy-reply-threshold 10");
    let new = Server::start(Kind::Redis70);
    let endpoint = Endpoint::to(&old.address());
    let proxy = Proxy::to(&endpoint.address).start();
    let (mut admin, mut looper) = (old.client(), old.client());
    eventually("the proxy has seen the old server", || {
        old.calls("command|count") > 0
    });
    looper.send(["EVAL", "while true do end", "0"]);
    proxy.wait_for_log("is unavailable: BUSY");
    let before = endpoint.accepted();
    eventually("the spares are gone", || endpoint.accepted() >= before + 3);
    let mut client = proxy.client();
    client.fails("SET k old", "BUSY");

    endpoint.lead_to(&[&new.address()]);
    proxy.wait_for_log(MOVED);
    admin.ok("SCRIPT KILL");
    eventually("writes reach the new server", || {
        client.call("SET k new");
        new.call("EXISTS k").to_string() == "1"
    });
}

fn writes_follow_the_address_of_a_taciturn_host(disabled: &str) {
    let lines = (disabled.split(' ')).map(|name| format!("rename-command {name} \"\"\n"));
    let config: String = lines.collect();
    let [old, new] = [(); 2].map(|()| Server::with(Kind::Redis70, &config));
    let endpoint = Endpoint::to(&old.address());
    let proxy = Proxy::to(&endpoint.address).start();
    let mut client = proxy.client();
    client.ok("SET k old");
    endpoint.lead_to(&[&new.address()]);
    demote(&old, &new);
    eventually("a transaction commits", || {
        !client.transaction(&["SET k new"]).is_error()
    });
    new.client().is("GET k", "new");
}

#[test]
fn a_moved_name_is_followed_though_the_old_server_is_still_a_primary() {
    let (old, new) = (Server::start(Kind::Valkey91), Server::start(Kind::Valkey91));
    let port = Port::reserve();
    let _endpoints = [("127.0.0.1", &old), ("127.0.0.2", &new)]
        .map(|(ip, server)| Endpoint::on(&format!("{ip}:{}", port.number), &server.address()));
    let builder = Proxy::to(&format!("cache.test:{}", port.number));
    let (hosts, draft) = (builder.path("hosts"), builder.path("hosts.new"));
    let point_to = |ip: &str, age: u64| {
        fs::write(&draft, format!("{ip} cache.test\n")).unwrap();
        // The resolver goes by the file's time, in seconds.
        let time = SystemTime::now() - Duration::from_secs(age);
        fs::File::open(&draft).unwrap().set_modified(time).unwrap();
        fs::rename(&draft, &hosts).unwrap();
    };
    point_to("127.0.0.1", 100);
    let proxy = builder
        .env("LD_PRELOAD", tool("libnss_wrapper.so").to_str().unwrap())
        .env("NSS_WRAPPER_HOSTS", hosts.to_str().unwrap())
        .start();
    let (mut client, mut subscriber) = (proxy.client(), proxy.client());
    client.ok("SET k old");
    subscriber.is("SUBSCRIBE news", "[subscribe news 1]");
    new.client().ok("SET k new");

    point_to("127.0.0.2", 0);
    let start = Instant::now();
    eventually("reads come from the new server", || {
        let value = client.call("GET k");
        assert!(!value.is_error(), "{value}");
        value.text() == "new"
    });
    println!("followed the name after {:?}", start.elapsed());
    subscriber.is_closed();
    proxy.wait_for_log("at 127.0.0.2");
}

fn a_replica_serves_reads_and_says_when_it_is_promoted(kind: Kind) {
    let primary = Server::start(kind);
    primary.client().ok("SET k v");
    let replicas = [primary.replica(), primary.replica()];
    let endpoint = Endpoint::to(&replicas[0].address());
    endpoint.lead_to(&[&replicas[0].address(), &replicas[1].address()]);
    let proxy = watched(&endpoint.address).start();
    let (mut client, mut subscriber) = (proxy.client(), proxy.client());
    subscriber.is("SUBSCRIBE news", "[subscribe news 1]");
    client.call("HELLO 2").field("role").is("replica");

    let looks = || replicas.iter().map(|one| one.calls("info")).sum::<u64>();
    let (before, mut polls) = (looks(), 0);
    eventually("the proxy has looked at both replicas", || {
        client.fails("SET k w", "READONLY");
        client.is("GET k", "v");
        polls += 2;
        looks() >= before + polls + 6
    });
    primary.call("PUBLISH news still");
    subscriber.receives("message news still");
    assert!(!proxy.log().contains(MOVED));
    assert_eq!(proxy.metric("ready"), 1.0);

    (replicas.iter()).for_each(|replica| replica.client().ok("REPLICAOF NO ONE"));
    eventually("HELLO has the new role", || {
        client.call("HELLO 2").field("role").text() == "master"
    });
    client.eventually_is("SET k w", "OK");
}

#[test]
fn a_balancer_over_several_primaries_disturbs_nobody() {
    let servers = [(); 2].map(|()| Server::start(Kind::Valkey91));
    let endpoint = Endpoint::to(&servers[0].address());
    let proxy = Proxy::to(&endpoint.address).start();
    let mut subscriber = proxy.client();
    subscriber.is("SUBSCRIBE news", "[subscribe news 1]");
    eventually("the proxy has seen the first", || {
        servers[0].calls("command|count") > 0
    });

    endpoint.lead_to(&[&servers[1].address(), &servers[0].address()]);
    let before = endpoint.accepted();
    eventually("it has sampled the servers", || {
        (servers.iter()).for_each(|one| drop(one.call("CLIENT KILL TYPE normal")));
        std::thread::sleep(Duration::from_millis(300));
        endpoint.accepted() > before + 30
    });
    subscriber.is("PING", "[pong ]");
    assert!(!proxy.log().contains(MOVED));
}

#[test]
fn a_host_without_resp3_has_clients_fall_back() {
    let server = Server::start(Kind::Redis70);
    let endpoint = Endpoint::to(&server.address());
    let proxy = watched(&endpoint.address).start();
    let mut early = proxy.client().speaking(3);
    endpoint.rewrite("HELLO\r\n$1\r\n3", "HELLO\r\n$1\r\n4");
    eventually("a client that already speaks it is closed", || {
        early.try_call("GET k").is_err()
    });
    assert_eq!(
        proxy.metric("upstream_changes_total{what=\"protocol\"}"),
        1.0
    );

    for proxy in [proxy, Proxy::to(&endpoint.address).start()] {
        let mut client = proxy.client();
        client.fails("HELLO 3", "NOPROTO");
        client.call("HELLO 2").field("proto").is("2");
        client.is("GET k", "nil");
    }
}

#[test]
fn the_proxy_does_not_read_the_error_counts_that_scripts_can_swell() {
    const ERRORS: usize = 20_000;
    let server = Server::start(Kind::Redis70);
    let mut direct = server.client();
    let fail = |n| format!("EVAL 'return redis.error_reply(ARGV[1])' 0 'E{n:029} x'");
    direct.send_all((0..ERRORS).map(fail));
    assert!((0..ERRORS).all(|_| direct.read().is_error()));
    let swollen = direct.call("INFO errorstats").bytes().len();
    let mut sent = || -> usize {
        let stats = direct.call("INFO stats").text();
        let rest = stats.split_once("total_net_output_bytes:").unwrap().1;
        rest.lines().next().unwrap().parse().unwrap()
    };
    let before = sent();
    let _proxy = Proxy::to(&server.address()).start();
    eventually("the supervisor is watching", || {
        server.calls("command|count") > 0
    });
    assert!(sent() - before < swollen);
}

for_each!([with_info = "", without_info = "rename-command INFO \"\""]:
    a_blocked_request_loses_its_right_although_the_address_leads_elsewhere);

/// A client of the other server has the same id there as the request's connection.
fn a_blocked_request_loses_its_right_although_the_address_leads_elsewhere(config: &str) {
    let servers = [(); 2].map(|()| Server::with(Kind::Valkey91, config));
    let endpoint = Endpoint::to(&servers[0].address());
    let proxy = Proxy::to(&endpoint.address).start();
    let mut direct = servers.each_ref().map(Server::client);
    let blocked_id = |direct: &mut Client| -> Option<i64> {
        let clients = direct.call("CLIENT LIST").text();
        let line = clients.lines().find(|line| line.contains(" flags=b "))?;
        line.strip_prefix("id=")?.split(' ').next()?.parse().ok()
    };
    let mut worker = proxy.user("worker", TENANT);
    worker.send("BLPOP t:jobs 0");
    let id = wait_for("the worker is blocked", || blocked_id(&mut direct[0]));
    let mut namesake = wait_for("the ids are equal", || {
        let mut client = servers[1].client();
        (client.call("CLIENT ID").integer() == id).then_some(client)
    });
    namesake.send("BLPOP other 0");
    wait_for("the other is blocked", || blocked_id(&mut direct[1]));

    endpoint.lead_to(&[&servers[1].address()]);
    proxy.client().ok("ACL SETUSER worker resetkeys");
    direct[0].call("RPUSH t:jobs secret");
    assert!(worker.read().is_error());
    if config.is_empty() {
        direct[1].call("RPUSH other own");
        namesake.read().is("[other own]");
    }
}
