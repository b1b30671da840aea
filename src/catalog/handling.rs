//! How a command is carried out: by the proxy, or over which kind of upstream connection.

use super::{Flags, Reach};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Handling {
    /// Stateless, with exactly one reply.
    Shared,
    /// Stateless too, but it may keep the server busy, and its errors may quote a client's code.
    Script,
    /// It may wait for another client.
    Blocking,
    /// Administration, or not known to be stateless.
    Own,
    /// The proxy answers it, follows the state that it sets, or edits its reply.
    Proxy,
}

/// Modules whose commands on keys neither block nor keep state in the connection.
const STATELESS_MODULES: [&str; 7] = ["json.", "bf.", "cf.", "cms.", "topk.", "tdigest.", "ts."];

pub(super) fn classify(name: &str, flags: Flags, reach: Reach) -> Handling {
    let (family, subcommand) = name.split_once('|').unwrap_or((name, ""));
    match (family, subcommand) {
        ("acl" | "client" | "auth" | "hello" | "quit" | "reset" | "select" | "info", _)
        | ("multi" | "exec" | "discard" | "watch" | "unwatch" | "wait" | "waitaof", _)
        | ("subscribe" | "psubscribe" | "ssubscribe", _)
        | ("unsubscribe" | "punsubscribe" | "sunsubscribe", _)
        | ("monitor" | "sync" | "psync" | "replconf" | "shutdown", _)
        | ("asking" | "readonly" | "readwrite" | "role", _)
        | ("cluster", "replicas" | "slaves" | "links")
        | ("cluster", "info" | "myid" | "myshardid" | "nodes" | "shards" | "slots")
        | ("config", "get" | "set" | "resetstat")
        | ("slowlog" | "commandlog", "get")
        | ("script", "debug" | "kill")
        | ("function", "kill" | "stats") => Handling::Proxy,
        ("migrate", _) => Handling::Own,
        ("function", _) | ("script", "load") => Handling::Script,
        _ if reach == Reach::Script => Handling::Script,
        _ if flags.contains(Flags::BLOCKING) => Handling::Blocking,
        _ if flags.contains(Flags::ADMIN) || reach == Reach::Unclassified => Handling::Own,
        _ if flags.contains(Flags::MODULE) && !is_stateless_module(name, reach) => Handling::Own,
        _ => Handling::Shared,
    }
}

fn is_stateless_module(name: &str, reach: Reach) -> bool {
    reach == Reach::Named && STATELESS_MODULES.iter().any(|p| name.starts_with(p))
}
