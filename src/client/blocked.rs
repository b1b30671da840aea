//! Ends a blocked request early, without losing an element that the upstream has just taken.

use super::procedure::Step;
use super::session::Intake;
use super::{Conduct, Env, Forwarder, Interrupt, Session};
use crate::acl::Principal;
use crate::resp::{Frame, Protocol, Value};

/// The end of a blocked request, once somebody has asked for it.
pub(super) struct Interruption {
    how: Interrupt,
    /// What the client gets in place of the upstream's error.
    reply: Value,
    is_requested: bool,
}

impl Interruption {
    /// What the client gets, given what the upstream said.
    pub fn outcome(&self, reply: Vec<u8>, protocol: Protocol) -> Vec<u8> {
        match Frame(&reply).error() {
            Some(error) if error.starts_with(b"UNBLOCKED") => self.reply.encoded(protocol),
            _ => reply,
        }
    }
}

impl Session {
    /// Whether a blocking request is waiting at the upstream.
    pub fn is_blocked(&self) -> bool {
        let conduct = self.procedure.as_ref().map(|procedure| procedure.conduct());
        conduct.is_some_and(Conduct::blocks) && self.replies.awaited() > 0
    }

    /// Whether a blocked request has been told to end, and has not yet.
    pub fn is_being_interrupted(&self) -> bool {
        self.is_blocked()
            && self
                .procedure
                .as_ref()
                .is_some_and(|p| p.interruption.is_some())
    }

    /// `CLIENT UNBLOCK`. Returns whether the client was blocked.
    pub fn unblock(&mut self, how: Interrupt) -> bool {
        let reply = match how {
            Interrupt::AsError => Value::error("UNBLOCKED client unblocked via CLIENT UNBLOCK"),
            _ => Value::NullArray,
        };
        self.interrupt(how, reply)
    }

    /// Ends a blocked request. The client gets `reply`, unless the upstream has just served it.
    pub fn interrupt_with(&mut self, reply: Value) {
        self.interrupt(Interrupt::AsError, reply);
    }

    fn interrupt(&mut self, how: Interrupt, reply: Value) -> bool {
        let is_first = self.is_blocked() && !self.is_being_interrupted();
        if let Some(procedure) = self.procedure.as_mut().filter(|_| is_first) {
            procedure.interruption = Some(Interruption {
                how,
                reply,
                is_requested: false,
            });
        }
        is_first
    }

    pub(super) fn request_interruption(&mut self, upstream: &mut dyn Forwarder) {
        if matches!(self.intake, Intake::Ended | Intake::Gone) {
            self.interrupt(Interrupt::HangUp, Value::Encoded(Vec::new()));
        }
        let is_blocked = self.is_blocked();
        let interruption = self
            .procedure
            .as_mut()
            .and_then(|p| p.interruption.as_mut());
        if let Some(interruption) = interruption.filter(|i| is_blocked && !i.is_requested) {
            interruption.is_requested = true;
            upstream.interrupt(interruption.how);
        }
    }

    /// Ends the session if the own connection took the running request with it, on purpose.
    pub(super) fn note_lost_procedure(&mut self, env: &Env<'_>) {
        let Some(procedure) = self
            .procedure
            .as_ref()
            .filter(|_| self.replies.awaited() > 0)
        else {
            return;
        };
        let hung_up = procedure
            .interruption
            .as_ref()
            .is_some_and(|i| i.how == Interrupt::HangUp);
        let is_shutdown = |step: &Step| matches!(step, Step::Finish { request, .. } if request.as_request().is(0, "shutdown"));
        if hung_up {
            self.end_gracefully();
        } else if procedure.steps.iter().any(is_shutdown) {
            self.abort(env);
        }
    }

    /// Ends a blocked request that `user` may no longer make.
    pub(super) fn check_blocked_request(&mut self, user: &Principal, env: &Env<'_>) {
        let is_waiting = self.is_blocked() && !self.is_being_interrupted();
        let step = self
            .procedure
            .as_ref()
            .and_then(|procedure| procedure.steps.front());
        let Some(Step::Finish {
            command: Some(id),
            request,
            ..
        }) = step.filter(|_| is_waiting)
        else {
            return;
        };
        let (command, db) = (env.policy.catalog().command(*id), self.profile.db);
        if let Err(denial) = user.decide(command, request.as_request(), db) {
            let request = request.clone();
            self.record_denial(&denial, (command, request.as_request(), db), env);
            self.interrupt_with(Value::Error(denial.error()));
        }
    }
}
