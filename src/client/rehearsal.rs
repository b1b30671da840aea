//! Works out what an `EXEC` will do before anything is done: each queued command is checked as
//! the user, and under the rules, that it will meet.

use std::collections::VecDeque;
use std::sync::Arc;

use super::commands::View;
use super::forward::OwnedCall;
use super::identity::FailedLogin;
use super::procedure::Step;
use super::transaction::Transaction;
use super::{Call, Conduct, Env, Session, listing};
use crate::acl::{Denial, MirrorRules, Permit, Principal};
use crate::catalog::{Catalog, Command, Handling};
use crate::resp::{Request, Value};

#[derive(Default)]
pub(super) struct Rehearsal<'a> {
    pub steps: VecDeque<Step>,
    calls: Vec<Source<'a>>,
    pub verdicts: Vec<Verdict<'a>>,
    pub failed_logins: Vec<FailedLogin>,
    pub mirror: Option<Arc<MirrorRules>>,
    /// Why the transaction cannot be run at all.
    pub fault: Option<&'static str>,
    pub needs_own: bool,
    pub has_script: bool,
    pub has_confirmations: bool,
    has_wait: bool,
}

enum Source<'a> {
    Client(Call<'a>),
    Proxy(OwnedCall),
}

pub(super) struct Verdict<'a> {
    pub user: Arc<Principal>,
    pub result: Result<Permit<'a>, Denial>,
    pub attempt: (&'a Command, Request<'a>, u32),
}

impl Rehearsal<'_> {
    pub fn calls<'a>(&'a self, catalog: &'a Catalog) -> impl Iterator<Item = Call<'a>> {
        self.calls.iter().map(|source| match source {
            Source::Client(call) => *call,
            Source::Proxy(call) => call.as_call(catalog),
        })
    }

    /// Whether the upstream's reply can go to the client as it is.
    pub fn is_relay(&self) -> bool {
        self.steps.iter().all(|step| matches!(step, Step::Relay))
    }

    pub fn conduct(&self) -> Conduct {
        if self.has_confirmations {
            Conduct::Confirmed
        } else if self.has_wait {
            Conduct::AfterWrites
        } else {
            Conduct::Plain
        }
    }
}

impl Session {
    pub(super) fn rehearse<'a>(
        &self,
        transaction: &'a Transaction,
        env: &Env<'a>,
    ) -> Rehearsal<'a> {
        let mut view = View::of(self, env);
        view.in_transaction = true;
        let mut rehearsal = Rehearsal::default();
        let mut has_filter = false;
        for (command, request) in transaction.requests(env.policy.catalog()) {
            let Some(user) = view.principal.clone() else {
                rehearsal.fault = Some("NOAUTH Authentication required.");
                break;
            };
            let db = view.db;
            let result = user.decide(command, request, db);
            let is_filtered = listing::is_filtered(&user, command, db);
            let step = match &result {
                Err(denial) => Step::Answer(Value::Error(denial.exec_error())),
                Ok(permit) if command.handling == Handling::Proxy || is_filtered => {
                    let plan = self.plan(Some(command), request, &mut view, env);
                    rehearsal.needs_own |= plan.own().is_some();
                    rehearsal.has_confirmations |= plan.own() == Some(Conduct::Confirmed);
                    rehearsal.has_wait |= plan.own() == Some(Conduct::AfterWrites);
                    has_filter |= is_filtered || &*command.name == "config|get";
                    let (step, calls) = plan.into_step(permit, Some(command));
                    rehearsal.calls.extend(calls.into_iter().map(Source::Proxy));
                    step
                }
                Ok(permit) => {
                    if let Some(mirror) = permit.mirror()
                        && rehearsal.mirror.get_or_insert_with(|| mirror.clone()) != mirror
                    {
                        rehearsal.fault = Some("ERR its scripts would run under different rights");
                    }
                    rehearsal.needs_own |= command.handling == Handling::Own;
                    rehearsal.has_script |= command.handling == Handling::Script;
                    rehearsal
                        .calls
                        .push(Source::Client(Call::permitted(permit, command)));
                    Step::Relay
                }
            };
            rehearsal.steps.push_back(step);
            let attempt = (command, request, db);
            rehearsal.verdicts.push(Verdict {
                user,
                result,
                attempt,
            });
        }
        // A server may split a script's error into several replies, which would shift the rest.
        if rehearsal.has_script && has_filter {
            rehearsal.fault =
                Some("ERR it holds both a script and a command whose reply is filtered");
        }
        rehearsal.failed_logins = view.failed_logins;
        rehearsal
    }
}
