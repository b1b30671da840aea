//! A walk through the keyspace in slices, so that nobody else waits for it.

use std::collections::{BTreeSet, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering::Relaxed;

use super::arguments::{integer, syntax_error};
use crate::acl::glob_matches;
use crate::catalog::CommandId;
use crate::client::cursors::Position;
use crate::client::edit::{encode_names, is_wanted};
use crate::client::forward::Placement;
use crate::client::gateway::UserRecord;
use crate::client::plan::{Answer, Execution, Outcome, Plan, Via, accepted};
use crate::resp::{Frame, OwnedRequest, Request, Value};

/// The keys that the upstream looks at in one go: under a millisecond's worth.
const SLICE: usize = 500;
/// A page of `SCAN` ends after this many keys of others, for each glob.
const PAGE: usize = 4 * SLICE;
/// Roughly what a name costs beyond its bytes, and what one costs that is only counted.
const OVERHEAD: usize = 80;
const COUNTED: usize = 32;

/// A key that moves to another node can pass a walk by, but hardly this many times in a row.
const MOST_ROUNDS: u8 = 3;

/// What a walk is for.
#[derive(Clone, Copy)]
pub(super) enum Goal {
    All,
    /// About this many of the user's keys.
    Page(usize),
    One {
        may_wrap: bool,
    },
    Count,
    Delete,
}

/// How far a walk has got. It makes one pass for each glob.
#[derive(Default)]
pub(super) struct Walk {
    /// The listing whose hidden names it leaves out.
    listing: Option<CommandId>,
    globs: Vec<Vec<u8>>,
    /// Its parts are the globs.
    position: Position,
    /// Over a Cluster: where the keys were when this round began, and how many came before it.
    placement: Option<Placement>,
    rounds: u8,
    pub pattern: Option<Vec<u8>>,
    /// `TYPE` and its like, which the upstream must check.
    options: Vec<Vec<u8>>,
    /// The databases that are left, the current one last, unless it walks the selected one.
    databases: Vec<u32>,
    slice: usize,
    looked_at: usize,
    own_keys: usize,
    found: BTreeSet<Vec<u8>>,
    /// Hashes, since `SCAN` can give a key twice.
    counted: HashSet<u64>,
    bytes: usize,
}

/// In `KEYS` and `SCAN`, a lone star takes the empty name too.
pub(super) fn narrowing(pattern: &[u8]) -> Option<Vec<u8>> {
    (pattern != b"*").then(|| pattern.into())
}

impl Walk {
    pub fn new(listing: Option<CommandId>, globs: Vec<Vec<u8>>) -> Self {
        Self {
            listing,
            globs,
            slice: SLICE,
            ..Self::default()
        }
    }

    /// Goes on from a cursor that the user was given. False if there is no such cursor.
    pub fn resume(&mut self, cursor: u64, user: &UserRecord) -> bool {
        let position = user.cursors.unpack(cursor, self.globs.len());
        self.position = position.unwrap_or_default();
        position.is_some()
    }

    fn cursor(&self, user: &UserRecord) -> u64 {
        user.cursors.pack(self.position, self.globs.len())
    }

    /// Reads the options of `SCAN`, and returns its `COUNT`.
    pub fn read_options(&mut self, request: Request<'_>) -> Answer<usize> {
        let mut count = 10;
        for at in (2..request.count()).step_by(2) {
            // Servers differ in how they refuse these.
            if request.is(at, "novalues") || request.is(at, "noscores") {
                self.options.push(request.arg(at).into());
                break;
            }
            let value = request.get(at + 1).ok_or_else(syntax_error)?;
            if request.is(at, "match") {
                self.pattern = narrowing(value);
            } else if request.is(at, "count") {
                let positive = usize::try_from(integer(value)?).ok().filter(|n| *n > 0);
                count = positive.ok_or_else(syntax_error)?;
            } else if request.is(at, "type") || request.is(at, "slot") {
                self.options.extend([request.arg(at).into(), value.into()]);
            } else {
                return Err(syntax_error());
            }
        }
        self.slice = count.min(SLICE);
        Ok(count)
    }

    pub fn call(&self, name: &[u8], cursor: &[u8], glob: &[u8]) -> OwnedRequest {
        let count = self.slice.to_string();
        let words = [name, cursor, b"MATCH", glob, b"COUNT", count.as_bytes()];
        OwnedRequest::of(
            words
                .into_iter()
                .chain(self.options.iter().map(Vec::as_slice)),
        )
    }

    /// Successive draws move through the keyspace, whichever of the user's clients makes them.
    pub fn drawing(mut self) -> Plan {
        let held = self.footprint();
        Plan::local()
            .then(move |run| {
                let user = user_of(run)?;
                self.resume(user.draw_cursor.swap(0, Relaxed), user);
                self.slice = 10;
                let may_wrap = !self.position.is_start();
                Ok(Outcome::Again(self.next(Goal::One { may_wrap })))
            })
            .holding(held)
    }

    pub fn deleting_in(self, databases: Vec<u32>) -> Plan {
        match databases.is_empty() {
            true => Plan::answer(Value::OK),
            false => Self { databases, ..self }.next(Goal::Delete),
        }
    }

    /// The next slice. A user without patterns has none.
    pub fn next(self, goal: Goal) -> Plan {
        let cursor = self.position.cursor.to_string();
        let glob = self.globs.get(self.position.part);
        let call = glob.map(|glob| self.call(b"SCAN", cursor.as_bytes(), glob));
        let plan = Plan::ask(call.into_iter().collect()).via(self.via());
        let held = self.footprint();
        plan.then(move |run| self.take_slice(goal, run))
            .holding(held)
    }

    fn footprint(&self) -> usize {
        let globs = self.globs.iter().map(|glob| glob.len() + OVERHEAD);
        self.bytes + globs.sum::<usize>()
    }

    fn via(&self) -> Via {
        Via::Bulk(self.databases.last().copied())
    }

    fn take_slice(mut self, mut goal: Goal, run: &Execution<'_>) -> Answer<Outcome> {
        let is_first = self.position.is_start();
        let read = accepted(run.answers).and_then(|page| self.gather(page, goal, run));
        let mut is_complete = match goal {
            Goal::All | Goal::Count | Goal::Delete => {
                self.has_missed_nothing(is_first, run.upstream.placement())
            }
            Goal::Page(_) | Goal::One { .. } => self.position.is_start(),
        };
        match goal {
            // The stored cursor may be of another database or node.
            Goal::One { may_wrap: true }
                if self.found.is_empty() && (is_complete || read.is_err()) =>
            {
                self.position = Position::default();
                (goal, is_complete) = (Goal::One { may_wrap: false }, false);
            }
            _ => read?,
        }
        let names = self.found.iter().map(Vec::as_slice);
        let most = |wanted: usize| wanted.max(PAGE).saturating_mul(self.globs.len());
        let reply = match goal {
            Goal::All if is_complete => encode_names(names),
            Goal::Count if is_complete => Value::count(self.counted.len()),
            Goal::Page(wanted)
                if is_complete || self.own_keys >= wanted || self.looked_at >= most(wanted) =>
            {
                Value::Array(vec![
                    Value::bulk(self.cursor(user_of(run)?).to_string()),
                    encode_names(names),
                ])
            }
            Goal::One { .. } if is_complete || !self.found.is_empty() => {
                let user = user_of(run)?;
                user.draw_cursor.store(self.cursor(user), Relaxed);
                let random = RandomState::new();
                (names.min_by_key(|name| random.hash_one(name))).map_or(Value::Null, Value::bulk)
            }
            Goal::Delete => return Ok(Outcome::Again(self.delete_found(is_complete))),
            Goal::All | Goal::Count | Goal::Page(_) | Goal::One { .. } => {
                self.slice = SLICE.min(self.slice * 10);
                return Ok(Outcome::Again(self.next(goal)));
            }
        };
        Ok(reply.into())
    }

    /// Whether the walk may end after this slice. A first slice has the Cluster looked at, so each
    /// round is followed by another, which ends there unless keys may have moved.
    fn has_missed_nothing(&mut self, is_first: bool, now: Option<Placement>) -> bool {
        let is_settled = is_first
            && std::mem::replace(&mut self.placement, now) == now
            && now.is_some_and(|now| !now.is_changing);
        self.rounds += u8::from(self.position.is_start());
        let is_last = now.is_none() || self.rounds == MOST_ROUNDS;
        let may_end = is_settled || (self.position.is_start() && is_last);
        if may_end {
            (self.position, self.placement, self.rounds) = Default::default();
        }
        may_end
    }

    fn delete_found(mut self, is_complete: bool) -> Plan {
        let found = std::mem::take(&mut self.found);
        self.bytes = 0;
        let words = std::iter::once(&b"UNLINK"[..]).chain(found.iter().map(Vec::as_slice));
        let calls = Vec::from_iter((!found.is_empty()).then(|| OwnedRequest::of(words)));
        Plan::ask(calls).via(self.via()).then(move |run| {
            accepted(run.answers)?;
            let mut databases = std::mem::take(&mut self.databases);
            databases.pop_if(|_| is_complete);
            Ok(Outcome::Again(self.deleting_in(databases)))
        })
    }

    /// Takes the names in a slice, and moves the cursor on.
    fn gather(&mut self, page: Frame<'_>, goal: Goal, run: &Execution<'_>) -> Answer<()> {
        let Some(user) = run.login.principal().filter(|_| !self.globs.is_empty()) else {
            self.position = Position::default();
            return Ok(());
        };
        let next = page
            .topic()
            .and_then(|text| str::from_utf8(text).ok()?.parse().ok());
        let next =
            next.ok_or_else(|| Value::error("ERR the upstream's SCAN gave no usable cursor"))?;
        let index = self.position.part;
        self.position = self.position.next(next, self.globs.len());
        self.looked_at += self.slice;
        let listing = self.listing.map(|id| run.env.policy.catalog().command(id));
        let sight = listing.and_then(|command| user.sight(command, run.state.link.db));
        // Only what the first glob that matches it has found counts, and nothing else is deleted.
        let is_of_this_pass = |name: &&[u8]| {
            let matches = |glob: &Vec<u8>| glob == b"*" || glob_matches(glob, name);
            self.globs.iter().position(matches) == Some(index)
        };
        let names = page
            .element(1)
            .into_iter()
            .flat_map(Frame::items)
            .filter_map(Frame::text);
        let is_counted = matches!(goal, Goal::Count);
        let shown = names
            .filter(is_of_this_pass)
            .filter(|name| !is_counted || is_readable(name, run))
            .filter_map(|name| sight.map_or(Some(name), |sight| sight.show(name)));
        for name in shown {
            self.own_keys += 1;
            // The reply takes as much again.
            let cost = if is_counted {
                COUNTED
            } else {
                3 * name.len() + OVERHEAD
            };
            if is_wanted(self.pattern.as_deref(), name)? && run.client.memory.take(cost) {
                self.bytes += cost;
                match is_counted {
                    true => self.counted.insert(self.counted.hasher().hash_one(name)),
                    false => self.found.insert(name.into()),
                };
            }
        }
        Ok(())
    }
}

/// Only such keys are counted, or the count would tell of the others.
pub(super) fn is_readable(key: &[u8], run: &Execution<'_>) -> bool {
    (run.login.principal()).is_some_and(|user| user.sees_key(None, Some(run.state.link.db), key))
}

fn user_of<'a>(run: &'a Execution<'_>) -> Answer<&'a UserRecord> {
    let identity = run.login.identity().ok_or(Value::NOTHING)?;
    Ok(&identity.record)
}
