//! Starts what a command has planned, and carries its procedure through.

use smallvec::SmallVec;

use super::{LARGEST_SHARED, Progress, Session};
use crate::acl::Permit;
use crate::catalog::{Command, TransactionVerb, Verb};
use crate::client::commands;
use crate::client::forward::{
    Exchange, Forwarder, Interrupt, Lane, Mandate, NOT_TRIED, Payload, Sent, Way,
};
use crate::client::gateway::Env;
use crate::client::job::Job;
use crate::client::life::Intake;
use crate::client::plan::{Execution, Outcome, Plan, Step, Via, cost_of_planning};
use crate::client::procedure::{Calls, Pending, Procedure};
use crate::client::state::Modes;
use crate::client::transaction::Transaction;
use crate::client::view::View;
use crate::resp::{Frame, OwnedRequest, Request, Value, growth};

impl Session {
    /// Starts a request that is no plain relay. It has no permit if it needs no login, and no
    /// command if no table knows it.
    pub(super) fn start(
        &mut self,
        permit: Option<&Permit<'_>>,
        command: Option<&Command>,
        request: Request<'_>,
        env: &Env<'_>,
        upstream: &mut dyn Forwarder,
    ) -> Progress {
        if !self.is_clear_to_plan(command.map(|command| (command, request)), env) {
            return Progress::Later;
        }
        let Some(_loan) = self.account().borrow(cost_of_planning(request)) else {
            return Progress::Later;
        };
        let plan = match command {
            Some(command) if command.verb == Verb::Transaction(TransactionVerb::Multi) => {
                let spent = self.spent_transaction.take();
                self.transaction = Some(Transaction::begin(self.state.link.db, spent));
                self.publish();
                Plan::answer(Value::OK)
            }
            Some(command) => commands::plan(command, request, &mut self.view(env)),
            None => commands::plan_unknown(request),
        };
        let (mandate, way) = (permit.map(Mandate::of), self.way_of(&plan));
        let calls = (mandate.as_ref())
            .map_or_else(Calls::new, |m| m.calls(plan.calls, env.policy.catalog()));
        let step = match (plan.step, &calls[..], way.exchange) {
            // What sets nothing need not wait for the requests before it.
            (Step::Answer(value), ..) => {
                self.reply(&value);
                None
            }
            (Step::Pass(edit), [call], Exchange::Prompt) => {
                let payload = Payload::One(call.as_call(env.policy.catalog()));
                match self.send(payload, way, call.mirror(), upstream) {
                    Sent::Yes => self.replies.expect(edit),
                    unsent => return self.not_sent(unsent, env),
                }
                None
            }
            _ if self.replies.awaited() > 0 => {
                self.prerequisites.waits_for_replies = true;
                return Progress::Later;
            }
            (step, ..) => Some(step),
        };
        permit.inspect(|permit| self.note_permit(permit, command, env));
        match way.exchange {
            // A lost link must count as a lost watch, even before the reply has come.
            Exchange::Watch => self.state.watched += request.count() - 1,
            Exchange::Stream => self.state.modes |= Modes::REPLICA,
            // Nobody is there to receive what it would take.
            Exchange::Blocking if self.life.intake() == Intake::Gone => self.life.abort(env.now),
            _ => {}
        }
        if let Some(step) = step.filter(|_| !self.life.has_ended(env.now)) {
            let mut procedure = Procedure::new(self.spent_procedure.take());
            let request = procedure.copy_of(request);
            let step = Pending::new(step, command.map(|one| one.id), request, mandate);
            procedure.begin(step, calls, way);
            self.run(procedure, env, upstream);
        }
        Progress::Done
    }

    pub(super) fn view<'a>(&'a self, env: &'a Env<'a>) -> View<'a> {
        View::new(
            &self.client,
            &self.login,
            &self.state,
            &self.prerequisites,
            env,
        )
    }

    fn way_of(&self, plan: &Plan) -> Way {
        let sizes = plan
            .calls
            .iter()
            .map(|call| call.as_request().bytes().len());
        let size = sizes.max().unwrap_or(0);
        let (lane, db) = match plan.via {
            Via::Usual | Via::Script => (self.usual_lane(plan.via == Via::Script, size), None),
            Via::Bulk(db) if size <= LARGEST_SHARED => (Lane::Bulk, db),
            Via::Bulk(db) => (Lane::Own, db),
            Via::Pops => (Lane::Pops, None),
            Via::Own(_) => (Lane::Own, None),
        };
        Way {
            lane,
            exchange: plan.exchange(),
            db,
        }
    }

    /// Whether these commands can be planned now. If not, the session is woken when that may change.
    pub(super) fn is_clear_to_plan<'a>(
        &mut self,
        requests: impl IntoIterator<Item = (&'a Command, Request<'a>)>,
        env: &Env<'_>,
    ) -> bool {
        let mut logins = 0_u32;
        for (command, request) in requests {
            logins = logins.saturating_add(commands::attempts_login(command, request).into());
            if let Some((question, job)) = commands::question(command, request, &self.login, env)
                && let Some(job) = self.prerequisites.ask(question, job)
            {
                self.job = Some(Box::new(job));
                return false;
            }
        }
        if logins == 0 || self.prerequisites.has_served_login_delay {
            return true;
        } else if self.replies.awaited() > 0 {
            self.prerequisites.waits_for_replies = true;
            return false;
        }
        // The wait comes before the verdict, or a quick reply would give a right guess away.
        let delay = (env.services().throttle).delay(self.client.peer.ip, logins, env.time);
        if !delay.is_zero() {
            self.prerequisites.has_served_login_delay = true;
            self.life
                .sleep_until(env.now.checked_add(delay).unwrap_or(env.now));
        }
        delay.is_zero()
    }

    pub(super) fn run(
        &mut self,
        mut procedure: Box<Procedure>,
        env: &Env<'_>,
        upstream: &mut dyn Forwarder,
    ) {
        procedure.is_muted = self.replies.is_muted();
        self.procedure = Some(procedure);
        self.continue_procedure(env, upstream);
    }

    pub(super) fn continue_procedure(&mut self, env: &Env<'_>, upstream: &mut dyn Forwarder) {
        while self.send_calls(env, upstream) && self.replies.awaited() == 0 {
            let Some(procedure) = self.procedure.as_mut().filter(|run| !run.awaits_job) else {
                return;
            };
            let Some((step, answers)) = procedure.next_step() else {
                return self.end_procedure(env);
            };
            self.publish();
            let namespace = self.login.namespace().cloned();
            let request = self.take_step(step, &answers, env, upstream);
            if let Some(procedure) = &mut self.procedure {
                procedure.recycle(request, answers);
            }
            if self.login.namespace() != namespace.as_ref() {
                self.leave_namespace(upstream);
            }
            if self.login.take_recheck() {
                self.check_standing_rights(env);
            }
            let pending = self.procedure.as_mut().map_or(0, |run| run.output().len());
            if !self.has_room_for(pending, env) {
                self.procedure = None;
            }
        }
        if self.life.intake() >= Intake::Ended {
            self.interrupt(Interrupt::HangUp, Value::NOTHING);
        } else if self.life.is_evicted() {
            self.interrupt_with(Value::NOTHING);
        }
        let is_blocked = self.is_blocked();
        let blocked = self.procedure.as_mut().filter(|_| is_blocked);
        if let Some(how) = blocked.and_then(|run| run.take_fresh_interruption()) {
            upstream.interrupt(how);
        }
    }

    /// No subscription, watch or tracking goes along into another namespace.
    fn leave_namespace(&mut self, upstream: &mut dyn Forwarder) {
        upstream.release_own();
        self.replies.take_held_pushes();
        self.client.details.lock().redirect = None;
        self.state.keep_only_settings();
    }

    /// A request that takes many rounds, or has had to wait, may have lost its right meanwhile.
    #[cold]
    fn refuse_unpermitted_calls(&mut self, env: &Env<'_>) {
        // A subscription is checked when it is confirmed, and gets no message before.
        let has_calls = |session: &Self| {
            let next = session.procedure.as_ref().and_then(|run| run.next_call());
            next.is_some_and(|(_, way)| way.exchange != Exchange::Confirmed)
        };
        if has_calls(self)
            && self.replies.awaited() == 0
            && let Some(error) = self.decide_again(env)
        {
            while has_calls(self) {
                self.collect(error.encoded(self.state.link.protocol).into(), env);
                self.procedure.iter_mut().for_each(|run| run.call_sent());
            }
        }
    }

    /// Returns whether all are sent.
    fn send_calls(&mut self, env: &Env<'_>, upstream: &mut dyn Forwarder) -> bool {
        if (self.procedure.as_ref()).is_some_and(|run| run.has_outdated_permit) {
            self.refuse_unpermitted_calls(env);
        }
        while let Some((call, way)) = self.procedure.as_ref().and_then(|run| run.next_call()) {
            let payload = Payload::One(call.as_call(env.policy.catalog()));
            let sent = match self.send(payload, way, call.mirror(), upstream) {
                Sent::Later | Sent::Congested | Sent::Shortly if way.lane == Lane::Pops => {
                    Sent::Refused(NOT_TRIED.into())
                }
                sent => sent,
            };
            match sent {
                Sent::Yes if way.exchange.has_reply() => self.replies.expect_for_procedure(),
                Sent::Yes => {}
                // Its error may not come before the replies to the earlier calls.
                Sent::Refused(_) if self.replies.awaited() > 0 => return false,
                Sent::Refused(error) => {
                    let reply = Value::error(error).encoded(self.state.link.protocol);
                    self.collect(reply.into(), env)
                }
                unsent => return matches!(self.not_sent(unsent, env), Progress::Done),
            }
            self.procedure.iter_mut().for_each(|run| run.call_sent());
            if self.is_blocked() {
                self.publish();
            }
        }
        true
    }

    /// Returns the request, unless it has a further step.
    fn take_step(
        &mut self,
        pending: Pending,
        answers: &[Vec<u8>],
        env: &Env<'_>,
        upstream: &mut dyn Forwarder,
    ) -> Option<OwnedRequest> {
        let Pending {
            step,
            command,
            request,
            mandate,
            ..
        } = pending;
        let answers: SmallVec<[_; 1]> = answers.iter().map(|answer| Frame(answer)).collect();
        let was_muted = self.replies.is_muted();
        let outcome = match step {
            Step::Answer(value) => value.into(),
            Step::Pass(edit) => match edit.and_then(|edit| self.edited(&edit, &answers, env)) {
                Some(value) => value.into(),
                None => {
                    (answers.iter()).for_each(|answer| self.add_to_reply(answer.0));
                    return Some(request);
                }
            },
            Step::Finish(finish, _) => finish(&mut Execution {
                request: request.as_request(),
                answers: &answers,
                client: &self.client,
                login: &mut self.login,
                state: &mut self.state,
                replies: &mut self.replies,
                life: &mut self.life,
                upstream,
                env,
            })
            .unwrap_or_else(Outcome::from),
        };
        let way = match &outcome {
            Outcome::Again(plan) => self.way_of(plan),
            Outcome::Reply(_) | Outcome::Job(_) => Default::default(),
        };
        let procedure = self.procedure.as_mut()?;
        // `CLIENT REPLY ON` and `RESET` are answered, though replies were off when they began.
        procedure.is_muted &= !was_muted || self.replies.is_muted();
        match (outcome, &mandate) {
            (Outcome::Reply(value), _) => self.job_done(value),
            (Outcome::Job(job), _) => {
                procedure.awaits_job = true;
                self.job = Some(Box::new(job));
            }
            (Outcome::Again(plan), Some(right)) if !self.life.is_evicted() => {
                let calls = right.calls(plan.calls, env.policy.catalog());
                procedure.begin(
                    Pending::new(plan.step, command, request, mandate),
                    calls,
                    way,
                );
                return None;
            }
            (Outcome::Again(_), _) => self.life.abort(env.now),
        }
        Some(request)
    }

    fn add_to_reply(&mut self, bytes: &[u8]) {
        if let Some(output) = self.procedure.as_mut().map(|run| run.output())
            && self.client.memory.take(growth(output, bytes.len()))
        {
            output.extend_from_slice(bytes);
        }
    }

    fn end_procedure(&mut self, env: &Env<'_>) {
        if let Some(mut procedure) = self.procedure.take() {
            if !procedure.is_muted {
                self.replies.emit_part(procedure.output(), true);
            }
            if procedure.has_outdated_permit {
                self.check_standing_rights(env);
            }
            self.spent_procedure = procedure.into_spent();
        }
        self.publish();
        self.release_pushes(env);
    }

    /// Takes a part of the result of the job that `take_job` gave, and the job that makes the rest.
    /// The client can read it at once, so nothing large is ever copied.
    pub fn job_goes_on(&mut self, part: &[u8], rest: Box<Job>, env: &Env<'_>) {
        if !self.has_room_for(part.len(), env) {
            return self.procedure = None;
        }
        if let Some(procedure) = &mut self.procedure {
            if !procedure.is_muted {
                let earlier = std::mem::take(procedure.output());
                self.replies.emit(&earlier);
                self.replies.emit_part(part, false);
            }
            self.job = Some(rest);
        }
    }

    /// Takes the result of the job that `take_job` gave.
    pub fn job_done(&mut self, result: Value) {
        let Some(procedure) = &mut self.procedure else {
            return self.prerequisites.job_done(result);
        };
        procedure.awaits_job = false;
        if self
            .client
            .memory
            .take(growth(procedure.output(), result.size_bound()))
        {
            result.write(self.state.link.protocol, procedure.output());
        }
    }
}
