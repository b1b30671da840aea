//! SUBSCRIBE, UNSUBSCRIBE and their forms for patterns and shard channels.
//!
//! Each name is sent in a command of its own, so that every command has exactly one reply.

use crate::catalog::{ChannelKind, Verb};
use crate::client::forward::Exchange;
use crate::client::gateway::Env;
use crate::client::life::Life;
use crate::client::login::Login;
use crate::client::notifications::companions;
use crate::client::plan::{Answer, Plan, accepted};
use crate::client::state::ConnectionState;
use crate::client::view::View;
use crate::resp::{Frame, OwnedRequest, Request, Value};

pub(super) fn plan(
    kind: ChannelKind,
    subscribes: bool,
    request: Request<'_>,
    view: &mut View<'_>,
) -> Answer<Plan> {
    if view.in_transaction && kind == ChannelKind::Shard && subscribes {
        return Err(Value::error(
            "ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client",
        ));
    } else if view.in_transaction {
        (view.env.services().abilities.subscribing_in_transactions).map_err(Value::error)?;
    }
    let namespace = view.tenancy().map(|tenancy| &tenancy.namespace);
    let names: Vec<Vec<u8>> = match (request.count(), namespace) {
        (1, _) if !view.client.memory.take(8 * view.subscriptions.footprint()) => Vec::new(),
        (1, _) => view.subscriptions.names(kind).map(Vec::from).collect(),
        // Only what is decided on has been translated.
        (_, Some(namespace)) if !subscribes => request
            .args_from(1)
            .map(|name| namespace.real(name))
            .collect(),
        _ => request.args_from(1).map(Vec::from).collect(),
    };
    if names.is_empty() {
        let topic = Value::Bulk(request.arg(0).to_ascii_lowercase());
        let count = Value::count(view.subscriptions.reported_count(kind));
        let confirmation = Value::Push(vec![topic, Value::Null, count]);
        return Ok(match view.in_transaction {
            true => Plan::answer(confirmation),
            // It comes even while replies are off.
            false => Plan::local().then(move |run| {
                run.replies
                    .emit_value(&confirmation, run.state.link.protocol);
                Ok(Value::NOTHING)
            }),
        });
    }
    let mut calls = Vec::with_capacity(names.len());
    for name in &names {
        // Companions go first, so that the confirmation covers them.
        let companions = namespace.and_then(|own| Some(companions(kind, own.own(name)?, own)));
        for one in companions.iter().flatten().chain([name]) {
            calls.push(OwnedRequest::from_args(&[request.arg(0), one]));
        }
        if view.in_transaction {
            view.subscriptions.to_mut().set(kind, name, subscribes);
        }
        if companions
            .is_some_and(|all| !view.client.memory.take(all.len() * (4 * name.len() + 512)))
        {
            return Err(Value::NOTHING);
        }
    }
    // Outside a transaction no answers are left: each was confirmed as it came.
    Ok(Plan::ask(calls).on_own(Exchange::Confirmed).then(|run| {
        accepted(run.answers)?;
        let confirm = |frame| confirm(frame, run.state, run.login, run.life, run.env);
        Ok(Value::Encoded(
            run.answers.iter().copied().flat_map(confirm).collect(),
        ))
    }))
}

/// The `PING` of a RESP2 subscriber. Over a Cluster, the node that answers may not know it as one.
pub(super) fn ping(request: Request<'_>) -> Plan {
    Plan::forward(request).on_own(Exchange::Pong).then(|run| {
        accepted(run.answers)?;
        Ok(Value::strings([b"pong", run.request.arg(1)]))
    })
}

/// Follows one of the upstream's confirmations, and returns the client's. Its count is the
/// proxy's own, since over a Cluster no node knows the total.
pub fn confirm(
    frame: Frame<'_>,
    state: &mut ConnectionState,
    login: &mut Login,
    life: &mut Life,
    env: &Env<'_>,
) -> Vec<u8> {
    let topic = frame.topic().unwrap_or_default();
    let verb = Verb::confirmed_by(topic);
    let name = frame.element(1).and_then(Frame::text);
    let (Some(Verb::Subscribe(kind) | Verb::Unsubscribe(kind)), Some(name)) = (verb, name) else {
        life.abort(env.now);
        return Vec::new();
    };
    let subscribes = verb == Some(Verb::Subscribe(kind));
    // A name outside the namespace is a companion's.
    let Some(own) = login
        .namespace()
        .map_or(Some(name), |namespace| namespace.own(name))
    else {
        return Vec::new();
    };
    state.subscriptions.set(kind, name, subscribes);
    if let Some(membership) = login.membership().filter(|_| kind == ChannelKind::Pattern) {
        membership.note_pattern(name, subscribes);
    }
    // The rules may have changed while the request was on its way.
    if subscribes
        && !(login.principal()).is_some_and(|user| user.may_keep(kind, name, state.link.db))
    {
        life.evict(env.now);
    }
    let count = Value::count(state.subscriptions.reported_count(kind));
    Value::Push(vec![Value::bulk(topic), Value::bulk(own), count]).encoded(state.link.protocol)
}
