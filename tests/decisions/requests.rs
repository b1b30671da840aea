//! Random well-formed requests, grown from the grammar in Valkey's `COMMAND DOCS`.

use fastrand::Rng;

use crate::random::{NAMES, pick};
use crate::support::{Reply, Server};

pub struct Grammar {
    /// Each command's name, and its documentation.
    commands: Vec<(String, Reply)>,
}

fn field<'a>(map: &'a Reply, name: &str) -> Option<&'a Reply> {
    let is_named = |pair: &&[Reply]| pair[0].to_string() == name;
    map.items().chunks(2).find(is_named).map(|pair| &pair[1])
}

fn arguments(node: &Reply) -> &[Reply] {
    field(node, "arguments").map_or(&[], Reply::items)
}

impl Grammar {
    pub fn of(valkey: &Server) -> Self {
        let mut commands = Vec::new();
        for pair in valkey.call("COMMAND DOCS").items().chunks(2) {
            let subcommands = field(&pair[1], "subcommands").map(Reply::items);
            for pair in subcommands.unwrap_or(pair).chunks(2) {
                commands.push((pair[0].text(), pair[1].clone()));
            }
        }
        commands.sort();
        assert!(commands.len() > 350);
        Self { commands }
    }

    /// Takes the commands in turn, so that every one is covered.
    pub fn request(&self, turn: usize, random: &mut Rng) -> Vec<String> {
        let (name, docs) = &self.commands[turn % self.commands.len()];
        let mut writer = Writer {
            words: name.split('|').map(String::from).collect(),
            repeats: random.usize(1..=3),
            has_count: false,
            random,
        };
        arguments(docs)
            .iter()
            .for_each(|node| writer.argument(node));
        let mut words = writer.words;
        // The grammar cannot say that KEYS needs the empty key.
        if name == "migrate" && words.iter().any(|word| word == "KEYS") {
            words[3].clear();
        }
        words
    }
}

struct Writer<'a> {
    words: Vec<String>,
    /// One count for every list keeps `numkeys` right, and streams and their ids in balance.
    repeats: usize,
    has_count: bool,
    random: &'a mut Rng,
}

impl Writer<'_> {
    fn argument(&mut self, node: &Reply) {
        let flags = field(node, "flags").map_or(Vec::new(), Reply::texts);
        let has = |flag: &str| flags.iter().any(|held| held == flag);
        // `numkeys` has promised the keys.
        let is_counted = self.has_count && node.field("type").text() == "key";
        if has("optional") && !is_counted && self.random.bool() {
            return;
        }
        for turn in 0..if has("multiple") { self.repeats } else { 1 } {
            if turn == 0 || has("multiple_token") {
                let token = field(node, "token").map(Reply::text);
                self.words.extend(token.map(|token| token.replace('"', "")));
            }
            self.value(node);
        }
    }

    fn value(&mut self, node: &Reply) {
        let word = match node.field("type").text().as_str() {
            "pure-token" => return,
            "block" => return arguments(node).iter().for_each(|part| self.argument(part)),
            "oneof" => {
                let choice = self.random.choice(arguments(node)).unwrap();
                return self.argument(choice);
            }
            _ if node.field("name").text().starts_with("num") => {
                self.has_count = true;
                self.repeats.to_string()
            }
            "integer" | "double" | "unix-time" => self.random.u8(..4).to_string(),
            _ if self.random.u8(..40) == 0 => String::new(),
            _ => pick(self.random, NAMES).into(),
        };
        self.words.push(word);
    }
}
