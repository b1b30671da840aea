//! Joins the replies of several nodes into the one that a single server would give.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};

use crate::acl::keyspace_event;
use crate::catalog::Join;
use crate::client::{Cursors, Position, aborted_because};
use crate::resp::{Frame, Protocol, Value, write_bulk, write_header};

/// How many primaries a `SCAN` cursor has room for. That must not depend on their number, which
/// can change, but a lone node's cursors stay its own. Redis advises at most 1,000 nodes.
pub(super) fn scan_parts(nodes: usize) -> usize {
    if nodes == 1 { 1 } else { 1024 }
}

/// How the replies to a request's parts make the client's.
pub(super) enum Merge {
    /// There is one reply, and it stays as it is.
    Only,
    /// The reply to a script that was sent as a transaction of one command.
    Script,
    Join(Join),
    /// For each element of the result, the reply that it is the next element of.
    Interleave(Vec<usize>),
    /// A page of `SCAN` from one of so many primaries.
    Page {
        from: Position,
        nodes: usize,
    },
}

impl Merge {
    pub fn apply(
        &self,
        replies: &[Frame<'_>],
        protocol: Protocol,
        cursors: Option<&Cursors>,
    ) -> Vec<u8> {
        let mut errors = replies.iter().filter(|reply| reply.error().is_some());
        let chosen = match self {
            Self::Join(Join::AnySucceeds) => {
                let is_idle = |reply: &&Frame<'_>| reply.0.starts_with(b"-NOTBUSY");
                let success = replies.iter().find(|reply| reply.error().is_none());
                success
                    .or_else(|| errors.find(|reply| !is_idle(reply)))
                    .or(replies.first())
            }
            Self::Script => {
                return replies
                    .iter()
                    .flat_map(|reply| unwrap_script(*reply))
                    .collect();
            }
            Self::Only | Self::Join(Join::AllSucceed) => errors.next().or(replies.first()),
            _ => errors.next(),
        };
        let has_run = |reply: &Frame<'_>| reply.error().is_none();
        if let Some(error) = chosen.and_then(|reply| reply.error())
            && matches!(self, Self::Join(Join::AllSucceed | Join::Sum))
            && replies.iter().any(has_run)
        {
            let note = b" (that is one node's error; other parts of the request were executed)";
            return Value::Error([error, note].concat()).encoded(protocol);
        }
        if let Some(reply) = chosen {
            return reply.0.to_vec();
        }
        let unexpected =
            || Value::error("ERR the Cluster's nodes gave replies that cannot be joined");
        self.join(replies, cursors)
            .unwrap_or_else(unexpected)
            .encoded(protocol)
    }

    fn join(&self, replies: &[Frame<'_>], cursors: Option<&Cursors>) -> Option<Value> {
        let lists = || {
            replies
                .iter()
                .map(|reply| reply.elements())
                .collect::<Option<Vec<_>>>()
        };
        Some(match self {
            Self::Only | Self::Script | Self::Join(Join::AllSucceed | Join::AnySucceeds) => {
                return None;
            }
            Self::Join(Join::Sum) => combine(replies.iter().copied(), i64::saturating_add)?,
            Self::Join(Join::Most) => combine(replies.iter().copied(), i64::max)?,
            Self::Join(Join::Least) if replies.first()?.integer().is_some() => {
                combine(replies.iter().copied(), i64::min)?
            }
            Self::Join(join @ (Join::Least | Join::Subscribers)) => {
                let mut channel = None;
                let mut lists = lists()?;
                let mut joined = Vec::new();
                while let Some(row) = lists
                    .iter_mut()
                    .map(Iterator::next)
                    .collect::<Option<Vec<_>>>()
                {
                    let name = std::mem::replace(&mut channel, row.first()?.text());
                    let how = match (join, name.and_then(keyspace_event)) {
                        (Join::Least, _) => i64::min,
                        // Who subscribes to notifications does so at every node.
                        (_, Some(_)) => i64::max,
                        (_, None) => i64::saturating_add,
                    };
                    joined
                        .push(combine(row.iter().copied(), how).unwrap_or(as_it_is(*row.first()?)));
                }
                Value::Array(joined)
            }
            Self::Join(Join::Union) => {
                let names: BTreeSet<_> = lists()?
                    .into_iter()
                    .flatten()
                    .filter_map(Frame::text)
                    .collect();
                let mut joined = Vec::new();
                write_header(&mut joined, b'*', names.len());
                names
                    .into_iter()
                    .for_each(|name| write_bulk(&mut joined, name));
                Value::Encoded(joined)
            }
            Self::Join(Join::AnyKey) => {
                let random = RandomState::new();
                let keys = replies.iter().filter_map(|reply| reply.text());
                keys.min_by_key(|key| random.hash_one(key))
                    .map_or(Value::Null, Value::bulk)
            }
            Self::Interleave(order) => {
                let mut lists = lists()?;
                let next = |piece: &usize| lists.get_mut(*piece)?.next().map(as_it_is);
                Value::Array(order.iter().map(next).collect::<Option<_>>()?)
            }
            Self::Page { from, nodes } => {
                let page = replies.first()?;
                let cursor: u64 = str::from_utf8(page.topic()?).ok()?.parse().ok()?;
                let cursor = cursors?.pack(from.next(cursor, *nodes), scan_parts(*nodes));
                Value::Array(vec![
                    Value::bulk(cursor.to_string()),
                    as_it_is(page.element(1)?),
                ])
            }
        })
    }
}

fn unwrap_script(reply: Frame<'_>) -> Vec<u8> {
    let cause = reply
        .error()
        .and_then(|error| error.strip_prefix(&aborted_because(b"")[..]));
    let Some(cause) = cause else {
        return reply.element(0).unwrap_or(reply).0.to_vec();
    };
    let has_code = cause
        .iter()
        .take_while(|byte| **byte != b' ')
        .all(u8::is_ascii_uppercase);
    let code: &[u8] = if has_code { b"" } else { b"ERR " };
    Value::Error([code, cause].concat()).encoded(Protocol::Resp2)
}

fn combine<'a>(
    numbers: impl Iterator<Item = Frame<'a>>,
    how: fn(i64, i64) -> i64,
) -> Option<Value> {
    let numbers: Option<Vec<_>> = numbers.map(Frame::integer).collect();
    numbers?.into_iter().reduce(how).map(Value::Integer)
}

fn as_it_is(frame: Frame<'_>) -> Value {
    Value::Encoded(frame.0.to_vec())
}
