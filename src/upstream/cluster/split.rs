//! Which nodes a request goes to, and what each of them is sent.

use std::hash::BuildHasher;

use redis_protocol::redis_keyslot;
use smallvec::{SmallVec, smallvec};

use super::buffers::Buffers;
use super::merge::{Merge, scan_parts};
use crate::catalog::{Audience, Command, Join, Reach, Routing, Spread, Touch, Traits};
use crate::client::{Call, Cursors, Outgoing, Payload};
use crate::resp::{Request, parse_integer, write_command};
use crate::upstream::discovery::topology::{Node, SLOTS, Topology};
use crate::upstream::links::fence::Echo;
use crate::upstream::links::framing::{Framing, encode};

pub(super) const CROSSSLOT: &str = "CROSSSLOT Keys in request don't hash to the same slot";
/// How a replica says that it can do nothing for now.
const EXCUSES: [&[u8]; 3] = [b"-LOADING", b"-MASTERDOWN", b"-BUSY"];

/// Where a part of a request must go.
#[derive(Clone)]
pub(super) enum Destination {
    /// With a hash of the key, if there is exactly one.
    Slot(u16, Option<u64>),
    Node(Node, Duty),
    /// The first primary that answers, so that requests that name no key keep their order.
    Home,
}

/// What is expected of one of several nodes.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Duty {
    Required,
    /// If it cannot answer, the others' replies will do.
    Optional,
    /// Likewise if it gives any error.
    Incidental,
    /// It gets the request again when all have answered, for the keys that came to it meanwhile.
    Again,
}

/// The parts of a request.
pub(super) struct Split {
    pub pieces: Pieces,
    pub merge: Merge,
    /// The same for every piece.
    pub framing: Framing,
}

type Pieces = SmallVec<[(Destination, Vec<u8>); 1]>;

/// The error is for the client.
pub(super) fn split(
    outgoing: &Outgoing<'_>,
    echo: Echo,
    topology: &Topology,
    buffers: &mut Buffers,
) -> Result<Split, String> {
    let mut whole = |to: &[Destination], payload, merge| {
        let mut bytes = buffers.take();
        let framing = encode(
            &Outgoing {
                payload,
                ..*outgoing
            },
            0,
            echo,
            &mut bytes,
        );
        let pieces = to.iter().cloned().zip(std::iter::repeat_n(bytes, to.len()));
        Split {
            pieces: pieces.collect(),
            merge,
            framing,
        }
    };
    let call = match outgoing.payload {
        Payload::One(call) => call,
        Payload::Transaction(calls) => {
            let tag = outgoing
                .namespace
                .filter(|namespace| namespace.is_hash_tag());
            let mut commands = calls.iter().filter_map(|call| call.command());
            let is_wide =
                |c: &&Command| matches!(c.routing, Routing::ByCursor | Routing::Several(..));
            let needs_slot = commands.clone().any(|command| is_wide(&command));
            if let Some(command) =
                commands.find(|c| is_wide(c) && !(tag.is_some() && c.has(Traits::FITS_ONE_SLOT)))
            {
                let name = &command.name;
                return Err(format!(
                    "ERR over a Cluster, '{name}' needs every node and cannot be in a transaction"
                ));
            }
            let to = match (
                destination(calls).ok_or(CROSSSLOT)?,
                tag.filter(|_| needs_slot),
            ) {
                (Destination::Home, Some(tag)) => {
                    Destination::Slot(redis_keyslot(tag.prefix()), None)
                }
                (to, _) => to,
            };
            return Ok(whole(&[to], outgoing.payload, Merge::Only));
        }
    };
    let request = call.request();
    let (pieces, merge) = match (routing(call), destination(&[call])) {
        (Routing::Several(audience, join), _) => {
            let mut nodes = nodes_of(audience, topology);
            // Optional nodes get shared links, where a script must be fenced.
            nodes.retain(|to| !(outgoing.is_debugged && to.is_optional()));
            if call.command().is_some_and(Command::empties_databases) {
                let imports = |node: &&Node| topology.imports.iter().any(|(_, to)| to == *node);
                let importers = topology.primaries.iter().filter(imports);
                nodes.extend(importers.map(|node| Destination::Node(node.clone(), Duty::Again)));
            }
            return Ok(whole(&nodes, outgoing.payload, Merge::Join(join)));
        }
        (Routing::ByCursor, _) => scan(request, outgoing.cursors, topology)?,
        // `Wrapping` says why.
        (_, Some(to)) if call.command().is_some_and(|c| c.reach == Reach::Script) => {
            return Ok(whole(&[to], Payload::Transaction(&[call]), Merge::Script));
        }
        (_, Some(to)) => return Ok(whole(&[to], outgoing.payload, Merge::Only)),
        (Routing::Spread(Spread::Values), None) => by_slot(request, 1, Merge::Interleave),
        (Routing::Spread(Spread::Count), None) => by_slot(request, 1, |_| Merge::Join(Join::Sum)),
        (Routing::Spread(Spread::Pairs), None) if request.count() % 2 == 1 => {
            by_slot(request, 2, |_| Merge::Join(Join::AllSucceed))
        }
        (Routing::Spread(Spread::Pairs), None) => {
            return Err("ERR wrong number of arguments for 'mset' command".into());
        }
        (Routing::ByKeys | Routing::ByChannel | Routing::BySlotNumber, None) => {
            return Err(CROSSSLOT.into());
        }
    };
    let framing = Framing::unfenced(outgoing.exchange);
    Ok(Split {
        pieces,
        merge,
        framing,
    })
}

impl Destination {
    pub fn is_optional(&self) -> bool {
        matches!(self, Self::Node(_, Duty::Optional | Duty::Incidental))
    }

    /// Whether a reply that begins so counts as none.
    pub fn is_excused_by(&self, reply: &[u8]) -> bool {
        match self {
            Self::Node(_, Duty::Optional) => EXCUSES.iter().any(|one| reply.starts_with(one)),
            Self::Node(_, Duty::Incidental) => reply.starts_with(b"-"),
            Self::Node(..) | Self::Slot(..) | Self::Home => false,
        }
    }
}

fn nodes_of(audience: Audience, topology: &Topology) -> Vec<Destination> {
    use Audience::{LiveNodes, LivePrimaries, Nodes, PrimariesAndSpares};
    let primaries = topology.by_health().enumerate().map(|(index, node)| {
        let is_excused = matches!(audience, LivePrimaries | LiveNodes)
            && index > 0
            && topology.silent.contains(node);
        (
            node,
            if is_excused {
                Duty::Optional
            } else {
                Duty::Required
            },
        )
    });
    let others = (topology.replicas.iter().chain(&topology.spares))
        .filter(|node| matches!(audience, Nodes | LiveNodes) && !topology.primaries.contains(node))
        .map(|node| (node, Duty::Optional));
    let spares = (topology.spares.iter())
        .filter(|node| audience == PrimariesAndSpares && !topology.primaries.contains(node))
        .map(|node| (node, Duty::Incidental));
    (primaries.chain(others).chain(spares))
        .map(|(node, duty)| Destination::Node(node.clone(), duty))
        .collect()
}

/// Whether its reply would be wrong if a node that has just joined were left out.
pub(super) fn needs_every_node(payload: Payload<'_>) -> bool {
    let Payload::One(call) = payload else {
        return false;
    };
    match routing(call) {
        Routing::Several(audience, _) => matches!(
            audience,
            Audience::Primaries | Audience::PrimariesAndSpares | Audience::Nodes
        ),
        Routing::ByCursor => call.request().arg(1) == b"0",
        Routing::ByKeys | Routing::ByChannel | Routing::BySlotNumber | Routing::Spread(_) => false,
    }
}

/// The most memory that splitting a payload and joining its replies takes, beside their bytes.
pub(super) fn cost_of(payload: Payload<'_>, topology: &Topology) -> usize {
    const PER_KEY: usize = 96;
    const PER_PIECE: usize = 640;
    let Payload::One(call) = payload else {
        return 0;
    };
    let (size, count) = (call.request().bytes().len(), call.request().count());
    match routing(call) {
        Routing::Several(audience, _) => 2 * size * nodes_of(audience, topology).len(),
        Routing::Spread(_) => 2 * size + PER_KEY * count + PER_PIECE * count.min(SLOTS),
        Routing::ByKeys | Routing::ByChannel | Routing::BySlotNumber | Routing::ByCursor => size,
    }
}

fn routing(call: Call<'_>) -> Routing {
    call.command()
        .map_or(Routing::ByKeys, |command| command.routing)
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
        match (routing(*call), call.command()) {
            (Routing::ByChannel, _) => add_key(1),
            (Routing::BySlotNumber, _) => {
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
fn by_slot(
    request: Request<'_>,
    width: usize,
    merge: impl FnOnce(Vec<usize>) -> Merge,
) -> (Pieces, Merge) {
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
    (pieces.collect(), merge(order))
}

/// The client's cursor also says which primary is being scanned.
fn scan(
    request: Request<'_>,
    cursors: &Cursors,
    topology: &Topology,
) -> Result<(Pieces, Merge), String> {
    let nodes = topology.primaries.len();
    let cursor = str::from_utf8(request.arg(1))
        .ok()
        .and_then(|text| text.parse::<u64>().ok());
    let from = cursor.and_then(|cursor| cursors.unpack(cursor, scan_parts(nodes)));
    let from = from.ok_or("ERR invalid cursor")?;
    let node = (topology.primaries.get(from.part)).ok_or("ERR invalid cursor")?;
    let node_cursor = from.cursor.to_string();
    let mut args: Vec<_> = request.args_from(0).collect();
    args[1] = node_cursor.as_bytes();
    let to = Destination::Node(node.clone(), Duty::Required);
    Ok((smallvec![(to, encoded(&args))], Merge::Page { from, nodes }))
}

fn encoded(args: &[&[u8]]) -> Vec<u8> {
    let mut bytes = Vec::new();
    write_command(&mut bytes, args);
    bytes
}

fn key_hash(key: &[u8]) -> u64 {
    foldhash::fast::FixedState::default().hash_one(key)
}
