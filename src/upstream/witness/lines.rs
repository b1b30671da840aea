//! Reads the lines of `MONITOR` as they come, in bounded memory however long they are.
//!
//! Servers write every argument in quotes, with escapes for all but printable ASCII, so no client
//! can forge a line or a part of one.

use bstr::ByteSlice;

use crate::client::digest_in;
use crate::hash::Sha1;
use crate::resp::Request;

/// Of a longer argument the rest is dropped. It is more than decides a name's shape, with the
/// prefix of a namespace before it.
const LONGEST_WORD: usize = 384;
/// Lua's stack holds no more arguments than this.
const MOST_WORDS: usize = 8192;
const LONGEST_HEAD: usize = 256;

/// A digest of a request's script and arguments. It is the same for `EVAL` and `EVALSHA`, since one
/// may become the other on the way to a Cluster.
#[derive(Default)]
pub(in crate::upstream) struct Seal {
    hash: Sha1,
    arguments: usize,
}

impl Seal {
    pub fn of(request: Request<'_>) -> u128 {
        let mut seal = Self::default();
        for argument in request.args_from(0) {
            seal.hash.update(argument);
            seal.end_argument(argument, argument.len());
        }
        seal.finish()
    }

    /// `start` is the whole argument, unless that is long.
    fn end_argument(&mut self, start: &[u8], length: usize) {
        match self.arguments {
            0 => self.hash = Sha1::default(),
            1 => {
                let of_text = std::mem::take(&mut self.hash).finish();
                self.hash.update(digest_in(start).unwrap_or(of_text));
            }
            _ => self.hash.update((length as u64).to_le_bytes()),
        }
        self.arguments += 1;
    }

    fn finish(self) -> u128 {
        let digest = self.hash.finish();
        (digest.iter().take(16)).fold(0, |bits, byte| (bits << 8) | u128::from(*byte))
    }
}

/// What a server sends to a monitor.
#[derive(Debug, PartialEq)]
pub enum Line {
    /// A reply to the monitor itself.
    Status,
    Error(String),
    /// A client's request, with its first two words.
    Request {
        address: Vec<u8>,
        words: Vec<Vec<u8>>,
        seal: u128,
    },
    /// A script's call.
    Call {
        db: u32,
        words: Vec<Vec<u8>>,
    },
}

#[derive(Clone, Copy, Default)]
enum Place {
    /// Before the first quote: `+TIME [DB ADDRESS] `.
    #[default]
    Head,
    Between,
    Quoted,
    Escape,
    /// After `\x`, with the first digit once that has come.
    Hex(Option<u8>),
}

/// The line that is being read.
#[derive(Default)]
pub struct LineReader {
    place: Place,
    head: Vec<u8>,
    words: Vec<Vec<u8>>,
    word: Vec<u8>,
    length: usize,
    seal: Seal,
}

impl LineReader {
    /// Takes bytes off `input` until a line is whole.
    pub fn next(&mut self, input: &mut &[u8]) -> Option<Line> {
        while let [byte, rest @ ..] = *input {
            if let Place::Quoted = self.place
                && let plain @ 1.. = input.find_byteset("\"\\").unwrap_or(input.len())
            {
                self.add(&input[..plain]);
                *input = &input[plain..];
                continue;
            }
            *input = rest;
            self.place = match (self.place, byte) {
                (Place::Head | Place::Between, b'\n') => {
                    return Some(std::mem::take(self).finish());
                }
                (Place::Head, b'"') if self.head.starts_with(b"+") => Place::Quoted,
                (Place::Head, _) => {
                    self.head
                        .extend((self.head.len() < LONGEST_HEAD).then_some(byte));
                    Place::Head
                }
                (Place::Between, b'"') => Place::Quoted,
                (Place::Between, _) => Place::Between,
                (Place::Quoted, b'"') => self.end_word(),
                (Place::Quoted, _) => Place::Escape,
                (Place::Escape, b'x') => Place::Hex(None),
                (Place::Escape, _) => self.add(&[match byte {
                    b'n' => b'\n',
                    b'r' => b'\r',
                    b't' => b'\t',
                    b'a' => 7,
                    b'b' => 8,
                    _ => *byte,
                }]),
                (Place::Hex(high), _) => {
                    let digit = char::from(*byte).to_digit(16).unwrap_or_default() as u8;
                    high.map_or(Place::Hex(Some(digit)), |high| {
                        self.add(&[(high << 4) | digit])
                    })
                }
            };
        }
        None
    }

    fn is_call(&self) -> bool {
        self.head.ends_with(b" lua] ")
    }

    fn add(&mut self, bytes: &[u8]) -> Place {
        self.word
            .extend(bytes.iter().take(LONGEST_WORD - self.word.len()));
        self.length += bytes.len();
        if !self.is_call() {
            self.seal.hash.update(bytes);
        }
        Place::Quoted
    }

    fn end_word(&mut self) -> Place {
        self.seal
            .end_argument(&self.word, std::mem::take(&mut self.length));
        if self.words.len() < if self.is_call() { MOST_WORDS } else { 2 } {
            self.words.push(self.word.clone());
        }
        self.word.clear();
        Place::Between
    }

    fn finish(self) -> Line {
        if let Some(error) = self.head.strip_prefix(b"-") {
            return Line::Error(error.trim_ascii().to_str_lossy().into());
        }
        let origin =
            (self.head.split_once_str(" [")).and_then(|(_, rest)| rest.split_once_str(" "));
        let origin =
            origin.and_then(|(db, address)| Some((db.to_str().ok()?.parse().ok()?, address)));
        match origin.filter(|_| !self.words.is_empty()) {
            Some((db, _)) if self.is_call() => Line::Call {
                db,
                words: self.words,
            },
            Some((_, address)) => Line::Request {
                address: address.into(),
                words: self.words,
                seal: self.seal.finish(),
            },
            None => Line::Status,
        }
    }
}
