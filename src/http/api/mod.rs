//! The JSON API. Each handler starts by requiring the Redis commands that would do the same.

mod activity;
mod editor;
mod explain;
mod namespaces;
mod session;
mod users;

use std::sync::Arc;

use axum::extract::rejection::{JsonRejection, QueryRejection};
use axum::extract::{DefaultBodyLimit, Query};
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use bstr::ByteVec;

use super::caller::Needs;
use super::{Failure, Site};
use crate::acl::Policy;
use crate::audit::printable;

const USERS: Needs = &["ACL LIST"];
const ROLES: Needs = &["ACL ROLES", "ACL GETROLE role"];
const SUGGEST: Needs = &["ACL SUGGEST user"];
const STATS: Needs = &["ACL STATS"];
const CLIENTS: Needs = &["CLIENT LIST"];
const DENIALS: Needs = &["ACL LOG"];
const EXPLAIN: Needs = &["ACL EXPLAIN user command"];
const READ_POLICY: Needs = &["ACL LIST", "ACL GETROLE role", "ACL RULES"];
/// A new text can do all that these can.
const WRITE_POLICY: Needs = &[
    "ACL SETUSER user",
    "ACL DELUSER user",
    "ACL SETROLE role",
    "ACL DELROLE role",
    "ACL LOAD",
    "ACL SAVE",
];

/// For every body but a policy. A token that stands for a password must fit.
const MAX_BODY: usize = 64 * 1024;
/// The longest list in a response; `total` says how many there are.
const MAX_LISTED: usize = 500;

type Answer = Result<Json<serde_json::Value>, Failure>;
/// JSON that `Bulk` has encoded.
type BulkAnswer = Result<axum::response::Response, Failure>;
/// Handlers check rights first, and only then say what is wrong with their input.
type Body<T> = Result<Json<T>, JsonRejection>;
type Parameters<T> = Result<Query<T>, QueryRejection>;

pub(super) fn routes(max_policy_size: usize) -> Router<Arc<Site>> {
    // Leaves room for JSON's escapes.
    let max_policy_body = max_policy_size.saturating_mul(2).saturating_add(MAX_BODY);
    let editor = Router::new()
        .route("/policy", get(editor::read).put(editor::write))
        .route("/policy/check", post(editor::check))
        .layer(DefaultBodyLimit::max(max_policy_body));
    Router::new()
        .route("/login", post(session::log_in))
        .route("/logout", post(session::log_out))
        .route("/session", get(session::describe))
        .route("/users", get(users::users))
        .route("/namespaces", get(namespaces::list))
        .route("/roles", get(users::roles))
        .route("/suggestion", get(users::suggestion))
        .route("/stats", get(activity::stats))
        .route("/clients", get(activity::clients))
        .route("/denials", get(activity::denials))
        .route("/denials/{id}", get(explain::denial))
        .route("/explain", post(explain::request))
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .merge(editor)
        .method_not_allowed_fallback(async || {
            Failure::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "This path takes another method.",
            )
        })
}

/// Takes a user's name as responses escape it, or else as it is.
fn user_named(policy: &Policy, name: &str) -> Vec<u8> {
    let unescaped = Vec::unescape_bytes(name);
    let is_escaped = printable(&unescaped) == name && policy.has_user(&unescaped);
    match is_escaped || !policy.has_user(name.as_bytes()) {
        true => unescaped,
        false => name.into(),
    }
}
