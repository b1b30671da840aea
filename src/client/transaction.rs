//! `MULTI` to `EXEC`. Commands are queued here, checked again at `EXEC` and sent all at once, so
//! a transaction without `WATCH` needs no connection of its own.

use std::collections::VecDeque;
use std::sync::Arc;

use super::commands::View;
use super::dispatch::Progress;
use super::forward::OwnedCall;
use super::procedure::{SentExec, Step};
use super::{Call, Conduct, Env, Forwarder, Lane, Payload, Sent, Session, listing};
use crate::acl::{Denial, MirrorRules, Permit};
use crate::catalog::{Catalog, Command, CommandId, Handling, Reach};
use crate::resp::{OwnedRequest, Request, Value};

pub(super) struct Transaction {
    queue: Vec<(CommandId, OwnedRequest)>,
    /// The database that the next command will run in.
    pub db: u32,
    pub is_doomed: bool,
    pub footprint: usize,
}

impl Transaction {
    pub fn len(&self) -> usize {
        self.queue.len()
    }

    pub fn commands<'a>(&'a self, catalog: &'a Catalog) -> impl Iterator<Item = &'a Command> {
        self.requests(catalog).map(|(command, _)| command)
    }

    fn requests<'a>(
        &'a self,
        catalog: &'a Catalog,
    ) -> impl Iterator<Item = (&'a Command, Request<'a>)> {
        self.queue
            .iter()
            .map(|(id, request)| (catalog.command(*id), request.as_request()))
    }
}

/// What an `EXEC` will do, worked out before anything is done.
#[derive(Default)]
struct Rehearsal<'a> {
    steps: VecDeque<Step>,
    calls: Vec<Source<'a>>,
    verdicts: Vec<Verdict<'a>>,
    mirror: Option<Arc<MirrorRules>>,
    needs_own: bool,
    has_script: bool,
    has_confirmations: bool,
    has_wait: bool,
}

enum Source<'a> {
    Client(Call<'a>),
    Proxy(OwnedCall),
}

struct Verdict<'a> {
    result: Result<Permit<'a>, Denial>,
    attempt: (&'a Command, Request<'a>, u32),
}

/// The error for an `EXEC` that failed with `error`.
pub fn aborted_because(error: &[u8]) -> Vec<u8> {
    let cause = error.strip_prefix(b"ERR ").unwrap_or(error);
    [b"EXECABORT Transaction discarded because of: ", cause].concat()
}

impl Session {
    pub(super) fn begin_transaction(&mut self) {
        self.transaction = Some(Box::new(Transaction {
            queue: Vec::new(),
            db: self.profile.db,
            is_doomed: false,
            footprint: 0,
        }));
        self.reply(&Value::OK);
        self.publish();
    }

    pub(super) fn discard_transaction(&mut self, upstream: &mut dyn Forwarder) {
        self.transaction = None;
        self.unwatch(upstream);
        self.publish();
    }

    pub(super) fn unwatch(&mut self, upstream: &mut dyn Forwarder) {
        if std::mem::take(&mut self.watched) > 0 {
            upstream.unwatch();
        }
    }

    pub(super) fn handle_in_transaction(
        &mut self,
        permit: &Permit<'_>,
        command: &Command,
        env: &Env<'_>,
        upstream: &mut dyn Forwarder,
    ) -> Progress {
        let request = permit.request();
        let Some(transaction) = &mut self.transaction else {
            return Progress::Done;
        };
        match &*command.name {
            "quit" | "reset" => return self.start_command(permit, Some(command), env, upstream),
            "exec" if transaction.is_doomed => {
                self.discard_transaction(upstream);
                let error = "EXECABORT Transaction discarded because of previous errors.";
                self.reply(&Value::error(error));
            }
            "exec" => return self.exec(permit, command, env, upstream),
            "discard" => {
                self.discard_transaction(upstream);
                self.reply(&Value::OK);
            }
            name => {
                if name == "select" {
                    transaction.db =
                        super::commands::named_database(request).unwrap_or(transaction.db);
                }
                if !transaction.is_doomed {
                    let request = OwnedRequest::from(request);
                    transaction.footprint += request.footprint();
                    transaction.queue.push((command.id, request));
                    self.entry.details.lock().queued = Some(transaction.len());
                }
                self.reply(&Value::Status("QUEUED"));
            }
        }
        Progress::Done
    }

    fn exec(
        &mut self,
        permit: &Permit<'_>,
        exec: &Command,
        env: &Env<'_>,
        upstream: &mut dyn Forwarder,
    ) -> Progress {
        let Some(transaction) = &mut self.transaction else {
            return Progress::Done;
        };
        // The transaction stays open meanwhile, for the record; only its queue is borrowed.
        let borrowed = Transaction {
            queue: std::mem::take(&mut transaction.queue),
            ..**transaction
        };
        let progress = self.exec_queue(&borrowed, exec, env, upstream);
        match (&progress, &mut self.transaction) {
            (Progress::Later, Some(transaction)) => transaction.queue = borrowed.queue,
            _ => {
                self.record_permit(permit, exec, self.profile.db, env);
                self.discard_transaction(upstream);
            }
        }
        progress
    }

    fn exec_queue(
        &mut self,
        transaction: &Transaction,
        exec: &Command,
        env: &Env<'_>,
        upstream: &mut dyn Forwarder,
    ) -> Progress {
        let catalog = env.policy.catalog();
        let has_own_steps = transaction
            .commands(catalog)
            .any(|c| c.handling == Handling::Proxy);
        if has_own_steps && !self.is_clear_to_start(transaction.requests(catalog), env) {
            return Progress::Later;
        }
        let rehearsal = match self.rehearse(transaction, env) {
            Ok(rehearsal) => rehearsal,
            Err(error) => return self.reject(Some(exec), error.into(), upstream),
        };
        let calls = rehearsal.calls.iter().map(|source| match source {
            Source::Client(call) => *call,
            Source::Proxy(call) => call.as_call(catalog),
        });
        let calls: Vec<_> = calls.collect();
        let payload = Payload::Transaction(&calls);
        let mirror = rehearsal.mirror.as_ref();
        let lane = match rehearsal.needs_own || self.watched > 0 {
            true => Lane::Own,
            false => self.shared_lane(rehearsal.has_script, transaction.footprint),
        };
        let goes_upstream = !calls.is_empty() || self.watched > 0;
        let is_relay = rehearsal
            .steps
            .iter()
            .all(|step| matches!(step, Step::Relay));

        if is_relay && goes_upstream {
            if let Some(progress) = self.forward(payload, lane, mirror, upstream) {
                return progress;
            }
        } else if self.replies.awaited() > 0 {
            return Progress::Later;
        } else if goes_upstream {
            let conduct = if rehearsal.has_confirmations {
                Conduct::Confirmed
            } else if rehearsal.has_wait {
                Conduct::AfterWrites
            } else {
                Conduct::Plain
            };
            match self.send(payload, lane, conduct, mirror, upstream) {
                Sent::Yes => {}
                Sent::Later => return Progress::Later,
                Sent::Refused(error) => {
                    self.reply(&Value::error(error));
                    return Progress::Done;
                }
            }
        }
        self.watched = 0;
        for Verdict { result, attempt } in &rehearsal.verdicts {
            match result {
                Ok(permit) => {
                    self.note_write(attempt.0);
                    self.record_permit(permit, attempt.0, attempt.2, env);
                }
                Err(denial) => self.record_denial(denial, *attempt, env),
            }
        }
        if is_relay && goes_upstream {
            return Progress::Done;
        }
        let sent = goes_upstream.then_some(SentExec {
            calls: calls.len(),
            is_mirrored: mirror.is_some(),
            has_confirmations: rehearsal.has_confirmations,
        });
        self.start_exec(rehearsal.steps, sent, env, upstream)
    }

    /// Checks each queued command as the user, and under the rules, that it will meet.
    fn rehearse<'a>(
        &self,
        transaction: &'a Transaction,
        env: &Env<'a>,
    ) -> Result<Rehearsal<'a>, &'static str> {
        let mut view = View::of(self, env);
        view.in_transaction = true;
        let mut rehearsal = Rehearsal::default();
        for (command, request) in transaction.requests(env.policy.catalog()) {
            let db = view.db;
            let user = view
                .principal
                .as_ref()
                .ok_or("NOAUTH Authentication required.")?;
            let result = user.decide(command, request, db);
            let is_filtered = listing::is_filtered(user, command, db);
            match &result {
                Err(denial) => rehearsal
                    .steps
                    .push_back(Step::Answer(Value::Error(denial.exec_error()))),
                Ok(permit) if command.handling == Handling::Proxy || is_filtered => {
                    let plan = self.plan(Some(command), request, &mut view, env);
                    rehearsal.needs_own |= plan.own().is_some();
                    rehearsal.has_confirmations |= plan.own() == Some(Conduct::Confirmed);
                    rehearsal.has_wait |= plan.own() == Some(Conduct::AfterWrites);
                    let (step, calls) = plan.into_step(permit, Some(command));
                    rehearsal.steps.push_back(step);
                    rehearsal.calls.extend(calls.into_iter().map(Source::Proxy));
                }
                Ok(permit) => {
                    if let Some(mirror) = permit.mirror()
                        && rehearsal.mirror.get_or_insert_with(|| mirror.clone()) != mirror
                    {
                        return Err("ERR its scripts would run under different rights");
                    }
                    rehearsal.needs_own |= command.handling == Handling::Own;
                    rehearsal.has_script |= command.reach == Reach::Script;
                    rehearsal.steps.push_back(Step::Relay);
                    rehearsal
                        .calls
                        .push(Source::Client(Call::permitted(permit, command)));
                }
            }
            let attempt = (command, request, db);
            rehearsal.verdicts.push(Verdict { result, attempt });
        }
        Ok(rehearsal)
    }
}
