//! Users and roles, with their rights.

use std::time::SystemTime;

use axum::Json;
use axum::http::StatusCode;
use bstr::ByteSlice;
use serde::Deserialize;
use serde_json::{Value as JsonValue, json};

use super::{Answer, BulkAnswer, MAX_LISTED, Parameters, user_named};
use crate::acl::{Policy, Strings};
use crate::audit::printable;
use crate::http::Failure;
use crate::http::caller::Caller;
use crate::resp::Value;

/// The query of a list of users.
#[derive(Deserialize)]
pub(super) struct Search {
    #[serde(default)]
    search: String,
}

/// The query that names one user.
#[derive(Deserialize)]
pub(super) struct User {
    user: String,
}

pub(super) async fn users(caller: Caller, query: Parameters<Search>) -> BulkAnswer {
    caller.require(super::USERS)?;
    list(
        caller,
        query?.0,
        "users",
        Policy::user_names,
        Policy::describe_user,
    )
    .await
}

pub(super) async fn roles(caller: Caller, query: Parameters<Search>) -> BulkAnswer {
    caller.require(super::ROLES)?;
    list(
        caller,
        query?.0,
        "roles",
        Policy::role_names,
        |policy, name| {
            let (mut fields, holders) = policy.describe_role(name)?;
            fields.push(("users", Value::count(holders.len())));
            Some(Value::fields(fields))
        },
    )
    .await
}

pub(super) async fn suggestion(caller: Caller, query: Parameters<User>) -> Answer {
    caller.require(super::SUGGEST)?;
    let user = user_named(&caller.policy, &query?.user);
    let advice =
        "Nothing has been learned about this user. Give it the rule `learn` and let it work.";
    let context = caller.context();
    let suggestion =
        context
            .upstream
            .suggest(user.to_vec(), &context.learner, caller.policy.clone());
    let suggestion = suggestion
        .await
        .ok_or_else(|| Failure::new(StatusCode::NOT_FOUND, advice))?;
    Ok(Json(to_json(&suggestion.verbose(SystemTime::now()))))
}

async fn list(
    caller: Caller,
    Search { search }: Search,
    kind: &'static str,
    names: fn(&Policy) -> Strings,
    describe: fn(&Policy, &[u8]) -> Option<Value>,
) -> BulkAnswer {
    let bulk = caller.bulk();
    let list = move || {
        let mut names = names(&caller.policy).filter(|name| name.contains_str(&search));
        let entry = |name: Vec<u8>| Some(holder(&name, &describe(&caller.policy, &name)?));
        let listed: Vec<_> = names.by_ref().take(MAX_LISTED).filter_map(entry).collect();
        Ok(json!({ "total": listed.len() + names.count(), kind: listed }))
    };
    bulk.json(None, list).await
}

/// A user or a role, from the fields that `ACL GETUSER` or `GETROLE` gives.
pub(super) fn holder(name: &[u8], fields: &Value) -> JsonValue {
    let mut fields = to_json(fields);
    fields["name"] = printable(name).into();
    // Only their number: hashes are secrets.
    if let Some(hashes) = fields.get_mut("passwords") {
        *hashes = hashes.as_array().map_or(0, Vec::len).into();
    }
    fields
}

fn to_json(value: &Value) -> JsonValue {
    match value {
        Value::Status(text) => json!(text),
        Value::Integer(number) => json!(number),
        Value::Bulk(bytes) | Value::Text(bytes) => json!(bytes.to_str_lossy()),
        Value::Array(items) | Value::Set(items) => items.iter().map(to_json).collect(),
        Value::Map(pairs) => {
            let field =
                |(name, value): &_| Some((to_json(name).as_str()?.to_owned(), to_json(value)));
            pairs.iter().filter_map(field).collect()
        }
        _ => JsonValue::Null,
    }
}
