//! Tells whose calls the lines of one server are.
//!
//! A script's calls follow its request with nothing between them, and its fence comes next on the
//! same connection. For a `learn` user the fence ends in a label: the ticket, sealed with the
//! request. So with any other request, a label gives a ticket that is nobody's.

use std::collections::{HashSet, VecDeque};

use super::lines::{Line, Seal};
use crate::acl::{ScriptCall, Ticket};
use crate::catalog::{Catalog, Reach};
use crate::client::Call;
use crate::resp::{OwnedRequest, is_fence_word};

/// Beyond so many bytes of one run's calls, only those of a new kind are kept, up to twice as many.
const RUN_BYTES: usize = 256 << 10;
/// A script's fence is seldom far behind. Scripts that did not come through a proxy have none.
const MOST_OPEN: usize = 4;
const LABEL_MARK: u8 = b'/';

/// What the fence behind this script ends in.
pub(in crate::upstream) fn label(script: &Call<'_>) -> Option<Box<str>> {
    let sealed = script.ticket()?.to_bits() ^ Seal::of(script.request());
    Some(format!("{}{sealed:032x}", char::from(LABEL_MARK)).into())
}

/// One run of a script.
pub struct Run {
    address: Vec<u8>,
    seal: u128,
    pub calls: Vec<ScriptCall>,
    pub is_whole: bool,
    bytes: usize,
    /// The commands and first arguments, without their digits, of the calls beyond `RUN_BYTES`.
    kinds: HashSet<Vec<u8>>,
}

impl Run {
    fn add(&mut self, words: &[Vec<u8>], db: u32) {
        let kind = words
            .iter()
            .take(2)
            .flatten()
            .filter(|byte| !byte.is_ascii_digit());
        if self.bytes > 2 * RUN_BYTES {
            self.is_whole = false;
        } else if self.bytes <= RUN_BYTES || self.kinds.insert(kind.copied().collect()) {
            let request = OwnedRequest::from_args(words);
            self.bytes += size_of::<ScriptCall>() + request.footprint();
            self.calls.push(ScriptCall { request, db });
        }
    }
}

/// The runs whose fences are yet to come.
#[derive(Default)]
pub struct Runs {
    open: VecDeque<Run>,
    /// Only calls have come since the last one's request.
    is_running: bool,
}

impl Runs {
    /// Returns a run that a label has just ended.
    pub fn take(&mut self, line: Line, catalog: &Catalog) -> Option<(Ticket, Run)> {
        let (address, words, seal) = match line {
            Line::Request {
                address,
                words,
                seal,
            } => (address, words, seal),
            Line::Call { db, words } if self.is_running => {
                self.open.back_mut()?.add(&words, db);
                return None;
            }
            Line::Call { .. } | Line::Status | Line::Error(_) => return None,
        };
        let command = catalog.find(words.first()?);
        self.is_running = command.is_some_and(|command| command.reach == Reach::Script);
        let fence = words.get(1).filter(|word| is_fence_word(word));
        if !self.is_running && fence.is_none() {
            return None;
        }
        let earlier = self.open.iter().position(|run| run.address == address);
        let earlier = earlier.and_then(|at| self.open.remove(at));
        if self.is_running {
            if self.open.len() == MOST_OPEN {
                self.open.pop_front();
            }
            self.open.push_back(Run {
                address,
                seal,
                calls: Vec::new(),
                is_whole: true,
                bytes: 0,
                kinds: HashSet::new(),
            });
            return None;
        }
        let (run, label) = (earlier?, fence?.rsplit(|byte| *byte == LABEL_MARK).next()?);
        let sealed = u128::from_str_radix(str::from_utf8(label).ok()?, 16).ok()?;
        Some((Ticket::from_bits(sealed ^ run.seal), run))
    }

    pub fn is_running(&self) -> bool {
        self.is_running
    }
}

#[cfg(test)]
mod tests {
    use super::super::lines::LineReader;
    use super::*;

    const TICKET: u128 = 77;

    /// The keys that the holder of `TICKET` is told of, when `script` is what it sent.
    fn told(script: &[&[u8]], lines: &str, chunk: usize) -> Vec<Vec<u8>> {
        let sealed = TICKET ^ Seal::of(OwnedRequest::from_args(script).as_request());
        let fence = format!(r#""ECHO" "respgate:fence:0/{sealed:032x}""#);
        let line = |text: &str| format!("+1.5 {}\r\n", text.trim().replace("FENCE", &fence));
        let stream: String = lines.lines().map(line).collect();
        let (mut reader, mut runs, mut keys) = (LineReader::default(), Runs::default(), Vec::new());
        for mut input in stream.as_bytes().chunks(chunk) {
            while let Some(line) = reader.next(&mut input) {
                let ended = runs.take(line, &Catalog::built_in());
                let own = ended.filter(|(ticket, _)| ticket.to_bits() == TICKET);
                let calls = own.iter().flat_map(|(_, run)| &run.calls);
                keys.extend(calls.map(|call| call.request.as_request().arg(1).to_vec()));
            }
        }
        keys
    }

    #[test]
    fn a_run_is_read_in_pieces_of_any_size_and_across_others_requests() {
        let lines = r#"[0 [::1]:7] "EVAL" "a\r\n\"\\\xff\a" "0" ""
            [0 lua] "get" "] \"\x00\t"
            [0 [::1]:8] "EVAL" "other" "0"
            [0 lua] "get" "secret"
            [0 [::1]:7] FENCE"#;
        for chunk in 1..200 {
            let script: &[&[u8]] = &[b"EVAL", b"a\r\n\"\\\xff\x07", b"0", b""];
            assert_eq!(told(script, lines, chunk), [b"] \"\0\t"]);
        }
    }

    #[test]
    fn clients_with_one_address_are_not_told_of_each_others_calls() {
        for lines in [
            r#"[0 unix:/s] "EVAL" "own" "0"
            [0 unix:/s] "EVAL" "other" "0"
            [0 lua] "get" "secret"
            [0 unix:/s] FENCE"#,
            r#"[0 unix:/s] "EVAL" "own" "0"
            [0 unix:/s] "RENAMED" "other" "0"
            [0 lua] "get" "secret"
            [0 unix:/s] FENCE"#,
            r#"[0 unix:/s] "EVAL" "own0" ""
            [0 lua] "get" "secret"
            [0 unix:/s] FENCE"#,
        ] {
            assert!(
                told(&[b"EVAL", b"own", b"0"], lines, 64).is_empty(),
                "{lines}"
            );
        }
    }
}
