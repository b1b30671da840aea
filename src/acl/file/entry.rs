//! `user` and `role` lines.

use bstr::ByteSlice;

use super::MOST_ERRORS;
use super::text::Line;
use crate::acl::rules::{Fault, Grants, Mistake, User, Vocabulary, closest, join_selectors};

/// The keyword and the name come before the rules.
const FIRST_RULE: usize = 2;

pub fn read_user(
    words: &[&[u8]],
    known: Vocabulary<'_>,
    is_role: impl Fn(&[u8]) -> bool,
) -> (User, Vec<Mistake>) {
    let mut user = User::new(known);
    let mistakes = apply_rules(words, known, |rule| user.apply(rule, known, &is_role));
    user.grants.root.merge_patterns();
    (user, mistakes)
}

pub fn read_role(words: &[&[u8]], known: Vocabulary<'_>) -> (Grants, Vec<Mistake>) {
    let mut role = Grants::new(known);
    let mistakes = apply_rules(words, known, |rule| match role.apply(rule, known) {
        Err(Fault::Syntax) if User::new(known).apply(rule, known, |_| true).is_ok() => Err(
            Fault::BadValue("this rule is for users, not for roles".into()),
        ),
        applied => applied,
    });
    role.root.merge_patterns();
    (role, mistakes)
}

/// What a file would make of this line, if it takes it as one about `name`.
pub fn reread_user(line: &[u8], name: &[u8], mut known: Vocabulary<'_>) -> Option<User> {
    known.in_file = true;
    let line = Line::new(1, line);
    let words = line.words();
    let (user, mistakes) = read_user(&words, known, |_| true);
    (mistakes.is_empty() && words.get(1) == Some(&name)).then_some(user)
}

fn apply_rules(
    words: &[&[u8]],
    known: Vocabulary<'_>,
    mut apply: impl FnMut(&[u8]) -> Result<(), Fault>,
) -> Vec<Mistake> {
    let words = words.get(FIRST_RULE..).unwrap_or_default();
    let (rules, unclosed) = match join_selectors(words) {
        Ok(rules) => (rules, None),
        Err(open) => (
            join_selectors(&words[..open]).unwrap_or_default(),
            Some(open),
        ),
    };
    let faults = rules.iter().filter_map(|(at, rule)| {
        let fault = apply(rule).err()?;
        Some(describe(fault, rule, FIRST_RULE + at, known))
    });
    let mut mistakes: Vec<_> = faults.take(MOST_ERRORS).collect();
    mistakes.extend(unclosed.map(|open| {
        Mistake::new(FIRST_RULE + open, "this selector is never closed")
            .hint("end its last rule with ')'")
    }));
    mistakes
}

/// A rule that makes no sense may be a password, so it is never quoted.
fn describe(fault: Fault, rule: &[u8], at: usize, known: Vocabulary<'_>) -> Mistake {
    let mistake = |message: &str, hint: &str| Mistake::new(at, message).hint(hint);
    match fault {
        Fault::UnknownName(name) => Mistake::unknown_name(at, &name, known, &[]),
        Fault::Syntax if rule.starts_with(b"(") => mistake(
            "this selector holds a rule that is not valid there",
            "a selector takes command, key, channel and database rules",
        ),
        Fault::Syntax => {
            let start = rule.find_byte(b'=').map_or(rule, |sign| &rule[..=sign]);
            let spelling = closest(start, User::KEYWORDS.split(' '));
            let hint = "a password starts with >, a key pattern with ~, %R~ or %W~, a channel \
                        with &, a command with + or -, and databases are db=0,1";
            mistake("not a valid rule", hint)
                .or_spelled(spelling.filter(|spelling| spelling.as_bytes() != start))
        }
        Fault::BadHash => mistake(
            "a password hash is 64 lower-case hexadecimal characters",
            "a comment needs a space after its #",
        ),
        Fault::AfterAll(kind, _) => mistake(
            &format!("every {kind} is granted already"),
            &format!("put reset{kind}s before this pattern"),
        ),
        Fault::NoSuchRole(name) => mistake(
            &format!("no role is named '{}'", name.as_bstr()),
            "define it on a line of its own: role NAME RULE...",
        ),
        other => mistake(&other.to_string(), "correct or remove this rule"),
    }
}
