//! Users by namespace, with what they have done lately: one page of them, however many there are.

use std::cmp::Reverse;
use std::time::SystemTime;

use bstr::ByteSlice;
use serde::Deserialize;
use serde_json::{Value, json};

use super::activity::counters;
use super::users::holder;
use super::{BulkAnswer, Parameters};
use crate::acl::{Namespace, Policy};
use crate::audit::{Counts, STEP, STEPS, UserStats, unix_millis};
use crate::http::caller::Caller;

const MAX_GROUPS: usize = 50;
const MAX_USERS: usize = 200;

/// Which users to list, and what to say of them.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Selection {
    /// Part of the name of a user or of its namespace.
    search: String,
    /// Empty for the users who have none.
    namespace: Option<String>,
    order: Order,
    activity: bool,
}

#[derive(Clone, Copy, Default, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Order {
    #[default]
    Name,
    Requests,
    Denied,
}

struct Member<'a> {
    name: &'a [u8],
    /// Empty if it has none.
    namespace: &'a str,
    /// `None` if it has not been seen.
    stats: Option<&'a UserStats>,
    /// The heaviest come first.
    weight: u64,
}

pub(super) async fn list(caller: Caller, query: Parameters<Selection>) -> BulkAnswer {
    caller.require(super::USERS)?;
    let mut selection = query?.0;
    // An order by activity gives some of it away.
    selection.activity |= selection.order != Order::Name;
    if selection.activity {
        caller.require(super::STATS)?;
    }
    let bulk = caller.bulk();
    let list = move || {
        let seen = caller.context().audit.stats.users.snapshot();
        let mut members = selection.members(&caller.policy, seen.iter());
        Ok(selection.page(&caller.policy, &mut members))
    };
    bulk.json(None, list).await
}

impl Order {
    fn weigh(self, user: &UserStats) -> Option<u64> {
        let count = match self {
            Self::Name => return None,
            Self::Requests => |[requests, ..]: Counts| requests,
            Self::Denied => |[_, denied, shadowed]: Counts| denied + shadowed,
        };
        Some(user.recent()?.into_iter().map(count).sum())
    }
}

impl Selection {
    /// `seen` is in the order of names, as the policy's users are, so one walk joins the two.
    fn members<'a>(
        &self,
        policy: &'a Policy,
        seen: impl Iterator<Item = (&'a [u8], &'a UserStats)>,
    ) -> Vec<Member<'a>> {
        let (mut seen, mut members) = (seen.peekable(), Vec::new());
        for (name, namespace) in policy.namespaces_by_user() {
            let (name, namespace) = (&**name, namespace.map_or("", Namespace::name));
            if self.namespace.as_ref().is_some_and(|one| one != namespace)
                || !(name.contains_str(&self.search) || namespace.contains(&self.search))
            {
                continue;
            }
            while seen.next_if(|(other, _)| *other < name).is_some() {}
            let stats = (seen.next_if(|(other, _)| *other == name)).map(|(_, stats)| stats);
            members.push(Member {
                name,
                namespace,
                stats,
                weight: stats.and_then(|one| self.order.weigh(one)).unwrap_or(0),
            });
        }
        members
    }

    fn page(&self, policy: &Policy, members: &mut [Member<'_>]) -> Value {
        members.sort_by_key(|member| (member.namespace, Reverse(member.weight)));
        let mut groups: Vec<_> = (members.chunk_by(|a, b| a.namespace == b.namespace)).collect();
        groups.sort_by_cached_key(|group| Reverse(group.iter().map(|one| one.weight).sum::<u64>()));
        let shown = &groups[..groups.len().min(MAX_GROUPS)];
        // The same share for each, so that a large namespace hides no other.
        let fits = |share: &usize| {
            let sizes = shown.iter().map(|group| group.len().min(*share));
            sizes.sum::<usize>() <= MAX_USERS
        };
        let share = (1..=MAX_USERS).take_while(fits).count();
        let describe = |group: &&[Member<'_>]| self.describe(policy, group, share);
        json!({
            "time": unix_millis(SystemTime::now()),
            "step_seconds": STEP.as_secs(),
            "total": members.len(),
            "total_namespaces": groups.len(),
            "namespaces": shown.iter().map(describe).collect::<Value>(),
        })
    }

    fn describe(&self, policy: &Policy, group: &[Member<'_>], share: usize) -> Value {
        let with_activity = |mut entry: Value, members: &[Member<'_>]| {
            if self.activity {
                entry["activity"] = activity(members);
            }
            entry
        };
        let user = |member: &Member<'_>| {
            let entry = holder(member.name, &policy.describe_user(member.name)?);
            Some(with_activity(entry, std::slice::from_ref(member)))
        };
        let entry = json!({
            "name": Some(group[0].namespace).filter(|name| !name.is_empty()),
            "total": group.len(),
            "users": group.iter().take(share).filter_map(user).collect::<Value>(),
        });
        with_activity(entry, group)
    }
}

/// The sums of their counters, and of their recent steps.
fn activity(members: &[Member<'_>]) -> Value {
    let (sum, mut recent) = (UserStats::default(), [[0; STEPS]; 3]);
    for user in members.iter().filter_map(|member| member.stats) {
        sum.add(user);
        for (step, counts) in user.recent().iter().flatten().enumerate() {
            for (series, count) in recent.iter_mut().zip(counts) {
                series[step] += count;
            }
        }
    }
    let [requests, denied, shadow_denied] = recent;
    let mut activity = json!(counters(&sum));
    activity["recent"] =
        json!({ "requests": requests, "denied": denied, "shadow_denied": shadow_denied });
    activity
}
