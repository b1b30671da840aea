//! The commands that the proxy answers, follows or edits: a file for each family. What a command
//! does stands in the one arm that plans it.

mod acl;
mod arguments;
mod blocking;
mod client;
mod client_filter;
mod cluster;
mod config;
mod connection;
mod listing;
mod namespace;
mod pubsub;
mod server;
mod tracking;
mod walk;

pub(super) use connection::{attempts_login, database_to_select};
pub(super) use pubsub::confirm;

use super::forward::Exchange;
use super::gateway::Env;
use super::job::Job;
use super::login::Login;
use super::plan::Plan;
use super::prerequisites::Question;
use super::state::Modes;
use super::view::View;
use crate::acl::Principal;
use crate::catalog::{
    Catalog, ClientVerb, Command, ConnectionVerb, Flags, InNamespace, NamespaceVerb, Relay,
    TrackingVerb, Traits, Unresolved, Verb,
};
use crate::resp::{Request, Value};

/// How a request is passed on, if there is no more to it than that.
#[inline]
pub(super) fn plain_relay(
    command: &Command,
    request: Request<'_>,
    user: &Principal,
    db: u32,
    in_transaction: bool,
) -> Option<Relay> {
    match command.verb {
        _ if emulated(command, user).is_some() => None,
        Verb::Relay(relay) => Some(relay),
        Verb::Ping => Some(Relay::Stateless),
        Verb::List(_) => user
            .sight(command, db)
            .is_none()
            .then_some(Relay::Stateless),
        Verb::Blocking if !in_transaction && command.may_block(request) => None,
        Verb::Blocking if command.has(Traits::MAY_SPLIT_REPLY) => Some(Relay::Own),
        Verb::Blocking => Some(Relay::Stateless),
        Verb::Subscribe(_) | Verb::Unsubscribe(_) | Verb::Tracking(_) | Verb::Transaction(_) => {
            None
        }
        Verb::Acl(_) | Verb::Client(_) | Verb::Connection(_) => None,
        Verb::Cluster(_) | Verb::Config(_) | Verb::Server(_) => None,
    }
}

#[inline]
fn emulated(command: &Command, user: &Principal) -> Option<NamespaceVerb> {
    match command.in_namespace {
        InNamespace::Emulated(verb) => user.namespace().map(|_| verb),
        InNamespace::Translated | InNamespace::Narrowed | InNamespace::Refused => None,
    }
}

/// The error for a request that cannot be queued, in the upstream's words.
pub(super) fn refusal_in_transactions(
    command: &Command,
    request: Request<'_>,
    user: &Principal,
    catalog: &Catalog,
) -> Option<String> {
    use NamespaceVerb::{FlushAll, FlushDb};
    let is_flagged = command.flags.contains(Flags::NO_MULTI);
    // A namespace is flushed in slices, which a transaction cannot hold.
    let is_flush = matches!(emulated(command, user), Some(FlushAll | FlushDb));
    // It would leave the reply to `EXEC` short of elements.
    let mutes = command.verb == Verb::Client(ClientVerb::Reply)
        && (request.is(2, "off") || request.is(2, "skip"));
    match () {
        () if is_flagged && !catalog.names_refused_commands() => {
            Some("ERR Command not allowed inside a transaction".into())
        }
        () if is_flagged || is_flush || mutes => Some(format!(
            "ERR Command '{}' not allowed inside a transaction",
            command.name
        )),
        () => None,
    }
}

/// What a command cannot be planned without, and the job that finds it out.
pub(super) fn question(
    command: &Command,
    request: Request<'_>,
    login: &Login,
    env: &Env<'_>,
) -> Option<(Question, Job)> {
    use ConnectionVerb::{Hello, Select};
    if command.verb == Verb::Tracking(TrackingVerb::Switch) {
        return tracking::question(request, login.principal()?, env);
    }
    let needs_facts = matches!(command.verb, Verb::Connection(Hello | Select))
        || login.principal().and_then(|user| emulated(command, user))
            == Some(NamespaceVerb::FlushAll);
    (needs_facts && env.gateway.facts.load().is_none()).then_some((Question::Survey, Job::Survey))
}

/// Says what a request does that is no plain relay. Within a transaction, also moves `view` past it.
pub(super) fn plan(command: &Command, request: Request<'_>, view: &mut View<'_>) -> Plan {
    let user = view.principal.as_ref();
    if let Some((verb, tenancy)) = user
        .and_then(|user| emulated(command, user))
        .zip(view.tenancy())
    {
        return namespace::plan(verb, tenancy.clone(), command, request, view)
            .unwrap_or_else(Plan::answer);
    }
    let plan = match command.verb {
        Verb::Relay(_) => Err(Value::error(
            "ERR the request has no plan, and was not sent",
        )),
        Verb::Blocking => Ok(blocking::plan(command, request, view)),
        Verb::Ping => Ok(pubsub::ping(request)),
        Verb::List(listing) => listing::plan(listing, command, request, view),
        Verb::Subscribe(kind) => pubsub::plan(kind, true, request, view),
        Verb::Unsubscribe(kind) => pubsub::plan(kind, false, request, view),
        Verb::Acl(verb) => Ok(acl::plan(verb, request, view)),
        Verb::Client(verb) => client::plan(verb, command, request, view),
        Verb::Cluster(verb) => Ok(cluster::plan(verb, request, view)),
        Verb::Config(verb) => config::plan(verb, request, view),
        Verb::Connection(verb) => connection::plan(verb, request, view),
        Verb::Server(verb) => server::plan(verb, request, view),
        Verb::Tracking(verb) => tracking::plan(verb, command, request, view),
        Verb::Transaction(verb) => connection::plan_watching(verb, request),
    };
    plan.unwrap_or_else(Plan::answer)
}

/// For a command that no table knows.
pub(super) fn plan_unknown(request: Request<'_>) -> Plan {
    Plan::forward(request).on_own(Exchange::Prompt).then(|run| {
        for reply in run.answers {
            match reply.error() {
                Some(error) if error.starts_with(b"ERR unknown command") => {
                    return Err(Value::Error(
                        Unresolved::UnknownCommand.message(run.request),
                    ));
                }
                Some(_) => {}
                None => run.state.modes |= Modes::OPAQUE | Modes::UNKNOWN_STATE,
            }
        }
        Ok(Value::Encoded(
            run.answers
                .iter()
                .flat_map(|reply| reply.0)
                .copied()
                .collect(),
        ))
    })
}
