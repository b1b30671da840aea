//! Guesses whether a client's next blocking pop will find an element.

/// The most pops that wait before another is tried at once.
const LONGEST_PAUSE: u8 = 64;

/// Each try that finds nothing costs a round trip, so it doubles the pause before the next.
#[derive(Clone, Copy)]
pub(super) struct Luck {
    /// Pops that must get an element before one is tried at once.
    wanted: u8,
    pause: u8,
}

impl Default for Luck {
    fn default() -> Self {
        Self {
            wanted: 2,
            pause: 2,
        }
    }
}

impl Luck {
    pub fn is_worth_a_try(self) -> bool {
        self.wanted == 0
    }

    pub fn note_element(&mut self) {
        match self.wanted.checked_sub(1) {
            Some(wanted) => self.wanted = wanted,
            None => self.pause = (self.pause - 1).max(1),
        }
    }

    pub fn note_vain_try(&mut self) {
        self.pause = (2 * self.pause).min(LONGEST_PAUSE);
        self.wanted = self.pause;
    }
}
