//! Plain URLs for Cluster nodes, and what only hosted Clusters do.

use std::collections::BTreeSet;
use std::io::{BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

use crate::support::*;

#[test]
fn a_plain_url_for_one_of_several_nodes_is_refused() {
    let mut cluster = Cluster::start(Kind::Redis70);
    let address = cluster.nodes[1].address();
    let log = Proxy::to(&address).refusal();
    assert!(log.contains("redis+cluster://"), "{log}");

    cluster.nodes[1].kill();
    let proxy = Proxy::to(&address).flag("http", "127.0.0.1:0").start();
    cluster.nodes[1].restart();
    proxy.wait_for_log("redis+cluster://");
    proxy.client().fails("GET {a}", "redis+cluster://");
    let mut http = TcpStream::connect(proxy.http_address()).unwrap();
    let request = "GET /readyz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n";
    http.write_all(request.as_bytes()).unwrap();
    let answer = std::io::read_to_string(http).unwrap();
    assert!(answer.starts_with("HTTP/1.1 503"), "{answer}");
}

#[test]
fn a_plain_url_will_do_until_a_cluster_has_a_second_primary() {
    let node = Cluster::node(Kind::Valkey91, "");
    let early = Proxy::to(&node.address()).start();
    node.client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
    early.client().eventually_is("SET {a} 1", "OK");
    let proxy = Proxy::to(&node.address()).start();
    proxy
        .client()
        .pipeline(&[("SET {b} 2", "OK"), ("DBSIZE", "2")]);
    let as_cluster = Proxy::to(&format!("redis+cluster://{}", node.address())).start();
    as_cluster.client().is("MGET {a} {b}", "[1 2]");

    let second = Cluster::node(Kind::Valkey91, "");
    node.client().ok("CLUSTER DELSLOTS 0");
    second.client().ok("CLUSTER ADDSLOTS 0");
    (second.client()).ok(format!("CLUSTER MEET 127.0.0.1 {}", node.port()));
    proxy.wait_for_log("redis+cluster://");
}

/// A host's endpoint in front of a real server: it says `cluster`, lists these primaries, and its
/// cursors take all 64 bits.
fn serve_as_host(listener: TcpListener, server: &Server, primaries: &[(&str, u16)]) {
    let share = 16384 / primaries.len();
    let range = |(index, (host, port)): (usize, &(&str, u16))| {
        let (first, last) = (index * share, (index + 1) * share - 1);
        format!(
            "*3\r\n:{first}\r\n:{last}\r\n*2\r\n${}\r\n{host}\r\n:{port}\r\n",
            host.len()
        )
    };
    let ranges: String = primaries.iter().enumerate().map(range).collect();
    let shared = Arc::new((
        format!("*{}\r\n{ranges}", primaries.len()),
        server.address(),
    ));
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let shared = shared.clone();
            std::thread::spawn(move || answer_as_host(stream, &shared.0, &shared.1));
        }
    });
}

fn answer_as_host(stream: TcpStream, slots: &str, server: &str) -> std::io::Result<()> {
    let mut server = Client::try_connect(server, None)?;
    let mut stream = BufReader::new(stream);
    let flip = |cursor: &str| cursor.parse::<u64>().unwrap().wrapping_neg().to_string();
    loop {
        let mut words = Reply::read(&mut stream)?.texts();
        let reply = match &*words[..words.len().min(2)].join(" ").to_uppercase() {
            "CLUSTER SLOTS" => slots.into(),
            "HELLO 2" => encode("server redis version 7.0.0 mode cluster role master"),
            start if start.starts_with("SCAN ") => {
                words[1] = flip(&words[1]);
                let page = server.try_call(words)?;
                let cursor = flip(&page.items()[0].text());
                let head = format!("*2\r\n${}\r\n{cursor}\r\n", cursor.len());
                [head.into(), encode(page.items()[1].texts())].concat()
            }
            "COMMAND" => b"-ERR unknown command\r\n".into(),
            _ => in_resp2(&server.try_call(words)?).into(),
        };
        stream.get_mut().write_all(&reply)?;
    }
}

fn in_resp2(reply: &Reply) -> String {
    match reply {
        Reply::Simple(text) => format!("+{text}\r\n"),
        Reply::Error(text) => format!("-{text}\r\n"),
        Reply::Integer(number) => format!(":{number}\r\n"),
        Reply::Bulk(text) => format!("${}\r\n{text}\r\n", text.len()),
        Reply::Array(items) => {
            let inner: String = items.iter().map(in_resp2).collect();
            format!("*{}\r\n{inner}", items.len())
        }
        _ => "$-1\r\n".into(),
    }
}

fn listen() -> (TcpListener, u16) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

#[test]
fn a_plain_url_will_do_for_an_endpoint_that_serves_every_slot() {
    let (server, (listener, port), other) =
        (Server::start(Kind::Redis70), listen(), Port::reserve());
    serve_as_host(
        listener,
        &server,
        &[("127.0.0.1", port), ("127.0.0.1", other.number)],
    );
    let proxy = Proxy::to(&format!("127.0.0.1:{port}")).start();
    proxy.client().ok("MSET {a} 1 {b} 2");
}

#[test]
fn a_cursor_may_take_all_64_bits() {
    for shards in [1, 2] {
        let hosts: Vec<_> = (0..shards)
            .map(|_| (Server::start(Kind::Redis70), listen()))
            .collect();
        let listed: Vec<_> = hosts
            .iter()
            .map(|(_, (_, port))| ("127.0.0.1", *port))
            .collect();
        for (server, (listener, _)) in &hosts {
            serve_as_host(listener.try_clone().unwrap(), server, &listed);
        }
        let proxy = Proxy::to(&format!("redis+cluster://127.0.0.1:{}", listed[0].1)).start();
        let mut admin = proxy.client();
        let keys: BTreeSet<_> = (0..1500)
            .map(|n| format!("{}:{n}", ["t", "u", "v"][n % 3]))
            .collect();
        admin.ok(format!(
            "MSET {} v",
            Vec::from_iter(keys.clone()).join(" v ")
        ));
        assert_eq!(admin.scan("COUNT 100"), keys);
        let mut tenant = proxy.user("tenant", "~t:* ~u:* +@all");
        assert_eq!(tenant.scan("COUNT 100").len(), 1000);
        assert_eq!(tenant.call("KEYS *").items().len(), 1000);
        if shards > 1 {
            let next = format!("SCAN {}", admin.call("SCAN 0").items()[0]);
            (proxy.user("other", "~* +@all")).fails(&next, "invalid cursor");
            proxy.client().call(&next).items();
        }
        proxy.user("v", "namespace=v ~* +@all").ok("FLUSHDB");
        admin.is("DBSIZE", "1000");
    }
}

#[test]
fn a_node_with_no_address_at_all_costs_only_its_own_slots() {
    let (server, (listener, port)) = (Server::start(Kind::Redis70), listen());
    serve_as_host(listener, &server, &[("?", port), ("127.0.0.1", port)]);
    let proxy = Proxy::to(&format!("redis+cluster://127.0.0.1:{port}")).start();
    let mut client = proxy.client();
    client.pipeline(&[("SET {a} 1", "OK"), ("PING", "PONG")]);
    client.fails("SET {b} 1", "does not say where");
    client.fails("FLUSHALL", "does not say where");
    client.is("GET {a}", "1");
}
