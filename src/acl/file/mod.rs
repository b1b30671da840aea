//! The policy file: reading it, reporting on it and writing it back.

mod diagnostic;
mod document;
mod entry;
mod groups;
mod idle;
mod lint;
mod text;

use std::collections::hash_map::Entry;
use std::sync::Arc;

use bstr::ByteSlice;

pub use diagnostic::Diagnostic;
pub(super) use document::{Document, hashed};
pub(super) use entry::reread_user;
pub use text::decode;

use self::document::Loaded;
use self::groups::Groups;
use self::lint::Lint;
use self::text::Line;
use super::policy::DEFAULT_USER;
use super::rules::{
    Guard, Limits, Mistake, Rules, User, Vocabulary, Who, check_role_name, closest, is_keyword,
};
use super::{Policy, Settings};
use crate::catalog::Catalog;

const KEYWORDS: [&str; 7] = ["user", "role", "group", "allow", "deny", "limit", "trust"];
/// Each costs a search for a likely spelling, and junk can hold millions.
const MOST_ERRORS: usize = 1000;

/// A valid policy file.
pub struct Parsed {
    pub policy: Policy,
    pub warnings: Vec<Diagnostic>,
}

impl Policy {
    /// Loads a file whole, or reports its errors.
    pub fn parse(
        bytes: &[u8],
        file_name: &str,
        catalog: Arc<Catalog>,
        settings: Settings,
    ) -> Result<Parsed, Vec<Diagnostic>> {
        let file: Arc<str> = file_name.into();
        let undecodable = |problem| vec![Diagnostic::of_file(&file, problem, "save it as UTF-8")];
        let text = decode(bytes).map_err(undecodable)?;
        let numbered = text::lines(&text).zip(1..);
        let mut lines: Vec<_> = numbered.map(|((raw, _), n)| Line::new(n, raw)).collect();
        lines.retain(|line| !line.is_blank());

        let known = Vocabulary {
            catalog: &catalog,
            all_channels_by_default: settings.all_channels_by_default,
            in_file: true,
        };
        let mut reader = PolicyReader {
            document: Document::new(file.clone(), known),
            rules: Rules::default(),
            groups: Groups::declared_in(&lines),
            lint: Lint::new(settings.isolation),
            trust_lines: Vec::new(),
            errors: Vec::new(),
            known,
        };
        reader.read(&lines);
        if !reader.errors.is_empty() {
            return Err(locate(reader.errors, &lines, &file));
        }
        let (mut document, rules) = (reader.document, reader.rules);
        let found = reader.lint.finish(&document, &rules, &lines);
        let mut warnings = locate(found, &lines, &file);
        if let Entry::Vacant(default) = document.users.entry(DEFAULT_USER.into()) {
            default.insert(Loaded::implied(User::new(known)));
            let message = "there is no line for the user 'default', so it is off";
            warnings.push(Diagnostic::of_file(&file, message, "add: user default off"));
        }

        let mut policy = Self::empty(catalog, settings);
        policy.users = document.users.iter().map(Loaded::entry).collect();
        policy.roles = document.roles.iter().map(Loaded::entry).collect();
        policy.rules = Arc::new(rules);
        document.text = text;
        policy.document = Arc::new(document);
        Ok(Parsed { policy, warnings })
    }
}

/// A mistake, and the number of its line.
type Found = (usize, Mistake);

fn locate(mut found: Vec<Found>, lines: &[Line<'_>], file: &Arc<str>) -> Vec<Diagnostic> {
    found.sort_by_key(|(number, mistake)| (*number, mistake.word));
    let locate = |(number, mistake)| {
        let index = lines.binary_search_by_key(&number, |line| line.number);
        Some(Diagnostic::new(file, &lines[index.ok()?], mistake))
    };
    found.into_iter().filter_map(locate).collect()
}

struct PolicyReader<'a> {
    document: Document,
    rules: Rules,
    groups: Groups,
    lint: Lint,
    trust_lines: Vec<usize>,
    errors: Vec<Found>,
    known: Vocabulary<'a>,
}

impl PolicyReader<'_> {
    fn read(&mut self, lines: &[Line<'_>]) {
        // Roles come first, so that a user may hold one that is defined further down.
        let (roles, others): (Vec<_>, Vec<_>) = lines.iter().partition(|l| l.starts_with("role"));
        let users = others.iter().filter(|line| line.starts_with("user"));
        self.document.users.reserve(users.count());
        for line in roles.into_iter().chain(others) {
            let mistakes = self.read_line(line.number, &line.words()).err();
            let placed = mistakes.into_iter().flatten().map(|m| (line.number, m));
            self.errors.extend(placed);
            if self.errors.len() >= MOST_ERRORS {
                let stop = Mistake::new(0, "too many errors to go on");
                return (self.errors).push((line.number, stop.hint("is this a policy file?")));
            }
        }
        match std::mem::take(&mut self.groups).ordered() {
            Ok(groups) => {
                self.rules.groups = groups;
                self.check_trusts();
            }
            Err(looping) => self.errors.extend(looping.into_iter().map(|number| {
                let mistake = Mistake::new(1, "this group depends on a group that includes itself");
                (number, mistake.hint("break the loop"))
            })),
        }
    }

    fn read_line(&mut self, number: usize, words: &[&[u8]]) -> Result<(), Vec<Mistake>> {
        let keyword = words[0].to_ascii_lowercase();
        let is_entry = matches!(&keyword[..], b"user" | b"role");
        if let Some(at) = words.iter().position(|word| word.contains(&0)) {
            let mistake = Mistake::new(at, "there is a NUL byte here");
            return Err(vec![mistake.hint("save the file as UTF-8")]);
        }
        // Redis takes such bytes in its own lines; in a `deny` they would silently disarm it.
        match lint::odd_character(words) {
            Some(mistake) if is_entry => self.lint.warn(number, mistake),
            Some(mistake) => return Err(vec![mistake]),
            None => {}
        }
        if is_entry {
            return self.read_entry(number, words, keyword == b"user");
        }
        let text = words.join(&b' ');
        match &keyword[..] {
            b"allow" | b"deny" => {
                let source = format!("{}:{number} {}", self.document.file, text.as_bstr());
                let guard = Guard::parse(words, source, &self.groups.numbers, self.known)?;
                self.lint.guard(number, words, &guard, self.known);
                self.rules.guards.push(Arc::new(guard));
            }
            b"group" => {
                let who = self.groups.define(words).map_err(|mistake| vec![mistake])?;
                self.lint.who(number, words, who);
            }
            b"limit" => self.read_limit(number, words).map_err(|m| vec![m])?,
            b"trust" => self.read_trust(number, words).map_err(|m| vec![m])?,
            _ => {
                let hint = format!("a line starts with {} or #", KEYWORDS.join(", "));
                let mistake = Mistake::new(0, "unknown kind of line").hint(hint);
                return Err(vec![mistake.or_spelled(closest(&keyword, KEYWORDS))]);
            }
        }
        self.rules.lines.push(text);
        Ok(())
    }

    fn read_entry(
        &mut self,
        number: usize,
        words: &[&[u8]],
        is_user: bool,
    ) -> Result<(), Vec<Mistake>> {
        let Some(name) = words.get(1).copied() else {
            let mistake = Mistake::new(1, "the name is missing");
            return Err(vec![
                mistake.hint("write user NAME RULE... or role NAME RULE..."),
            ]);
        };
        let (users, roles) = (&mut self.document.users, &mut self.document.roles);
        let (earlier, mut mistakes) = if is_user {
            let (user, mistakes) = entry::read_user(words, self.known, |r| roles.contains_key(r));
            self.lint.user(number, words, &user, roles);
            if user.namespace.is_none() {
                self.lint.grants(number, words, &user.grants, self.known);
            }
            (Loaded::add(users, name, number, user), mistakes)
        } else {
            let (role, mut mistakes) = entry::read_role(words, self.known);
            self.lint.grants(number, words, &role, self.known);
            let bad_name = check_role_name(name).err();
            mistakes.extend(bad_name.map(|problem| Mistake::new(1, problem).hint("rename it")));
            (Loaded::add(roles, name, number, role), mistakes)
        };
        self.lint.entry(number, words, self.known);
        mistakes.extend(earlier.map(|line| {
            let message = format!("'{}' is already defined on line {line}", name.as_bstr());
            Mistake::new(1, message).hint("put all its rules on one line")
        }));
        mistakes.is_empty().then_some(()).ok_or(mistakes)
    }

    fn read_limit(&mut self, number: usize, words: &[&[u8]]) -> Result<(), Mistake> {
        let missing =
            || Mistake::new(words.len() - 1, "the line sets no limit").hint(Limits::FORMS);
        let first = words.iter().position(|word| Limits::is_setting(word));
        let first = first.ok_or_else(missing)?;
        let who = Who::parse(&words[1..first], 1, &self.groups.numbers)?;
        self.lint.who(number, words, &who);
        let limits = Limits::parse(&words[first..], first)?;
        self.rules.limits.push((who, limits));
        Ok(())
    }

    fn read_trust(&mut self, number: usize, words: &[&[u8]]) -> Result<(), Mistake> {
        let (who, user) = match words {
            [_, who @ .., keyword, user] if is_keyword(keyword, "as") => (who, *user),
            _ => {
                return Err(Mistake::new(0, "expected 'as USER' at the end")
                    .hint("write trust WHO as USER"));
            }
        };
        let who = Who::parse(who, 1, &self.groups.numbers)?;
        self.lint.mention_user(number, words.len() - 1, user);
        self.rules.trusts.push((who, user.into()));
        self.trust_lines.push(number);
        Ok(())
    }

    /// Trust may rest only on what a client cannot choose.
    fn check_trusts(&mut self) {
        let mut is_sound_group = vec![false; self.rules.groups.len()];
        let is_sound = |who: &Who, is_sound_group: &[bool]| {
            who.conditions().iter().all(|condition| match condition {
                Who::Group(number) => is_sound_group[*number],
                other => matches!(other, Who::From(_) | Who::Listener(_)),
            })
        };
        for (number, who) in &self.rules.groups {
            is_sound_group[*number] = is_sound(who, &is_sound_group);
        }
        for ((who, _), number) in self.rules.trusts.iter().zip(&self.trust_lines) {
            if !is_sound(who, &is_sound_group) {
                let mistake = Mistake::new(1, "trust can depend only on from= and listener=");
                let hint = "name the addresses or the listener to trust";
                self.errors.push((*number, mistake.hint(hint)));
            }
        }
    }
}
