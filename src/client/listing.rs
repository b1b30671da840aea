//! Takes the names that a user may not see out of `KEYS`, `SCAN` and their like.

use crate::acl::Principal;
use crate::catalog::{Command, Listing, Reach};
use crate::resp::{Frame, Value};

/// `RANDOMKEY` is asked this often at once, for a fair chance of a key that is the user's.
const RANDOM_DRAWS: usize = 64;

pub(super) fn is_filtered(user: &Principal, command: &Command, db: u32) -> bool {
    match command.reach {
        Reach::Listing(Listing::Channels | Listing::ChannelCounts) => !user.sees_every_channel(),
        Reach::Listing(_) => !user.sees_every_key(Some(command), Some(db)),
        _ => false,
    }
}

/// How often to send a filtered listing.
pub(super) fn draws(listing: Listing) -> usize {
    match listing {
        Listing::OneKey => RANDOM_DRAWS,
        _ => 1,
    }
}

pub(super) fn filter(
    user: &Principal,
    (command, listing): (&Command, Listing),
    db: u32,
    replies: &[Vec<u8>],
) -> Value {
    let sees_key = |key: &&[u8]| user.sees_key(Some(command), Some(db), key);
    let sees_channel = |channel: &&[u8]| user.sees_channel(channel);
    let first = Frame(replies.first().map_or(&[], Vec::as_slice));
    if first.error().is_some() {
        return Value::Encoded(first.0.to_vec());
    }
    let filtered = match listing {
        Listing::Keys => names(first).map(|keys| Value::strings(keys.filter(sees_key))),
        Listing::Channels => names(first).map(|all| Value::strings(all.filter(sees_channel))),
        Listing::KeyPage => {
            let cursor = first.element(0).and_then(Frame::text);
            let page = cursor.zip(first.element(1).and_then(names));
            page.map(|(cursor, keys)| {
                Value::Array(vec![
                    Value::bulk(cursor),
                    Value::strings(keys.filter(sees_key)),
                ])
            })
        }
        Listing::OneKey => {
            let mut drawn = replies.iter().filter_map(|reply| Frame(reply).text());
            Some(drawn.find(sees_key).map_or(Value::Null, Value::bulk))
        }
        Listing::ChannelCounts => first.elements().map(|elements| {
            let elements: Vec<_> = elements.collect();
            let counted = elements.chunks_exact(2).flat_map(|pair| {
                let channel = pair[0].text().unwrap_or_default();
                let count = pair[1].integer().filter(|_| sees_channel(&channel));
                [Value::bulk(channel), Value::Integer(count.unwrap_or(0))]
            });
            Value::Array(counted.collect())
        }),
    };
    filtered.unwrap_or_else(|| Value::error("ERR the upstream's reply could not be filtered"))
}

fn names(frame: Frame<'_>) -> Option<impl Iterator<Item = &[u8]>> {
    Some(frame.elements()?.filter_map(Frame::text))
}
