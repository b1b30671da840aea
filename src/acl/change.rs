//! Whom a new policy concerns, and what it takes over from the one before.
//!
//! It is found by comparing the two, so it cannot matter how the new one came about. After an edit
//! they share nearly all their structure, which the comparison skips.

use std::collections::VecDeque;
use std::hash::Hash;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use imbl::OrdMap;
use imbl::ordmap::DiffItem;
use similar::{Algorithm, DiffTag, capture_diff_slices_deadline};

use super::policy::DEFAULT_USER;
use super::rules::{Client, Guard, Rules, Who};
use super::users::Users;
use super::{Name, Namespace, Peer, Policy};

/// After this, more rules count as changed than have.
const DIFF_TIME: Duration = Duration::from_millis(100);
/// Holding more changed rules than this against every user costs more than checking every client.
const MOST_RULES_TRIED: usize = 256;

/// The users whose clients may have other rights than before.
pub enum Affected {
    Everyone,
    Users(Vec<Name>),
}

/// What a policy changes.
pub struct Change {
    pub affected: Affected,
    pub deleted_users: Vec<Name>,
    /// Those that have lost their last user.
    pub abandoned_namespaces: Vec<Namespace>,
}

/// A policy that is ready to replace the one in force.
pub struct Succession {
    pub(super) policy: Policy,
    pub(super) change: Change,
}

impl Policy {
    /// Takes over all that was compiled for `earlier` and still holds. This takes time in
    /// proportion to the users affected, and to what the two do not share.
    pub fn succeeding(mut self, earlier: &Self) -> Succession {
        let mut users = HashSet::default();
        let (mut deleted_users, mut abandoned_namespaces) = (Vec::new(), Vec::new());
        for name in differing(&earlier.users, &self.users) {
            users.insert(name.clone());
            deleted_users.extend((!self.has_user(name)).then(|| name.clone()));
            let left = earlier.namespace_of(name);
            abandoned_namespaces.extend(left.filter(|one| !self.users.has_any_in(one)).cloned());
        }
        for role in differing(&earlier.roles, &self.roles) {
            users.extend(self.users.holders(role));
        }
        if self.is_open != earlier.is_open {
            users.insert(DEFAULT_USER.into());
        }

        let mut is_everyone = !self.compiles_like(earlier);
        if !is_everyone {
            self.compiler = earlier.compiler.clone();
        }
        let mut has_same_rules = true;
        if !Arc::ptr_eq(&self.rules, &earlier.rules) {
            inherit_citations(Arc::make_mut(&mut self.rules), &earlier.rules);
            let changed = changed_conditions([&earlier.rules, &self.rules]);
            has_same_rules = changed.iter().all(Vec::is_empty);
            for (rules, changed) in [&earlier.rules, &self.rules].into_iter().zip(changed) {
                is_everyone =
                    is_everyone || !add_described(&mut users, &self.users, rules, changed);
            }
        }
        if has_same_rules && !is_everyone && self.is_open == earlier.is_open {
            self.stamp = earlier.stamp;
        }
        let affected = match is_everyone {
            true => Affected::Everyone,
            false => Affected::Users(users.into_iter().collect()),
        };
        Succession {
            policy: self,
            change: Change {
                affected,
                deleted_users,
                abandoned_namespaces,
            },
        }
    }

    /// For a policy that was just read: the same, in the memory of `other` where the two are equal.
    /// Comparing it with `other`, or with an edit of that, then costs only their differences.
    pub fn sharing_with(mut self, other: &Self) -> Self {
        if other.users.len() < self.users.len() / 2 {
            return self;
        }
        let mut users = other.users.clone();
        for name in differing(&other.users, &self.users) {
            users.put(name.clone(), self.users.get(name).cloned());
        }
        if let Some(document) = Arc::get_mut(&mut self.document) {
            document.share_users(&users);
        }
        self.users = users;
        self
    }

    /// The default for channels has its effect when rules are read, and none after.
    fn compiles_like(&self, other: &Self) -> bool {
        let [own, others] = [self, other].map(|policy| policy.settings().with_all_channels(false));
        let is_same = Arc::ptr_eq(&self.compiler, &other.compiler);
        is_same || (own == others && self.catalog() == other.catalog())
    }
}

/// The names that only one has, or that have other values.
pub(super) fn differing<'a, T: Eq>(
    one: &'a OrdMap<Name, Arc<T>>,
    other: &'a OrdMap<Name, Arc<T>>,
) -> impl Iterator<Item = &'a Name> {
    one.diff(other).map(|difference| match difference {
        DiffItem::Add(name, _) | DiffItem::Remove(name, _) => name,
        DiffItem::Update { new: (name, _), .. } => name,
    })
}

fn inherit_citations(rules: &mut Rules, earlier: &Rules) {
    let mut by_text = HashMap::<&[u8], VecDeque<&Guard>>::default();
    for guard in &earlier.guards {
        by_text.entry(&guard.text).or_default().push_back(guard);
    }
    for guard in &mut rules.guards {
        if let Some(same) = by_text
            .get_mut(&guard.text[..])
            .and_then(VecDeque::pop_front)
        {
            Arc::make_mut(guard).source.succeed(&same.source);
        }
    }
}

/// For each of the two, the WHOs of its guard rules and limits that the other lacks, or has in
/// another order. For a client whom none of them describes, the two say the same.
fn changed_conditions(both: [&Rules; 2]) -> [Vec<&Who>; 2] {
    let guards = both.map(|rules| {
        let (meaning, guards) = (rules.meanings(), rules.guards.iter());
        let keyed = guards.map(|guard| ((meaning(&guard.who), &guard.text), &guard.who));
        keyed.collect()
    });
    let limits = both.map(|rules| {
        let (meaning, limits) = (rules.meanings(), rules.limits.iter());
        let keyed = limits.map(|(who, limits)| ((meaning(who), limits), who));
        keyed.collect()
    });
    let mut changed = [Vec::new(), Vec::new()];
    add_unmatched(&mut changed, guards);
    add_unmatched(&mut changed, limits);
    changed
}

fn add_unmatched<'a, K: Hash + Ord>(
    changed: &mut [Vec<&'a Who>; 2],
    lists: [(Vec<K>, Vec<&'a Who>); 2],
) {
    let [(old_keys, old), (new_keys, new)] = lists;
    let deadline = Some(Instant::now() + DIFF_TIME);
    for step in capture_diff_slices_deadline(Algorithm::Myers, &old_keys, &new_keys, deadline) {
        let (tag, in_old, in_new) = step.as_tag_tuple();
        if matches!(tag, DiffTag::Delete | DiffTag::Replace) {
            changed[0].extend(&old[in_old]);
        }
        if matches!(tag, DiffTag::Insert | DiffTag::Replace) {
            changed[1].extend(&new[in_new]);
        }
    }
}

/// Adds the users of whom a condition may describe a client. False if that is as good as everyone.
fn add_described(
    found: &mut HashSet<Name>,
    users: &Users,
    rules: &Rules,
    conditions: Vec<&Who>,
) -> bool {
    let (mut roles, mut general) = (HashSet::default(), Vec::new());
    for who in conditions {
        match (who, who.sole_user()) {
            (Who::All, _) => return false,
            (Who::Role(role), _) => _ = roles.insert(role),
            (_, Some(name)) => _ = found.insert(name.into()),
            (_, None) => general.push(who),
        }
    }
    found.extend(roles.into_iter().flat_map(|role| users.holders(role)));
    if general.is_empty() || general.len() > MOST_RULES_TRIED {
        return general.is_empty();
    }
    let peer = Peer::unknown();
    for (name, user) in users.iter() {
        let describes = rules.possibly_describing(Client {
            user_name: name,
            user: Some(user),
            peer: &peer,
            name: b"",
        });
        if general.iter().any(|who| describes(who)) {
            found.insert(name.clone());
        }
    }
    true
}
