//! Makes sure that the policy store is not a server that clients can reach through the proxy.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::join_all;
use redis_protocol::resp2::types::{OwnedFrame, Resp2Frame};
use tokio::time::timeout;

use crate::net::{Address, Control, Dialer, Layout, Target, info_field};
use crate::store::StoreError;

const PATIENT: Duration = Duration::from_secs(3);
/// An upstream that is frozen must not keep a running proxy from its store for long.
const HURRIED: Duration = Duration::from_millis(300);

const SAME: &str = "is the upstream itself";
const REPLICATED: &str = "is the upstream, or replicates with it";

/// The check that the store is not the upstream.
#[derive(Clone)]
pub(super) struct Separation {
    upstream: Target,
    /// How long to wait for each answer from the upstream.
    patience: Duration,
    /// Final, because clients may have written to the store since.
    breach: Arc<OnceLock<&'static str>>,
}

impl Separation {
    pub fn new(upstream: Target) -> Self {
        let breach = Arc::default();
        Self {
            upstream,
            patience: PATIENT,
            breach,
        }
    }

    /// Makes later checks through this copy wait less for the upstream.
    pub fn hurry(&mut self) {
        self.patience = HURRIED;
    }

    /// What the checks so far have found.
    pub fn verdict(&self) -> Result<(), StoreError> {
        self.breach
            .get()
            .map_or(Ok(()), |how| Err(StoreError::Shared(how)))
    }

    pub async fn check(&self, address: &Address, store: &mut Control) -> Result<(), StoreError> {
        if let Some(how) = self.find_breach(address, store).await {
            self.breach.get_or_init(|| how);
        }
        self.verdict()?;
        match info(store, "cluster", "cluster_enabled").await.as_deref() {
            Some("1") => Err(StoreError::Cluster),
            _ => Ok(()),
        }
    }

    async fn find_breach(&self, address: &Address, store: &mut Control) -> Option<&'static str> {
        let dialer = &self.upstream.dialer.with_timeout(self.patience);
        let nodes = match &self.upstream.layout {
            Layout::Single(address) => vec![address.clone()],
            Layout::Cluster(seeds) => seeds.clone(),
            Layout::Sentinel(sentinels) => {
                let primary = timeout(self.patience, sentinels.primary(dialer));
                vec![primary.await.ok()?.ok()?]
            }
        };
        if nodes.contains(address) {
            return Some(SAME);
        }
        // A primary and all its replicas have one replication id, under whatever name.
        let ours = replication_id(store).await;
        let ask = |node| async move {
            let mut upstream = dialer.connect(node).await.ok()?;
            Some((node, replication_id(&mut upstream).await))
        };
        for (node, theirs) in join_all(nodes.iter().map(ask)).await.into_iter().flatten() {
            let shared = match (&ours, &theirs) {
                (Some(ours), Some(theirs)) => ours == theirs,
                _ => shows_our_key(dialer, node, store).await.is_some(),
            };
            if shared {
                return Some(REPLICATED);
            }
        }
        None
    }
}

/// For hosts without `INFO`: whether a short-lived key in the store appears upstream.
async fn shows_our_key(dialer: &Dialer, node: &Address, store: &mut Control) -> Option<()> {
    let mut upstream = dialer.connect(node).await.ok()?;
    let key = format!("respgate:probe:{:016x}", getrandom::u64().ok()?);
    let key = key.as_bytes();
    store.call(&[b"SET", key, b"", b"PX", b"2000"]).await.ok()?;
    let _ = store.call(&[b"WAIT", b"16", b"50"]).await;
    let found = upstream.call(&[b"EXISTS", key]).await;
    let _ = store.call(&[b"DEL", key]).await;
    matches!(found, Ok(OwnedFrame::Integer(1))).then_some(())
}

async fn replication_id(server: &mut Control) -> Option<String> {
    info(server, "replication", "master_replid").await
}

async fn info(server: &mut Control, section: &str, field: &str) -> Option<String> {
    let reply = server.call(&[b"INFO", section.as_bytes()]).await.ok()?;
    info_field(reply.as_str()?, field).map(str::to_owned)
}
