//! What a user has done in the last minutes. It is read off the user's counters now and then, so
//! requests pay nothing for it.

use std::array::from_fn;
use std::time::Duration;

use parking_lot::Mutex;

/// The time from one reading to the next.
pub const STEP: Duration = Duration::from_secs(10);
/// With the one that is under way.
pub const STEPS: usize = 30;

/// Requests, denials, and requests that ran only because of `shadow`.
pub type Counts = [u64; 3];

/// The growth of a user's counters in each of the last steps.
#[derive(Default)]
pub(super) struct Recent(Mutex<Readings>);

#[derive(Default)]
struct Readings {
    last: Counts,
    /// The oldest is first. Most users are idle, and have none.
    finished: Option<Box<Finished>>,
}

type Finished = [[u32; 3]; STEPS - 1];
const IDLE: Finished = [[0; 3]; STEPS - 1];

impl Readings {
    fn growth(&self, now: Counts) -> Counts {
        from_fn(|kind| now[kind].saturating_sub(self.last[kind]))
    }
}

impl Recent {
    pub fn finish_step(&self, now: Counts) {
        let readings = &mut *self.0.lock();
        let growth = (readings.growth(now)).map(|count| count.try_into().unwrap_or(u32::MAX));
        readings.last = now;
        if growth != [0; 3] || readings.finished.is_some() {
            let mut steps = readings.finished.take().unwrap_or_else(|| Box::new(IDLE));
            steps[0] = growth;
            steps.rotate_left(1);
            readings.finished = Some(steps).filter(|steps| **steps != IDLE);
        }
    }

    /// The oldest is first, and the last is under way. `None` if all are empty.
    pub fn steps(&self, now: Counts) -> Option<[Counts; STEPS]> {
        let readings = self.0.lock();
        let current = readings.growth(now);
        let finished = (readings.finished.as_deref()).or((current != [0; 3]).then_some(&IDLE))?;
        let step =
            |index| (finished.get(index)).map_or(current, |step: &[u32; 3]| step.map(u64::from));
        Some(from_fn(step))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn growth_moves_through_the_steps_and_then_takes_no_memory() {
        let recent = Recent::default();
        recent.finish_step([0; 3]);
        assert_eq!(recent.steps([0; 3]), None);
        recent.finish_step([5, 2, 1]);
        let now = [12, 2, 1];
        let steps = recent.steps(now).unwrap();
        assert_eq!(steps[STEPS - 3..], [[0; 3], [5, 2, 1], [7, 0, 0]]);
        (1..STEPS).for_each(|_| recent.finish_step(now));
        let steps = recent.steps(now).unwrap();
        assert_eq!(
            (steps[0], &steps[1..]),
            ([7, 0, 0], &[[0; 3]; STEPS - 1][..])
        );
        recent.finish_step(now);
        assert_eq!(recent.steps(now), None);
    }
}
