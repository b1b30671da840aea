//! Finds where a RESP2 or RESP3 reply ends, without decoding it.

use super::parse_integer;

/// A type byte, an integer and CRLF.
const MAX_HEADER: usize = 23;

/// Bytes that are not RESP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the reply is not valid RESP")]
pub struct BadReply;

/// How far a scan has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scanned {
    /// Bytes that belong to the reply. What is left of an unfinished one is part of a header,
    /// and must be offered again.
    pub taken: usize,
    pub complete: bool,
}

/// Nesting needs no stack: an aggregate only adds to the number of values still to come.
#[derive(Clone, Copy, Debug, Default)]
pub struct Scanner {
    /// Values whose header is yet to be read.
    values: u64,
    /// Bytes left of a bulk string, with its CRLF.
    payload: u64,
    in_line: bool,
    /// Old servers can put a push in the middle of an array, without counting it.
    pub skips_nested_pushes: bool,
}

impl Scanner {
    pub fn is_between_replies(&self) -> bool {
        self.values == 0 && self.payload == 0 && !self.in_line
    }

    /// Takes bytes up to the end of the current reply.
    #[inline]
    pub fn scan(&mut self, input: &[u8]) -> Result<Scanned, BadReply> {
        let mut taken = 0;
        loop {
            if self.values > 1 && self.payload == 0 && !self.in_line {
                taken += self.skip_short_strings(&input[taken..]);
            }
            let rest = &input[taken..];
            let step = if self.payload > 0 {
                let step = self.payload.min(rest.len() as u64);
                self.payload -= step;
                step as usize
            } else if self.in_line {
                let end = memchr::memchr(b'\n', rest);
                self.in_line = end.is_none();
                end.map_or(rest.len(), |end| end + 1)
            } else {
                self.header(rest)?
            };
            taken += step;
            let complete = step > 0 && self.is_between_replies();
            if complete || step == 0 {
                return Ok(Scanned { taken, complete });
            }
        }
    }

    /// Takes the elements that most arrays are made of, but never a reply's last.
    #[inline]
    fn skip_short_strings(&mut self, input: &[u8]) -> usize {
        let (mut rest, digit) = (input, |byte: &u8| usize::from(byte - b'0'));
        while self.values > 1 {
            let length = match rest {
                [b'$', ones @ b'0'..=b'9', b'\r', b'\n', ..] => digit(ones) + 6,
                [
                    b'$',
                    tens @ b'1'..=b'9',
                    ones @ b'0'..=b'9',
                    b'\r',
                    b'\n',
                    ..,
                ] => digit(tens) * 10 + digit(ones) + 7,
                [b'$', b'-', b'1', b'\r', b'\n', ..] => 5,
                _ => break,
            };
            let Some(later) = rest.get(length..) else {
                break;
            };
            (rest, self.values) = (later, self.values - 1);
        }
        input.len() - rest.len()
    }

    /// Reads the start of one value, and returns its length: zero if it is not all there.
    #[inline]
    fn header(&mut self, input: &[u8]) -> Result<usize, BadReply> {
        let others = self.values.saturating_sub(1);
        let kind = match input {
            [] => return Ok(0),
            [b'+', b'O', b'K', b'\r', b'\n', ..] => {
                self.values = others;
                return Ok(5);
            }
            [b'+' | b'-' | b':' | b'_' | b',' | b'#' | b'(', ..] => {
                self.values = others;
                self.in_line = true;
                return Ok(1);
            }
            [kind, ..] if b"$*%~>|=!".contains(kind) => *kind,
            _ => return Err(BadReply),
        };
        let Some((size, length)) = sized_header(input)? else {
            return Ok(0);
        };
        let children = match (kind, u64::try_from(size)) {
            (b'$' | b'*', Err(_)) if size == -1 => 0,
            (_, Err(_)) => return Err(BadReply),
            (b'$' | b'=' | b'!', Ok(size)) => {
                self.payload = size + 2;
                0
            }
            (b'%', Ok(size)) => size * 2,
            // Attributes stand in front of the value that they describe.
            (b'|', Ok(size)) => size * 2 + 1,
            (b'>', Ok(size)) if self.skips_nested_pushes && self.values > 0 => size + 1,
            (_, Ok(size)) => size,
        };
        self.values = others.checked_add(children).ok_or(BadReply)?;
        Ok(length)
    }
}

/// The number in a header such as `$12\r\n`, and the header's length.
#[inline]
pub(super) fn sized_header(input: &[u8]) -> Result<Option<(i64, usize)>, BadReply> {
    if let [_, digit @ b'0'..=b'9', b'\r', b'\n', ..] = input {
        return Ok(Some((i64::from(digit - b'0'), 4)));
    }
    match input.iter().take(MAX_HEADER).position(|b| *b == b'\n') {
        Some(end) => match &input[..end] {
            [_, digits @ .., b'\r'] => Ok(Some((parse_integer(digits).ok_or(BadReply)?, end + 1))),
            _ => Err(BadReply),
        },
        None if input.len() < MAX_HEADER => Ok(None),
        None => Err(BadReply),
    }
}
