//! The wire format: the request parser, the reply scanner and encoding.
//!
//! The parser and the scanner resume where they stopped and never recurse, so their time is
//! linear in the input however it is cut or nested.

mod buffer;
mod frame;
mod inline;
mod parser;
mod request;
mod scanner;
mod value;

pub use buffer::{Buffer, growth};
pub use frame::{FENCE_MARK, Frame, is_fence_word};
pub use inline::split_words;
pub use parser::{ParseLimits, Parsed, Parser, ProtocolError};
pub use request::{OwnedRequest, Request};
pub use scanner::{BadReply, Scanner};
pub use value::{
    Protocol, Value, write_bulk, write_command, write_error, write_header, write_map_header,
};

/// Reads an integer as strictly as Redis does: no `+`, no leading zeros, no spaces.
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    match text {
        b"0" => Some(0),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => str::from_utf8(text).ok()?.parse().ok(),
        _ => None,
    }
}

#[cfg(test)]
mod tests;
