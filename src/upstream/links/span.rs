//! Makes exactly one clean reply of the bytes that a script has caused, whatever they are.

use std::borrow::Cow;

use memchr::memchr2_iter;

use crate::catalog::Verb;
use crate::client::Unasked;
use crate::resp::{Frame, write_error};

const GARBLED: &[u8] = b"ERR the request was executed, but its reply is garbled";

/// A push may be hidden among the bytes, or forged by them. The link cannot go on.
#[derive(Debug, PartialEq)]
pub(in crate::upstream) struct Doubt;

/// A script's reply, and the pushes around it.
#[derive(Default)]
pub(in crate::upstream) struct Span<'a> {
    pub before: Vec<Frame<'a>>,
    pub reply: Cow<'a, [u8]>,
    pub after: Vec<Frame<'a>>,
    /// The reply is an error of the proxy's making.
    pub was_garbled: bool,
}

/// Whether it is a message, an invalidation or a line of `MONITOR`: what changes no state.
pub(super) fn is_unasked(frame: Frame<'_>, unasked: Unasked) -> bool {
    match frame.kind() {
        b'>' => unasked != Unasked::Nothing && frame.looks_unasked(),
        _ => unasked == Unasked::PushesAndMonitorLines && frame.is_monitor_line(),
    }
}

/// Whether a push that the proxy knows begins anywhere in `bytes`.
fn holds_push(bytes: &[u8], unasked: Unasked) -> bool {
    memchr2_iter(b'>', b'+', bytes).any(|at| {
        let frame = Frame(&bytes[at..]);
        match frame.0 {
            [b'>', _, b'\r', b'\n', b'$', ..] => {
                is_unasked(frame, unasked) || frame.topic().and_then(Verb::confirmed_by).is_some()
            }
            [b'+', ..] if at == 0 || bytes[at - 1] == b'\n' => is_unasked(frame, unasked),
            _ => false,
        }
    })
}

impl<'a> Span<'a> {
    pub fn read(bytes: &'a [u8], unasked: Unasked) -> Result<Self, Doubt> {
        let is_amid_pushes = unasked != Unasked::Nothing;
        if is_amid_pushes && holds_push(bytes, unasked) {
            return Self::read_amid_pushes(bytes, unasked).ok_or(Doubt);
        } else if Frame(bytes).is_clean_reply() {
            return Ok(Self {
                reply: bytes.into(),
                ..Self::default()
            });
        }
        let message = match bytes.strip_prefix(b"-") {
            // What follows its first line could be a push that the proxy does not know.
            Some(error) if is_amid_pushes => error.split(|b| b"\r\n".contains(b)).next(),
            error => error.map(<[u8]>::trim_ascii_end),
        };
        let mut reply = Vec::new();
        write_error(&mut reply, message.unwrap_or(GARBLED));
        Ok(Self {
            reply: reply.into(),
            was_garbled: true,
            ..Self::default()
        })
    }

    /// If no frame has a push inside it, every real push is a frame of its own and will be checked.
    /// One that is forged is checked too, and reaches only its forger.
    fn read_amid_pushes(bytes: &'a [u8], unasked: Unasked) -> Option<Self> {
        let (mut span, mut length) = (Self::default(), 0);
        for frame in Frame::all_in(bytes) {
            length += frame.0.len();
            match (is_unasked(frame, unasked), span.reply.is_empty()) {
                _ if holds_push(&frame.0[1..], unasked) => return None,
                (true, _) if !frame.is_clean() => return None,
                (true, true) => span.before.push(frame),
                (true, false) => span.after.push(frame),
                (false, true) if frame.is_clean_reply() => span.reply = frame.0.into(),
                (false, _) => return None,
            }
        }
        (length == bytes.len() && !span.reply.is_empty()).then_some(span)
    }
}

#[cfg(test)]
mod tests {
    use bstr::ByteSlice;

    use super::*;

    const HIDDEN: &[u8] = b">2\r\n$10\r\ninvalidate\r\n*1\r\n$6\r\nsecret\r\n";
    const PIECES: &str = "-ERR a|+OK|:1|\r\n|\r\n|\r\n|\n|\r|*1|*2|*3|>2|>3|$1|$6|$37|$39|x|_|%1|\
                          $7\r\nmessage\r\n|$11\r\nunsubscribe\r\n|>3\r\n$7\r\nmessage\r\n$1\r\nc\r\n";

    #[test]
    fn no_bytes_hide_a_push_or_make_other_than_one_reply() {
        let pieces: Vec<_> = PIECES.split('|').collect();
        let (mut random, mut passed) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..100_000 {
            let forged: String = (0..random.usize(..7))
                .map(|_| *random.choice(&pieces).unwrap())
                .collect();
            let alone = Span::read(forged.as_bytes(), Unasked::Nothing).unwrap();
            assert!(Frame(&alone.reply).is_clean_reply(), "{forged:?}");
            assert!(alone.before.is_empty() && alone.after.is_empty());

            let bytes = [forged.as_bytes(), HIDDEN].concat();
            if let Ok(span) = Span::read(&bytes, Unasked::Pushes) {
                assert!(Frame(&span.reply).is_clean_reply(), "{forged:?}");
                assert!(!span.reply.contains_str("secret"), "{forged:?}");
                assert_eq!(span.after.last(), Some(&Frame(HIDDEN)), "{forged:?}");
                passed += 1;
            }
        }
        assert!(passed > 100);
    }
}
