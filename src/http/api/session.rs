//! Logging in and out.

use std::time::Instant;

use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::json;

use super::{Answer, Body};
use crate::audit::printable;
use crate::http::caller::Caller;
use crate::http::connections::Remote;
use crate::http::sessions::Credentials;
use crate::http::{Failure, Shared};

/// The body of a login.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Login {
    user: String,
    password: String,
}

pub(super) async fn log_in(
    State(site): Shared,
    Extension(remote): Extension<Remote>,
    body: Body<Login>,
) -> Answer {
    let Json(Login { user, password }) = body?;
    let (user, secret) = (user.into_bytes(), password.into_bytes());
    let caller = Caller::log_in(site.clone(), remote, Credentials { user, secret }).await?;
    let token = site.sessions.start(caller.credentials, Instant::now());
    let token = token
        .map_err(|error| Failure::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
    Ok(Json(json!({ "token": token })))
}

pub(super) async fn log_out(caller: Caller) -> Answer {
    caller.log_out();
    Ok(Json(json!({})))
}

/// Says what the caller may do, so that the console need not find out by being denied.
pub(super) async fn describe(caller: Caller) -> Answer {
    let may = |needs| caller.could(&caller.policy, needs);
    Ok(Json(json!({
        "user": printable(&caller.credentials.user),
        "may": {
            "users": may(super::USERS),
            "roles": may(super::ROLES),
            "suggest": may(super::SUGGEST),
            "stats": may(super::STATS),
            "clients": may(super::CLIENTS),
            "denials": may(super::DENIALS),
            "explain": may(super::EXPLAIN),
            "read_policy": may(super::READ_POLICY),
            "write_policy": may(super::WRITE_POLICY),
        },
    })))
}
