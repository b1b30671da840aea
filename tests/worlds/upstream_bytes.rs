//! `INFO` tells anyone how many bytes the upstream has sent. So a listing must not even fetch what
//! is hidden.

use crate::support::*;
use crate::users::{TENANT, TENANT_WITH_IDLE_ROLE};
use crate::world::World;

const GUESSES: [&[&str]; 10] = [
    &["KEYS *"],
    &["KEYS s:*"],
    &["KEYS ?:l*"],
    &["KEYS s:hash"],
    &["SCAN 0 MATCH s:* COUNT 1000"],
    &["PUBSUB CHANNELS"],
    &["PUBSUB CHANNELS s:c*"],
    &["PUBSUB NUMSUB s:channel t:channel"],
    &["MULTI", "KEYS s:*", "EXEC"],
    &[
        "MULTI",
        "PUBSUB CHANNELS s:c*",
        "PUBSUB NUMSUB s:channel",
        "EXEC",
    ],
];

on_every_upstream!(a_guess_costs_the_same_whether_it_is_right);

fn a_guess_costs_the_same_whether_it_is_right(kind: Kind) {
    let mut worlds = World::pair(kind);
    let mut telling = Vec::new();
    for user in [TENANT, TENANT_WITH_IDLE_ROLE] {
        worlds.iter_mut().for_each(|world| world.prepare(&user));
        // The count of a channel's subscribers gets a second digit.
        (0..10).for_each(|_| worlds[0].add_subscriber(&user));
        let mut clients = (worlds.each_ref()).map(|world| world.proxy.login(user.name, PASSWORD));
        for guess in GUESSES {
            let [busy, quiet] = [0, 1].map(|n| bytes_sent(&worlds[n], &mut clients[n], guess));
            if busy != quiet {
                telling.push(format!("{}: {guess:?}: {busy} or {quiet}", user.name));
            }
        }
        for client in &mut clients {
            let keys = client.scan("");
            if keys.len() != 6 || keys.iter().any(|key| !key.starts_with("t:")) {
                telling.push(format!("{}: a whole SCAN gives {keys:?}", user.name));
            }
        }
    }
    assert!(telling.is_empty(), "{telling:#?}");
}

/// The least, once three tries have agreed on it, since the proxy's own requests count too.
fn bytes_sent(world: &World, client: &mut Client, guess: &[&str]) -> u64 {
    let mut direct = world.server.client();
    let mut tries = Vec::new();
    eventually("three tries agree", || {
        direct.ok("CONFIG RESETSTAT");
        for request in guess {
            client.call(request).text();
        }
        tries.push(direct.info("total_net_output_bytes").parse().unwrap());
        tries.sort_unstable();
        tries.get(2) == tries.first()
    });
    tries[0]
}
