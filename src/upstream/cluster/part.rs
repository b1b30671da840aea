//! What one node is sent for a request, and how far that has got.

use std::time::Instant;

use super::redirect::Redirect;
use super::scripts::{Scripts, Supply};
use super::split::Destination;
use super::streams::OpenEnds;
use crate::client::{ClientKey, Exchange, Script, aborted_because};
use crate::resp::Frame;
use crate::upstream::discovery::topology::Node;
use crate::upstream::links::framing::Framing;
use crate::upstream::links::link::{Link, LinkKey};

/// What one node is sent for a request.
pub(super) struct Part {
    pub destination: Destination,
    /// Kept so that it can be sent again after a redirect, which means that it has not run.
    pub bytes: Vec<u8>,
    pub framing: Framing,
    /// Where it was last sent, or is about to be.
    pub node: Node,
    pub link: LinkKey,
    pub is_asked: bool,
    pub state: State,
    pub reply: Vec<u8>,
    pub redirects: u8,
    /// An `EXEC` that depends on a `WATCH` at its node.
    pub is_watched: bool,
    pub wrapping: Wrapping,
    pub scripts: Option<Box<Scripts>>,
    /// For a lone `EVALSHA`: the script at its link, and whether it was known to be there.
    pub supply: Option<Box<(Supply, bool)>>,
    pub open_ends: Option<Box<OpenEnds>>,
}

/// How far a part has got.
pub(super) enum State {
    /// It is sent once nothing else is under way.
    Held,
    /// Its node is being asked whether it has the scripts.
    Checking,
    /// It has.
    Checked,
    Sent,
    /// Its reply is going straight to the client.
    Streaming,
    /// It has not run, and its reply says why.
    Bounced(Setback),
    Done,
    /// It was optional, and has no reply.
    Dropped,
}

/// Why a part has not run.
pub(super) enum Setback {
    Redirect(Redirect),
    Unreachable,
    OutOfMemory,
    ScriptMissing,
}

/// A script can return an error that reads like a redirect, after it has run. Inside the reply to
/// a transaction, that cannot be taken for the node's own.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Wrapping {
    NoScript,
    InTransaction,
    /// A node that is out of memory queues nothing, but does run a script that takes none.
    Bare,
}

impl Part {
    pub fn footprint(&self) -> usize {
        let scripts = self.scripts.as_ref().map_or(0, |one| one.footprint() + 256);
        let streams = self.open_ends.as_ref().map_or(0, |ends| ends.footprint());
        self.bytes.len() + self.reply.len() + scripts + streams
    }

    pub fn is_over(&self) -> bool {
        matches!(self.state, State::Done | State::Dropped)
    }

    /// What the first piece of a reply says, if that is that the part has not run.
    pub fn setback_in(&self, piece: &[u8]) -> Option<Setback> {
        let lacks_memory = |error: &[u8]| error.starts_with(&aborted_because(b"OOM "));
        match self.wrapping {
            Wrapping::InTransaction if Frame(piece).error().is_some_and(lacks_memory) => {
                Some(Setback::OutOfMemory)
            }
            Wrapping::Bare => None,
            _ => Redirect::read(piece, &self.node).map(Setback::Redirect),
        }
    }

    /// Readies a part that has bounced for its next try. `None` if it cannot have one.
    pub fn lead_to(&mut self, node: Node, link: LinkKey, is_asked: bool) -> Option<()> {
        if let Some(ends) = &mut self.open_ends {
            self.bytes = ends.resume(&self.bytes, &self.node)?;
        } else if matches!(self.state, State::Bounced(Setback::OutOfMemory)) {
            self.unwrap_script();
        }
        (self.node, self.link, self.is_asked) = (node, link, is_asked);
        (self.reply, self.redirects) = (Vec::new(), self.redirects.saturating_add(1));
        Some(())
    }

    /// Takes `MULTI` and `EXEC` away.
    fn unwrap_script(&mut self) {
        let sizes: Vec<_> = Frame::all_in(&self.bytes).map(|one| one.0.len()).collect();
        if let [multi, .., exec] = sizes[..] {
            self.bytes.truncate(self.bytes.len() - exec);
            self.bytes.drain(..multi);
            self.scripts.iter_mut().for_each(|one| one.shift(multi));
            (self.framing.queued, self.wrapping) = (None, Wrapping::Bare);
        }
    }

    /// Writes it, or what must be answered first. Returns how many replies will come.
    pub fn write(
        &mut self,
        link: &mut Link,
        text: Option<&Script>,
        (client, ticket): (ClientKey, u32),
        now: Instant,
    ) -> usize {
        let is_asked = self.is_asked;
        let lead_in = |link: &mut Link| is_asked.then(|| link.mention("ASKING", now));
        let ask = |link: &mut Link, question: &[u8]| {
            link.sink().extend(question);
            link.expect(client, ticket, Framing::unfenced(Exchange::Prompt), now);
        };
        let scripts = self.scripts.as_deref();
        if let Some(check) = scripts.and_then(|scripts| scripts.check.as_ref())
            && !matches!(self.state, State::Checked)
        {
            ask(link, check);
            self.state = State::Checking;
            return 1;
        }
        let questions = (self.open_ends.as_mut()).map(|ends| ends.questions(&self.bytes));
        for question in questions.iter().flatten() {
            lead_in(link);
            ask(link, question);
        }
        lead_in(link);
        match scripts.and_then(|scripts| scripts.named.as_ref()).zip(text) {
            Some((named, script)) => named.write_with_text(script, &self.bytes, link.sink()),
            None => {
                let written = link.write_ahead(&self.bytes);
                link.sink().extend(&self.bytes[written..]);
            }
        }
        link.expect(client, ticket, self.framing.clone(), now);
        self.state = State::Sent;
        1 + questions.map_or(0, |all| all.len())
    }

    /// Whether it has run where it must not have before `earlier`, which therefore may not any more.
    pub fn has_overtaken(&self, earlier: &Self) -> bool {
        let is_held_alone = matches!(earlier.state, State::Bounced(Setback::OutOfMemory));
        matches!(self.state, State::Done)
            && match (&self.destination, &earlier.destination) {
                (Destination::Slot(one, _), Destination::Slot(other, _)) if is_held_alone => {
                    one == other
                }
                (Destination::Home, Destination::Home) => is_held_alone,
                (Destination::Slot(_, Some(one)), Destination::Slot(_, Some(other))) => {
                    one == other
                }
                _ => false,
            }
    }
}
