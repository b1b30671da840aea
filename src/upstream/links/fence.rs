//! Finds the true end of the reply to a script.
//!
//! Servers can quote a script's text in an error with its line breaks, so the bytes of that reply
//! may look like anything: several replies, a push, the start of something longer. They are
//! therefore never parsed to find its end. The upstream is asked to echo a word that no client can
//! guess right behind each script, in a transaction too, and the word is looked for in the raw bytes.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use memchr::memmem::Finder;
use smallvec::SmallVec;

use super::span::{Doubt, Span, is_unasked};
use crate::client::{Call, Unasked};
use crate::resp::{FENCE_MARK, Frame, write_header};
use crate::upstream::witness::label;

/// The command that repeats a word.
#[derive(Clone, Copy, Default, PartialEq)]
pub(in crate::upstream) enum Echo {
    #[default]
    Echo,
    /// For an upstream that lacks `ECHO`. It is refused while snapshots fail.
    Ping,
}

/// The words behind the scripts of one payload.
#[derive(Clone)]
pub(in crate::upstream) struct Fence {
    secret: RandomState,
    stretches: SmallVec<[Stretch; 1]>,
    unasked: Unasked,
}

/// What stands between one word and the one before.
#[derive(Clone)]
struct Stretch {
    /// Replies that are as they seem.
    trusted: usize,
    ends_in_script: bool,
    /// The end of its word, for whoever watches the upstream.
    label: Option<Box<str>>,
}

/// A word that no client can guess.
pub(super) fn fresh_word() -> String {
    format!("{FENCE_MARK}{:016x}", RandomState::new().hash_one(0))
}

/// A word as a bulk string, which is how it is sent and how it comes back.
struct Word {
    bytes: SmallVec<[u8; Fence::SIZE]>,
    header: usize,
}

impl Word {
    fn new(secret: u64, label: &str) -> Self {
        let mut digits = [0; 16];
        let _ = hex::encode_to_slice(secret.to_be_bytes(), &mut digits);
        let mut length = itoa::Buffer::new();
        let length = length.format(FENCE_MARK.len() + digits.len() + label.len());
        let mut bytes = SmallVec::new();
        let head: [&[u8]; 3] = [b"$", length.as_bytes(), b"\r\n"];
        let body = [FENCE_MARK.as_bytes(), &digits, label.as_bytes(), b"\r\n"];
        (head.iter().chain(&body)).for_each(|part| bytes.extend_from_slice(part));
        Self {
            bytes,
            header: length.len() + 3,
        }
    }

    /// Where it begins and ends. A searcher for each word would cost more than the search.
    fn find_in(&self, bytes: &[u8]) -> Option<(usize, usize)> {
        static MARKS: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(FENCE_MARK));
        let mut starts = (MARKS.find_iter(bytes)).filter_map(|at| at.checked_sub(self.header));
        let at = starts.find(|at| bytes[*at..].starts_with(&self.bytes))?;
        Some((at, at + self.bytes.len()))
    }
}

impl Fence {
    /// No command that asks for a word, and no answer to one, is longer.
    pub const SIZE: usize = 96;

    pub fn new(unasked: Unasked) -> Self {
        Self {
            secret: RandomState::new(),
            stretches: Default::default(),
            unasked,
        }
    }

    /// Asks for the next word, behind a script or else behind the trusted replies.
    pub fn raise(
        &mut self,
        trusted: usize,
        script: Option<&Call<'_>>,
        echo: Echo,
        out: &mut Vec<u8>,
    ) {
        out.extend_from_slice(match echo {
            Echo::Echo => b"*2\r\n$4\r\nECHO\r\n",
            Echo::Ping => b"*2\r\n$4\r\nPING\r\n",
        });
        self.stretches.push(Stretch {
            trusted,
            ends_in_script: script.is_some(),
            label: script.and_then(label),
        });
        out.extend_from_slice(&self.word(self.words() - 1).bytes);
    }

    pub fn words(&self) -> usize {
        self.stretches.len()
    }

    /// Each is new, since the upstream's slow log can show the earlier ones.
    fn word(&self, index: usize) -> Word {
        let label = (self.stretches.get(index)).and_then(|stretch| stretch.label.as_deref());
        Word::new(self.secret.hash_one(index), label.unwrap_or_default())
    }

    /// Where the last word's echo begins and ends in `bytes`, looking from `from` on.
    pub fn find_end(&self, bytes: &[u8], from: usize) -> Option<(usize, usize)> {
        let (at, end) = self.word(self.words() - 1).find_in(&bytes[from..])?;
        Some((from + at, from + end))
    }

    /// Reads all that came before the word of a lone request.
    pub fn read_lone<'a>(&self, bytes: &'a [u8]) -> Result<Span<'a>, Doubt> {
        Span::read(bytes, self.unasked)
    }

    /// Reads the reply to `EXEC`, up to the end of its last word. Returns it with one element for
    /// each of the client's commands, and the pushes that were among them.
    pub fn read_exec<'a>(&self, bytes: &'a [u8]) -> Result<(Vec<u8>, Vec<Frame<'a>>), Doubt> {
        let elements =
            (self.stretches.iter()).map(|one| one.trusted + usize::from(one.ends_in_script));
        let (mut reply, mut pushes) = (Vec::with_capacity(bytes.len()), Vec::new());
        write_header(&mut reply, b'*', elements.sum::<usize>());
        let mut rest = &bytes[Frame(bytes).header().len()..];
        for (index, stretch) in self.stretches.iter().enumerate() {
            let (at, end) = self.word(index).find_in(rest).ok_or(Doubt)?;
            let (mut part, mut wanted) = (&rest[..at], stretch.trusted);
            rest = &rest[end..];
            while wanted > 0 || (!stretch.ends_in_script && !part.is_empty()) {
                let frame = Frame::first_with_nested_pushes(part).ok_or(Doubt)?;
                part = &part[frame.0.len()..];
                if is_unasked(frame, self.unasked) {
                    pushes.push(frame);
                } else {
                    wanted = wanted.checked_sub(1).ok_or(Doubt)?;
                    let (element, nested) = frame.without_nested_pushes();
                    reply.extend(&*element);
                    pushes.extend(nested);
                }
            }
            if stretch.ends_in_script {
                let span = Span::read(part, self.unasked)?;
                // In RESP2 a message among the elements would look just the same.
                if span.was_garbled && self.unasked != Unasked::Nothing {
                    return Err(Doubt);
                }
                reply.extend(&*span.reply);
                pushes.extend(span.before.into_iter().chain(span.after));
            }
        }
        Ok((reply, pushes))
    }
}
