//! `/metrics`: reads the counters at each scrape, so that requests pay nothing for it.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use axum::Extension;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge, Histogram};
use prometheus_client::registry::Registry;

use super::connections::Remote;
use super::{Failure, Shared, Site, bulk};
use crate::acl::Reason;
use crate::audit::{ByReason, UserStats, printable};
use crate::store;

const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// The label of the users beyond `--metrics-max-users`. No user's name holds a space.
const OTHER_USERS: &str = "(other users)";

/// A metric's type, name and help, and how to read it from a `T`.
type Row<T, V> = (MetricType, &'static str, &'static str, fn(&T) -> &V);

#[rustfmt::skip]
const PER_USER: [Row<UserStats, AtomicU64>; 5] = [
    (Gauge, "user_clients", "Clients logged in as the user.", |user| &user.clients),
    (Gauge, "user_own_connections", "Upstream connections that the user's clients hold for themselves.", |user| &user.own_connections),
    (Counter, "requests", "Requests, denied ones included.", |user| &user.requests),
    (Counter, "received_bytes", "Bytes read from clients.", |user| &user.bytes_in),
    (Counter, "sent_bytes", "Bytes written to clients.", |user| &user.bytes_out),
];

#[rustfmt::skip]
const PER_USER_AND_REASON: [Row<UserStats, ByReason>; 2] = [
    (Counter, "denied", "Denied requests and failed logins.", |user| &user.denied),
    (Counter, "shadow_denied", "Requests that ran only because the user has `shadow`.", |user| &user.shadowed),
];

pub(super) async fn scrape(
    State(site): Shared,
    Extension(remote): Extension<Remote>,
) -> Result<impl IntoResponse, Failure> {
    let place = site.scrapes.place(remote.peer.ip).await?;
    let scrape = Scrape(site.clone());
    let encode = || {
        let mut registry = Registry::with_prefix("respgate");
        registry.register_collector(Box::new(scrape));
        let mut text = String::new();
        text::encode(&mut text, &registry)
            .map_err(|error| Failure::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
        Ok(bulk::body(text.into(), Some(place)))
    };
    let body = site.scrapes.run(encode).await?;
    Ok(([("content-type", CONTENT_TYPE)], body))
}

struct Scrape(Arc<Site>);

impl fmt::Debug for Scrape {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Scrape")
    }
}

impl Collector for Scrape {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        for (kind, name, help, value) in self.totals() {
            sample(
                encoder.encode_descriptor(name, help, None, kind)?,
                kind,
                value,
            )?;
        }
        if let Some(last) = self.0.context.audit.stats.standing.confirmation() {
            let help = "Time since the store last confirmed the policy in force.";
            let mut age =
                encoder.encode_descriptor("policy_confirmed_age_seconds", help, None, Gauge)?;
            age.encode_gauge(&store::now().since(last.at).as_secs_f64())?;
        }
        self.encode_users(&mut encoder)?;

        let help = "Changes that the proxy has noticed in the upstream.";
        let mut changes = encoder.encode_descriptor("upstream_changes", help, None, Counter)?;
        for (what, count) in self.0.context.audit.stats.upstream_changes() {
            sample(changes.encode_family(&[("what", what)])?, Counter, count)?;
        }

        let (sum, buckets) = self.0.context.audit.stats.upstream_latency();
        let count = buckets.iter().map(|(_, count)| count).sum();
        let help = "Time from sending a batch of requests to its answer.";
        let mut latency =
            encoder.encode_descriptor("upstream_latency_seconds", help, None, Histogram)?;
        latency.encode_histogram::<NoLabelSet>(sum, count, &buckets, None)
    }
}

impl Scrape {
    #[rustfmt::skip]
    fn totals(&self) -> Vec<(MetricType, &'static str, &'static str, u64)> {
        let context = &self.0.context;
        let stats = &context.audit.stats;
        let confirmed = stats.standing.confirmation();
        vec![
            (Gauge, "ready", "1 if /readyz reports ready.", (context.ready)().into()),
            (Gauge, "clients", "Open client connections.", stats.clients.load(Relaxed)),
            (Counter, "rejected_clients", "Connections refused by --maxclients.", stats.rejected_clients.load(Relaxed)),
            (Gauge, "buffered_bytes", "Bytes in clients' buffers.", stats.buffered_bytes.load(Relaxed)),
            (Counter, "logins", "Successful logins.", stats.logins.load(Relaxed)),
            (Counter, "failed_logins", "Failed logins, under any name.", stats.all_denied.get(Reason::Auth)),
            (Gauge, "upstream_shared_connections", "Upstream connections that clients share.", stats.shared_connections.load(Relaxed)),
            (Gauge, "upstream_own_connections", "Upstream connections held by one client.", stats.own_connections.load(Relaxed)),
            (Gauge, "upstream_is_primary", "0 if the upstream is a replica, or was never reached.", stats.upstream_is_primary.load(Relaxed)),
            (Counter, "upstream_errors", "Upstream connections that failed or timed out.", stats.upstream_errors.load(Relaxed)),
            (Counter, "policy_rechecks", "Clients woken to be checked against a new policy.", stats.rechecked_clients.load(Relaxed)),
            (Counter, "policy_reloads", "Policies loaded from the file or the store since the start.", stats.reloads.load(Relaxed)),
            (Counter, "policy_reload_failures", "Loads that left the policy as it was.", stats.failed_reloads.load(Relaxed)),
            (Gauge, "policy_store_up", "1 if the policy store is reachable and in step.", confirmed.map_or(0, |last| last.is_in_step.into())),
            (Gauge, "policy_store_revision", "The stored revision that is in force.", confirmed.map_or(0, |last| last.revision)),
            (Gauge, "policy_store_format", "The format in which the policy is stored.", confirmed.map_or(0, |last| last.format.into())),
            (Gauge, "policy_digest", "Equal on the proxies of a fleet that have equal policies.", confirmed.map_or(0, |last| last.digest)),
            (Counter, "policy_store_faults", "Changes that a fork of the store has lost, or brought into conflict.", stats.store_faults.load(Relaxed)),
            (Counter, "file_reloads", "Changes to password, certificate and key files that came into use.", context.files.reloads()),
            (Counter, "file_reload_failures", "Changes to those files that could not be used.", context.files.failures()),
            (Counter, "audit_records_lost", "Audit records that were never written.", context.audit.lost_records()),
        ]
    }

    fn encode_users(&self, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let (named, others) = self.0.context.audit.stats.users.report();
        let named = named.iter().map(|(name, user)| (printable(name), &**user));
        let others = others.iter().map(|sum| (OTHER_USERS.to_owned(), sum));
        let users: Vec<_> = named.chain(others).collect();
        for (kind, name, help, read) in PER_USER {
            let mut family = encoder.encode_descriptor(name, help, None, kind)?;
            for (user, stats) in &users {
                let labels = [("user", user)];
                sample(
                    family.encode_family(&labels)?,
                    kind,
                    read(stats).load(Relaxed),
                )?;
            }
        }
        for (kind, name, help, read) in PER_USER_AND_REASON {
            let mut family = encoder.encode_descriptor(name, help, None, kind)?;
            for (user, stats) in &users {
                for reason in Reason::ALL {
                    let labels = [("user", user.as_str()), ("reason", reason.as_str())];
                    sample(
                        family.encode_family(&labels)?,
                        kind,
                        read(stats).get(reason),
                    )?;
                }
            }
        }
        Ok(())
    }
}

fn sample(mut encoder: MetricEncoder<'_>, kind: MetricType, value: u64) -> fmt::Result {
    match kind {
        Counter => encoder.encode_counter::<NoLabelSet, u64, u64>(&value, None),
        _ => encoder.encode_gauge(&value.cast_signed()),
    }
}
