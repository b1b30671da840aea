//! Serves HTTP/1 on a bounded number of connections, each for a bounded time.

use std::collections::HashMap;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::acl::Peer;
use crate::net::{Accepted, Listener};

/// Further connections wait in the listener's backlog.
const MAX_CONNECTIONS: usize = 256;
/// So that one address cannot crowd out the probes.
const MAX_PER_ADDRESS: usize = 64;
/// For the TLS handshake, and for each request's head.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HEAD: usize = 64 * 1024;
/// A connection takes requests for this long, and has as long again to read its last response.
const LIFETIME: Duration = Duration::from_secs(60);
/// Accepting fails at once while there are no file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Where a request comes from.
#[derive(Clone)]
pub(super) struct Remote {
    pub peer: Peer,
    pub address: String,
}

/// The connections from one address share one token, whose reference count is their number.
#[derive(Default)]
struct Seats(Mutex<HashMap<Option<IpAddr>, Weak<()>>>);

impl Seats {
    fn take(&self, ip: Option<IpAddr>) -> Option<Arc<()>> {
        let mut tokens = self.0.lock();
        tokens.retain(|_, token| token.strong_count() > 0);
        let token = tokens.get(&ip).and_then(Weak::upgrade).unwrap_or_default();
        tokens.insert(ip, Arc::downgrade(&token));
        (Arc::strong_count(&token) <= MAX_PER_ADDRESS).then_some(token)
    }
}

pub(super) async fn serve(mut listener: Listener, router: Router) {
    let seats = Arc::<Seats>::default();
    let mut connections = JoinSet::new();
    let is_over = watch::Sender::new(false);
    loop {
        tokio::select! {
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok(Some(accepted)) => {
                    let (router, seats) = (router.clone(), seats.clone());
                    connections.spawn(converse(accepted, router, seats, is_over.subscribe()));
                }
                Ok(None) => break,
                Err(_) => sleep(ACCEPT_PAUSE).await,
            }
        }
    }
    listener.close().await;
    is_over.send_replace(true);
    while connections.join_next().await.is_some() {}
}

async fn converse(
    accepted: Accepted,
    router: Router,
    seats: Arc<Seats>,
    mut is_over: watch::Receiver<bool>,
) -> Option<()> {
    let _seat = seats.take(accepted.source())?;
    let _newcomer = accepted.newcomer.clone();
    let arrival = timeout(HEAD_TIMEOUT, accepted.establish())
        .await
        .ok()?
        .ok()?;
    let remote = Remote {
        peer: arrival.peer,
        address: arrival.address,
    };
    let service = TowerToHyperService::new(router.layer(Extension(remote)));
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .max_buf_size(MAX_HEAD)
        .half_close(true)
        .serve_connection(TokioIo::new(arrival.stream), service);
    let mut connection = pin!(connection);
    tokio::select! {
        _ = connection.as_mut() => return Some(()),
        _ = timeout(LIFETIME, is_over.changed()) => {}
    }
    connection.as_mut().graceful_shutdown();
    let _ = timeout(LIFETIME, connection).await;
    Some(())
}
