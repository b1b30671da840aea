//! Accepts connections and deals them out in turn. If each worker kept what it accepted, a pool of
//! connections that is opened at once would all go to the one that is awake.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tokio::io::AsyncWriteExt;

use super::mail::{Mail, Mailboxes};
use crate::audit::Audit;
use crate::net::{Accepted, Arrival, Listener, Newcomer};

/// Clients over the limit that can be told so at a time. Any more are just closed.
const WAITING_FOR_REFUSAL: u64 = 16;
/// Descriptors that clients must leave for the upstream, files and refusals.
const RESERVED_DESCRIPTORS: u64 = 256;
/// After `accept` has failed, which it would again at once if descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
const LOG_PAUSE: Duration = Duration::from_secs(5);

/// A connection's place among the proxy's clients.
pub(super) struct ClientSlot {
    audit: Arc<Audit>,
    /// The count of the Sentinel listener's connections, if it is one.
    visitors: Option<Arc<AtomicU64>>,
    is_over_limit: bool,
    _newcomer: Newcomer,
}

impl Drop for ClientSlot {
    fn drop(&mut self) {
        self.audit.stats.clients.fetch_sub(1, Relaxed);
        if let Some(visitors) = &self.visitors {
            visitors.fetch_sub(1, Relaxed);
        }
    }
}

/// Raises the limit on open files, and returns how many clients fit in it.
pub(super) fn affordable_clients(wanted: u64) -> u64 {
    let Ok(descriptors) = rlimit::increase_nofile_limit(u64::MAX) else {
        return wanted;
    };
    let affordable = descriptors - RESERVED_DESCRIPTORS.min(descriptors / 2);
    if affordable < wanted {
        tracing::warn!(
            "--maxclients is lowered to {affordable}, since only {descriptors} files may be open"
        );
    }
    affordable.min(wanted)
}

/// Returns when the listener has been given up. The Sentinel listener counts its `visitors`, who
/// need no login and never time out, and so get only half of the places.
pub(super) async fn accept(
    mut listener: Listener,
    max_clients: u64,
    visitors: Option<Arc<AtomicU64>>,
    audit: Arc<Audit>,
    mailboxes: Mailboxes,
) {
    let address = listener.to_string();
    let mut last_logged: Option<Instant> = None;
    let mut complain = |cause: &dyn std::fmt::Display| {
        if last_logged.is_none_or(|last| last.elapsed() >= LOG_PAUSE) {
            last_logged = Some(Instant::now());
            tracing::warn!("cannot take more clients on {address}: {cause}");
        }
    };
    for worker in 0.. {
        let accepted = match listener.accept().await {
            Ok(Some(accepted)) => accepted,
            Ok(None) => return listener.close().await,
            Err(error) => {
                complain(&error);
                tokio::time::sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        let others = audit.stats.clients.fetch_add(1, Relaxed);
        let other_visitors = visitors.as_ref().map(|count| count.fetch_add(1, Relaxed));
        let others = others.max(other_visitors.map_or(0, |count| count + max_clients / 2));
        let client_slot = ClientSlot {
            audit: audit.clone(),
            visitors: visitors.clone(),
            is_over_limit: others >= max_clients,
            _newcomer: accepted.newcomer.clone(),
        };
        if client_slot.is_over_limit {
            audit.stats.rejected_clients.fetch_add(1, Relaxed);
            complain(&match visitors {
                Some(_) => "--maxclients is reached, or the half of it that this listener may take",
                None => "--maxclients is reached",
            });
        }
        if others < max_clients.saturating_add(WAITING_FOR_REFUSAL) {
            mailboxes.send(worker, Mail::Accepted(accepted, client_slot));
        }
    }
}

/// Reads the PROXY header and shakes hands, in no more than `limit`.
pub(super) async fn admit(
    accepted: Accepted,
    client_slot: ClientSlot,
    limit: Duration,
) -> Option<(Arrival, ClientSlot)> {
    let established = tokio::time::timeout(limit, accepted.establish()).await;
    let mut arrival = established
        .unwrap_or_else(|_| Err(std::io::Error::other("no handshake within --login-timeout")))
        .inspect_err(|error| tracing::info!("a connection was not established: {error}"))
        .ok()?;
    if client_slot.is_over_limit {
        let refuse = async {
            arrival
                .stream
                .write_all(b"-ERR max number of clients reached\r\n")
                .await?;
            arrival.stream.shutdown().await
        };
        let _ = tokio::time::timeout(limit, refuse).await;
        return None;
    }
    Some((arrival, client_slot))
}
