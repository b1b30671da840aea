//! The terms in which a command is planned and finished.

use std::borrow::Cow;
use std::sync::Arc;

use crate::acl::{Edit, Permit, Policy, Principal};
use crate::catalog::Command;
use crate::client::forward::OwnedCall;
use crate::client::identity::{Attempt, FailedLogin};
use crate::client::procedure::Step;
use crate::client::session::Modes;
use crate::client::subscriptions::Subscriptions;
use crate::client::{Conduct, Env, Job, Session};
use crate::resp::{OwnedRequest, Protocol, Request, Value};

pub enum Plan {
    /// The reply is known already, and there is nothing to finish.
    Answer(Value),
    Ask {
        calls: Vec<OwnedRequest>,
        /// Set if they need the client's own connection.
        own: Option<Conduct>,
    },
}

impl Plan {
    /// The proxy needs nothing from the upstream.
    pub const LOCAL: Self = Self::ask(Vec::new());

    pub const fn ask(calls: Vec<OwnedRequest>) -> Self {
        Self::Ask { calls, own: None }
    }

    pub fn forward(request: Request<'_>) -> Self {
        Self::ask(vec![request.into()])
    }

    pub fn send(args: &[&[u8]]) -> Self {
        Self::ask(vec![OwnedRequest::from_args(args)])
    }

    pub fn on_own(mut self, conduct: Conduct) -> Self {
        if let Self::Ask { own, .. } = &mut self {
            *own = Some(conduct);
        }
        self
    }

    pub fn own(&self) -> Option<Conduct> {
        match self {
            Self::Answer(_) => None,
            Self::Ask { own, .. } => *own,
        }
    }

    pub(in crate::client) fn into_step(
        self,
        permit: &Permit<'_>,
        command: Option<&Command>,
    ) -> (Step, Vec<OwnedCall>) {
        match self {
            Self::Answer(value) => (Step::Answer(value), Vec::new()),
            Self::Ask { calls, .. } => {
                let step = Step::Finish {
                    command: command.map(|command| command.id),
                    request: permit.request().into(),
                    replies: calls.len(),
                };
                let permitted = |call| OwnedCall::on_behalf_of(permit, command, call);
                (step, calls.into_iter().map(permitted).collect())
            }
        }
    }
}

pub enum Outcome {
    Reply(Value),
    /// The job's result is the reply.
    Job(Job),
}

impl From<Value> for Outcome {
    fn from(value: Value) -> Self {
        Self::Reply(value)
    }
}

/// The session as a command will find it, once those queued before it have run.
pub(in crate::client) struct View<'a> {
    pub in_transaction: bool,
    pub policy: Cow<'a, Policy>,
    pub principal: Option<Arc<Principal>>,
    pub db: u32,
    pub protocol: Protocol,
    pub is_tracking: bool,
    pub subscriptions: Cow<'a, Subscriptions>,
    pub failed_logins: Vec<FailedLogin>,
    /// Set once a queued command has changed it.
    name: Option<Vec<u8>>,
    session: &'a Session,
}

impl<'a> View<'a> {
    pub fn of(session: &'a Session, env: &Env<'a>) -> Self {
        Self {
            in_transaction: false,
            policy: Cow::Borrowed(env.policy),
            principal: session.principal().cloned(),
            db: session.profile.db,
            protocol: session.profile.protocol,
            is_tracking: session.modes.contains(Modes::TRACKING),
            subscriptions: Cow::Borrowed(&session.subscriptions),
            failed_logins: Vec::new(),
            name: None,
            session,
        }
    }

    /// In a transaction a failure is final, and is recorded even if the transaction never runs.
    pub fn log_in(&mut self, attempt: Attempt<'_>, env: &Env<'_>) -> Result<(), Value> {
        match self
            .session
            .verify(&self.policy, attempt, &self.name(), env)
        {
            Ok(login) => self.principal = Some(login.principal),
            Err(failure) => {
                let error = failure.error();
                self.failed_logins.push(failure);
                return Err(error);
            }
        }
        Ok(())
    }

    pub fn rename(&mut self, name: &[u8]) {
        if self.in_transaction {
            self.name = Some(name.to_vec());
            self.recompile();
        }
    }

    pub fn edit(&mut self, edit: &Edit) {
        if self.in_transaction
            && let Ok(edited) = self.policy.apply(edit)
        {
            self.policy = Cow::Owned(edited.policy);
            self.recompile();
        }
    }

    fn name(&self) -> Vec<u8> {
        self.name
            .clone()
            .unwrap_or_else(|| self.session.client_name())
    }

    /// A user who deletes themselves finishes the transaction with the rights that they had.
    fn recompile(&mut self) {
        let compile = |user: &Arc<Principal>| {
            self.policy
                .principal(user.name(), &self.session.peer, &self.name())
        };
        if let Some(principal) = self.principal.as_ref().and_then(compile) {
            self.principal = Some(principal);
        }
    }
}
