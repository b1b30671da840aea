//! Random well-formed requests, grown from Valkey's `COMMAND DOCS`.

use fastrand::Rng;

use super::{Reply, Server};

/// Gives the word for an argument, from its name and its type (`key`, `integer`, `string`, …).
pub type Vocabulary<'a> = &'a dyn Fn(&str, &str, &mut Rng) -> String;

pub struct Grammar {
    /// Each command's name, and the description of its arguments.
    commands: Vec<(String, Vec<Reply>)>,
}

fn optional<'a>(map: &'a Reply, name: &str) -> Option<&'a Reply> {
    let mut pairs = map.items().chunks(2);
    pairs
        .find(|pair| pair[0].text() == name)
        .map(|pair| &pair[1])
}

fn list<'a>(map: &'a Reply, name: &str) -> &'a [Reply] {
    optional(map, name).map_or(&[], Reply::items)
}

impl Grammar {
    pub fn of(valkey: &Server) -> Grammar {
        let mut commands = Vec::new();
        for command in valkey.call("COMMAND DOCS").items().chunks(2) {
            let forms = optional(&command[1], "subcommands").map_or(command, Reply::items);
            for form in forms.chunks(2) {
                commands.push((form[0].text(), list(&form[1], "arguments").to_vec()));
            }
        }
        commands.sort();
        assert!(commands.len() > 350);
        Grammar { commands }
    }

    pub fn command_count(&self) -> usize {
        self.commands.len()
    }

    /// A request for command number `turn`, counted round the table.
    pub fn request(
        &self,
        turn: usize,
        random: &mut Rng,
        vocabulary: Vocabulary<'_>,
    ) -> Vec<String> {
        let (name, arguments) = &self.commands[turn % self.commands.len()];
        let mut writer = Writer {
            words: name.split('|').map(str::to_owned).collect(),
            repeats: random.usize(1..=3),
            random,
            vocabulary,
        };
        arguments.iter().for_each(|argument| writer.write(argument));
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
    /// One length for every list keeps `numkeys` right, and streams and their ids in balance.
    repeats: usize,
    random: &'a mut Rng,
    vocabulary: Vocabulary<'a>,
}

impl Writer<'_> {
    fn write(&mut self, argument: &Reply) {
        let has = |flag: &str| list(argument, "flags").iter().any(|f| f.text() == flag);
        if has("optional") && self.random.bool() {
            return;
        }
        let (name, kind) = (argument.field("name").text(), argument.field("type").text());
        let parts = list(argument, "arguments");
        for repeat in 0..if has("multiple") { self.repeats } else { 1 } {
            if repeat == 0 || has("multiple_token") {
                let token = optional(argument, "token");
                self.words
                    .extend(token.map(|token| token.text().replace('"', "")));
            }
            match kind.as_str() {
                "pure-token" => {}
                "block" => parts.iter().for_each(|part| self.write(part)),
                "oneof" => {
                    let choice = self.random.choice(parts).unwrap();
                    self.write(choice);
                }
                _ if name.starts_with("num") => self.words.push(self.repeats.to_string()),
                _ => self
                    .words
                    .push((self.vocabulary)(&name, &kind, self.random)),
            }
        }
    }
}
