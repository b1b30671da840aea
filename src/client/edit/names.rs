//! Edits the names of keys and channels in a reply.

use crate::acl::{Principal, Sight, glob_matches_cheaply};
use crate::catalog::ReplyNames;
use crate::client::registry::Entry;
use crate::resp::{Frame, Request, Value, write_bulk, write_header};

/// Stands before a tracking prefix that the upstream is to send nothing for.
pub const WITHHELD: &[u8] = b"respgate:withheld:";
/// Begins a tracking prefix that only keeps the upstream from taking none for every key.
pub const FILLER: &[u8] = b"respgate filler ";

/// An array of names, without a value for each.
pub fn encode_names<'a>(names: impl Iterator<Item = &'a [u8]> + Clone) -> Value {
    let mut out = Vec::new();
    write_header(&mut out, b'*', names.clone().count());
    names.for_each(|name| write_bulk(&mut out, name));
    Value::Encoded(out)
}

/// Whether the client's pattern, if it gave one, takes this name. The error is a reply.
pub fn is_wanted(pattern: Option<&[u8]>, name: &[u8]) -> Result<bool, Value> {
    (pattern.map_or(Some(true), |pattern| glob_matches_cheaply(pattern, name)))
        .ok_or_else(|| Value::error("ERR the pattern is too costly to match"))
}

pub(super) fn filter(
    replies: &[Frame<'_>],
    place: ReplyNames,
    sight: Option<Sight<'_>>,
    pattern: Option<&[u8]>,
) -> Result<Value, Value> {
    let shown = |lists: &[Frame<'_>]| {
        let mut names = Vec::new();
        for name in lists.iter().flat_map(|list| list.items()) {
            if let Some(name) = sight.map_or(name.text(), |sight| sight.show(name.text()?))
                && is_wanted(pattern, name)?
            {
                names.push(name);
            }
        }
        // Globs may overlap.
        if lists.len() > 1 {
            names.sort_unstable();
            names.dedup();
        }
        Ok(encode_names(names.into_iter()))
    };
    let page = replies
        .first()
        .and_then(|page| page.topic().zip(page.element(1)));
    match (place, page) {
        (ReplyNames::All, _) => shown(replies),
        (ReplyNames::Page, Some((cursor, names))) => {
            Ok(Value::Array(vec![Value::bulk(cursor), shown(&[names])?]))
        }
        // The others hold only names that the request gave.
        (ReplyNames::Page | ReplyNames::Nowhere | ReplyNames::Counted, _)
        | (ReplyNames::Popped | ReplyNames::Streams, _) => Err(Value::error(
            "ERR the upstream's reply could not be filtered",
        )),
    }
}

pub(super) fn with_zeros(counts: Frame<'_>, request: Request<'_>, user: &Principal) -> Value {
    let (mut counts, mut out) = (counts.pairs().peekable(), Vec::new());
    write_header(&mut out, b'*', 2 * (request.count() - 2));
    for channel in request.args_from(2) {
        let found = counts
            .next_if(|(name, _)| name.text().map(|real| user.own_name(real)) == Some(channel));
        write_bulk(&mut out, channel);
        write_header(
            &mut out,
            b':',
            found.and_then(|(_, count)| count.integer()).unwrap_or(0),
        );
    }
    Value::Encoded(out)
}

/// The upstream has its own id for the target, and stand-ins for some prefixes.
pub(super) fn tracking_info(info: Frame<'_>, user: &Principal, client: &Entry) -> Value {
    let edit = |(name, value): (Frame<'_>, Frame<'_>)| {
        let prefixes = (value.items().filter_map(Frame::text))
            .filter(|one| user.namespace().is_none() || !one.starts_with(FILLER));
        let value = match name.text() {
            Some(b"redirect") => Value::Integer(client.details.lock().redirect_id()),
            Some(b"prefixes") => encode_names(
                prefixes.map(|one| user.own_name(one.strip_prefix(WITHHELD).unwrap_or(one))),
            ),
            _ => Value::Encoded(value.0.to_vec()),
        };
        (Value::Encoded(name.0.to_vec()), value)
    };
    Value::Map(info.pairs().map(edit).collect())
}
