//! What all workers share about the upstream, and how they connect to it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::discovery::changes::report_topology;
use super::links::fence::Echo;
use super::links::own_slots::OwnSlots;
use crate::audit::Audit;
use crate::client::Abilities;
use crate::net::{Dialer, Layout, NetError, Role, Stream, Target};
use crate::upstream::discovery::follow::Looks;
use crate::upstream::discovery::releases::Releases;
use crate::upstream::discovery::topology::{Node, Topology};
use crate::upstream::mirrors::Mirrors;
use crate::upstream::mirrors::script_denials::SeenDenials;
use crate::upstream::witness::Witness;

const SHORTEST_BACKOFF: Duration = Duration::from_millis(5);
/// Requests wait out the backoff and then get a fresh attempt, so it stays short.
const LONGEST_BACKOFF: Duration = Duration::from_millis(250);
/// How long no spares are kept to a node that has turned a connection away.
const FULL_FOR: Duration = Duration::from_secs(60);
/// The time in which every worker gives up its spares.
const MAKING_ROOM: Duration = Duration::from_millis(300);
/// How long a request waits for a primary to be found.
const PRIMARY_WAIT: Duration = Duration::from_secs(2);
/// For the proxy's own questions, which are all quick to answer.
const CONTROL_TIMEOUT: Duration = Duration::from_secs(5);

/// Whose requests may travel over the same link.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum LinkSharing {
    /// One user's, unless the upstream is known not to limit its clients' buffers
    Auto,
    /// Everyone's
    All,
    /// One user's
    User,
}

/// What the operator has said about the upstream.
pub struct UpstreamOptions {
    pub target: Target,
    /// The longest wait with no progress. Zero means no limit.
    pub timeout: Duration,
    pub max_own_connections: u64,
    pub sharing: LinkSharing,
    /// For each worker and primary.
    pub spare_connections: usize,
    pub uses_mirrors: bool,
    /// Starts the names of this proxy's mirror users.
    pub instance: String,
}

/// Whether the upstream can be used.
#[derive(Clone, Default)]
pub(super) struct Health {
    pub has_been_surveyed: bool,
    /// Why the upstream cannot be used now.
    pub fault: Option<String>,
}

/// The upstream, as all workers share it.
pub struct Upstream {
    pub(super) options: UpstreamOptions,
    pub(super) control_dialer: Dialer,
    pub(super) audit: Arc<Audit>,
    pub(super) mirrors: Mirrors,
    pub(super) witness: Witness,
    pub(super) own_slots: OwnSlots,
    pub(super) shares_within_users: AtomicBool,
    pub(super) lacks_echo: AtomicBool,
    pub(super) seen_denials: tokio::sync::Mutex<SeenDenials>,
    pub(super) topology: watch::Sender<Arc<Topology>>,
    pub(super) health: watch::Sender<Health>,
    /// Links that were opened before this lead to a server that is the upstream no longer.
    pub(super) moved_at: watch::Sender<Option<Instant>>,
    pub(super) wants_survey: Notify,
    /// Asks whether new connections lead to another server.
    pub(super) wants_look: Notify,
    pub(super) wants_topology: Notify,
    pub(super) cluster_looks: Looks,
    pub(super) releases: tokio::sync::Mutex<Releases>,
    /// For each node that cannot be reached: the backoff, and when it ends.
    backoffs: Mutex<HashMap<Node, (Duration, Instant)>>,
    /// Since when each node has counted as full.
    full_since: Mutex<HashMap<Node, Instant>>,
}

impl Upstream {
    pub fn new(options: UpstreamOptions, audit: Arc<Audit>) -> Self {
        let primary = match &options.target.layout {
            Layout::Single(address) => Some(address.clone()),
            Layout::Sentinel(_) | Layout::Cluster(_) => None,
        };
        Self {
            control_dialer: options.target.dialer.with_timeout(CONTROL_TIMEOUT),
            mirrors: Mirrors::new(options.instance.clone()),
            witness: Witness::default(),
            topology: watch::Sender::new(Arc::new(Topology::of_primary(primary))),
            health: watch::Sender::default(),
            own_slots: OwnSlots::default(),
            shares_within_users: AtomicBool::new(options.sharing != LinkSharing::All),
            lacks_echo: AtomicBool::new(false),
            seen_denials: Default::default(),
            moved_at: watch::Sender::new(None),
            wants_survey: Notify::new(),
            wants_look: Notify::new(),
            wants_topology: Notify::new(),
            cluster_looks: Looks::new(&options.target.dialer),
            releases: Releases::new(&options.target.dialer).into(),
            backoffs: Mutex::default(),
            full_since: Mutex::default(),
            options,
            audit,
        }
    }

    pub fn abilities(&self) -> Abilities {
        let unless_cluster = |error| {
            if self.is_cluster() {
                Err(error)
            } else {
                Ok(())
            }
        };
        Abilities {
            tracking: unless_cluster("ERR CLIENT TRACKING is not supported over a Cluster"),
            replication: unless_cluster("ERR a Cluster cannot be replicated through the proxy"),
            subscribing_in_transactions: unless_cluster(
                "ERR over a Cluster, subscriptions cannot change in a transaction",
            ),
            switching_protocol: unless_cluster(
                "ERR over a Cluster, the protocol cannot change in a transaction or a subscription",
            ),
            has_slots: self.is_cluster(),
            hides_nodes: self.is_cluster(),
        }
    }

    #[inline]
    pub(super) fn shares_within_users(&self) -> bool {
        self.shares_within_users.load(Relaxed)
    }

    #[inline]
    pub(super) fn echo(&self) -> Echo {
        match self.lacks_echo.load(Relaxed) {
            true => Echo::Ping,
            false => Echo::Echo,
        }
    }

    #[inline]
    pub(super) fn is_cluster(&self) -> bool {
        matches!(self.options.target.layout, Layout::Cluster(_))
    }

    pub fn is_ready(&self) -> bool {
        let health = self.health.borrow();
        health.has_been_surveyed && health.fault.is_none()
    }

    /// The client's error for a request that was not sent.
    pub(super) fn unavailable(&self, cause: &str) -> String {
        let target = &self.options.target;
        format!("ERR upstream {target} is unavailable, and the request was not sent: {cause}")
    }

    /// Has the upstream surveyed now if it never was. The error is for a client.
    pub async fn ensure_surveyed(&self) -> Result<(), String> {
        let mut health = self.health.subscribe();
        // The first result may be from an attempt that began too early to count.
        for _ in 0..2 {
            if health.borrow_and_update().has_been_surveyed {
                return Ok(());
            }
            self.wants_survey.notify_one();
            let _ = health.changed().await;
        }
        match health.borrow().has_been_surveyed {
            true => Ok(()),
            false => Err(self.unavailable(&self.fault())),
        }
    }

    pub(super) fn fault(&self) -> String {
        let fault = self.health.borrow().fault.clone();
        fault.unwrap_or_else(|| "no primary is known".into())
    }

    /// Asks for a fresh look at the upstream.
    pub(super) fn suspect(&self) {
        self.wants_survey.notify_one();
        self.wants_topology.notify_one();
    }

    pub(super) fn set_topology(&self, topology: Topology) {
        self.topology.send_if_modified(|current| {
            let is_new = **current != topology;
            if is_new {
                report_topology(current, &topology, self.is_cluster(), &self.audit.stats);
                *current = Arc::new(topology);
            }
            is_new
        });
    }

    pub(super) async fn retire_links_before(&self, moment: Instant) {
        self.moved_at.send_replace(Some(moment));
        self.mirrors.hang_up().await;
    }

    /// Whether a link that was opened then may be used, as far as the upstream's address goes.
    pub(super) fn has_stayed_since(&self, opened: Instant) -> bool {
        self.moved_at.borrow().is_none_or(|moved| moved <= opened)
    }

    /// Calls `changed` whenever links may have to go, for as long as it is awaited.
    pub async fn report_topology_changes(&self, changed: impl Fn()) {
        let (mut topology, mut moved) = (self.topology.subscribe(), self.moved_at.subscribe());
        loop {
            tokio::select! {
                _ = topology.changed() => changed(),
                _ = moved.changed() => changed(),
            }
        }
    }

    /// Connects to `node`, or to the only primary. The error is the cause, in words.
    pub(super) async fn connect(
        self: Arc<Self>,
        node: Option<Node>,
    ) -> Result<(Stream, Node), String> {
        // An upstream that cannot be surveyed may still take SCRIPT KILL.
        if self.ensure_surveyed().await.is_err()
            && self.fault() == NetError::ClusterNode.to_string()
        {
            return Err(self.fault());
        }
        let node = match node {
            Some(node) => node,
            None => self.primary().await?,
        };
        let backoff = self.backoffs.lock().get(&node).copied();
        if let Some((_, until)) = backoff {
            tokio::time::sleep_until(until.into()).await;
        }
        let mut dialled = self.dial(&node).await;
        if dialled.as_ref().is_err_and(NetError::is_turned_away)
            && self.options.spare_connections > 0
            && (self.full_since(&node)).is_some_and(|since| since.elapsed() < MAKING_ROOM)
        {
            tokio::time::sleep(MAKING_ROOM).await;
            dialled = self.dial(&node).await;
        }
        match dialled {
            Ok(stream) => {
                self.backoffs.lock().remove(&node);
                Ok((stream, node))
            }
            Err(error) => {
                let wait =
                    backoff.map_or(SHORTEST_BACKOFF, |(wait, _)| LONGEST_BACKOFF.min(wait * 2));
                self.backoffs
                    .lock()
                    .insert(node, (wait, Instant::now() + wait));
                // A survey takes a new connection, so the supervisor would lose its place.
                match error.is_turned_away() {
                    true => self.wants_topology.notify_one(),
                    false => self.suspect(),
                }
                Err(error.to_string())
            }
        }
    }

    async fn primary(&self) -> Result<Node, String> {
        let mut topology = self.topology.subscribe();
        let found = topology.wait_for(|topology| !topology.primaries.is_empty());
        let found = tokio::time::timeout(PRIMARY_WAIT, found).await;
        let primary = found
            .ok()
            .and_then(|topology| topology.ok()?.primaries.first().cloned());
        primary.ok_or_else(|| self.fault())
    }

    /// A node that is full needs the places of all workers' spares for requests.
    pub(super) fn full_since(&self, node: &Node) -> Option<Instant> {
        let mut all = self.full_since.lock();
        all.retain(|_, since| since.elapsed() < FULL_FOR);
        all.get(node).copied()
    }

    pub(super) async fn dial(&self, node: &Node) -> Result<Stream, NetError> {
        let target = &self.options.target;
        let mut control = target.dialer.connect(node).await.inspect_err(|error| {
            if error.is_turned_away() {
                let mut all = self.full_since.lock();
                all.entry(node.clone()).or_insert_with(Instant::now);
            }
        })?;
        if matches!(target.layout, Layout::Sentinel(_))
            && Role::of(&mut control).await? == Some(Role::Replica)
        {
            return Err(NetError::Refused(format!(
                "{node} is no longer the primary"
            )));
        }
        Ok(control.into_stream())
    }
}
