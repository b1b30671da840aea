//! Works out what an `EXEC` will do before anything is done: each queued command is checked as
//! the user, and under the rules, that it will meet.

use std::sync::Arc;

use super::commands;
use super::edit::Edit;
use super::forward::{Call, Exchange, Mandate, OwnedCall};
use super::plan::{Plan, Step, Via};
use super::procedure::Pending;
use super::transaction::Transaction;
use super::view::View;
use crate::acl::{Denial, MirrorRules, Permit, Principal};
use crate::catalog::{Catalog, Command, Relay};
use crate::resp::{OwnedRequest, Request, Value};

/// One queued command, with its verdict and what it will do.
pub(super) struct Planned<'a> {
    pub user: Arc<Principal>,
    pub verdict: Result<Permit<'a>, Denial>,
    pub attempt: (&'a Command, Request<'a>, u32),
    step: Step,
    /// `None` if the request itself is the one call.
    calls: Option<Vec<OwnedCall>>,
}

/// All that an `EXEC` will do.
#[derive(Default)]
pub(super) struct ExecPlan<'a> {
    pub commands: Vec<Planned<'a>>,
    mistakes: &'a [(usize, Vec<u8>)],
    pub mirror: Option<Arc<MirrorRules>>,
    pub needs_own_link: bool,
    pub has_script: bool,
    pub exchange: Exchange,
}

impl<'a> ExecPlan<'a> {
    /// The error says why the transaction cannot be run at all.
    pub fn new(
        transaction: &'a Transaction,
        catalog: &'a Catalog,
        view: &mut View<'_>,
    ) -> Result<Self, &'static str> {
        view.in_transaction = true;
        let mut plan = Self {
            mistakes: transaction.mistakes(),
            ..Self::default()
        };
        plan.commands.reserve_exact(transaction.len());
        for (command, request) in transaction.requests(catalog) {
            let user = (view.principal.clone()).ok_or("NOAUTH Authentication required.")?;
            let attempt = (command, request, view.db);
            let verdict = user.decide(command, request, view.db);
            let (step, calls) = match &verdict {
                Err(denial) => (
                    Step::Answer(Value::Error(denial.exec_error())),
                    Some(vec![]),
                ),
                Ok(permit) => {
                    plan.run_as(permit.mirror())?;
                    match commands::plain_relay(command, request, &user, view.db, true) {
                        Some(relay) => {
                            plan.needs_own_link |= relay == Relay::Own;
                            plan.has_script |= relay == Relay::Script;
                            (Step::Pass(Edit::of_relay(command, &user)), None)
                        }
                        None => {
                            let part = commands::plan(command, request, view);
                            if !view.client.memory.take(part.footprint()) {
                                return Err("ERR the transaction takes too much memory");
                            }
                            plan.add(part, permit, catalog)
                        }
                    }
                }
            };
            plan.commands.push(Planned {
                user,
                verdict,
                attempt,
                step,
                calls,
            });
        }
        Ok(plan)
    }

    fn run_as(&mut self, mirror: Option<&Arc<MirrorRules>>) -> Result<(), &'static str> {
        match mirror {
            Some(mirror) if self.mirror.get_or_insert_with(|| mirror.clone()) != mirror => {
                Err("ERR its scripts would run under different rights")
            }
            _ => Ok(()),
        }
    }

    fn add(
        &mut self,
        plan: Plan,
        permit: &Permit<'_>,
        catalog: &Catalog,
    ) -> (Step, Option<Vec<OwnedCall>>) {
        self.needs_own_link |= matches!(plan.via, Via::Own(_));
        self.has_script |= plan.via == Via::Script;
        self.exchange = match (self.exchange, plan.exchange()) {
            (Exchange::Confirmed, _) | (_, Exchange::Confirmed) => Exchange::Confirmed,
            (_, Exchange::AfterWrites) => Exchange::AfterWrites,
            (earlier, _) => earlier,
        };
        let calls = Mandate::of(permit).calls(plan.calls, catalog);
        (plan.step, Some(calls))
    }

    pub fn calls(&self, catalog: &'a Catalog) -> Vec<Call<'_>> {
        let mut calls = Vec::with_capacity(self.commands.len());
        for planned in &self.commands {
            match (&planned.calls, &planned.verdict) {
                (None, Ok(permit)) => calls.push(Call::permitted(permit, planned.attempt.0)),
                (own, _) => calls.extend(own.iter().flatten().map(|call| call.as_call(catalog))),
            }
        }
        calls
    }

    /// Whether each element of the upstream's reply stands for one command, and only passes through.
    pub fn is_relay(&self) -> bool {
        self.mistakes.is_empty()
            && self.commands.iter().all(|planned| match &planned.step {
                Step::Pass(None) => planned.answers() == 1,
                Step::Pass(Some(_)) => planned.answers() == 1 && self.mirror.is_none(),
                Step::Answer(_) | Step::Finish(..) => false,
            })
    }

    /// For a relay: the edit of the whole reply.
    pub fn into_edit(self) -> Option<Edit> {
        let edit = |(index, planned): (usize, Planned<'_>)| match planned.step {
            Step::Pass(edit) => Some((index, edit?)),
            Step::Answer(_) | Step::Finish(..) => None,
        };
        let edits: Vec<_> = self
            .commands
            .into_iter()
            .enumerate()
            .filter_map(edit)
            .collect();
        match self.mirror {
            Some(_) => Some(Edit::MirrorName),
            None => (!edits.is_empty()).then_some(Edit::Elements(edits)),
        }
    }

    pub fn into_steps(self, mandate: Mandate) -> Vec<Pending> {
        let pending = |planned: Planned<'_>| Pending {
            answers: planned.answers(),
            command: Some(planned.attempt.0.id),
            request: match planned.step {
                Step::Finish(..) => planned.attempt.1.into(),
                Step::Answer(_) | Step::Pass(_) => OwnedRequest::default(),
            },
            step: planned.step,
            mandate: Some(mandate.clone()),
        };
        let mut steps = Vec::with_capacity(self.commands.len() + self.mistakes.len());
        let mut commands = self.commands.into_iter().map(pending);
        for (place, error) in self.mistakes {
            steps.extend(commands.by_ref().take(place - steps.len()));
            let step = Step::Answer(Value::Error(error.clone()));
            steps.push(Pending::new(step, None, OwnedRequest::default(), None));
        }
        steps.extend(commands);
        steps
    }
}

impl Planned<'_> {
    fn answers(&self) -> usize {
        self.calls.as_ref().map_or(1, Vec::len)
    }
}
