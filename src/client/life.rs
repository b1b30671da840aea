//! Whether a session is taking requests, pausing, or on its way out.

use std::time::{Duration, Instant};

/// How long an evicted client has to get the replies that are on their way.
const EVICTION_GRACE: Duration = Duration::from_secs(1);

/// How much more can come from the client. It only ever moves down this list.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Intake {
    #[default]
    Open,
    /// The proxy is stopping: what has been received is served, and the rest ignored.
    Closing,
    /// The client has sent all that it will.
    Ended,
    /// And it can no longer be written to.
    Gone,
}

/// A session's pauses and its end.
#[derive(Default)]
pub(super) struct Life {
    intake: Intake,
    asleep_until: Option<Instant>,
    /// No more requests are taken. The connection closes when all replies are written.
    is_ending: bool,
    /// And no later than this.
    ends_by: Option<Instant>,
}

impl Life {
    #[inline]
    pub fn intake(&self) -> Intake {
        self.intake
    }

    pub fn narrow_intake(&mut self, intake: Intake) {
        self.intake = self.intake.max(intake);
    }

    pub fn sleep_until(&mut self, time: Instant) {
        self.asleep_until = self.asleep_until.max(Some(time));
    }

    #[inline]
    pub fn wake_if_due(&mut self, now: Instant) {
        self.asleep_until.take_if(|until| *until <= now);
    }

    #[inline]
    pub fn takes_requests(&self) -> bool {
        self.asleep_until.is_none() && !self.is_ending
    }

    #[inline]
    pub fn takes_input(&self) -> bool {
        self.intake != Intake::Closing && !self.is_ending
    }

    pub fn end_gracefully(&mut self) {
        self.is_ending = true;
    }

    /// Ends the session against the client's will.
    pub fn evict(&mut self, now: Instant) {
        self.end_gracefully();
        self.ends_by.get_or_insert(now + EVICTION_GRACE);
    }

    /// Ends the session without waiting for anything.
    pub fn abort(&mut self, now: Instant) {
        (self.is_ending, self.ends_by) = (true, Some(now));
    }

    #[inline]
    pub fn is_ending(&self) -> bool {
        self.is_ending
    }

    pub fn is_evicted(&self) -> bool {
        self.ends_by.is_some()
    }

    #[inline]
    pub fn has_ended(&self, now: Instant) -> bool {
        self.ends_by.is_some_and(|deadline| deadline <= now)
    }

    #[inline]
    pub fn deadlines(&self) -> [Option<Instant>; 2] {
        [self.asleep_until, self.ends_by]
    }
}
