//! The rules that are suggested, and how sure each is.

use std::time::SystemTime;

use bstr::ByteSlice;

use super::evidence::{Evidence, Moment};
use super::tokens::LONGEST_NAME;
use super::usage::is_printable;
use crate::resp::Value;

/// One rule, or one selector.
pub struct Rule {
    pub text: String,
    /// Why it is there. `None` if it only clears what the user has now.
    pub reason: Option<String>,
    /// `None` if no request has needed it yet.
    pub evidence: Option<Evidence>,
    pub warnings: Vec<String>,
}

impl Rule {
    pub fn clearing(text: &str) -> Self {
        Self {
            reason: None,
            ..Self::new(text, "", None)
        }
    }

    pub fn new(
        text: impl AsRef<[u8]>,
        reason: impl Into<String>,
        evidence: Option<&Evidence>,
    ) -> Self {
        Self {
            text: text.as_ref().to_str_lossy().into(),
            reason: Some(reason.into()),
            evidence: evidence.cloned(),
            warnings: Vec::new(),
        }
    }

    pub fn warning(mut self, warnings: impl IntoIterator<Item = String>) -> Self {
        self.warnings.extend(warnings);
        self
    }

    fn details(&self) -> Option<Value> {
        let evidence = self.evidence.as_ref();
        let sample = evidence.and_then(|evidence| evidence.sample.as_deref());
        Some(Value::fields([
            ("rule", Value::bulk(&self.text)),
            ("reason", Value::bulk(self.reason.as_ref()?)),
            (
                "requests",
                Value::count(evidence.map_or(0, Evidence::requests)),
            ),
            ("names", Value::count(evidence.map_or(0, Evidence::names))),
            (
                "sample",
                sample.map_or(Value::Null, |name| Value::bulk(shown(name))),
            ),
            (
                "last-new",
                evidence.map_or(Value::Null, |one| date(one.since.time)),
            ),
            ("warnings", Value::strings(&self.warnings)),
        ]))
    }
}

/// Rules for `ACL SETUSER` that replace a user's grants.
pub struct Suggestion {
    pub(super) rules: Vec<Rule>,
    /// Those that are about no single rule.
    pub(super) warnings: Vec<String>,
    pub(super) notes: Vec<&'static str>,
    pub(super) began: SystemTime,
    pub(super) requests: u64,
}

impl Suggestion {
    /// The reply to `ACL SUGGEST`.
    pub fn plain(&self) -> Value {
        Value::Bulk(bstr::join(" ", self.rules.iter().map(|rule| &rule.text)))
    }

    /// The reply to `ACL SUGGEST … VERBOSE`.
    pub fn verbose(&self, now: SystemTime) -> Value {
        let start = Moment {
            request: self.requests,
            time: self.began,
        };
        let moments = self.rules.iter().flat_map(|rule| &rule.evidence);
        let last_new = moments
            .map(|evidence| evidence.since)
            .max()
            .unwrap_or(start);
        let quiet = now.duration_since(last_new.time).unwrap_or_default();
        let of_rules = self.rules.iter().flat_map(|rule| {
            (rule.warnings.iter()).map(|warning| format!("{}: {warning}", rule.text))
        });
        Value::fields([
            ("rules", self.plain()),
            ("began", date(self.began)),
            ("requests", Value::count(self.requests)),
            ("last-new", date(last_new.time)),
            ("seconds-since-new", Value::count(quiet.as_secs())),
            (
                "requests-since-new",
                Value::count(self.requests - last_new.request),
            ),
            (
                "warnings",
                Value::strings(of_rules.chain(self.warnings.clone())),
            ),
            ("notes", Value::strings(&self.notes)),
            (
                "details",
                Value::Array(self.rules.iter().filter_map(Rule::details).collect()),
            ),
        ])
    }
}

fn date(time: SystemTime) -> Value {
    let time = jiff::Timestamp::try_from(time).unwrap_or_default();
    Value::bulk(format!("{time:.3}"))
}

/// A client's name as text that can do nothing to a terminal or a page.
pub fn shown(name: &[u8]) -> String {
    let (kept, rest) = name.split_at(name.len().min(LONGEST_NAME));
    let escaped = |(start, end, character)| match character {
        '\\' => r"\\".into(),
        _ if character == ' ' || is_printable(character) => String::from(character),
        _ => kept[start..end]
            .iter()
            .map(|byte: &u8| format!(r"\x{byte:02x}"))
            .collect(),
    };
    let end = if rest.is_empty() { "" } else { "..." };
    kept.char_indices().map(escaped).collect::<String>() + end
}
