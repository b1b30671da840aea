//! Looks into a complete reply one level at a time, leaving its bytes as they are.

use std::borrow::Cow;

use super::parse_integer;
use super::scanner::{Scanner, sized_header};

/// How the words begin whose echo shows the proxy where a reply ends.
pub const FENCE_MARK: &str = "respgate:fence:";

pub fn is_fence_word(word: &[u8]) -> bool {
    word.starts_with(FENCE_MARK.as_bytes())
}

/// The bytes of exactly one RESP2 or RESP3 value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a>(pub &'a [u8]);

impl<'a> Frame<'a> {
    /// The whole values at the start of `bytes`, one after the other.
    pub fn all_in(mut bytes: &'a [u8]) -> impl Iterator<Item = Self> + Clone {
        std::iter::from_fn(move || {
            let scanned = Scanner::default().scan(bytes).ok()?;
            let (frame, rest) = bytes.split_at(scanned.taken);
            bytes = if scanned.complete { rest } else { &[] };
            scanned.complete.then_some(Frame(frame))
        })
    }

    /// The value at the start of `bytes`, with the pushes that an old server has put inside it.
    pub fn first_with_nested_pushes(bytes: &'a [u8]) -> Option<Self> {
        let mut scanner = Scanner::default();
        scanner.skips_nested_pushes = true;
        let scanned = scanner.scan(bytes).ok()?;
        scanned.complete.then(|| Frame(&bytes[..scanned.taken]))
    }

    /// The value as it was meant, and the pushes that stood inside it.
    pub fn without_nested_pushes(self) -> (Cow<'a, [u8]>, Vec<Self>) {
        let (mut kept, mut pushes, mut from) = (Vec::new(), Vec::new(), 0);
        let mut rest = after_token(self.0).unwrap_or_default();
        while let Some(&kind) = rest.first() {
            let at = self.0.len() - rest.len();
            match Self::all_in(rest).take(usize::from(kind == b'>')).next() {
                Some(push) => {
                    kept.extend(&self.0[from..at]);
                    (from, rest) = (at + push.0.len(), &rest[push.0.len()..]);
                    pushes.push(push);
                }
                None => rest = after_token(rest).unwrap_or_default(),
            }
        }
        if pushes.is_empty() {
            return (self.0.into(), pushes);
        }
        kept.extend(&self.0[from..]);
        (kept.into(), pushes)
    }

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
        Some(Self::all_in(self.after_header()?))
    }

    /// Like `elements`, but empty for a value that has none.
    pub fn items(self) -> impl Iterator<Item = Frame<'a>> + Clone {
        self.elements().into_iter().flatten()
    }

    /// A map's keys with their values, in either protocol.
    pub fn pairs(self) -> impl Iterator<Item = (Frame<'a>, Frame<'a>)> + Clone {
        let mut items = self.items();
        std::iter::from_fn(move || items.next().zip(items.next()))
    }

    /// The first line of an aggregate or a string, such as `*2` and its line break.
    pub fn header(self) -> &'a [u8] {
        &self.0[..self.0.len() - self.after_header().map_or(0, <[u8]>::len)]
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

    /// Whether the bytes are exactly one value, with no line or string that ends oddly. The scanner
    /// alone takes the upstream's word for those.
    pub fn is_clean(self) -> bool {
        Self::all_in(self.0).next() == Some(self) && self.kinds().all(|kind| kind.is_some())
    }

    /// Like `is_clean`, and no part of it is a push.
    pub fn is_clean_reply(self) -> bool {
        Self::all_in(self.0).next() == Some(self)
            && self.kinds().all(|k| k.is_some_and(|k| k != b'>'))
    }

    /// The type byte of every value in it, at any depth; `None` for one that is malformed.
    fn kinds(self) -> impl Iterator<Item = Option<u8>> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let kind = *rest.first()?;
            let after = after_token(rest);
            rest = after.unwrap_or_default();
            Some(after.map(|_| kind))
        })
    }

    /// Whether it begins like `+1700000000.123456 [0 127.0.0.1:6379] "get" "k"`.
    pub fn is_monitor_line(self) -> bool {
        let rest = self.0.strip_prefix(b"+").unwrap_or_default();
        let stamp = (rest.iter()).take_while(|byte| byte.is_ascii_digit() || **byte == b'.');
        matches!(stamp.count(), length @ 1.. if rest[length..].starts_with(b" ["))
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

/// What follows a simple value, a string or the header of an aggregate.
fn after_token(bytes: &[u8]) -> Option<&[u8]> {
    let (line, rest) = bytes.split_at(memchr::memchr2(b'\r', b'\n', bytes)?);
    let rest = rest.strip_prefix(b"\r\n")?;
    match line {
        [b'$' | b'=' | b'!', size @ ..] if size != b"-1" => {
            let (text, rest) = rest.split_at_checked(parse_integer(size)?.try_into().ok()?)?;
            rest.strip_prefix(b"\r\n")
                .filter(|_| line[0] != b'=' || text.get(3) == Some(&b':'))
        }
        [b':', number @ ..] => parse_integer(number).map(|_| rest),
        [b'_', _, ..] => None,
        _ => Some(rest),
    }
}
