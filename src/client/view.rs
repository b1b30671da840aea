//! The session as a command will find it, once those queued before it have run.

use std::borrow::Cow;
use std::sync::Arc;

use foldhash::HashMap;

use super::gateway::{Env, UpstreamFacts};
use super::login::{Attempt, FailedLogin, Login};
use super::prerequisites::{Prerequisites, Question};
use super::registry::Entry;
use super::scripts::{Digest, Script};
use super::state::{ConnectionState, Modes};
use super::subscriptions::Subscriptions;
use super::tenancy::Tenancy;
use crate::acl::{Edit, Policy, Principal};
use crate::resp::{Protocol, Value};

/// What a command is planned against. Planning changes this, and nothing else.
pub(super) struct View<'a> {
    pub env: &'a Env<'a>,
    pub client: &'a Entry,
    /// As it is now, before any queued command.
    pub state: &'a ConnectionState,
    pub known: &'a Prerequisites,
    pub in_transaction: bool,
    pub policy: Cow<'a, Policy>,
    pub principal: Option<Arc<Principal>>,
    pub db: u32,
    pub protocol: Protocol,
    pub is_tracking: bool,
    pub tracks_whole_namespace: bool,
    pub subscriptions: Cow<'a, Subscriptions>,
    pub failed_logins: Vec<FailedLogin>,
    /// Set once a queued command has changed it.
    name: Option<Vec<u8>>,
    /// The scripts that queued commands load, and whether one flushes the others.
    scripts: HashMap<Digest, Arc<Script>>,
    has_flushed_scripts: bool,
    login: &'a Login,
}

impl<'a> View<'a> {
    pub fn new(
        client: &'a Entry,
        login: &'a Login,
        state: &'a ConnectionState,
        known: &'a Prerequisites,
        env: &'a Env<'a>,
    ) -> Self {
        Self {
            env,
            client,
            state,
            known,
            in_transaction: false,
            policy: Cow::Borrowed(env.policy),
            principal: login.principal().cloned(),
            db: state.link.db,
            protocol: state.link.protocol,
            is_tracking: state.modes.contains(Modes::TRACKING),
            tracks_whole_namespace: state.modes.contains(Modes::TRACKS_WHOLE_NAMESPACE),
            subscriptions: Cow::Borrowed(&state.subscriptions),
            failed_logins: Vec::new(),
            name: None,
            scripts: HashMap::default(),
            has_flushed_scripts: false,
            login,
        }
    }

    /// In a transaction a failure is final, and is recorded even if the transaction never runs.
    pub fn log_in(&mut self, attempt: Attempt<'_>) -> Result<(), Value> {
        let client = (self.client, &self.name()[..]);
        match self.login.verify(&self.policy, attempt, client, self.env) {
            // The queued commands hold the names of the namespace that they were sent in.
            Ok(admission)
                if self.in_transaction
                    && admission.principal.namespace() != self.login.namespace() =>
            {
                return Err(Value::error(
                    "ERR the namespace cannot change inside a transaction",
                ));
            }
            Ok(admission) => self.principal = Some(admission.principal),
            Err(failure) => return Err(self.failed_logins.push_mut(failure).error()),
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

    /// The error is for an upstream that has never been reached. Only a user is told its address.
    pub fn facts(&self) -> Result<Arc<UpstreamFacts>, Value> {
        (self.env.gateway.facts.load_full()).ok_or_else(|| {
            match self.known.answer(Question::Survey) {
                Some(error @ Value::Error(_)) if self.principal.is_some() => error.clone(),
                _ => Value::error(
                    "ERR the upstream has not been reached yet; the proxy's log says why",
                ),
            }
        })
    }

    pub fn tenancy(&self) -> Option<&'a Arc<Tenancy>> {
        self.login.tenancy()
    }

    /// A script of the namespace. An outdated preamble would leave a new command's keys as they are.
    pub fn script(&self, digest: &Digest) -> Option<Arc<Script>> {
        let cached = || {
            let tenancy = self.tenancy().filter(|_| !self.has_flushed_scripts)?;
            let (mut cache, catalog) = (tenancy.scripts.lock(), self.env.policy.catalog());
            let mut script = cache.get(digest)?;
            if !script.is_current(catalog) {
                script = Arc::new(script.renewed(catalog));
                cache.insert(script.clone());
            }
            Some(script)
        };
        self.scripts.get(digest).cloned().or_else(cached)
    }

    pub fn add_script(&mut self, script: Script) -> Arc<Script> {
        let script = Arc::new(script);
        if self.in_transaction && self.client.memory.take(script.footprint()) {
            self.scripts.insert(script.digest, script.clone());
        }
        script
    }

    pub fn forget_scripts(&mut self) {
        self.scripts.clear();
        self.has_flushed_scripts = true;
    }

    fn name(&self) -> Vec<u8> {
        self.name.clone().unwrap_or_else(|| self.client.name())
    }

    /// A user who deletes themselves finishes the transaction with the rights that they had.
    fn recompile(&mut self) {
        let (peer, name) = (&self.client.peer, self.name());
        let compile = |user: &Arc<Principal>| self.policy.principal(user.name(), peer, &name);
        // The plan keeps each of them.
        let is_affordable =
            |user: &Arc<Principal>| self.client.memory.take(user.private_footprint());
        if let Some(principal) = self.principal.as_ref().and_then(compile)
            && principal.namespace() == self.login.namespace()
        {
            self.principal = Some(principal).filter(is_affordable);
        }
    }
}
