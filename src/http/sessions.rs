//! Who has logged in to the console.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::hash::sha256;

const IDLE_LIMIT: Duration = Duration::from_secs(30 * 60);
const AGE_LIMIT: Duration = Duration::from_secs(12 * 60 * 60);
const MAX_SESSIONS: usize = 1024;
const MAX_PER_USER: usize = 32;

/// A session keeps the secret so that each request can be a login under the policy of that moment:
/// a changed password, `off` and an expired token all end it.
pub(super) struct Credentials {
    pub user: Vec<u8>,
    pub secret: Vec<u8>,
}

struct Session {
    credentials: Arc<Credentials>,
    started: Instant,
    used: Instant,
}

impl Session {
    fn is_live(&self, now: Instant) -> bool {
        now - self.used < IDLE_LIMIT && now - self.started < AGE_LIMIT
    }
}

/// Keyed by each token's hash, so that the time of a lookup says nothing about tokens.
#[derive(Default)]
pub(super) struct Sessions(Mutex<HashMap<[u8; 32], Session>>);

impl Sessions {
    /// Gives the new session's token. With too many sessions, the one idle longest ends: one of
    /// the same user's if that user has many.
    pub fn start(
        &self,
        credentials: Arc<Credentials>,
        now: Instant,
    ) -> Result<String, getrandom::Error> {
        let mut random = [0; 32];
        getrandom::fill(&mut random)?;
        let token = hex::encode(random);

        let mut sessions = self.0.lock();
        sessions.retain(|_, session| session.is_live(now));
        let is_own = |session: &Session| session.credentials.user == credentials.user;
        let hoards = sessions.values().filter(|session| is_own(session)).count() >= MAX_PER_USER;
        if hoards || sessions.len() >= MAX_SESSIONS {
            let candidates = sessions
                .iter()
                .filter(|(_, session)| !hoards || is_own(session));
            if let Some((&idlest, _)) = candidates.min_by_key(|(_, session)| session.used) {
                sessions.remove(&idlest);
            }
        }
        let session = Session {
            credentials,
            started: now,
            used: now,
        };
        sessions.insert(key(&token), session);
        Ok(token)
    }

    pub fn resume(&self, token: &str, now: Instant) -> Option<Arc<Credentials>> {
        let mut sessions = self.0.lock();
        sessions.retain(|_, session| session.is_live(now));
        let session = sessions.get_mut(&key(token))?;
        session.used = now;
        Some(session.credentials.clone())
    }

    pub fn end(&self, token: &str) {
        self.0.lock().remove(&key(token));
    }
}

fn key(token: &str) -> [u8; 32] {
    sha256(token)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn start(sessions: &Sessions, user: &str, now: Instant) -> String {
        let (user, secret) = (user.into(), Vec::new());
        sessions
            .start(Arc::new(Credentials { user, secret }), now)
            .unwrap()
    }

    #[test]
    fn a_session_ends_when_idle_or_old() {
        let (sessions, now) = (Sessions::default(), Instant::now());
        let (idle, busy) = (start(&sessions, "a", now), start(&sessions, "a", now));
        let step = IDLE_LIMIT / 2;
        let resumed = (1..100).take_while(|n| sessions.resume(&busy, now + step * *n).is_some());
        assert_eq!(step * (resumed.count() as u32 + 1), AGE_LIMIT);
        assert!(sessions.resume(&idle, now + IDLE_LIMIT).is_none());
    }

    #[test]
    fn one_user_cannot_push_out_anothers_session() {
        let (sessions, now) = (Sessions::default(), Instant::now());
        let token = start(&sessions, "ann", now);
        (0..2 * MAX_SESSIONS).for_each(|_| drop(start(&sessions, "bob", now)));
        assert!(sessions.resume(&token, now).is_some());
        assert_eq!(sessions.0.lock().len(), MAX_PER_USER + 1);
    }
}
