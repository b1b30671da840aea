//! KEYS, SCAN and their like, for a user who may not see every name.
//!
//! The upstream is asked for the user's own patterns and never for the client's, which is matched
//! here. So nothing that the upstream does or counts depends on a guess at a hidden name.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering::Relaxed;

use super::arguments::{integer, syntax_error};
use crate::acl::glob_matches;
use crate::catalog::{Command, CommandId, Listing};
use crate::client::edit::{Edit, encode_names};
use crate::client::plan::{Answer, Execution, Outcome, Plan, Via, accepted};
use crate::client::view::View;
use crate::resp::{Frame, OwnedRequest, Request, Value};

/// The keys that the upstream looks at in one go: about a millisecond's worth.
const SLICE: usize = 1000;
/// A page of `SCAN` ends after this many keys of others, for each glob.
const PAGE: usize = 2 * SLICE;
/// Each glob takes a pass over the keyspace, so more than this are merged.
const MOST_GLOBS: usize = 8;
/// Roughly what a name costs beyond its bytes.
const OVERHEAD: usize = 80;

pub(super) fn plan(
    listing: Listing,
    command: &Command,
    request: Request<'_>,
    view: &View<'_>,
) -> Answer<Plan> {
    let sight = view
        .principal
        .as_ref()
        .and_then(|user| user.sight(command, view.db));
    let globs = |most| sight.map_or_else(Vec::new, |sight| sight.globs(most));
    let filtered = |plan: Plan, pattern| Ok(plan.edited(Edit::Names(command.id, pattern)));
    let mut walk = Walk::new(command.id, globs(MOST_GLOBS));
    match listing {
        // Slices would see what the rest of the transaction has done.
        Listing::Keys if view.in_transaction => {
            let calls = walk.globs.iter().map(|glob| [request.arg(0), glob]);
            let calls = calls.map(|call| OwnedRequest::from_args(&call)).collect();
            filtered(Plan::ask(calls), narrowing(request.arg(1)))
        }
        Listing::Keys => {
            (walk.pattern, walk.slice) = (narrowing(request.arg(1)), SLICE);
            Ok(walk.next(Goal::All))
        }
        Listing::Scan => {
            let cursor = str::from_utf8(request.arg(1))
                .ok()
                .and_then(|text| text.parse().ok());
            walk.cursor = cursor.ok_or_else(|| Value::error("ERR invalid cursor"))?;
            let count = walk.read_options(request)?;
            // In a transaction the first slice is all.
            let wanted = if view.in_transaction { 0 } else { count };
            Ok(walk
                .next(Goal::Page(wanted))
                .via(if wanted == 0 { Via::Usual } else { Via::Bulk }))
        }
        Listing::RandomKey => Ok(Plan::local().then(move |run| {
            walk.cursor = draw_cursor(run, None);
            let may_wrap = walk.cursor != 0;
            Ok(Outcome::Again(walk.next(Goal::One { may_wrap }), 0))
        })),
        Listing::ClusterScan => {
            walk.read_options(request)?;
            let call = walk.call(request.arg(0), request.arg(1), &globs(1).concat());
            filtered(Plan::ask(vec![call]), walk.pattern)
        }
        Listing::KeysInSlot => filtered(Plan::forward(request), None),
        // The upstream refuses it.
        Listing::Channels if request.count() > 3 => filtered(Plan::forward(request), None),
        Listing::Channels => {
            let call = |glob: &Vec<u8>| {
                let glob = Some(&glob[..]).filter(|glob| *glob != b"*");
                OwnedRequest::of(request.args_from(0).take(2).chain(glob))
            };
            let pattern = request.get(2).map(<[u8]>::to_vec);
            filtered(Plan::ask(walk.globs.iter().map(call).collect()), pattern)
        }
        Listing::ChannelCounts => {
            let is_shown = |name: &&[u8]| sight.is_some_and(|sight| sight.shows(name));
            let call = request
                .args_from(0)
                .take(2)
                .chain(request.args_from(2).filter(is_shown));
            Ok(Plan::ask(vec![OwnedRequest::of(call)]).edited(Edit::Counts(request.into())))
        }
    }
}

/// In `KEYS` and `SCAN`, a lone star takes the empty name too.
fn narrowing(pattern: &[u8]) -> Option<Vec<u8>> {
    (pattern != b"*").then(|| pattern.into())
}

/// Successive draws move through the keyspace, whichever of the user's clients makes them.
fn draw_cursor(run: &Execution<'_>, next: Option<u64>) -> u64 {
    let record = run
        .login
        .principal()
        .map(|user| run.env.gateway.record_of(user.name()));
    record.map_or(0, |record| match next {
        Some(next) => record.draw_cursor.swap(next, Relaxed),
        None => record.draw_cursor.load(Relaxed),
    })
}

#[derive(Clone, Copy)]
enum Goal {
    All,
    /// About this many of the user's keys.
    Page(usize),
    One {
        may_wrap: bool,
    },
}

/// A walk through the keyspace in slices, with one pass for each glob.
struct Walk {
    command: CommandId,
    globs: Vec<Vec<u8>>,
    /// The upstream's cursor times the number of globs, plus the index of the current one.
    cursor: u64,
    pattern: Option<Vec<u8>>,
    /// `TYPE` and its like, which the upstream must check.
    options: Vec<Vec<u8>>,
    slice: usize,
    looked_at: usize,
    own_keys: usize,
    found: BTreeSet<Vec<u8>>,
    bytes: usize,
}

impl Walk {
    fn new(command: CommandId, globs: Vec<Vec<u8>>) -> Self {
        Self {
            command,
            globs,
            cursor: 0,
            pattern: None,
            options: Vec::new(),
            slice: 10,
            looked_at: 0,
            own_keys: 0,
            found: BTreeSet::new(),
            bytes: 0,
        }
    }

    /// Returns the `COUNT`.
    fn read_options(&mut self, request: Request<'_>) -> Answer<usize> {
        let mut count = self.slice;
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

    fn call(&self, name: &[u8], cursor: &[u8], glob: &[u8]) -> OwnedRequest {
        let count = self.slice.to_string();
        let words = [name, cursor, b"MATCH", glob, b"COUNT", count.as_bytes()];
        OwnedRequest::of(
            words
                .into_iter()
                .chain(self.options.iter().map(Vec::as_slice)),
        )
    }

    /// The next slice. A user without patterns has none.
    fn next(self, goal: Goal) -> Plan {
        let passes = self.globs.len() as u64;
        let call = self.cursor.checked_rem(passes).map(|index| {
            let cursor = (self.cursor / passes).to_string();
            self.call(b"SCAN", cursor.as_bytes(), &self.globs[index as usize])
        });
        let plan = Plan::ask(call.into_iter().collect()).via(Via::Bulk);
        plan.then(move |run| self.take_slice(goal, run))
    }

    fn take_slice(mut self, mut goal: Goal, run: &Execution<'_>) -> Answer<Outcome> {
        let read = accepted(run.answers).and_then(|page| self.gather(page, run));
        let is_complete = match (read, &mut goal) {
            // The stored cursor may be of another database or node.
            (Err(_), Goal::One { may_wrap }) | (Ok(()), Goal::One { may_wrap })
                if *may_wrap
                    && self.found.is_empty()
                    && (self.cursor == 0 || accepted(run.answers).is_err()) =>
            {
                (self.cursor, *may_wrap) = (0, false);
                false
            }
            (read, _) => read.map(|()| self.cursor == 0)?,
        };
        let names = self.found.iter().map(Vec::as_slice);
        Ok(match goal {
            Goal::All if is_complete => encode_names(names),
            Goal::Page(wanted)
                if is_complete
                    || self.own_keys >= wanted
                    || self.looked_at >= wanted.max(PAGE).saturating_mul(self.globs.len()) =>
            {
                Value::Array(vec![
                    Value::bulk(self.cursor.to_string()),
                    encode_names(names),
                ])
            }
            Goal::One { .. } if is_complete || !self.found.is_empty() => {
                draw_cursor(run, Some(self.cursor));
                let random = RandomState::new();
                (names.min_by_key(|name| random.hash_one(name))).map_or(Value::Null, Value::bulk)
            }
            Goal::All | Goal::Page(_) | Goal::One { .. } => {
                let bytes = self.bytes;
                self.slice = SLICE.min(self.slice * 10);
                return Ok(Outcome::Again(self.next(goal), bytes));
            }
        }
        .into())
    }

    /// Takes the names in a slice, and moves the cursor on.
    fn gather(&mut self, page: Frame<'_>, run: &Execution<'_>) -> Answer<()> {
        let passes = self.globs.len() as u64;
        let (Some(index), Some(user)) = (self.cursor.checked_rem(passes), run.login.principal())
        else {
            self.cursor = 0;
            return Ok(());
        };
        let next = page
            .topic()
            .and_then(|text| str::from_utf8(text).ok()?.parse().ok());
        let next = next.and_then(|next: u64| match next {
            0 => Some((index + 1) % passes),
            _ => next.checked_mul(passes)?.checked_add(index),
        });
        let unusable = || Value::error("ERR the upstream's SCAN gave no usable cursor");
        (self.cursor, self.looked_at) = (next.ok_or_else(unusable)?, self.looked_at + self.slice);
        let sight = user.sight(
            run.env.policy.catalog().command(self.command),
            run.state.link.db,
        );
        let earlier = &self.globs[..index as usize];
        let is_new_and_own = |name: &&[u8]| {
            sight.is_none_or(|sight| sight.shows(name))
                && !earlier.iter().any(|glob| glob_matches(glob, name))
        };
        let names = page.element(1).into_iter().flat_map(Frame::items);
        for name in names.filter_map(Frame::text).filter(is_new_and_own) {
            self.own_keys += 1;
            // The reply takes as much again.
            let cost = 3 * name.len() + OVERHEAD;
            if (self.pattern.as_ref()).is_none_or(|pattern| glob_matches(pattern, name))
                && run.client.memory.take(cost)
            {
                self.bytes += cost;
                self.found.insert(name.into());
            }
        }
        Ok(())
    }
}
