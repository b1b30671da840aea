//! Writers take turns, so that a busy or a near one cannot starve another.
//!
//! One that loses a race joins a list in the store, and nobody writes ahead of those on it. The
//! list is only about fairness: each write still depends on the value's not having changed. So
//! anyone may strike off a writer that holds up the line, and a store may refuse the list.

use std::time::Duration;

use bstr::ByteSlice;
use redis_protocol::resp2::types::OwnedFrame;
use tokio::time::{Instant, sleep};

use super::TURNS_KEY;
use super::connection::{StoreConnection, bulk};
use crate::store::StoreError;

const LINE: &[u8] = TURNS_KEY.as_bytes();
/// How long a writer may be first in line, in milliseconds. One that is struck off asks for twice
/// as long, so that a large write gets its turn too.
const FIRST_ALLOWANCE: u64 = 250;
const LONGEST_ALLOWANCE: u64 = 8000;
const LOOK_EVERY: Duration = Duration::from_millis(1);

/// One write's place in the line.
#[derive(Default)]
pub(super) struct Turn {
    /// `RANDOM:ALLOWANCE`, once it has joined.
    ticket: Option<Vec<u8>>,
    is_line_refused: bool,
}

impl Turn {
    pub fn has_come(&self, first_in_line: Option<&[u8]>) -> bool {
        first_in_line.is_none() || first_in_line == self.ticket.as_deref() || self.is_line_refused
    }

    /// Joins the line, unless it is on it, and waits until it is first.
    pub async fn wait(
        &mut self,
        store: &mut StoreConnection,
        deadline: Instant,
    ) -> Result<(), StoreError> {
        let mut watched = (Vec::new(), Instant::now());
        while Instant::now() < deadline {
            if self.is_line_refused {
                // The winner has a head start on its next change, which a random wait breaks up.
                sleep(LOOK_EVERY * (getrandom::u32().unwrap_or_default() % 4)).await;
                return Ok(());
            }
            let [OwnedFrame::Array(line)] =
                store.pipeline([&[b"LRANGE", LINE, b"0", b"-1"]]).await?
            else {
                self.is_line_refused = true;
                continue;
            };
            let mut line: Vec<_> = line.into_iter().filter_map(bulk).collect();
            match line
                .iter()
                .position(|one| Some(one) == self.ticket.as_ref())
            {
                Some(0) => return Ok(()),
                Some(_) if line[0] != watched.0 => watched = (line.swap_remove(0), Instant::now()),
                Some(_) if watched.1.elapsed().as_millis() > allowance(&watched.0).into() => {
                    self.is_line_refused = !strike_off(&watched.0, store).await;
                }
                Some(_) => sleep(LOOK_EVERY).await,
                None => self.join(store).await?,
            }
        }
        Err(StoreError::Contended)
    }

    pub async fn end(&mut self, store: &mut StoreConnection) {
        if let Some(ticket) = self.ticket.take() {
            strike_off(&ticket, store).await;
        }
    }

    async fn join(&mut self, store: &mut StoreConnection) -> Result<(), StoreError> {
        let asked = (self.ticket.as_deref()).map_or(FIRST_ALLOWANCE, |last| 2 * allowance(last));
        let ticket = format!("{:016x}:{asked}", getrandom::u64().unwrap_or_default());
        let ticket = self.ticket.insert(ticket.into());
        let requests: [&[&[u8]]; 2] = [&[b"RPUSH", LINE, ticket], &[b"EXPIRE", LINE, b"60"]];
        let [joined, _] = store.pipeline(requests).await?;
        self.is_line_refused = matches!(joined, OwnedFrame::Error(_));
        Ok(())
    }
}

async fn strike_off(ticket: &[u8], store: &mut StoreConnection) -> bool {
    let reply = store.pipeline([&[b"LREM", LINE, b"0", ticket]]).await;
    matches!(reply, Ok([OwnedFrame::Integer(_)]))
}

fn allowance(ticket: &[u8]) -> u64 {
    let asked =
        (ticket.rsplit_once_str(":")).and_then(|(_, asked)| asked.to_str().ok()?.parse().ok());
    asked.unwrap_or(FIRST_ALLOWANCE).min(LONGEST_ALLOWANCE)
}
