//! What a policy takes over from the one before, held against compiling from scratch.
//!
//! `SEED` picks other random cases, and `SCALE` multiplies their number.

use std::collections::BTreeSet;
use std::sync::Arc;

use fastrand::Rng;
use regex::Regex;
use respgate::internals::acl::{
    Affected, Change, Edit, Isolation, MirrorDialect, Peer, Policy, PolicyCell, Principal,
    Settings, Stamp,
};
use respgate::internals::catalog::Catalog;
use respgate::internals::resp::OwnedRequest;

use crate::support::setting;

const USERS: &str = "default|ann|bob|cid|svc-a|svc-b";
const ROLES: &str = "r|s";
const GRANTS: &str = "~a:*|~b:*|%R~*|~${t}:*|~${user}:*|~${client}:*|resetkeys|&a:*|+get|-get|+set|\
    +@all|+@all|-@write|db=0|alldbs|script=*|resetscripts|(~b:* +set)";
const SETTINGS: &str = "on|off|nopass|>x|resetpass|role=r|role=s|resetroles|attr.t=a|attr.t=b|\
    resetattrs|namespace=a|namespace=b|nonamespace|from=10.0.0.0/8|resetfrom|shadow|noshadow|learn|\
    expires=2040-01-01|noexpire";
const PLAIN_WHOS: &str = "all|user=ann|user=bob|user=svc-*|user=/^c/|role=r|role=s|attr.t=a|\
    attr.t=b|namespace=a|client=a|tls|from=10.0.0.0/8|from=127.0.0.1|listener=x|not user=ann|\
    role=r and tls|user=ann or user=cid|user=ann and user=cid";
const WHATS: &str = "get|set|write|read|all|login|write on ~a:*|all on ~${t}:*|read on ~*:k|\
    all on ~${client}:* ~b:*|write on ~${user}:*|all on ~*|publish on &a:*|all on db=1";
const REQUESTS: &str = "GET a:k|SET a:k v|GET b:k|SET b:k v|SET ann:k v|PUBLISH a:c m|FLUSHALL|\
    EVAL s 0";

fn pick(random: &mut Rng, choices: &'static str) -> &'static str {
    random.choice(Vec::from_iter(choices.split('|'))).unwrap()
}

fn rule(random: &mut Rng) -> String {
    let (who, plain) = (pick(random, "g|h|not g|||||||"), pick(random, PLAIN_WHOS));
    let who = if who.is_empty() { plain } else { who };
    match random.u8(..10) {
        0 => format!("limit {who} rate={}/s", random.u8(1..4)),
        1 => format!("group g = {plain}"),
        2 => format!("group h = {}", pick(random, "g|not g|tls|user=bob")),
        3 => "# a line that moves those below it".into(),
        4 | 5 => format!("allow {who} to {} audit", pick(random, WHATS)),
        _ => format!("deny {who} to {}", pick(random, WHATS)),
    }
}

fn edit(random: &mut Rng) -> Edit {
    let (user, role) = (pick(random, USERS).into(), pick(random, ROLES).into());
    let rules = vec![pick(random, GRANTS).into(), pick(random, GRANTS).into()];
    match random.u8(..12) {
        0 => Edit::DeleteUsers(vec![user, pick(random, USERS).into()]),
        1 => Edit::DeleteRoles(vec![role]),
        2..5 => Edit::SetRole { name: role, rules },
        5..8 => Edit::SetUser { name: user, rules },
        _ => Edit::SetUser {
            name: user,
            rules: vec![pick(random, SETTINGS).into()],
        },
    }
}

fn parse(text: &str, like: &Policy) -> Option<Policy> {
    let (catalog, settings) = (like.catalog().clone(), like.settings().clone());
    Some(
        Policy::parse(text.as_bytes(), "f", catalog, settings)
            .ok()?
            .policy,
    )
}

/// One way to come to the next policy, which can be gone twice.
type Step = Box<dyn Fn(&Policy) -> Option<Policy>>;

fn step(random: &mut Rng, now: &Policy) -> Step {
    let kind = random.u8(..20);
    if kind < 9 {
        let edit = edit(random);
        return Box::new(move |now| Some(now.apply(&edit).ok()?.policy));
    } else if kind == 9 {
        let commands = ["get", "set", "del"].map(String::from).into();
        let version = (7, random.u32(..2));
        let settings = Settings {
            isolation: [Isolation::Strict, Isolation::Redis][random.usize(..2)],
            all_channels_by_default: random.bool(),
            mirrors: (random.bool()).then(|| {
                Arc::new(MirrorDialect {
                    version,
                    commands,
                    hides_nodes: false,
                })
            }),
        };
        return Box::new(move |now| Some(now.rebased(now.catalog().clone(), settings.clone())));
    }
    let edited = now.apply(&edit(random)).ok().filter(|_| kind == 10);
    let text = edited.as_ref().map_or(now, |one| &one.policy).to_text();
    let mut lines = Vec::from_iter(str::from_utf8(&text).unwrap().lines().map(String::from));
    for _ in 0..random.u8(..3) {
        let (at, other) = (random.usize(..lines.len()), random.usize(..lines.len()));
        match random.u8(..4) {
            0 => lines.swap(at, other),
            1 if !lines[at].starts_with("user") => lines[at] = rule(random),
            2 if lines.len() > 16 && !lines[at].starts_with("user") => drop(lines.remove(at)),
            _ if lines.len() < 24 => lines.insert(at, rule(random)),
            _ => {}
        }
    }
    Box::new(move |now| parse(&lines.join("\n"), now))
}

/// All that can be seen of a client's rights.
fn rights(user: Option<&Principal>, policy: &Policy) -> String {
    let Some(user) = user else {
        return "no such user".into();
    };
    let standing = (
        user.may_stay(),
        user.limits(),
        user.expires(),
        user.learns(),
    );
    let mut seen = format!("{standing:?} {:?} {}", user.namespace(), user.is_confined());
    for (words, db) in REQUESTS
        .split('|')
        .map(|words| (words, 0))
        .chain([("GET a:k", 1)])
    {
        let request = OwnedRequest::from_args(&Vec::from_iter(words.split(' ')));
        let command = policy.catalog().resolve(request.as_request()).unwrap();
        let real = user.translated(command, request.as_request());
        seen += &match user.decide(command, real.as_request(), db) {
            Ok(permit) => {
                let audited = permit.audited().map(|finding| &finding.rule);
                let shadowed = permit.shadowed().map(|denial| &denial.rule);
                format!("\n{words}: {audited:?} {shadowed:?} {:?}", permit.mirror())
            }
            Err(denial) => format!("\n{words}: no, by {}", denial.rule),
        };
    }
    seen
}

/// Follows the policy as a connection does.
struct Client {
    user: &'static str,
    peer: Peer,
    name: &'static str,
    held: Option<(Arc<Principal>, Stamp)>,
    /// Its rights under the last policy, without line numbers.
    expected: String,
}

impl Client {
    fn all() -> Vec<Client> {
        let ways = [("127.0.0.1", "x", false, ""), ("10.0.0.1", "y", true, "a")];
        let clients = USERS.split('|').flat_map(|user| {
            ways.map(|(ip, listener, tls, name)| Client {
                user,
                peer: Peer {
                    ip: ip.parse().ok(),
                    listener: listener.into(),
                    tls,
                },
                name,
                held: None,
                expected: String::new(),
            })
        });
        clients.collect()
    }

    fn compile(&self, policy: &Policy) -> Option<Arc<Principal>> {
        policy.principal(self.user.as_bytes(), &self.peer, self.name.as_bytes())
    }

    fn follow(&mut self, policy: &Policy) -> Option<Arc<Principal>> {
        if !(self.held.as_ref()).is_some_and(|(user, stamp)| policy.still_gives(user, *stamp)) {
            self.held = self.compile(policy).map(|user| (user, policy.stamp()));
        }
        self.held.as_ref().map(|(user, _)| user.clone())
    }
}

fn affects(change: &Change, user: &str) -> bool {
    match &change.affected {
        Affected::Everyone => true,
        Affected::Users(users) => users.iter().any(|name| **name == *user.as_bytes()),
    }
}

#[track_caller]
fn check_what_is_forgotten(change: &Change, before: &Policy, after: &Policy) {
    let users = || USERS.split('|').map(str::as_bytes);
    let deleted = users().filter(|user| before.has_user(user) && !after.has_user(user));
    let reported = change.deleted_users.iter().map(|name| &name[..]);
    assert_eq!(BTreeSet::from_iter(reported), deleted.collect());
    let namespaces = |policy: &Policy| -> BTreeSet<_> {
        (users().filter_map(|user| Some(policy.namespace_of(user)?.to_string()))).collect()
    };
    let reported = change.abandoned_namespaces.iter().map(ToString::to_string);
    assert_eq!(
        BTreeSet::from_iter(reported),
        &namespaces(before) - &namespaces(after)
    );
}

fn first_policy() -> Policy {
    let mut text =
        "role r ~${t}:* +@all\nrole s ~b:* +get\ngroup g = user=ann\ngroup h = g\n".to_owned();
    for (user, more) in USERS
        .split('|')
        .zip(["", "role=r attr.t=a", "role=s"].iter().cycle())
    {
        text += &format!("user {user} on nopass ~a:* ~b:* &a:* +@all {more}\n");
    }
    parse(
        &text,
        &Policy::open(Catalog::built_in(), Settings::default()),
    )
    .unwrap()
}

#[test]
fn after_any_changes_clients_have_what_compiling_from_scratch_gives() {
    let mut random = Rng::with_seed(setting("SEED", 1));
    let line_number = Regex::new(r"f:\d+").unwrap();
    let (mut changed, mut kept) = (0, 0);
    for _ in 0..8 * setting("SCALE", 1) {
        // `plain` never succeeds anything, so it shares nothing with what is in the cell.
        let (cell, mut plain) = (PolicyCell::new(first_policy()), first_policy());
        let mut clients = Client::all();
        for round in 0..60 {
            let (step, before) = (step(&mut random, &plain), cell.load());
            let Some(next) = step(&plain) else { continue };
            plain = next;
            let change = cell.publish(match step(&before).unwrap() {
                next if random.bool() => next.sharing_with(&before),
                next => next,
            });
            let policy = cell.load();
            check_what_is_forgotten(&change, &before, &policy);
            let text = String::from_utf8(plain.to_text()).unwrap();
            assert_eq!(String::from_utf8(policy.to_text()).unwrap(), text);
            assert!(
                policy
                    .size_if_unedited()
                    .is_none_or(|size| size >= text.len())
            );
            for client in &mut clients {
                let who = format!(
                    "{} named {:?}, round {round}:\n{text}",
                    client.user, client.name
                );
                let scratch = plain.rebased(plain.catalog().clone(), plain.settings().clone());
                let right = rights(client.compile(&scratch).as_deref(), &plain);
                let unnumbered = line_number.replace_all(&right, "").into_owned();
                let last = std::mem::replace(&mut client.expected, unnumbered);
                let is_woken = affects(&change, client.user);
                if !last.is_empty() && last != client.expected {
                    assert!(is_woken, "{who}\n{last}\nbecomes\n{right}");
                    changed += 1;
                }
                // One that is not woken may sleep through any number of changes.
                if is_woken || random.bool() {
                    let held = client.held.clone().map(|(user, _)| user);
                    let user = client.follow(&policy);
                    assert_eq!(rights(user.as_deref(), &policy), right, "{who}");
                    if let Some((held, user)) = held
                        .zip(user)
                        .filter(|(held, _)| !is_woken && held.may_stay())
                    {
                        assert!(Arc::ptr_eq(&held, &user), "compiled again: {who}");
                        kept += 1;
                    }
                }
            }
        }
    }
    assert!(
        changed > 300 && kept > 1000,
        "{changed} changed, {kept} kept"
    );
}

#[test]
fn a_change_affects_just_the_users_that_it_is_about() {
    let rules = "deny g to del\ndeny user=bob to get\nlimit role=s rate=5/s\n";
    let text = String::from_utf8(first_policy().to_text()).unwrap() + rules;
    let affected = |change: Change| {
        let users = USERS.split('|').filter(|user| affects(&change, user));
        Vec::from_iter(users).join(" ")
    };
    for (from, to, expected) in [
        ("role r", "# every line moves\nrole r", ""),
        ("deny g", "trust listener=x as ann\ndeny g", ""),
        ("user cid on", "user cid off", "cid"),
        ("role r ~", "role r ~x ~", "ann svc-a"),
        ("to get", "to set", "bob"),
        ("group g = user=ann", "group g = user=cid", "ann cid"),
        ("group h = g", "group h = all", ""),
        ("rate=5/s", "rate=6/s", "bob svc-b"),
        (
            "limit",
            "deny user=svc-* and tls to get\nlimit",
            "svc-a svc-b",
        ),
        ("limit", "deny all to get\nlimit", &USERS.replace('|', " ")),
    ] {
        let cell = PolicyCell::new(parse(&text, &first_policy()).unwrap());
        let next = parse(&text.replace(from, to), &first_policy()).unwrap();
        assert_eq!(affected(cell.publish(next)), expected, "{to}");
    }
    let cell = PolicyCell::new(first_policy());
    let (catalog, settings) = (Catalog::clone(&Catalog::built_in()), Settings::default());
    let alike = cell
        .load()
        .rebased(catalog.into(), settings.with_all_channels(true));
    assert_eq!(affected(cell.publish(alike)), "");
}
