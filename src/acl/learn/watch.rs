//! Whether the upstream is showing what scripts call. Sessions ask; `upstream/witness` does it.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// How long after the last script of a `learn` user the upstream is still watched.
const LINGER: Duration = Duration::from_secs(5);

/// How far the watching of scripts has got.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Phase {
    /// The next script waits until it is on.
    #[default]
    Off,
    On,
    /// It has cost too much, or has failed. Only an unfamiliar script waits for another try.
    Paused,
}

/// What sessions and the witness tell each other.
#[derive(Default)]
pub struct Watch(Mutex<State>);

#[derive(Default)]
struct State {
    phase: Phase,
    last_script: Option<Instant>,
    fault: Option<String>,
}

impl Watch {
    /// Says that a script is about to be sent.
    pub(super) fn ask(&self, now: Instant) -> Phase {
        let mut state = self.0.lock();
        state.last_script = Some(now);
        state.phase
    }

    pub fn phase(&self) -> Phase {
        self.0.lock().phase
    }

    /// Whether every server is watched.
    pub(super) fn sees_all(&self) -> bool {
        let state = self.0.lock();
        state.phase == Phase::On && state.fault.is_none()
    }

    pub fn set_phase(&self, phase: Phase) {
        self.0.lock().phase = phase;
    }

    /// Turns it off if not, in one step, so that no script slips through unwatched.
    pub fn is_still_wanted(&self, now: Instant) -> bool {
        let mut state = self.0.lock();
        let is_wanted = state.last_script.is_some_and(|last| now < last + LINGER);
        if !is_wanted {
            state.phase = Phase::Off;
        }
        is_wanted
    }

    /// Why the last attempt failed at some server.
    pub fn fault(&self) -> Option<String> {
        self.0.lock().fault.clone()
    }

    pub fn set_fault(&self, fault: Option<String>) {
        self.0.lock().fault = fault;
    }
}
