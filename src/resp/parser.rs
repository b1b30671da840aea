//! The incremental request parser.

use super::request::{OwnedRequest, Request, Span};
use super::{parse_integer, split_words};

/// Redis's bound on an inline command.
const MAX_INLINE: usize = 64 * 1024;
/// No integer is longer: a sign and 19 digits.
const MAX_DIGITS: usize = 20;
/// Argument slots that an idle parser keeps.
const IDLE_SPANS: usize = 16;

/// How large a request may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ParseLimits {
    pub arguments: usize,
    pub bulk_bytes: usize,
}

impl ParseLimits {
    /// What Redis allows a client that has not logged in.
    pub const BEFORE_LOGIN: Self = Self {
        arguments: 10,
        bulk_bytes: 16 * 1024,
    };
}

/// The texts are Redis's, and follow `ERR Protocol error: `.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("invalid multibulk length")]
    ArrayLength,
    #[error("invalid bulk length")]
    BulkLength,
    #[error("invalid multibulk length (more arguments than --max-arguments)")]
    TooManyArguments,
    #[error("invalid bulk length (longer than --proto-max-bulk-len)")]
    BulkTooLong,
    #[error("unauthenticated multibulk length")]
    TooManyBeforeLogin,
    #[error("unauthenticated bulk length")]
    TooLongBeforeLogin,
    #[error("expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    #[error("invalid CRLF in request")]
    LineEnd,
    #[error("unbalanced quotes in request")]
    Quotes,
    #[error("too big inline request")]
    InlineTooLong,
}

/// What stands at the start of the input.
pub enum Parsed<'a> {
    /// Call again with the same input and more behind it.
    Incomplete,
    /// This many bytes ask for nothing: an empty line or an empty array.
    Nothing(usize),
    /// A request, and how many bytes of the input it took.
    Request(Request<'a>, usize),
}

/// Parses the request at the start of its input, keeping its progress until `advance`.
#[derive(Default)]
pub struct Parser {
    spans: Vec<Span>,
    /// The array's length; zero until its header is read.
    expected: usize,
    /// Input before this offset is parsed.
    offset: usize,
    inline: Option<Box<OwnedRequest>>,
}

impl Parser {
    #[inline]
    pub fn parse<'a>(
        &'a mut self,
        input: &'a [u8],
        limits: ParseLimits,
    ) -> Result<Parsed<'a>, ProtocolError> {
        if self.expected == 0 {
            match input.first() {
                None => return Ok(Parsed::Incomplete),
                Some(b'*') => {}
                Some(_) => return self.parse_inline(input, limits),
            }
            let Some((count, next)) = length(input, 1, ProtocolError::ArrayLength)? else {
                return Ok(Parsed::Incomplete);
            };
            if count <= 0 {
                return Ok(Parsed::Nothing(next));
            }
            if count as usize > limits.arguments {
                return Err(too_many(count, limits));
            }
            self.expected = count as usize;
            self.offset = next;
        }
        while self.spans.len() < self.expected {
            let Some(span) = bulk(input, self.offset, limits)? else {
                return Ok(Parsed::Incomplete);
            };
            self.spans.push(span);
            self.offset = span.end as usize + 2;
        }
        let request = Request {
            bytes: &input[..self.offset],
            spans: &self.spans,
        };
        Ok(Parsed::Request(request, self.offset))
    }

    /// Forgets the parsed request, once the caller has dropped its bytes from the input.
    #[inline]
    pub fn advance(&mut self) {
        self.spans.clear();
        self.expected = 0;
        self.offset = 0;
        self.inline = None;
    }

    /// The parsed request will be asked for again. An inline one, which is a copy, is not kept.
    pub fn put_back(&mut self) {
        self.inline = None;
    }

    /// The memory that it holds.
    pub fn footprint(&self) -> usize {
        self.spans.capacity() * size_of::<Span>()
    }

    pub fn shrink(&mut self) {
        self.spans.shrink_to(IDLE_SPANS);
    }

    #[cold]
    fn parse_inline(
        &mut self,
        input: &[u8],
        limits: ParseLimits,
    ) -> Result<Parsed<'_>, ProtocolError> {
        let window = &input[..input.len().min(MAX_INLINE)];
        let Some(found) = memchr::memchr(b'\n', &window[self.offset..]) else {
            self.offset = window.len();
            return match window.len() {
                MAX_INLINE => Err(ProtocolError::InlineTooLong),
                _ => Ok(Parsed::Incomplete),
            };
        };
        let end = self.offset + found;
        let words = split_words(&input[..end]).ok_or(ProtocolError::Quotes)?;
        if words.is_empty() {
            return Ok(Parsed::Nothing(end + 1));
        }
        if words.len() > limits.arguments {
            return Err(too_many(words.len() as i64, limits));
        }
        if let Some(word) = words.iter().find(|word| word.len() > limits.bulk_bytes) {
            return Err(too_long(word.len() as i64, limits));
        }
        let request = self.inline.insert(OwnedRequest::from_args(&words).into());
        Ok(Parsed::Request(request.as_request(), end + 1))
    }
}

#[inline]
fn bulk(input: &[u8], at: usize, limits: ParseLimits) -> Result<Option<Span>, ProtocolError> {
    match input.get(at) {
        None => return Ok(None),
        Some(b'$') => {}
        Some(&other) => return Err(ProtocolError::ExpectedBulk(other)),
    }
    let Some((size, start)) = length(input, at + 1, ProtocolError::BulkLength)? else {
        return Ok(None);
    };
    if size as u64 > limits.bulk_bytes as u64 {
        return Err(too_long(size, limits));
    }
    let end = start + size as usize;
    match (input.get(end..end + 2), u32::try_from(end)) {
        (_, Err(_)) => Err(ProtocolError::BulkLength),
        (None, _) => Ok(None),
        (Some(b"\r\n"), Ok(end)) => Ok(Some(Span {
            start: start as u32,
            end,
        })),
        (Some(_), _) => Err(ProtocolError::LineEnd),
    }
}

/// Reads the number at `at`, and returns it with the offset after its CRLF.
#[inline(always)]
fn length(
    input: &[u8],
    at: usize,
    invalid: ProtocolError,
) -> Result<Option<(i64, usize)>, ProtocolError> {
    let digit = |byte: &u8| i64::from(byte - b'0');
    match &input[at..] {
        [ones @ b'0'..=b'9', b'\r', b'\n', ..] => Ok(Some((digit(ones), at + 3))),
        [tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Ok(Some((digit(tens) * 10 + digit(ones), at + 4)))
        }
        _ => any_length(input, at, invalid),
    }
}

#[inline(never)]
fn any_length(
    input: &[u8],
    at: usize,
    invalid: ProtocolError,
) -> Result<Option<(i64, usize)>, ProtocolError> {
    let rest = &input[at..];
    let mut line = rest.iter().take(MAX_DIGITS + 1);
    let end = match line.position(|byte| matches!(byte, b'\r' | b'\n')) {
        Some(end) if rest[end] == b'\r' => end,
        None if rest.len() <= MAX_DIGITS => return Ok(None),
        _ => return Err(invalid),
    };
    match rest.get(end + 1) {
        None => Ok(None),
        Some(b'\n') => Ok(Some((
            parse_integer(&rest[..end]).ok_or(invalid)?,
            at + end + 2,
        ))),
        Some(_) => Err(ProtocolError::LineEnd),
    }
}

#[cold]
fn too_many(count: i64, limits: ParseLimits) -> ProtocolError {
    match count {
        0x8000_0000.. => ProtocolError::ArrayLength,
        _ if limits == ParseLimits::BEFORE_LOGIN => ProtocolError::TooManyBeforeLogin,
        _ => ProtocolError::TooManyArguments,
    }
}

#[cold]
fn too_long(size: i64, limits: ParseLimits) -> ProtocolError {
    match size {
        ..0 => ProtocolError::BulkLength,
        _ if limits == ParseLimits::BEFORE_LOGIN => ProtocolError::TooLongBeforeLogin,
        _ => ProtocolError::BulkTooLong,
    }
}
