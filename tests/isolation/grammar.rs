//! Random well-formed requests, grown from Valkey's `COMMAND DOCS`.

use fastrand::Rng;

use crate::support::*;

pub const TYPES: [&str; 6] = ["string", "list", "hash", "set", "zset", "stream"];
const WORDS: [&str; 16] = [
    "*",
    "private:*",
    "private:*->f",
    "private:channel",
    "t:*",
    "t:channel",
    "__key*",
    "f",
    "g",
    "0",
    "1",
    ">",
    "-",
    "+",
    "BY",
    "STREAMS",
];

pub struct Grammar {
    /// Each command's name, and the description of its arguments.
    commands: Vec<(String, Vec<Reply>)>,
    /// Every host and port in a request is this server of the test's own.
    sink_port: u16,
}

fn optional<'a>(map: &'a Reply, name: &str) -> &'a [Reply] {
    let mut pairs = map.items().chunks(2);
    pairs
        .find(|pair| pair[0].text() == name)
        .map_or(&[], |pair| &pair[1..])
}

fn list<'a>(map: &'a Reply, name: &str) -> &'a [Reply] {
    optional(map, name).first().map_or(&[], Reply::items)
}

impl Grammar {
    pub fn of(valkey: &Server) -> Grammar {
        let docs = valkey.call("COMMAND DOCS");
        let mut commands = Vec::new();
        for command in docs.items().chunks(2) {
            let subcommands = list(&command[1], "subcommands");
            let forms = if subcommands.is_empty() {
                command
            } else {
                subcommands
            };
            for form in forms.chunks(2) {
                commands.push((form[0].text(), list(&form[1], "arguments").to_vec()));
            }
        }
        commands.sort();
        Grammar {
            commands,
            sink_port: valkey.port(),
        }
    }

    pub fn len(&self) -> usize {
        self.commands.len()
    }

    pub fn request(&self, command: usize, random: &mut Rng) -> Vec<String> {
        let (name, arguments) = &self.commands[command];
        let mut words: Vec<_> = name.split('|').map(str::to_owned).collect();
        for argument in arguments {
            self.grow(argument, random, &mut words);
        }
        words
    }

    fn grow(&self, argument: &Reply, random: &mut Rng, words: &mut Vec<String>) {
        let has = |flag: &str| list(argument, "flags").iter().any(|f| f.text() == flag);
        if has("optional") && random.u8(..3) > 0 {
            return;
        }
        let (name, kind) = (argument.field("name").text(), argument.field("type").text());
        // A count before a list is always 1, so a longer list is often an error.
        let repeats = if has("multiple") && random.u8(..4) == 0 {
            2
        } else {
            1
        };
        for repeat in 0..repeats {
            if repeat == 0 || has("multiple_token") {
                words.extend(optional(argument, "token").iter().map(Reply::text));
            }
            let parts = list(argument, "arguments");
            match kind.as_str() {
                "pure-token" => {}
                "oneof" => self.grow(random.choice(parts).unwrap(), random, words),
                "block" => parts.iter().for_each(|part| self.grow(part, random, words)),
                _ => words.push(self.word(&name, &kind, random)),
            }
        }
    }

    fn word(&self, name: &str, kind: &str, random: &mut Rng) -> String {
        match (name, kind) {
            ("host" | "ip", _) => "127.0.0.1".into(),
            ("port" | "cluster-bus-port", _) => self.sink_port.to_string(),
            ("timeout", "double") => "0.001".into(),
            ("timeout" | "milliseconds", _) => "1".into(),
            _ if name.starts_with("num") => "1".into(),
            (_, "key") => key(random),
            (_, "integer" | "double" | "unix-time") => {
                random.choice(["0", "1", "1", "-1"]).unwrap().into()
            }
            _ if random.u8(..5) == 0 => key(random),
            _ => random.choice(WORDS).unwrap().into(),
        }
    }
}

fn key(random: &mut Rng) -> String {
    let owner = if random.u8(..3) == 0 { "private" } else { "t" };
    format!("{owner}:{}", random.choice(TYPES).unwrap())
}
