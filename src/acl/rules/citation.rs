//! How denials and records name a guard rule.

use std::fmt;
use std::sync::Arc;

use arc_swap::ArcSwap;

/// `FILE:LINE` and the text of a rule. A rule that moves to another line takes its citation along,
/// so that what was compiled from it stays right.
#[derive(Clone)]
pub struct Citation {
    /// As its own file has it.
    written: Arc<String>,
    /// Shared with the rules of the same text that were in force before it, and after.
    shown: Arc<ArcSwap<String>>,
}

impl Citation {
    pub fn new(written: String) -> Self {
        let written = Arc::new(written);
        Self {
            shown: Arc::new(ArcSwap::new(written.clone())),
            written,
        }
    }

    /// Takes the place of the citation of a rule with the same text.
    pub fn succeed(&mut self, earlier: &Self) {
        earlier.shown.store(self.written.clone());
        self.shown = earlier.shown.clone();
    }

    /// While both exist, two rules have the same one only if they have the same text.
    pub fn identity(&self) -> usize {
        Arc::as_ptr(&self.shown).addr()
    }
}

impl fmt::Display for Citation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.shown.load())
    }
}
