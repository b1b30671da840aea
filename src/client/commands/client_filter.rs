//! The filters of CLIENT LIST and CLIENT KILL.

use std::collections::BTreeSet;
use std::mem::discriminant;
use std::sync::Arc;

use super::arguments::{either, quoting, syntax_error};
use crate::client::gateway::Env;
use crate::client::login::Login;
use crate::client::plan::Answer;
use crate::client::registry::Entry;
use crate::resp::{Request, Value, parse_integer};

const KNOWN_FLAGS: &[u8] = b"OSMPxbtRBdcuAUreTIiEN";

/// The command that a filter belongs to.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    List,
    Kill,
}

enum Test<'a> {
    Ids(BTreeSet<i64>),
    Type(&'static str),
    User(&'a [u8]),
    Address(&'a [u8]),
    LocalAddress(&'a [u8]),
    Ip(&'a [u8]),
    Name(&'a [u8]),
    LibName(&'a [u8]),
    LibVersion(&'a [u8]),
    Flags(Vec<u8>),
    Capabilities(Vec<u8>),
    Db(i64),
    OlderThan(u64),
    IdleFor(u64),
}

/// Which clients a request is about.
pub(super) struct Filter<'a> {
    /// Each with the result that it must have.
    tests: Vec<(Test<'a>, bool)>,
    skips_self: bool,
}

impl<'a> Filter<'a> {
    pub fn by_address(address: &'a [u8]) -> Self {
        Self {
            tests: vec![(Test::Address(address), true)],
            skips_self: false,
        }
    }

    pub fn parse(
        request: Request<'a>,
        purpose: Purpose,
        asker: &Login,
        env: &Env<'_>,
    ) -> Answer<Self> {
        let mut filter = Self {
            tests: Vec::new(),
            skips_self: purpose == Purpose::Kill,
        };
        let mut at = 2;
        while at < request.count() {
            let value = request.get(at + 1).ok_or_else(syntax_error)?;
            let keyword = request.arg(at).to_ascii_lowercase();
            let name = keyword.strip_prefix(b"not-").unwrap_or(&keyword);
            let is_wanted = name.len() == keyword.len();
            at += 2;
            let test = match name {
                b"skipme" if is_wanted => {
                    filter.skips_self = either(request, at - 1, "yes", "no")?;
                    continue;
                }
                b"id" => {
                    let ids: Vec<_> = request.args_from(at - 1).map_while(parse_integer).collect();
                    if ids.is_empty() {
                        return Err(syntax_error());
                    } else if ids.iter().any(|id| *id < 1) {
                        return Err(Value::error("ERR client-id should be greater than 0"));
                    }
                    at += ids.len() - 1;
                    Test::Ids(ids.into_iter().collect())
                }
                b"maxage" if is_wanted => Test::OlderThan(seconds("maxage", value)?),
                b"idle" if is_wanted => Test::IdleFor(seconds("idle", value)?),
                _ => Test::parse(name, is_wanted, value, asker, env)?,
            };
            filter.add(test, is_wanted);
        }
        Ok(filter)
    }

    /// As in Valkey, ids add up, and any other filter replaces an earlier one of its name. So a long
    /// request takes no longer for each client.
    fn add(&mut self, test: Test<'a>, is_wanted: bool) {
        let earlier = (self.tests.iter_mut())
            .find(|(one, wanted)| *wanted == is_wanted && discriminant(one) == discriminant(&test));
        match (earlier, test) {
            (Some((Test::Ids(earlier), _)), Test::Ids(ids)) => earlier.extend(ids),
            (Some((earlier, _)), test) => *earlier = test,
            (None, test) => self.tests.push((test, is_wanted)),
        }
    }

    pub fn select(&self, own_id: u64, asker: &Login, env: &Env<'_>) -> Vec<Arc<Entry>> {
        let registry = &env.gateway.registry;
        let mut clients = asker
            .tenancy()
            .map_or_else(|| registry.all(), |own| own.clients(registry));
        clients.retain(|client| {
            !(self.skips_self && client.key.id == own_id)
                && self
                    .tests
                    .iter()
                    .all(|(test, wanted)| test.holds(client, env) == *wanted)
        });
        clients
    }
}

fn seconds(filter: &str, value: &[u8]) -> Answer<u64> {
    match parse_integer(value) {
        Some(seconds @ 1..) => Ok(seconds.unsigned_abs()),
        Some(_) => Err(Value::error(format!(
            "ERR {filter} should be greater than 0"
        ))),
        None => Err(Value::error(format!(
            "ERR {filter} is not an integer or out of range"
        ))),
    }
}

fn database(keyword: &str, value: &[u8], env: &Env<'_>) -> Answer<i64> {
    let count = i64::from(env.gateway.databases());
    match parse_integer(value) {
        Some(db) if (0..count).contains(&db) => Ok(db),
        Some(_) => Err(Value::error(format!(
            "ERR {keyword} number should be between 0 and {}",
            count - 1
        ))),
        None => Err(Value::error(format!(
            "ERR {keyword} is not an integer or out of range"
        ))),
    }
}

impl<'a> Test<'a> {
    fn parse(
        name: &[u8],
        is_wanted: bool,
        value: &'a [u8],
        asker: &Login,
        env: &Env<'_>,
    ) -> Answer<Self> {
        let word = String::from_utf8_lossy(name);
        let keyword = format!(
            "{}{}",
            if is_wanted { "" } else { "NOT-" },
            word.to_uppercase()
        );
        let letters = |known: &[u8]| {
            let filter = if is_wanted { "provided" } else { &keyword };
            let unknown = format!("ERR Unknown {word} found in the {filter} filter: ");
            let is_known = value.iter().all(|letter| known.contains(letter));
            is_known
                .then(|| {
                    known
                        .iter()
                        .copied()
                        .filter(|letter| value.contains(letter))
                        .collect()
                })
                .ok_or_else(|| quoting(&unknown, value, ""))
        };
        Ok(match name {
            b"type" => Self::Type(match value.to_ascii_lowercase().as_slice() {
                b"normal" => "normal",
                b"pubsub" => "pubsub",
                b"replica" | b"slave" => "replica",
                b"primary" | b"master" => "primary",
                _ => return Err(quoting("ERR Unknown client type '", value, "'")),
            }),
            b"user"
                if env.policy.has_user(value)
                    && asker
                        .namespace()
                        .is_none_or(|own| env.policy.namespace_of(value) == Some(own)) =>
            {
                Self::User(value)
            }
            b"user" => return Err(quoting("ERR No such user '", value, "'")),
            b"flags" => Self::Flags(letters(KNOWN_FLAGS)?),
            b"addr" => Self::Address(value),
            b"laddr" => Self::LocalAddress(value),
            b"ip" => Self::Ip(value),
            b"name" => Self::Name(value),
            b"lib-name" => Self::LibName(value),
            b"lib-ver" => Self::LibVersion(value),
            b"capa" => Self::Capabilities(letters(b"r")?),
            b"db" => Self::Db(database(&keyword, value, env)?),
            _ => return Err(syntax_error()),
        })
    }

    fn holds(&self, client: &Entry, env: &Env<'_>) -> bool {
        let details = client.details.lock();
        let has_all =
            |held: &str, wanted: &[u8]| wanted.iter().all(|w| held.as_bytes().contains(w));
        match self {
            Self::Ids(ids) => ids.contains(&(client.key.id as i64)),
            Self::Type(wanted) => {
                let types = [('S', "replica"), ('P', "pubsub")];
                let found = types.iter().find(|(flag, _)| details.flags.contains(*flag));
                found.map_or("normal", |(_, name)| name) == *wanted
            }
            Self::User(name) => details.user_name() == *name,
            Self::Address(address) => client.address.as_bytes() == *address,
            Self::LocalAddress(address) => client.local_address.as_bytes() == *address,
            Self::Ip(ip) => {
                let (host, _) = client.address.rsplit_once(':').unwrap_or_default();
                host.trim_matches(['[', ']']).as_bytes() == *ip
            }
            Self::Name(name) => details.name.as_bytes() == *name,
            Self::LibName(name) => details.lib_name.as_bytes() == *name,
            Self::LibVersion(version) => details.lib_version.as_bytes() == *version,
            Self::Flags(flags) => has_all(details.flags(), flags),
            Self::Capabilities(letters) => has_all(details.capabilities(), letters),
            Self::Db(db) => i64::from(details.db) == *db,
            Self::OlderThan(seconds) => client.age(env.now) >= *seconds,
            Self::IdleFor(seconds) => client.idle(env.now) >= *seconds,
        }
    }
}
