//! The ways to confine a user, each with a plain statement of what it hides.

use sha2::{Digest, Sha256};

use crate::exceptions::Reason::{self, *};
use crate::support::PASSWORD;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sight {
    Visible,
    /// It may be written, so the worlds hold values of equal shape there.
    Unreadable,
    Hidden,
}

use Sight::*;

/// The worlds' names start with `t:` (the user's own), `s:` or `o:`.
pub struct User {
    pub name: &'static str,
    pub rules: &'static str,
    /// What follows `deny user=NAME to`.
    pub denied: Option<&'static str>,
    /// From a database and a key's name in the upstream.
    pub key: fn(u8, &str) -> Sight,
    pub hides_channel: fn(&str) -> bool,
    /// What the names in its requests start with.
    pub prefixes: &'static [&'static str],
    /// Whether its proxy has `--isolation redis`.
    pub has_redis_isolation: bool,
    /// A database that it may use.
    pub home: u8,
    pub excused: &'static [Reason],
}

const OPEN: User = User {
    name: "",
    rules: "~* &* +@all",
    denied: None,
    key: |_, _| Visible,
    hides_channel: |_| false,
    prefixes: &["t:", "t:", "t:", "s:", "s:", "o:"],
    has_redis_isolation: false,
    home: 0,
    excused: &[Order, Chance, Totals, Administration, Identity],
};

pub const TENANT: User = User {
    name: "tenant",
    rules: "~t:* &t:* &__redis__:invalidate +@all -@admin",
    key: |_, key| hidden_if(!key.starts_with("t:")),
    hides_channel: |channel| !channel.starts_with("t:"),
    excused: &[Order, Chance, Totals, Identity],
    ..OPEN
};

pub const TENANT_WITH_IDLE_ROLE: User = User {
    name: "idle-role",
    rules: "role=tenant,pinger attr.tenant=t",
    ..TENANT
};

/// Nothing excuses totals, and what an administrator could do is sent too.
pub const IN_NAMESPACE: User = User {
    name: "namespace",
    rules: "namespace=t ~* &* +@all",
    prefixes: &["", "", "", "", "t:", "s:"],
    excused: &[Order, Chance, Identity],
    ..TENANT
};

pub const USERS: [User; 20] = [
    TENANT,
    User {
        name: "keys",
        rules: "~t:* &* +@all",
        key: TENANT.key,
        ..OPEN
    },
    User {
        name: "write-only",
        rules: "~t:* %W~s:* &* +@all -@admin",
        key: |_, key| match key.get(..2) {
            Some("t:") => Visible,
            Some("s:") => Unreadable,
            _ => Hidden,
        },
        excused: &[Order, Chance, Totals, WriteOnlyGrant, Identity],
        ..OPEN
    },
    User {
        name: "db-0",
        rules: "~* &* +@all db=0",
        key: |db, _| hidden_if(db != 0),
        ..OPEN
    },
    User {
        name: "db-1",
        rules: "~* &* +@all db=1",
        key: |db, _| hidden_if(db != 1),
        home: 1,
        ..OPEN
    },
    User {
        name: "db-selector",
        rules: "~* &* +@all db=0 (~t:* db=1 +@all)",
        key: |db, key| hidden_if(db != 0 && !(db == 1 && key.starts_with("t:"))),
        ..OPEN
    },
    User {
        name: "role",
        rules: "role=tenant attr.tenant=t",
        ..TENANT
    },
    TENANT_WITH_IDLE_ROLE,
    User {
        name: "no-channels",
        rules: "~* resetchannels +@all",
        hides_channel: |_| true,
        ..OPEN
    },
    User {
        name: "deny-keys",
        denied: Some("all on ~s:*"),
        key: |_, key| hidden_if(key.starts_with("s:")),
        ..OPEN
    },
    User {
        name: "deny-key-reads",
        denied: Some("read on ~s:*"),
        key: |_, key| unreadable_if(key.starts_with("s:")),
        ..OPEN
    },
    User {
        name: "deny-key-reads-function",
        rules: "~* &* +@all function=f",
        denied: Some("read on ~s:*"),
        key: |_, key| unreadable_if(key.starts_with("s:")),
        ..OPEN
    },
    User {
        name: "deny-db",
        denied: Some("all on db=1"),
        key: |db, _| hidden_if(db == 1),
        ..OPEN
    },
    User {
        name: "deny-db-reads",
        denied: Some("read on db=1"),
        key: |db, _| unreadable_if(db == 1),
        ..OPEN
    },
    User {
        name: "deny-channels",
        denied: Some("subscribe,publish on &s:*"),
        hides_channel: |channel| channel.starts_with("s:"),
        ..OPEN
    },
    User {
        name: "deny-channels-function",
        rules: "~* &* +@all function=f",
        denied: Some("subscribe,publish on &s:*"),
        hides_channel: |channel| channel.starts_with("s:"),
        ..OPEN
    },
    IN_NAMESPACE,
    User {
        name: "namespace-patterns",
        rules: "namespace=t ~s* ~l* ~new &chan* &__key*__:* &__redis__:invalidate +@all",
        key: |_, key| {
            hidden_if(!(key.starts_with("t:s") || key.starts_with("t:l") || key == "t:new"))
        },
        hides_channel: |channel| !channel.starts_with("t:chan"),
        ..IN_NAMESPACE
    },
    User {
        name: "namespace-shadow",
        rules: "namespace=t ~l* +@all -@write shadow",
        ..IN_NAMESPACE
    },
    User {
        name: "namespace-redis-isolation",
        has_redis_isolation: true,
        ..IN_NAMESPACE
    },
];

impl User {
    pub fn namespace(&self) -> Option<&'static str> {
        let mut rules = self.rules.split(' ');
        rules.find_map(|rule| rule.strip_prefix("namespace="))
    }
}

fn hidden_if(is_hidden: bool) -> Sight {
    if is_hidden { Hidden } else { Visible }
}

fn unreadable_if(is_unreadable: bool) -> Sight {
    if is_unreadable { Unreadable } else { Visible }
}

/// A plain password would fill the log with warnings.
pub fn password_hash() -> String {
    hex::encode(Sha256::digest(PASSWORD))
}

pub fn policy() -> String {
    let hash = password_hash();
    let mut policy = format!(
        "role tenant ~${{tenant}}:* &${{tenant}}:* +@all -@admin\n\
         role pinger ~* +ping\n\
         user neighbour on #{hash} ~* &* +@all\n\
         user next-door on #{hash} namespace=o ~* &* +@all\n"
    );
    for user in &USERS {
        policy += &format!("user {} on #{hash} {}\n", user.name, user.rules);
        if let Some(denied) = user.denied {
            policy += &format!("deny user={} to {denied}\n", user.name);
        }
    }
    policy
}
