//! Finds the places in which the shapes of names differ so often that anything may stand there.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::ops::Range;

use foldhash::quality::RandomState;

use super::tokens::{ANY, Class, Token, is_scrambled};

/// How many different values make a place variable: `job1 job2 job3`, or random ones.
const FEW: usize = 3;
/// Likewise for any words.
const MANY: usize = 6;
/// Many first words are many prefixes, so it takes far more to give up a stem.
const A_CROWD: usize = 48;

/// What siblings have in common.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Surroundings<'a> {
    before: &'a [Token],
    /// The letters of numbered words.
    stem: &'a [u8],
    after: &'a [Token],
}

/// Shapes that differ in one place, and nowhere else.
pub struct Family {
    /// The shape that covers them all.
    pub merged: Vec<Token>,
    /// The index of the first token that differs.
    pub place: usize,
    /// Indexes of shapes.
    pub members: Vec<usize>,
    /// How many of them it takes.
    pub enough: usize,
    /// The words that differ look like names that somebody chose, and not like values.
    pub is_doubtful: bool,
}

/// The families that are large enough, from those that keep most of their members' text.
pub fn families(shapes: &[&[Token]]) -> Vec<Family> {
    let mut found = Vec::new();
    // Few places have siblings, and a print tells so much sooner than the tokens would.
    let all = printed_places(shapes);
    for alike in (all.chunk_by(|one, next| one.0 == next.0)).filter(|alike| alike.len() >= FEW) {
        let mut by_stem = BTreeMap::<Surroundings<'_>, Vec<usize>>::new();
        for (_, index, place) in alike {
            let shape = shapes[*index];
            let (before, after) = (&shape[..place.start], &shape[place.end..]);
            let numbered = match &shape[place.clone()] {
                [Token::Word(word)] => word
                    .iter()
                    .position(u8::is_ascii_digit)
                    .map(|at| &word[..at]),
                _ => None,
            };
            for stem in numbered
                .filter(|stem| !stem.is_empty())
                .into_iter()
                .chain([&b""[..]])
            {
                let around = Surroundings {
                    before,
                    stem,
                    after,
                };
                by_stem.entry(around).or_default().push(*index);
            }
        }
        found.extend(by_stem.into_iter().filter(|(_, all)| all.len() >= FEW));
    }
    found.sort_unstable_by_key(|(around, _)| {
        let kept = around.before.len() + around.after.len();
        (
            Reverse((kept, around.before.len(), around.stem.len())),
            *around,
        )
    });
    let family = |(around, members): (Surroundings<'_>, Vec<usize>)| {
        let Surroundings {
            before,
            stem,
            after,
        } = around;
        let values = (members.iter())
            .map(|index| &shapes[*index][before.len()..shapes[*index].len() - after.len()]);
        let enough = enough(around, values).filter(|enough| members.len() >= *enough)?;
        let stem = (!stem.is_empty()).then(|| Token::Word(stem.into()));
        Some(Family {
            merged: [before, stem.as_slice(), &[ANY], after].concat(),
            place: before.len(),
            members,
            enough,
            is_doubtful: enough > FEW || stem.is_some(),
        })
    };
    found.into_iter().filter_map(family).collect()
}

/// Each place of each shape, by a number that is the same for places with the same surroundings.
fn printed_places(shapes: &[&[Token]]) -> Vec<(u64, usize, Range<usize>)> {
    let (hasher, mut all) = (RandomState::default(), Vec::new());
    let extend =
        |prints: &mut Vec<u64>, token| prints.push(hasher.hash_one((prints.last(), token)));
    for (index, shape) in shapes.iter().enumerate() {
        let (mut before, mut after) = (vec![0], vec![0]);
        shape.iter().for_each(|token| extend(&mut before, token));
        shape
            .iter()
            .rev()
            .for_each(|token| extend(&mut after, token));
        all.extend(places(shape).into_iter().map(|place| {
            let print = hasher.hash_one((before[place.start], after[shape.len() - place.end]));
            (print, index, place)
        }));
    }
    all.sort_unstable_by_key(|(print, index, _)| (*print, *index));
    all
}

/// Each word or id, and each beginning and end of a segment.
fn places(shape: &[Token]) -> Vec<Range<usize>> {
    let (mut places, mut start) = (Vec::new(), 0);
    for segment in shape.split(Token::divides) {
        let end = start + segment.len();
        places.extend((start < end).then_some(start..end));
        for at in (start..end).filter(|at| !shape[*at].is_mark()) {
            places.extend([at..at + 1, at..end, start..at + 1]);
        }
        start = end + 1;
    }
    places.sort_unstable_by_key(|place| (place.start, place.end));
    places.dedup();
    places
}

fn enough<'a>(
    around: Surroundings<'_>,
    mut values: impl Iterator<Item = &'a [Token]>,
) -> Option<usize> {
    let Surroundings {
        before,
        stem,
        after,
    } = around;
    let is_random = |token: &Token| matches!(token, Token::Word(word) if is_scrambled(word));
    let is_host = !before.iter().any(Token::divides) && names_a_process(after);
    if !stem.is_empty() || is_host {
        return Some(FEW);
    } else if before.iter().any(Token::is_word) {
        let random = values.filter(|value| value.iter().any(is_random));
        return Some(if random.count() >= FEW { FEW } else { MANY });
    }
    // Before an id, even an odd word is a prefix.
    let are_values = !after.iter().any(|token| matches!(token, Token::Id(_)))
        && values.all(|value| value.first().is_some_and(is_random));
    let is_telling = |token: &Token| token.is_word() || *token == Token::Mark(b'@');
    match are_values {
        true => Some(MANY),
        false => after.iter().any(is_telling).then_some(A_CROWD),
    }
}

/// Whether the first segment is followed by a process id and a nonce, as a host's name is in the
/// keys of Sidekiq's workers.
pub fn names_a_process(shape: &[Token]) -> bool {
    let rest = shape.iter().position(Token::divides).map(|at| &shape[at..]);
    let (colon, pid, nonce) = (Token::Mark(b':'), Class::Number, Class::Hex(12));
    rest.is_some_and(|rest| {
        rest.starts_with(&[colon.clone(), Token::Id(pid), colon, Token::Id(nonce)])
    })
}
