//! The real names of keys and channels, as the servers report them.

use std::collections::BTreeSet;

use regex::Regex;

use crate::support::*;

/// Every key, channel and channel pattern in what `MONITOR` shows, scripts' calls included.
pub fn names_used_during(nodes: &[Server], action: impl FnOnce()) -> BTreeSet<String> {
    // Escapes stay as they are: no prefix has one.
    let quoted = Regex::new(r#""((?:[^"\\]|\\.)*)""#).unwrap();
    let lines = watch_all(nodes, Box::new(action));
    let requests: BTreeSet<Vec<&str>> = lines
        .iter()
        .map(|line| {
            let words = quoted.captures_iter(line);
            words.map(|word| word.get(1).unwrap().as_str()).collect()
        })
        .collect();
    let mut client = nodes[0].client();
    let names = requests.iter().map(|words| names_in(words, &mut client));
    names.flatten().collect()
}

fn watch_all(nodes: &[Server], action: Box<dyn FnOnce() + '_>) -> Vec<String> {
    let mut lines = Vec::new();
    match nodes {
        [] => action(),
        [node, others @ ..] => {
            let own = node.watch(|| lines = watch_all(others, action));
            lines.extend(own);
        }
    }
    lines
}

fn names_in(request: &[&str], server: &mut Client) -> Vec<String> {
    let channels = match request[0].to_uppercase().as_str() {
        "PUBLISH" | "SPUBLISH" => &request[1..2],
        "SUBSCRIBE" | "PSUBSCRIBE" | "SSUBSCRIBE" => &request[1..],
        "UNSUBSCRIBE" | "PUNSUBSCRIBE" | "SUNSUBSCRIBE" => &request[1..],
        "PUBSUB" => &request[2..],
        _ => return keys_in(request, server),
    };
    channels.iter().map(|&name| name.to_owned()).collect()
}

fn keys_in(request: &[&str], server: &mut Client) -> Vec<String> {
    let keys = server.call([&["COMMAND", "GETKEYS"], request].concat());
    // Older servers want an argument after the command's name.
    if request.len() == 1 || keys.is_error_with("no key arguments") {
        return Vec::new();
    }
    assert!(!keys.is_error(), "{request:?}: {keys}");
    keys.texts()
}

pub fn keys_in_every_database(server: &Server) -> Vec<String> {
    let mut client = server.client();
    let keyspace = client.call("INFO keyspace").text();
    let databases = keyspace
        .lines()
        .filter_map(|line| Some(line.strip_prefix("db")?.split_once(':')?.0));
    let mut keys = Vec::new();
    for database in databases {
        client.ok(["SELECT", database]);
        keys.extend(client.scan("COUNT 1000"));
    }
    keys
}
