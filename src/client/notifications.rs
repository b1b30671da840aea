//! Keyspace notifications in a namespace.
//!
//! The upstream sends them on channels outside every namespace. So a subscription that could take
//! any gets *companions*: further subscriptions, which the client never hears of.

use crate::acl::{Namespace, can_begin_with, keyspace_event};
use crate::catalog::ChannelKind;

const KEYSPACE: &[u8] = b"__keyspace@";
const KEYEVENT: &[u8] = b"__keyevent@";

/// The upstream's names for the companions of a subscription to `name`, which is the client's.
pub(super) fn companions(kind: ChannelKind, name: &[u8], namespace: &Namespace) -> Vec<Vec<u8>> {
    match (kind, keyspace_event(name)) {
        (ChannelKind::Plain, Some((b"keyspace", _, key))) => {
            vec![[&name[..name.len() - key.len()], namespace.prefix(), key].concat()]
        }
        (ChannelKind::Plain, Some((b"keyevent", ..))) => vec![name.into()],
        (ChannelKind::Plain | ChannelKind::Shard, _) => Vec::new(),
        (ChannelKind::Pattern, _) => {
            let of_keys = [KEYSPACE, b"*__:", namespace.prefix(), b"*"].concat();
            let of_events = match name.starts_with(KEYEVENT) {
                true => name.into(),
                false => [KEYEVENT, b"*"].concat(),
            };
            // The first byte stands in a class that also spells the client's pattern. That keeps
            // the companions of different patterns apart, and each message says whose it is.
            let marked =
                |glob: Vec<u8>| [b"[_", hex::encode(name).as_bytes(), b"]", &glob[1..]].concat();
            let globs = [(KEYSPACE, of_keys), (KEYEVENT, of_events)].into_iter();
            globs
                .filter(|(start, _)| can_begin_with(name, start))
                .map(|(_, glob)| marked(glob))
                .collect()
        }
    }
}

/// The client's pattern that a companion is for.
pub(super) fn pattern_of(companion: &[u8]) -> Option<Vec<u8>> {
    hex::decode(
        companion
            .strip_prefix(b"[_")?
            .split(|byte| *byte == b']')
            .next()?,
    )
    .ok()
}

/// The channel and the message as the client knows them, if they are about one of its keys.
pub(super) fn as_own<'a>(
    channel: &[u8],
    message: &'a [u8],
    namespace: &Namespace,
) -> Option<(Vec<u8>, &'a [u8])> {
    match keyspace_event(channel).filter(|_| channel.starts_with(b"__key"))? {
        (b"keyspace", _, key) => Some((
            [&channel[..channel.len() - key.len()], namespace.own(key)?].concat(),
            message,
        )),
        (b"keyevent", ..) => Some((channel.into(), namespace.own(message)?)),
        _ => None,
    }
}
