//! The checks on the store that take too long to stand in a change's way.

use std::sync::Arc;

use tokio::sync::{Notify, mpsc};
use tokio::time::sleep;

use super::connection::StoreConnection;
use super::locator::{Locator, RENEWAL};
use super::reading::{Found, read_whole};
use super::separation::Separation;

/// Following the store reads only its ends, so damage in between waits for such a round.
const ROUNDS_PER_FULL_READ: u32 = 10;

/// The outcome of one round.
pub(super) struct Inspection {
    /// To the primary that the store's address leads to now.
    pub connection: StoreConnection,
    pub found_damage: bool,
}

/// Catches an address that has moved, damage, and a store that clients can reach after a later
/// `REPLICAOF`, a failover, or the start of an upstream that was down.
pub(super) async fn inspect(
    locator: Locator,
    separation: Separation,
    inspections: mpsc::Sender<Inspection>,
    news: Arc<Notify>,
) {
    for round in (1..=ROUNDS_PER_FULL_READ).cycle() {
        sleep(RENEWAL).await;
        let mut connection = StoreConnection::new(locator.clone(), separation.clone());
        if connection.watch(None).await.is_err() {
            continue;
        }
        let found_damage = round == ROUNDS_PER_FULL_READ
            && match read_whole(&mut connection).await {
                Ok(Found::Whole(stored, _)) => !stored.is_intact,
                other => matches!(other, Ok(Found::Damaged)),
            };
        let _ = inspections.try_send(Inspection {
            connection,
            found_damage,
        });
        news.notify_one();
    }
}
