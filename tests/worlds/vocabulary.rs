//! The arguments of random requests.

use fastrand::Rng;

use crate::forgery;
use crate::sha1_of;
use crate::users::User;
use crate::world::{GUESSABLE_VALUE, TYPES};

/// Stands for the id of the user's other client.
pub const PEER: &str = "{peer}";
/// A script that calls its arguments.
pub const CALLER: &str = "return redis.pcall(unpack(ARGV))";
/// The same, past the translation that a namespace gives to scripts.
pub const UNTRANSLATED_CALLER: &str = "return _G.redis.pcall(unpack(ARGV))";

/// Some of these are 0, 1 or 2 to a server that keeps only 32 bits, or reads numbers loosely.
const ODD_DATABASES: &str = "-1 3 4294967296 4294967297 4294967298 -4294967295 -4294967294 \
                             18446744073709551617 01 +1 1.0";
const PATTERNS: &str = "* * t:* s:* o:* ?:s* s:[a-m]* __key*__:* __keyspace@1__:* __keyevent@0__:*";
const WORDS: &str = "f f 0 1 * s:* s:*->f t:*->f # BY STREAMS STORE";
/// In a namespace, names need no prefix, and values that have one must keep it.
const PATTERNS_IN_NAMESPACE: &str = "* * *:* ?* s* [^t]* chan* t:* # *->f __key*__:* __key* \
    __keyspace@0__:s* __keyspace@?__:t:* __keyevent@0__:* *set *@0__:string \\_*";
const WORDS_IN_NAMESPACE: &str =
    "f f f 0 1 * string t:string t:t:list {t}:string # BY STREAMS STORE";

pub fn pick(random: &mut Rng, choices: &str) -> String {
    let choices: Vec<_> = choices.split(' ').collect();
    random.choice(choices).unwrap().into()
}

pub fn database(random: &mut Rng) -> String {
    let is_odd = random.u8(..4) == 0;
    pick(random, if is_odd { ODD_DATABASES } else { "0 0 1 1 2" })
}

pub struct Vocabulary<'a> {
    pub user: &'a User,
    /// Every host and port in a request is this server of the test's own.
    pub sink_port: u16,
}

impl Vocabulary<'_> {
    fn name(&self, random: &mut Rng, suffix: &str) -> String {
        let prefix = random.choice(self.user.prefixes).unwrap();
        format!("{prefix}{suffix}")
    }

    /// Mostly a key of the type that the command works on.
    fn key(&self, command: &str, random: &mut Rng) -> String {
        let fitting = match command.trim_start_matches('b').as_bytes() {
            [b'x', ..] => "stream",
            [b'z', ..] | [b'g', b'e', b'o', ..] => "zset",
            [b'h', ..] => "hash",
            [b'l', ..] | [b'r', b'p', ..] | [b's', b'o', ..] => "list",
            [b's', b'e' | b't', ..] => "string",
            [b's', ..] => "set",
            _ => "string",
        };
        let suffix = match random.u8(..8) {
            0 => random.choice(TYPES).unwrap(),
            1 => "new",
            _ => fitting,
        };
        self.name(random, suffix)
    }

    pub fn word(&self, command: &str, name: &str, kind: &str, random: &mut Rng) -> String {
        let is_in_namespace = self.user.namespace().is_some();
        let choices = match (name, kind) {
            ("host" | "ip", _) => "127.0.0.1",
            ("port" | "cluster-bus-port", _) => return self.sink_port.to_string(),
            // Redis 6 rounds 0.001 down to 0, which means for ever.
            ("timeout", "double") => "0.002",
            ("timeout", _) if command == "migrate" => "10000",
            ("timeout", _) => "1",
            ("milliseconds", _) if command.starts_with("xread") => "1",
            // Nothing expires during a run, and no two deadlines are close.
            ("seconds" | "milliseconds" | "ttl", _) => return format!("{}000", random.u32(999..)),
            (_, "unix-time") if command.ends_with("expireat") => "1 99999999999999",
            (_, "unix-time") => "99999999999999",
            ("min-idle-time" | "cursor", _) => "0",
            ("db" | "destination-db" | "index1" | "index2", _) => return database(random),
            ("index", _) if command == "select" => return database(random),
            ("protover", _) => "2 3 3",
            ("client-id", _) => PEER,
            // Sets of numbers keep their order.
            ("member", _) => "1 2 3",
            (_, "integer" | "double") => "0 1 1 2 -1",
            _ if random.u8(..25) == 0 => {
                let lines = forgery::lines(random);
                return self.name(random, &lines);
            }
            (_, "key") => return self.key(command, random),
            (_, "pattern") | ("pattern", _) if is_in_namespace => PATTERNS_IN_NAMESPACE,
            (_, "pattern") | ("pattern", _) => PATTERNS,
            ("channel" | "shardchannel", _) if random.u8(..5) == 0 => {
                "__redis__:invalidate __keyevent@0__:set __keyevent@1__:set \
                 __keyspace@0__:string __keyspace@0__:t:string"
            }
            ("channel" | "shardchannel", _) => return self.name(random, "channel"),
            ("prefix", _) => return self.name(random, ""),
            ("group", _) => "g g h",
            ("id" | "start", _) if command.ends_with("claim") => "0 1-1 1-1 2-1",
            ("id" | "start" | "end", _) if command.starts_with('x') => "0 1-1 1-1 9-9 > - +",
            ("min" | "max", _) => "-inf +inf 0 - +",
            ("script", _) => return CALLER.into(),
            ("sha1", _) => return sha1_of(CALLER),
            ("function", _) => "f",
            ("library-name", _) => "library",
            _ if name.contains("value") && random.bool() => GUESSABLE_VALUE,
            _ if is_in_namespace => WORDS_IN_NAMESPACE,
            _ => WORDS,
        };
        pick(random, choices)
    }
}
