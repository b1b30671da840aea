//! Generalises names into a few globs, in bounded memory.
//!
//! A name is cut into parts at its separators. A part becomes `*` if it looks like an id, or if
//! many different parts have been seen in its place.

use std::collections::{BTreeMap, BTreeSet};

use bstr::ByteSlice;

use crate::acl::glob_matches;
use crate::acl::rules::{Need, literal_glob};

const SEPARATORS: &[u8] = b":/.|";
const MOST_SHAPES: usize = 512;
const MOST_PARTS: usize = 8;
const LONGEST_PART: usize = 64;
/// How many different parts in one place make it variable: `job1 job2 job3`, or any words.
const NUMBERED_SIBLINGS: usize = 3;
const SIBLINGS: usize = 6;

/// Globs for each part, each with its separator.
type Shape = Vec<Vec<u8>>;

/// Names that were used, generalised into globs.
#[derive(Clone, Default)]
pub struct Shapes {
    seen: BTreeMap<Shape, Need>,
}

impl Shapes {
    pub fn add(&mut self, name: &[u8], need: Need) {
        *self.seen.entry(shape(name)).or_default() |= need;
        if self.seen.len() > MOST_SHAPES {
            self.fold();
            // Cutting shapes short ends at a lone `*`, so this always makes room.
            for depth in (0..MOST_PARTS).rev() {
                if self.seen.len() > MOST_SHAPES / 2 {
                    self.rewrite(|shape| cut(shape, depth));
                }
            }
        }
    }

    pub fn add_everything(&mut self, need: Need) {
        *self.seen.entry(vec![b"*".into()]).or_default() |= need;
    }

    /// The globs, without those that another one covers.
    pub fn globs(&self) -> BTreeMap<Vec<u8>, Need> {
        let mut folded = self.clone();
        folded.fold();
        let mut globs = BTreeMap::<_, Need>::new();
        for (shape, need) in folded.seen {
            *globs.entry(shape.concat()).or_default() |= need;
        }
        for (glob, need) in globs.clone() {
            let covers = |(wider, granted): (&Vec<u8>, &Need)| {
                let is_plain = wider.find_byteset("?\\").is_none();
                *wider != glob && is_plain && granted.contains(need) && glob_matches(wider, &glob)
            };
            if globs.iter().any(covers) {
                globs.remove(&glob);
            }
        }
        globs
    }

    /// From the last part to the first, so that a part's variety is not blamed on its parent.
    fn fold(&mut self) {
        for depth in (0..MOST_PARTS).rev() {
            self.merge_siblings(depth, NUMBERED_SIBLINGS, |part| {
                let stem = &part[..part.iter().position(u8::is_ascii_digit)?];
                (depth > 0 || !stem.is_empty()).then_some(stem)
            });
            // Many first parts are many prefixes; merging them would grant everything.
            if depth > 0 {
                self.merge_siblings(depth, SIBLINGS, |_| Some(b""));
            }
        }
    }

    /// Replaces a part by `stem*` where shapes differ in at least `enough` ways only there.
    fn merge_siblings(
        &mut self,
        depth: usize,
        enough: usize,
        stem: impl Fn(&[u8]) -> Option<&[u8]>,
    ) {
        let merged = |shape: &Shape| {
            let (text, separator) = split_separator(shape.get(depth)?);
            let mut merged = shape.clone();
            merged[depth] = [stem(text)?, b"*", separator].concat();
            Some(merged)
        };
        let mut siblings = BTreeMap::<Shape, BTreeSet<&Shape>>::new();
        for shape in self.seen.keys() {
            if let Some(merged) = merged(shape) {
                siblings.entry(merged).or_default().insert(shape);
            }
        }
        siblings.retain(|merged, shapes| {
            shapes.len() >= enough && (shapes.len() >= 8 * enough || !self.spoils(merged, shapes))
        });
        let chosen: BTreeSet<_> = siblings.into_keys().collect();
        self.rewrite(|shape| {
            merged(&shape)
                .filter(|m| chosen.contains(m))
                .unwrap_or(shape)
        });
    }

    /// Whether merging would let something be written that has only been read.
    fn spoils(&self, merged: &Shape, siblings: &BTreeSet<&Shape>) -> bool {
        let glob = merged.concat();
        let writes = |shape: &Shape| self.seen[shape].contains(Need::WRITE);
        let is_spoiled = |shape: &Shape| !writes(shape) && glob_matches(&glob, &shape.concat());
        siblings.iter().copied().any(writes) && self.seen.keys().any(is_spoiled)
    }

    fn rewrite(&mut self, change: impl Fn(Shape) -> Shape) {
        for (shape, need) in std::mem::take(&mut self.seen) {
            *self.seen.entry(change(shape)).or_default() |= need;
        }
    }
}

fn shape(name: &[u8]) -> Shape {
    let parts = name.split_inclusive(|byte| SEPARATORS.contains(byte));
    let glob = |part: &[u8]| match split_separator(part) {
        (text, separator) if is_id(text) => [b"*", separator].concat(),
        _ => literal_glob(part),
    };
    let mut shape: Shape = parts.take(MOST_PARTS + 1).map(glob).collect();
    // The dots of an address, a number or a mail domain do not start new parts.
    if let Some(at) = shape
        .iter()
        .position(|part| part == b"*.")
        .filter(|at| *at > 0)
    {
        shape = cut(shape, at);
    }
    cut(shape, MOST_PARTS)
}

/// Lets `*` stand for the parts from `depth` on.
fn cut(mut shape: Shape, depth: usize) -> Shape {
    if shape.len() > depth {
        shape.truncate(depth);
        shape.push(b"*".into());
    }
    shape
}

fn split_separator(part: &[u8]) -> (&[u8], &[u8]) {
    let has_one = part.last().is_some_and(|byte| SEPARATORS.contains(byte));
    part.split_at(part.len() - usize::from(has_one))
}

/// A number, a UUID, a hash, a random token or the start of a mail address.
fn is_id(text: &[u8]) -> bool {
    let text = text.trim_with(|c| c == '{' || c == '}');
    let digits = text.iter().filter(|byte| byte.is_ascii_digit()).count();
    let is_hexadecimal = text.iter().all(|b| b.is_ascii_hexdigit() || *b == b'-');
    (digits > 0 && (digits == text.len() || (is_hexadecimal && text.len() >= 6)))
        || (is_hexadecimal && text.len() >= 8)
        || (digits >= 2 && text.len() >= 20)
        || text.len() > LONGEST_PART
        || text.contains(&b'@')
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Names that start with `>` are written, and the others read.
    fn learned(names: &str) -> String {
        let mut shapes = Shapes::default();
        for name in names.split(' ') {
            match name.strip_prefix('>') {
                Some(name) => shapes.add(name.as_bytes(), Need::WRITE),
                None => shapes.add(name.as_bytes(), Need::READ),
            }
        }
        let rules = shapes
            .globs()
            .into_iter()
            .map(|(glob, need)| need.rule(&glob));
        String::from_utf8(bstr::join(" ", rules)).unwrap()
    }

    #[test]
    fn ids_become_stars_and_the_rest_stays() {
        for (names, rules) in [
            ("item:7 >item:8", "~item:*"),
            (
                "user:1:name >user:2:visits",
                "%R~user:*:name %W~user:*:visits",
            ),
            ("s:0b1e7c52-9d3a-4f10-8a77-5c2e9b6d4f01", "%R~s:*"),
            ("rate:10.0.0.1 mail:ann@example.org", "%R~mail:* %R~rate:*"),
            ("job-1 job-2 job-3 v2:config", "%R~job-* %R~v2:config"),
            ("u:ann u:bob u:cy u:di u:ed u:flo", "%R~u:*"),
            ("a b c d e f g", "%R~a %R~b %R~c %R~d %R~e %R~f %R~g"),
            (">q:1 >q:1:lock >q:wait", "%W~q:*"),
            (
                "app:config >app:a >app:b >app:c >app:d >app:e",
                "%W~app:a %W~app:b %W~app:c %R~app:config %W~app:d %W~app:e",
            ),
        ] {
            assert_eq!(learned(names), rules);
        }
    }

    #[test]
    fn memory_is_bounded_and_every_name_stays_covered() {
        let (mut random, mut shapes) = (fastrand::Rng::with_seed(1), Shapes::default());
        let mut byte = |_| *random.choice(b"abcxyz019::./@* ").unwrap();
        let names: Vec<Vec<u8>> = (0..3000)
            .map(|n| (0..n % 30).map(&mut byte).collect())
            .collect();
        for (count, name) in names.iter().enumerate() {
            shapes.add(name, Need::READ);
            assert!(shapes.seen.len() <= MOST_SHAPES);
            if [200, 2999].contains(&count) {
                let globs = shapes.globs();
                let is_covered = |name: &Vec<u8>| globs.keys().any(|glob| glob_matches(glob, name));
                assert_eq!(names[..count].iter().find(|name| !is_covered(name)), None);
            }
        }
    }
}
