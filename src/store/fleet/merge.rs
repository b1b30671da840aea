//! Joins the two sides of a fork: a store lost changes, and took others before they were put back.
//!
//! One side's policy is the base, and the other's edits are made again on it. The base is the side
//! that began first, so the result is what it would have been had nothing been lost. Where that
//! cannot be had, what takes rights away wins, and the merge says so.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::history::{Change, Deed, History};
use crate::acl::{Edit, Policy, Subject};
use crate::audit::printable;

/// Of an edit, in a fault's text.
const LONGEST_SUMMARY: usize = 256;
const BOTH_MADE: &str = "both were made, and this one last";

/// A policy, and how it came about.
pub(super) type Branch<'a> = (&'a Policy, &'a History);

/// Both sides in one.
pub(super) struct Merged {
    pub policy: Policy,
    /// It still lacks the change that records the merge.
    pub history: History,
    /// What was lost, or met a conflicting change.
    pub faults: Vec<String>,
}

/// What one branch has that the other lacks.
struct Side<'a> {
    policy: &'a Policy,
    history: &'a History,
    changes: Vec<&'a Arc<Change>>,
    has_forgotten_some: bool,
    /// When it last changed in a way that cannot be made again as an edit.
    opaque_until: Option<u64>,
}

impl<'a> Side<'a> {
    fn new((policy, history): Branch<'a>, (_, other): Branch<'_>) -> Self {
        let (other, (forgotten, forgotten_at)) = (other.ancestry(), history.forgotten());
        let is_own = |change: &&Arc<Change>| !other.includes(change.stamp);
        let changes: Vec<_> = history.changes().filter(is_own).collect();
        let has_forgotten_some = !other.covers(forgotten);
        let replacements = changes
            .iter()
            .filter(|one| matches!(one.deed, Deed::Replace));
        let opaque = replacements.map(|change| change.written);
        Self {
            policy,
            history,
            has_forgotten_some,
            opaque_until: opaque
                .chain(has_forgotten_some.then_some(forgotten_at))
                .max(),
            changes,
        }
    }

    fn is_base_for(&self, stored: &Self) -> bool {
        let began = |side: &Self| side.changes.iter().map(|change| change.written).min();
        match (self.opaque_until, stored.opaque_until) {
            // A file that filled an emptied store may be of any age.
            (None, None) if (stored.changes.iter()).any(|one| matches!(one.deed, Deed::Seed)) => {
                true
            }
            (None, None) => began(self) <= began(stored),
            (own, stored) => own >= stored,
        }
    }
}

/// What the base has done to one user or role since the fork.
#[derive(Clone, Copy, Default)]
struct Rival {
    written: u64,
    grants: bool,
    /// It was the last thing done.
    deletes: bool,
}

pub(super) fn merge(own: Branch<'_>, stored: Branch<'_>) -> Merged {
    let (own, stored) = (Side::new(own, stored), Side::new(stored, own));
    let (base, other) = match own.is_base_for(&stored) {
        true => (own, stored),
        false => (stored, own),
    };
    let mut merged = Merged {
        policy: base.policy.clone(),
        history: base.history.clone(),
        faults: Vec::new(),
    };
    if other.has_forgotten_some {
        let (forgotten, written) = other.history.forgotten();
        merged.history.absorb(forgotten, written);
        let last = forgotten.stamps().map(|stamp| stamp.revision).max();
        merged.faults.push(format!(
            "changes up to revision {} are lost: they are no longer known one by one",
            last.unwrap_or_default()
        ));
    }
    let (mut rivals, mut unopposed) = (rivals(&base), Vec::new());
    for change in other.changes {
        let outcome = match &change.deed {
            Deed::Merge(_) | Deed::Void => Ok(None),
            Deed::Seed | Deed::Replace => Err("the other side's policy was kept".into()),
            Deed::Edit(edit, all_channels) => {
                let made = (edit, *all_channels, change.written);
                replay(&mut merged.policy, made, &mut rivals, base.opaque_until)
            }
        };
        let fault = match outcome {
            Ok(conflict) => {
                merged.history.push(change.clone());
                unopposed.extend(conflict.is_none().then_some(change));
                conflict.map(|what| format!("met a conflicting change: {what}"))
            }
            Err(why) => {
                merged.history.push(Change {
                    deed: Deed::Void,
                    ..**change
                });
                Some(format!("is lost: {why}"))
            }
        };
        (merged.faults).extend(fault.map(|fault| describe(change, &fault)));
    }
    // A whole policy does not say whom it changed, but the outcome shows it.
    let differs = |one| merged.policy.line_of(one) != other.policy.line_of(one);
    for change in unopposed.iter().filter(|_| base.opaque_until.is_some()) {
        if let Deed::Edit(edit, _) = &change.deed
            && !edit.only_revokes()
            && edit.subjects().into_iter().any(differs)
        {
            let fault = format!("met a conflicting change: {BOTH_MADE}");
            merged.faults.push(describe(change, &fault));
        }
    }
    merged
}

fn rivals<'a>(base: &Side<'a>) -> BTreeMap<Subject<'a>, Rival> {
    let mut rivals = BTreeMap::<_, Rival>::new();
    for change in &base.changes {
        if let Deed::Edit(edit, _) = &change.deed {
            for subject in edit.subjects() {
                let rival = rivals.entry(subject).or_default();
                rival.written = rival.written.max(change.written);
                rival.grants |= !edit.only_revokes();
                rival.deletes = edit.deletes();
            }
        }
    }
    rivals
}

/// Gives a conflict to report, or why the edit is left out.
fn replay<'a>(
    policy: &mut Policy,
    (edit, all_channels, written): (&'a Edit, bool, u64),
    rivals: &mut BTreeMap<Subject<'a>, Rival>,
    opaque_until: Option<u64>,
) -> Result<Option<&'static str>, String> {
    let subjects = edit.subjects();
    let met: Vec<_> = subjects.iter().filter_map(|one| rivals.get(one)).collect();
    let may_be_outdated = opaque_until >= Some(written);
    let is_overtaken = may_be_outdated || met.iter().any(|rival| rival.written >= written);
    let is_deleted = met.iter().any(|rival| rival.deletes);
    let conflict = match edit.only_revokes() {
        true => may_be_outdated || met.iter().any(|rival| rival.grants),
        false if is_deleted => return Err("the other side has deleted what it changes".into()),
        false if is_overtaken => return Err("it could undo a later change".into()),
        false => !met.is_empty(),
    };
    // A rule that takes something from a deleted user would make that user anew.
    let is_gone = subjects.iter().all(|one| policy.line_of(*one).is_none());
    if is_gone && edit.only_revokes() && (is_deleted || may_be_outdated) {
        return Ok(None);
    }
    let replayed = policy.replay(&without_spent_removals(edit, policy), all_channels);
    *policy = replayed.map_err(|refusal| printable(&refusal))?;
    Ok(conflict.then_some(BOTH_MADE))
}

/// Removing a password that is gone already is an error, which would take the other rules with it.
fn without_spent_removals(edit: &Edit, policy: &Policy) -> Edit {
    let mut edit = edit.clone();
    if let Edit::SetUser { name, rules } = &mut edit {
        let line = policy.line_of(Subject::User(name)).unwrap_or_default();
        let words = line.split(|byte| *byte == b' ').skip(2).map(Vec::from);
        let known: Vec<_> = words.chain(rules.iter().cloned()).collect();
        let is_held = |hash: &[u8]| known.contains(&[b"#", hash].concat());
        rules.retain(|rule| rule.strip_prefix(b"!").is_none_or(is_held));
    }
    edit
}

fn describe(change: &Change, fault: &str) -> String {
    let (revision, summary) = (change.stamp.revision, summary(&change.deed));
    format!("revision {revision} ({summary}) {fault}")
}

fn summary(deed: &Deed) -> String {
    match deed {
        Deed::Edit(edit, _) => {
            let summary = edit.summary();
            printable(summary.get(..LONGEST_SUMMARY).unwrap_or(&summary))
        }
        Deed::Seed => "the seed of an empty store".into(),
        _ => "a whole policy".into(),
    }
}

#[cfg(test)]
mod tests {
    use super::super::history::Stamp;
    use super::*;
    use crate::acl::Settings;
    use crate::catalog::Catalog;

    type Owned = (Policy, History);

    fn parse(text: &str) -> Policy {
        let parsed = Policy::parse(
            text.as_bytes(),
            "test",
            Catalog::built_in(),
            Settings::default(),
        );
        parsed.ok().unwrap().policy
    }

    /// Each step is a time, and `set USER RULE...`, `del USER`, `seed TEXT` or `load TEXT`.
    fn after(start: &Owned, run: u64, steps: &[(u64, &str)]) -> Owned {
        let (mut policy, mut history) = start.clone();
        for &(written, step) in steps {
            let (verb, rest) = step.split_once(' ').unwrap();
            let mut words = rest.split(' ').map(Vec::from);
            let deed = match verb {
                "seed" => Deed::Seed,
                "load" => Deed::Replace,
                "del" => Deed::Edit(Edit::DeleteUsers(words.collect()), false),
                _ => {
                    let (name, rules) = (words.next().unwrap(), words.collect());
                    Deed::Edit(Edit::SetUser { name, rules }, false)
                }
            };
            policy = match &deed {
                Deed::Edit(edit, _) => policy.replay(edit, false).unwrap(),
                _ => parse(rest),
            };
            let revision = history.head().revision + 1;
            let stamp = Stamp { revision, run };
            history.push(Change {
                stamp,
                written,
                deed,
            });
        }
        (policy, history)
    }

    fn start(run: u64, written: u64) -> Owned {
        let nothing = (parse(""), History::default());
        after(&nothing, run, &[(written, "seed user ann on +get")])
    }

    fn merged(own: &Owned, stored: &Owned) -> Merged {
        let merged = merge((&own.0, &own.1), (&stored.0, &stored.1));
        assert!(merged.history.descends_from(&own.1) && merged.history.descends_from(&stored.1));
        merged
    }

    /// Whichever side merges, the result is `text`, with one fault for each of `faults`.
    #[track_caller]
    fn check(left: &[(u64, &str)], right: &[(u64, &str)], text: &str, faults: &[&str]) {
        let common = start(1, 0);
        let (left, right) = (after(&common, 2, left), after(&common, 3, right));
        for merged in [merged(&left, &right), merged(&right, &left)] {
            assert_eq!(merged.policy.digest().shown(), parse(text).digest().shown());
            assert_eq!(merged.faults.len(), faults.len(), "{:?}", merged.faults);
            for (fault, part) in merged.faults.iter().zip(faults) {
                assert!(fault.contains(part), "{fault}");
            }
        }
    }

    #[test]
    fn edits_to_different_users_are_all_kept() {
        let others = [(2, "set bob on"), (3, "set eve")];
        check(&[(1, "del ann")], &others, "user bob on\nuser eve", &[]);
    }

    #[test]
    fn edits_to_one_user_are_made_in_the_order_of_time_and_reported() {
        let (rotation, conflict) = ([(1, "set ann resetpass >new")], ["conflicting"]);
        check(
            &rotation,
            &[(2, "set ann ~k")],
            "user ann on >new ~k +get",
            &conflict,
        );
        check(
            &[(1, "set ann on")],
            &[(2, "set ann off")],
            "user ann +get",
            &conflict,
        );
    }

    #[test]
    fn a_deletion_holds() {
        check(
            &[(1, "del ann")],
            &[(2, "set ann on >p")],
            "",
            &["(setuser ann on (redacted)) is lost"],
        );
        check(
            &[(1, "set ann ~k")],
            &[(2, "del ann")],
            "",
            &["conflicting"],
        );
        check(
            &[(1, "del ann")],
            &[(2, "set ann off"), (3, "del ann")],
            "",
            &[],
        );
    }

    #[test]
    fn an_earlier_grant_never_undoes_a_later_revocation() {
        let first = [(1, "set bob"), (3, "set ann -set")];
        check(
            &first,
            &[(2, "set ann +set")],
            "user ann on +get -set\nuser bob",
            &["is lost"],
        );
    }

    #[test]
    fn a_whole_policy_takes_later_edits_and_earlier_revocations() {
        let load = (5, "load user ann on\nuser bob on");
        check(
            &[load],
            &[(6, "set eve")],
            "user ann on\nuser bob on\nuser eve",
            &[],
        );
        let earlier = [(1, "set eve"), (2, "del ann")];
        check(
            &[load],
            &earlier,
            "user bob on",
            &["is lost", "conflicting"],
        );
        check(
            &[load],
            &[(6, "load user eve")],
            "user eve",
            &["(a whole policy) is lost"],
        );
    }

    #[test]
    fn a_running_proxys_policy_outlasts_another_seed() {
        let own = after(&start(1, 5), 1, &[(6, "del ann")]);
        for seeded in [0, 7] {
            let merged = merged(&own, &after(&start(2, seeded), 2, &[(8, "set bob")]));
            assert_eq!(
                merged.policy.digest().shown(),
                parse("user bob").digest().shown()
            );
            assert!(merged.faults[0].contains("seed"), "{:?}", merged.faults);
        }
    }

    #[test]
    fn what_another_proxy_has_put_back_is_not_made_twice() {
        let common = start(1, 0);
        let partly = after(&common, 2, &[(1, "set ann ~a")]);
        let fully = after(&partly, 2, &[(2, "set ann -get")]);
        let first = merged(&partly, &after(&common, 3, &[(3, "set bob")]));
        let second = merged(&fully, &(first.policy, first.history));
        assert_eq!(
            second.policy.digest().shown(),
            parse("user ann on ~a -get\nuser bob").digest().shown()
        );
        assert_eq!(second.faults, [""; 0]);
    }

    #[test]
    fn changes_that_both_sides_have_forgotten_are_reported() {
        let (common, long) = (start(1, 0), format!("set bob ~{}", "k".repeat(300 << 10)));
        let side = |run, time| {
            after(
                &common,
                run,
                &[(time, &long), (time, &long), (9, "del ann")],
            )
        };
        let merged = merged(&side(2, 1), &side(3, 2));
        assert!(merged.faults[0].contains("no longer known"));
        assert!(!merged.policy.has_user(b"ann"));
    }
}
