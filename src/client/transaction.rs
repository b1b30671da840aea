//! `MULTI` to `EXEC`. Commands are queued here, checked again at `EXEC` and sent all at once, so
//! a transaction without `WATCH` needs no connection of its own.

use super::dispatch::Progress;
use super::forward::OwnedCall;
use super::procedure::SentExec;
use super::rehearsal::{Rehearsal, Verdict};
use super::{Env, Forwarder, Lane, Payload, Sent, Session};
use crate::acl::Permit;
use crate::catalog::{Catalog, Command, CommandId, Handling};
use crate::resp::{OwnedRequest, Request, Value, echo_word};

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

    pub fn requests<'a>(
        &'a self,
        catalog: &'a Catalog,
    ) -> impl Iterator<Item = (&'a Command, Request<'a>)> {
        self.queue
            .iter()
            .map(|(id, request)| (catalog.command(*id), request.as_request()))
    }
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
        let progress = self.exec_queue(&borrowed, permit, exec, env, upstream);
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
        permit: &Permit<'_>,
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
        let mut rehearsal = self.rehearse(transaction, env);
        // Even a transaction that never runs has tried these passwords.
        for failure in std::mem::take(&mut rehearsal.failed_logins) {
            self.record_failed_login(&failure, env);
        }
        if let Some(fault) = rehearsal.fault {
            return self.reject(Some(exec), fault.into(), upstream);
        }
        let lane = match rehearsal.needs_own || self.watched > 0 {
            true => Lane::Own,
            false => self.shared_lane(rehearsal.has_script, transaction.footprint),
        };
        // An old server can put a push among the replies, which shifts one that must be edited to
        // where it is not. A last reply that no client can guess gives that away.
        let may_shift = (lane == Lane::Own && self.gets_pushes()) || rehearsal.has_confirmations;
        let seal = may_shift.then(echo_word);
        let sealing = seal.as_ref().map(|word| {
            let ping = OwnedRequest::from_args(&["PING", word]);
            OwnedCall::on_behalf_of(permit, catalog.find(b"ping"), ping)
        });
        let sealing = sealing.as_ref().map(|call| call.as_call(catalog));
        let calls: Vec<_> = rehearsal.calls(catalog).chain(sealing).collect();
        let (payload, mirror) = (Payload::Transaction(&calls), rehearsal.mirror.as_ref());
        let goes_upstream = !calls.is_empty() || self.watched > 0;

        if goes_upstream && !may_shift && rehearsal.is_relay() {
            return self
                .forward(payload, lane, mirror, upstream)
                .unwrap_or_else(|| {
                    self.record_exec(&rehearsal, env);
                    Progress::Done
                });
        }
        let sent = match goes_upstream {
            _ if self.replies.awaited() > 0 => return Progress::Later,
            true => self.send(payload, lane, rehearsal.conduct(), mirror, upstream),
            false => Sent::Yes,
        };
        if let Some(progress) = self.unless_sent(sent) {
            return progress;
        }
        self.record_exec(&rehearsal, env);
        let sent = goes_upstream.then_some(SentExec {
            calls: calls.len(),
            is_mirrored: mirror.is_some(),
            has_confirmations: rehearsal.has_confirmations,
            seal,
        });
        self.start_exec(rehearsal.steps, sent, env, upstream)
    }

    fn record_exec(&mut self, rehearsal: &Rehearsal<'_>, env: &Env<'_>) {
        self.watched = 0;
        for Verdict {
            user,
            result,
            attempt,
        } in &rehearsal.verdicts
        {
            match result {
                Ok(permit) => {
                    self.note_write(attempt.0);
                    self.record_permit_of(user, permit, attempt.0, attempt.2, env);
                }
                Err(denial) => self.record_denial(denial, *attempt, env),
            }
        }
    }
}
