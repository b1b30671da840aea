//! Looks into a complete reply one level at a time, leaving its bytes as they are.

use std::hash::{BuildHasher, RandomState};

use super::parse_integer;
use super::scanner::{Scanner, sized_header};

/// A word for `PING` that no client can guess, so that its echo proves where a reply ends.
pub fn echo_word() -> String {
    format!("{:016x}", RandomState::new().hash_one(()))
}

/// The bytes of exactly one RESP2 or RESP3 value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a>(pub &'a [u8]);

impl<'a> Frame<'a> {
    /// The type byte, such as `*` or `>`.
    pub fn kind(self) -> u8 {
        self.0.first().copied().unwrap_or_default()
    }

    pub fn is_null(self) -> bool {
        matches!(self.0, b"_\r\n" | b"$-1\r\n" | b"*-1\r\n")
    }

    /// The content of a simple, bulk or verbatim string.
    pub fn text(self) -> Option<&'a [u8]> {
        match self.kind() {
            b'+' => self.line(),
            b'$' => self.payload(),
            b'=' => self.payload()?.get(4..),
            _ => None,
        }
    }

    /// The message of an error.
    pub fn error(self) -> Option<&'a [u8]> {
        match self.kind() {
            b'-' => self.line(),
            b'!' => self.payload(),
            _ => None,
        }
    }

    pub fn integer(self) -> Option<i64> {
        parse_integer(self.line().filter(|_| self.kind() == b':')?)
    }

    /// The values in an array, set or push; a map's keys and values by turns.
    pub fn elements(self) -> Option<impl Iterator<Item = Frame<'a>> + Clone> {
        if !matches!(self.kind(), b'*' | b'~' | b'>' | b'%') || self.is_null() {
            return None;
        }
        let mut rest = self.after_header()?;
        Some(std::iter::from_fn(move || {
            let scanned = Scanner::default().scan(rest).ok()?;
            let (element, tail) = rest.split_at(scanned.taken);
            rest = tail;
            scanned.complete.then_some(Frame(element))
        }))
    }

    pub fn element(self, index: usize) -> Option<Frame<'a>> {
        self.elements()?.nth(index)
    }

    /// The first word of a pub/sub message or another push.
    pub fn topic(self) -> Option<&'a [u8]> {
        self.element(0)?.text()
    }

    /// Whether it has the shape of a message or an invalidation, in either protocol.
    pub fn looks_unasked(self) -> bool {
        matches!(
            self.topic(),
            Some(b"message" | b"pmessage" | b"smessage" | b"invalidate" | b"tracking-redir-broken")
        )
    }

    /// Whether it is the answer to `PING word`, also in RESP2's subscribed mode.
    pub fn echoes(self, word: &[u8]) -> bool {
        self.0
            .strip_suffix(b"\r\n")
            .is_some_and(|rest| rest.ends_with(word))
    }

    fn line(self) -> Option<&'a [u8]> {
        self.0.get(1..)?.strip_suffix(b"\r\n")
    }

    fn payload(self) -> Option<&'a [u8]> {
        self.after_header()?.strip_suffix(b"\r\n")
    }

    fn after_header(self) -> Option<&'a [u8]> {
        let (_, length) = sized_header(self.0).ok()??;
        self.0.get(length..)
    }
}
