//! What a user may see of messages, invalidations and `MONITOR` lines. What is not understood is
//! for users from whom nothing is kept.

use super::names::encode_names;
use super::secrets::monitor_line;
use crate::acl::{Namespace, Principal, glob_matches_cheaply};
use crate::catalog::ChannelKind;
use crate::client::notifications;
use crate::client::registry::Entry;
use crate::client::state::{ConnectionState, Modes};
use crate::resp::{Frame, Value};

const INVALIDATIONS: &[u8] = b"__redis__:invalidate";

pub(super) fn edit(
    push: Frame<'_>,
    user: &Principal,
    client: &Entry,
    state: &ConnectionState,
) -> Option<Value> {
    let unless = |is_allowed: bool| (!is_allowed).then_some(Value::NOTHING);
    let (kind, channel_at) = match push.topic() {
        Some(b"message") => (ChannelKind::Plain, 1),
        Some(b"smessage") => (ChannelKind::Shard, 1),
        Some(b"pmessage") => (ChannelKind::Pattern, 2),
        Some(b"invalidate") => return invalidation(push, 1, user, client),
        // The upstream's push holds its own id for the target, not the proxy's.
        Some(topic @ b"tracking-redir-broken") => {
            let target = client.details.lock().redirect.unwrap_or_default();
            return Some(Value::Push(vec![Value::bulk(topic), Value::count(target)]));
        }
        _ if push.is_monitor_line() => return monitor_line(push, client),
        _ => return unless(state.modes.contains(Modes::DEBUGS_SCRIPTS) || !user.is_confined()),
    };
    let text = |index| push.element(index).and_then(Frame::text);
    match (text(channel_at), text(channel_at + 1)) {
        (Some(channel), Some(message)) => {
            let is_allowed = user.may_receive(kind, channel, message, state.link.db);
            match user
                .namespace()
                .filter(|_| is_allowed && client.memory.borrow(2 * push.0.len()).is_some())
            {
                Some(namespace) => {
                    own_message(push, kind, (user, namespace), state).or(Some(Value::NOTHING))
                }
                None => unless(is_allowed && user.namespace().is_none()),
            }
        }
        (Some(INVALIDATIONS), None) => invalidation(push, channel_at + 1, user, client),
        _ => Some(Value::NOTHING),
    }
}

/// A message with the client's names. `None` if it is not for this client.
fn own_message(
    push: Frame<'_>,
    kind: ChannelKind,
    (user, namespace): (&Principal, &Namespace),
    state: &ConnectionState,
) -> Option<Value> {
    let words: Vec<_> = push.items().filter_map(Frame::text).collect();
    let &[topic, ref pattern @ .., channel, message] = &words[..] else {
        return None;
    };
    let (pattern, channel, message) = match (pattern.first(), namespace.own(channel)) {
        (None, Some(channel)) => (None, channel.into(), message),
        (Some(pattern), Some(channel)) => (
            Some(namespace.own(pattern)?.into()),
            channel.into(),
            message,
        ),
        (companion, None) => {
            let (channel, message) = notifications::as_own(channel, message, namespace)?;
            let pattern = match companion {
                Some(companion) => Some(notifications::pattern_of(companion)?),
                None => None,
            };
            let subscription = namespace.real(pattern.as_ref().unwrap_or(&channel));
            // A rule that stops a subscription to the channel must not be passed by with a pattern.
            let is_allowed =
                user.may_receive(kind, &namespace.real(&channel), message, state.link.db);
            (is_allowed && state.subscriptions.contains(kind, &subscription)).then_some(())?;
            (pattern, channel, message)
        }
    };
    let matches = pattern
        .as_ref()
        .is_none_or(|pattern| glob_matches_cheaply(pattern, &channel) == Some(true));
    let words = [
        Some(topic),
        pattern.as_deref(),
        Some(&channel),
        Some(message),
    ];
    matches.then(|| Value::Push(words.into_iter().flatten().map(Value::bulk).collect()))
}

/// Leaves out the keys that the user may not see.
fn invalidation(
    push: Frame<'_>,
    keys_at: usize,
    user: &Principal,
    client: &Entry,
) -> Option<Value> {
    let keys = push.element(keys_at).unwrap_or(Frame(&[]));
    let loan = client.memory.borrow(6 * push.0.len());
    if push.items().count() != keys_at + 1 || loan.is_none() {
        return Some(Value::NOTHING);
    } else if keys.is_null() {
        // No list of keys means all of them: a database was flushed.
        return None;
    }
    let is_visible = |key: &&[u8]| user.sees_key(None, None, key);
    let visible: Vec<_> = keys
        .items()
        .filter_map(Frame::text)
        .filter(is_visible)
        .map(|key| user.own_name(key))
        .collect();
    let heading = &push.0[..push.0.len() - keys.0.len()];
    Some(match encode_names(visible.iter().copied()) {
        Value::Encoded(keys) if !visible.is_empty() => Value::Encoded([heading, &keys].concat()),
        _ => Value::NOTHING,
    })
}
