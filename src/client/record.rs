//! What a session tells others about itself: the registry, ACL LOG and the audit trail.

use super::identity::FailedLogin;
use super::session::Modes;
use super::{Env, Session};
use crate::acl::{Denial, Permit, Principal, Reason};
use crate::audit::{Actor, Context, Event, Refusal, Replay, printable};
use crate::catalog::Command;
use crate::resp::Request;

impl Session {
    pub(super) fn user_name(&self) -> &[u8] {
        self.principal().map_or(b"default", |user| user.name())
    }

    pub(super) fn actor(&self) -> Actor {
        Actor {
            user: self.user_name().into(),
            address: self.entry.address.clone(),
        }
    }

    /// Brings the client's entry in the registry up to date.
    pub(super) fn publish(&self) {
        let letters = [
            ('O', self.modes.contains(Modes::MONITOR)),
            ('S', self.modes.contains(Modes::REPLICA)),
            ('P', !self.subscriptions.is_empty()),
            ('x', self.transaction.is_some()),
            ('b', self.is_blocked()),
            ('t', self.modes.contains(Modes::TRACKING)),
            ('U', self.peer.ip.is_none()),
            ('e', self.modes.contains(Modes::NO_EVICT)),
            ('T', self.profile.no_touch),
        ];
        let set = letters.iter().filter(|(_, is_set)| *is_set);
        let mut details = self.entry.details.lock();
        details.flags.clear();
        details.flags.extend(set.map(|(letter, _)| letter));
        details.user = self.principal().map(|user| user.name().clone());
        details.db = self.profile.db;
        details.protocol = self.profile.protocol;
        details.subscriptions = self.subscriptions.counts();
        details.queued = self.transaction.as_ref().map(|queue| queue.len());
        details.watched = self.watched;
    }

    pub(super) fn client_info(&self, env: &Env<'_>) -> String {
        self.publish();
        self.entry.describe(env.policy.catalog(), env.now)
    }

    /// Records what is to be known of a request that runs. Most leave nothing.
    #[inline]
    pub(super) fn record_permit(
        &self,
        permit: &Permit<'_>,
        command: &Command,
        db: u32,
        env: &Env<'_>,
    ) {
        if let Some(user) = self.principal() {
            self.record_permit_of(user, permit, command, db, env);
        }
    }

    /// In a transaction, `user` may be one that the client is yet to become.
    #[inline]
    pub(super) fn record_permit_of(
        &self,
        user: &Principal,
        permit: &Permit<'_>,
        command: &Command,
        db: u32,
        env: &Env<'_>,
    ) {
        if let Some(finding) = permit.audited() {
            let event = self.event(&command.name, &finding.object, &finding.rule, env);
            env.audit().allowed(Event {
                user: user.name(),
                ..event
            });
        }
        if let Some(denial) = permit.shadowed() {
            self.record_refusal(denial, true, (command, permit.request(), db), env);
        }
        if user.learns() {
            env.gateway
                .learner
                .record(user, command, permit.request(), db);
        }
    }

    /// Like `record_permit`, for a command that no table knows.
    pub(super) fn record_unknown(&self, permit: &Permit<'_>, env: &Env<'_>) {
        if let Some(finding) = permit.audited() {
            let name = printable(permit.request().arg(0)).to_lowercase();
            env.audit()
                .allowed(self.event(&name, &finding.object, &finding.rule, env));
        }
    }

    pub(super) fn record_denial(
        &mut self,
        denial: &Denial,
        attempt: (&Command, Request<'_>, u32),
        env: &Env<'_>,
    ) {
        if !denial.is_malformed() {
            self.record_refusal(denial, false, attempt, env);
        }
        if denial.disconnect {
            self.end_gracefully();
        }
    }

    #[cold]
    fn record_refusal(
        &self,
        denial: &Denial,
        shadow: bool,
        (command, request, db): (&Command, Request<'_>, u32),
        env: &Env<'_>,
    ) {
        let event = self.event(&command.name, &denial.object, &denial.rule, env);
        env.audit().refused(Refusal {
            event: Event {
                user: &denial.user,
                ..event
            },
            reason: denial.reason,
            context: self.context(),
            client_info: self.client_info(env),
            shadow,
            known_user: true,
            replay: Replay::of(command, request, &self.peer, &self.client_name(), db),
        });
    }

    pub(super) fn record_login(&self, command: &[u8], env: &Env<'_>) {
        let command = String::from_utf8_lossy(command).to_lowercase();
        env.audit().logged_in(self.event(&command, b"", "", env));
    }

    pub(super) fn record_failed_login(&mut self, failure: &FailedLogin, env: &Env<'_>) {
        let FailedLogin {
            user,
            command,
            refusal,
        } = failure;
        if !failure.had_no_seat() {
            env.services().throttle.failed(self.peer.ip, env.time);
        }
        if refusal.disconnect {
            self.end_gracefully();
        }
        let name = String::from_utf8_lossy(command).to_lowercase();
        let event = self.event(&name, command, &refusal.cause, env);
        env.audit().refused(Refusal {
            event: Event { user, ..event },
            reason: Reason::Auth,
            context: self.context(),
            client_info: self.client_info(env),
            shadow: false,
            known_user: env.policy.has_user(user),
            replay: None,
        });
    }

    fn context(&self) -> Context {
        let executing = self.procedure.as_ref().is_some_and(|run| run.is_exec());
        if executing || self.transaction.is_some() {
            Context::Multi
        } else {
            Context::TopLevel
        }
    }

    fn event<'a>(
        &'a self,
        command: &'a str,
        object: &'a [u8],
        rule: &'a str,
        env: &Env<'_>,
    ) -> Event<'a> {
        Event {
            time: env.time,
            user: self.user_name(),
            address: &self.entry.address,
            command,
            object,
            rule,
        }
    }
}
