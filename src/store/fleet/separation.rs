//! Makes sure that the policy store is not a server that clients can reach through the proxy.

use std::sync::{Arc, Once, OnceLock};
use std::time::Duration;

use futures_util::future::join_all;
use redis_protocol::resp2::types::{OwnedFrame, Resp2Frame};
use tokio::time::timeout;

use crate::net::{Address, Control, Dialer, Layout, NetError, Target, info_field};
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
    /// For the warning that the check cannot tell.
    doubt: Arc<Once>,
}

impl Separation {
    pub fn new(upstream: Target) -> Self {
        Self {
            upstream,
            patience: PATIENT,
            breach: Arc::default(),
            doubt: Arc::new(Once::new()),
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
        self.verdict()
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
                _ => self.probe(dialer, node, store).await,
            };
            if shared {
                return Some(REPLICATED);
            }
        }
        None
    }

    /// For hosts without `INFO`. Where the servers refuse to tell, it warns once.
    async fn probe(&self, dialer: &Dialer, node: &Address, store: &mut Control) -> bool {
        let shown = shows_our_key(dialer, node, store).await;
        if let Err(cause) = &shown
            && cause.is_lasting_refusal()
        {
            self.doubt.call_once(|| {
                tracing::warn!(
                    "cannot tell whether the policy store is the upstream, so make sure that it is \
                     not, or allow INFO on both; one of them says: {cause}"
                );
            });
        }
        shown.unwrap_or(false)
    }
}

/// Whether a short-lived key in the store appears upstream.
async fn shows_our_key(
    dialer: &Dialer,
    node: &Address,
    store: &mut Control,
) -> Result<bool, NetError> {
    let mut upstream = dialer.connect(node).await?;
    let random = getrandom::u64().map_err(|_| NetError::Invalid("no random number"))?;
    let key = format!("respgate:probe:{random:016x}");
    let key = key.as_bytes();
    store.call(&[b"SET", key, b"", b"PX", b"2000"]).await?;
    let _ = store.call(&[b"WAIT", b"16", b"50"]).await;
    let found = match upstream.call(&[b"EXISTS", key]).await {
        Err(NetError::Refused(_)) => upstream.call(&[b"GET", key]).await,
        found => found,
    };
    let _ = store.call(&[b"DEL", key]).await;
    match found {
        // A Cluster's node is refused as a store anyway.
        Err(NetError::Refused(error)) if error.starts_with("MOVED") => Ok(false),
        found => Ok(matches!(
            found?,
            OwnedFrame::Integer(1) | OwnedFrame::BulkString(_)
        )),
    }
}

/// The connection must watch no key.
pub(super) async fn refuse_cluster_node(store: &mut Control) -> Result<(), StoreError> {
    let is_node = match info(store, "cluster", "cluster_enabled").await {
        Some(enabled) => enabled == "1",
        None => {
            let watched = store
                .call(&[b"WATCH", b"respgate:probe:a", b"respgate:probe:b"])
                .await;
            let _ = store.call(&[b"UNWATCH"]).await;
            matches!(watched, Err(NetError::Refused(error)) if error.starts_with("CROSSSLOT"))
        }
    };
    if is_node {
        Err(StoreError::Cluster)
    } else {
        Ok(())
    }
}

async fn replication_id(server: &mut Control) -> Option<String> {
    info(server, "replication", "master_replid").await
}

async fn info(server: &mut Control, section: &str, field: &str) -> Option<String> {
    let reply = server.call(&[b"INFO", section.as_bytes()]).await.ok()?;
    info_field(reply.as_str()?, field).map(str::to_owned)
}
