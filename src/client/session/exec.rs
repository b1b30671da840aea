//! `MULTI` to `EXEC`.

use smallvec::SmallVec;

use super::{BULK_BYTES, Progress, Session};
use crate::acl::Permit;
use crate::catalog::{Command, ConnectionVerb, InNamespace, Relay, TransactionVerb, Verb};
use crate::client::edit::Edit;
use crate::client::exec_plan::ExecPlan;
use crate::client::forward::{Call, Exchange, Forwarder, Lane, Mandate, Payload, Sent, Way};
use crate::client::gateway::Env;
use crate::client::plan::cost_of_planning;
use crate::client::procedure::Procedure;
use crate::client::transaction::{Transaction, is_conditional_exec};
use crate::client::{commands, record};
use crate::resp::Value;

/// The most that the verdict and the step of one queued command take.
const COST_PER_COMMAND: usize = 512;
const FEW_COMMANDS: usize = 16;

impl Session {
    pub(super) fn end_transaction(&mut self, upstream: &mut dyn Forwarder) {
        self.transaction = None;
        self.state.unwatch(upstream);
        self.publish();
    }

    pub(super) fn handle_in_transaction(
        &mut self,
        permit: &Permit<'_>,
        command: &Command,
        env: &Env<'_>,
        upstream: &mut dyn Forwarder,
    ) -> Progress {
        let request = permit.request();
        let Some(mut open) = self.transaction.take() else {
            return Progress::Done;
        };
        let (progress, stays_open) = match command.verb {
            Verb::Connection(ConnectionVerb::Quit | ConnectionVerb::Reset) => (
                self.start(Some(permit), Some(command), request, env, upstream),
                false,
            ),
            Verb::Transaction(TransactionVerb::Exec) if !open.is_doomed() => {
                let progress = (self.exec_as_relay(&open, permit, command, env, upstream))
                    .unwrap_or_else(|| self.exec(&open, permit, command, env, upstream));
                (progress, false)
            }
            Verb::Transaction(TransactionVerb::Exec) => {
                self.reply(&Value::error(
                    "EXECABORT Transaction discarded because of previous errors.",
                ));
                (Progress::Done, false)
            }
            Verb::Transaction(TransactionVerb::Discard) => {
                // They never run, but they had to be allowed.
                if let Some(user) = self.login.principal().filter(|user| user.learns()) {
                    let queued = open.requests(env.policy.catalog());
                    for (command, request) in queued.chain([(command, request)]) {
                        record::learn(user, (Some(command), request, self.state.link.db), env);
                    }
                }
                self.reply(&Value::OK);
                (Progress::Done, false)
            }
            // Redis lets the transaction go on. Over Valkey these do not get here.
            Verb::Transaction(TransactionVerb::Multi) => {
                self.reply(&Value::error("ERR MULTI calls can not be nested"));
                (Progress::Done, true)
            }
            Verb::Transaction(TransactionVerb::Watch) => {
                self.reply(&Value::error("ERR WATCH inside MULTI is not allowed"));
                (Progress::Done, true)
            }
            _ if !self
                .account()
                .take(request.bytes().len() + 8 * request.count() + 128) =>
            {
                (Progress::Later, true)
            }
            _ => {
                open.push(command, request);
                self.client.details.lock().queued = Some(open.len());
                self.reply(&Value::Status("QUEUED"));
                (Progress::Done, true)
            }
        };
        match stays_open || matches!(progress, Progress::Later) {
            true => self.transaction = Some(open),
            false => {
                self.spent_transaction = open.into_spent();
                self.end_transaction(upstream);
            }
        }
        progress
    }

    /// Queues a request whose only effect is this error in the reply to `EXEC`.
    pub(super) fn queue_mistake(&mut self, error: Vec<u8>) -> Progress {
        if !self.account().take(error.capacity() + 128) {
            return Progress::Later;
        }
        if let Some(open) = &mut self.transaction {
            open.push_mistake(error);
        }
        self.publish();
        self.reply(&Value::Status("QUEUED"));
        Progress::Done
    }

    /// The common `EXEC`, of a few allowed commands that only pass through, needs no plan. `None`,
    /// with nothing done, for any other.
    #[inline]
    fn exec_as_relay(
        &mut self,
        transaction: &Transaction,
        permit: &Permit<'_>,
        exec: &Command,
        env: &Env<'_>,
        upstream: &mut dyn Forwarder,
    ) -> Option<Progress> {
        if !(1..=FEW_COMMANDS).contains(&transaction.len())
            || !transaction.mistakes().is_empty()
            || is_conditional_exec(exec, permit.request())
        {
            return None;
        }
        let (user, db) = (self.login.principal()?, self.state.link.db);
        let (mut permits, mut size) = (SmallVec::<[_; FEW_COMMANDS]>::new(), 0);
        for (command, request) in transaction.requests(env.policy.catalog()) {
            size += request.bytes().len();
            // A larger one has to borrow the memory of its copy.
            let is_plain = size <= BULK_BYTES
                && commands::plain_relay(command, request, user, db, true)
                    == Some(Relay::Stateless)
                && Edit::of_relay(command, user).is_none();
            let permit = is_plain.then(|| user.decide(command, request, db))?.ok();
            permits.push((permit.filter(|one| one.mirror().is_none())?, command));
        }
        let calls: SmallVec<[_; FEW_COMMANDS]> = (permits.iter())
            .map(|(permit, command)| Call::permitted(permit, command))
            .collect();
        let lane = match self.state.watched {
            0 => self.usual_lane(false, size),
            _ => Lane::Own,
        };
        let way = Way::new(lane, Exchange::Prompt);
        match self.send(Payload::Transaction(&calls), way, None, upstream) {
            Sent::Yes => self.state.watched = 0,
            unsent => return Some(self.not_sent(unsent, env)),
        }
        for (permit, command) in &permits {
            self.note_permit(permit, Some(command), env);
        }
        self.note_permit(permit, Some(exec), env);
        self.replies.expect_after_receipts(None, permits.len());
        Some(Progress::Done)
    }

    fn exec(
        &mut self,
        transaction: &Transaction,
        permit: &Permit<'_>,
        exec: &Command,
        env: &Env<'_>,
        upstream: &mut dyn Forwarder,
    ) -> Progress {
        let catalog = env.policy.catalog();
        let is_planned = |command: &Command| {
            let is_emulated = matches!(command.in_namespace, InNamespace::Emulated(_));
            !matches!(command.verb, Verb::Relay(_))
                || (is_emulated && self.login.namespace().is_some())
        };
        let costs =
            transaction
                .requests(catalog)
                .map(|(command, request)| match is_planned(command) {
                    true => COST_PER_COMMAND + cost_of_planning(request),
                    false => COST_PER_COMMAND + request.bytes().len(),
                });
        let mistakes =
            (transaction.mistakes().iter()).map(|(_, error)| COST_PER_COMMAND + error.len());
        let cost = self.state.footprint() + costs.chain(mistakes).sum::<usize>();
        if !self.is_clear_to_plan(transaction.requests(catalog), env) {
            return Progress::Later;
        }
        let Some(_loan) = self.account().borrow(cost) else {
            return Progress::Later;
        };
        let mut view = self.view(env);
        let plan = ExecPlan::new(transaction, catalog, &mut view);
        // Even a transaction that never runs has tried these passwords.
        for failure in { view }.failed_logins {
            failure.record(&self.client, &mut self.life, env);
        }
        let plan = match plan {
            _ if self.account().is_overdrawn() => return Progress::Later,
            Ok(plan) => plan,
            Err(fault) => return self.reject(Some(exec), fault.into(), upstream),
        };
        let mut calls = plan.calls(catalog);
        let sizes = calls.iter().map(|call| call.request().bytes().len() + 64);
        // After an error about a condition, nothing says that the link has left the transaction.
        let has_conditions = is_conditional_exec(exec, permit.request());
        let may_fail = has_conditions || self.state.watched > 0;
        let lane = match plan.needs_own_link || may_fail {
            true => Lane::Own,
            false => self.usual_lane(plan.has_script, sizes.sum()),
        };
        let sent = (!calls.is_empty() || may_fail).then_some(calls.len());
        calls.extend(has_conditions.then(|| Call::permitted(permit, exec)));
        let is_relay = sent.is_some() && plan.exchange == Exchange::Prompt && plan.is_relay();
        if !is_relay && self.replies.awaited() > 0 {
            self.prerequisites.waits_for_replies = true;
            return Progress::Later;
        } else if sent.is_some() {
            let via = Way::new(lane, plan.exchange);
            match self.send(
                Payload::Transaction(&calls),
                via,
                plan.mirror.as_ref(),
                upstream,
            ) {
                Sent::Yes => self.state.watched = 0,
                unsent => return self.not_sent(unsent, env),
            }
        }
        for planned in &plan.commands {
            let (command, _, db) = planned.attempt;
            match &planned.verdict {
                Ok(permit) => {
                    self.state.note_write(command);
                    record::permit(
                        &self.client,
                        (&planned.user, permit),
                        Some(command),
                        db,
                        env,
                    );
                }
                Err(denial) => self.note_denial(denial, planned.attempt, env),
            }
        }
        record::transaction(&calls, env);
        self.note_permit(permit, Some(exec), env);
        if is_relay {
            (self.replies).expect_after_receipts(plan.into_edit(), transaction.len());
        } else {
            sent.inspect(|_| self.replies.expect_for_procedure());
            let is_mirrored = plan.mirror.is_some();
            let steps = plan.into_steps(Mandate::of(permit));
            let procedure = Procedure::of_exec(steps, sent, is_mirrored);
            self.run(Box::new(procedure), env, upstream);
        }
        Progress::Done
    }
}
