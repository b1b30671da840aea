//! Turns shapes into the fewest globs, and says what is doubtful about each.

use std::collections::BTreeMap;

use bstr::ByteSlice;

use super::evidence::Evidence;
use super::shapes::{Seen, Shapes};
use super::siblings::names_a_process;
use super::tokens::{Class, Token, glob, read};
use crate::acl::glob::{covers, stem};
use crate::acl::rules::Need;

/// In a name, one of these is often followed by a host's name.
const BEFORE_HOSTS: &str = "alive consumer hb heartbeat heartbeats host hostname hosts instance \
                            node process server worker";
/// And one of these often follows it.
const AFTER_HOSTS: &str = "alive hb heartbeat pid";

/// One glob of a suggestion.
pub struct Pattern {
    pub seen: Seen,
    /// `PSUBSCRIBE` needs its very pattern granted, so no wider one can stand for this.
    pub is_subscription: bool,
    may_hold_host: bool,
}

/// By their globs.
pub type Patterns = BTreeMap<Vec<u8>, Pattern>;

/// `least` is granted with each.
pub fn of_names(names: &Shapes, least: Need) -> Patterns {
    let mut patterns = Patterns::new();
    for (shape, mut seen) in names.clone().generalised() {
        seen.grant(least, seen.evidence.since);
        let known = patterns.entry(glob(&shape));
        known
            .and_modify(|known| known.seen.join(&seen))
            .or_insert(Pattern {
                seen,
                is_subscription: false,
                may_hold_host: may_hold_host(&shape),
            });
    }
    patterns
}

pub fn add_subscription(patterns: &mut Patterns, glob: &[u8], evidence: &Evidence) {
    let mut seen = Seen::new(evidence.clone(), Need::all());
    patterns.get(glob).inspect(|same| seen.join(&same.seen));
    let pattern = Pattern {
        seen,
        is_subscription: true,
        may_hold_host: false,
    };
    patterns.insert(glob.into(), pattern);
}

/// Leaves out those that another one covers.
pub fn without_needless(mut patterns: Patterns) -> Patterns {
    for glob in Vec::from_iter(patterns.keys().cloned()) {
        let Some(narrow) = patterns.remove(&glob) else {
            continue;
        };
        // `~*` and `&*` take in everything, and no other pattern may follow them.
        let is_wider = |(wider, pattern): &(&Vec<u8>, &mut Pattern)| {
            (*wider == b"*" && pattern.seen.need().is_all())
                || (!narrow.is_subscription
                    && pattern.seen.need().contains(narrow.seen.need())
                    && covers(wider, &glob))
        };
        match patterns.iter_mut().find(is_wider) {
            Some((_, wider)) => wider.seen.evidence.join(&narrow.seen.evidence),
            None => _ = patterns.insert(glob, narrow),
        }
    }
    patterns
}

fn may_hold_host(shape: &[Token]) -> bool {
    let is_among = |list: &str, word: &[u8]| {
        (list.split(' ')).any(|known| word.eq_ignore_ascii_case(known.as_bytes()))
    };
    let parts: Vec<_> = shape.iter().filter(|token| !token.is_mark()).collect();
    let is_telling = |at: usize| match parts[at..] {
        [Token::Word(one), Token::Word(next), ..] => {
            is_among(BEFORE_HOSTS, one) || is_among(AFTER_HOSTS, next)
        }
        // A process id and a nonce.
        [
            Token::Word(_),
            Token::Id(Class::Number),
            Token::Id(Class::Hex(_)),
            ..,
        ] => true,
        _ => false,
    };
    let mut first_segment = shape.iter().take_while(|token| !token.divides());
    (0..parts.len()).any(is_telling)
        || (names_a_process(shape) && first_segment.any(|token| *token != Token::Id(Class::Any)))
}

impl Pattern {
    /// `kind` is `key` or `channel`. In a namespace no pattern reaches a neighbour.
    pub fn warnings(&self, glob: &[u8], kind: &str, is_in_namespace: bool) -> Vec<String> {
        let mut warnings = Vec::new();
        let lacks_stem = !glob.is_empty() && !stem(glob).chars().any(char::is_alphanumeric);
        let is_literal = stem(glob) == glob;
        if lacks_stem && !is_literal && !is_in_namespace {
            let reach = match glob {
                b"*" => format!("every {kind}"),
                _ => format!("a neighbour's {kind}s of the same look"),
            };
            warnings.push(format!(
                "these names have no literal stem, so the rule reaches {reach}. Give them a \
                 prefix, or give the user namespace=NAME"
            ));
        }
        if self.seen.is_crowded {
            warnings.push(
                "there were too many kinds of name to keep apart, so it is wider than they need"
                    .into(),
            );
        }
        if self.may_hold_host {
            warnings.push(
                "it may hold a host name, or the start of one, and may then be refused on another \
                 host. If so, put * in its place"
                    .into(),
            );
        }
        if let Some(id) = &self.seen.fixed_id {
            warnings.push(format!(
                "{} looks like an id but never varied, so it is kept, and any other will be refused",
                id.as_bstr()
            ));
        }
        if self.is_subscription && holds_an_id(glob) {
            warnings.push(
                "PSUBSCRIBE needs this very pattern, and will be refused with another id in it. A \
                 role's &${ATTRIBUTE}:*, or &* with namespace=NAME, allows any pattern inside"
                    .into(),
            );
        }
        warnings
    }
}

/// One before the first word is a version or a database.
fn holds_an_id(pattern: &[u8]) -> bool {
    let mut tokens = read(pattern).into_iter().map(|(token, _)| token);
    tokens.any(|token| token.is_word()) && tokens.any(|token| matches!(token, Token::Id(_)))
}
