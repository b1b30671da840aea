//! Explains a request: one that is typed in, or one that was denied.

use std::net::IpAddr;

use axum::Json;
use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::http::StatusCode;
use bstr::ByteSlice;
use serde::Deserialize;
use serde_json::{Value, json};

use super::activity::describe_denial;
use super::{Answer, Body, user_named};
use crate::acl::{Peer, Policy, explain};
use crate::audit::{Replay, printable};
use crate::http::Failure;
use crate::http::caller::Caller;
use crate::resp::{OwnedRequest, split_words};

/// A request to explain, and the client that would make it.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Question {
    user: String,
    /// Quoted as in redis-cli.
    command: String,
    from: String,
    db: u32,
    client_name: String,
    listener: String,
    tls: bool,
}

pub(super) async fn request(caller: Caller, body: Body<Question>) -> Answer {
    caller.require(super::EXPLAIN)?;
    let Json(question) = body?;
    let words = split_words(question.command.as_bytes());
    let words = words.ok_or_else(|| unfit("The command has a quote that is not closed."))?;
    if words.is_empty() {
        return Err(unfit("There is no command."));
    }
    let from = Some(question.from.trim()).filter(|from| !from.is_empty());
    let ip = from.map(str::parse::<IpAddr>).transpose();
    let ip = ip.map_err(|_| unfit("The source must be an IP address."))?;
    let replay = Replay {
        peer: Peer {
            ip: ip.map(|ip| ip.to_canonical()),
            listener: question.listener.into(),
            tls: question.tls,
        },
        client_name: question.client_name.into(),
        db: question.db,
        request: OwnedRequest::from_args(&words),
    };
    let user = user_named(&caller.policy, &question.user);
    verdict(&caller.policy, &user, &replay)
        .map(Json)
        .map_err(unfit)
}

/// The entry of `ACL LOG`, and what the policy now in force makes of its request.
pub(super) async fn denial(caller: Caller, id: Result<Path<u64>, PathRejection>) -> Answer {
    caller.require(super::DENIALS)?;
    caller.require(super::EXPLAIN)?;
    let entry = id.ok().and_then(|id| caller.context().audit.log.entry(*id));
    let gone = || {
        Failure::new(
            StatusCode::NOT_FOUND,
            "This denial is no longer in the log.",
        )
    };
    let entry = entry.ok_or_else(gone)?;
    let mut answer = describe_denial(&entry);
    answer["rule"] = entry.rule.to_str_lossy().into();
    if let Some(replay) = &entry.replay {
        answer["request"] = replay
            .request
            .as_request()
            .args_from(0)
            .map(printable)
            .collect();
        match verdict(&caller.policy, &entry.user, replay) {
            Ok(verdict) => answer["now"] = verdict,
            Err(problem) => answer["problem"] = problem.into(),
        }
    }
    Ok(Json(answer))
}

fn verdict(policy: &Policy, user: &[u8], replay: &Replay) -> Result<Value, String> {
    let Replay {
        peer,
        client_name,
        db,
        request,
    } = replay;
    match explain(policy, user, peer, client_name, *db, request.as_request()) {
        Ok(explanation) => Ok(json!(explanation)),
        Err(error) => Err(error
            .strip_prefix(b"ERR ")
            .unwrap_or(&error)
            .to_str_lossy()
            .into()),
    }
}

fn unfit(message: impl Into<String>) -> Failure {
    Failure::new(StatusCode::UNPROCESSABLE_ENTITY, message)
}
