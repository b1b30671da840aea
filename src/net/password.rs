//! A password file.
//!
//! A password may be any bytes, so only the server can tell whether a file is UTF-16 or binary,
//! and whether a space at its end is meant. Each reading is tried, and the one that works is kept.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use super::NetError;
use super::files::{Contents, NamedFile, Recipe};
use crate::acl::decode;

/// The recipe for a password.
pub struct PasswordFile(pub NamedFile);

/// The passwords that a file may mean.
pub struct Readings {
    /// At least one, the likeliest first.
    all: Vec<Arc<[u8]>>,
    chosen: AtomicUsize,
    /// What is odd about the file, and may be why a server refuses it.
    pub(super) doubt: Option<&'static str>,
    was_refused: AtomicBool,
}

impl Recipe for PasswordFile {
    type Value = Readings;
    const NAME: &'static str = "the password";
    const KEPT: &'static str = "the previous password stays in use";

    fn files(&self) -> Vec<&NamedFile> {
        vec![&self.0]
    }

    fn make(&self, contents: &Contents, previous: Option<&Readings>) -> Result<Readings, NetError> {
        let readings = Readings::of(contents.of(&self.0)?, previous.is_some());
        readings.map_err(|cause| self.0.unusable(cause))
    }
}

impl Readings {
    /// A blank or damaged file may be a binary password, but a change to one is rather a mishap.
    fn of(bytes: &[u8], is_change: bool) -> Result<Self, &'static str> {
        let literal = without_line_end(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes));
        let text = decode(bytes);
        let is_marked = matches!(
            bytes,
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, 0, 0xfe, ..]
        );
        let damage = text.as_ref().err().copied().filter(|_| is_marked);
        let text = text.as_deref().unwrap_or(literal);
        if literal.is_empty() || (is_change && text.trim_ascii().is_empty()) {
            return Err("it is empty, and should hold a password");
        }
        if let Some(damage) = damage.filter(|_| is_change) {
            return Err(damage);
        }
        let (line, word) = (without_line_end(text), text.trim_ascii());
        let is_wide = bytes.contains(&0) && !text.contains(&0);
        let order = match is_wide {
            true => [line, word, literal],
            false => [literal, line, word],
        };
        let mut all: Vec<Arc<[u8]>> = Vec::new();
        for reading in order {
            if !reading.is_empty() && all.iter().all(|other| **other != *reading) {
                all.push(reading.into());
            }
        }
        Ok(Self {
            all,
            chosen: AtomicUsize::new(0),
            doubt: damage.or(oddity(word)),
            was_refused: AtomicBool::new(false),
        })
    }

    /// The one that a server has last accepted comes first.
    pub(super) fn in_order(&self) -> impl Iterator<Item = &Arc<[u8]>> {
        let (before, rest) = self.all.split_at(self.chosen.load(Relaxed));
        rest.iter().chain(before)
    }

    /// True if another was the first until now.
    pub(super) fn choose(&self, accepted: &[u8]) -> bool {
        let index = self.all.iter().position(|reading| **reading == *accepted);
        index.is_some_and(|index| self.chosen.swap(index, Relaxed) != index)
    }

    /// True the first time.
    pub(super) fn note_refusal(&self) -> bool {
        !self.was_refused.swap(true, Relaxed)
    }
}

fn oddity(password: &[u8]) -> Option<&'static str> {
    if str::from_utf8(password).is_err() {
        Some("it is not UTF-8, and a code page gives letters other bytes")
    } else {
        let has_lines = password.iter().any(|byte| b"\r\n".contains(byte));
        has_lines.then_some("it has several lines, which all count as the password")
    }
}

/// Editors and `echo` add one.
fn without_line_end(text: &[u8]) -> &[u8] {
    let line = text.strip_suffix(b"\n").unwrap_or(text);
    line.strip_suffix(b"\r").unwrap_or(line)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bytes_as_they_are_stay_among_the_readings() {
        let cases: [(&[u8], &[&[u8]]); 6] = [
            (b"\xef\xbb\xbfpw\r\n", &[b"pw"]),
            (b" pw \n", &[b" pw ", b"pw"]),
            (b"pw\r\n\x1a", &[b"pw\r\n\x1a", b"pw"]),
            (b"p\0w\0", &[b"pw", b"p\0w\0"]),
            (b"pw\0\xff", &[b"pw\0\xff"]),
            (b"\xff\xfex", &[b"\xff\xfex"]),
        ];
        for (file, expected) in cases {
            let readings = Readings::of(file, false).unwrap();
            let found: Vec<&[u8]> = readings.in_order().map(|reading| &**reading).collect();
            assert_eq!(found, expected);
        }
    }

    #[test]
    fn a_change_to_a_blank_or_cut_file_is_refused() {
        for file in [&b""[..], b"\n", b" \n\n", b"\xff\xfe", b"\xff\xfep\0w"] {
            assert!(Readings::of(file, true).is_err(), "{file:?}");
        }
    }
}
