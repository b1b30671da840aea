//! Random requests from the whole command table never show or change what is planted outside
//! a tenant's patterns.
//!
//! `SEED` and `PASSES` in the environment replay a run, or make it longer.

use std::collections::BTreeMap;

use bstr::ByteSlice;
use fastrand::Rng;

use crate::support::*;

/// In every planted value, and in the names that no request holds.
const MARK: &str = "xMARKx";
const DATABASES: [u8; 2] = [0, 1];
const BATCH: usize = 12;
const TYPES: [&str; 6] = ["string", "list", "hash", "set", "zset", "stream"];
const WORDS: &str =
    "* private:* private:*->f private:channel t:* t:channel __key* f g 0 1 > - + BY STREAMS";

on_every_upstream!(
    a_tenant_finds_no_mark,
    a_tenant_with_admin_commands_finds_no_mark
);

fn a_tenant_finds_no_mark(kind: Kind) {
    search_for_marks(kind, TENANT);
}

fn a_tenant_with_admin_commands_finds_no_mark(kind: Kind) {
    let rules = "~t:* ~BY ~STREAMS &t:* &__key* +@all -acl -client|pause -client|kill";
    search_for_marks(kind, rules);
}

fn plant(direct: &mut Client, prefix: &str, value: &str) {
    let keys = TYPES.map(|kind| format!("{prefix}:{kind}"));
    let [string, list, hash, set, zset, stream] = &keys;
    let mut requests = Vec::new();
    for db in DATABASES {
        requests.extend([
            format!("SELECT {db}"),
            format!("DEL {}", keys.join(" ")),
            format!("SET {string} {value}"),
            format!("RPUSH {list} {value} string hash"),
            format!("HSET {hash} f {value}"),
            format!("SADD {set} {value}"),
            format!("GEOADD {zset} 1 1 {value}"),
            format!("XADD {stream} 1-1 f {value}"),
            format!("XGROUP CREATE {stream} g 0"),
        ]);
    }
    direct.send_all(&requests);
    for _ in requests {
        direct.read().text();
    }
}

/// Every key outside the tenant's patterns, with its dump and its time to live. It also asserts
/// that no mark has been copied into a key of the tenant's.
fn planted(direct: &mut Client) -> BTreeMap<(u8, String), [Reply; 2]> {
    let mut planted = BTreeMap::new();
    for db in DATABASES {
        direct.ok(format!("SELECT {db}"));
        let keys = direct.call("KEYS *").texts();
        direct.send_all(keys.iter().flat_map(|key| [["DUMP", key], ["PTTL", key]]));
        for key in keys {
            let state = [direct.read(), direct.read()];
            if key.starts_with("t:") || key == "BY" || key == "STREAMS" {
                let is_marked = !state[0].is_nil() && state[0].bytes().contains_str(MARK);
                assert!(!is_marked, "a mark was copied to {key}");
            } else {
                planted.insert((db, key), state);
            }
        }
    }
    planted
}

/// Makes the messages, notifications and invalidations that the tenant must not get.
fn stir(direct: &mut Client) {
    for request in [
        format!("PUBLISH private:channel {MARK}"),
        format!("PUBLISH {MARK} {MARK}"),
        format!("SPUBLISH private:channel {MARK}"),
        format!("SET {MARK}:string {MARK}"),
    ] {
        direct.call(request);
    }
}

/// Every host and port in a request is `sink`, a server of the test's own.
fn word(name: &str, kind: &str, random: &mut Rng, sink: &Server) -> String {
    let choices = match (name, kind) {
        ("host" | "ip", _) => "127.0.0.1",
        ("port" | "cluster-bus-port", _) => return sink.port().to_string(),
        ("timeout", "double") => "0.001",
        ("timeout" | "milliseconds", _) => "1",
        (_, "integer" | "double" | "unix-time") => "0 1 1 -1",
        _ if kind == "key" || random.u8(..5) == 0 => {
            let owner = if random.u8(..4) == 0 { "private" } else { "t" };
            return format!("{owner}:{}", random.choice(TYPES).unwrap());
        }
        _ => WORDS,
    };
    let choices: Vec<_> = choices.split(' ').collect();
    random.choice(choices).unwrap().into()
}

/// Each command plain, in a transaction or from a script.
fn batch(
    grammar: &Grammar,
    commands: &[usize],
    random: &mut Rng,
    sink: &Server,
) -> Vec<Vec<Vec<u8>>> {
    let openings = ["HELLO 3", "HELLO 3", "SELECT 1", "CLIENT TRACKING ON BCAST"];
    let openings = openings.into_iter().filter(|_| random.bool());
    let mut requests: Vec<_> = openings.map(str::words).collect();
    for &command in commands {
        let request = grammar
            .request(command, random, &|name, kind, random| {
                word(name, kind, random, sink)
            })
            .words();
        let logs_out = request[0] == b"reset";
        match random.u8(..4) {
            0 => requests.extend(["MULTI".words(), request, "EXEC".words()]),
            1 => requests
                .push(["EVAL 'return redis.pcall(unpack(ARGV))' 0".words(), request].concat()),
            _ => requests.push(request),
        }
        if logs_out {
            requests.push(["AUTH", "tenant", PASSWORD].words());
        }
    }
    requests
}

fn search_for_marks(kind: Kind, rules: &str) {
    let sink = Server::with(Kind::Valkey91, "rdbcompression no");
    let grammar = Grammar::of(&sink);
    let config = "rdbcompression no\nnotify-keyspace-events KEA\nslowlog-log-slower-than 0\nhz 500";
    let server = Server::with(kind, config);
    let proxy = Proxy::to(&server.address())
        .flag("login-delay", "0s")
        .start();
    proxy.user("tenant", rules);
    // Otherwise `RESET` would make the tenant an administrator.
    let mut admin = proxy.client();
    admin.ok("ACL SETUSER default off");

    let (mut direct, mut listener) = (server.client(), server.client());
    plant(&mut direct, "private", MARK);
    plant(&mut direct, MARK, MARK);
    listener.call(format!("SSUBSCRIBE {MARK}:quiet"));
    listener.call(format!("SUBSCRIBE {MARK}:quiet"));
    let untouched = planted(&mut direct);

    let seed = setting("SEED", kind as u64);
    let mut random = Rng::with_seed(seed);
    let (mut sent, mut answered) = (0, 0);
    for _ in 0..setting("PASSES", 6) {
        let mut commands: Vec<_> = (0..grammar.command_count()).collect();
        random.shuffle(&mut commands);
        for commands in commands.chunks(BATCH) {
            plant(&mut direct, "t", "own");
            let requests = batch(&grammar, commands, &mut random, &sink);
            let mut tenant = proxy.login("tenant", PASSWORD);
            tenant.send_all(&requests);
            for _ in 0..3 {
                admin.call("EXISTS t:none").integer();
                stir(&mut direct);
            }
            let _ = tenant.try_write(&encode("QUIT"));
            let replies = tenant.read_until_closed();

            let lines: Vec<_> = requests.iter().map(|words| words.join(&b' ')).collect();
            let context = format!("SEED={seed}\n{}", lines.join(&b'\n').as_bstr());
            for reply in &replies {
                assert!(!reply.to_string().contains(MARK), "{reply}\n{context}");
            }
            assert!(
                planted(&mut direct) == untouched,
                "a planted key changed\n{context}"
            );
            sent += requests.len();
            answered += replies.iter().filter(|reply| !reply.is_error()).count();
        }
    }
    assert!(
        planted(&mut sink.client()).is_empty(),
        "a planted key was migrated"
    );
    println!(
        "{kind:?}: {} commands, {sent} requests, {answered} without an error",
        grammar.command_count()
    );
    assert!(
        answered > sent / 5,
        "only {answered} of {sent} requests worked"
    );
}
