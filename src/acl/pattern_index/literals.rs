//! Finds globs by a literal that may stand anywhere in the name, in one pass over that name.

use std::ops::Range;

use aho_corasick::{AhoCorasick, AhoCorasickKind};

use crate::acl::glob::glob_matches;

/// The literals of one automaton. A search notes those that it has met in a bitmap on the stack.
pub const MOST_LITERALS: usize = 2048;

/// Globs, each with a value, under a literal that every match of theirs holds.
pub struct ByLiteral<T> {
    automaton: AhoCorasick,
    /// For each literal, its entries.
    ranges: Vec<Range<usize>>,
    entries: Vec<(Box<[u8]>, T)>,
}

impl<T> ByLiteral<T> {
    /// Has no globs yet. `None` if the literals are too long for an automaton.
    pub fn new(literals: &[&[u8]]) -> Option<Self> {
        // A DFA is a little quicker, and for 1,000 literals takes megabytes.
        let automaton = AhoCorasick::builder()
            .kind(Some(AhoCorasickKind::ContiguousNFA))
            .dense_depth(1)
            .prefilter(false)
            .build(literals);
        Some(Self {
            automaton: automaton.ok()?,
            ranges: Vec::with_capacity(literals.len()),
            entries: Vec::new(),
        })
    }

    /// Must be called once for each literal, in their order.
    pub fn fill_next(&mut self, globs: impl IntoIterator<Item = (Box<[u8]>, T)>) {
        let start = self.entries.len();
        self.entries.extend(globs);
        self.ranges.push(start..self.entries.len());
    }

    pub fn any(&self, name: &[u8], mut accept: impl FnMut(&T) -> bool) -> bool {
        // Without this, a name that repeats a literal would cost the square of its length.
        let mut met = [0_u64; MOST_LITERALS / 64];
        self.automaton.find_overlapping_iter(name).any(|found| {
            let literal = found.pattern().as_usize();
            let (word, bit) = (&mut met[literal / 64], 1 << (literal % 64));
            let is_first = *word & bit == 0;
            *word |= bit;
            let mut entries = self.entries[self.ranges[literal].clone()].iter();
            is_first && entries.any(|(glob, value)| glob_matches(glob, name) && accept(value))
        })
    }
}
