//! How a Cluster routes each command.

use super::layout::ArgumentLayout;
use super::{Command, InNamespace, NamespaceVerb, Touch};
use crate::resp::Request;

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
    Several(Audience, Join),
}

/// The nodes that all get the same request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    /// Every primary. None may be missed, so the Cluster is asked first which they are.
    Primaries,
    /// Every primary that is known, without that delay.
    KnownPrimaries,
    /// Likewise, but one that is down need not answer.
    LivePrimaries,
    /// `Primaries`, and those that have no slot yet, which may or may not hold what is removed.
    PrimariesAndSpares,
    /// `Primaries`, and the nodes that may take their places, if those are up.
    Nodes,
    /// `LivePrimaries`, and those nodes.
    LiveNodes,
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
    /// Lists of channels and their counts, in the same order from each node.
    Subscribers,
    /// Numbers, or lists of them.
    Least,
    Most,
    Union,
    AnyKey,
}

pub(super) fn classify(name: &str) -> Routing {
    use Audience::{
        KnownPrimaries, LiveNodes, LivePrimaries, Nodes, Primaries, PrimariesAndSpares,
    };
    let (audience, join) = match name.split_once('|').unwrap_or((name, "")) {
        ("keys", _) => (Primaries, Join::Union),
        ("dbsize", _) => (Primaries, Join::Sum),
        ("flushall" | "flushdb" | "monitor", _) | ("function", "load") => {
            (Primaries, Join::AllSucceed)
        }
        ("function", "delete" | "flush" | "restore") => (PrimariesAndSpares, Join::AllSucceed),
        ("wait" | "waitaof", _) => (KnownPrimaries, Join::Least),
        ("script" | "function", "kill") => (KnownPrimaries, Join::AnySucceeds),
        ("client", "pause" | "unpause") | ("himport", "prepare") => {
            (KnownPrimaries, Join::AllSucceed)
        }
        ("himport", "discard" | "discardall") => (KnownPrimaries, Join::Most),
        ("randomkey", _) => (LivePrimaries, Join::AnyKey),
        ("pubsub", "channels" | "shardchannels") => (LivePrimaries, Join::Union),
        // Every pattern is at one node, and some are at the others too.
        ("pubsub", "numpat") => (LivePrimaries, Join::Most),
        ("pubsub", "numsub" | "shardnumsub") => (LivePrimaries, Join::Subscribers),
        ("script", "exists") => (LivePrimaries, Join::Least),
        ("script", "load") => (LiveNodes, Join::AllSucceed),
        ("script", "flush") | ("config", "set" | "resetstat" | "rewrite") => {
            (Nodes, Join::AllSucceed)
        }

        ("scan", _) => return Routing::ByCursor,
        ("spublish" | "ssubscribe" | "sunsubscribe", _) => return Routing::ByChannel,
        ("cluster", "getkeysinslot" | "countkeysinslot") => return Routing::BySlotNumber,
        ("mget", _) => return Routing::Spread(Spread::Values),
        ("mset", _) => return Routing::Spread(Spread::Pairs),
        ("del" | "unlink" | "exists" | "touch", _) => return Routing::Spread(Spread::Count),
        _ => return Routing::ByKeys,
    };
    Routing::Several(audience, join)
}

impl Command {
    /// Whether it is `FLUSHALL` or `FLUSHDB`.
    pub fn empties_databases(&self) -> bool {
        use NamespaceVerb::{FlushAll, FlushDb};
        matches!(self.in_namespace, InNamespace::Emulated(FlushAll | FlushDb))
    }

    /// Whether it is `SCRIPT FLUSH`.
    pub fn empties_script_cache(&self) -> bool {
        self.in_namespace == InNamespace::Emulated(NamespaceVerb::FlushScripts)
    }

    /// For each stream that a request reads: the indexes of its key and of the ID to read on from.
    pub fn stream_positions(&self, request: Request<'_>) -> Vec<(usize, usize)> {
        let mut keys = Vec::new();
        if self.layout == ArgumentLayout::Xread {
            let _ = self.touches(request, |index, touch| {
                keys.extend(matches!(touch, Touch::Key(_)).then_some(index));
            });
        }
        keys.iter().map(|key| (*key, key + keys.len())).collect()
    }
}
