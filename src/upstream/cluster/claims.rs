//! Which requests of one client may be under way together, so that each key keeps its order.

use super::split::Destination;

/// What may become of a request before it has run.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Manner {
    /// It may be redirected.
    Usual,
    /// It may also be turned away for lack of memory, and then be sent in another form.
    Script,
    /// It waits, changes its link, or is sent in steps.
    Alone,
}

/// What the requests in the queue touch, by slot modulo 256.
///
/// Requests on one key each can share a slot: once one is redirected, so are the later ones. A
/// request on several keys can be turned away while a later one runs, so it has its slot alone.
/// What turns a script away does so to later scripts, so only those may follow it.
#[derive(Default)]
pub(super) struct Claims {
    used: [u64; 4],
    reserved: [u64; 4],
    scripted: [u64; 4],
    has_keyless: bool,
    has_keyless_script: bool,
    has_barrier: bool,
}

impl Claims {
    fn bit(slot: u16) -> (usize, u64) {
        (usize::from(slot / 64 % 4), 1 << (slot % 64))
    }

    pub fn admit(&self, destination: &Destination, manner: Manner) -> bool {
        let is_script = manner == Manner::Script;
        let is_free = match destination {
            Destination::Node(..) => false,
            Destination::Home => self.used == [0; 4] && (is_script || !self.has_keyless_script),
            Destination::Slot(slot, key) => {
                let (word, bit) = Self::bit(*slot);
                let taken = match key {
                    None => self.used[word],
                    Some(_) if is_script => self.reserved[word],
                    Some(_) => self.reserved[word] | self.scripted[word],
                };
                !self.has_keyless && taken & bit == 0
            }
        };
        is_free && !self.has_barrier && manner != Manner::Alone
    }

    pub fn add(&mut self, destination: &Destination, manner: Manner) {
        let is_script = manner == Manner::Script;
        self.has_barrier |= manner == Manner::Alone;
        match destination {
            Destination::Node(..) => self.has_barrier = true,
            Destination::Home => {
                self.has_keyless = true;
                self.has_keyless_script |= is_script;
            }
            Destination::Slot(slot, key) => {
                let (word, bit) = Self::bit(*slot);
                self.used[word] |= bit;
                self.reserved[word] |= if key.is_some() { 0 } else { bit };
                self.scripted[word] |= if is_script { bit } else { 0 };
            }
        }
    }
}
