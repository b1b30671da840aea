//! Random conversations get the same replies from Valkey 9.1 and through the proxy.
//!
//! `SEED` and `CONVERSATIONS` in the environment replay one, or run more.

use std::time::Duration;

use fastrand::Rng;

use crate::support::*;

const CLIENTS: usize = 3;
const TURNS: usize = 60;

/// Each `<name>` is one of the words that `CHOICES` has for it.
const DATA: &[&str] = &[
    "GET <key>",
    "SET <key> <value>",
    "SET <key> <value> GET",
    "INCR <key>",
    "DEL <key> <key>",
    "MGET <key> <key>",
    "RPUSH <key> <value>",
    "LRANGE <key> 0 -1",
    "HSET <key> field <value>",
    "HGETALL <key>",
    "ZADD <key> 1.5 <value>",
    "ZRANGE <key> 0 -1 WITHSCORES",
    "COPY <key> <key> DB <db>",
    "DBSIZE",
    "PUBLISH <channel> <value>",
    "SPUBLISH <channel> <value>",
    "GET",
    "NOSUCH <value>",
];
const LOCAL: &[&str] = &[
    "PING",
    "PING <value>",
    "ECHO <value>",
    "SELECT <db>",
    "ACL WHOAMI",
    "ACL USERS",
    "ACL GETUSER <user>",
    "ACL DRYRUN <user> SET <key> 1",
    "CLIENT SETNAME <value>",
    "CLIENT GETNAME",
    "UNWATCH",
    "WATCH <key> <key>",
    "BLPOP <key> 0.001",
];
const LOGINS: &[&str] = &["AUTH <user> <password>"];
const HELLOS: &[&str] = &["HELLO <protocol> AUTH <user> <password> SETNAME <value>"];
const SUBSCRIPTION: &[&str] = &[
    "SUBSCRIBE <channel>",
    "PSUBSCRIBE a:*",
    "UNSUBSCRIBE <channel>",
];
/// Inside `EXEC`, several replies to one request make Valkey's own answer malformed.
const OUTSIDE_TRANSACTIONS: &[&str] = &[
    "HELLO <protocol>",
    "HELLO <protocol>",
    "SUBSCRIBE <channel> <channel>",
    "SSUBSCRIBE <channel>",
    "UNSUBSCRIBE a:c b:c",
    "PUNSUBSCRIBE",
    "SUNSUBSCRIBE <channel>",
];
const CHOICES: &[(&str, &str)] = &[
    ("<key>", "a:1 a:2 b:1"),
    ("<value>", "1 two three"),
    ("<channel>", "a:c b:c"),
    ("<db>", "0 0 1 99"),
    ("<user>", "ann bob"),
    ("<password>", "pw pw pw wrong"),
    ("<protocol>", "2 3"),
    (
        "<rule>",
        "on on off +@all +@all +@all -@write -get +get -@transaction -exec -select -@pubsub \
         -acl|whoami allkeys resetkeys allchannels resetchannels '(~b:* &b:* +@all)' clearselectors",
    ),
];

fn fill(random: &mut Rng, template: &str) -> String {
    let mut fill_word = |word: &str| match CHOICES.iter().find(|(name, _)| *name == word) {
        Some((_, choices)) => {
            let choice = random.choice(choices.words()).unwrap();
            format!("'{}'", String::from_utf8(choice).unwrap())
        }
        None => word.to_owned(),
    };
    let words: Vec<_> = template.split(' ').map(&mut fill_word).collect();
    words.join(" ")
}

/// What a client may have done so far. Its requests may also have been refused.
#[derive(Clone, Copy, Default)]
struct History {
    in_transaction: bool,
    subscribed: bool,
}

impl History {
    fn next_request(&mut self, random: &mut Rng) -> String {
        // The proxy closes a subscriber that logs in as a user without its channel; Valkey doesn't.
        let may_log_in = !self.subscribed;
        let templates: &[&str] = match (random.u8(..100), self.in_transaction) {
            (0..4, _) => &["RESET"],
            (4..20, _) if self.subscribed && random.u8(..4) == 0 => &["RESET"],
            (4..12, false) | (4, true) => &["MULTI"],
            (5..25, true) | (12, false) => &["EXEC"],
            (25..27, _) => &["DISCARD"],
            (27..37, _) if may_log_in => LOGINS,
            (37..41, false) if may_log_in => HELLOS,
            (41..44, _) => SUBSCRIPTION,
            (44..50, false) => OUTSIDE_TRANSACTIONS,
            (50..68, _) => LOCAL,
            _ => DATA,
        };
        let template = *random.choice(templates).unwrap();
        match template {
            "RESET" => *self = History::default(),
            "MULTI" => self.in_transaction = true,
            "EXEC" => self.in_transaction = false,
            _ => self.subscribed |= template.contains("SUBSCRIBE") && !template.contains("UNSUB"),
        }
        fill(random, template)
    }
}

/// One of the two systems that are compared.
struct Side<'a> {
    address: &'a str,
    admin: Client,
    clients: Vec<Client>,
}

impl Side<'_> {
    fn new(address: &str) -> Side<'_> {
        let mut admin = Client::connect(address);
        admin.ok("FLUSHALL");
        admin.ok("ACL SETUSER ann reset on >pw ~a:* &a:* +@all");
        admin.ok("ACL SETUSER bob reset on >pw %R~a:* ~b:* &* +@all -@admin");
        let clients = (0..CLIENTS).map(|_| Client::connect(address)).collect();
        Side {
            address,
            admin,
            clients,
        }
    }

    /// Valkey has one thread, so after some quiet turns of its loop it has sent all that it will.
    fn settle(&mut self) {
        let mut quiet_turns = 0;
        while quiet_turns < 3 {
            let is_quiet = self
                .admin
                .call("INFO clients")
                .text()
                .contains("blocked_clients:0");
            quiet_turns = if is_quiet { quiet_turns + 1 } else { 0 };
        }
    }

    /// All that a client has been sent, or `None` if it has been closed.
    fn drain(&mut self, client: usize) -> Option<Vec<Reply>> {
        let mut replies = Vec::new();
        while self.clients[client].has_input() {
            replies.push(self.clients[client].try_read().ok()?);
        }
        Some(replies)
    }

    fn reconnect(&mut self, client: usize) {
        self.clients[client] = Client::connect(self.address);
    }
}

/// Client ids differ, and so may the place of a message among the replies.
fn comparable(mut replies: Vec<Reply>) -> Vec<Reply> {
    for reply in &mut replies {
        if let Reply::Array(items) | Reply::Map(items) = reply
            && let Some(at) = items.iter().position(|item| item.to_string() == "id")
        {
            items[at + 1] = Reply::Integer(0);
        }
    }
    replies.sort_by_key(|reply| {
        let text = reply.to_string();
        let first_word = text.split(' ').next().unwrap();
        first_word.ends_with("message")
    });
    replies
}

fn send_in_pieces(client: &mut Client, mut bytes: &[u8], random: &mut Rng) {
    while !bytes.is_empty() {
        let (piece, rest) = bytes.split_at(random.usize(1..=bytes.len()));
        client.write(piece);
        std::thread::sleep(Duration::from_micros(50));
        bytes = rest;
    }
}

fn wait_for_same_subscribers(reference: &Server, upstream: &Server) {
    let count = |server: &Server| {
        server
            .call("CLIENT LIST TYPE pubsub")
            .text()
            .lines()
            .count()
    };
    eventually("closed clients are unsubscribed", || {
        count(reference) == count(upstream)
    });
}

/// Gives the count of replies that were compared.
fn converse(seed: u64, reference: &Server, upstream: &Server, proxy: &Proxy) -> usize {
    let mut random = Rng::with_seed(seed);
    let mut transcript = Transcript(format!("SEED={seed}\n"));
    let reference_address = reference.address();
    let (mut valkey, mut gate) = (Side::new(&reference_address), Side::new(proxy.address()));
    wait_for_same_subscribers(reference, upstream);
    let mut histories = [History::default(); CLIENTS];
    let mut compared = 0;
    for _ in 0..TURNS {
        if random.u8(..6) == 0 {
            let request = fill(&mut random, "ACL SETUSER <user> <rule> <rule>");
            transcript.0 += &format!("admin: {request}\n");
            assert_eq!(valkey.admin.call(&request), gate.admin.call(&request));
        } else {
            let client = random.usize(..CLIENTS);
            let requests: Vec<_> = (0..random.usize(1..8))
                .map(|_| histories[client].next_request(&mut random))
                .collect();
            transcript.0 += &format!("{client}: {}\n", requests.join("; "));
            let bytes: Vec<u8> = requests.iter().flat_map(encode).collect();
            valkey.clients[client].write(&bytes);
            send_in_pieces(&mut gate.clients[client], &bytes, &mut random);
        }
        valkey.settle();
        for (client, history) in histories.iter_mut().enumerate() {
            let Some(expected) = valkey.drain(client) else {
                gate.clients[client].is_closed();
                valkey.reconnect(client);
                gate.reconnect(client);
                *history = History::default();
                continue;
            };
            let read = |_| gate.clients[client].try_read().ok();
            let actual = expected.iter().map_while(read).collect();
            compared += expected.len();
            let [expected, actual] = [expected, actual].map(|all| Reply::Array(comparable(all)));
            assert!(
                expected == actual,
                "client {client}\n  Valkey: {expected}\nrespgate: {actual}\n{expected:?}\n{actual:?}"
            );
        }
        wait_for_same_subscribers(reference, upstream);
    }
    assert!(
        !gate.clients.iter_mut().any(Client::has_input),
        "a reply too many"
    );
    compared
}

/// Shows a conversation that fails.
struct Transcript(String);

impl Drop for Transcript {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.0);
        }
    }
}

for_each!([one_worker = 1, two_workers = 2]: conversations_match_valkey);

fn conversations_match_valkey(workers: u64) {
    let [reference, upstream] = [Kind::Valkey91; 2].map(Server::start);
    let proxy = Proxy::to(&upstream.address())
        .flag("isolation", "redis")
        .flag("login-delay", "0s")
        .flag("workers", workers.to_string())
        .start();
    let first = setting("SEED", workers * 1_000_000);
    let seeds = first..first + setting("CONVERSATIONS", 40);
    let replies: usize = seeds
        .map(|seed| converse(seed, &reference, &upstream, &proxy))
        .sum();
    println!("{replies} replies compared");
}
