//! Wakes the clients that a change to the policy affects, a few in each turn.
//!
//! A client looks at the policy before each request and each push, so it can wait for its turn
//! here. This is for what it has going while it is silent: a blocked request, or just its connection.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use super::connections::Connections;
use super::mail::Announcement;
use crate::acl::Affected;
use crate::audit::Stats;
use crate::upstream::Pool;

/// Compiling a user takes some tens of microseconds, and everyone else waits for the turn to end.
const CLIENTS_PER_TURN: usize = 8;
/// Most users have no client here, and looking one up takes a hundredth of that time.
const USERS_PER_CLIENT: usize = 64;

/// The changes that a worker has yet to bring to its clients, oldest first.
#[derive(Default)]
pub(super) struct Rechecks {
    announcements: VecDeque<Announcement>,
    /// For the first of them: how many of its users have been looked up, and whom that has found.
    looked_up: usize,
    slots: Vec<u32>,
}

impl Rechecks {
    pub fn add(&mut self, announcement: Announcement) {
        self.announcements.push_back(announcement);
    }

    #[inline]
    pub fn are_pending(&self) -> bool {
        !self.announcements.is_empty()
    }

    /// Has the next clients finished in this turn. A busy worker has long turns, so it takes as many
    /// as it has to serve anyway, lest they put the change off.
    pub fn go_on(&mut self, clients: &mut Connections, pool: &mut Pool, stats: &Stats) {
        let Some(Announcement {
            change, unblocked, ..
        }) = self.announcements.front()
        else {
            return;
        };
        let most = CLIENTS_PER_TURN.max(clients.due.len());
        let is_all_found = match &change.affected {
            Affected::Everyone => {
                if std::mem::replace(&mut self.looked_up, 1) == 0 {
                    self.slots.extend(clients.slots());
                    pool.release_mirrors(None);
                }
                true
            }
            Affected::Users(users) => {
                for user in users[self.looked_up..].iter().take(most * USERS_PER_CLIENT) {
                    if self.slots.len() >= most {
                        break;
                    }
                    self.looked_up += 1;
                    self.slots.extend(clients.slots_of(user));
                    if let Some(user) = stats.users.get(user) {
                        pool.release_mirrors(Some(&user));
                    }
                }
                self.looked_up == users.len()
            }
        };
        // One who has taken the place of a client that left is woken for nothing, and no harm.
        for slot in self.slots.drain(self.slots.len().saturating_sub(most)..) {
            if let Some(client) = clients.wake_slot(slot) {
                client.receipts.push(unblocked.clone());
                stats.rechecked_clients.fetch_add(1, Relaxed);
            }
        }
        if is_all_found && self.slots.is_empty() {
            (self.looked_up, self.slots) = (0, Vec::new());
            self.announcements.pop_front();
        }
    }
}
