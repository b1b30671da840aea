//! One look at a Cluster: who has the slots, who is importing some, and who answers.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use redis_protocol::resp2::types::{OwnedFrame, Resp2Frame};

use super::members::{Directory, Member};
use super::topology::{Node, Topology, has_endpoint};
use crate::net::{Address, Control, Dialer, NetError};

/// A frozen node must not hold up the question to the next.
const NODE_TIMEOUT: Duration = Duration::from_secs(1);
/// How often one look turns to a node that knows better than the last.
const SECOND_OPINIONS: usize = 2;
/// What `FUNCTION DUMP` gives without any library: a version and a checksum.
const EMPTY_DUMP: usize = 10;

/// Asks a Cluster's nodes about it, over connections that it keeps.
pub(super) struct Scout {
    dialer: Dialer,
    controls: Mutex<HashMap<Node, Control>>,
    /// The node whose word on the slots is taken.
    informant: Option<Node>,
    /// The nodes that have the Cluster's functions. `None` before the first look.
    equipped: Option<HashSet<Node>>,
}

/// What each node that answered has listed.
type Tables = HashMap<Node, Vec<Member>>;

impl Scout {
    pub fn new(dialer: &Dialer) -> Self {
        Self {
            dialer: dialer.with_timeout(NODE_TIMEOUT),
            controls: Mutex::default(),
            informant: None,
            equipped: None,
        }
    }

    /// After a fault or a redirect, the informant may be the one that is behind.
    pub fn change_informant(&mut self, known: &Topology) {
        let mut from_informant =
            (known.live()).skip_while(|node| Some(*node) != self.informant.as_ref());
        self.informant = from_informant.nth(1).or(known.home()).cloned();
    }

    pub async fn look(
        &mut self,
        known: &Topology,
        seeds: &[Address],
    ) -> Result<Topology, NetError> {
        let mut opinions = 0..SECOND_OPINIONS;
        loop {
            let (mut topology, directory) = self.read_slots(known, seeds).await?;
            let mut tables = self.read_tables(topology.primaries.clone()).await;
            let others = other_members(&topology, &tables, &directory);
            let slotless = (others.iter()).filter(|(_, member)| member.is_primary);
            let slotless = slotless.map(|(node, _)| node.clone()).collect();
            tables.extend(self.read_tables(slotless).await);
            if let Some(node) = better_informed(&topology, &tables)
                && opinions.next().is_some()
            {
                self.informant = Some(node.clone());
                continue;
            }
            // What the operator has set up by now is as it is meant to be.
            (self.equipped).get_or_insert_with(|| topology.primaries.iter().cloned().collect());
            complete(&mut topology, others, &tables);
            self.spread_functions(&topology).await;
            (self.controls.lock()).retain(|node, _| {
                tables.contains_key(node) || self.informant.as_ref() == Some(node)
            });
            return Ok(topology);
        }
    }

    async fn read_slots(
        &mut self,
        known: &Topology,
        seeds: &[Address],
    ) -> Result<(Topology, Directory), NetError> {
        let nodes = (self.informant.take().into_iter())
            .chain(known.by_health().chain(&known.replicas).cloned())
            .chain(seeds.iter().cloned().map(Arc::new));
        let mut tried = HashSet::new();
        let mut failure = NetError::Invalid("no Cluster node is known");
        for node in nodes.filter(|node| has_endpoint(node) && tried.insert(node.clone())) {
            let read = self.ask(&node, &[b"CLUSTER", b"SLOTS"]).await;
            let read = read.and_then(|slots| {
                let topology = Topology::of_cluster(&slots, &node)
                    .ok_or(NetError::Invalid("CLUSTER SLOTS names no usable primary"))?;
                Ok((topology, Directory::new(&slots, node.clone())))
            });
            match read {
                Ok(read) => {
                    self.informant = Some(node);
                    return Ok(read);
                }
                Err(_) if matches!(failure, NetError::Login(_)) => {}
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// A node that refuses the question has answered, and lists nobody.
    async fn read_tables(&self, mut nodes: Vec<Node>) -> Tables {
        nodes.retain(|node| has_endpoint(node));
        let questions = (nodes.iter()).map(|node| self.ask(node, &[b"CLUSTER", b"NODES"]));
        let answers = join_all(questions).await;
        let tables = nodes.into_iter().zip(answers);
        let read = |(node, answer): (Node, Result<OwnedFrame, NetError>)| match answer {
            Ok(table) => Some((node, Member::all_in(&table))),
            Err(NetError::Refused(_)) => Some((node, Vec::new())),
            Err(_) => None,
        };
        tables.filter_map(read).collect()
    }

    /// A replica gets its primary's functions, but a new primary gets nobody's.
    async fn spread_functions(&mut self, topology: &Topology) {
        let before = self.equipped.clone().unwrap_or_default();
        let mut equipped: HashSet<_> = topology.replicas.iter().cloned().collect();
        let donor = topology.by_health().find(|node| before.contains(*node));
        for node in &topology.primaries {
            let has_them = match donor.filter(|_| !before.contains(node)) {
                None => true,
                Some(_) if topology.silent.contains(node) => false,
                Some(donor) => match self.copy_functions(donor, node).await {
                    // Others pass, such as `BUSY`, `LOADING`, `OOM` and `NOREPLICAS`.
                    Err(NetError::Refused(error))
                        if error.starts_with("ERR") || error.starts_with("NOPERM") =>
                    {
                        tracing::warn!(
                            "cannot copy the functions to the new primary {node}: {error}"
                        );
                        true
                    }
                    copied => copied.is_ok(),
                },
            };
            equipped.extend(has_them.then(|| node.clone()));
        }
        self.equipped = Some(equipped);
    }

    async fn copy_functions(&self, from: &Node, to: &Node) -> Result<(), NetError> {
        let dump = match self.ask(from, &[b"FUNCTION", b"DUMP"]).await {
            Err(NetError::Refused(error)) if error.starts_with("ERR unknown") => return Ok(()),
            dump => dump?,
        };
        if let Some(dump) = dump.as_bytes().filter(|dump| dump.len() > EMPTY_DUMP) {
            (self.ask(to, &[b"FUNCTION", b"RESTORE", dump, b"REPLACE"])).await?;
            tracing::info!("copied the functions of {from} to the new primary {to}");
        }
        Ok(())
    }

    async fn ask(&self, node: &Node, args: &[&[u8]]) -> Result<OwnedFrame, NetError> {
        let mut kept = self.controls.lock().remove(node);
        loop {
            let was_kept = kept.is_some();
            let mut control = match kept.take() {
                Some(control) => control,
                None => self.dialer.connect(node).await?,
            };
            let answer = control.call(args).await;
            match &answer {
                // The node has closed it since, or wants a new login.
                Err(NetError::Lost { cause, .. })
                    if was_kept && cause.kind() != std::io::ErrorKind::TimedOut =>
                {
                    continue;
                }
                Err(NetError::Refused(error)) if was_kept && error.starts_with("NOAUTH") => {
                    continue;
                }
                Ok(_) | Err(NetError::Refused(_)) => {
                    self.controls.lock().insert(node.clone(), control);
                }
                Err(_) => {}
            }
            return answer;
        }
    }
}

fn own_word<'a>(tables: &'a Tables, node: &Node) -> Option<&'a Member> {
    tables.get(node)?.iter().find(|member| member.is_speaker)
}

fn exports(tables: &Tables) -> impl Iterator<Item = &(u16, String)> {
    tables.values().flatten().flat_map(|member| &member.exports)
}

/// The nodes without a slot that are up, or that keys are moving to. News takes time to spread, so
/// one that any node takes for a primary may be one.
fn other_members(
    topology: &Topology,
    tables: &Tables,
    directory: &Directory,
) -> Vec<(Node, Member)> {
    let targets: HashSet<_> = exports(tables).map(|(_, id)| id).collect();
    let mut others = BTreeMap::<&str, Member>::new();
    for member in tables.values().flatten() {
        let is_target = targets.contains(&member.id);
        if is_target || !member.is_absent {
            let other = others.entry(&member.id).or_insert_with(|| member.clone());
            other.is_primary |= member.is_primary || is_target;
        }
    }
    let placed = (others.into_values()).map(|member| (directory.address(&member), member));
    placed
        .filter(|(node, _)| !topology.primaries.contains(node))
        .collect()
}

/// A node that has become a primary, or ceased to be one, without the informant knowing.
fn better_informed<'a>(topology: &Topology, tables: &'a Tables) -> Option<&'a Node> {
    let epoch_of_owner = |slot| Some(own_word(tables, topology.owner(slot)?)?.epoch);
    tables.keys().find(|node| {
        own_word(tables, node).is_some_and(|own| match topology.primaries.contains(node) {
            true => !own.is_primary,
            false => (own.first_slot()).is_some_and(|slot| epoch_of_owner(slot) < Some(own.epoch)),
        })
    })
}

/// Adds what `CLUSTER SLOTS` does not say.
fn complete(topology: &mut Topology, others: Vec<(Node, Member)>, tables: &Tables) {
    let claims = (topology.primaries.iter()).map(|node| Some(&own_word(tables, node)?.slots));
    topology.claims = foldhash::fast::FixedState::default().hash_one(claims.collect::<Vec<_>>());
    let imports_of = |node: &Node, id: Option<&String>| {
        let own = own_word(tables, node);
        let id = own.map(|own| &own.id).or(id);
        let sent = exports(tables).filter(|(_, to)| Some(to) == id);
        let mut slots: Vec<_> = sent.map(|(slot, _)| *slot).collect();
        slots.extend(own.iter().flat_map(|own| &own.imports));
        slots.sort_unstable();
        slots.dedup();
        Vec::from_iter(slots.into_iter().map(|slot| (slot, node.clone())))
    };
    let imports = (topology.primaries.iter()).flat_map(|node| imports_of(node, None));
    topology.imports = imports.collect();
    for (node, member) in others {
        let is_primary = own_word(tables, &node).unwrap_or(&member).is_primary;
        let imports = imports_of(&node, Some(&member.id));
        if is_primary && !imports.is_empty() {
            topology.primaries.push(node);
            topology.imports.extend(imports);
        } else if has_endpoint(&node) && !topology.replicas.contains(&node) {
            match is_primary {
                true => topology.spares.push(node),
                false => topology.replicas.push(node),
            }
        }
    }
    topology.replicas.sort_by_key(ToString::to_string);
    let silent = (topology.primaries.iter()).filter(|node| !tables.contains_key(*node));
    topology.silent = silent.cloned().collect();
}
