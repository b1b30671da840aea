//! An error or a warning about a place in the file.

use std::fmt;
use std::sync::Arc;

use bstr::ByteSlice;

use super::text::Line;
use crate::acl::rules::{Mistake, without_secret};

/// How many words on each side of the marked one an excerpt shows.
const CONTEXT: usize = 12;

/// An error or a warning about a place in a policy file.
#[derive(Clone, Debug, serde::Serialize)]
pub struct Diagnostic {
    pub line: usize,
    pub column: usize,
    pub message: String,
    pub hint: Option<String>,
    #[serde(skip)]
    file: Arc<str>,
    /// The line without whatever may be a password, and a caret under the place. Empty for
    /// what concerns the whole file.
    pub excerpt: String,
}

impl Diagnostic {
    pub(super) fn new(file: &Arc<str>, line: &Line<'_>, mistake: Mistake) -> Self {
        // A password can end up anywhere, as when two lines are joined by accident.
        let message = match line.words().get(mistake.word) {
            Some([b'>' | b'<', ..]) if mistake.message.contains(['>', '<']) => {
                "a password does not belong here".into()
            }
            _ => mistake.message,
        };
        Self {
            line: line.number,
            column: line.column(mistake.word),
            message: printable(&message),
            hint: mistake.hint.as_deref().map(printable),
            file: file.clone(),
            excerpt: excerpt(line, mistake.word),
        }
    }

    /// Several lines for a terminal: the place and message, the excerpt, the hint.
    pub fn report(&self, severity: &str) -> String {
        let (file, line, column) = (&self.file, self.line, self.column);
        let head = format!("{file}:{line}:{column}: {severity}: {}\n", self.message);
        let excerpt = self.excerpt.lines().map(|line| format!("    {line}\n"));
        let hint = self.hint.iter().map(|hint| format!("    hint: {hint}\n"));
        std::iter::once(head).chain(excerpt).chain(hint).collect()
    }

    pub(super) fn of_file(file: &Arc<str>, message: &str, hint: &str) -> Self {
        Self::new(
            file,
            &Line::new(1, b""),
            Mistake::new(0, message).hint(hint),
        )
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            out,
            "{}:{}:{}: {}",
            self.file, self.line, self.column, self.message
        )?;
        self.hint
            .iter()
            .try_for_each(|hint| write!(out, " ({hint})"))
    }
}

fn excerpt(line: &Line<'_>, marked: usize) -> String {
    let words = line.words();
    if words.is_empty() {
        return String::new();
    }
    let is_any = |keywords: &[&str]| keywords.iter().any(|keyword| line.starts_with(keyword));
    let public_words = match () {
        () if is_any(&["allow", "deny", "group", "limit", "trust"]) => words.len(),
        () if is_any(&["user", "role"]) => 2,
        () => 0,
    };
    let first = marked.saturating_sub(CONTEXT);
    let mut text = String::from(if first > 0 { "... " } else { "" });
    let mut caret = None;
    for (index, word) in words.iter().enumerate().take(marked + CONTEXT).skip(first) {
        let is_public = match word.first() {
            Some(b'>' | b'<') => false,
            _ => index < public_words || (public_words > 0 && without_secret(word).is_some()),
        };
        let shown = match word {
            _ if is_public => printable(&word.to_str_lossy()),
            [sign @ (b'>' | b'<' | b'#' | b'!'), ..] => format!("{}***", char::from(*sign)),
            _ => "***".into(),
        };
        if index == marked {
            caret = Some((text.chars().count(), shown.chars().count()));
        }
        text.extend([&shown, " "]);
    }
    let (indent, width) = caret.unwrap_or((text.chars().count(), 1));
    if words.len() > marked + CONTEXT {
        text.push_str("...");
    }
    format!(
        "{}\n{}{}",
        text.trim_end(),
        " ".repeat(indent),
        "^".repeat(width)
    )
}

/// Keeps a file's control characters away from terminals and logs.
fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}
