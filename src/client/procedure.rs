//! Requests that are more than a relay: the proxy answers them, waits on them or edits their
//! replies. A procedure runs alone, after the client's earlier requests and before its next.
//!
//! Each step is first *planned*, which says what to ask the upstream and changes nothing, and
//! then *finished* with the replies. A lone command is one step; an `EXEC` may be many.

use std::collections::VecDeque;

use super::blocked::Interruption;
use super::commands::{Outcome, View};
use super::dispatch::Progress;
use super::forward::OwnedCall;
use super::replies::Expect;
use super::session::Intake;
use super::{Conduct, Env, Forwarder, Lane, Payload, Sent, Session};
use crate::acl::Permit;
use crate::catalog::{Command, CommandId};
use crate::resp::{Frame, OwnedRequest, Request, Value, write_header};

pub(super) enum Step {
    Answer(Value),
    /// The upstream's reply, as it is.
    Relay,
    Finish {
        command: Option<CommandId>,
        request: OwnedRequest,
        replies: usize,
    },
}

impl Step {
    fn footprint(&self) -> usize {
        match self {
            Self::Finish { request, .. } => request.footprint(),
            Self::Answer(_) | Self::Relay => size_of::<Self>(),
        }
    }
}

/// How the calls of a procedure reach the upstream.
enum Shape {
    /// One by one, over this lane.
    Calls(VecDeque<OwnedCall>, Lane, Conduct),
    Exec(SentExec),
}

/// A transaction that has gone to the upstream.
#[derive(Default)]
pub(super) struct SentExec {
    pub calls: usize,
    pub is_mirrored: bool,
    pub has_confirmations: bool,
    /// What the last call, a `PING` of the proxy's, must come back with.
    pub seal: Option<String>,
}

pub(super) struct Procedure {
    shape: Shape,
    pub steps: VecDeque<Step>,
    replies: VecDeque<Vec<u8>>,
    output: Vec<u8>,
    /// Bytes in the steps and calls, and in the replies.
    held_at_start: usize,
    collected: usize,
    is_muted: bool,
    awaits_job: bool,
    /// An (un)subscription has failed, and the client has been told.
    has_failed: bool,
    pub interruption: Option<Interruption>,
}

impl Procedure {
    pub fn is_exec(&self) -> bool {
        matches!(self.shape, Shape::Exec(_))
    }

    /// Whether the upstream may have sent a reply that the client has not got yet.
    pub fn is_answered(&self) -> bool {
        !self.replies.is_empty() || !self.output.is_empty() || self.conduct() == Conduct::Monitor
    }

    /// The memory that it holds.
    pub fn footprint(&self) -> usize {
        self.held_at_start + self.collected + self.output.capacity()
    }

    pub fn conduct(&self) -> Conduct {
        match self.shape {
            Shape::Calls(_, _, conduct) => conduct,
            Shape::Exec(_) => Conduct::Plain,
        }
    }
}

impl Session {
    /// Starts a permitted request. `command` is `None` if no table knows it.
    pub(super) fn start_command(
        &mut self,
        permit: &Permit<'_>,
        command: Option<&Command>,
        env: &Env<'_>,
        upstream: &mut dyn Forwarder,
    ) -> Progress {
        let request = permit.request();
        // Pipelined transactions need not wait for each other.
        let opens_transaction = command.is_some_and(|command| &*command.name == "multi");
        if !opens_transaction && !self.is_clear_to_start(command.map(|c| (c, request)), env) {
            return Progress::Later;
        }
        if let Some(command) = command {
            self.note_write(command);
            self.record_permit(permit, command, self.profile.db, env);
        } else {
            self.record_unknown(permit, env);
        }
        if opens_transaction {
            self.begin_transaction();
            return Progress::Done;
        }
        let plan = self.plan(command, request, &mut View::of(self, env), env);
        let (lane, conduct) = match plan.own() {
            Some(conduct) => (Lane::Own, conduct),
            None => (
                self.shared_lane(false, request.bytes().len()),
                Conduct::Plain,
            ),
        };
        let (step, calls) = plan.into_step(permit, command);
        self.note_start(request, conduct);
        if conduct == Conduct::Blocking && self.intake == Intake::Gone {
            // Nobody is there to receive what it would take.
            self.abort(env);
            return Progress::Done;
        }
        self.run(
            Shape::Calls(calls.into(), lane, conduct),
            [step].into(),
            env,
            upstream,
        )
    }

    /// Starts one of the commands that need no login, and never reach the upstream without one.
    pub(super) fn start_unchecked(
        &mut self,
        command: &Command,
        request: Request<'_>,
        env: &Env<'_>,
        upstream: &mut dyn Forwarder,
    ) -> Progress {
        if !self.is_clear_to_start([(command, request)], env) {
            return Progress::Later;
        }
        let step = Step::Finish {
            command: Some(command.id),
            request: request.into(),
            replies: 0,
        };
        let shape = Shape::Calls(VecDeque::new(), Lane::Own, Conduct::Plain);
        self.run(shape, [step].into(), env, upstream)
    }

    /// Starts on the steps of an `EXEC`, whose calls have been sent if there are any.
    pub(super) fn start_exec(
        &mut self,
        steps: VecDeque<Step>,
        sent: Option<SentExec>,
        env: &Env<'_>,
        upstream: &mut dyn Forwarder,
    ) -> Progress {
        if sent.is_some() {
            self.replies.expect(Expect::Collect);
        }
        self.run(Shape::Exec(sent.unwrap_or_default()), steps, env, upstream)
    }

    fn run(
        &mut self,
        shape: Shape,
        steps: VecDeque<Step>,
        env: &Env<'_>,
        upstream: &mut dyn Forwarder,
    ) -> Progress {
        let mut output = Vec::new();
        if matches!(shape, Shape::Exec(_)) && self.replies.awaited() == 0 {
            write_header(&mut output, b'*', steps.len());
        }
        let unsent = match &shape {
            Shape::Calls(calls, ..) => calls.iter().map(OwnedCall::footprint).sum(),
            Shape::Exec(_) => 0,
        };
        self.procedure = Some(Box::new(Procedure {
            held_at_start: unsent + steps.iter().map(Step::footprint).sum::<usize>(),
            collected: 0,
            shape,
            steps,
            replies: VecDeque::new(),
            output,
            is_muted: self.replies.is_muted(),
            awaits_job: false,
            has_failed: false,
            interruption: None,
        }));
        self.continue_procedure(env, upstream);
        if self.is_blocked() {
            self.publish();
        }
        Progress::Done
    }

    pub(super) fn continue_procedure(&mut self, env: &Env<'_>, upstream: &mut dyn Forwarder) {
        self.send_calls(env, upstream);
        self.request_interruption(upstream);
        while let Some(procedure) = &mut self.procedure {
            let has_unsent =
                matches!(&procedure.shape, Shape::Calls(calls, ..) if !calls.is_empty());
            if has_unsent || procedure.awaits_job || self.replies.awaited() > 0 {
                return;
            }
            let outcome = match procedure.steps.pop_front() {
                None => return self.end_procedure(env),
                Some(Step::Answer(value)) => Outcome::Reply(value),
                Some(Step::Relay) => Outcome::Reply(Value::Encoded(
                    procedure.replies.pop_front().unwrap_or_default(),
                )),
                Some(Step::Finish {
                    command,
                    request,
                    replies,
                }) => {
                    let count = replies.min(procedure.replies.len());
                    let replies: Vec<_> = procedure.replies.drain(..count).collect();
                    let command = command.map(|id| env.policy.catalog().command(id));
                    self.finish(command, request.as_request(), &replies, env, upstream)
                }
            };
            let Some(procedure) = &mut self.procedure else {
                return;
            };
            match outcome {
                Outcome::Reply(value) => value.write(self.profile.protocol, &mut procedure.output),
                Outcome::Job(job) => {
                    procedure.awaits_job = true;
                    self.job = Some(Box::new(job));
                }
            }
            let pending = procedure.output.len();
            if !self.has_room_for(pending, env) {
                self.procedure = None;
            }
        }
    }

    fn send_calls(&mut self, env: &Env<'_>, upstream: &mut dyn Forwarder) {
        while let Some(Shape::Calls(calls, lane, conduct)) =
            self.procedure.as_ref().map(|p| &p.shape)
            && let Some(call) = calls.front()
        {
            let conduct = *conduct;
            let payload = Payload::One(call.as_call(env.policy.catalog()));
            match self.send(payload, *lane, conduct, None, upstream) {
                Sent::Later => return,
                Sent::Yes if !conduct.has_reply() => {}
                Sent::Yes => self.replies.expect(Expect::Collect),
                // Its error may not come before the replies to the earlier calls.
                Sent::Refused(_) if self.replies.awaited() > 0 => return,
                Sent::Refused(error) => {
                    self.collect(Value::error(error).encoded(self.profile.protocol), env);
                }
            }
            if let Some(Shape::Calls(calls, ..)) = self.procedure.as_mut().map(|p| &mut p.shape) {
                calls.pop_front();
            }
        }
    }

    fn end_procedure(&mut self, env: &Env<'_>) {
        let Some(procedure) = self.procedure.take() else {
            return;
        };
        if !procedure.is_muted {
            self.replies.emit(&procedure.output);
        }
        self.labels = self.entry.details.lock().footprint();
        self.publish();
        self.release_pushes(env);
    }

    /// Lets the reply of the running command through, though replies were off when it began.
    pub(super) fn unmute(&mut self) {
        (self.replies.is_off, self.replies.skips) = (false, 0);
        if let Some(procedure) = &mut self.procedure {
            procedure.is_muted = false;
        }
    }

    /// Takes a whole reply from the upstream.
    pub(super) fn collect(&mut self, reply: Vec<u8>, env: &Env<'_>) {
        let Some(procedure) = &mut self.procedure else {
            return;
        };
        procedure.collected += reply.len();
        let is_error = Frame(&reply).error().is_some();
        match &mut procedure.shape {
            Shape::Exec(sent) => {
                let sent = std::mem::take(sent);
                let reply = if sent.is_mirrored {
                    self.under_own_name(reply, env)
                } else {
                    reply
                };
                self.collect_exec(reply, sent, env);
            }
            // Messages come between confirmations, so these cannot wait for the last.
            Shape::Calls(_, _, Conduct::Confirmed) if !is_error => {
                let confirmation = self.confirm(Frame(&reply), env);
                self.replies.emit(&confirmation);
            }
            Shape::Calls(_, _, Conduct::Confirmed) => {
                if !std::mem::replace(&mut procedure.has_failed, true) && !procedure.is_muted {
                    self.replies.emit(&reply);
                }
            }
            Shape::Calls(..) => procedure.replies.push_back(match &procedure.interruption {
                Some(interruption) => interruption.outcome(reply, self.profile.protocol),
                None => reply,
            }),
        }
    }

    fn collect_exec(&mut self, reply: Vec<u8>, sent: SentExec, env: &Env<'_>) {
        let Some(procedure) = &mut self.procedure else {
            return;
        };
        let Some(elements) = Frame(&reply).elements() else {
            // The transaction did not run, so neither do the proxy's own steps.
            procedure.steps.clear();
            procedure.output = reply;
            return;
        };
        write_header(&mut procedure.output, b'*', procedure.steps.len());
        for element in elements {
            if element.kind() == b'>' && !sent.has_confirmations {
                self.replies.held_pushes.push(element.0);
            } else {
                procedure.replies.push_back(element.0.to_vec());
            }
        }
        let last = procedure.replies.back().map(|reply| Frame(reply));
        let is_sealed = |word: String| last.is_some_and(|last| last.echoes(word.as_bytes()));
        if procedure.replies.len() != sent.calls || !sent.seal.is_none_or(is_sealed) {
            let client = &self.entry.address;
            tracing::warn!(
                client,
                "closing a client: the upstream mixed a push into its EXEC"
            );
            self.procedure = None;
            self.abort(env);
        }
    }

    /// Takes the result of the job that `take_job` gave.
    pub fn job_done(&mut self, result: Value) {
        match &mut self.procedure {
            Some(procedure) => {
                procedure.awaits_job = false;
                result.write(self.profile.protocol, &mut procedure.output);
            }
            None => self.prerequisite_done(result),
        }
    }
}
