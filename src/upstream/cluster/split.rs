//! Which nodes a request goes to, and what each of them is sent.

use std::hash::BuildHasher;

use redis_protocol::redis_keyslot;
use smallvec::{SmallVec, smallvec};

use super::merge::{Merge, SCAN_NODE_BITS};
use crate::catalog::{Reach, Touch};
use crate::client::{Call, Payload};
use crate::resp::{Request, parse_integer, write_command};
use crate::upstream::link::{encode, queued};
use crate::upstream::topology::{Node, SLOTS, Topology};

pub(super) const CROSSSLOT: &str = "CROSSSLOT Keys in request don't hash to the same slot";

#[derive(Clone)]
pub(super) enum Destination {
    /// With a hash of the key, if there is exactly one.
    Slot(u16, Option<u64>),
    Node(Node),
    /// The first primary, so that requests that name no key keep their order.
    Home,
}

pub(super) struct Split {
    pub pieces: SmallVec<[(Destination, Vec<u8>); 1]>,
    pub merge: Merge,
    /// The number of commands, if the piece is a transaction.
    pub queued: Option<usize>,
}

impl Split {
    fn whole(destination: Destination, payload: Payload<'_>) -> Self {
        let mut bytes = Vec::new();
        encode(payload, &mut bytes);
        Self {
            pieces: smallvec![(destination, bytes)],
            merge: Merge::Only,
            queued: queued(payload),
        }
    }
}

/// The error is for the client.
pub(super) fn split(payload: Payload<'_>, topology: &Topology) -> Result<Split, String> {
    let call = match payload {
        Payload::One(call) => call,
        Payload::Transaction(calls) => {
            if let Some(call) = calls
                .iter()
                .find(|call| name(**call) == "scan" || across_nodes(**call).is_some())
            {
                let name = name(*call);
                return Err(format!(
                    "ERR over a Cluster, '{name}' needs every node and cannot be in a transaction"
                ));
            }
            return Ok(Split::whole(destination(calls).ok_or(CROSSSLOT)?, payload));
        }
    };
    let request = call.request();
    if let Some(merge) = across_nodes(call) {
        let piece = |node: &Node| (Destination::Node(node.clone()), request.bytes().to_vec());
        return Ok(Split {
            pieces: topology.primaries.iter().map(piece).collect(),
            merge,
            queued: None,
        });
    }
    match (destination(&[call]), name(call)) {
        (_, "scan") => scan(request, topology),
        // A script can return an error that reads like a redirect, after it has run. Inside a
        // transaction's reply, that cannot be taken for the node's own.
        (Some(destination), _) if call.command().is_some_and(|c| c.reach == Reach::Script) => {
            let wrapped = Split::whole(destination, Payload::Transaction(&[call]));
            Ok(Split {
                merge: Merge::Script,
                ..wrapped
            })
        }
        (Some(destination), _) => Ok(Split::whole(destination, payload)),
        (None, "mget") => Ok(by_slot(request, 1, Merge::Interleave)),
        (None, "mset") if request.count() % 2 == 1 => {
            Ok(by_slot(request, 2, |_| Merge::AllSucceed))
        }
        (None, "mset") => Err("ERR wrong number of arguments for 'mset' command".into()),
        (None, "del" | "unlink" | "exists" | "touch") => Ok(by_slot(request, 1, |_| Merge::Sum)),
        (None, _) => Err(CROSSSLOT.into()),
    }
}

fn name(call: Call<'_>) -> &str {
    call.command().map_or("", |command| &command.name)
}

/// How to join the replies to a command that concerns every primary.
fn across_nodes(call: Call<'_>) -> Option<Merge> {
    Some(match name(call) {
        "keys" | "pubsub|channels" | "pubsub|shardchannels" => Merge::Union,
        "dbsize" | "pubsub|numpat" => Merge::Sum,
        "pubsub|numsub" | "pubsub|shardnumsub" => Merge::SumEach,
        "script|exists" | "wait" | "waitaof" => Merge::Least,
        "script|kill" | "function|kill" => Merge::AnySucceeds,
        "randomkey" => Merge::AnyKey,
        "flushall" | "flushdb" | "script|load" | "script|flush" | "monitor" => Merge::AllSucceed,
        "function|load" | "function|delete" | "function|flush" | "function|restore" => {
            Merge::AllSucceed
        }
        "config|set" | "config|resetstat" | "config|rewrite" | "client|pause"
        | "client|unpause" => Merge::AllSucceed,
        _ => return None,
    })
}

/// `None` if the keys lie in several slots.
fn destination(calls: &[Call<'_>]) -> Option<Destination> {
    let mut destination = Some(Destination::Home);
    let mut add = |slot: u16, key: Option<u64>| {
        destination = match destination {
            Some(Destination::Home) => Some(Destination::Slot(slot, key)),
            Some(Destination::Slot(known, only)) if known == slot => {
                Some(Destination::Slot(slot, only.filter(|_| only == key)))
            }
            _ => None,
        };
    };
    for call in calls {
        let request = call.request();
        let mut add_key = |index: usize| {
            let key = request.arg(index);
            add(redis_keyslot(key), Some(key_hash(key)));
        };
        match (name(*call), call.command()) {
            ("spublish" | "ssubscribe" | "sunsubscribe", _) => add_key(1),
            ("cluster|getkeysinslot" | "cluster|countkeysinslot", _) => {
                let slot =
                    parse_integer(request.arg(2)).filter(|slot| (0..SLOTS as i64).contains(slot));
                slot.into_iter().for_each(|slot| add(slot as u16, None));
            }
            // Malformed arguments get their error from whichever node is asked.
            (_, Some(command)) => drop(command.touches(request, |index, touch| {
                if matches!(touch, Touch::Key(_)) {
                    add_key(index);
                }
            })),
            (_, None) => {}
        }
    }
    destination
}

/// Makes one command for each slot, of arguments that come in groups of `width` with a key first.
/// `merge` gets the piece that each group went to.
fn by_slot(request: Request<'_>, width: usize, merge: impl FnOnce(Vec<usize>) -> Merge) -> Split {
    let mut piece_of_slot = foldhash::HashMap::default();
    let mut commands: Vec<(u16, Vec<&[u8]>)> = Vec::new();
    let mut order = Vec::new();
    for first in (1..request.count()).step_by(width) {
        let slot = redis_keyslot(request.arg(first));
        let piece = *piece_of_slot.entry(slot).or_insert_with(|| {
            commands.push((slot, vec![request.arg(0)]));
            commands.len() - 1
        });
        commands[piece]
            .1
            .extend(request.args_from(first).take(width));
        order.push(piece);
    }
    let pieces = commands.into_iter().map(|(slot, args)| {
        let key = (args.len() == 1 + width).then(|| key_hash(args[1]));
        (Destination::Slot(slot, key), encoded(&args))
    });
    Split {
        pieces: pieces.collect(),
        merge: merge(order),
        queued: None,
    }
}

/// The low bits of the client's cursor say which primary is being scanned.
fn scan(request: Request<'_>, topology: &Topology) -> Result<Split, String> {
    let cursor = str::from_utf8(request.arg(1))
        .ok()
        .and_then(|text| text.parse::<u64>().ok());
    let cursor = cursor.ok_or("ERR invalid cursor")?;
    let index = (cursor % (1 << SCAN_NODE_BITS)) as usize;
    let node = topology.primaries.get(index).ok_or("ERR invalid cursor")?;
    let node_cursor = (cursor >> SCAN_NODE_BITS).to_string();
    let mut args: Vec<_> = request.args_from(0).collect();
    args[1] = node_cursor.as_bytes();
    Ok(Split {
        pieces: smallvec![(Destination::Node(node.clone()), encoded(&args))],
        merge: Merge::Page {
            index,
            nodes: topology.primaries.len(),
        },
        queued: None,
    })
}

fn encoded(args: &[&[u8]]) -> Vec<u8> {
    let mut bytes = Vec::new();
    write_command(&mut bytes, args);
    bytes
}

fn key_hash(key: &[u8]) -> u64 {
    foldhash::fast::FixedState::default().hash_one(key)
}
