//! SUBSCRIBE, UNSUBSCRIBE and their forms for patterns and shard channels.
//!
//! Each name is sent in a command of its own, so that every command has exactly one reply.

use super::{Answer, Plan, Replies, View, accepted};
use crate::client::subscriptions::{Kind, is_allowed};
use crate::client::{Conduct, Env, Session};
use crate::resp::{Frame, OwnedRequest, Request, Value};

pub(super) fn plan(
    (kind, subscribes): (Kind, bool),
    request: Request<'_>,
    view: &mut View<'_>,
    env: &Env<'_>,
) -> Answer<Plan> {
    if view.in_transaction && kind == Kind::Shard && subscribes {
        return Err(Value::error(
            "ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client",
        ));
    }
    if view.in_transaction && env.services().is_cluster {
        return Err(Value::error(
            "ERR over a Cluster, subscriptions cannot change in a transaction",
        ));
    }
    let names: Vec<_> = match request.count() {
        1 => view.subscriptions.names(kind).map(<[u8]>::to_vec).collect(),
        _ => request.args_from(1).map(<[u8]>::to_vec).collect(),
    };
    if names.is_empty() {
        let topic = Value::Bulk(request.arg(0).to_ascii_lowercase());
        let count = Value::count(view.subscriptions.reported_count(kind));
        return Ok(Plan::Answer(Value::Push(vec![topic, Value::Null, count])));
    }
    if view.in_transaction {
        let subscriptions = view.subscriptions.to_mut();
        names
            .iter()
            .for_each(|name| subscriptions.set(kind, name, subscribes));
    }
    let calls = names
        .iter()
        .map(|name| OwnedRequest::from_args(&[request.arg(0), name]));
    Ok(Plan::ask(calls.collect()).on_own(Conduct::Confirmed))
}

impl Session {
    /// Outside a transaction there are no `replies`: each was confirmed as it came.
    pub(super) fn finish_subscription(&mut self, replies: Replies<'_>, env: &Env<'_>) -> Value {
        if let Err(error) = accepted(replies) {
            return error;
        }
        let confirmations = replies.iter().map(|reply| self.confirm(Frame(reply), env));
        Value::Encoded(confirmations.flatten().collect())
    }

    /// Follows one of the upstream's confirmations, and returns the client's. Its count is the
    /// proxy's own, since over a Cluster no node knows the total.
    pub(in crate::client) fn confirm(&mut self, frame: Frame<'_>, env: &Env<'_>) -> Vec<u8> {
        let topic = frame.topic().unwrap_or_default();
        let name = frame.element(1).and_then(Frame::text);
        let (Some((kind, subscribed)), Some(name)) = (Kind::of(topic), name) else {
            self.abort(env);
            return Vec::new();
        };
        self.subscriptions.set(kind, name, subscribed);
        // The rules may have changed while the request was on its way.
        let is_kept = |user: &std::sync::Arc<_>| is_allowed(user, kind, name, self.profile.db);
        if subscribed && !self.principal().is_some_and(is_kept) {
            self.evict(env);
        }
        let count = Value::count(self.subscriptions.reported_count(kind));
        Value::Push(vec![Value::bulk(topic), Value::bulk(name), count])
            .encoded(self.profile.protocol)
    }
}
