//! Changes that the `ACL` command makes to a policy.

use std::sync::Arc;

use bstr::ByteSlice;
use imbl::OrdMap;

use super::change::differing;
use super::policy::{DEFAULT_USER, role_line, user_line};
use super::rules::{
    Fault, Grants, Style, User, Vocabulary, after, check_role_name, is_forbidden, join_selectors,
    without_secret,
};
use super::{Name, Policy, file};

const REDACTED: &[u8] = b"(redacted)";
const UNWRITABLE: &str = "ERR This name or these rules can't be written to a policy file";

/// One change to the users or roles.
#[derive(Clone)]
pub enum Edit {
    SetUser { name: Vec<u8>, rules: Vec<Vec<u8>> },
    DeleteUsers(Vec<Vec<u8>>),
    SetRole { name: Vec<u8>, rules: Vec<Vec<u8>> },
    DeleteRoles(Vec<Vec<u8>>),
}

/// A policy after an edit.
pub struct Edited {
    pub policy: Policy,
    /// How many users or roles were deleted.
    pub count: usize,
}

impl Edit {
    /// For the audit log: without passwords or hashes.
    pub fn summary(&self) -> Vec<u8> {
        let (verb, names, rules) = match self {
            Self::SetUser { name, rules } => ("setuser", std::slice::from_ref(name), &rules[..]),
            Self::SetRole { name, rules } => ("setrole", std::slice::from_ref(name), &rules[..]),
            Self::DeleteUsers(names) => ("deluser", &names[..], &[][..]),
            Self::DeleteRoles(names) => ("delrole", &names[..], &[][..]),
        };
        let mut words = vec![verb.as_bytes()];
        words.extend(names.iter().map(Vec::as_slice));
        words.extend(
            rules
                .iter()
                .map(|rule| without_secret(rule).unwrap_or(REDACTED)),
        );
        words.join(&b' ')
    }
}

impl Policy {
    /// All or nothing. The error is the reply to the client.
    pub fn apply(&self, edit: &Edit) -> Result<Edited, Vec<u8>> {
        self.apply_knowing(edit, self.vocabulary())
    }

    pub(super) fn apply_knowing(
        &self,
        edit: &Edit,
        known: Vocabulary<'_>,
    ) -> Result<Edited, Vec<u8>> {
        let mut policy = self.clone();
        let mut count = 0;
        match edit {
            Edit::SetUser { name, rules } => {
                let user = self.edited_user(name, rules, known)?;
                policy.users.put(name[..].into(), Some(Arc::new(user)));
            }
            Edit::SetRole { name, rules } => {
                let role = self.edited_role(name, rules, known)?;
                policy.roles.insert(name[..].into(), Arc::new(role));
            }
            Edit::DeleteUsers(names) => {
                if names.iter().any(|name| name == DEFAULT_USER) {
                    return Err("ERR The 'default' user cannot be removed".into());
                }
                let deletes = |name: &&Vec<u8>| policy.users.put(name[..].into(), None);
                count = names.iter().filter(deletes).count();
            }
            Edit::DeleteRoles(names) => {
                let is_held = |name: &&Vec<u8>| {
                    self.roles.contains_key(&name[..]) && !self.users.holders(name).is_empty()
                };
                if let Some(name) = names.iter().find(is_held) {
                    let rest = b"' is assigned to one or more users. Remove it from them first.";
                    return Err([b"ERR Role '", &name[..], rest].concat());
                }
                let deleted = names
                    .iter()
                    .filter_map(|name| policy.roles.remove(&name[..]));
                count = deleted.count();
            }
        }
        policy.is_edited = true;
        Ok(Edited { policy, count })
    }

    /// The roles that a user keeps though the edit's last `role=` leaves them out. Valkey would
    /// take them away.
    pub fn roles_kept_by(&self, name: &[u8], rules: &[Vec<u8>]) -> Vec<Name> {
        let Some(named) = rules.iter().rev().find_map(|rule| after(rule, "role=")) else {
            return Vec::new();
        };
        let mut roles = (self.edited_user(name, rules, self.vocabulary()))
            .map_or_else(|_| Vec::new(), |user| user.roles);
        roles.retain(|role| !named.split_str(",").any(|one| *one == **role));
        roles
    }

    fn edited_user(
        &self,
        name: &[u8],
        rules: &[Vec<u8>],
        known: Vocabulary<'_>,
    ) -> Result<User, Vec<u8>> {
        if name.bytes().any(is_forbidden) {
            return Err("ERR Usernames can't contain spaces or null characters".into());
        }
        let is_role = |name: &[u8]| self.roles.contains_key(name);
        let existing = self.users.get(name).map(|user| User::clone(user));
        let mut user = existing.unwrap_or_else(|| User::new(known));
        apply_rules("SETUSER", rules, |rule| user.apply(rule, known, is_role))?;
        user.grants.root.merge_patterns();
        match file::reread_user(&user_line(name, &user, Style::Exact), name, known) {
            Some(reread) if reread == user => Ok(user),
            _ => Err(UNWRITABLE.into()),
        }
    }

    fn edited_role(
        &self,
        name: &[u8],
        rules: &[Vec<u8>],
        known: Vocabulary<'_>,
    ) -> Result<Grants, Vec<u8>> {
        check_role_name(name).map_err(|problem| format!("ERR {problem}"))?;
        let existing = self.roles.get(name).map(|role| Grants::clone(role));
        let mut role = existing.unwrap_or_else(|| Grants::new(known));
        apply_rules("SETROLE", rules, |rule| role.apply(rule, known))?;
        role.root.merge_patterns();
        // A role's rules are a part of a user's, and are read the same way.
        match file::reread_user(&role_line(name, &role, Style::Exact), name, known) {
            Some(reread) if reread.grants == role => Ok(role),
            _ => Err(UNWRITABLE.into()),
        }
    }

    /// For a live reload, where `self` is `loaded` with edits: `fresh`, with the edits to those
    /// users and roles that the file has not changed.
    pub fn keeping_unsaved(&self, loaded: &Self, fresh: Self) -> Self {
        let mut merged = fresh.clone();
        let edited_users = unsaved(&self.users, &loaded.users, &fresh.users);
        for (name, user) in &edited_users {
            merged.users.put(name.clone(), user.clone());
        }
        let edited_roles = unsaved(&self.roles, &loaded.roles, &fresh.roles);
        merged.is_edited |= !edited_users.is_empty() || !edited_roles.is_empty();
        for (name, role) in edited_roles {
            match role {
                Some(role) => _ = merged.roles.insert(name, role),
                None if merged.users.holders(&name).is_empty() => _ = merged.roles.remove(&name),
                // The role was deleted here, but the file has given it to somebody since.
                None => {}
            }
        }
        for (name, mut user) in edited_users {
            if let Some(user) = &mut user {
                let roles = &mut Arc::make_mut(user).roles;
                roles.retain(|role| merged.roles.contains_key(role));
            }
            merged.users.put(name, user);
        }
        merged
    }
}

/// The entries of `current` that differ from `loaded` where `fresh` does not; `None` if deleted.
fn unsaved<T: Eq>(
    current: &OrdMap<Name, Arc<T>>,
    loaded: &OrdMap<Name, Arc<T>>,
    fresh: &OrdMap<Name, Arc<T>>,
) -> Vec<(Name, Option<Arc<T>>)> {
    let names = differing(loaded, current).filter(|name| fresh.get(*name) == loaded.get(*name));
    (names.map(|name| (name.clone(), current.get(name).cloned()))).collect()
}

fn apply_rules(
    subcommand: &str,
    words: &[Vec<u8>],
    mut apply: impl FnMut(&[u8]) -> Result<(), Fault>,
) -> Result<(), Vec<u8>> {
    let rules = join_selectors(words).map_err(|open| {
        let start = b"ERR Unmatched parenthesis in acl selector starting at '";
        [start, &echo(&words[open])[..], b"'."].concat()
    })?;
    rules.iter().try_for_each(|(_, rule)| {
        // Valkey takes `(~x))` for the pattern `x)`, and then lists a line that does not load.
        let is_unbalanced = rule.starts_with(b"(") && rule.ends_with(b"))");
        let applied = apply(rule).and(if is_unbalanced {
            Err(Fault::Syntax)
        } else {
            Ok(())
        });
        applied.map_err(|fault| {
            let start = format!("ERR Error in ACL {subcommand} modifier '");
            [start.into(), echo(rule), format!("': {fault}").into()].concat()
        })
    })
}

/// A rule as Valkey quotes it in an error, but with no password.
fn echo(rule: &[u8]) -> Vec<u8> {
    let shown = rule.split_str("\0").next().unwrap_or_default();
    let starts_password = |at: &usize| {
        b"<>".contains(&shown[*at]) && shown[..*at].last().is_none_or(|b| b"( \t".contains(b))
    };
    match (0..shown.len()).find(starts_password) {
        Some(at) => [&shown[..=at], REDACTED].concat(),
        None => shown.into(),
    }
}
