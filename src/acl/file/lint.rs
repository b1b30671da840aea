//! Warnings: what loads, but is probably not what was meant.

use bstr::ByteSlice;
use foldhash::{HashMap, HashSet};

use super::Found;
use super::document::{Document, Entries};
use super::idle::{Namespaces, void_grants};
use super::text::Line;
use crate::acl::glob::after_element;
use crate::acl::policy::DEFAULT_USER;
use crate::acl::rules::{
    Client, Grants, Guard, Kinds, Mistake, Rules, Selector, TargetKind, User, Vocabulary, Who,
    after, awaits_upstream, is_keyword, placeholders,
};
use crate::acl::{Isolation, Namespace, Peer};
use crate::catalog::{Flags, Reach};

/// Gathers the warnings about a file that is being read.
#[derive(Default)]
pub struct Lint {
    isolation: Isolation,
    warnings: Vec<Found>,
    /// Names to look up once the whole file is read, each with its line and word.
    users: Vec<(usize, usize, Vec<u8>)>,
    roles: Vec<(usize, usize, Vec<u8>)>,
    guard_lines: Vec<usize>,
    /// By their names in lower case and without braces: the first, and its line.
    namespaces: HashMap<String, (Namespace, usize)>,
    /// The first line that decides each WHO, WHAT and TARGET, by their texts.
    decided: HashMap<[Vec<u8>; 3], usize>,
}

impl Lint {
    pub fn new(isolation: Isolation) -> Self {
        Self {
            isolation,
            ..Self::default()
        }
    }

    pub fn warn(&mut self, line: usize, mistake: Mistake) {
        self.warnings.push((line, mistake));
    }

    /// What applies to `user` and `role` lines alike.
    pub fn entry(&mut self, line: usize, words: &[&[u8]], known: Vocabulary<'_>) {
        let (mut has_from, mut has_role) = (false, false);
        for (at, word) in words.iter().enumerate().skip(2) {
            let warning = |message: &str, hint: &str| Some(Mistake::new(at, message).hint(hint));
            let found = match word.trim_with(|c| c == '(' || c == ')') {
                [b'>', ..] => warning(
                    "the password is in plain text",
                    "write # and its SHA-256, from: printf %s PASSWORD | sha256sum",
                ),
                [b'+' | b'-', name @ ..] => foreign_name(at, &name.to_ascii_lowercase(), known),
                rule if is_keyword(rule, "script=*") => warning(
                    "script=* lets any script run unconfined, with access to every key",
                    "list each script as script=SHA1",
                ),
                rule if after(rule, "from=").is_some()
                    && std::mem::replace(&mut has_from, true) =>
                {
                    warning(
                        "this from= replaces the one before",
                        "list the addresses with commas",
                    )
                }
                rule if after(rule, "role=").is_some()
                    && std::mem::replace(&mut has_role, true) =>
                {
                    warning(
                        "this role= adds to the one before; in Valkey it would replace that",
                        "list the roles with commas",
                    )
                }
                rule => {
                    has_role &= !is_keyword(rule, "resetroles") && !is_keyword(rule, "reset");
                    None
                }
            };
            self.warnings.extend(found.map(|mistake| (line, mistake)));
        }
    }

    pub fn grants(&mut self, line: usize, words: &[&[u8]], grants: &Grants, known: Vocabulary<'_>) {
        if self.isolation == Isolation::Strict {
            let void = void_grants(words, grants, known.catalog);
            self.warnings
                .extend(void.into_iter().map(|mistake| (line, mistake)));
        }
    }

    pub fn user(&mut self, line: usize, words: &[&[u8]], user: &User, roles: &Entries<Grants>) {
        let position = |wanted: &dyn Fn(&[u8]) -> bool| words.iter().rposition(|w| wanted(w));
        if words[1] == DEFAULT_USER && user.enabled && user.nopass && user.from.is_none() {
            let at = position(&|word| is_keyword(word, "nopass")).unwrap_or(1);
            let mistake = Mistake::new(at, "the user 'default' is open: anyone can connect as it");
            self.warn(
                line,
                mistake.hint("give it a password or from=, or turn it off"),
            );
        }
        if let Some(namespace) = &user.namespace {
            let at = position(&|word| after(word, "namespace=").is_some()).unwrap_or(1);
            self.namespace((line, at), namespace, user);
        }
        let mut own = user.grants.all_selectors().flat_map(Selector::patterns);
        if let Some(pattern) = own.find(|p| placeholders(p).next().is_some()) {
            let at = position(&|word| word.contains_str(pattern)).unwrap_or(1);
            let mistake = Mistake::new(at, "${…} is no placeholder in a user's own patterns");
            self.warn(line, mistake.hint("move the pattern to a role"));
        }
        for (name, role) in user.roles.iter().filter_map(|r| roles.get_key_value(r)) {
            let patterns = role.value.all_selectors().flat_map(Selector::patterns);
            if let Some(missing) = missing_attribute(patterns, user) {
                let at = position(&|word| after(word, "role=").is_some()).unwrap_or(1);
                let holder = format!("role '{}'", name.as_bstr());
                self.warn(line, lacks(at, words[1], missing, &holder));
            }
        }
    }

    fn namespace(&mut self, (line, at): (usize, usize), namespace: &Namespace, user: &User) {
        let alike = self
            .namespaces
            .entry(namespace.bare_name().to_ascii_lowercase());
        let (other, other_line) = alike.or_insert((namespace.clone(), line)).clone();
        if other != *namespace {
            let message = format!(
                "namespace '{namespace}' differs from '{other}' of line {other_line} only by braces \
                 or case, and holds other keys"
            );
            self.warn(
                line,
                Mistake::new(at, message).hint("spell them alike, or rename one"),
            );
        }
        let mut patterns = user.grants.all_selectors().flat_map(Selector::patterns);
        if patterns.any(|pattern| namespace.own(pattern).is_some()) {
            let message =
                format!("a pattern begins with '{namespace}:', which the namespace adds by itself");
            let hint = "patterns speak of the client's names: ~* is the whole namespace";
            self.warn(line, Mistake::new(at, message).hint(hint));
        }
    }

    pub fn who(&mut self, line: usize, words: &[&[u8]], who: &Who) {
        // Conditions come in the order of their words, so one pass finds them all.
        let mut at = 0;
        let mut word_with = |name: &[u8]| {
            let wanted = [b"=", name].concat();
            let found = words[at..]
                .iter()
                .position(|word| word.contains_str(&wanted));
            at += found.unwrap_or(0);
            at
        };
        for condition in who.conditions() {
            if let Who::Role(name) = condition {
                self.roles.push((line, word_with(name), name.clone()));
            } else if let Some(name) = condition.sole_user() {
                self.mention_user(line, word_with(name), name);
            }
        }
    }

    pub fn mention_user(&mut self, line: usize, word: usize, name: &[u8]) {
        self.users.push((line, word, name.into()));
    }

    pub fn guard(&mut self, line: usize, words: &[&[u8]], guard: &Guard, known: Vocabulary<'_>) {
        self.who(line, words, &guard.who);
        self.guard_lines.push(line);
        let to = words.iter().position(|w| is_keyword(w, "to")).unwrap_or(0);
        let foreign = guard.what.names.iter();
        let foreign = foreign.filter_map(|name| foreign_name(to + 1, name, known));
        self.warnings.extend(foreign.map(|mistake| (line, mistake)));
        let lists = (words.iter().enumerate().skip(to)).filter(|(_, word)| is_list_of_globs(word));
        self.warnings.extend(lists.map(|(at, _)| {
            let mistake = Mistake::new(at, "this is one pattern, and the comma is a part of it");
            let hint = "separate targets by spaces, or write \\, for a comma in a name";
            (line, mistake.hint(hint))
        }));
        if let Some(cause) = self.overruled(line, &words[1..to], guard) {
            let message = format!("this rule can never match: line {cause} decides first");
            self.warn(
                line,
                Mistake::new(0, message).hint("move it above that line"),
            );
        } else if let Some(cause) = mismatch(guard, known) {
            let mistake = Mistake::new(to + 1, format!("this rule can never match: {cause}"));
            self.warn(line, mistake.hint("correct or remove it"));
        }
    }

    /// An earlier line, if earlier lines plainly cover all that this one is about.
    fn overruled(&mut self, line: usize, who: &[&[u8]], guard: &Guard) -> Option<usize> {
        let (what, all) = (&guard.what, b"all".to_vec());
        let who = match guard.who {
            Who::All => all.clone(),
            _ => who.join(&b' '),
        };
        let mut items = what.names.clone();
        items.extend(what.kinds.iter_names().map(|(name, _)| name.into()));
        items.extend(what.all.then(|| all.clone()));
        items.extend(what.login.then(|| "login".into()));
        let on = match guard.is_unconditional() {
            true => Vec::new(),
            false => format!("{:?}{:?}", guard.targets, guard.databases).into(),
        };
        let decided_by = |item: &Vec<u8>| {
            let wider = if item == b"login" { item } else { &all };
            let pairs = [&who, &all].map(|who| [(who, item), (who, wider)]);
            let keys = pairs.into_iter().flatten().flat_map(|(who, item)| {
                [on.clone(), Vec::new()].map(|on| [who.clone(), item.clone(), on])
            });
            keys.filter_map(|key| self.decided.get(&key).copied()).min()
        };
        let lines: Option<Vec<_>> = items.iter().map(decided_by).collect();
        for item in items {
            let key = [who.clone(), item, on.clone()];
            self.decided.entry(key).or_insert(line);
        }
        lines?.into_iter().max()
    }

    pub fn finish(mut self, document: &Document, rules: &Rules, lines: &[Line<'_>]) -> Vec<Found> {
        self.users
            .retain(|(.., name)| !document.users.contains_key(&name[..]) && name != DEFAULT_USER);
        self.roles
            .retain(|(.., name)| !document.roles.contains_key(&name[..]));
        for (kind, mentions) in [("user", &self.users), ("role", &self.roles)] {
            self.warnings
                .extend(mentions.iter().map(|(line, word, name)| {
                    let message = format!("no {kind} is named '{}'", name.as_bstr());
                    let hint = "this can never match until there is one";
                    (*line, Mistake::new(*word, message).hint(hint))
                }));
        }
        self.guard_placeholders(document, rules);
        let namespaces = Namespaces::new(document, rules);
        for (guard, number) in rules.guards.iter().zip(&self.guard_lines) {
            if let Ok(index) = lines.binary_search_by_key(number, |line| line.number) {
                let missed = namespaces.missed_targets(guard, &lines[index].words());
                self.warnings
                    .extend(missed.into_iter().map(|mistake| (*number, mistake)));
            }
        }
        self.warnings
    }

    /// Names, for each guard rule, one user that it may apply to and that lacks a value for it.
    fn guard_placeholders(&mut self, document: &Document, rules: &Rules) {
        let mut pending: Vec<_> = rules.guards.iter().zip(&self.guard_lines).collect();
        pending.retain(|(guard, _)| guard.globs().flat_map(placeholders).any(is_attribute));
        if pending.is_empty() {
            return;
        }
        let mut users: Vec<_> = document.users.iter().collect();
        users.sort_by_key(|(_, loaded)| loaded.line);
        let (peer, mut warned) = (Peer::unknown(), HashSet::default());
        for (name, user) in users.iter().map(|(name, loaded)| (name, &*loaded.value)) {
            let describes = rules.possibly_describing(Client {
                user_name: name,
                user: Some(user),
                peer: &peer,
                name: b"",
            });
            for (guard, line) in &pending {
                if user.enabled
                    && let Some(missing) = missing_attribute(guard.globs(), user)
                    && describes(&guard.who)
                    && warned.insert(**line)
                {
                    let mistake = lacks(0, name, missing, "this rule");
                    self.warnings.push((**line, mistake));
                }
            }
        }
    }
}

/// Like `~a:*,b:*` or `~a:*,db=1`, which protect neither.
fn is_list_of_globs(word: &[u8]) -> bool {
    let is_glob = matches!(word, [b'~' | b'&', ..]) || after(word, "consumer-group=").is_some();
    is_glob
        && std::iter::successors(Some(word), |rest| after_element(rest))
            .any(|rest| rest.starts_with(b","))
}

fn is_attribute(placeholder: &[u8]) -> bool {
    !matches!(placeholder, b"user" | b"client")
}

fn missing_attribute<'a>(globs: impl Iterator<Item = &'a [u8]>, user: &User) -> Option<&'a [u8]> {
    let mut names = globs.flat_map(placeholders);
    names.find(|name| is_attribute(name) && !user.attributes.contains_key(*name))
}

fn lacks(word: usize, user: &[u8], attribute: &[u8], holder: &str) -> Mistake {
    let (user, attribute) = (user.as_bstr(), attribute.as_bstr());
    let message = format!(
        "user '{user}' has no value for ${{{attribute}}}, so a pattern of {holder} matches nothing"
    );
    Mistake::new(word, message).hint(format!("give the user attr.{attribute}=VALUE"))
}

fn foreign_name(word: usize, name: &[u8], known: Vocabulary<'_>) -> Option<Mistake> {
    awaits_upstream(name, known.catalog).then(|| {
        let message = format!("'{}' is not in the command table", name.as_bstr());
        Mistake::new(word, message).hint("it matches nothing until the upstream reports it")
    })
}

/// Why no request can have both what a rule is about and one of its targets.
fn mismatch(guard: &Guard, known: Vocabulary<'_>) -> Option<&'static str> {
    let what = &guard.what;
    if what.all || (what.login && guard.holds_at_login()) {
        return None;
    }
    let commands: Option<Vec<_>> = what.names.iter().map(|n| known.catalog.find(n)).collect();
    let mut commands = commands?;
    commands.retain(|command| !command.flags.contains(Flags::NO_AUTH));
    let fits = |(target, _): &(TargetKind, _)| match target {
        TargetKind::Channel => {
            what.kinds.intersects(Kinds::CHANNELS)
                || commands.iter().any(|c| c.flags.contains(Flags::PUBSUB))
        }
        _ => {
            what.kinds.intersects(Kinds::KEYS)
                || commands
                    .iter()
                    .any(|c| c.reach != Reach::Nothing || !c.subcommands.is_empty())
        }
    };
    if commands.is_empty() && what.kinds.is_empty() && !what.login {
        Some("no rule blocks AUTH, HELLO, QUIT or RESET")
    } else if guard.targets.is_empty() || guard.targets.iter().any(fits) {
        None
    } else {
        Some("what it is about never touches such a target")
    }
}

/// Bytes that an editor or a web page leaves behind, and that look like something else.
pub fn odd_character(words: &[&[u8]]) -> Option<Mistake> {
    let is_odd = |c: char| {
        c.is_control()
            || (c.is_whitespace() && !c.is_ascii())
            || matches!(
                c,
                '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}'
            )
    };
    words
        .iter()
        .enumerate()
        // Nearly every word is plain ASCII, which needs no decoding.
        .filter(|(_, word)| !(word.iter()).fold(true, |all, byte| all & byte.is_ascii_graphic()))
        .find_map(|(at, word)| match word.to_str() {
            Ok(text) => text.chars().find(|c| is_odd(*c)).map(|odd| {
                let message = format!(
                    "there is an invisible character here, U+{:04X}",
                    u32::from(odd)
                );
                Mistake::new(at, message).hint("type this part of the line again")
            }),
            Err(_) => Some(Mistake::new(at, "this is not UTF-8").hint("save the file as UTF-8")),
        })
}
