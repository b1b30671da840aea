//! Starts and ends the tasks that accept connections.

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};

use super::accept::accept;
use super::shared::Shared;
use super::{Config, Failure};
use crate::http;
use crate::net::{Inherited, ListenSpec, Listener, ServerTls, Sockets};

/// How long a restart goes on serving, for connections that have only just come. A client can
/// replace a connection that has worked, but takes the end of a new one for a refusal.
const GRACE: Duration = Duration::from_secs(1);
/// What emptying a listener's queue, or a last HTTP response, may add to that.
const OVERTIME: Duration = Duration::from_secs(1);

/// The tasks that accept connections.
pub(super) struct Listening {
    stop: watch::Sender<Option<Instant>>,
    clients: JoinSet<()>,
    http: JoinSet<()>,
}

impl Listening {
    /// Clients are accepted on the workers' threads, which saves waking another for each.
    pub async fn start(
        config: &Config,
        inherited: Inherited,
        tls: Option<&ServerTls>,
        shared: &Arc<Shared>,
        workers: &[Handle],
    ) -> Result<Self, Failure> {
        let sockets = Sockets::open(&config.listen, inherited, tls.is_some()).await?;
        let stop = watch::Sender::new(None);
        let (mut clients, mut http) = (JoinSet::new(), JoinSet::new());
        let announcement = &shared.gateway.services.announcement;
        let visitors = Arc::default();
        for (socket, worker) in sockets.clients.into_iter().zip(workers.iter().cycle()) {
            let _on_worker = worker.enter();
            let listener = Listener::new(socket, tls, config.balancers.clone(), stop.subscribe())?;
            tracing::info!("listening on {listener}");
            let audit = shared.gateway.services.audit.clone();
            let is_sentinel = announcement.sentinel_listener.as_deref() == Some(listener.name());
            clients.spawn(accept(
                listener,
                config.max_clients,
                is_sentinel.then(|| Arc::clone(&visitors)),
                audit,
                shared.mailboxes.clone(),
            ));
        }
        let mut listeners = Vec::new();
        for socket in sockets.http {
            let listener = Listener::new(socket, tls, None, stop.subscribe())?;
            tracing::info!("serving HTTP on {listener}");
            listeners.push(listener);
        }
        if !listeners.is_empty() {
            http.spawn(http::serve(listeners, http_context(config, shared)));
        }
        Ok(Self {
            stop,
            clients,
            http,
        })
    }

    /// After this no further client reaches a worker. Half of `limit` is left for their requests.
    pub async fn stop_accepting(&mut self, limit: Duration) {
        let grace = GRACE.min(limit / 2);
        self.stop.send_replace(Some(Instant::now() + grace));
        end_within(grace + OVERTIME, &mut self.clients).await;
    }

    pub async fn finish_http(mut self) {
        let grace = self.stop.borrow().map(|until| until - Instant::now());
        end_within(grace.unwrap_or_default() + OVERTIME, &mut self.http).await;
    }
}

async fn end_within(limit: Duration, tasks: &mut JoinSet<()>) {
    let _ = timeout(limit, async { while tasks.join_next().await.is_some() {} }).await;
    tasks.shutdown().await;
}

fn http_context(config: &Config, shared: &Shared) -> http::Context {
    let services = &shared.gateway.services;
    let host = config.listen.http.as_ref().and_then(ListenSpec::host);
    let (upstream, audit) = (shared.upstream.clone(), services.audit.clone());
    http::Context {
        writer: shared.writer.clone(),
        audit: services.audit.clone(),
        throttle: services.throttle.clone(),
        tokens: services.tokens.clone(),
        registry: shared.gateway.registry.clone(),
        learner: shared.gateway.learner.clone(),
        ready: Arc::new(move || upstream.is_ready() && !audit.stats.standing.is_stale()),
        upstream: shared.upstream.clone(),
        files: config.files.clone(),
        hosts: config
            .http_hosts
            .iter()
            .cloned()
            .chain(host.map(Into::into))
            .collect(),
    }
}
