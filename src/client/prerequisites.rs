//! What must be over, or known, before a command can be planned.

use super::job::Job;
use crate::resp::Value;

/// Something that a command cannot be planned without.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Question {
    /// What the upstream is.
    Survey,
    /// Whether the upstream shows what scripts call.
    Witness,
    /// The upstream's id for the own link of this client.
    LinkOf(i64),
}

/// Kept from one try at a request to the next, and dropped when it is done.
#[derive(Default)]
pub(super) struct Prerequisites {
    pub has_served_login_delay: bool,
    /// The request runs alone, so it is not tried again while replies are awaited.
    pub waits_for_replies: bool,
    /// The last has no answer while its job runs.
    asked: Vec<(Question, Option<Value>)>,
}

impl Prerequisites {
    #[inline]
    pub fn is_waiting(&self, awaited_replies: usize) -> bool {
        (self.waits_for_replies && awaited_replies > 0)
            || matches!(self.asked.last(), Some((_, None)))
    }

    #[inline]
    pub fn clear(&mut self) {
        (self.has_served_login_delay, self.waits_for_replies) = (false, false);
        if !self.asked.is_empty() {
            self.asked = Vec::new();
        }
    }

    /// Returns the job to run, unless the answer is known.
    pub fn ask(&mut self, question: Question, job: Job) -> Option<Job> {
        self.answer(question).is_none().then(|| {
            self.asked.push((question, None));
            job
        })
    }

    pub fn job_done(&mut self, result: Value) {
        if let Some((_, answer @ None)) = self.asked.last_mut() {
            *answer = Some(result);
        }
    }

    pub fn answer(&self, question: Question) -> Option<&Value> {
        let found = self.asked.iter().find(|(asked, _)| *asked == question);
        found?.1.as_ref()
    }
}
