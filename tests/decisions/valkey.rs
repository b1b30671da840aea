//! The same rules and requests, put to Valkey 9.1 and to respgate.

use bstr::ByteSlice;
use respgate::internals::acl::glob_matches;

use crate::support::*;
use crate::{random, scaled, seeded};

const REQUESTS_PER_USER: usize = 100;

struct Pair {
    reference: Server,
    valkey: Client,
    respgate: Client,
    _stack: (Proxy, Server),
}

impl Pair {
    fn start() -> Self {
        let (reference, upstream) = (Server::start(Kind::Valkey91), Server::start(Kind::Valkey91));
        let proxy = Proxy::to(&upstream.address())
            .flag("isolation", "redis")
            .start();
        Self {
            valkey: reference.client(),
            respgate: proxy.client(),
            reference,
            _stack: (proxy, upstream),
        }
    }

    #[track_caller]
    fn agree(&mut self, request: impl Words) -> Reply {
        let expected = self.valkey.call(&request);
        let shown = request.words().join(&b' ');
        assert_eq!(
            self.respgate.call(&request),
            expected,
            "{}",
            shown.as_bstr()
        );
        expected
    }

    #[track_caller]
    fn set_user(&mut self, rules: &[String]) -> bool {
        let head = ["ACL", "SETUSER", "u"].map(String::from);
        let is_taken = !self.agree([&head, rules].concat()).is_error();
        self.agree("ACL LIST");
        self.agree("ACL GETUSER u");
        is_taken
    }

    /// Valkey refuses `SORT … BY` and `GET` only when it runs them, and not in a dry run.
    fn refusal_of_sort(&self, db: u8, request: &[String]) -> Option<Reply> {
        let mut client = self.reference.client();
        client.ok(format!("SELECT {db}"));
        client.ok("AUTH u any");
        Some(client.call(request)).filter(|reply| reply.is_error_with("ACL permissions"))
    }
}

#[test]
fn dry_runs_agree_on_100_000_requests() {
    let (mut pair, mut random) = (Pair::start(), seeded());
    let grammar = Grammar::of(&pair.reference);
    let (mut decided, mut allowed, mut turn) = (0, 0, 0);
    while decided < scaled(100_000) {
        pair.agree("ACL DELUSER u");
        let mut rules = random::user(&mut random);
        rules.extend(["on".into(), "nopass".into()]);
        if !pair.set_user(&rules) {
            continue;
        }
        let db = random.u8(..4).saturating_sub(1);
        pair.agree(format!("SELECT {db}"));
        let turns = turn..turn + REQUESTS_PER_USER;
        turn = turns.end;
        let requests: Vec<_> = turns
            .map(|turn| random::request(&grammar, turn, &mut random))
            .collect();
        let head = ["ACL", "DRYRUN", "u"].map(String::from);
        let dry_runs = || requests.iter().map(|words| [&head, &words[..]].concat());
        pair.valkey.send_all(dry_runs());
        pair.respgate.send_all(dry_runs());
        for request in &requests {
            let (mut expected, found) = (pair.valkey.read(), pair.respgate.read());
            if request[0].starts_with("sort")
                && expected.to_string() == "OK"
                && let Some(Reply::Error(text)) = pair.refusal_of_sort(db, request)
            {
                expected = Reply::Bulk(text.into());
            }
            // Valkey 9.1.2 checks no key at all of a PFMERGE that has no source.
            if request[0] == "pfmerge" && request.len() == 2 {
                continue;
            }
            assert_eq!(
                found, expected,
                "{request:?} in database {db} with {rules:?}"
            );
            decided += u64::from(!expected.is_error());
            allowed += u64::from(expected.to_string() == "OK");
        }
    }
    println!("{decided} decisions, {allowed} of them to allow");
    assert!((decided / 5..decided * 4 / 5).contains(&allowed));
}

#[test]
fn edits_give_the_same_users_and_the_same_errors() {
    let (mut pair, mut random) = (Pair::start(), seeded());
    for round in 0..scaled(2000) {
        if round % 4 == 0 {
            pair.agree("ACL DELUSER u");
            let default = random::pick(&mut random, "resetchannels resetchannels allchannels");
            pair.agree(["CONFIG", "SET", "acl-pubsub-default", default]);
        }
        let mut rules = random::user(&mut random);
        if random.bool() {
            rules.insert(random.usize(..=rules.len()), random::odd_rule(&mut random));
        }
        // Here the error would quote a password, which respgate's never does.
        if rules.iter().any(|rule| rule == "(~a") {
            rules.retain(|rule| !rule.starts_with('>'));
        }
        pair.set_user(&rules);
    }
}

#[test]
fn globs_match_as_the_servers_own_do() {
    let (server, mut random) = (Server::start(Kind::Valkey91), seeded());
    let mut client = server.client();
    let mut keys: Vec<_> = (0..150)
        .map(|_| random::bytes(&mut random, b"aabbc-]^\\[*!\0\xe9", 4))
        .collect();
    keys.sort();
    keys.dedup();
    for key in &keys {
        client.ok([b"SET", &key[..], b"1"]);
    }
    for _ in 0..scaled(5000) {
        let glob = random::bytes(&mut random, b"aabc***??[[]]^-\\!{\xe9", 7);
        // KEYS takes a lone star for every key, without asking the matcher.
        let matches = |key: &&Vec<u8>| glob == b"*" || glob_matches(&glob, key);
        let found: Vec<_> = keys
            .iter()
            .filter(matches)
            .map(|key| key.as_bstr())
            .collect();
        let reply = client.call([b"KEYS", &glob[..]]);
        let mut expected: Vec<_> = reply
            .items()
            .iter()
            .map(|key| key.bytes().as_bstr())
            .collect();
        expected.sort();
        assert_eq!(found, expected, "{:?}", glob.as_bstr());
    }
}

#[test]
fn many_stars_take_no_exponential_time() {
    let (glob, text) = ("a*".repeat(200) + "b", "a".repeat(10_000));
    assert!(!glob_matches(glob.as_bytes(), text.as_bytes()));
}
