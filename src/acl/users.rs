//! A policy's users, indexed so that no edit has to look at them all.

use std::ops::Deref;
use std::sync::Arc;

use imbl::{HashMap, OrdMap, OrdSet};

use super::rules::User;
use super::{Name, Namespace};

/// Users by name. Copies share their structure.
#[derive(Clone, Default)]
pub struct Users {
    by_name: OrdMap<Name, Arc<User>>,
    /// Only the roles and namespaces that somebody has.
    by_role: OrdMap<Name, OrdSet<Name>>,
    count_by_namespace: HashMap<Namespace, usize>,
}

impl Users {
    /// `None` deletes. Returns whether there was such a user before.
    pub fn put(&mut self, name: Name, user: Option<Arc<User>>) -> bool {
        let before = match &user {
            Some(user) => self.by_name.insert(name.clone(), user.clone()),
            None => self.by_name.remove(&name),
        };
        before.iter().for_each(|user| self.unlist(&name, user));
        user.iter().for_each(|user| self.list(&name, user));
        before.is_some()
    }

    fn list(&mut self, name: &Name, user: &User) {
        for role in &user.roles {
            let holders = self.by_role.entry(role.clone()).or_default();
            holders.insert(name.clone());
        }
        if let Some(namespace) = user.namespace.clone() {
            *self.count_by_namespace.entry(namespace).or_default() += 1;
        }
    }

    fn unlist(&mut self, name: &Name, user: &User) {
        for role in &user.roles {
            if let Some(holders) = self.by_role.get_mut(role)
                && holders.remove(name).is_some()
                && holders.is_empty()
            {
                self.by_role.remove(role);
            }
        }
        if let Some(namespace) = &user.namespace
            && let Some(count) = self.count_by_namespace.remove(namespace)
            && count > 1
        {
            self.count_by_namespace.insert(namespace.clone(), count - 1);
        }
    }

    pub fn holders(&self, role: &[u8]) -> OrdSet<Name> {
        self.by_role.get(role).cloned().unwrap_or_default()
    }

    pub fn has_any_in(&self, namespace: &Namespace) -> bool {
        self.count_by_namespace.contains_key(namespace)
    }
}

impl Deref for Users {
    type Target = OrdMap<Name, Arc<User>>;

    fn deref(&self) -> &Self::Target {
        &self.by_name
    }
}

impl FromIterator<(Name, Arc<User>)> for Users {
    fn from_iter<I: IntoIterator<Item = (Name, Arc<User>)>>(entries: I) -> Self {
        // Filling the trees in their own order takes a third of the time, sorting included.
        let mut entries = Vec::from_iter(entries);
        entries.sort_unstable_by(|(one, _), (other, _)| one.cmp(other));
        let mut users = Self::default();
        for (name, user) in entries {
            users.put(name, Some(user));
        }
        users
    }
}
