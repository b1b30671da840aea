//! The commands between `MULTI` and `EXEC`. They are queued here, checked again at `EXEC` and sent
//! all at once, so a transaction without `WATCH` needs no link of its own.

use crate::catalog::{Catalog, Command, CommandId, ConnectionVerb, TransactionVerb, Verb};
use crate::resp::{OwnedRequest, Request, parse_integer};

/// A transaction that holds no more than this lends its memory to the next.
const WORTH_KEEPING: usize = 2 << 10;

/// An open transaction.
#[derive(Default)]
pub(super) struct Transaction {
    /// Those after the first `queued` are left over from an earlier one, for their memory.
    queue: Vec<(CommandId, OwnedRequest)>,
    queued: usize,
    /// The errors for queued requests that cannot run, each with its place in the reply.
    mistakes: Vec<(usize, Vec<u8>)>,
    /// The database that the next command will run in.
    db: u32,
    is_doomed: bool,
    footprint: usize,
}

/// A transaction that is over, kept for its memory.
pub(super) struct Spent(Box<Transaction>);

impl Spent {
    pub fn footprint(&self) -> usize {
        self.0.footprint
    }
}

impl Transaction {
    pub fn begin(db: u32, spent: Option<Spent>) -> Box<Self> {
        let mut transaction = spent.map(|spent| spent.0).unwrap_or_default();
        (transaction.queued, transaction.is_doomed, transaction.db) = (0, false, db);
        transaction
    }

    pub fn into_spent(self: Box<Self>) -> Option<Spent> {
        (self.footprint <= WORTH_KEEPING && self.mistakes.is_empty()).then_some(Spent(self))
    }

    pub fn push(&mut self, command: &Command, request: Request<'_>) {
        if command.verb == Verb::Connection(ConnectionVerb::Select) {
            let named = parse_integer(request.arg(1)).and_then(|db| db.try_into().ok());
            self.db = named.unwrap_or(self.db);
        }
        if self.is_doomed {
            return;
        }
        let (_, slot) = match self.queue.get_mut(self.queued) {
            Some(used) => {
                self.footprint -= used.1.footprint();
                used.0 = command.id;
                used
            }
            None => self.queue.push_mut((command.id, OwnedRequest::default())),
        };
        slot.copy(request);
        self.footprint += slot.footprint();
        self.queued += 1;
    }

    pub fn push_mistake(&mut self, error: Vec<u8>) {
        self.footprint += error.capacity() + 2 * size_of::<(usize, Vec<u8>)>();
        self.mistakes.push((self.len(), error));
    }

    pub fn mistakes(&self) -> &[(usize, Vec<u8>)] {
        &self.mistakes
    }

    pub fn doom(&mut self) {
        self.is_doomed = true;
    }

    pub fn is_doomed(&self) -> bool {
        self.is_doomed
    }

    pub fn db(&self) -> u32 {
        self.db
    }

    pub fn len(&self) -> usize {
        self.queued + self.mistakes.len()
    }

    #[inline]
    pub fn footprint(&self) -> usize {
        self.footprint
    }

    pub fn requests<'a>(
        &'a self,
        catalog: &'a Catalog,
    ) -> impl Iterator<Item = (&'a Command, Request<'a>)> {
        (self.queue[..self.queued].iter())
            .map(|(id, request)| (catalog.command(*id), request.as_request()))
    }
}

pub(super) fn is_conditional_exec(command: &Command, request: Request<'_>) -> bool {
    command.verb == Verb::Transaction(TransactionVerb::Exec) && request.count() > 1
}

/// The error for an `EXEC` that failed with `error`.
pub fn aborted_because(error: &[u8]) -> Vec<u8> {
    let cause = error.strip_prefix(b"ERR ").unwrap_or(error);
    [b"EXECABORT Transaction discarded because of: ", cause].concat()
}
