//! Finds the scripts that could not run on the mirror which a suggestion would give their user.

use std::collections::{BTreeMap, BTreeSet};

use bstr::ByteSlice;

use super::scripts::ScriptUse;
use super::suggestion::Rule;
use super::usage::Usage;
use crate::acl::{Edit, Peer, Policy, Principal};
use crate::catalog::CommandId;
use crate::resp::OwnedRequest;

/// Why each script must be vetted, by the rule that does that.
pub type Vetted = BTreeMap<String, String>;

/// Tries the rules on a copy of the policy, so that whatever bears on a mirror counts.
pub fn needed(usage: &Usage, rules: &[Rule], user: &[u8], policy: &Policy) -> Vetted {
    let words = rules.iter().map(|rule| rule.text.as_str());
    let edit = Edit::SetUser {
        name: user.into(),
        rules: words
            .chain(["noshadow", "nolearn"])
            .map(Vec::from)
            .collect(),
    };
    let trial = policy.apply(&edit).ok();
    let principal = trial.and_then(|trial| trial.policy.principal(user, &Peer::unknown(), b""));
    let cause = |script: &ScriptUse| {
        let cause = obstacle(script, principal.as_deref()?, policy)?;
        Some((script.rule.clone(), cause))
    };
    usage.scripts.used().filter_map(cause).collect()
}

fn obstacle(script: &ScriptUse, user: &Principal, policy: &Policy) -> Option<String> {
    if policy.settings().mirrors.is_none() {
        return Some("there are no mirror users to confine it".into());
    } else if script.leaves_its_namespace {
        return Some("it reaches for keys in a way that a namespace's mirror user cannot".into());
    }
    let catalog = policy.catalog();
    script.callers.iter().find_map(|(caller, db)| {
        let caller = catalog.command(*caller);
        let request = OwnedRequest::from_args(&[&*caller.name, "script", "0"]);
        let permit = user.decide(caller, request.as_request(), *db);
        let Some(mirror) = permit.as_ref().ok().and_then(|permit| permit.mirror()) else {
            return Some("a guard rule, or a server before 7.0, leaves this user no mirror".into());
        };
        let words = mirror.rules.iter().flat_map(|rule| rule.split_str(" "));
        let granted: Vec<_> = words
            .filter_map(|word| word.strip_suffix(b")").unwrap_or(word).strip_prefix(b"+"))
            .collect();
        let lacks = |commands: &BTreeSet<CommandId>, how: &str| {
            let lacking: Vec<_> = (commands.iter().map(|id| &catalog.command(*id).name))
                .filter(|name| !granted.contains(&name.as_bytes()))
                .map(|name| name.to_uppercase())
                .collect();
            let names = Some(lacking.join(", ")).filter(|names| !names.is_empty())?;
            Some(format!(
                "it {how} {names}, which a mirror user cannot confine"
            ))
        };
        lacks(&script.calls, "calls")
            .or_else(|| lacks(&script.company, "shares a transaction with"))
    })
}
