//! A conversation, in which two clients of one user take turns.

use std::fmt;
use std::time::Instant;

use crate::exceptions::Reason;
use crate::support::PATIENCE;

/// These get no reply, or several, or end a transaction.
const IRREGULAR: &str = "exec discard reset quit monitor sync psync replconf";

#[derive(Clone)]
pub struct Request {
    pub words: Vec<String>,
    /// For a script, that of the command which it calls.
    pub exception: Option<Reason>,
}

/// A request or a transaction. It leaves the client logged in, answered and out of `MULTI`.
pub type Step = Vec<Request>;

/// Steps that one client sends in one write.
#[derive(Clone)]
pub struct Turn {
    pub client: usize,
    pub steps: Vec<Step>,
}

#[derive(Clone)]
pub struct Conversation(pub Vec<Turn>);

impl Request {
    pub fn is(&self, command: &str) -> bool {
        self.words[0] == command
    }

    pub fn is_about_subscriptions(&self) -> bool {
        self.words[0].ends_with("subscribe")
    }

    pub fn silences(&self) -> bool {
        self.is("client") && self.words[1] == "reply"
    }

    /// In a script of Redis 6.2.14 this one corrupts the server's heap, with or without a proxy.
    pub fn is_safe_in_scripts(&self) -> bool {
        !self.is("incrbyfloat")
    }

    pub fn is_irregular(&self) -> bool {
        let is_listed = IRREGULAR.split(' ').any(|name| self.is(name));
        is_listed || self.is_about_subscriptions() || self.silences()
    }
}

impl Conversation {
    /// Drops each turn and step without which there still is a finding, and reports what is left.
    pub fn shortest_with(
        mut self,
        mut find: impl FnMut(&Conversation) -> Option<String>,
    ) -> Option<String> {
        let mut finding = find(&self)?;
        let deadline = Instant::now() + PATIENCE / 3;
        let mut keep_if_telling = |shorter: Conversation, current: &mut Conversation| {
            if Instant::now() < deadline
                && let Some(found) = find(&shorter)
            {
                (finding, *current) = (found, shorter);
            }
        };
        for turn in (0..self.0.len()).rev() {
            let mut shorter = self.clone();
            shorter.0.remove(turn);
            keep_if_telling(shorter, &mut self);
        }
        for turn in 0..self.0.len() {
            for step in (0..self.0[turn].steps.len()).rev() {
                let mut shorter = self.clone();
                shorter.0[turn].steps.remove(step);
                keep_if_telling(shorter, &mut self);
            }
        }
        Some(format!("{self}{finding}"))
    }
}

impl fmt::Display for Conversation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for turn in &self.0 {
            let requests = turn.steps.iter().flatten();
            let lines: Vec<_> = requests.map(|request| request.words.join(" ")).collect();
            writeln!(out, "  client {}: {lines:?}", turn.client)?;
        }
        Ok(())
    }
}
