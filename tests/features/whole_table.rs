//! Random requests for every command get the same replies from Valkey 9.1 and through the proxy.
//!
//! `SEED` and `PASSES` in the environment replay a run, or make it longer.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::support::*;

/// These steer the server, reach another one, are slow, need a file, or have other than one reply.
const LEFT_OUT: &str = "shutdown debug replicaof slaveof failover migrate sync psync replconf \
    monitor save bgsave bgrewriteaof module client|pause client|reply client|import-source \
    acl|load acl|save pfselftest script|debug quit subscribe psubscribe ssubscribe unsubscribe punsubscribe sunsubscribe";
/// Their answers depend on chance, time or the process, so only their errors are compared.
const VARYING: &str = "info time lastsave randomkey keys scan lolwut role hello memory latency slowlog \
    commandlog command config|get object|idletime ttl pttl httl hpttl client|id client|info client|list \
    client|kill client|help acl|help acl|cat acl|genpass acl|log xinfo xpending xadd dump function|stats";
const SETUP: [&str; 8] = [
    "RESET",
    "FLUSHALL",
    "SET string 1",
    "RPUSH list a b",
    "HSET hash a 1",
    "SADD set a",
    "GEOADD zset 1 1 a",
    "XADD stream 1-1 a 1",
];

fn is_among(names: &str, request: &[String]) -> bool {
    let names_it = |name: &str| name.split('|').zip(request).all(|(a, b)| a == b);
    names.split(' ').any(names_it)
}

fn word(name: &str, kind: &str, random: &mut Rng) -> String {
    let choices: &[&str] = match (name, kind) {
        ("timeout", "double") => &["0.001"],
        ("timeout" | "milliseconds", _) => &["1"],
        // No client has this id on either side.
        ("client-id", _) => &["99999999", "0"],
        ("maxage" | "idle", _) => &["99999"],
        (_, "integer" | "double" | "unix-time") => &["0", "1", "1", "-1", "x"],
        // A policy file can't hold a user without a name.
        ("username", _) => &["a", "b"],
        (_, "key") => &["string", "list", "hash", "set", "zset", "stream", "none"],
        _ => &["a", "b", "0", "1", "*", "-", "+", ""],
    };
    (*random.choice(choices).unwrap()).into()
}

in_both_protocols!(every_command_answers_as_on_valkey);

fn every_command_answers_as_on_valkey(protocol: u8) {
    let [reference, upstream] = [(); 2].map(|()| Server::with(Kind::Valkey91, "hz 500"));
    let proxy = Proxy::to(&upstream.address())
        .flag("login-delay", "0s")
        .start();
    let grammar = Grammar::of(&reference);
    let mut random = Rng::with_seed(setting("SEED", protocol.into()));
    let mut differences = BTreeMap::new();
    for turn in 0..grammar.command_count() * setting("PASSES", 5) as usize {
        let request = grammar.request(turn, &mut random, &word);
        if is_among(LEFT_OUT, &request) {
            continue;
        }
        let [expected, actual] = [&reference.address(), proxy.address()].map(|address| {
            let mut client = Client::connect(address);
            client.send_all(SETUP);
            SETUP.iter().for_each(|_| _ = client.read().text());
            client.speaking(protocol).call(&request)
        });
        let may_vary = is_among(VARYING, &request) && !expected.is_error() && !actual.is_error();
        if expected != actual && !may_vary {
            let difference = format!("{request:?}\n  Valkey: {expected}\nrespgate: {actual}");
            differences.insert(turn % grammar.command_count(), difference);
        }
    }
    let differences: Vec<_> = differences.into_values().collect();
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}
