//! SUBSCRIBE, UNSUBSCRIBE and their forms for patterns and shard channels.
//!
//! Each name is sent in a command of its own, so that every command has exactly one reply.

use crate::catalog::{ChannelKind, Verb};
use crate::client::forward::Exchange;
use crate::client::gateway::Env;
use crate::client::life::Life;
use crate::client::login::Login;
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
    let call = |name| OwnedRequest::from_args(&[request.arg(0), name]);
    let calls: Vec<_> = match request.count() {
        1 if !view.client.memory.take(4 * view.subscriptions.footprint()) => Vec::new(),
        1 => view.subscriptions.names(kind).map(call).collect(),
        _ => request.args_from(1).map(call).collect(),
    };
    if calls.is_empty() {
        let topic = Value::Bulk(request.arg(0).to_ascii_lowercase());
        let count = Value::count(view.subscriptions.reported_count(kind));
        return Ok(Plan::answer(Value::Push(vec![topic, Value::Null, count])));
    }
    for call in calls.iter().filter(|_| view.in_transaction) {
        (view.subscriptions.to_mut()).set(kind, call.as_request().arg(1), subscribes);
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

/// The `PING` of a RESP2 subscriber.
pub(super) fn ping(request: Request<'_>) -> Answer {
    match request.count() {
        1 | 2 => Ok(Value::strings([b"pong", request.arg(1)])),
        _ => Err(Value::error(
            "ERR wrong number of arguments for 'ping' command",
        )),
    }
}

/// Follows one of the upstream's confirmations, and returns the client's. Its count is the
/// proxy's own, since over a Cluster no node knows the total.
pub fn confirm(
    frame: Frame<'_>,
    state: &mut ConnectionState,
    login: &Login,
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
    state.subscriptions.set(kind, name, subscribes);
    // The rules may have changed while the request was on its way.
    if subscribes
        && !(login.principal()).is_some_and(|user| user.may_keep(kind, name, state.link.db))
    {
        life.evict(env.now);
    }
    let count = Value::count(state.subscriptions.reported_count(kind));
    Value::Push(vec![Value::bulk(topic), Value::bulk(name), count]).encoded(state.link.protocol)
}
