//! Generalises names into a few shapes, in bounded memory.
//!
//! A part of a name is variable if it looks like an id, or if it has siblings. An id that stays
//! the same while a later one varies belongs to the stem, like the number of a tenant.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::OnceLock;

use super::evidence::{Evidence, Moment};
use super::siblings::{families, names_a_process};
use super::tokens::{ANY, Class, MOST_TOKENS, Token, glob, read};
use crate::acl::glob::covers;
use crate::acl::rules::Need;

pub const MOST_SHAPES: usize = 512;

type Shape = Vec<Token>;

/// What is known of the names of one shape.
#[derive(Clone)]
pub struct Seen {
    pub evidence: Evidence,
    /// When one was first read, and first written.
    read: Option<Moment>,
    written: Option<Moment>,
    /// A bit for each token that has stood for other text than it does in the sample.
    varied: u32,
    /// How many bytes all its names begin with alike.
    shared: usize,
    /// It was widened to make room.
    pub is_crowded: bool,
    /// An id that was kept as it is.
    pub fixed_id: Option<Box<[u8]>>,
    /// That of the shape under which it is kept, once it has been asked for.
    glob: OnceLock<Vec<u8>>,
}

impl Seen {
    pub fn new(evidence: Evidence, need: Need) -> Self {
        let mut seen = Self {
            read: None,
            written: None,
            varied: 0,
            shared: usize::MAX,
            is_crowded: false,
            fixed_id: None,
            glob: OnceLock::new(),
            evidence,
        };
        seen.grant(need, seen.evidence.since);
        seen
    }

    pub fn grant(&mut self, need: Need, now: Moment) {
        self.read = self.read.or(need.contains(Need::READ).then_some(now));
        self.written = self.written.or(need.contains(Need::WRITE).then_some(now));
    }

    pub fn need(&self) -> Need {
        let mut need = Need::empty();
        need.set(Need::READ, self.read.is_some() || self.written.is_none());
        need.set(Need::WRITE, self.written.is_some());
        need
    }

    /// When its rule last had to grow.
    pub fn last_new(&self) -> Moment {
        let grants = self.read.into_iter().chain(self.written);
        grants.fold(self.evidence.since, Moment::max)
    }

    pub fn join(&mut self, other: &Self) {
        let earlier = |one: Option<Moment>, other| one.into_iter().chain(other).min();
        self.varied |= other.varied | differences(&self.reading(), &other.reading());
        self.shared = other.shared.min(self.shared_with(other.sample()));
        self.evidence.join(&other.evidence);
        self.evidence.since = self.evidence.since.min(other.evidence.since);
        self.read = earlier(self.read, other.read);
        self.written = earlier(self.written, other.written);
        self.is_crowded |= other.is_crowded;
    }

    fn reading(&self) -> Vec<(Token, &[u8])> {
        read(self.sample())
    }

    fn sample(&self) -> &[u8] {
        self.evidence.sample.as_deref().unwrap_or_default()
    }

    fn shared_with(&self, name: &[u8]) -> usize {
        let pairs = self.sample().iter().zip(name).take(self.shared);
        pairs.take_while(|(one, other)| one == other).count()
    }

    /// For names whose first token looks random: the stem that they share all the same, and
    /// whether that is the whole token.
    fn hidden_stem(&self) -> Option<(&[u8], bool)> {
        let (_, first) = *self
            .reading()
            .first()
            .filter(|_| self.evidence.names() >= 3)?;
        if self.varied & 1 == 0 && self.shared > first.len() {
            let is_word = !first.is_empty() && first.iter().all(u8::is_ascii_alphanumeric);
            return is_word.then_some((first, true));
        }
        // Ids that count the time begin alike too, but they are written in one case.
        let letters = (first.iter().take(self.shared)).take_while(|one| one.is_ascii_lowercase());
        let stem = &first[..letters.count()];
        (stem.len() >= 3 && first.iter().any(u8::is_ascii_uppercase)).then_some((stem, false))
    }
}

fn differences(one: &[(Token, &[u8])], other: &[(Token, &[u8])]) -> u32 {
    let pairs = one.iter().zip(other).enumerate();
    pairs.map(|(at, (a, b))| u32::from(a.1 != b.1) << at).sum()
}

/// `Some` if `shape` is `wide` with any tokens in the place of each `ANY`, of which it has some.
fn fit(wide: &[Token], shape: &[Token]) -> Option<()> {
    let mut parts = wide.split(|token| *token == ANY);
    let (first, last) = (parts.next()?, parts.next_back()?);
    let mut rest = shape.strip_prefix(first)?.strip_suffix(last)?;
    for part in parts {
        rest = (0..=rest.len()).find_map(|at| rest[at..].strip_prefix(part))?;
    }
    Some(())
}

/// The names that were used.
#[derive(Clone, Default)]
pub struct Shapes {
    seen: BTreeMap<Shape, Seen>,
}

impl Shapes {
    pub fn add(&mut self, name: &[u8], need: Need, now: Moment) {
        let reading = read(name);
        let shape = reading.iter().map(|(token, _)| token.clone()).collect();
        let shape = self.home_of(shape, need);
        let seen = (self.seen.entry(shape)).or_insert_with(|| Seen::new(Evidence::new(now), need));
        seen.evidence.add_name(name, now);
        seen.grant(need, now);
        seen.shared = seen.shared_with(name);
        let fresh = differences(&reading, &seen.reading()) & !seen.varied;
        if fresh != 0 {
            (seen.varied, seen.evidence.since) = (seen.varied | fresh, now);
        }
        if self.seen.len() > MOST_SHAPES {
            self.make_room();
        }
    }

    /// A shape that was widened to make room takes in the later names of its kind. They would
    /// otherwise fill the room again and again, and making it is dear.
    fn home_of(&self, shape: Shape, need: Need) -> Shape {
        if shape.is_empty() || self.seen.contains_key(&shape) {
            return shape;
        }
        let is_home = |(wide, seen): &(&Shape, &Seen)| {
            // `take` has marked every token from the first that it merged.
            let merged_from = (u32::BITS - seen.varied.leading_ones()) as usize;
            let parts = wide.split_at_checked(merged_from);
            parts.is_some_and(|(kept, open)| {
                let rest = shape.strip_prefix(kept);
                seen.need().contains(need) && rest.and_then(|rest| fit(open, rest)).is_some()
            })
        };
        let home = self.seen.iter().find(is_home);
        home.map(|(wide, _)| wide.clone()).unwrap_or(shape)
    }

    #[cfg(test)]
    pub fn len(&self) -> usize {
        self.seen.len()
    }

    /// Shapes that match every name that was added.
    pub fn generalised(mut self) -> BTreeMap<Shape, Seen> {
        self.keep_fixed_ids();
        while self.merge_siblings() {}
        self.keep_hidden_stems();
        self.seen
    }

    fn keep_hidden_stems(&mut self) {
        for (mut shape, mut seen) in std::mem::take(&mut self.seen) {
            let may_have_one = shape.first() == Some(&ANY) && !names_a_process(&shape);
            if let Some((stem, is_whole)) = seen.hidden_stem().filter(|_| may_have_one) {
                shape.splice(..usize::from(is_whole), [Token::Word(stem.into())]);
                seen.fixed_id = is_whole.then(|| stem.into());
            }
            self.put(shape, seen);
        }
    }

    fn keep_fixed_ids(&mut self) {
        /// The only value at a place, and whether something speaks for keeping it.
        type Place<'a> = Option<(&'a [u8], bool)>;
        let all = std::mem::take(&mut self.seen);
        let mut places = BTreeMap::<&[Token], Place<'_>>::new();
        for (shape, seen) in &all {
            let reading = seen.reading();
            for (at, token) in shape.iter().enumerate() {
                let Token::Id(class) = token else { continue };
                let may_stay = !matches!(class, Class::Any | Class::Stamp)
                    && seen.varied & (1 << at) == 0
                    && !names_a_process(shape);
                // A version or a database may come before the first word.
                let leads = *class == Class::Number
                    && !shape[..at].iter().any(Token::is_word)
                    && shape[at..].iter().any(Token::is_word);
                let here = (reading.get(at).filter(|_| may_stay))
                    .map(|(_, text)| (*text, leads || seen.varied >> at != 0));
                let place = places.entry(&shape[..at]).or_insert(here);
                *place = (place.zip(here).filter(|(one, other)| one.0 == other.0))
                    .map(|(one, other)| (one.0, one.1 || other.1));
            }
        }
        for (shape, seen) in &all {
            let (mut kept, mut seen) = (shape.clone(), seen.clone());
            for (at, token) in kept.iter_mut().enumerate() {
                if let (Token::Id(_), Some(Some((text, true)))) = (&token, places.get(&shape[..at]))
                {
                    *token = Token::Word((*text).into());
                    if shape[..at].iter().any(Token::is_word) {
                        seen.fixed_id = Some((*text).into());
                    }
                }
            }
            self.put(kept, seen);
        }
    }

    /// Returns whether it has merged any.
    fn merge_siblings(&mut self) -> bool {
        let families = families(&Vec::from_iter(self.seen.keys().map(Vec::as_slice)));
        if families.is_empty() {
            return false;
        }
        let shapes: Vec<_> = self.seen.keys().cloned().collect();
        for family in families {
            let mut members: Vec<_> = family.members.iter().map(|at| &shapes[*at]).collect();
            members.retain(|shape| self.seen.contains_key(*shape));
            let is_unsure = family.is_doubtful && members.len() < 8 * family.enough;
            if members.len() < family.enough || (is_unsure && self.spoils(&family.merged, &members))
            {
                continue;
            }
            // Those that came after there were enough brought nothing new.
            let mut arrivals: Vec<_> = members
                .iter()
                .map(|one| self.seen[*one].evidence.since)
                .collect();
            arrivals.sort_unstable();
            if let Some(mut seen) = self.take(&members, family.place) {
                if !members.contains(&&family.merged) {
                    seen.evidence.since = arrivals[family.enough - 1];
                }
                self.put(family.merged, seen);
            }
        }
        self.seen.len() < shapes.len()
    }

    /// Whether merging would let something be written that has only been read.
    fn spoils(&self, merged: &Shape, members: &[&Shape]) -> bool {
        let globs = |is_written: bool| {
            let all = self.seen.iter();
            all.filter(move |(_, seen)| seen.written.is_some() == is_written)
                .map(|(shape, seen)| seen.glob.get_or_init(|| glob(shape)))
        };
        let merged = glob(merged);
        let is_spoiled = |name: &Vec<u8>| {
            covers(&merged, name) && !globs(true).any(|written| covers(written, name))
        };
        let writes = |shape: &&Shape| self.seen[*shape].written.is_some();
        members.iter().any(writes) && globs(false).any(is_spoiled)
    }

    /// Cuts shapes short: large families before small ones, and stems last of all.
    fn make_room(&mut self) {
        while self.merge_siblings() {}
        for least in [32, 2] {
            for depth in (1..MOST_TOKENS).rev() {
                self.cut(least, |shape| {
                    (shape.len() > depth && shape[depth - 1].is_mark())
                        .then(|| shape[..depth].into())
                });
            }
            for length in [8, 5, 3] {
                self.cut(least, |shape| match shape.first()? {
                    Token::Word(word) => (word.get(..length).filter(|stem| stem.is_ascii()))
                        .map(|stem| vec![Token::Word(stem.into())].into()),
                    _ => None,
                });
            }
        }
        // No glob but the empty one matches the empty name.
        self.cut(1, |shape| (!shape.is_empty()).then(Cow::default));
    }

    /// Until there is room, lets `*` stand for what follows a beginning that enough shapes share.
    fn cut(&mut self, least: usize, beginning: impl Fn(&Shape) -> Option<Cow<'_, [Token]>>) {
        if self.seen.len() <= MOST_SHAPES / 2 {
            return;
        }
        // Shapes are in order, so those that begin alike stand together.
        let begun = (self.seen.keys()).filter_map(|shape| Some((beginning(shape)?, shape)));
        let mut groups: Vec<(Shape, Vec<Shape>)> = Vec::from_iter(begun)
            .chunk_by(|one, next| one.0 == next.0)
            .filter(|all| all.len() >= least)
            .map(|all| {
                (
                    all[0].0.to_vec(),
                    all.iter().map(|(_, shape)| shape.to_vec()).collect(),
                )
            })
            .collect();
        groups.sort_by_key(|(_, members)| members.len());
        while let Some((mut shape, members)) = groups.pop()
            && self.seen.len() > MOST_SHAPES / 2
            && let Some(mut seen) = self.take(&Vec::from_iter(&members), shape.len())
        {
            seen.is_crowded = true;
            shape.push(ANY);
            self.put(shape, seen);
        }
    }

    /// Takes out shapes that differ from the token at `place` on, as one.
    fn take(&mut self, shapes: &[&Shape], place: usize) -> Option<Seen> {
        let mut all = shapes.iter().filter_map(|shape| self.seen.remove(*shape));
        let mut seen = all.next()?;
        all.for_each(|other| seen.join(&other));
        seen.varied |= u32::MAX << place;
        Some(seen)
    }

    fn put(&mut self, mut shape: Shape, mut seen: Seen) {
        seen.glob.take();
        // Numbered words become two tokens each.
        if shape.len() > MOST_TOKENS {
            shape.splice(MOST_TOKENS - 1.., [ANY]);
        }
        (self.seen.entry(shape).and_modify(|known| known.join(&seen))).or_insert(seen);
    }
}
