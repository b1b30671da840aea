//! Clients that ask where the data is are sent to the proxy, and never around it.

use crate::support::*;

in_both_protocols!(
    sentinel_clients_find_the_proxy_on_its_own_port,
    sentinel_clients_find_the_proxy_through_a_listener_of_their_own,
    the_replies_have_a_sentinels_shape,
    nobody_can_forge_a_sentinels_event,
);

/// A proxy with the user `app`, and the port that it announces.
fn announcing(upstream: &str) -> (ProxyBuilder, Port) {
    let port = Port::reserve();
    let policy = format!(
        "user admin on nopass ~* &* +@all\nuser app on >{PASSWORD} {TENANT}\n\
         user watcher on >{PASSWORD} +@connection\nuser shop on nopass namespace=shop ~* &* +@all\n"
    );
    let builder = Proxy::to(upstream)
        .policy(policy)
        .flag("listen", port.address());
    (builder.flag("announce", port.address()), port)
}

fn with_sentinel_listener(builder: ProxyBuilder) -> ProxyBuilder {
    (builder.flag("listen", "finder=127.0.0.1:0")).flag("announce-listener", "finder")
}

#[test]
fn the_sentinel_listener_leaves_half_of_the_places_to_others() {
    let server = Server::start(Kind::Valkey91);
    let (builder, _port) = announcing(&server.address());
    let proxy = (with_sentinel_listener(builder).flag("maxclients", "6")).start();
    let visit = || {
        let mut visitor = Client::connect(&proxy.listeners[1]);
        let is_served = (visitor.try_call("PING")).is_ok_and(|reply| !reply.is_error());
        is_served.then_some(visitor)
    };
    let mut visitors: Vec<_> = (0..6).filter_map(|_| visit()).collect();
    assert_eq!(visitors.len(), 3);
    eventually("a user is served", || {
        let reply = proxy.client().try_call(["AUTH", "app", PASSWORD]);
        reply.is_ok_and(|reply| !reply.is_error())
    });
    visitors.pop();
    wait_for("the place is free again", visit);
}

/// Runs the real clients, which print where they were sent.
fn find(sentinel: &str, protocol: u8, credentials: &[&str], primary: &str) {
    let (_, port) = sentinel.rsplit_once(':').unwrap();
    for mut program in [
        python("tests/programs/sentinel.py"),
        node("tests/programs/sentinel.cjs"),
    ] {
        program.args([port, &protocol.to_string(), PASSWORD]);
        assert_eq!(run(program.args(credentials)).success().trim(), primary);
    }
}

fn sentinel_clients_find_the_proxy_on_its_own_port(protocol: u8) {
    let group = Sentinel::start(Kind::Redis70);
    let (builder, _port) = announcing(&group.url());
    let proxy = builder.start();
    for credentials in [&[][..], &["watcher", PASSWORD]] {
        find(proxy.address(), protocol, credentials, proxy.address());
    }
    group.primary.call("GET t:k").is("v");
    let denials = proxy.login("admin", "any").call("ACL LOG");
    let objects = denials.items().iter().map(|one| one.field("object").text());
    assert_eq!(Vec::from_iter(objects), ["private"]);
}

fn sentinel_clients_find_the_proxy_through_a_listener_of_their_own(protocol: u8) {
    let server = Server::start(Kind::Valkey91);
    let (builder, _port) = announcing(&server.address());
    let builder = with_sentinel_listener(builder).flag("announce-name", "cache,main");
    let proxy = builder.start();
    for credentials in [&[][..], &["watcher", "the-old-sentinels-password"]] {
        find(&proxy.listeners[1], protocol, credentials, proxy.address());
    }
}

fn the_replies_have_a_sentinels_shape(protocol: u8) {
    let primary = Server::start(Kind::Valkey91);
    let config = format!("sentinel monitor mymaster 127.0.0.1 {} 1", primary.port());
    let real = Server::with(Kind::Valkey91, &config);
    let builder = Proxy::to(&primary.address()).flag("listen", "127.0.0.1:0");
    let proxy = with_sentinel_listener(builder)
        .flag("announce", primary.address())
        .start();
    let [mut real, mut ours] = [&real.address(), &proxy.listeners[1]]
        .map(|address| Client::connect(address).speaking(protocol));
    let [expected, found] = [&mut real, &mut ours].map(|one| one.call("SENTINEL MASTERS"));
    for field in ["name", "ip", "port", "role-reported", "num-slaves"] {
        assert_eq!(
            found.items()[0].field(field),
            expected.items()[0].field(field)
        );
    }
    assert_eq!(ours.call("SENTINEL MASTER mymaster"), found.items()[0]);
    assert_eq!(ours.info("redis_mode"), "sentinel");
    for request in [
        "SENTINEL GET-MASTER-ADDR-BY-NAME mymaster",
        "sentinel get-primary-addr-by-name mymaster",
        "SENTINEL GET-MASTER-ADDR-BY-NAME MyMaster",
        "SENTINEL MASTER other",
        "SENTINEL REPLICAS mymaster",
        "SENTINEL SLAVES other",
        "SENTINEL SENTINELS mymaster",
        "ROLE",
        "PING",
        "UNSUBSCRIBE",
        "SUBSCRIBE +switch-master",
        "SUBSCRIBE +switch-master",
        "PSUBSCRIBE *",
        "PING word",
        "UNSUBSCRIBE",
        "PUNSUBSCRIBE *",
        "PING",
        "HELLO 4",
    ] {
        assert_eq!(ours.call(request), real.call(request), "{request}");
    }
}

fn nobody_can_forge_a_sentinels_event(protocol: u8) {
    let server = Server::start(Kind::Valkey91);
    let (builder, _port) = announcing(&server.address());
    let proxy = builder.start();
    let mut clients = [
        proxy.client(),
        proxy.login("admin", "any"),
        proxy.login("shop", "any"),
        proxy.login("app", PASSWORD),
    ]
    .map(|client| client.speaking(protocol));
    for client in &mut clients {
        client.send_all(["SUBSCRIBE +switch-master +tilt", "PSUBSCRIBE *"]);
        client.receives("subscribe +switch-master 1");
        client.receives("subscribe +tilt 2");
        client.receives("psubscribe * 3");
    }
    let forged = "PUBLISH +switch-master 'mymaster 127.0.0.1 1 127.0.0.1 2'";
    for user in ["admin", "shop"] {
        proxy.login(user, "any").is(forged, "0");
    }
    for client in &mut clients {
        client.fails("GET t:k", "while subscribed");
        client.fails("SUBSCRIBE news", "takes no other channel");
        client.is("RESET", "RESET");
        client.fails("GET t:k", "NOAUTH");
    }
    let mut subscriber = proxy.login("admin", "any").speaking(protocol);
    subscriber.send("SUBSCRIBE news");
    subscriber.receives("subscribe news 1");
    server.call("PUBLISH news hello").is("1");
}

#[test]
fn discovery_gives_a_stranger_nothing_else() {
    let server = Server::start(Kind::Redis50);
    let (builder, port) = announcing(&server.address());
    let proxy = builder.flag("login-timeout", "3s").start();
    let mut stranger = proxy.client();
    let address = format!("[127.0.0.1 {}]", port.number);
    stranger.pipeline(&[
        ("SENTINEL GET-MASTER-ADDR-BY-NAME mymaster", &address),
        ("SENTINEL FAILOVER mymaster", "-ERR unknown subcommand"),
        ("HELLO 3", "-NOPROTO"),
        ("HELLO 2 AUTH app wrong", "-WRONGPASS"),
        ("GET t:k", "-NOAUTH"),
        ("INFO", "-NOAUTH"),
        ("ROLE", "-NOAUTH"),
        ("CLIENT LIST", "-NOAUTH"),
        ("SUBSCRIBE news", "-NOAUTH"),
        ("SUBSCRIBE +sdown", "[subscribe +sdown 1]"),
        (
            &format!("SUBSCRIBE {}", "+".repeat(65)),
            "-ERR the Sentinel takes",
        ),
    ]);
    stranger.send_all((0..32).map(|n| format!("SUBSCRIBE +{n}")));
    let replies = stranger.read_until_closed();
    assert_eq!(replies.len(), 32);
    replies[31].fails("the Sentinel takes");
    assert!(!proxy.client().call("HELLO").text().contains("5.0"));
    assert!(!proxy.log().contains("closing a client"));
}

#[test]
fn a_sentinels_listener_logs_nobody_in() {
    let server = Server::start(Kind::Valkey91);
    let builder = Proxy::to(&server.address())
        .policy(OPEN)
        .flag("listen", "127.0.0.1:0");
    let builder = with_sentinel_listener(builder).flag("announce", "proxy.example:6379");
    let proxy = builder.start();
    let mut visitor = Client::connect(&proxy.listeners[1]);
    for login in [
        "PING",
        "AUTH default any",
        "HELLO 3 AUTH default any",
        "RESET",
    ] {
        visitor.call(login).text();
        for request in ["SET k v", "ACL WHOAMI", "MULTI", "PUBLISH a b", "NOSUCH"] {
            visitor.fails(request, "unknown command");
        }
    }
    visitor.is(
        "SENTINEL GET-MASTER-ADDR-BY-NAME mymaster",
        "[proxy.example 6379]",
    );
    proxy.client().fails("SENTINEL MASTERS", "unknown command");
    proxy.client().is("GET k", "nil");
}

#[test]
fn the_proxy_is_no_sentinel_unless_it_is_told_to_be() {
    let server = Server::start(Kind::Valkey91);
    let proxy = Proxy::to(&server.address())
        .policy("user a on nopass +@all")
        .start();
    for request in [
        "SENTINEL MASTERS",
        "HELLO 3",
        "PING",
        "SUBSCRIBE +switch-master",
    ] {
        proxy.client().fails(request, "NOAUTH");
    }
    proxy
        .login("a", "any")
        .fails("SENTINEL MASTERS", "unknown command");
}

#[test]
fn flags_that_would_mislead_clients_are_refused() {
    let server = Server::start(Kind::Valkey91);
    for (flags, cause) in [
        ("announce=0.0.0.0:6379", "no client can connect there"),
        ("announce=proxy:0", "no client can connect there"),
        ("announce=proxy", "expected HOST:PORT"),
        ("announce-name=main", "--announce <HOST:PORT>"),
        (
            "announce=proxy:1 announce-listener=s",
            "there is no --listen s=",
        ),
        (
            "announce=proxy:1 announce-listener=s listen=s=127.0.0.1:0",
            "no other --listen",
        ),
    ] {
        let flags = flags.split(' ').map(|flag| flag.split_once('=').unwrap());
        let builder = flags.fold(Proxy::to(&server.address()), |builder, (name, value)| {
            builder.flag(name, value)
        });
        let log = builder.refusal();
        assert!(log.contains(cause), "{log}");
    }
}

/// All that `INFO` and `ROLE` say, alone and in a transaction.
fn replication(client: &mut Client) -> String {
    let requests = ["INFO", "ROLE"];
    let alone = requests.map(|request| client.call(request).text());
    let mixed = ["INFO replication", "CLIENT SETNAME a", "ROLE"];
    format!(
        "{alone:?} {} {}",
        client.transaction(&requests),
        client.transaction(&mixed)
    )
}

#[test]
fn behind_sentinel_no_reply_names_a_replica() {
    let group = Sentinel::start(Kind::Valkey91);
    assert!(replication(&mut group.primary.client()).contains("127.0.0.1"));
    let proxy = Proxy::to(&group.url()).start();
    for protocol in [2, 3] {
        let said = replication(&mut proxy.client().speaking(protocol));
        assert!(said.contains("role:master") && said.contains("connected_slaves:0"));
        assert!(!said.contains("127.0.0.1"), "{said}");
    }
    assert_eq!(proxy.client().call("ROLE").items()[0].text(), "master");

    let over_replica = Proxy::to(&group.replica.address()).flag("announce", "proxy:1");
    let said = replication(&mut over_replica.start().client());
    assert!(
        said.contains("role:slave") && said.contains("[slave  0 connected"),
        "{said}"
    );
    assert!(!said.contains("127.0.0.1"), "{said}");
    let plain = Proxy::to(&group.primary.address()).start();
    assert!(replication(&mut plain.client()).contains("slave0:ip=127.0.0.1"));
}

#[test]
fn a_cluster_is_one_node_at_the_announced_address() {
    let cluster = Cluster::with_replicas(Kind::Redis70);
    let builder = || Proxy::to(&cluster.url()).flag("announce", "proxy.example:7000");
    let proxy = builder().start();
    let mut client = proxy.client();
    for (request, address) in [
        ("CLUSTER SLOTS", "[proxy.example 7000 "),
        ("CLUSTER NODES", " proxy.example:7000@"),
        (
            "CLUSTER SHARDS",
            "port 7000 ip proxy.example endpoint proxy.example",
        ),
    ] {
        let reply = client.call(request).text();
        assert!(
            reply.contains(address) && !reply.contains("127.0.0.1"),
            "{reply}"
        );
    }
    let said = replication(&mut client);
    assert!(
        said.contains("role:master") && !said.contains("127.0.0.1"),
        "{said}"
    );
    client.fails("SENTINEL MASTERS", "unknown command");
    let named = builder().flag("announce-name", "main").start();
    named.client().is(
        "SENTINEL GET-MASTER-ADDR-BY-NAME main",
        "[proxy.example 7000]",
    );

    let unnamed = with_sentinel_listener(builder().flag("listen", "127.0.0.1:0")).start();
    Client::connect(&unnamed.listeners[1]).is(
        "SENTINEL GET-MASTER-ADDR-BY-NAME mymaster",
        "[proxy.example 7000]",
    );
    unnamed.client().pipeline(&[
        ("SENTINEL MASTERS", "-ERR unknown command"),
        ("MSET {a} 1 {b} 2", "OK"),
    ]);
}

#[test]
fn the_remaining_subcommands_and_the_handshake_need_no_login() {
    let server = Server::start(Kind::Valkey91);
    let (builder, _port) = announcing(&server.address());
    let proxy = builder.start();
    let mut stranger = proxy.client();
    let primary = stranger.call("SENTINEL PRIMARY mymaster");
    assert_eq!(stranger.call("SENTINEL MASTER mymaster"), primary);
    primary.field("num-other-sentinels").is("2");
    stranger.pipeline(&[
        ("SENTINEL PRIMARIES", &format!("[{primary}]")),
        ("SENTINEL MYID", &primary.field("runid").text()),
        ("SENTINEL CKQUORUM mymaster", "OK the proxy needs no quorum"),
        ("CLIENT SETNAME unheard", "OK"),
        ("CLIENT SETINFO lib-name unheard", "OK"),
    ]);
    let id = stranger.call("CLIENT ID").integer();
    stranger.ok("AUTH admin any");
    let info = stranger.call("CLIENT INFO").text();
    assert!(
        info.starts_with(&format!("id={id} ")) && !info.contains("unheard"),
        "{info}"
    );
}

#[test]
fn the_sentinel_listener_has_no_login_timeout() {
    let server = Server::start(Kind::Valkey91);
    let (builder, _port) = announcing(&server.address());
    let proxy = (with_sentinel_listener(builder).flag("login-timeout", "200ms")).start();
    let mut visitor = Client::connect(&proxy.listeners[1]);
    visitor.is("PING", "PONG");
    // These come later, so the visitor's time would have run out first.
    (0..2).for_each(|_| drop(proxy.client().read_until_closed()));
    visitor.is("PING", "PONG");
}

#[test]
fn beside_an_ordinary_channel_or_by_a_bare_star_an_event_is_the_upstreams() {
    let server = Server::start(Kind::Valkey91);
    let (builder, _port) = announcing(&server.address());
    let proxy = builder.start();
    let [mut mixed, mut star] = [(); 2].map(|()| proxy.login("admin", "any"));
    mixed.send("SUBSCRIBE news +switch-master");
    mixed.receives("subscribe news 1");
    mixed.receives("subscribe +switch-master 2");
    star.is("PSUBSCRIBE *", "[psubscribe * 1]");
    server.call("PUBLISH +switch-master word").is("2");
    mixed.receives("message +switch-master word");
    star.receives("pmessage * +switch-master word");
}
