//! A suggestion allows every request that it was learned from.

use std::sync::Arc;
use std::time::SystemTime;

use bstr::ByteSlice;
use fastrand::Rng;
use respgate::internals::acl::{Edit, Learner, MirrorDialect, Peer, Policy, Settings};
use respgate::internals::catalog::Catalog;
use respgate::internals::resp::{OwnedRequest, Value};

use crate::random::{bytes, pick};
use crate::support::*;
use crate::{load, scaled, seeded};

const PARTS: &str = "app app user user job1 job2 job3 v2 7 8 42 2026 1766286000 0a1b2c3d4e5f deadbeef \
    0b1e7c52-9d3a-4f10-8a77-5c2e9b6d4f01 x7Kp2q aB3dE9 mqpvh ann bob cy di ed flo größe order20417";
const MARKS: &[u8] = b"::::--__../#|@{}*?[]\\ '\"()\0\n\xff";
/// Stands for a name among the words of the grammar, which are text.
const NAME: &str = "<name>";

/// In a wild round, most names are bytes of any kind.
fn name(random: &mut Rng, is_wild: bool) -> Vec<u8> {
    let mut name = Vec::new();
    let parts = match random.u8(..60) {
        0 => 0,
        1 => 40,
        _ => random.usize(1..5),
    };
    for part in 0..parts {
        let marks = if is_wild { MARKS } else { &MARKS[..10] };
        name.extend((part > 0 || random.u8(..9) == 0).then(|| random.choice(marks).unwrap()));
        match random.u8(..4) {
            0 if is_wild => name.extend(bytes(random, b"abcXY019\x01\xc3\xa4-", 9)),
            _ if part == 0 && !is_wild => name.extend(pick(random, "app shop").as_bytes()),
            _ => name.extend(pick(random, PARTS).as_bytes()),
        }
    }
    name
}

fn request(grammar: &Grammar, turn: usize, is_wild: bool, random: &mut Rng) -> OwnedRequest {
    let mut words = grammar.request(turn, random, &|name, kind, random| match (name, kind) {
        (_, "integer" | "double" | "unix-time") => random.u8(..4).to_string(),
        ("sha1", _) => pick(random, "a b c").repeat(40),
        // No rule can hold a pattern with a space, and the suggestion says so.
        ("function" | "script" | "pattern", _) => pick(random, "f g h").into(),
        _ => NAME.into(),
    });
    if words.len() == 3 && (words[0].starts_with("eval") || words[0].starts_with("fcall")) {
        words[2] = "0".into();
    }
    let word = |word: String| {
        if word == NAME {
            name(random, is_wild)
        } else {
            word.into()
        }
    };
    OwnedRequest::from_args(&Vec::from_iter(words.into_iter().map(word)))
}

fn enforced(learner: &Learner, policy: &Policy) -> (Policy, String) {
    let Value::Bulk(rules) = learner.suggest(b"u", policy).unwrap().plain() else {
        panic!("the suggestion is no string");
    };
    let rules = String::from_utf8(rules).unwrap();
    assert!(!rules.contains(char::is_control), "{rules:?}");
    let edit = Edit::SetUser {
        name: b"u".into(),
        rules: rules.split(' ').map(Vec::from).collect(),
    };
    match policy.apply(&edit) {
        Ok(edited) => (edited.policy, rules),
        Err(error) => panic!("{}: {rules}", error.as_bstr()),
    }
}

#[test]
fn a_suggestion_allows_every_request_that_it_was_learned_from() {
    let (grammar, mut random) = (Grammar::of(&Server::start(Kind::Valkey91)), seeded());
    let (catalog, mut checked, mut confined) = (Catalog::built_in(), 0, 0);
    let rounds = scaled(60);
    for round in 0..rounds {
        let version = *random.choice(&[None, Some((6, 2)), Some((9, 1))]).unwrap();
        let commands = catalog
            .commands()
            .iter()
            .map(|command| command.name.to_string())
            .collect();
        let settings = Settings {
            mirrors: version.map(|version| {
                Arc::new(MirrorDialect {
                    version,
                    commands,
                    hides_nodes: false,
                })
            }),
            all_channels_by_default: random.bool(),
            ..Settings::default()
        };
        let more = pick(&mut random, "on on role=r namespace=n");
        let policy = load(
            format!("role r ~r:* +get\nuser u ~* &* +@all script=* learn {more}"),
            settings,
        );
        let principal = |policy: &Policy| policy.principal(b"u", &Peer::unknown(), b"").unwrap();
        let (learner, user, is_wild) = (Learner::default(), principal(&policy), random.bool());
        // Some rounds have more kinds of name than are kept apart.
        let count = if round % 20 == 0 {
            2500
        } else {
            random.usize(20..200)
        };
        let turns = Vec::from_iter((0..40).map(|_| random.usize(..grammar.command_count())));
        let mut learned = Vec::new();
        for _ in 0..count {
            let request = request(
                &grammar,
                *random.choice(&turns).unwrap(),
                is_wild,
                &mut random,
            );
            let Ok(command) = catalog.resolve(request.as_request()) else {
                continue;
            };
            let (real, db) = (
                user.translated(command, request.as_request()),
                random.u32(..2),
            );
            // The server refuses what is malformed.
            if command.touches(real.as_request(), |_, _| {}).is_ok()
                && user.decide(command, real.as_request(), db).is_ok()
            {
                learner.record(
                    &user,
                    (Some(command), real.as_request(), db),
                    &catalog,
                    SystemTime::now(),
                );
                learned.push((command, real, db));
            }
        }
        let (policy, rules) = enforced(&learner, &policy);
        let user = principal(&policy);
        for (command, real, db) in &learned {
            let shown = Vec::from_iter(real.as_request().args_from(0).map(ByteSlice::as_bstr));
            let verdict = user.decide(command, real.as_request(), *db);
            assert!(
                verdict.is_ok(),
                "round {round}: {shown:?} in database {db} under {rules}"
            );
        }
        checked += learned.len();
        if !is_wild {
            let root = rules.split(" -@all").next().unwrap();
            assert!(
                !root.contains("~* ") && !root.contains("&* "),
                "round {round}: {rules}"
            );
            confined += 1;
        }
    }
    assert!(
        checked > 5000 && confined > rounds / 4,
        "{checked} {confined}"
    );
}

#[test]
fn what_is_kept_of_a_user_is_bounded() {
    let policy = load("user u ~* &* +@all learn", Settings::default());
    let user = policy.principal(b"u", &Peer::unknown(), b"").unwrap();
    let (learner, mut random) = (Learner::default(), seeded());
    let held = allocation_counter::measure(|| {
        for turn in 0..scaled(3000) {
            let parts = (0..random.usize(1..20)).map(|_| bytes(&mut random, b"ghikmnopu", 14));
            let mut name = bstr::join(":", Vec::from_iter(parts));
            name.extend(b"-tail".repeat(if turn % 100 == 0 { 20_000 } else { 0 }));
            let number = turn.to_string();
            let requests: [&[&[u8]]; 5] = [
                &[b"SET", &name, b"v"],
                &[b"PUBLISH", &name, b"v"],
                &[b"PSUBSCRIBE", &name],
                &[b"EVAL", &name, b"0"],
                &[b"SELECT", number.as_bytes()],
            ];
            for request in requests.map(OwnedRequest::from_args) {
                let command = policy.catalog().resolve(request.as_request()).ok();
                learner.record(
                    &user,
                    (command, request.as_request(), 0),
                    policy.catalog(),
                    SystemTime::now(),
                );
            }
        }
    });
    assert!(held.bytes_max < 4 << 20, "{held:?}");
    enforced(&learner, &policy);
}
