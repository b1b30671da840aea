//! What a rule rests on, counted in bounded memory.

use std::hash::{BuildHasher, Hash};
use std::time::SystemTime;

use foldhash::quality::FixedState;

use super::tokens::LONGEST_NAME;

/// Up to so many different things are counted exactly, and more to within about a tenth.
const EXACT: usize = 128;

/// A point in one user's learning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment {
    /// Counts the user's requests, from 1.
    pub request: u64,
    pub time: SystemTime,
}

/// Counts different things by the smallest of their hashes, so that two counts can be joined.
#[derive(Clone, Default)]
struct Distinct(Vec<u32>);

impl Distinct {
    fn add(&mut self, thing: impl Hash) {
        self.add_hash(FixedState::with_seed(0).hash_one(thing) as u32);
    }

    fn add_hash(&mut self, hash: u32) {
        if let Err(at @ ..EXACT) = self.0.binary_search(&hash) {
            self.0.truncate(EXACT - 1);
            self.0.insert(at, hash);
        }
    }

    fn join(&mut self, other: &Self) {
        other.0.iter().for_each(|hash| self.add_hash(*hash));
    }

    fn count(&self) -> u64 {
        let known = self.0.len() as u64;
        match self.0.get(EXACT - 1) {
            Some(largest) => known.max(((known - 1) << 32) / u64::from(*largest)),
            None => known,
        }
    }
}

/// The requests and the names behind one rule.
#[derive(Clone)]
pub struct Evidence {
    /// When the rule came to be needed.
    pub since: Moment,
    /// The first name, or as much of it as decides its shape.
    pub sample: Option<Box<[u8]>>,
    /// After a join, a request that was part of both counts twice here, but not in `requests`.
    most_requests: u64,
    requests: Distinct,
    last_request: u64,
    most_names: u64,
    names: Distinct,
}

impl Evidence {
    pub fn new(since: Moment) -> Self {
        Self {
            since,
            sample: None,
            most_requests: 0,
            requests: Distinct::default(),
            last_request: 0,
            most_names: 0,
            names: Distinct::default(),
        }
    }

    pub fn add_request(&mut self, now: Moment) {
        if std::mem::replace(&mut self.last_request, now.request) != now.request {
            self.most_requests += 1;
            self.requests.add(now.request);
        }
    }

    pub fn add_name(&mut self, name: &[u8], now: Moment) {
        self.add_request(now);
        self.most_names += 1;
        self.names.add(name);
        (self.sample).get_or_insert_with(|| name[..name.len().min(LONGEST_NAME + 1)].into());
    }

    /// Leaves `since` as it is.
    pub fn join(&mut self, other: &Self) {
        self.most_requests += other.most_requests;
        self.most_names += other.most_names;
        self.requests.join(&other.requests);
        self.names.join(&other.names);
        self.sample = self.sample.take().or_else(|| other.sample.clone());
    }

    pub fn requests(&self) -> u64 {
        at_most(self.requests.count(), self.most_requests)
    }

    pub fn names(&self) -> u64 {
        at_most(self.names.count(), self.most_names)
    }
}

/// The bound is exact where nothing was counted twice, and an estimate near it suggests that.
fn at_most(estimate: u64, bound: u64) -> u64 {
    match estimate >= EXACT as u64 && estimate >= bound - bound / 4 {
        true => bound,
        false => estimate.min(bound),
    }
}
