//! Which numbers of arguments a command takes, where the table and the upstream differ on that.

use std::ops::RangeInclusive;

use super::layout::ArgumentLayout;
use super::revision::Listed;
use super::{Flags, Reach, Verb};

/// The forms of one command, told apart by their numbers of arguments, the name included.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Forms {
    arity: i32,
    /// The upstream's arity, and what becomes of a request that only it admits.
    further: Option<(i32, Further)>,
    /// The forms of which it is known what they touch.
    readable: RangeInclusive<usize>,
}

/// What becomes of a form that the upstream admits and the table does not.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Further {
    Passed,
    /// The proxy has a part in the command, and would have to understand it.
    Refused,
    /// It is no form: an old server finds the mistake only when it runs the command.
    Mistaken,
}

impl Forms {
    pub fn of_arity(arity: i32) -> Self {
        Self {
            arity,
            further: None,
            readable: 0..=usize::MAX,
        }
    }

    /// For a command of the reference that the upstream lists too.
    pub fn revised(
        arity: i32,
        listed: Listed,
        (verb, reach, flags): (Verb, Reach, Flags),
        layout: ArgumentLayout,
    ) -> Self {
        let least = arity.unsigned_abs() as usize;
        // Key specs say where an argument is a key, and nothing says where one is a channel.
        let is_relayed =
            matches!(verb, Verb::Relay(_) | Verb::Blocking) && !flags.contains(Flags::PUBSUB);
        let (further, is_any_readable) = match () {
            () if !listed.is_detailed => (Further::Mistaken, true),
            () if layout.knows_every_option() => (Further::Passed, true),
            () if !is_relayed => (Further::Refused, !listed.hides_keys),
            () if listed.hides_keys => (Further::Passed, false),
            () => (Further::Passed, arity < 0 || reach == Reach::Named),
        };
        Self {
            arity,
            further: Some((listed.arity, further)),
            readable: least..=if is_any_readable { usize::MAX } else { least },
        }
    }

    #[inline]
    pub fn takes(&self, count: usize) -> bool {
        admits(self.arity, count) || self.upstream_admits(count, Further::Passed)
    }

    /// Whether the upstream's arity admits this many arguments, with this outcome.
    pub fn upstream_admits(&self, count: usize, outcome: Further) -> bool {
        (self.further).is_some_and(|(arity, further)| further == outcome && admits(arity, count))
    }

    #[inline]
    pub fn is_readable(&self, count: usize) -> bool {
        self.readable.contains(&count)
    }
}

#[inline]
fn admits(arity: i32, count: usize) -> bool {
    let wanted = arity.unsigned_abs() as usize;
    count == wanted || (arity <= 0 && count > wanted)
}
