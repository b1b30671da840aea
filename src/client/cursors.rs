//! The cursors of a `SCAN` that goes through several parts in turn: nodes, or a user's patterns.
//!
//! Clients read a cursor as a 64-bit number, so the part's index is packed in with the upstream's
//! cursor. Where that leaves no room, the client gets a token for the two.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;

use parking_lot::Mutex;

/// JavaScript's numbers hold these exactly.
const TOKENS: Range<u64> = 1 << 52..1 << 53;
const MOST_TOKENS: usize = 1024;

/// How far a `SCAN` has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Hash)]
pub struct Position {
    pub part: usize,
    /// The upstream's, within that part.
    pub cursor: u64,
}

impl Position {
    /// Where to go on when the upstream has given `cursor`. The last part leads back to the start.
    pub fn next(self, cursor: u64, parts: usize) -> Self {
        let part = (self.part + usize::from(cursor == 0)) % parts.max(1);
        Self { part, cursor }
    }

    pub fn is_start(self) -> bool {
        self == Self::default()
    }
}

/// One user's tokens.
#[derive(Default)]
pub struct Cursors {
    secret: RandomState,
    /// Those that have been used come first, and are dropped first.
    tokens: Mutex<VecDeque<(u64, Position)>>,
}

impl Cursors {
    /// The client's cursor, if there are at most `parts`.
    pub fn pack(&self, position: Position, parts: usize) -> u64 {
        let packed = (position.cursor.checked_mul(parts as u64))
            .and_then(|number| number.checked_add(position.part as u64));
        if let Some(packed) = packed.filter(|packed| parts == 1 || !TOKENS.contains(packed)) {
            return packed;
        }
        let token = TOKENS.start + self.secret.hash_one(position) % (TOKENS.end - TOKENS.start);
        let mut tokens = self.tokens.lock();
        if tokens.len() == MOST_TOKENS {
            tokens.pop_front();
        }
        tokens.push_back((token, position));
        token
    }

    /// `None` for a token that is not known.
    pub fn unpack(&self, packed: u64, parts: usize) -> Option<Position> {
        let parts = parts.max(1) as u64;
        if parts == 1 || !TOKENS.contains(&packed) {
            let (part, cursor) = ((packed % parts) as usize, packed / parts);
            return Some(Position { part, cursor });
        }
        let mut tokens = self.tokens.lock();
        let at = tokens.iter().rposition(|(token, _)| *token == packed)?;
        let (_, position) = *tokens.remove(at).map(|used| tokens.push_front_mut(used))?;
        Some(position).filter(|position| (position.part as u64) < parts)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_cursor_comes_back_and_a_quick_scan_does_not_end_a_slow_one() {
        let (cursors, mut random) = (Cursors::default(), fastrand::Rng::with_seed(1));
        let (part, cursor) = (2, u64::MAX);
        let slow = cursors.pack(Position { part, cursor }, 3);
        for _ in 0..10 * MOST_TOKENS {
            let parts = random.usize(1..=1024);
            let position = Position {
                part: random.usize(..parts),
                cursor: random.u64(..) >> random.u32(..64),
            };
            let packed = cursors.pack(position, parts);
            assert_eq!(cursors.unpack(packed, parts), Some(position));
            assert_eq!(packed == 0, position.is_start());
        }
        assert_eq!(cursors.unpack(slow, 3), Some(Position { part, cursor }));
        assert_eq!(Cursors::default().unpack(slow, 3), None);
    }
}
