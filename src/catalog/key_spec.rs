//! Key specs: where `COMMAND` says that a command's keys are.

use std::iter::StepBy;
use std::ops::Range;

use super::{Access, Command, Malformed};
use crate::resp::{Request, parse_integer};

/// Where some of a command's keys are, and what it does to them.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct KeySpec {
    pub access: Access,
    pub begin: Begin,
    pub extent: Extent,
    pub step: usize,
}

/// Where a key spec's keys begin.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Begin {
    Index(usize),
    /// After this word, searched for from that index on.
    Keyword(String, usize),
}

/// Where a key spec's keys end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Extent {
    /// The last key is this far behind the first.
    Fixed(usize),
    /// Up to the end, less this many arguments.
    AllBut(usize),
    /// The first of this many equal parts of the remaining arguments.
    Share(usize),
    /// An argument gives the number of keys. Both offsets count from the beginning.
    Counted { count_at: usize, first_at: usize },
}

impl KeySpec {
    /// The indexes of the keys.
    pub fn find(
        &self,
        command: &Command,
        request: Request<'_>,
    ) -> Result<StepBy<Range<usize>>, Malformed> {
        let count = request.count();
        let begin = match &self.begin {
            Begin::Index(index) => *index,
            Begin::Keyword(word, from) => {
                let mut found = (*from..count).filter(|index| request.is(*index, word));
                match (found.next(), found.next()) {
                    (None, _) => return Ok((0..0).step_by(1)),
                    (Some(index), None) => index + 1,
                    // One of the two may be a value, and the spec cannot say which.
                    (Some(_), Some(_)) => return Err(Malformed::SYNTAX),
                }
            }
        };
        let keys = match self.extent {
            Extent::Fixed(last) => begin..count.min(begin + last + 1),
            Extent::AllBut(tail) => begin..count.saturating_sub(tail),
            Extent::Share(parts) => begin..begin + count.saturating_sub(begin).div_ceil(parts),
            Extent::Counted { count_at, first_at } => {
                let first = begin + first_at;
                let room = count.saturating_sub(first) / self.step;
                let keys = key_count(command, request.arg(begin + count_at), room)?;
                first..first + keys * self.step
            }
        };
        Ok(keys.step_by(self.step))
    }
}

fn key_count(command: &Command, text: &[u8], room: usize) -> Result<usize, Malformed> {
    let is_script = command.reach == super::Reach::Script;
    let count = parse_integer(text).ok_or(Malformed::NOT_AN_INTEGER)?;
    match usize::try_from(count) {
        Ok(count) if count <= room => Ok(count),
        Ok(_) if is_script => Err(Malformed(
            "ERR Number of keys can't be greater than number of args",
        )),
        Ok(_) => Err(Malformed::SYNTAX),
        Err(_) if is_script => Err(Malformed("ERR Number of keys can't be negative")),
        Err(_) => Err(Malformed("ERR numkeys should be greater than 0")),
    }
}
