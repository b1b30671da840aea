//! Finds the primaries, through Sentinel or from the Cluster itself, and follows them.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tokio::sync::{Mutex, Notify, watch};
use tokio::time::{Instant, sleep, sleep_until};

use super::scout::Scout;
use super::topology::{Node, Topology};
use crate::net::{Address, Dialer, Layout, NetError};
use crate::upstream::Upstream;

const CLUSTER_POLL: Duration = Duration::from_secs(1);
/// The least time between two looks, however many redirects ask for one.
const CLUSTER_PAUSE: Duration = Duration::from_millis(50);
/// Likewise, however many requests wait for one.
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);

/// The looks at a Cluster, one after the other, which requests can wait for.
pub(in crate::upstream) struct Looks {
    scout: Mutex<Scout>,
    begun: AtomicU64,
    ended: AtomicU64,
    wanted: Notify,
}

impl Looks {
    pub fn new(dialer: &Dialer) -> Self {
        Self {
            scout: Mutex::new(Scout::new(dialer)),
            begun: AtomicU64::new(0),
            ended: AtomicU64::new(0),
            wanted: Notify::new(),
        }
    }

    /// Asks for a look that begins after this moment, and gives its number.
    pub fn order(&self) -> u64 {
        let number = self.begun.load(SeqCst) + 1;
        self.wanted.notify_one();
        number
    }

    pub fn has_ended(&self, number: u64) -> bool {
        self.ended.load(SeqCst) >= number
    }
}

impl Upstream {
    /// The first primary that answers, which is looked for if none is known.
    pub(in crate::upstream) async fn locate(&self) -> Result<Node, NetError> {
        let known = || self.topology.borrow().home().cloned();
        if known().is_none() {
            match &self.options.target.layout {
                Layout::Single(_) => {}
                Layout::Sentinel(sentinels) => {
                    let primary = sentinels.primary(&self.control_dialer).await?;
                    if known().is_none() {
                        self.set_topology(Topology::of_primary(Some(primary)));
                    }
                }
                Layout::Cluster(seeds) => self.look(seeds, false).await?,
            }
        }
        known().ok_or(NetError::Invalid("no primary is known"))
    }

    /// Keeps the topology current, for as long as it is awaited.
    pub(in crate::upstream) async fn follow_topology(&self) {
        match &self.options.target.layout {
            Layout::Single(_) => {}
            Layout::Cluster(seeds) => self.follow_cluster(seeds).await,
            Layout::Sentinel(sentinels) => {
                let known = self
                    .topology
                    .borrow()
                    .primaries
                    .first()
                    .map(|node| Address::clone(node));
                let (sender, mut primary) = watch::channel(known);
                let publish = async {
                    while primary.changed().await.is_ok() {
                        self.set_topology(Topology::of_primary(primary.borrow().clone()));
                        self.wants_survey.notify_one();
                    }
                };
                tokio::join!(
                    sentinels
                        .clone()
                        .follow(self.control_dialer.clone(), sender),
                    publish
                );
            }
        }
    }

    async fn follow_cluster(&self, seeds: &[Address]) {
        let mut calm_until = Instant::now();
        loop {
            let doubt = async {
                sleep_until(calm_until).await;
                self.wants_topology.notified().await;
            };
            let is_in_doubt = tokio::select! {
                () = doubt => true,
                () = self.cluster_looks.wanted.notified() => false,
                () = sleep(CLUSTER_POLL) => false,
            };
            let _ = self.look(seeds, is_in_doubt).await;
            if is_in_doubt {
                calm_until = Instant::now() + CLUSTER_PAUSE;
            }
            sleep(SHORTEST_PAUSE).await;
        }
    }

    async fn look(&self, seeds: &[Address], is_in_doubt: bool) -> Result<(), NetError> {
        let mut scout = self.cluster_looks.scout.lock().await;
        let number = self.cluster_looks.begun.fetch_add(1, SeqCst) + 1;
        let known = self.topology.borrow().clone();
        if is_in_doubt {
            scout.change_informant(&known);
        }
        let seen = scout.look(&known, seeds).await;
        let result = seen.map(|topology| self.set_topology(topology));
        self.cluster_looks.ended.store(number, SeqCst);
        result
    }
}
