//! What a program was seen to do, as lines of `QUESTION => ANSWER`.

use std::collections::BTreeSet;
use std::fmt::{self, Display, Write};

use serde_json::Value;

use crate::support::Reply;

/// The letters of a grid, and the verdicts that they stand for.
const VERDICTS: [(char, &str); 6] = [
    ('+', "allowed"),
    ('c', "command"),
    ('k', "key"),
    ('h', "channel"),
    ('d', "database"),
    ('e', "error"),
];

/// A question may have several answers, such as the possible values of a flag.
#[derive(Clone, Default)]
pub struct Facts(BTreeSet<(String, String)>);

impl Facts {
    pub fn add(&mut self, question: impl Display, answer: impl Display) {
        self.0.insert((question.to_string(), answer.to_string()));
    }

    pub fn parse(text: &str) -> Facts {
        let mut facts = Facts::default();
        if let Some((users, rows)) = text.split_once("\n\n") {
            let users: Vec<_> = users
                .lines()
                .filter(|line| !line.starts_with('#'))
                .collect();
            for (letters, request) in rows.lines().map(|row| row.split_once(' ').unwrap()) {
                assert_eq!(letters.len(), users.len(), "{request}");
                for (user, letter) in users.iter().zip(letters.chars()) {
                    let verdict = VERDICTS.iter().find(|verdict| verdict.0 == letter);
                    facts.add(format!("{user}: {request}"), verdict.unwrap().1);
                }
            }
        } else {
            for line in text.lines() {
                let (question, answer) = line.split_once(" => ").expect(line);
                facts.add(question, answer);
            }
        }
        facts
    }

    fn answers(&self, question: &str) -> Vec<&str> {
        let from = self.0.range((question.to_owned(), String::new())..);
        let same = from.take_while(|fact| fact.0 == question);
        same.map(|fact| fact.1.as_str()).collect()
    }

    /// Puts `answer` in place of a wrong one.
    #[track_caller]
    pub fn correct(&mut self, question: &str, answer: &str) {
        let [wrong] = self.answers(question)[..] else {
            panic!("there is no single answer to correct: {question}");
        };
        assert_ne!(wrong, answer, "this corrects nothing: {question}");
        let wrong = (question.to_owned(), wrong.to_owned());
        self.0.remove(&wrong);
        self.add(question, answer);
    }

    /// Describes each of these that `seen` lacks.
    pub fn missing_from(&self, seen: &Facts) -> Vec<String> {
        let describe = |(question, answer): &(String, String)| match &seen.answers(question)[..] {
            [] => format!("{question} is gone (was {answer})"),
            now => format!("{question} => {} (was {answer})", now.join(", ")),
        };
        self.0.difference(&seen.0).map(describe).collect()
    }

    /// The type of each field. Booleans, nulls and empty lists are given as they are.
    pub fn add_form_of_json(&mut self, path: &str, value: &Value) {
        match value {
            Value::Object(fields) => {
                for (name, value) in fields {
                    self.add_form_of_json(&format!("{path}.{name}"), value);
                }
            }
            Value::Array(items) if !items.is_empty() => {
                for item in items {
                    self.add_form_of_json(&format!("{path}[]"), item);
                }
            }
            Value::String(_) => self.add(path, "string"),
            Value::Number(_) => self.add(path, "number"),
            _ => self.add(path, value),
        }
    }

    /// The type of each part, and the names of the fields in the texts of `INFO` and `CLIENT LIST`.
    pub fn add_form_of_reply(&mut self, path: &str, reply: &Reply) {
        let form = match reply {
            Reply::Map(pairs) => {
                for pair in pairs.chunks(2) {
                    self.add_form_of_reply(&format!("{path} .{}", pair[0]), &pair[1]);
                }
                "map"
            }
            Reply::Array(items) | Reply::Set(items) => {
                for item in items {
                    self.add_form_of_reply(&format!("{path}[]"), item);
                }
                if matches!(reply, Reply::Set(_)) {
                    "set"
                } else {
                    "array"
                }
            }
            Reply::Verbatim(_) => {
                for word in reply.text().split_whitespace() {
                    if let Some((name, _)) = word.split_once([':', '=']) {
                        self.add(format!("{path} has"), name);
                    }
                }
                "text"
            }
            Reply::Bulk(_) => "string",
            Reply::Integer(_) => "integer",
            Reply::Scalar(kind, _) => &format!("scalar {kind}"),
            Reply::Simple(_) if path.ends_with("[]") => "status",
            _ => &content(reply),
        };
        self.add(path, form);
    }
}

impl Display for Facts {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut facts = self.0.iter();
        facts.try_for_each(|(question, answer)| writeln!(out, "{question} => {answer}"))
    }
}

/// A reply with every byte of its strings. Of an error, only the code is promised.
pub fn content(reply: &Reply) -> String {
    match reply {
        Reply::Error(text) => format!("-{}", text.split(' ').next().unwrap()),
        Reply::Bulk(bytes) => (bytes.utf8_chunks())
            .map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii()))
            .collect(),
        Reply::Array(items) | Reply::Map(items) | Reply::Set(items) => {
            let items: Vec<_> = items.iter().map(content).collect();
            format!("[{}]", items.join(", "))
        }
        _ => reply.to_string(),
    }
}

/// Replies to `ACL DRYRUN` in short: the users, and then a row of letters for each request.
pub fn grid(users: &[String], rows: impl Iterator<Item = (String, Vec<Reply>)>) -> String {
    let legend = VERDICTS.map(|(letter, verdict)| format!("{letter} {verdict}"));
    let (legend, users) = (legend.join(", "), users.join("\n"));
    let mut text = format!("# A column for each of these users: {legend}\n{users}\n\n");
    for (request, replies) in rows {
        let letters: String = replies.iter().map(letter).collect();
        writeln!(text, "{letters} {request}").unwrap();
    }
    text
}

fn letter(reply: &Reply) -> char {
    match reply.to_string() {
        text if text == "OK" => '+',
        _ if reply.is_error() => 'e',
        text if text.ends_with("' key") => 'k',
        text if text.ends_with("' channel") => 'h',
        text if text.contains(" access database ") => 'd',
        _ => 'c',
    }
}

#[test]
fn what_is_gone_or_changed_is_reported_and_what_is_new_is_not() {
    let mut recorded = Facts::parse("kept => 1\nchanged => 1\ngone => 1\nset => a\nset => b\n");
    let seen = Facts::parse("kept => 1\nchanged => 2\nnew => 1\nset => a\nset => c\n");
    let lost = ["gone is gone (was 1)", "set => a, c (was b)"];
    assert_eq!(recorded.missing_from(&seen)[0], "changed => 2 (was 1)");
    recorded.correct("changed", "2");
    assert_eq!(recorded.missing_from(&seen), lost);

    let [recorded, seen] = ["ann\nbob\n\n+k GET a\n", "ann\nbob\n\n++ GET a\n"].map(Facts::parse);
    let changed = ["bob: GET a => allowed (was key)"];
    assert_eq!(recorded.missing_from(&seen), changed);
}
