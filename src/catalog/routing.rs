//! How a Cluster routes each command.

/// Which nodes of a Cluster a command goes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Routing {
    /// To the slot that its keys share, or to any node if it has none.
    ByKeys,
    /// To the slot of its first argument, a shard channel.
    ByChannel,
    /// To the slot whose number is its argument.
    BySlotNumber,
    /// Its keys may be spread: each slot gets a command with its own.
    Spread(Spread),
    /// To each primary in turn, as its cursor says.
    ByCursor,
    EveryPrimary(Join),
}

/// What a command on keys in several slots returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spread {
    /// A value for each key.
    Values,
    /// `OK`. A value follows each key.
    Pairs,
    Count,
}

/// How the replies of several nodes make one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Join {
    AllSucceed,
    AnySucceeds,
    Sum,
    /// Lists of names and counts, in the same order from each node.
    SumEach,
    /// Numbers, or lists of them.
    Least,
    Union,
    AnyKey,
}

pub(super) fn classify(name: &str) -> Routing {
    Routing::EveryPrimary(match name.split_once('|').unwrap_or((name, "")) {
        ("keys", _) | ("pubsub", "channels" | "shardchannels") => Join::Union,
        ("dbsize", _) | ("pubsub", "numpat") => Join::Sum,
        ("pubsub", "numsub" | "shardnumsub") => Join::SumEach,
        ("script", "exists") | ("wait" | "waitaof", _) => Join::Least,
        ("script" | "function", "kill") => Join::AnySucceeds,
        ("randomkey", _) => Join::AnyKey,
        ("flushall" | "flushdb" | "monitor", _)
        | ("script", "load" | "flush")
        | ("function", "load" | "delete" | "flush" | "restore")
        | ("config", "set" | "resetstat" | "rewrite")
        | ("client", "pause" | "unpause") => Join::AllSucceed,

        ("scan", _) => return Routing::ByCursor,
        ("spublish" | "ssubscribe" | "sunsubscribe", _) => return Routing::ByChannel,
        ("cluster", "getkeysinslot" | "countkeysinslot") => return Routing::BySlotNumber,
        ("mget", _) => return Routing::Spread(Spread::Values),
        ("mset", _) => return Routing::Spread(Spread::Pairs),
        ("del" | "unlink" | "exists" | "touch", _) => return Routing::Spread(Spread::Count),
        _ => return Routing::ByKeys,
    })
}
