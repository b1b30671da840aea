//! Subcommands, flags, environment variables and exit statuses.

use std::fs;
use std::process::Command;

use regex::Regex;
use serde_json::Value;
use tempfile::TempDir;

use crate::facts::Facts;
use crate::releases;
use crate::site::TOKEN_KEY;
use crate::support::*;

/// Reads the help of a command, and of its subcommands.
fn add_help(facts: &mut Facts, command: &[&str]) {
    let help = run(respgate().args(command).arg("--help")).success();
    let help = help.split("\nExamples:").next().unwrap();
    let name = [&["respgate"], command].concat().join(" ");
    let subcommands = help.split_once("\nCommands:\n").unwrap_or_default().1;
    for line in subcommands.lines().take_while(|line| !line.is_empty()) {
        let subcommand = line.get(2..).unwrap().split(' ').next().unwrap();
        if !["", "help"].contains(&subcommand) {
            facts.add(format!("{name} has"), subcommand);
            add_help(facts, &[command, &[subcommand]].concat());
        }
    }

    let head = Regex::new(r"(?m)^ {2,6}(?:(-\w), )?(--[\w-]+|<\w+>)( <)?").unwrap();
    let note = Regex::new(r"\[(env|default|possible values): ([^\]]*?)=?\]").unwrap();
    let value = Regex::new(r"(?m)^ +- (\w+):").unwrap();
    let texts = head.split(help).skip(1);
    for (head, text) in head.captures_iter(help).zip(texts) {
        let flag = format!("{name} {}", &head[2]);
        let takes_value = head.get(3).is_some() || head[2].starts_with('<');
        facts.add(&flag, if takes_value { "a value" } else { "alone" });
        if let Some(short) = head.get(1) {
            facts.add(format!("{flag} short"), short.as_str());
        }
        for value in value.captures_iter(text) {
            facts.add(format!("{flag} takes"), &value[1]);
        }
        let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
        for (_, [kind, text]) in note.captures_iter(&text).map(|note| note.extract()) {
            if kind == "possible values" {
                (text.split(", ")).for_each(|value| facts.add(format!("{flag} takes"), value));
            } else {
                facts.add(format!("{flag} {kind}"), text);
            }
        }
    }
}

#[test]
fn every_flag_is_there_with_its_variable_default_and_values() {
    let mut facts = Facts::default();
    add_help(&mut facts, &[]);
    for release in releases() {
        release.is_kept("flags.txt", &facts);
    }
}

/// How a command ends, and the form of any JSON that it prints.
fn add_outcome(facts: &mut Facts, question: &str, command: &mut Command) {
    let mut process = Process::spawn(command);
    let (serves, exit) = match process.wait_until_ready("ready to accept connections") {
        Ok(()) => {
            process.signal(Signal::TERM);
            ("serves, then ", process.wait())
        }
        Err(exit) => ("", exit),
    };
    facts.add(question, format!("{serves}{}", exit.status));
    let ready = exit.stderr.lines().filter(|line| line.contains("ready to"));
    for text in ready.chain([exit.stdout.as_str()]) {
        if let Ok(json) = serde_json::from_str::<Value>(text) {
            facts.add_form_of_json(&format!("{question} prints "), &json);
        }
    }
}

fn variable_for(flag: &str) -> String {
    format!("RESPGATE_{}", flag[2..].to_uppercase().replace('-', "_"))
}

#[test]
fn command_lines_end_the_same() {
    let (authority, folder) = (Authority::generate(), TempDir::new().unwrap());
    let identity = authority.issue("proxy");
    let write = |name: &str, text: &[u8]| fs::write(folder.path().join(name), text).unwrap();
    write("ca.pem", &fs::read(&authority.file).unwrap());
    write("cert.pem", &fs::read(&identity.cert_file).unwrap());
    write("key.pem", &fs::read(&identity.key_file).unwrap());
    write("jwt.key", TOKEN_KEY.as_bytes());
    write("password", b"pw\n");
    write("plain.acl", b"user a on nopass +@all\n");
    write("broken.acl", b"user a +@raed\n");
    for release in releases() {
        write(
            "policy.acl",
            release.read("questions/policy.acl").as_bytes(),
        );
        let [upstream, store] = [(); 2].map(|()| Server::with(Kind::Valkey91, "requirepass pw"));
        let (down, mut facts) = (Port::reserve(), Facts::default());
        for question in release.questions("command-lines.txt") {
            let line = question
                .replace("$UPSTREAM", &upstream.address())
                .replace("$STORE", &store.address())
                .replace("$DOWN", &down.address())
                .replace("$FOLDER", folder.path().to_str().unwrap());
            let words: Vec<_> = line.split(' ').collect();
            let mut command = respgate();
            command.current_dir(&folder).args(&words);
            add_outcome(&mut facts, &question, &mut command);
            if let ["serve", flags @ ..] = &words[..] {
                let mut command = respgate();
                command.current_dir(&folder).arg("serve");
                for pair in flags.chunks(2) {
                    match pair[0] {
                        // Were their variables lost, the proxy would go to its default addresses.
                        "--listen" | "--upstream" => command.args(pair),
                        flag => command.env(variable_for(flag), pair[1]),
                    };
                }
                add_outcome(
                    &mut facts,
                    &format!("as variables: {question}"),
                    &mut command,
                );
            }
        }
        release.is_kept("command-lines.txt", facts);
    }
}
