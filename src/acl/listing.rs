//! The replies that grow with the policy, made one element at a time.

use super::policy::{role_line, user_line};
use super::rules::Style;
use super::{Name, Policy};
use crate::resp::Value;

/// Strings that cost nothing until they are asked for, and then come from one version of a policy.
pub struct Strings {
    count: usize,
    rest: Box<dyn Iterator<Item = Vec<u8>> + Send>,
    /// Outlasts `rest`, which so never has to free the users.
    _policy: Policy,
}

impl Iterator for Strings {
    type Item = Vec<u8>;

    fn next(&mut self) -> Option<Vec<u8>> {
        self.count = self.count.saturating_sub(1);
        self.rest.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.count, Some(self.count))
    }
}

impl ExactSizeIterator for Strings {}

impl Policy {
    /// `ACL LIST`: the roles, then the users.
    pub fn list(&self) -> Strings {
        let roles = later(self.roles.clone());
        let roles = roles.map(|(name, role)| role_line(&name, &role, Style::Listed));
        let users = later((*self.users).clone());
        let users = users.map(|(name, user)| user_line(&name, &user, Style::Listed));
        self.strings(self.roles.len() + self.users.len(), roles.chain(users))
    }

    /// `ACL RULES`: the group, guard, limit and trust lines.
    pub fn rule_lines(&self) -> Strings {
        let (rules, count) = (self.rules.clone(), self.rules.lines.len());
        self.strings(count, (0..count).map(move |n| rules.lines[n].clone()))
    }

    pub fn user_names(&self) -> Strings {
        let names = later((*self.users).clone()).map(|(name, _)| name.to_vec());
        self.strings(self.users.len(), names)
    }

    pub fn role_names(&self) -> Strings {
        let names = later(self.roles.clone()).map(|(name, _)| name.to_vec());
        self.strings(self.roles.len(), names)
    }

    /// `ACL GETROLE`: its fields but the last, and the users who hold it.
    pub fn describe_role(&self, name: &[u8]) -> Option<(Vec<(&'static str, Value)>, Strings)> {
        let (fields, holders) = (self.roles.get(name)?.fields(), self.users.holders(name));
        let count = holders.len();
        let names = later(holders).map(|name: Name| name.to_vec());
        Some((fields, self.strings(count, names)))
    }

    fn strings(
        &self,
        count: usize,
        rest: impl Iterator<Item = Vec<u8>> + Send + 'static,
    ) -> Strings {
        Strings {
            count,
            rest: Box::new(rest),
            _policy: self.clone(),
        }
    }
}

/// Even making the iterator of a large collection takes time, so that waits for the first item.
fn later<C: IntoIterator>(collection: C) -> impl Iterator<Item = C::Item> {
    std::iter::once(collection).flatten()
}
