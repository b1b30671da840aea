//! What is going on: counters, clients and recent denials.

use std::sync::atomic::Ordering::Relaxed;
use std::time::UNIX_EPOCH;

use axum::Json;
use bstr::ByteSlice;
use serde_json::{Value, json};
use tokio::task::spawn_blocking;

use super::{Answer, MAX_LISTED};
use crate::acl::Reason;
use crate::audit::{LogEntry, UserStats, printable};
use crate::http::caller::Caller;

pub(super) async fn stats(caller: Caller) -> Answer {
    caller.require(super::STATS)?;
    let collect = move || {
        let stats = &caller.context().audit.stats;
        let users = stats.users();
        let users: Vec<_> = users
            .iter()
            .map(|(name, user)| counters(name, user))
            .collect();
        json!({
            "time": now_millis(),
            "ready": (caller.context().ready)(),
            "clients": stats.clients.load(Relaxed),
            "failed_logins": stats.all_denied.get(Reason::Auth),
            "users": users,
        })
    };
    Ok(Json(spawn_blocking(collect).await?))
}

fn counters(name: &[u8], user: &UserStats) -> Value {
    let failed_logins = user.denied.get(Reason::Auth);
    let denied = user.denied.total().saturating_sub(failed_logins);
    json!({
        "name": printable(name),
        "clients": user.clients.load(Relaxed),
        "allowed": user.requests.load(Relaxed).saturating_sub(denied),
        "denied": denied,
        "shadow_denied": user.shadowed.total(),
        "failed_logins": failed_logins,
    })
}

pub(super) async fn clients(caller: Caller) -> Answer {
    caller.require(super::CLIENTS)?;
    let mut clients = spawn_blocking(move || {
        caller
            .context()
            .registry
            .summaries(std::time::Instant::now())
    })
    .await?;
    clients.sort_unstable_by_key(|client| std::cmp::Reverse(client.id));
    let newest = clients.iter().take(MAX_LISTED).map(|client| {
        json!({
            "id": client.id,
            "address": client.address,
            "name": client.name,
            "user": client.user.as_deref().map(printable),
            "namespace": client.namespace.as_ref().map(ToString::to_string),
            "db": client.db,
            "age_seconds": client.age_seconds,
            "idle_seconds": client.idle_seconds,
        })
    });
    let newest: Vec<_> = newest.collect();
    Ok(Json(json!({ "total": clients.len(), "clients": newest })))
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
        "age_seconds": now_millis().saturating_sub(entry.updated) / 1000,
        "user": printable(&entry.user),
        "address": entry.address,
        "command": entry.command.to_str_lossy(),
        "reason": entry.reason.as_str(),
        "context": entry.context.as_str(),
        "object": printable(&entry.object),
        "shadow": entry.shadow,
    })
}

fn now_millis() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}
