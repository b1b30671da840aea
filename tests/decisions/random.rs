//! Random names and rules, over alphabets so small that near misses are common.

use fastrand::Rng;
use respgate::internals::catalog::Catalog;

use crate::support::Grammar;

const NAMES: &str = "a b ab a:1 a:2 b:1 a:b:1 {a}:1 a* a'b";
const GLOBS: &str = r"a b a* b* a:* a:? *:1 [ab] [^a]* {a}:* a\* * *b* a:[1-2] ab";

pub fn pick<'a>(random: &mut Rng, words: &'a str) -> &'a str {
    let words: Vec<_> = words.split(' ').collect();
    words[random.usize(..words.len())]
}

pub fn bytes(random: &mut Rng, alphabet: &[u8], longest: usize) -> Vec<u8> {
    let length = random.usize(..=longest);
    (0..length)
        .map(|_| *random.choice(alphabet).unwrap())
        .collect()
}

/// A well-formed request for command number `turn`.
pub fn request(grammar: &Grammar, turn: usize, random: &mut Rng) -> Vec<String> {
    let mut words = grammar.request(turn, random, &|_, kind, random| match kind {
        "integer" | "double" | "unix-time" => random.u8(..4).to_string(),
        _ if random.u8(..40) == 0 => String::new(),
        _ => pick(random, NAMES).into(),
    });
    // The grammar calls a script's keys optional, whatever `numkeys` says.
    if words.len() == 3 && (words[0].starts_with("eval") || words[0].starts_with("fcall")) {
        words[2] = "0".into();
    }
    words
}

fn command_rule(random: &mut Rng) -> String {
    let catalog = Catalog::built_in();
    let categories: Vec<_> = catalog.offered_categories().collect();
    let commands: Vec<_> = catalog.commands().iter().filter(|c| c.is_offered).collect();
    let sign = pick(random, "+ + -");
    let name = match random.u8(..10) {
        0..4 => format!("@{}", random.choice(categories).unwrap()),
        4 => pick(
            random,
            "config config|get client object xgroup|create GET Set",
        )
        .into(),
        5 => {
            return format!(
                "+{}|{}",
                pick(random, "get select del"),
                pick(random, "a B 0 1")
            );
        }
        // Not the proxy's own ACL subcommands, which Valkey lacks.
        _ => match &*random.choice(commands).unwrap().name {
            name if name.starts_with("acl|") => "acl|list".into(),
            name => name.into(),
        },
    };
    format!("{sign}{name}")
}

/// A selector's rules. Valkey refuses a few, such as a pattern after `~*`.
pub fn selector(random: &mut Rng) -> Vec<String> {
    let rule = |random: &mut Rng| match random.u8(..20) {
        0..7 => format!(
            "{}{}",
            pick(random, "~ ~ %R~ %W~ %RW~"),
            pick(random, GLOBS)
        ),
        7..10 => format!("&{}", pick(random, GLOBS)),
        10 => pick(random, "db=0 db=1 db=0,1 db=2,0,3 db=1,2 alldbs resetdbs").into(),
        11 => pick(
            random,
            "allkeys resetkeys allchannels resetchannels nocommands",
        )
        .into(),
        _ => command_rule(random),
    };
    let mut rules = Vec::from_iter((random.u8(..3) > 0).then(|| "+@all".to_string()));
    rules.extend((0..random.u8(..8)).map(|_| rule(random)));
    rules
}

/// Arguments for `ACL SETUSER` in Valkey's language.
pub fn user(random: &mut Rng) -> Vec<String> {
    let mut rules = selector(random);
    for _ in 0..random.u8(..4) {
        let rule = pick(
            random,
            "on off ON nopass resetpass >x >y clearselectors sanitize-payload",
        );
        rules.insert(random.usize(..=rules.len()), rule.into());
    }
    for _ in 0..random.u8(..5).saturating_sub(2) {
        let text = format!("({})", selector(random).join(" "));
        match random.bool() {
            true => rules.push(text),
            false => rules.extend(text.split(' ').map(String::from)),
        }
    }
    rules
}

/// A rule that is probably wrong.
pub fn odd_rule(random: &mut Rng) -> String {
    let rules = "nope + - +@ +@nope +nope -get|a +get| +config|nope +config|get|x +nope|a % %~a %X~a \
        %RR~a %R ~ & #abc !abc db= db=a db=-1 db=1, db=01 db=99999999999 (on) (~a ((~a)) () reset";
    pick(random, rules).into()
}
