//! Puts a client's replies in the order of its requests, whoever makes them.

use std::collections::VecDeque;

use super::session::{Ending, Modes};
use super::{Env, Session};
use crate::resp::{Buffer, Frame, Protocol, Value, write_error};

/// What to do with the upstream's next reply.
pub(super) enum Expect {
    /// Pass this many on, as they come.
    Relay(usize),
    Discard,
    /// From a script that ran as a mirror user: its errors may name the mirror.
    Mirrored,
    /// Hand it to the running procedure.
    Collect,
    /// No reply from the upstream, but the proxy's own, waiting for its turn.
    Made(Vec<u8>),
}

#[derive(Default)]
pub(super) struct Replies {
    queue: VecDeque<Expect>,
    /// Replies still to come from the upstream.
    awaited: usize,
    /// Bytes in the queue's `Made` entries.
    made: usize,
    output: Buffer,
    /// The start of a reply that is needed whole.
    partial: Vec<u8>,
    /// The output ends in the middle of a reply.
    is_mid_reply: bool,
    /// Pushes that must wait for the end of a reply.
    pub held_pushes: Buffer,
    /// `CLIENT REPLY OFF`.
    pub is_off: bool,
    /// `CLIENT REPLY SKIP`: this many requests, the current one included, get no reply.
    pub skips: u8,
    /// The size of the latest write to the client.
    pub last_write: usize,
}

impl Replies {
    #[inline]
    pub fn awaited(&self) -> usize {
        self.awaited
    }

    #[inline]
    pub fn is_muted(&self) -> bool {
        self.is_off || self.skips > 0
    }

    #[inline]
    pub fn request_done(&mut self) {
        self.skips = self.skips.saturating_sub(1);
    }

    #[inline]
    pub fn expect_relay(&mut self) {
        match (self.is_muted(), self.queue.back_mut()) {
            (false, Some(Expect::Relay(count))) => {
                *count += 1;
                self.awaited += 1;
            }
            _ => self.expect(Expect::Relay(1)),
        }
    }

    #[inline]
    pub fn expect(&mut self, expect: Expect) {
        let is_dropped = self.is_muted() && !matches!(expect, Expect::Collect);
        self.queue
            .push_back(if is_dropped { Expect::Discard } else { expect });
        self.awaited += 1;
    }

    /// Adds the proxy's own reply to the current request.
    pub fn make(&mut self, value: &Value, protocol: Protocol) {
        if self.is_muted() {
            return;
        }
        if self.queue.is_empty() {
            return value.write(protocol, self.output.tail());
        }
        let bytes = value.encoded(protocol);
        self.made += bytes.len();
        match self.queue.back_mut() {
            Some(Expect::Made(earlier)) => earlier.extend(bytes),
            _ => self.queue.push_back(Expect::Made(bytes)),
        }
    }

    /// Writes bytes that stand outside the order of replies, or whose turn it is.
    pub fn emit(&mut self, bytes: &[u8]) {
        self.output.push(bytes);
    }

    pub fn is_mid_reply(&self) -> bool {
        self.is_mid_reply
    }

    #[inline]
    fn pop(&mut self) {
        self.queue.pop_front();
        if let Some(Expect::Made(bytes)) = self.queue.front() {
            self.made -= bytes.len();
            self.output.push(bytes);
            self.queue.pop_front();
        }
    }

    #[inline]
    pub fn output(&self) -> &[u8] {
        self.output.filled()
    }

    #[inline]
    pub fn written(&mut self, count: usize) {
        self.output.consume(count);
        self.last_write = count;
    }

    /// Bytes that the client has yet to read.
    #[inline]
    pub fn backlog(&self) -> usize {
        self.output.len() + self.made + self.partial.len() + self.held_pushes.len()
    }

    pub fn are_all_written(&self) -> bool {
        self.queue.is_empty() && self.output.is_empty()
    }

    #[inline]
    pub fn footprint(&self) -> usize {
        self.output.footprint() + self.made + self.partial.capacity() + self.held_pushes.footprint()
    }

    pub fn shrink(&mut self) {
        self.output.shrink();
        self.held_pushes.shrink();
        self.queue.shrink_to_fit();
    }
}

impl Session {
    /// Takes the next bytes of the upstream's next reply.
    #[inline]
    pub fn on_reply(&mut self, chunk: &[u8], complete: bool, env: &Env<'_>) {
        if !self.has_room_for(chunk.len(), env) {
            return;
        }
        let replies = &mut self.replies;
        replies.awaited -= usize::from(complete && replies.awaited > 0);
        match replies.queue.front_mut() {
            Some(Expect::Relay(count)) => {
                replies.output.push(chunk);
                replies.is_mid_reply = !complete;
                *count -= usize::from(complete);
                if *count == 0 {
                    replies.pop();
                }
                if !replies.held_pushes.is_empty() {
                    self.release_pushes(env);
                }
            }
            Some(Expect::Discard) if complete => replies.pop(),
            Some(Expect::Discard) => {}
            Some(Expect::Mirrored | Expect::Collect) => self.gather(chunk, complete, env),
            Some(Expect::Made(_)) | None => self.abort(env),
        }
    }

    fn gather(&mut self, chunk: &[u8], complete: bool, env: &Env<'_>) {
        self.replies.partial.extend(chunk);
        if !complete {
            return;
        }
        let reply = std::mem::take(&mut self.replies.partial);
        if matches!(self.replies.queue.front(), Some(Expect::Collect)) {
            self.collect(reply, env);
        } else {
            let reply = self.under_own_name(reply, env);
            self.replies.emit(&reply);
        }
        self.replies.pop();
    }

    /// The upstream's next reply will not come, or not all of it. The client gets `error`.
    pub fn on_reply_lost(&mut self, error: &str, env: &Env<'_>) {
        if self.replies.is_mid_reply {
            return self.abort(env);
        }
        self.replies.partial.clear();
        self.on_reply(&Value::error(error).encoded(Protocol::Resp2), true, env);
    }

    /// An own connection is gone, and with it any state. Comes before its replies are given up.
    pub fn on_own_connection_lost(&mut self, cause: &str, env: &Env<'_>) {
        if self.has_own_state() && self.ending.is_none() {
            let client = &self.entry.address;
            tracing::info!(client, "closing a client whose state was lost: {cause}");
            self.evict(env);
        }
        self.note_lost_procedure(env);
    }

    /// Drops a client whose output would grow past its limit.
    #[inline]
    pub fn has_room_for(&mut self, bytes: usize, env: &Env<'_>) -> bool {
        let limits = &env.services().limits;
        let is_fed = !self.subscriptions.is_empty() || self.modes.contains(Modes::MONITOR);
        let (limit, flag) = match is_fed {
            true => (limits.subscriber_output, "--pubsub-output-buffer-limit"),
            false => (limits.output, "--client-output-buffer-limit"),
        };
        if matches!(self.ending, Some(Ending::By(deadline)) if deadline <= env.now) {
            return false;
        }
        let has_room = self.replies.backlog() + bytes <= limit;
        if !has_room {
            let client = &self.entry.address;
            tracing::warn!(
                client,
                "closing a client: its unread output is larger than {flag}"
            );
            self.abort(env);
        }
        has_room
    }

    /// Puts the user's name in place of the mirror's, in an error or in the errors of an `EXEC`.
    pub(super) fn under_own_name(&self, reply: Vec<u8>, env: &Env<'_>) -> Vec<u8> {
        let frame = Frame(&reply);
        let parts: Vec<_> = match frame.elements().filter(|_| frame.kind() == b'*') {
            Some(elements) => elements.collect(),
            None => vec![frame],
        };
        if parts.iter().all(|part| part.error().is_none()) {
            return reply;
        }
        if let Some(user) = self.principal() {
            let (info, address) = (self.client_info(env), self.entry.address.clone());
            env.gateway.note_script_caller(user.name(), info, address);
        }
        let header = reply.len() - parts.iter().map(|part| part.0.len()).sum::<usize>();
        let mut renamed = reply[..header].to_vec();
        for part in parts {
            match part.error() {
                Some(error) => write_error(&mut renamed, &self.without_mirror_name(error, env)),
                None => renamed.extend(part.0),
            }
        }
        renamed
    }

    fn without_mirror_name(&self, error: &[u8], env: &Env<'_>) -> Vec<u8> {
        let prefix = env.services().instance.as_bytes();
        let Some(start) = memchr::memmem::find(error, prefix) else {
            return error.to_vec();
        };
        let rest = &error[start + prefix.len()..];
        let serial = rest
            .iter()
            .take_while(|b| b.is_ascii_digit() || **b == b'-')
            .count();
        [&error[..start], self.user_name(), &rest[serial..]].concat()
    }
}
