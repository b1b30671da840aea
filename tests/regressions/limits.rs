//! Whatever a client makes the proxy hold counts towards a limit.

use crate::support::*;

#[test]
fn the_proxys_own_replies_in_a_transaction_keep_to_the_output_limit() {
    let (_server, proxy) = stack_with(Kind::Valkey91, "--client-output-buffer-limit 1mb");
    let mut tenant = proxy.user("tenant", TENANT);
    let before = proxy.peak_memory();
    // A thousand short requests, each with a reply of 60 KB.
    tenant.ok(["CLIENT", "SETNAME", &"n".repeat(60_000)]);
    tenant.send_all([&["MULTI"], &["CLIENT GETNAME"; 1000][..], &["EXEC", "QUIT"]].concat());
    tenant.read_until_closed();
    let growth = (proxy.peak_memory() - before) as usize / MEGABYTE;
    assert!(growth < 30, "the proxy grew by {growth} MiB");
}

/// Has sixteen clients make a request in which `LARGE` stands for 2 MiB, under a total of 8 MiB.
fn some_client_is_turned_away(
    request: &[&str],
    mut wait: impl FnMut(&Server, &mut Client) -> bool,
) {
    let (server, proxy) = stack_with(Kind::Valkey91, "--workers 1 --maxmemory-clients 8mb");
    let large = "n".repeat(2 * MEGABYTE);
    let request: Vec<_> = request.iter().map(|w| w.replace("LARGE", &large)).collect();
    let mut clients = Vec::new();
    for _ in 0..16 {
        let mut client = proxy.client();
        if client.try_write(&encode(&request)).is_err() || !wait(&server, &mut client) {
            return;
        }
        clients.push(client);
        let buffered = || proxy.client().info("respgate_buffered_bytes");
        eventually("the input is let go, or a client is closed", || {
            buffered() == "0" || clients.iter_mut().any(Client::has_input) || {
                let held = clients.len() * 2 * MEGABYTE;
                buffered().parse::<usize>().unwrap() >= held
            }
        });
        if clients.iter_mut().any(Client::has_input) {
            return;
        }
    }
    panic!("the clients hold 32 MiB");
}

#[test]
fn client_names_count_towards_the_memory_of_all_clients() {
    some_client_is_turned_away(&["CLIENT", "SETNAME", "LARGE"], |_, client| {
        client.try_read().is_ok_and(|reply| !reply.is_error())
    });
}

#[test]
fn blocked_requests_count_towards_the_memory_of_all_clients() {
    let mut sent = 0;
    some_client_is_turned_away(&["BLPOP", "LARGE", "0"], |server, client| {
        sent += 2 * MEGABYTE;
        eventually("the request has gone on, or the client is closed", || {
            server.stat("total_net_input_bytes") as usize >= sent || client.has_input()
        });
        !client.has_input()
    });
}

#[test]
fn one_client_cannot_use_up_the_upstreams_connections_by_changing_its_name() {
    let server = Server::with(Kind::Valkey91, "maxclients 40");
    let policy = format!("{OPEN}role named ~c:${{client}}:* +@all -@admin\n");
    let proxy = Proxy::to(&server.address())
        .policy(policy)
        .flag("max-own-connections", "4")
        .start();
    let mut tenant = proxy.user("tenant", "role=named");
    for name in 0..60 {
        tenant.ok(format!("CLIENT SETNAME {name}"));
        tenant.call("EVAL 'return 1' 0");
    }
    proxy.client().is("BLPOP queue 0.01", "nil");
}
