//! The policy as text: reading it, checking a draft, and putting the draft in force.
//!
//! Passwords appear as their hashes. A line that comes back unchanged is saved as the file had it.

use std::collections::HashMap;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{FromRequest, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::{Json, RequestExt};
use bstr::ByteSlice;
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use serde_json::{Value, json};
use similar::{ChangeTag, TextDiff};
use tokio::runtime::Handle;

use super::{Answer, BulkAnswer, MAX_LISTED, READ_POLICY, WRITE_POLICY};
use crate::acl::{Diagnostic, Parsed, Policy};
use crate::http::Failure;
use crate::http::caller::Caller;
use crate::store::{StoreError, version_of};

/// After this the difference is still right, but may not be the shortest.
const DIFF_TIME: Duration = Duration::from_secs(1);
const CONTEXT_LINES: usize = 2;
const PIECE_SIZE: usize = 64 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Draft {
    text: String,
    /// Of the policy that the draft started from.
    #[serde(default)]
    version: String,
}

/// A request with a draft, whose body has arrived but is not yet joined or decoded.
struct Upload(Parts, Vec<Result<Vec<u8>, axum::Error>>);

impl Upload {
    /// A body that is too large ends in the error that says so.
    async fn receive(request: Request) -> Self {
        let (head, body) = request.with_limited_body().into_parts();
        let (mut stream, mut pieces) = (body.into_data_stream(), Vec::new());
        while let Some(piece) = stream.next().await {
            match (piece, pieces.last_mut()) {
                // A piece keeps its whole read buffer, so a slow sender's are joined.
                (Ok(piece), Some(Ok(last))) if Vec::len(last) < PIECE_SIZE => {
                    last.extend(&piece[..])
                }
                (Ok(piece), _) => pieces.push(Ok(piece.to_vec())),
                (Err(error), _) => {
                    pieces.push(Err(error));
                    break;
                }
            }
        }
        Self(head, pieces)
    }

    fn into_draft(self) -> Result<Draft, Failure> {
        let request = Request::from_parts(self.0, Body::from_stream(stream::iter(self.1)));
        let Json(draft) = Handle::current().block_on(Json::from_request(request, &()))?;
        Ok(draft)
    }
}

pub(super) async fn read(caller: Caller) -> BulkAnswer {
    caller.require(READ_POLICY)?;
    let bulk = caller.bulk();
    let place = bulk.place(caller.actor().user).await?;
    let read = move || {
        let text = caller.policy.to_text_without_passwords();
        Ok(json!({
            "text": for_editing(&text),
            "version": version_of(&text),
            "source": caller.context().writer.source(),
            "read_only": why_read_only(&caller, &text),
        }))
    };
    bulk.json(Some(place), read).await
}

pub(super) async fn check(caller: Caller, request: Request) -> BulkAnswer {
    caller.require(READ_POLICY)?;
    let bulk = caller.bulk();
    let place = bulk.place(caller.actor().user).await?;
    let upload = Upload::receive(request).await;
    let check = move || {
        let draft = upload.into_draft()?;
        let current = caller.policy.to_text_without_passwords();
        let mut answer = json!({
            "outdated": !draft.version.is_empty() && draft.version != version_of(&current),
            "errors": [], "warnings": [], "diff": [], "locks_you_out": false,
        });
        match parse(&caller, &draft.text) {
            Ok(Parsed { policy, warnings }) => {
                let next = policy.to_text_without_passwords();
                answer["warnings"] = describe(&warnings);
                answer["diff"] = difference(&for_editing(&current), &for_editing(&next));
                let may_edit = |policy| {
                    caller.could(policy, READ_POLICY) && caller.could(policy, WRITE_POLICY)
                };
                answer["locks_you_out"] = (may_edit(&caller.policy) && !may_edit(&policy)).into();
            }
            Err(StoreError::Invalid(errors)) => answer["errors"] = describe(&errors),
            Err(error) => return Err(Failure::from(error)),
        }
        Ok(answer)
    };
    bulk.json(Some(place), check).await
}

pub(super) async fn write(caller: Caller, request: Request) -> Answer {
    caller.require(WRITE_POLICY)?;
    let bulk = caller.bulk();
    let _place = bulk.place(caller.actor().user).await?;
    let upload = Upload::receive(request).await;
    let (writer, actor) = (caller.context().writer.clone(), caller.actor());
    let prepare = move || {
        let Draft { text, version } = upload.into_draft()?;
        if version.is_empty() {
            let advice =
                "Send the version that came with the text, so that no change is overwritten.";
            return Err(Failure::new(StatusCode::PRECONDITION_REQUIRED, advice));
        }
        let shown = caller.policy.to_text_without_passwords();
        // Ties the rights checked above to the policy that is replaced, however slow the body was.
        if version != version_of(&shown) {
            return Err(StoreError::Outdated.into());
        }
        if let Some(reason) = why_read_only(&caller, &shown) {
            return Err(Failure::new(StatusCode::CONFLICT, reason));
        }
        let draft = parse(&caller, &text)?.policy.to_text_without_passwords();
        Ok((
            as_the_file_had_it(&draft, &shown, &caller.policy.to_text()).into(),
            version,
        ))
    };
    let (text, version) = bulk.run(prepare).await?;
    writer.replace(text, version, actor).await?;
    Ok(Json(json!({})))
}

fn parse(caller: &Caller, text: &str) -> Result<Parsed, StoreError> {
    let (writer, now) = (&caller.context().writer, &caller.policy);
    if text.len() > writer.max_size() {
        let (what, limit) = ("the draft".to_owned(), writer.max_size());
        return Err(StoreError::TooLarge { what, limit });
    }
    let name = writer.source().unwrap_or("policy");
    Policy::parse(
        text.as_bytes(),
        name,
        now.catalog().clone(),
        now.settings().clone(),
    )
    .map_err(StoreError::Invalid)
}

fn why_read_only(caller: &Caller, text: &[u8]) -> Option<&'static str> {
    if caller.context().writer.source().is_none() {
        Some("There is nowhere to save a policy. Start respgate with --acl-file.")
    } else if !text.is_utf8() {
        Some("The policy holds bytes that are not UTF-8, which editing it here would damage.")
    } else {
        None
    }
}

/// Browsers turn every line ending into LF.
fn for_editing(text: &[u8]) -> String {
    text.to_str_lossy().replace("\r\n", "\n")
}

/// Puts back the file's own form of each line of `draft` that is in `shown`, and its line endings.
fn as_the_file_had_it(draft: &[u8], shown: &[u8], file: &[u8]) -> Vec<u8> {
    if !file.is_utf8() || file.lines().count() != shown.lines().count() {
        return draft.to_vec();
    }
    let originals: HashMap<_, _> = shown.lines().zip(file.lines()).collect();
    let ending = if file.contains_str("\r\n") {
        "\r\n"
    } else {
        "\n"
    };
    let restore = |line| [*originals.get(line).unwrap_or(&line), ending.as_bytes()];
    draft.lines().flat_map(restore).flatten().copied().collect()
}

fn describe(diagnostics: &[Diagnostic]) -> Value {
    json!(diagnostics[..diagnostics.len().min(MAX_LISTED)])
}

/// Groups of nearby lines, each line with its sign and its number.
fn difference(old: &str, new: &str) -> Value {
    let (old, new): (Vec<_>, Vec<_>) = (old.lines().collect(), new.lines().collect());
    let diff = TextDiff::configure()
        .timeout(DIFF_TIME)
        .diff_slices(&old, &new);
    let describe = |change: similar::Change<&str>| {
        let sign = match change.tag() {
            ChangeTag::Equal => " ",
            ChangeTag::Delete => "-",
            ChangeTag::Insert => "+",
        };
        let line = change
            .new_index()
            .or(change.old_index())
            .map(|index| index + 1);
        json!({ "sign": sign, "line": line, "text": change.value() })
    };
    let groups = diff.grouped_ops(CONTEXT_LINES);
    let lines = |group: &Vec<_>| -> Value {
        group
            .iter()
            .flat_map(|op| diff.iter_changes(op))
            .map(describe)
            .collect()
    };
    groups.iter().map(lines).collect()
}
