//! The commands that the proxy answers, follows or edits: a file for each family.

mod acl;
mod client;
mod client_filter;
mod cluster;
mod config;
mod connection;
mod info;
mod plan;
mod prerequisites;
mod pubsub;
mod server;
mod tracking;

pub(super) use connection::{database_to_select, named_database};
pub(super) use plan::{Outcome, Plan, View};
pub(super) use prerequisites::Prerequisites;

use super::session::Modes;
use super::subscriptions::Kind;
use super::{Conduct, Env, Forwarder, Session, listing};
use crate::catalog::{Command, Handling, Reach, Unresolved};
use crate::resp::{Frame, OwnedRequest, Request, Value, parse_integer};

/// The upstream's replies to the calls of one step.
type Replies<'a> = &'a [Vec<u8>];
/// The error is a reply too.
type Answer<T = Value> = Result<T, Value>;

impl Session {
    /// Says what to ask the upstream. Within a transaction, also moves `view` past the command.
    pub(super) fn plan(
        &self,
        command: Option<&Command>,
        request: Request<'_>,
        view: &mut View<'_>,
        env: &Env<'_>,
    ) -> Plan {
        let Some(command) = command else {
            return Plan::forward(request).on_own(Conduct::Plain);
        };
        if let Reach::Listing(listing) = command.reach {
            return Plan::ask(vec![OwnedRequest::from(request); listing::draws(listing)]);
        }
        if let Some(subscription) = Kind::of(command.name.as_bytes()) {
            return pubsub::plan(subscription, request, view, env).unwrap_or_else(Plan::Answer);
        }
        let plan = match command.family() {
            _ if command.handling == Handling::Blocking => {
                Ok(Plan::forward(request).on_own(Conduct::Blocking))
            }
            "acl" => Ok(self.plan_acl(command, request, view)),
            "client" => self.plan_client(command, request, view, env),
            "config" => self.plan_config(command, request, view),
            "cluster" | "asking" | "readonly" | "readwrite" | "role" => {
                Ok(cluster::plan(command, request, env))
            }
            "auth" | "hello" | "select" | "watch" | "unwatch" | "quit" | "reset" | "ping"
            | "exec" | "discard" => self.plan_connection(command, request, view, env),
            _ => self.plan_server(command, request, view, env),
        };
        plan.unwrap_or_else(Plan::Answer)
    }

    /// Notes the state that a request sets as soon as it is sent.
    pub(super) fn note_start(&mut self, request: Request<'_>, conduct: Conduct) {
        match conduct {
            // A lost connection must count as a lost watch, even before the reply has come.
            Conduct::Watch => self.watched += request.count() - 1,
            Conduct::Stream => self.modes |= Modes::REPLICA,
            _ => {}
        }
    }

    /// Carries a command out, given the replies to what its plan asked.
    pub(super) fn finish(
        &mut self,
        command: Option<&Command>,
        request: Request<'_>,
        replies: Replies<'_>,
        env: &Env<'_>,
        upstream: &mut dyn Forwarder,
    ) -> Outcome {
        let Some(command) = command else {
            return self.finish_unknown(request, replies).into();
        };
        if let Reach::Listing(kind) = command.reach {
            let filter = |user: &std::sync::Arc<_>| {
                listing::filter(user, (command, kind), self.profile.db, replies)
            };
            return self.principal().map_or(Value::Null, filter).into();
        }
        if Kind::of(command.name.as_bytes()).is_some() {
            return self.finish_subscription(replies, env).into();
        }
        let outcome = match command.family() {
            _ if command.handling == Handling::Blocking => Ok(relay(replies).into()),
            "acl" => self.finish_acl(command, request, env),
            "client" => self.finish_client(command, request, replies, env),
            "config" => self.finish_config(command, request, replies, env),
            "info" => info::finish(request, replies, env).map(Outcome::from),
            "cluster" | "asking" | "readonly" | "readwrite" | "role" => self
                .finish_cluster(command, replies, env)
                .map(Outcome::from),
            "auth" | "hello" | "select" | "watch" | "unwatch" | "quit" | "reset" | "ping"
            | "exec" | "discard" => self
                .finish_connection(command, request, replies, env, upstream)
                .map(Outcome::from),
            _ => self
                .finish_server(command, request, replies)
                .map(Outcome::from),
        };
        outcome.unwrap_or_else(Outcome::from)
    }

    fn finish_unknown(&mut self, request: Request<'_>, replies: Replies<'_>) -> Value {
        let error = replies.first().and_then(|reply| Frame(reply).error());
        match error {
            Some(error) if error.starts_with(b"ERR unknown command") => {
                return Value::Error(Unresolved::UnknownCommand.message(request));
            }
            Some(_) => {}
            None => self.modes |= Modes::OPAQUE | Modes::UNKNOWN_STATE,
        }
        relay(replies)
    }
}

fn relay(replies: Replies<'_>) -> Value {
    Value::Encoded(replies.concat())
}

/// The first reply, unless one of them is an error.
fn accepted(replies: Replies<'_>) -> Answer<Frame<'_>> {
    match replies.iter().find(|reply| Frame(reply).error().is_some()) {
        Some(error) => Err(Value::Encoded(error.clone())),
        None => Ok(Frame(replies.first().map_or(&[], Vec::as_slice))),
    }
}

fn syntax_error() -> Value {
    Value::error("ERR syntax error")
}

/// An error that quotes the client's own words.
fn quoting(before: &str, words: &[u8], after: &str) -> Value {
    Value::Error([before.as_bytes(), words, after.as_bytes()].concat())
}

fn integer(text: &[u8]) -> Answer<i64> {
    parse_integer(text).ok_or_else(|| Value::error("ERR value is not an integer or out of range"))
}

/// Reads one of two keywords, such as `ON` or `OFF`.
fn either(request: Request<'_>, index: usize, yes: &str, no: &str) -> Answer<bool> {
    match (request.is(index, yes), request.is(index, no)) {
        (false, false) => Err(syntax_error()),
        (is_yes, _) => Ok(is_yes),
    }
}

fn help(text: &'static str) -> Value {
    Value::Array(text.lines().map(Value::Status).collect())
}
