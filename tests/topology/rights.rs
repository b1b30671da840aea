//! The upstream's user has no more rights than the manual asks for.

use crate::support::*;

const LIBRARY: &str = "#!lua name=lib\nredis.register_function('seven', function() return 7 end)";

fn user(commands: &str) -> String {
    format!("user proxy on >pw ~* +ping {commands}")
}

fn over(cluster: &Cluster) -> Proxy {
    Proxy::to(&cluster.url().replacen("://", "://proxy:pw@", 1)).start()
}

#[test]
fn ping_and_the_clients_commands_are_enough() {
    let server = Server::with(Kind::Valkey91, &user("+set +get +blpop"));
    let proxy = Proxy::to(&format!("redis://proxy:pw@{}", server.address())).start();
    let mut tenant = proxy.user("tenant", TENANT);
    tenant.pipeline(&[("SET t:k v", "OK"), ("GET t:k", "v")]);
    tenant.fails("CLIENT TRACKING ON", "NOPERM");

    // Without `CLIENT UNBLOCK`, a wait is ended by half-closing its connection.
    tenant.send("BLPOP t:jobs 0");
    server.wait_for_blocked(1);
    proxy.client().ok("ACL SETUSER tenant resetkeys");
    tenant.read().fails("NOPERM");
    server.wait_for_blocked(0);
    tenant.is("PING", "PONG");
}

#[test]
fn a_cluster_needs_only_the_listed_commands_more() {
    let listed = "+cluster|slots +cluster|nodes +asking +eval +script|exists +xrevrange \
                  +multi +exec +function|dump +function|restore";
    let config = user(&format!(
        "{listed} +evalsha +fcall +function|load +xread +xadd"
    ));
    let mut cluster = Cluster::with(Kind::Valkey91, 3, &config);
    let proxy = over(&cluster);
    let (mut client, mut reader) = (proxy.client(), proxy.client());
    client.is(["FUNCTION", "LOAD", LIBRARY], "lib");
    client.is("EVAL 'return 1' 1 {a}", "1");
    reader.send("XREAD BLOCK 0 STREAMS {b} $");
    cluster.nodes[0].wait_for_blocked(1);

    let new = cluster.grow(&config);
    cluster.begin_move(Cluster::slot("b"), 0, new);
    client.is("FCALL seven 1 {b}", "7");
    client.is(
        "EVALSHA e0e1f9fabfc9d4800c877a703b823ac0578ff8db 1 {b}",
        "1",
    );
    client.is("XADD {b} 1-1 f v", "1-1");
    cluster.move_slot(Cluster::slot("b"), 0, new);
    reader.read().is("[[{b} [[1-1 [f v]]]]]");
}

#[test]
fn without_cluster_nodes_a_new_primary_counts_once_it_owns_a_slot() {
    let config = user("+@all -cluster|nodes");
    let mut cluster = Cluster::with(Kind::Valkey91, 3, &config);
    let proxy = over(&cluster);
    let mut client = proxy.client();
    client.ok("SET {b} v");
    let new = cluster.grow(&config);
    cluster.begin_move(Cluster::slot("b"), 0, new);
    cluster.move_key("{b}", 0, new);
    client.is("DBSIZE", "0");
    cluster.move_slot(Cluster::slot("b"), 0, new);
    client.eventually_is("DBSIZE", "1");
}
