//! The commands between `MULTI` and `EXEC`. They are queued here, checked again at `EXEC` and sent
//! all at once, so a transaction without `WATCH` needs no link of its own.

use crate::catalog::{Catalog, Command, CommandId, ConnectionVerb, TransactionVerb, Verb};
use crate::resp::{OwnedRequest, Request, parse_integer};

/// An open transaction.
#[derive(Default)]
pub(super) struct Transaction {
    queue: Vec<(CommandId, OwnedRequest)>,
    /// The errors for queued requests that cannot run, each with its place in the reply.
    mistakes: Vec<(usize, Vec<u8>)>,
    /// The database that the next command will run in.
    db: u32,
    is_doomed: bool,
    footprint: usize,
}

impl Transaction {
    pub fn begin(db: u32) -> Box<Self> {
        Box::new(Self {
            db,
            ..Self::default()
        })
    }

    pub fn push(&mut self, command: &Command, request: Request<'_>) {
        if command.verb == Verb::Connection(ConnectionVerb::Select) {
            let named = parse_integer(request.arg(1)).and_then(|db| db.try_into().ok());
            self.db = named.unwrap_or(self.db);
        }
        if !self.is_doomed {
            let request = OwnedRequest::from(request);
            self.footprint += request.footprint();
            self.queue.push((command.id, request));
        }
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
        self.queue.len() + self.mistakes.len()
    }

    #[inline]
    pub fn footprint(&self) -> usize {
        self.footprint
    }

    pub fn requests<'a>(
        &'a self,
        catalog: &'a Catalog,
    ) -> impl Iterator<Item = (&'a Command, Request<'a>)> {
        (self.queue.iter()).map(|(id, request)| (catalog.command(*id), request.as_request()))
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
