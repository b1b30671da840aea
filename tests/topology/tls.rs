//! `rediss+cluster://` and `rediss+sentinel://`. Each server keeps a plain port for the test's
//! own client, and announces only the one with TLS.

use crate::support::*;

#[test]
fn every_node_of_a_cluster_is_reached_over_tls() {
    let (cluster, authority) = (Cluster::start(Kind::Redis70), Authority::generate());
    // The nodes announce addresses, which it does not list.
    let served = authority.issue_for("redis", &["localhost"]);
    let ports: Vec<_> = cluster.nodes.iter().map(|_| Port::reserve()).collect();
    for (node, port) in cluster.nodes.iter().zip(&ports) {
        let settings = authority.server_config(&served, port).replace('\n', " ");
        let announce = format!("cluster-announce-port {}", port.number);
        node.client().ok(format!("CONFIG SET {settings}{announce}"));
    }
    eventually("every node names the TLS ports", || {
        cluster.nodes.iter().all(|node| {
            let table = node.call("CLUSTER NODES").text();
            ports.iter().all(|port| table.contains(&port.address()))
        })
    });

    let url = format!("rediss+cluster://{}", ports[0].address());
    Proxy::over_tls(&url, &authority, &authority.issue("proxy"))
        .flag("upstream-tls-server-name", "localhost")
        .start()
        .client()
        .is("MGET t:{a} t:{b} t:{c}", "[nil nil nil]");

    let url = format!("rediss+cluster://localhost:{}", ports[0].number);
    let proxy = Proxy::over_tls(&url, &authority, &authority.issue("proxy")).start();
    proxy.user("tenant", TENANT).pipeline(&[
        ("MSET t:{a} 1 t:{b} 2 t:{c} 3", "OK"),
        ("MGET t:{a} t:{b} t:{c}", "[1 2 3]"),
        ("RPUSH t:q x", "1"),
        ("BLPOP t:q 0", "[t:q x]"),
        ("EVAL 'return 1' 1 t:{a}", "1"),
        ("SUBSCRIBE t:news", "[subscribe t:news 1]"),
    ]);
    for node in &cluster.nodes {
        node.client().is("DBSIZE", "1");
    }
}

#[test]
fn a_sentinel_and_its_primary_are_reached_over_tls() {
    let authority = Authority::generate();
    let (served, shown) = (
        authority.issue_for("redis", &["localhost"]),
        authority.issue("proxy"),
    );
    let (primary_port, sentinel_port) = (Port::reserve(), Port::reserve());
    let config = authority.server_config(&served, &primary_port);
    let primary = Server::with(Kind::Redis70, &config);
    let config = format!(
        "{}tls-replication yes\nsentinel monitor main 127.0.0.1 {} 1",
        authority.server_config(&served, &sentinel_port),
        primary_port.number
    );
    let _sentinel = Server::with(Kind::Redis70, &config);
    let url = format!("rediss+sentinel://localhost:{}/main", sentinel_port.number);

    let distrustful = Proxy::over_tls(&url, &Authority::generate(), &shown).start();
    distrustful.client().fails("SET k v", "not sent");
    distrustful.wait_for_log("certificate");

    let proxy = Proxy::over_tls(&url, &authority, &shown).start();
    proxy.client().is("SETNX k v", "1");
    primary.client().is("GET k", "v");

    let url = format!("valkeys+sentinel://{}/main", sentinel_port.address());
    let by_address = || Proxy::over_tls(&url, &authority, &shown);
    by_address()
        .start()
        .wait_for_log("--upstream-tls-server-name");
    let named = by_address().flag("upstream-tls-server-name", "localhost");
    named.start().client().is("GET k", "v");
}
