//! From the bytes of a file, however it was saved, to lines and words.

use std::borrow::Cow;
use std::ops::Range;

use bstr::ByteSlice;

use crate::acl::rules::{is_keyword, is_space};
use crate::resp::split_words;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
/// DOS's end-of-file mark, which `copy` still appends.
const END_MARK: &[u8] = b"\x1a";

/// No rule holds a NUL. A file with one is damaged, and once saved it could pass for UTF-16.
pub fn decode(bytes: &[u8]) -> Result<Vec<u8>, &'static str> {
    let text = to_utf8(bytes)?;
    match text.contains(&0) {
        true => Err("the file holds a NUL byte, so it is damaged or not text"),
        false => Ok(text),
    }
}

/// Turns UTF-16 into UTF-8. Other bytes stay as they are, since names and patterns are binary.
fn to_utf8(bytes: &[u8]) -> Result<Vec<u8>, &'static str> {
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err("the file is in UTF-32"),
        [0xff, 0xfe, ..] | [1..=0xff, 0, _, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0xff, 0, ..] => u16::from_be_bytes,
        _ => return Ok(without_marks(bytes).into()),
    };
    let (pairs, odd) = bytes.as_chunks::<2>();
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    match text {
        Ok(text) if odd.is_empty() => Ok(without_marks(text.as_bytes()).into()),
        _ => Err("the file starts as UTF-16 but is not valid UTF-16"),
    }
}

fn without_marks(text: &[u8]) -> &[u8] {
    let text = text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text);
    text.strip_suffix(END_MARK).unwrap_or(text)
}

/// Each line, and its ending. A lone CR ends one too, or a comment could swallow a `deny`.
pub fn lines(mut text: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    std::iter::from_fn(move || {
        let end = memchr::memchr2(b'\n', b'\r', text).unwrap_or(text.len());
        let (line, rest) = text.split_at(end);
        let ending_length = match rest {
            [] if line.is_empty() => return None,
            [] => 0,
            [b'\r', b'\r', b'\n', ..] => 3,
            [b'\r', b'\n', ..] => 2,
            _ => 1,
        };
        let (ending, rest) = rest.split_at(ending_length);
        text = rest;
        Some((line, ending))
    })
}

/// One line of a policy file.
pub struct Line<'a> {
    /// From 1.
    pub number: usize,
    text: Cow<'a, [u8]>,
    /// The columns that stand before `text` in the file.
    margin: usize,
    spans: Vec<Range<usize>>,
}

impl<'a> Line<'a> {
    pub fn new(number: usize, raw: &'a [u8]) -> Self {
        // Joining files leaves byte-order marks in the middle.
        let raw = raw.strip_prefix(BYTE_ORDER_MARK).unwrap_or(raw);
        let (margin, text) = pasted(raw).map_or((0, raw.into()), |(at, text)| (at, text.into()));
        let mut line = Self {
            number,
            text,
            margin,
            spans: Vec::new(),
        };
        line.split();
        if matches!(line.words()[..], [prompt, acl, list] if prompt.ends_with(b">")
            && is_keyword(acl, "acl") && is_keyword(list, "list"))
        {
            line.spans.clear();
        }
        line
    }

    fn split(&mut self) {
        let text = &*self.text;
        // In Redis's own lines a backslash does not join two words.
        let mut has_escapes = false;
        let mut at = 0;
        loop {
            at += text[at..].iter().take_while(|b| is_space(**b)).count();
            let start = at;
            while text.get(at).is_some_and(|byte| !is_space(*byte)) {
                let length = if has_escapes && text[at] == b'\\' {
                    2
                } else {
                    1
                };
                at = text.len().min(at + length);
            }
            match &text[start..at] {
                b"" | b"#" => return,
                [b'#', ..] if self.spans.is_empty() => return,
                word if self.spans.is_empty() => {
                    has_escapes = is_keyword(word, "allow") || is_keyword(word, "deny");
                }
                _ => {}
            }
            self.spans.push(start..at);
        }
    }

    pub fn words(&self) -> Vec<&[u8]> {
        let word = |span: &Range<usize>| &self.text[span.clone()];
        self.spans.iter().map(word).collect()
    }

    pub fn is_blank(&self) -> bool {
        self.spans.is_empty()
    }

    pub fn starts_with(&self, keyword: &str) -> bool {
        let first = self.spans.first();
        first.is_some_and(|span| is_keyword(&self.text[span.clone()], keyword))
    }

    /// The column of a word, from 1; behind the last word if there is no such word.
    pub fn column(&self, word: usize) -> usize {
        let offset = self.spans.get(word).map_or(self.end(), |span| span.start);
        self.margin + self.text[..offset].chars().count() + 1
    }

    /// The comment behind the last word, with the space before it.
    pub fn comment(&self) -> &[u8] {
        self.text[self.end()..].trim_ascii_end()
    }

    fn end(&self) -> usize {
        self.spans.last().map_or(0, |span| span.end)
    }
}

/// The text in `1) "user …"`, as redis-cli prints it, and the offset where it starts.
fn pasted(raw: &[u8]) -> Option<(usize, Vec<u8>)> {
    let line = raw.trim_ascii_start();
    let digits = line.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let quoted = match line[digits..].strip_prefix(b")") {
        Some(rest) if digits > 0 => rest.trim_ascii_start(),
        _ => line,
    };
    if !quoted.starts_with(b"\"") {
        return None;
    }
    let [text] = <[Vec<u8>; 1]>::try_from(split_words(quoted)?).ok()?;
    let is_one_line = text.find_byteset("\r\n").is_none();
    is_one_line.then_some((raw.len() - quoted.len() + 1, text))
}
