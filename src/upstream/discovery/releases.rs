//! The releases that a Cluster's nodes run. They differ during an upgrade, and so may their commands.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use serde_json::Value as Json;

use super::survey::{commands, identity};
use super::topology::{Node, Topology, has_endpoint};
use crate::net::{Control, Dialer};

/// A frozen node must not hold up the survey.
const NODE_TIMEOUT: Duration = Duration::from_secs(1);

/// The reply to `COMMAND` of each release.
pub(super) type Tables = BTreeMap<String, Arc<Json>>;

/// Each node's release, and the commands of each release.
pub(in crate::upstream) struct Releases {
    dialer: Dialer,
    controls: HashMap<Node, Control>,
    /// A node that does not answer keeps its last.
    by_node: HashMap<Node, String>,
    tables: Tables,
}

impl Releases {
    pub fn new(dialer: &Dialer) -> Self {
        Self {
            dialer: dialer.with_timeout(NODE_TIMEOUT),
            controls: HashMap::new(),
            by_node: HashMap::new(),
            tables: Tables::new(),
        }
    }

    /// Replicas and spare nodes are asked too, since they can be primaries at any moment.
    pub(super) async fn besides(&mut self, home: &str, topology: &Topology) -> Tables {
        self.ask_every_node(topology).await;
        let is_wanted = |release: &String| release != home;
        (self.tables).retain(|release, _| {
            is_wanted(release) && self.by_node.values().any(|other| other == release)
        });
        for (node, release) in self.by_node.iter().filter(|(_, one)| is_wanted(one)) {
            if !self.tables.contains_key(release)
                && let Some(mut control) = self.controls.remove(node)
                && let Ok(table) = commands(&mut control).await
            {
                self.tables.insert(release.clone(), table.into());
                self.controls.insert(node.clone(), control);
            }
        }
        self.tables.clone()
    }

    async fn ask_every_node(&mut self, topology: &Topology) {
        let nodes = [&topology.primaries, &topology.replicas, &topology.spares];
        let nodes: Vec<_> = nodes.into_iter().flatten().collect();
        self.by_node.retain(|node, _| nodes.contains(&node));
        let (mut kept, dialer) = (std::mem::take(&mut self.controls), &self.dialer);
        let questions = (nodes.into_iter())
            .filter(|node| has_endpoint(node) && !topology.silent.contains(node))
            .map(|node| ask(dialer, node, kept.remove(node)));
        for (node, control, release) in join_all(questions).await.into_iter().flatten() {
            self.controls.insert(node.clone(), control);
            self.by_node.insert(node, release);
        }
    }
}

async fn ask(
    dialer: &Dialer,
    node: &Node,
    kept: Option<Control>,
) -> Option<(Node, Control, String)> {
    if let Some(mut control) = kept {
        match identity(&mut control).await {
            Ok(facts) => return Some((node.clone(), control, facts.release())),
            Err(error) if error.is_timeout() => return None,
            // The node may have been restarted, as another release.
            Err(_) => {}
        }
    }
    let mut control = dialer.connect(node).await.ok()?;
    let release = identity(&mut control).await.ok()?.release();
    Some((node.clone(), control, release))
}
