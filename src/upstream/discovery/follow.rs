//! Finds the primaries, through Sentinel or from the Cluster itself, and follows them.

use std::time::Duration;

use tokio::sync::watch;

use super::topology::{Node, Topology};
use crate::net::{Address, Control, Layout, NetError};
use crate::upstream::Upstream;

const CLUSTER_POLL: Duration = Duration::from_secs(1);
/// The least time between two looks, however many redirects ask for one.
const CLUSTER_PAUSE: Duration = Duration::from_millis(50);
/// A frozen node must not hold up the question to the next.
const NODE_TIMEOUT: Duration = Duration::from_secs(1);

impl Upstream {
    /// The first primary, which is looked for if none is known.
    pub(in crate::upstream) async fn locate(&self) -> Result<Node, NetError> {
        let known = || self.topology.borrow().primaries.first().cloned();
        if known().is_none() {
            match &self.options.target.layout {
                Layout::Single(_) => {}
                Layout::Sentinel(sentinels) => {
                    let primary = sentinels.primary(&self.control_dialer).await?;
                    if known().is_none() {
                        self.set_topology(Topology::of_primary(Some(primary)));
                    }
                }
                Layout::Cluster(seeds) => drop(self.ask_any_node(seeds, 0).await?),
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
        let mut informant: Option<(Control, Address)> = None;
        for round in 0.. {
            let wanted = tokio::time::timeout(CLUSTER_POLL, self.wants_topology.notified()).await;
            // After a fault or a redirect, the usual informant may be the one that is behind.
            if let Some((control, address)) = informant.as_mut().filter(|_| wanted.is_err())
                && self.ask_node(control, address).await.is_ok()
            {
                continue;
            }
            informant = self.ask_any_node(seeds, round).await.ok();
            tokio::time::sleep(CLUSTER_PAUSE).await;
        }
    }

    async fn ask_any_node(
        &self,
        seeds: &[Address],
        first: usize,
    ) -> Result<(Control, Address), NetError> {
        let known = self.topology.borrow().clone();
        let known = known
            .primaries
            .iter()
            .chain(&known.replicas)
            .map(|node| Address::clone(node));
        let mut nodes: Vec<_> = known.chain(seeds.iter().cloned()).collect();
        let count = nodes.len();
        nodes.rotate_left(first % count.max(1));
        let dialer = self.control_dialer.with_timeout(NODE_TIMEOUT);
        let mut failure = NetError::Invalid("no Cluster node is known");
        for address in nodes {
            let asked = async {
                let mut control = dialer.connect(&address).await?;
                self.ask_node(&mut control, &address)
                    .await
                    .map(|()| control)
            };
            match asked.await {
                Ok(control) => return Ok((control, address)),
                Err(_) if matches!(failure, NetError::Login(_)) => {}
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    async fn ask_node(&self, control: &mut Control, address: &Address) -> Result<(), NetError> {
        let reply = control.call(&[b"CLUSTER", b"SLOTS"]).await?;
        let topology = Topology::of_cluster(&reply, address);
        self.set_topology(
            topology.ok_or(NetError::Invalid("CLUSTER SLOTS names no usable primary"))?,
        );
        Ok(())
    }
}
