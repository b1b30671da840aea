//! What a command can reach beyond the keys and channels that it names.

use super::traits::script_form;
use super::{Access, Flags};

/// What a command can reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// Only the keys and channels in its arguments.
    Named,
    /// No key, value or channel.
    Nothing,
    /// It lists the names of keys, which can be narrowed to a user's own.
    KeyNames,
    /// Likewise for channels.
    ChannelNames,
    /// It reveals or changes every key.
    Everything(Access, Scope),
    /// Whatever the script calls.
    Script,
    /// Nobody has said. Count it as full access to every key in every database.
    Unclassified,
}

/// The databases that a command reaches all of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Selected,
    /// Those among its arguments.
    Named,
    All,
}

/// Modules whose commands take the name of an index or a program, and reach keys through it.
const INDIRECT_MODULES: [&str; 5] = ["ft.", "_ft.", "search.", "rg.", "tfcall"];

pub(super) fn classify(name: &str, flags: Flags, names_keys: bool) -> Reach {
    let (family, subcommand) = name.split_once('|').unwrap_or((name, ""));
    let reveals = Reach::Everything(Access::READ, Scope::All);
    let changes = Reach::Everything(Access::WRITE, Scope::All);
    let controls = Reach::Everything(Access::all(), Scope::All);
    let indirect = if flags.contains(Flags::READONLY) {
        reveals
    } else {
        controls
    };
    match (family, subcommand) {
        _ if script_form(name).is_some() => Reach::Script,

        ("keys" | "scan" | "clusterscan" | "randomkey", _) | ("cluster", "getkeysinslot") => {
            Reach::KeyNames
        }
        ("pubsub", "channels" | "shardchannels" | "numsub" | "shardnumsub") => Reach::ChannelNames,

        ("flushdb", _) => Reach::Everything(Access::WRITE, Scope::Selected),
        // It moves the data to where it may be readable.
        ("swapdb", _) => Reach::Everything(Access::all(), Scope::Named),
        ("flushall" | "shutdown" | "failover", _)
        | ("function", "delete" | "flush")
        | ("script", "flush")
        | ("cluster", "addslots" | "addslotsrange" | "delslots" | "delslotsrange" | "bumpepoch")
        | ("cluster", "flushslot" | "flushslots" | "forget" | "reset" | "setslot" | "failover")
        | ("cluster", "set-config-epoch" | "cancelslotmigrations") => changes,

        ("monitor" | "sync" | "psync", _)
        | ("slowlog" | "commandlog", "get")
        | ("function", "list" | "dump" | "stats")
        | ("script", "show") => reveals,

        ("debug" | "replicaof" | "slaveof", _)
        // A function runs with the rights of whoever calls it.
        | ("function", "load" | "restore")
        | ("config", "set")
        | ("script", "debug")
        | ("module", "load" | "loadex" | "unload")
        | ("cluster", "meet" | "replicate" | "migrateslots" | "syncslots") => controls,

        // Some releases of these declare only the first of their keys.
        ("cms.merge" | "tdigest.merge" | "json.debug", _)
        | ("ts.mrange" | "ts.mrevrange" | "ts.mget" | "ts.queryindex", _) => indirect,
        // It declares a key, and ignores it.
        ("graph.info", _) => indirect,
        _ if INDIRECT_MODULES.iter().any(|p| name.starts_with(p)) => indirect,

        ("publish" | "spublish" | "subscribe" | "ssubscribe" | "psubscribe", _) => Reach::Named,
        _ if names_keys => Reach::Named,
        _ if reaches_nothing(family, subcommand) => Reach::Nothing,
        _ => Reach::Unclassified,
    }
}

fn reaches_nothing(family: &str, subcommand: &str) -> bool {
    matches!(
        (family, subcommand),
        (_, "help")
            | ("acl" | "client" | "command" | "latency", _)
            | (
                "auth" | "hello" | "quit" | "reset" | "select" | "ping" | "echo",
                _
            )
            | (
                "asking" | "readonly" | "readwrite" | "replconf" | "wait" | "waitaof",
                _
            )
            | ("multi" | "exec" | "discard" | "unwatch", _)
            | ("unsubscribe" | "punsubscribe" | "sunsubscribe", _)
            | (
                "info" | "dbsize" | "time" | "role" | "lastsave" | "lolwut" | "pfselftest",
                _
            )
            | ("save" | "bgsave" | "bgrewriteaof", _)
            | ("config", "get" | "resetstat" | "rewrite")
            | ("memory", "doctor" | "malloc-stats" | "purge" | "stats")
            | ("slowlog" | "commandlog", "len" | "reset")
            | ("script", "exists" | "load" | "kill")
            | ("function", "kill")
            | ("himport", "prepare" | "discard" | "discardall")
            | ("module", "list")
            | ("pubsub", "numpat")
            | (
                "cluster",
                "info" | "myid" | "myshardid" | "nodes" | "shards" | "slots" | "links"
            )
            | (
                "cluster",
                "keyslot" | "countkeysinslot" | "slot-stats" | "getslotmigrations"
            )
            | (
                "cluster",
                "replicas" | "slaves" | "count-failure-reports" | "saveconfig"
            )
    )
}
