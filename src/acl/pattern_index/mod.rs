//! Finds the globs that match a name without trying them all.
//!
//! Each glob is filed under one of its literals, and tried only on names that hold that. It is the
//! literal that the fewest other globs have, and of those the stem, or else the longest.

mod literals;
mod stems;

use std::cmp::Reverse;
use std::collections::BTreeMap;

use foldhash::HashMap;

use self::literals::{ByLiteral, MOST_LITERALS};
use self::stems::ByStem;
use super::glob::literals;

/// Trying this many globs costs about as much as one search for literals.
const FEW: usize = 2;

/// Globs, each with a value.
pub struct PatternIndex<T> {
    by_stem: ByStem<T>,
    by_literal: Vec<ByLiteral<T>>,
}

impl<T> PatternIndex<T> {
    pub fn new<G: AsRef<[u8]>>(globs: impl IntoIterator<Item = (G, T)>) -> Self {
        let globs: Vec<_> = globs.into_iter().collect();
        let chosen = inner_literals(globs.iter().map(|(glob, _)| glob.as_ref()));
        let (mut stemmed, mut floating) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
        for (entry, literal) in globs.into_iter().zip(chosen) {
            match literal {
                Some(literal) => floating.entry(literal).or_default().push(entry),
                None => stemmed.push(entry),
            }
        }
        let mut by_literal = Vec::new();
        for part in Vec::from_iter(floating).chunks_mut(MOST_LITERALS) {
            let literals: Vec<_> = part.iter().map(|(literal, _)| &literal[..]).collect();
            let index = ByLiteral::new(&literals);
            let groups = part.iter_mut().map(|(_, entries)| std::mem::take(entries));
            let Some(mut index) = index else {
                stemmed.extend(groups.flatten());
                continue;
            };
            let owned = |(glob, value): (G, T)| (glob.as_ref().into(), value);
            groups.for_each(|entries| index.fill_next(entries.into_iter().map(owned)));
            by_literal.push(index);
        }
        Self {
            by_stem: ByStem::new(stemmed),
            by_literal,
        }
    }

    /// Calls `accept` with the value of each glob that matches `name`, until it returns true.
    #[inline]
    pub fn any(&self, name: &[u8], mut accept: impl FnMut(&T) -> bool) -> bool {
        self.by_stem.any(name, &mut accept)
            || (self.by_literal.iter()).any(|index| index.any(name, &mut accept))
    }
}

/// For each glob, the literal to file it under; `None` for its stem.
fn inner_literals<'a>(globs: impl Iterator<Item = &'a [u8]>) -> Vec<Option<Vec<u8>>> {
    let split: Vec<_> = globs.map(literals).collect();
    // By whether it is a stem.
    let mut sharers = HashMap::<(bool, &[u8]), usize>::default();
    for (place, literal) in split.iter().flat_map(|all| all.iter().enumerate()) {
        *sharers.entry((place == 0, literal)).or_default() += 1;
    }
    let choose = |all: &Vec<Vec<u8>>| {
        let cost = |(place, literal): &(usize, &Vec<u8>)| {
            let sharers = sharers[&(*place == 0, &literal[..])];
            (sharers.max(FEW), *place > 0, Reverse(literal.len()))
        };
        let usable = all.iter().enumerate().filter(|(_, one)| !one.is_empty());
        let (place, literal) = usable.min_by_key(cost)?;
        (place > 0).then(|| literal.clone())
    };
    let mut chosen: Vec<_> = split.iter().map(choose).collect();
    if chosen.iter().flatten().count() <= FEW {
        chosen.fill(None);
    }
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::acl::glob::glob_matches;

    #[track_caller]
    fn agrees(index: &PatternIndex<usize>, globs: &[Vec<u8>], name: &[u8]) -> usize {
        let mut found = Vec::new();
        index.any(name, |number| {
            found.push(*number);
            false
        });
        found.sort();
        let matches = |number: &usize| glob_matches(&globs[*number], name);
        assert_eq!(found, Vec::from_iter((0..globs.len()).filter(matches)));
        assert_eq!(index.any(name, |_| true), !found.is_empty());
        found.len()
    }

    #[test]
    fn the_index_finds_what_trying_every_glob_finds() {
        let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
        let mut random = fastrand::Rng::with_seed(seed);
        let mut text = |alphabet: &[u8]| -> Vec<u8> {
            let length = random.usize(..8);
            let byte = |_| *random.choice(alphabet).unwrap();
            let end: Vec<_> = (0..length).map(byte).collect();
            [
                &b"a beginning that spans labels"[..random.usize(..3) * 9],
                &end,
            ]
            .concat()
        };
        let mut with_automaton = 0;
        for size in (0..60).cycle().take(600) {
            let globs: Vec<_> = (0..size).map(|_| text(b"aaabb\0\xff****?[]^\\")).collect();
            let index = PatternIndex::new(globs.iter().zip(0..));
            with_automaton += index.by_literal.len();
            for _ in 0..50 {
                agrees(&index, &globs, &text(b"aaabb\0\xff*\\"));
            }
        }
        assert!(with_automaton > 300, "{with_automaton}");
    }

    #[test]
    fn literals_beyond_one_automaton_are_found_and_each_glob_once() {
        let count = MOST_LITERALS + 100;
        let globs = Vec::from_iter((0..count).map(|n| format!("*:c{n}:*").into_bytes()));
        let index = PatternIndex::new(globs.iter().zip(0..));
        assert_eq!(index.by_literal.len(), 2);
        for n in (0..count).step_by(37).chain([999]) {
            let name = format!("a:c{n}:c{n}:c{}:", (n + 1) % count);
            assert_eq!(agrees(&index, &globs, name.as_bytes()), 2);
        }
    }

    #[test]
    fn a_glob_is_filed_under_the_literal_that_tells_it_from_the_others() {
        for (shape, expected) in [
            ("*:config#:*", Some(":config7:")),
            ("*a#*longer#*", Some("longer7")),
            ("tenant:of:them:all:*:#", Some(":7")),
            (r"*:configuration:?\*#[ab]", Some("*7")),
            ("s#:*:configuration", None),
            ("s#:*:configuration#", None),
        ] {
            let globs = Vec::from_iter((0..9).map(|n| shape.replace('#', &n.to_string())));
            let chosen = inner_literals(globs.iter().map(String::as_bytes));
            assert_eq!(chosen[7].as_deref(), expected.map(str::as_bytes), "{shape}");
        }
    }
}
