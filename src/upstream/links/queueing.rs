//! A client sees `QUEUED` from the proxy for every command, so a failed `EXEC` must give the cause.

use crate::client::aborted_because;
use crate::resp::Frame;

const REDIRECTS: [&[u8]; 5] = [
    b"MOVED ",
    b"ASK ",
    b"TRYAGAIN",
    b"CLUSTERDOWN",
    b"CROSSSLOT",
];

/// The upstream's first error while a transaction was being queued.
#[derive(Default)]
pub(super) struct Queueing(Option<Vec<u8>>);

impl Queueing {
    /// Takes the reply to `MULTI` or to a queued command.
    pub fn note(&mut self, reply: Frame<'_>) {
        if self.0.is_none() {
            self.0 = reply.error().map(<[u8]>::to_vec);
        }
    }

    /// The client's error in place of the upstream's to `EXEC`.
    pub fn explain(self, error: &[u8]) -> Vec<u8> {
        match self.0 {
            Some(cause) if was_discarded(error) && is_redirect(&cause) => cause,
            Some(cause) if was_discarded(error) => aborted_because(&cause),
            Some(cause) => [
                b"ERR the transaction's commands may have run one by one: ",
                &cause[..],
            ]
            .concat(),
            None => error.to_vec(),
        }
    }
}

/// Whether the transaction is over after this error to `EXEC`. A busy Redis 5 stays in it.
pub(super) fn was_discarded(error: &[u8]) -> bool {
    error.starts_with(b"EXECABORT") || is_redirect(error)
}

fn is_redirect(error: &[u8]) -> bool {
    REDIRECTS.iter().any(|code| error.starts_with(code))
}
