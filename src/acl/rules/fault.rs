//! What can be wrong with a rule.

use bstr::ByteSlice;

use super::Vocabulary;

/// A bad rule of a user or role. The texts are Valkey's, where it has the rule.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Fault {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownName(Vec<u8>),
    #[error(
        "A policy file cannot hold a name that only the upstream knows. Use a category that \
         includes the command"
    )]
    UpstreamsOwn,
    #[error("Allowing first-arg of a subcommand is not supported")]
    NestedFirstArgument,
    #[error(
        "Adding a pattern after the * pattern (or the 'all{0}s' flag) is not valid and does not \
         have any effect. Try 'reset{0}s' to start with an empty list of {1}"
    )]
    AfterAll(&'static str, &'static str),
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal \
         characters"
    )]
    BadHash,
    #[error("The provided database ID is out of range")]
    DatabaseRange,
    #[error("Role '{}' does not exist", .0.as_bstr())]
    NoSuchRole(Vec<u8>),
    #[error("{0}")]
    BadValue(String),
}

/// Something wrong at one word of a line.
#[derive(Debug)]
pub struct Mistake {
    pub word: usize,
    pub message: String,
    pub hint: Option<String>,
}

impl Mistake {
    pub fn new(word: usize, message: impl Into<String>) -> Self {
        Self {
            word,
            message: message.into(),
            hint: None,
        }
    }

    pub fn hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }

    /// Replaces the hint if there is a likely spelling.
    pub fn or_spelled(self, spelling: Option<String>) -> Self {
        match spelling {
            Some(spelling) => self.hint(format!("did you mean {spelling}?")),
            None => self,
        }
    }

    pub fn unknown_name(word: usize, name: &[u8], known: Vocabulary<'_>, more: &[&str]) -> Self {
        let commands = known.catalog.commands().iter().map(|c| c.name.to_string());
        let categories = known.catalog.categories().iter().map(|c| format!("@{c}"));
        let more = more.iter().chain(&["@all"]).map(|word| word.to_string());
        let kind = match name {
            [b'@', ..] => "category",
            _ => "command",
        };
        Self::new(word, format!("unknown {kind} '{}'", name.as_bstr()))
            .hint("ACL CAT lists the categories, and ACL CAT NAME their commands")
            .or_spelled(closest(name, more.chain(commands).chain(categories)))
    }
}

/// The candidate that `word` is most likely a misspelling of.
pub fn closest<T: AsRef<[u8]>>(word: &[u8], known: impl IntoIterator<Item = T>) -> Option<String> {
    const LONGEST: usize = 64;
    let word = word.get(..LONGEST).unwrap_or(word).to_ascii_lowercase();
    let word = word.to_str_lossy();
    let scored = known.into_iter().map(|candidate| {
        let candidate = candidate.as_ref().to_str_lossy().into_owned();
        (strsim::osa_distance(&word, &candidate), candidate)
    });
    let (distance, best) = scored.min_by_key(|(distance, _)| *distance)?;
    (distance <= (word.len() / 3).clamp(1, 2)).then_some(best)
}
