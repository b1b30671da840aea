//! What is going on: counters, clients and recent denials.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Instant, SystemTime};

use axum::Json;
use bstr::ByteSlice;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Answer, BulkAnswer, MAX_LISTED, Parameters};
use crate::acl::Reason;
use crate::audit::{LogEntry, Standing, UserStats, printable, unix_millis};
use crate::http::caller::Caller;
use crate::store;

/// The query of the counters. Without `search`, every user that has been seen is listed.
#[derive(Deserialize)]
pub(super) struct Filter {
    search: Option<String>,
}

#[derive(Serialize)]
struct Activity {
    time: u64,
    ready: bool,
    clients: u64,
    failed_logins: u64,
    store: Option<Value>,
    totals: Counters,
    users: Vec<NamedCounters>,
}

#[derive(Serialize)]
struct NamedCounters {
    name: String,
    #[serde(flatten)]
    counters: Counters,
}

/// One user's figures, or a sum of them.
#[derive(Serialize)]
pub(super) struct Counters {
    clients: u64,
    allowed: u64,
    denied: u64,
    shadow_denied: u64,
    failed_logins: u64,
}

pub(super) async fn stats(caller: Caller, query: Parameters<Filter>) -> BulkAnswer {
    caller.require_even_if_stale(super::STATS)?;
    let (bulk, search) = (caller.bulk(), query?.0.search);
    let (place, most) = match search {
        Some(_) => (None, MAX_LISTED),
        None => (Some(bulk.place(caller.actor().user).await?), usize::MAX),
    };
    let collect = move || {
        let (stats, search) = (&caller.context().audit.stats, search.unwrap_or_default());
        let (totals, mut users) = (UserStats::default(), Vec::new());
        for (name, user) in stats.users.snapshot().iter() {
            totals.add(user);
            if users.len() < most && name.contains_str(&search) {
                let (name, counters) = (printable(name), counters(user));
                users.push(NamedCounters { name, counters });
            }
        }
        Ok(Activity {
            time: unix_millis(SystemTime::now()),
            ready: (caller.context().ready)(),
            clients: stats.clients.load(Relaxed),
            failed_logins: stats.all_denied.get(Reason::Auth),
            store: describe_standing(&stats.standing),
            totals: counters(&totals),
            users,
        })
    };
    bulk.json(place, collect).await
}

fn describe_standing(standing: &Standing) -> Option<Value> {
    let last = standing.confirmation()?;
    Some(json!({
        "up": last.is_in_step,
        "format": last.format,
        "revision": last.revision,
        "digest": last.digest_text(),
        "confirmed_ms_ago": store::now().since(last.at).as_millis() as u64,
        "stale": standing.is_stale(),
    }))
}

pub(super) fn counters(user: &UserStats) -> Counters {
    let denied_requests = user.denied_requests.load(Relaxed);
    Counters {
        clients: user.clients.load(Relaxed),
        allowed: user.requests.load(Relaxed).saturating_sub(denied_requests),
        denied: user.denials(),
        shadow_denied: user.shadowed.total(),
        failed_logins: user.denied.get(Reason::Auth),
    }
}

pub(super) async fn clients(caller: Caller) -> BulkAnswer {
    caller.require(super::CLIENTS)?;
    let bulk = caller.bulk();
    bulk.json(None, move || Ok(newest_clients(&caller))).await
}

fn newest_clients(caller: &Caller) -> Value {
    let registry = &caller.context().registry;
    let (total, newest) = registry.summaries(caller.namespace(), MAX_LISTED, Instant::now());
    let newest = newest.iter().map(|client| {
        json!({
            "id": client.id,
            "address": client.address,
            "name": client.name.to_str_lossy(),
            "user": client.user.as_deref().map(printable),
            "namespace": client.namespace.as_ref().map(ToString::to_string),
            "db": client.db,
            "age_seconds": client.age_seconds,
            "idle_seconds": client.idle_seconds,
        })
    });
    let newest: Vec<_> = newest.collect();
    json!({ "total": total, "clients": newest })
}

pub(super) async fn denials(caller: Caller) -> Answer {
    caller.require(super::DENIALS)?;
    let entries = caller.context().audit.log.newest(MAX_LISTED);
    let denials: Vec<_> = entries.iter().map(describe_denial).collect();
    Ok(Json(json!({ "denials": denials })))
}

pub(super) fn describe_denial(entry: &LogEntry) -> Value {
    json!({
        "id": entry.id,
        "count": entry.count,
        "age_seconds": unix_millis(SystemTime::now()).saturating_sub(entry.updated) / 1000,
        "user": printable(&entry.user),
        "address": entry.address,
        "command": entry.command.to_str_lossy(),
        "reason": entry.reason.as_str(),
        "context": entry.context.as_str(),
        "object": printable(&entry.object),
        "refused": entry.refused.kind.as_str(),
        "refused_name": entry.refused.name.as_deref().map(printable),
        "shadow": entry.shadow,
    })
}
