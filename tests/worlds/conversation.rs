//! A conversation, in which two clients of one user take turns.

use std::fmt;

use crate::exceptions::Reason;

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

    pub fn is_irregular(&self) -> bool {
        let is_listed = IRREGULAR.split(' ').any(|name| self.is(name));
        is_listed || self.is_about_subscriptions() || self.silences()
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
