//! Metrics, probes, the JSON API and the console.

mod api;
mod assets;
mod bulk;
mod caller;
mod connections;
mod failure;
mod guard;
mod metrics;
mod sessions;

use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::middleware::{from_fn, from_fn_with_state};
use axum::routing::get;
use futures_util::future::join_all;
use tokio::task::spawn_blocking;
use tokio::time::interval;

use crate::acl::{Learner, TokenKeys};
use crate::audit::{Audit, LoginThrottle, STEP};
use crate::client::Registry;
use crate::net::{Files, Listener};
use crate::store::PolicyWriter;
use crate::upstream::Upstream;
use bulk::Bulk;
use failure::Failure;
use sessions::Sessions;

/// What the HTTP side needs of the rest of the proxy.
pub struct Context {
    pub writer: PolicyWriter,
    pub audit: Arc<Audit>,
    pub throttle: Arc<LoginThrottle>,
    pub tokens: Arc<ArcSwapOption<TokenKeys>>,
    pub registry: Arc<Registry>,
    pub upstream: Arc<Upstream>,
    pub learner: Arc<Learner>,
    pub ready: Arc<dyn Fn() -> bool + Send + Sync>,
    pub files: Files,
    /// The names by which the console may be reached, beside `localhost` and IP addresses.
    pub hosts: Vec<String>,
}

/// What every handler is given.
struct Site {
    context: Context,
    sessions: Sessions,
    bulk: Arc<Bulk>,
    /// Anyone may ask for the metrics, so they take turns of their own, and places by address.
    scrapes: Bulk<Option<IpAddr>>,
}

type Shared = State<Arc<Site>>;

/// Returns when the listeners have been given up, and the last response is sent.
pub async fn serve(listeners: Vec<Listener>, context: Context) {
    let api = api::routes(context.writer.max_size());
    let (sessions, audit) = (Sessions::default(), context.audit.clone());
    let site = Arc::new(Site {
        context,
        sessions,
        bulk: Arc::default(),
        scrapes: Bulk::default(),
    });
    let console = assets::routes()
        .nest("/api", api.layer(from_fn(guard::same_origin)))
        .fallback(async || Failure::new(StatusCode::NOT_FOUND, "There is nothing at this path."))
        .layer(from_fn_with_state(site.clone(), guard::known_host));
    // Scrapers and probes send whatever Host they like.
    let router = Router::new()
        .route("/metrics", get(metrics::scrape))
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .merge(console)
        .layer(from_fn(guard::every_request))
        .with_state(site);
    let serve = |listener| connections::serve(listener, router.clone());
    tokio::select! {
        _ = join_all(listeners.into_iter().map(serve)) => {}
        () = follow_counters(audit) => {}
    }
}

/// For the console's plots. Steps that a pause has swallowed are made up, so they keep to the clock.
async fn follow_counters(audit: Arc<Audit>) {
    let mut steps = interval(STEP);
    loop {
        steps.tick().await;
        let audit = audit.clone();
        let _ = spawn_blocking(move || audit.stats.users.finish_step()).await;
    }
}

async fn readiness(State(site): Shared) -> (StatusCode, &'static str) {
    if (site.context.ready)() {
        (StatusCode::OK, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "not ready\n")
    }
}
