//! Puts a client's replies in the order of its requests, whoever makes them.

use std::borrow::Cow;
use std::collections::VecDeque;

use super::edit::Edit;
use crate::memory::Account;
use crate::resp::{Buffer, Protocol, Value, growth, write_error};

/// What to do with the upstream's next reply.
enum Expect {
    /// Pass this many on, as they come.
    Relay(usize),
    Discard,
    Whole(Whole),
    /// No reply from the upstream, but the proxy's own, waiting for its turn.
    Made(Vec<u8>),
}

/// Why a reply is needed whole.
pub(super) enum Whole {
    ToEdit(Edit),
    ForProcedure,
}

/// What has become of a piece of a reply.
pub(super) enum Arrival<'a> {
    Taken,
    /// It completes a reply. Deal with that, then call `pass_turn`.
    Completes(Cow<'a, [u8]>, Whole),
    Unexpected,
}

/// A client's output, and the replies that are yet to join it.
pub(super) struct Replies {
    account: Account,
    queue: VecDeque<Expect>,
    /// Replies still to come from the upstream.
    awaited: usize,
    /// Bytes in the queue's `Made` entries and edits.
    queued_bytes: usize,
    output: Buffer,
    /// The start of a reply that is needed whole.
    partial: Vec<u8>,
    /// The output ends in the middle of a reply.
    is_mid_reply: bool,
    /// The output is not written until the upstream's next reply has joined it.
    is_corked: bool,
    /// Pushes that must wait for the end of a reply.
    held_pushes: Buffer,
    /// `CLIENT REPLY OFF`.
    is_off: bool,
    /// `CLIENT REPLY SKIP`: this many requests, the current one included, get no reply.
    skips: u8,
    last_write: usize,
}

impl Replies {
    pub fn new(account: Account) -> Self {
        Self {
            account,
            queue: VecDeque::new(),
            awaited: 0,
            queued_bytes: 0,
            output: Buffer::default(),
            partial: Vec::new(),
            is_mid_reply: false,
            is_corked: false,
            held_pushes: Buffer::default(),
            is_off: false,
            skips: 0,
            last_write: 0,
        }
    }

    #[inline]
    pub fn awaited(&self) -> usize {
        self.awaited
    }

    #[inline]
    pub fn is_muted(&self) -> bool {
        self.is_off || self.skips > 0
    }

    pub fn mute(&mut self, for_good: bool) {
        match for_good {
            true => self.is_off = true,
            false => self.skips = 2,
        }
    }

    pub fn unmute(&mut self) {
        (self.is_off, self.skips) = (false, 0);
    }

    /// `RESET` is no exception to a `SKIP`.
    pub fn switch_on(&mut self) {
        self.is_off = false;
    }

    #[inline]
    pub fn request_done(&mut self) {
        self.skips = self.skips.saturating_sub(1);
    }

    /// The reply to the request that was just sent goes to the client.
    #[inline]
    pub fn expect(&mut self, edit: Option<Edit>) {
        self.awaited += 1;
        match (self.is_muted(), edit, self.queue.back_mut()) {
            (true, ..) => self.queue.push_back(Expect::Discard),
            (_, None, Some(Expect::Relay(count))) => *count += 1,
            (_, None, _) => self.queue.push_back(Expect::Relay(1)),
            (_, Some(edit), _) => {
                self.queued_bytes += edit.footprint();
                self.queue.push_back(Expect::Whole(Whole::ToEdit(edit)));
            }
        }
    }

    /// For an `EXEC` that came with its `MULTI`. The receipts go out with its reply, as a server
    /// sends them, which saves both sides a system call.
    pub fn expect_after_receipts(&mut self, edit: Option<Edit>, queued: usize) {
        let receipts = b"+OK\r\n".len() + queued * b"+QUEUED\r\n".len();
        self.is_corked |= self.awaited == 0 && self.output.len() <= receipts;
        self.expect(edit);
    }

    pub fn expect_for_procedure(&mut self) {
        self.awaited += 1;
        self.queue.push_back(Expect::Whole(Whole::ForProcedure));
    }

    /// Adds the proxy's own reply to the current request.
    pub fn make(&mut self, value: &Value, protocol: Protocol) {
        let size = value.size_bound();
        if self.is_muted() {
            return;
        } else if !matches!(self.queue.back(), None | Some(Expect::Made(_))) {
            self.queue.push_back(Expect::Made(Vec::new()));
        }
        match self.queue.back_mut() {
            Some(Expect::Made(bytes)) if self.account.take(growth(bytes, size)) => {
                self.queued_bytes -= bytes.capacity();
                value.write(protocol, bytes);
                self.queued_bytes += bytes.capacity();
            }
            Some(_) => {}
            // The last words to a client that is closed would pass for a part of its reply.
            None if self.is_mid_reply => {}
            None => self.emit_value(value, protocol),
        }
    }

    /// Writes bytes that stand outside the order of replies, or whose turn it is.
    #[inline]
    pub fn emit(&mut self, bytes: &[u8]) {
        if self.account.take(self.output.growth(bytes.len())) {
            self.output.push(bytes);
        }
    }

    /// Like `emit`, for a part of a reply.
    #[inline]
    pub fn emit_part(&mut self, bytes: &[u8], is_last: bool) {
        self.emit(bytes);
        self.is_mid_reply = !is_last;
    }

    pub fn emit_value(&mut self, value: &Value, protocol: Protocol) {
        if self.account.take(self.output.growth(value.size_bound())) {
            value.write(protocol, self.output.tail());
        }
    }

    /// Writes an error, whatever the account says, if nothing else is outstanding.
    pub fn say_last(&mut self, error: &str) {
        if self.are_all_written() && !self.is_mid_reply {
            write_error(self.output.tail(), error.as_bytes());
        }
    }

    /// Takes the next bytes of the upstream's next reply.
    #[inline]
    pub fn receive<'a>(&mut self, chunk: &'a [u8], complete: bool) -> Arrival<'a> {
        self.awaited -= usize::from(complete && self.awaited > 0);
        self.is_corked = false;
        match self.queue.front_mut() {
            Some(Expect::Relay(count)) => {
                *count -= usize::from(complete);
                let was_last = *count == 0;
                self.emit_part(chunk, complete);
                if was_last {
                    self.pass_turn();
                }
            }
            Some(Expect::Discard) if complete => self.pass_turn(),
            Some(Expect::Discard) => {}
            Some(Expect::Whole(_)) if !self.account.take(growth(&self.partial, chunk.len())) => {}
            Some(Expect::Whole(_)) if !complete => self.partial.extend(chunk),
            Some(Expect::Whole(whole)) => {
                let whole = std::mem::replace(whole, Whole::ForProcedure);
                if let Whole::ToEdit(edit) = &whole {
                    self.queued_bytes -= edit.footprint();
                }
                if self.partial.is_empty() {
                    return Arrival::Completes(chunk.into(), whole);
                }
                self.partial.extend(chunk);
                return Arrival::Completes(std::mem::take(&mut self.partial).into(), whole);
            }
            Some(Expect::Made(_)) | None => return Arrival::Unexpected,
        }
        Arrival::Taken
    }

    #[inline]
    pub fn pass_turn(&mut self) {
        self.queue.pop_front();
        if let Some(Expect::Made(bytes)) = self.queue.pop_front_if(|e| matches!(e, Expect::Made(_)))
        {
            self.queued_bytes -= bytes.capacity();
            self.emit(&bytes);
        }
    }

    /// Forgets the start of a reply that will not be finished. False if the client has got it.
    pub fn drop_partial(&mut self) -> bool {
        self.partial = Vec::new();
        !self.is_mid_reply
    }

    pub fn is_mid_reply(&self) -> bool {
        self.is_mid_reply
    }

    /// Whether the next bytes from the upstream are the next for the client, as they are.
    pub fn are_flowing(&self) -> bool {
        let is_relay = matches!(self.queue.front(), Some(Expect::Relay(_)));
        is_relay && self.is_mid_reply && self.output.is_empty()
    }

    #[inline]
    pub fn is_between_replies(&self) -> bool {
        !self.is_mid_reply && self.partial.is_empty()
    }

    pub fn hold_push(&mut self, push: &[u8]) {
        if self.account.take(self.held_pushes.growth(push.len())) {
            self.held_pushes.push(push);
        }
    }

    #[inline]
    pub fn has_held_pushes(&self) -> bool {
        !self.held_pushes.is_empty()
    }

    pub fn take_held_pushes(&mut self) -> Buffer {
        std::mem::take(&mut self.held_pushes)
    }

    #[inline]
    pub fn output(&self) -> &[u8] {
        match self.is_corked {
            true => &[],
            false => self.output.filled(),
        }
    }

    /// While replies are flowing, these bytes have passed the output by.
    #[inline]
    pub fn written(&mut self, count: usize) {
        self.output.consume(count);
        self.last_write = count;
    }

    /// The size of the latest write to the client.
    #[inline]
    pub fn last_write(&self) -> usize {
        self.last_write
    }

    /// Bytes that the client has yet to read.
    #[inline]
    pub fn backlog(&self) -> usize {
        self.output.len() + self.queued_bytes + self.partial.len() + self.held_pushes.len()
    }

    pub fn are_all_written(&self) -> bool {
        self.queue.is_empty() && self.output.is_empty()
    }

    #[inline]
    pub fn footprint(&self) -> usize {
        let queue = self.queued_bytes + self.queue.capacity() * size_of::<Expect>();
        self.output.footprint() + self.partial.capacity() + self.held_pushes.footprint() + queue
    }

    pub fn shrink(&mut self) {
        self.output.shrink();
        self.queue.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::audit::Audit;
    use crate::memory::Budget;

    #[test]
    fn a_reply_that_is_lost_halfway_leaves_no_memory_behind() {
        let budget = Budget::new(1 << 30, Arc::new(Audit::new(1, None)));
        let mut replies = Replies::new(budget.open_account());
        replies.expect_for_procedure();
        replies.receive(&[b'x'; 100_000], false);
        assert!(replies.footprint() >= 100_000 && replies.drop_partial());
        assert!(replies.footprint() < 1000);
    }
}
