//! What a client has sent that has not been handled yet.

use crate::memory::Account;
use crate::resp::{Buffer, ParseLimits, Parsed, Parser, ProtocolError, Request};

/// With this much input waiting its turn, reading stops, unless the client could then be stuck.
const BACKLOG: usize = 256 << 10;

/// The rest of a request of this size is read to where it is kept, while there is as much room.
const LARGE: usize = 32 << 10;

/// What the taker of requests does next.
pub(super) enum Next {
    /// It has dealt with the request, and takes another within these limits.
    GoOn(ParseLimits),
    /// It has dealt with the request, and takes no other now.
    Pause,
    /// It wants the same request again later.
    Retry,
}

/// A client's unhandled bytes, and the parser's place in them.
#[derive(Default)]
pub(super) struct Input {
    parser: Parser,
    waiting: Buffer,
    may_hold_request: bool,
}

impl Input {
    /// Keeps bytes for a later `offer`, if the account allows.
    pub fn store(&mut self, fresh: &[u8], account: &Account) {
        if !fresh.is_empty() && account.take(self.waiting.growth(fresh.len())) {
            self.waiting.push(fresh);
            self.may_hold_request = true;
        }
    }

    /// Lets `read` append to a large unfinished request, within the memory that is held already.
    #[inline]
    pub fn read_in_place<T>(&mut self, read: impl FnOnce(&mut Vec<u8>) -> T) -> Option<T> {
        let before = self.len();
        if before < LARGE || self.may_hold_request || self.waiting.growth(LARGE) > 0 {
            return None;
        }
        let result = read(self.waiting.tail());
        self.may_hold_request = self.len() > before;
        Some(result)
    }

    /// Offers `take` the requests that are waiting, or else those in `fresh`, of which the caller
    /// must store the rest. Returns how many bytes it took, and what is wrong with the next.
    #[inline]
    pub fn offer(
        &mut self,
        fresh: &[u8],
        mut limits: ParseLimits,
        mut take: impl FnMut(Request<'_>) -> Next,
    ) -> (usize, Option<ProtocolError>) {
        let bytes = if fresh.is_empty() {
            self.waiting.filled()
        } else {
            fresh
        };
        let (mut taken, mut error, mut is_starved) = (0, None, false);
        while taken < bytes.len() {
            let (next, length) = match self.parser.parse(&bytes[taken..], limits) {
                Ok(Parsed::Request(request, length)) => (take(request), length),
                Ok(Parsed::Nothing(length)) => (Next::GoOn(limits), length),
                other => {
                    (is_starved, error) = (true, other.err());
                    break;
                }
            };
            if matches!(next, Next::Retry) {
                self.parser.put_back();
            } else {
                taken += length;
                self.parser.advance();
            }
            match next {
                Next::GoOn(newest) => limits = newest,
                Next::Pause | Next::Retry => break,
            }
        }
        self.may_hold_request = !is_starved && taken < bytes.len();
        if fresh.is_empty() {
            self.waiting.consume(taken);
        }
        (taken, error)
    }

    /// Keeps what `offer` has left of the fresh bytes.
    #[inline]
    pub fn keep_rest(&mut self, rest: &[u8], account: &Account) {
        let may_hold_request = self.may_hold_request;
        self.store(rest, account);
        self.may_hold_request = may_hold_request;
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    /// False once it is known to hold no whole request.
    #[inline]
    pub fn may_hold_request(&self) -> bool {
        self.may_hold_request
    }

    #[inline]
    pub fn has_room(&self) -> bool {
        self.len() < BACKLOG || !self.may_hold_request
    }

    #[inline]
    pub fn footprint(&self) -> usize {
        self.waiting.footprint() + self.parser.footprint()
    }

    pub fn shrink(&mut self) {
        self.waiting.shrink();
        self.parser.shrink();
    }
}
