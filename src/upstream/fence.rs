//! Finds the true end of the reply to a script.
//!
//! Servers can quote a script's text in an error with its line breaks, which makes one reply look
//! like several, or like the start of a longer one. Every later reply on the link would then go
//! to the wrong request. So a `PING` with a word that no client can guess follows each script,
//! and the script's reply is held until that word has come back.

use crate::resp::{Frame, Protocol, Value, echo_word, write_command};

pub(super) struct Fence {
    word: String,
    /// The first frame, which is the reply unless the server has split it.
    reply: Option<Vec<u8>>,
    is_split: bool,
    was_nudged: bool,
}

pub(super) enum Passage {
    NotYet,
    /// The reply to hand on. The link is in step.
    Clear(Vec<u8>),
    /// Likewise, but the link cannot be shown to be in step.
    Unproven(Vec<u8>),
}

impl Fence {
    /// Writes the `PING` behind a request.
    pub fn raise(out: &mut Vec<u8>) -> Self {
        let word = echo_word();
        write_command(out, &[b"PING", word.as_bytes()]);
        Self {
            word,
            reply: None,
            is_split: false,
            was_nudged: false,
        }
    }

    pub fn has_reply(&self) -> bool {
        self.reply.is_some()
    }

    /// After a slow script, Redis 5 leaves the rest of its input unread until more comes. This is
    /// true once, when the link should send it an empty line.
    pub fn wants_nudge(&mut self) -> bool {
        self.has_reply() && !std::mem::replace(&mut self.was_nudged, true)
    }

    pub fn take(&mut self, frame: Frame<'_>) -> Passage {
        let Some(reply) = self.reply.take() else {
            self.reply = Some(frame.0.to_vec());
            return Passage::NotYet;
        };
        if frame.echoes(self.word.as_bytes()) {
            return Passage::Clear(if self.is_split {
                if_harmless(reply)
            } else {
                reply
            });
        }
        // A busy server refuses the PING, but a script can say so too.
        if frame.error().is_some() {
            return Passage::Unproven(if_harmless(reply));
        }
        (self.reply, self.is_split) = (Some(reply), true);
        Passage::NotYet
    }
}

/// Behind an error inside it, a reply may have swallowed the replies to others.
fn if_harmless(reply: Vec<u8>) -> Vec<u8> {
    match memchr::memmem::find(&reply, b"\r\n-") {
        None => reply,
        Some(_) => Value::error("ERR the request was executed, but its reply is garbled")
            .encoded(Protocol::Resp2),
    }
}
