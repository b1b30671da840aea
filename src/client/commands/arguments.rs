//! Reads arguments, with Redis's errors for those that make no sense.

use crate::client::plan::Answer;
use crate::resp::{Request, Value, parse_integer};

/// A name is copied into every line of `CLIENT LIST` and `ACL LOG` about its client.
const LONGEST_NAME: usize = 64 << 10;

pub(super) fn syntax_error() -> Value {
    Value::error("ERR syntax error")
}

/// An error that quotes the client's own words.
pub(super) fn quoting(before: &str, words: &[u8], after: &str) -> Value {
    Value::Error([before.as_bytes(), words, after.as_bytes()].concat())
}

pub(super) fn integer(text: &[u8]) -> Answer<i64> {
    parse_integer(text).ok_or_else(|| Value::error("ERR value is not an integer or out of range"))
}

/// Reads one of two keywords, such as `ON` or `OFF`.
pub(super) fn either(request: Request<'_>, index: usize, yes: &str, no: &str) -> Answer<bool> {
    match (request.is(index, yes), request.is(index, no)) {
        (false, false) => Err(syntax_error()),
        (is_yes, _) => Ok(is_yes),
    }
}

/// Names stand in `CLIENT LIST`, which spaces and line breaks divide.
pub(super) fn checked_name(name: &[u8], what: &str) -> Answer<String> {
    let fault = match () {
        () if name.len() > LONGEST_NAME => "be longer than 64 KiB",
        () if name.iter().all(u8::is_ascii_graphic) => {
            return Ok(String::from_utf8_lossy(name).into());
        }
        () => "contain spaces, newlines or special characters",
    };
    Err(Value::error(format!("ERR {what} cannot {fault}.")))
}

pub(super) fn help(text: &'static str) -> Value {
    Value::Array(text.lines().map(Value::Status).collect())
}
