//! Format 2 of the stored policy: a snapshot, and the edits that were appended to it since. It is
//! one string, so no part of it can be lost, restored or deleted without the others.
//!
//! ```text
//! respgate-policy 2 TEXT-LENGTH PAST-LENGTH SHA-256 CHECK
//! TEXT
//! after WRITTEN HORIZON RUN:REVISION... CHECK      \ the past: what
//! REVISION RUN WRITTEN DEED WORD... CHECK          / TEXT was made of
//! REVISION RUN WRITTEN DEED WORD... CHECK          the log: edits to apply to it
//! ```
//!
//! - TEXT is as in format 1, and SHA-256 is its hash.
//! - Every other line is percent-encoded words. CHECK is the first 16 hex digits of the SHA-256 of
//!   what stands before it and its space. Numbers are decimal.
//! - The `after` line is the ancestry of the changes that have no line of their own.
//! - DEED is `seed`, `replace`, `void`, `merge FAULT...`, or an edit: `setuser`, `setrole`,
//!   `deluser` or `delrole`, then `resetchannels` or `allchannels` as the default under which it
//!   was made, then its arguments, with hashes in place of passwords.
//!
//! A proxy that knows only format 1 takes any other first line for damage, and overwrites it. This
//! one makes it leave the store alone, and report that it is out of step.

use std::borrow::Cow;
use std::str::FromStr;

use bstr::ByteSlice;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_encode};

use super::history::{Ancestry, Change, Deed, History, Stamp};
use crate::acl::Edit;
use crate::hash::sha256;

pub(super) const MAGIC: &str = "respgate-policy";
pub(super) const FORMAT: u32 = 2;
/// CHECK, and the end of the line.
pub(super) const SEAL: usize = 17;

const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');
const CHANNEL_DEFAULTS: [&str; 2] = ["resetchannels", "allchannels"];

/// Where the parts of a stored value are.
pub(super) struct Header {
    pub text_start: usize,
    pub past_start: usize,
    pub log_start: usize,
    text_hash: Vec<u8>,
}

impl Header {
    /// `start` is any part of the value that begins with its first line.
    pub fn decode(start: &[u8]) -> Option<Self> {
        let first = start.lines_with_terminator().next()?;
        let [magic, format, text, past, text_hash] = <[_; 5]>::try_from(words(first)?).ok()?;
        let past_start = first.len().checked_add(number(&text)?)?;
        let header = Self {
            text_start: first.len(),
            past_start,
            log_start: past_start.checked_add(number(&past)?)?,
            text_hash,
        };
        (magic == MAGIC.as_bytes() && number(&format) == Some(FORMAT)).then_some(header)
    }

    pub fn text_in<'a>(&self, value: &'a [u8]) -> Option<&'a [u8]> {
        let text = value.get(self.text_start..self.past_start)?;
        (hex::encode(sha256(text)).as_bytes() == self.text_hash).then_some(text)
    }

    /// `rest` is all that follows the text. Gives the past, and the log's bytes.
    pub fn past_in<'a>(&self, rest: &'a [u8]) -> Option<(History, &'a [u8])> {
        let (past, log) = rest.split_at_checked(self.log_start - self.past_start)?;
        let mut lines = past.lines_with_terminator();
        let mut history = History::default();
        let (forgotten, written) = decode_ancestry(lines.next()?)?;
        history.absorb(&forgotten, written);
        for line in lines {
            history.push(decode_change(line)?);
        }
        (!history.is_empty()).then_some((history, log))
    }
}

/// A value with an empty log. `text` is the policy at the head of `history`.
pub(super) fn encode_snapshot(text: &[u8], history: &History) -> Vec<u8> {
    let (forgotten, written) = history.forgotten();
    let mut past = encode_ancestry(forgotten, written);
    past.extend(history.changes().flat_map(|change| encode_change(change)));
    let header = line([
        MAGIC.to_owned(),
        FORMAT.to_string(),
        text.len().to_string(),
        past.len().to_string(),
        hex::encode(sha256(text)),
    ]);
    [&header, text, &past].concat()
}

/// The edits that continue from `head`, and whether nothing else follows them.
pub(super) fn decode_log(log: &[u8], mut head: Stamp) -> (Vec<Change>, bool) {
    let mut edits = Vec::new();
    for line in log.lines_with_terminator() {
        let Some(edit) = decode_change(line).filter(|change| change.continues(head)) else {
            return (edits, false);
        };
        head = edit.stamp;
        edits.push(edit);
    }
    (edits, true)
}

pub(super) fn encode_ancestry(ancestry: &Ancestry, written: u64) -> Vec<u8> {
    let start = [
        "after".into(),
        written.to_string(),
        ancestry.horizon.to_string(),
    ];
    let runs = (ancestry.stamps()).map(|Stamp { revision, run }| format!("{run}:{revision}"));
    line(start.into_iter().chain(runs))
}

pub(super) fn decode_ancestry(line: &[u8]) -> Option<(Ancestry, u64)> {
    let words = words(line)?;
    let [keyword, written, horizon, runs @ ..] = &words[..] else {
        return None;
    };
    let run = |word: &Vec<u8>| {
        let (run, revision) = word.split_once_str(":")?;
        number(run).zip(number(revision))
    };
    let ancestry = Ancestry {
        runs: runs.iter().map(run).collect::<Option<_>>()?,
        horizon: number(horizon)?,
    };
    (keyword == b"after").then_some((ancestry, number(written)?))
}

pub(super) fn encode_change(change: &Change) -> Vec<u8> {
    let numbers = [change.stamp.revision, change.stamp.run, change.written];
    let mut words: Vec<Cow<'_, [u8]>> = numbers.map(|n| n.to_string().into_bytes().into()).into();
    match &change.deed {
        Deed::Seed => words.push(b"seed".into()),
        Deed::Replace => words.push(b"replace".into()),
        Deed::Void => words.push(b"void".into()),
        Deed::Merge(faults) => {
            words.push(b"merge".into());
            words.extend(faults.iter().map(|fault| fault.as_bytes().into()));
        }
        Deed::Edit(edit, all_channels) => {
            let (verb, name, rest) = match edit {
                Edit::SetUser { name, rules } => ("setuser", Some(name), rules),
                Edit::SetRole { name, rules } => ("setrole", Some(name), rules),
                Edit::DeleteUsers(names) => ("deluser", None, names),
                Edit::DeleteRoles(names) => ("delrole", None, names),
            };
            let default = CHANNEL_DEFAULTS[usize::from(*all_channels)];
            words.extend([verb, default].map(|word| word.as_bytes().into()));
            words.extend(name.into_iter().chain(rest).map(Cow::from));
        }
    }
    line(words)
}

fn decode_change(line: &[u8]) -> Option<Change> {
    let mut words = words(line)?.into_iter();
    let mut next_number = || number(&words.next()?);
    let (revision, run, written) = (next_number()?, next_number()?, next_number()?);
    let deed = match &words.next()?[..] {
        b"seed" => Deed::Seed,
        b"replace" => Deed::Replace,
        b"void" => Deed::Void,
        b"merge" => Deed::Merge(words.map(|fault| fault.to_str_lossy().into()).collect()),
        verb => {
            let default = words.next()?;
            let default = (CHANNEL_DEFAULTS.iter()).position(|one| one.as_bytes() == default)?;
            let edit = match verb {
                b"setuser" => Edit::SetUser {
                    name: words.next()?,
                    rules: words.collect(),
                },
                b"setrole" => Edit::SetRole {
                    name: words.next()?,
                    rules: words.collect(),
                },
                b"deluser" => Edit::DeleteUsers(words.collect()),
                b"delrole" => Edit::DeleteRoles(words.collect()),
                _ => return None,
            };
            Deed::Edit(edit, default == 1)
        }
    };
    Some(Change {
        stamp: Stamp { revision, run },
        written,
        deed,
    })
}

fn line(words: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<u8> {
    let escape = |word: &[u8]| percent_encode(word, ESCAPED).to_string();
    let mut line = bstr::join(" ", words.into_iter().map(|word| escape(word.as_ref())));
    line.extend(format!(" {}\n", check(&line)).bytes());
    line
}

fn words(line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let (words, sum) = line.strip_suffix(b"\n")?.rsplit_once_str(" ")?;
    let unescaped = words
        .split_str(" ")
        .map(|word| percent_decode(word).collect());
    (check(words).as_bytes() == sum).then(|| unescaped.collect())
}

fn check(words: &[u8]) -> String {
    hex::encode(&sha256(words)[..SEAL / 2])
}

fn number<T: FromStr>(word: &[u8]) -> Option<T> {
    word.to_str().ok()?.parse().ok()
}
