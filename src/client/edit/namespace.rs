//! Takes a namespace's prefix off the names in replies. Values are never touched.

use bstr::ByteSlice;

use crate::acl::Namespace;
use crate::catalog::ReplyNames;
use crate::client::scripts::Script;
use crate::resp::{Frame, Value, write_bulk};

/// How servers say that a script's user may not run a command.
const DENIALS: [&str; 2] = ["can't run this command", "no permissions to run the"];

pub(super) fn strip(reply: Frame<'_>, place: ReplyNames, namespace: &Namespace) -> Option<Value> {
    if let Some(error) = reply.error() {
        // The name of the consumer group may come first.
        let marks = ["No such key '", "for key name '"].into_iter();
        let mut marks = marks.filter(|_| error.starts_with(b"NOGROUP"));
        let at = marks.find_map(|mark| Some(error.find(mark)? + mark.len()))?;
        return Some(Value::Error(
            [&error[..at], namespace.own(&error[at..])?].concat(),
        ));
    }
    let mut out = Vec::with_capacity(reply.0.len());
    let name_first = |name: Frame<'_>, out: &mut Vec<u8>| {
        write_bulk(out, namespace.own(name.text()?)?);
        Some(())
    };
    let list = |list: Frame<'_>, out: &mut Vec<u8>| {
        let name = list.element(0)?;
        out.extend(list.header());
        name_first(name, out)?;
        out.extend(&list.0[list.header().len() + name.0.len()..]);
        Some(())
    };
    match (place, reply.kind()) {
        (ReplyNames::Popped, _) => list(reply, &mut out)?,
        (ReplyNames::Streams, b'%') => {
            out.extend(reply.header());
            for (name, entries) in reply.pairs() {
                name_first(name, &mut out)?;
                out.extend(entries.0);
            }
        }
        (ReplyNames::Streams, _) => {
            out.extend(reply.header());
            reply
                .elements()?
                .try_for_each(|stream| list(stream, &mut out))?;
        }
        // Listings are filtered, and lose their prefixes there.
        (ReplyNames::Nowhere | ReplyNames::All | ReplyNames::Page | ReplyNames::Counted, _) => {
            return None;
        }
    }
    Some(Value::Encoded(out))
}

/// For an error in which a server quotes arguments.
pub fn without_quoted_prefixes(error: &[u8], namespace: &Namespace) -> Vec<u8> {
    let strip = |text: Vec<u8>, quote: &str| {
        text.replace([quote.as_bytes(), namespace.prefix()].concat(), quote)
    };
    [" '", " `"].into_iter().fold(error.to_vec(), strip)
}

/// A script's error names the upstream's SHA1, and does not say how to get past a mirror.
pub(super) fn script_error(error: &[u8], script: &Script, is_mirrored: bool) -> Value {
    let digest = hex::encode(script.digest);
    let mut error = error.replace(&script.real_digest, &digest);
    if is_mirrored && DENIALS.iter().any(|words| error.contains_str(words)) {
        let hint = format!(" (the script is not vetted; the rule script={digest} would vet it)");
        error.extend(hint.as_bytes());
    }
    Value::Error(error)
}
