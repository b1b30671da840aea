//! Who must go when all clients together hold too much memory.

use std::cmp::Reverse;

use super::connections::Connections;
use crate::memory::Account;

/// A connection of one worker that could be closed.
#[derive(Clone, Copy)]
pub(super) enum Victim {
    Client(u32),
    /// A client that has `CLIENT NO-EVICT ON`.
    Spared(u32),
    /// One whose handshake is not over.
    Newcomer(usize),
}

/// Has clients give back what they do not use, and lists who holds how much, in the order in which
/// they go.
#[cold]
pub(super) fn candidates<'a>(
    clients: &mut Connections,
    newcomers: impl Iterator<Item = (usize, &'a Account)>,
) -> Vec<(usize, Victim)> {
    let newcomers = newcomers.map(|(index, account)| (account.held(), Victim::Newcomer(index)));
    let mut found: Vec<_> = newcomers.collect();
    for (slot, client) in &mut clients.slab {
        if client.session.account().counts() {
            client.shrink();
            let victim = match client.session.asks_to_be_spared() {
                true => Victim::Spared(slot as u32),
                false => Victim::Client(slot as u32),
            };
            found.push((client.session.account().held(), victim));
        }
    }
    found.sort_by_key(|(share, victim)| (matches!(victim, Victim::Spared(_)), Reverse(*share)));
    found
}
