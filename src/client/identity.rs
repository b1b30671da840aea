//! Who a client is: logging in, and following changes to the policy.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use super::pace::Pace;
use super::session::Modes;
use super::{Env, Session};
use crate::acl::{Credential, Login, LoginRefusal, Policy, Principal};
use crate::audit::UserStats;
use crate::resp::{OwnedRequest, Value};

const NO_SEAT: &str = "limit connections=";
const WRONG_PASSWORD: &str = "WRONGPASS invalid username-password pair or user is disabled.";
pub(super) const TOO_MANY_CONNECTIONS: &str =
    "ERR max number of clients reached for this user (limit connections=)";

#[derive(Clone, Copy)]
pub(super) struct Attempt<'a> {
    /// How the login comes about, for the record.
    pub command: &'a [u8],
    pub user: &'a [u8],
    /// `None` where a certificate names the user.
    pub password: Option<&'a [u8]>,
    /// The name that the client takes in the same request, which is the one that rules must see.
    pub new_name: Option<&'a [u8]>,
}

pub(super) struct FailedLogin {
    pub user: Vec<u8>,
    /// How the login came about, for the record.
    pub command: Vec<u8>,
    pub refusal: LoginRefusal,
}

impl FailedLogin {
    fn new(attempt: Attempt<'_>, refusal: LoginRefusal) -> Self {
        let (user, command) = (attempt.user.into(), attempt.command.into());
        Self {
            user,
            command,
            refusal,
        }
    }

    fn without_seat(attempt: Attempt<'_>) -> Self {
        let (cause, disconnect) = (NO_SEAT.into(), false);
        Self::new(attempt, LoginRefusal { cause, disconnect })
    }

    /// The password was right, but the user has all the connections that they may have.
    pub fn had_no_seat(&self) -> bool {
        self.refusal.cause == NO_SEAT
    }

    pub fn error(&self) -> Value {
        Value::error(if self.had_no_seat() {
            TOO_MANY_CONNECTIONS
        } else {
            WRONG_PASSWORD
        })
    }
}

/// A logged-in client. It counts among its user's clients for as long as it exists.
pub(super) struct Identity {
    pub principal: Arc<Principal>,
    pub stats: Arc<UserStats>,
    pub pace: Option<Box<Pace>>,
    /// Asked for every request, so kept at hand.
    pub request_size: usize,
    token_ends: Option<SystemTime>,
}

impl Drop for Identity {
    fn drop(&mut self) {
        self.stats.clients.fetch_sub(1, Relaxed);
    }
}

impl Session {
    #[inline]
    pub(super) fn pace(&mut self) -> Option<&mut Pace> {
        self.identity.as_mut()?.pace.as_deref_mut()
    }

    pub(super) fn principal(&self) -> Option<&Arc<Principal>> {
        self.identity.as_ref().map(|identity| &identity.principal)
    }

    pub(super) fn client_name(&self) -> Vec<u8> {
        self.entry.details.lock().name.clone().into()
    }

    /// Starts the client off as whoever it is without `AUTH`.
    pub(super) fn greet(&mut self, certificate_user: Option<&[u8]>, env: &Env<'_>) {
        // A stranger gains no time by starting over.
        if self.identity.take().is_some() || self.identity_deadline.is_none() {
            self.identity_deadline = env.now.checked_add(env.services().limits.login_timeout);
        }
        let by_certificate = certificate_user.is_some_and(|user| {
            self.log_in(
                Attempt {
                    command: b"tls",
                    user,
                    password: None,
                    new_name: None,
                },
                env,
            )
            .is_ok()
        });
        if !by_certificate && let Some(login) = env.policy.greet(&self.peer, env.time) {
            // The open `default` user is no login; any other is `trust`.
            if self.assume(login, env) && self.user_name() != b"default" {
                self.record_login(b"trust", env);
            }
        }
        self.publish();
    }

    /// Checks a login under `policy`, with no effect. `client_name` is the name that it has now.
    pub(super) fn verify(
        &self,
        policy: &Policy,
        attempt: Attempt<'_>,
        client_name: &[u8],
        env: &Env<'_>,
    ) -> Result<Login, FailedLogin> {
        let tokens = env.services().tokens.load();
        let tokens = tokens.as_deref();
        let credential = match attempt.password {
            Some(secret) => Credential::Password { secret, tokens },
            None => Credential::Certificate,
        };
        let client_name = attempt.new_name.unwrap_or(client_name);
        match policy.log_in(attempt.user, credential, &self.peer, client_name, env.time) {
            Ok(login) if self.has_no_seat(&login, env) => Err(FailedLogin::without_seat(attempt)),
            verdict => verdict.map_err(|refusal| FailedLogin::new(attempt, refusal)),
        }
    }

    /// Whether the user has all the connections that they may have, without this one.
    pub(super) fn has_no_seat(&self, login: &Login, env: &Env<'_>) -> bool {
        let (name, limit) = (login.principal.name(), login.principal.limits().connections);
        let is_reached =
            |limit| env.audit().stats.user(name).clients.load(Relaxed) >= u64::from(limit);
        limit.is_some_and(is_reached) && self.principal().is_none_or(|user| user.name() != name)
    }

    pub(super) fn log_in(&mut self, attempt: Attempt<'_>, env: &Env<'_>) -> Result<(), Value> {
        let verdict = self.verify(env.policy, attempt, &self.client_name(), env);
        let failure = match verdict.map(|login| self.assume(login, env)) {
            Ok(true) => {
                self.record_login(attempt.command, env);
                return Ok(());
            }
            Ok(false) => FailedLogin::without_seat(attempt),
            Err(failure) => failure,
        };
        self.record_failed_login(&failure, env);
        Err(failure.error())
    }

    /// Becomes the user, unless they have all the connections that they may have.
    fn assume(&mut self, login: Login, env: &Env<'_>) -> bool {
        let stats = env.audit().stats.user(login.principal.name());
        let is_counted = |current: &Identity| Arc::ptr_eq(&current.stats, &stats);
        let counted = self.identity.as_ref().is_some_and(is_counted);
        let others = stats.clients.fetch_add(1, Relaxed);
        let identity = Identity {
            principal: login.principal.clone(),
            token_ends: login.token_ends,
            stats,
            pace: None,
            request_size: 0,
        };
        let limit = login.principal.limits().connections;
        if !counted && limit.is_some_and(|limit| others >= u64::from(limit)) {
            return false;
        }
        self.identity = Some(identity);
        self.modes |= Modes::HAS_LOGGED_IN;
        self.adopt(login.principal, env);
        true
    }

    /// Notices a new policy, and the end of the time to log in, of a token or of the user.
    #[inline]
    pub(super) fn keep_identity_current(&mut self, env: &Env<'_>) {
        if self.policy_version < env.version {
            self.policy_version = env.version;
            self.reconsider(env);
        }
        if self.identity_deadline.is_some_and(|end| end <= env.now) {
            self.identity_deadline = None;
            match self.identity {
                Some(_) => self.evict(env),
                None => self.evict_with("NOAUTH no login within --login-timeout", env),
            }
        }
    }

    /// Compiles the user anew, after a change to the policy or to the client's name.
    pub(super) fn reconsider(&mut self, env: &Env<'_>) {
        let Some(user) = self.principal().map(|principal| principal.name()) else {
            return;
        };
        match env.policy.principal(user, &self.peer, &self.client_name()) {
            Some(principal) if principal.may_stay() => self.adopt(principal, env),
            _ => self.evict(env),
        }
    }

    fn adopt(&mut self, principal: Arc<Principal>, env: &Env<'_>) {
        let Some(identity) = &mut self.identity else {
            return;
        };
        let ends = identity
            .token_ends
            .into_iter()
            .chain(principal.expires())
            .min();
        let left = ends.map(|end| end.duration_since(env.time).unwrap_or_default());
        self.identity_deadline = left.and_then(|left| env.now.checked_add(left));
        identity.pace = Pace::of(&principal, identity.pace.take(), env);
        identity.request_size = principal.limits().request_size.unwrap_or(usize::MAX);
        identity.principal = principal;
        self.check_standing_rights(env);
    }

    /// Ends whatever the client has going that its user may no longer do.
    pub(super) fn check_standing_rights(&mut self, env: &Env<'_>) {
        let Some(principal) = self.principal().cloned() else {
            return;
        };
        let db = self.profile.db;
        let may_run = |words: &[&str]| {
            let request = OwnedRequest::from_args(words);
            let command = env.policy.catalog().resolve(request.as_request());
            command.is_ok_and(|command| principal.decide(command, request.as_request(), db).is_ok())
        };
        let may_replicate = || may_run(&["sync"]) || may_run(&["psync", "?", "-1"]);
        let loses_stream = (self.modes.contains(Modes::MONITOR) && !may_run(&["monitor"]))
            || (self.modes.contains(Modes::REPLICA) && !may_replicate());
        // The proxy cannot tell what state an unknown command left, so it cannot check it.
        let probe = || OwnedRequest::from_args(&["unknown"]);
        let loses_opaque_state = self.modes.contains(Modes::UNKNOWN_STATE)
            && principal.decide_unknown(probe().as_request()).is_none();
        if loses_stream || loses_opaque_state || !self.subscriptions.are_allowed(&principal, db) {
            self.evict(env);
        }
        // That took time for each subscription, so other clients get their turn before the next.
        if !self.subscriptions.is_empty() {
            self.asleep_until.get_or_insert(env.now);
        }
        self.check_blocked_request(&principal, env);
    }
}
