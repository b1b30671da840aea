//! Who a client is: logging in, and following changes to the policy.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Instant, SystemTime};

use super::gateway::{Env, UserRecord};
use super::life::Life;
use super::pace::Pace;
use super::record;
use super::registry::Entry;
use super::scripts::Shelf;
use super::tenancy::{Membership, Tenancy};
use crate::acl::{Admission, Credential, LoginRefusal, Namespace, Policy, Principal, Stamp};
use crate::audit::{Actor, UserStats};
use crate::resp::Value;

const AT_LIMIT: &str = "limit connections=";
const WRONG_PASSWORD: &str = "WRONGPASS invalid username-password pair or user is disabled.";
const TOO_MANY_CONNECTIONS: &str =
    "ERR max number of clients reached for this user (limit connections=)";

/// A try at logging in.
#[derive(Clone, Copy)]
pub(super) struct Attempt<'a> {
    /// How the login comes about, for the record.
    pub how: &'a [u8],
    pub user: &'a [u8],
    /// `None` where a certificate names the user.
    pub password: Option<&'a [u8]>,
    /// The name that the client takes in the same request, which is the one that rules must see.
    pub new_name: Option<&'a [u8]>,
}

/// A refused attempt that is yet to be recorded.
pub(super) struct FailedLogin {
    user: Vec<u8>,
    how: Vec<u8>,
    refusal: LoginRefusal,
}

impl FailedLogin {
    fn new(attempt: Attempt<'_>, refusal: LoginRefusal) -> Self {
        let (user, how) = (attempt.user.into(), attempt.how.into());
        Self { user, how, refusal }
    }

    pub fn error(&self) -> Value {
        Value::error(match self.refusal.cause == AT_LIMIT {
            true => TOO_MANY_CONNECTIONS,
            false => WRONG_PASSWORD,
        })
    }

    pub fn record(&self, client: &Entry, life: &mut Life, env: &Env<'_>) {
        if self.refusal.cause != AT_LIMIT {
            env.services().throttle.failed(client.peer.ip, env.time);
        }
        if self.refusal.disconnect {
            life.end_gracefully();
        }
        record::failed_login(client, &self.user, &self.how, &self.refusal.cause, env);
    }
}

/// A logged-in client. It counts among its user's clients for as long as it exists.
pub(super) struct Identity {
    pub principal: Arc<Principal>,
    pub stats: Arc<UserStats>,
    pub record: Arc<UserRecord>,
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

/// Who a client is, and until when.
#[derive(Default)]
pub(super) struct Login {
    identity: Option<Identity>,
    membership: Option<Membership>,
    policy_version: u64,
    /// Of the policy that the principal last came from.
    stamp: Stamp,
    /// When the time to log in, the token or the user runs out.
    deadline: Option<Instant>,
    has_ever_succeeded: bool,
    wants_recheck: bool,
}

impl Login {
    #[inline]
    pub fn identity(&self) -> Option<&Identity> {
        self.identity.as_ref()
    }

    #[inline]
    pub fn pace(&mut self) -> Option<&mut Pace> {
        self.identity.as_mut()?.pace.as_deref_mut()
    }

    #[inline]
    pub fn principal(&self) -> Option<&Arc<Principal>> {
        self.identity().map(|identity| &identity.principal)
    }

    #[inline]
    pub fn tenancy(&self) -> Option<&Arc<Tenancy>> {
        self.membership.as_ref().map(|member| &member.tenancy)
    }

    pub fn membership(&mut self) -> Option<&mut Membership> {
        self.membership.as_mut()
    }

    #[inline]
    pub fn namespace(&self) -> Option<&Namespace> {
        self.tenancy().map(|tenancy| &tenancy.namespace)
    }

    #[inline]
    pub fn shelf(&self) -> Option<Shelf<'_>> {
        let namespace = self.tenancy().map(|tenancy| &tenancy.scripts);
        Some(self.identity()?.record.scripts.shelf(namespace))
    }

    /// Counts what has been taken from the client, and written to it.
    #[inline]
    pub fn count(&self, requests: u64, bytes_in: usize, bytes_out: usize) {
        let user = (self.identity().map(|one| &one.stats))
            .map(|of| [&of.requests, &of.bytes_in, &of.bytes_out]);
        let shared = self
            .tenancy()
            .map(|of| [&of.requests, &of.bytes_in, &of.bytes_out]);
        for counters in user.into_iter().chain(shared) {
            let amounts = counters
                .into_iter()
                .zip([requests, bytes_in as u64, bytes_out as u64]);
            for (counter, amount) in amounts.filter(|(_, amount)| *amount > 0) {
                counter.fetch_add(amount, Relaxed);
            }
        }
    }

    pub fn user_name(&self) -> &[u8] {
        self.principal().map_or(b"default", |user| user.name())
    }

    pub fn actor(&self, client: &Entry) -> Actor {
        Actor {
            user: self.user_name().into(),
            address: client.address.clone(),
        }
    }

    #[inline]
    pub fn has_ever_succeeded(&self) -> bool {
        self.has_ever_succeeded
    }

    #[inline]
    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// Starts the client off as whoever it is without `AUTH`.
    pub fn greet(
        &mut self,
        certified: Option<&[u8]>,
        client: &Entry,
        life: &mut Life,
        env: &Env<'_>,
    ) {
        (self.policy_version, self.membership) = (env.version, None);
        if (env.services().announcement).is_only_sentinel_for(&client.peer) {
            return;
        }
        // A stranger gains no time by starting over.
        if self.identity.take().is_some() || self.deadline.is_none() {
            self.deadline = env.now.checked_add(env.services().limits.login_timeout);
        }
        let attempt = certified.map(|user| Attempt {
            how: b"tls",
            user,
            password: None,
            new_name: None,
        });
        if attempt.is_none_or(|attempt| self.log_in(attempt, client, life, env).is_err())
            && let Some(admission) = env.policy.greet(&client.peer, env.time)
            && self.assume(admission, client, env)
            // The open `default` user is no login; any other is `trust`.
            && self.user_name() != b"default"
        {
            record::login(client, self.user_name(), b"trust", env);
        }
    }

    /// The error for a request that needs a login.
    pub fn lack(&self, client: &Entry, env: &Env<'_>) -> &'static str {
        match env.policy.greet(&client.peer, env.time) {
            Some(admission) if self.is_at_limit(&admission.principal, env) => TOO_MANY_CONNECTIONS,
            _ => "NOAUTH Authentication required.",
        }
    }

    /// Checks a login under `policy`, with no effect. `name` is the one that the client has then.
    pub fn verify(
        &self,
        policy: &Policy,
        attempt: Attempt<'_>,
        (client, name): (&Entry, &[u8]),
        env: &Env<'_>,
    ) -> Result<Admission, FailedLogin> {
        let tokens = env.services().tokens.load();
        let tokens = tokens.as_deref();
        let credential = match attempt.password {
            Some(secret) => Credential::Password { secret, tokens },
            None => Credential::Certificate,
        };
        let name = attempt.new_name.unwrap_or(name);
        match policy.log_in(attempt.user, credential, &client.peer, name, env.time) {
            Ok(admission) if self.is_at_limit(&admission.principal, env) => Err(AT_LIMIT.into()),
            verdict => verdict,
        }
        .map_err(|refusal| FailedLogin::new(attempt, refusal))
    }

    /// Whether the user has all the connections that they may have, without this one.
    fn is_at_limit(&self, user: &Principal, env: &Env<'_>) -> bool {
        let clients = || env.audit().stats.user(user.name()).clients.load(Relaxed);
        (user.limits().connections).is_some_and(|limit| clients() >= u64::from(limit))
            && self.principal().is_none_or(|own| own.name() != user.name())
    }

    pub fn log_in(
        &mut self,
        attempt: Attempt<'_>,
        client: &Entry,
        life: &mut Life,
        env: &Env<'_>,
    ) -> Result<(), Value> {
        let verdict = self.verify(env.policy, attempt, (client, &client.name()), env);
        let failure = match verdict.map(|admission| self.assume(admission, client, env)) {
            Ok(true) => {
                record::login(client, self.user_name(), attempt.how, env);
                return Ok(());
            }
            Ok(false) => FailedLogin::new(attempt, AT_LIMIT.into()),
            Err(failure) => failure,
        };
        failure.record(client, life, env);
        Err(failure.error())
    }

    /// Becomes the user, unless they have all the connections that they may have.
    fn assume(&mut self, admission: Admission, client: &Entry, env: &Env<'_>) -> bool {
        let stats = env.audit().stats.user(admission.principal.name());
        let is_counted = (self.identity()).is_some_and(|now| Arc::ptr_eq(&now.stats, &stats));
        let others = stats.clients.fetch_add(1, Relaxed);
        let identity = Identity {
            principal: admission.principal.clone(),
            token_ends: admission.token_ends,
            stats,
            record: env.gateway.record_of(admission.principal.name()),
            pace: None,
            request_size: 0,
        };
        let limit = admission.principal.limits().connections;
        if !is_counted && limit.is_some_and(|limit| others >= u64::from(limit)) {
            return false;
        }
        (self.identity, self.has_ever_succeeded) = (Some(identity), true);
        let namespace = admission.principal.namespace();
        if namespace != self.namespace() {
            self.membership = namespace.map(|own| env.gateway.tenancy_of(own).join(client.key.id));
        }
        if admission.principal.learns() {
            (env.gateway.learner).record_login(&admission.principal, env.time);
        }
        self.adopt(admission.principal, env);
        true
    }

    #[inline]
    pub fn follow_policy(&mut self, client: &Entry, life: &mut Life, env: &Env<'_>) {
        if self.policy_version < env.version {
            self.policy_version = env.version;
            if !(self.principal()).is_some_and(|user| env.policy.still_gives(user, self.stamp)) {
                self.reconsider(client, life, env);
            }
        }
    }

    /// True once, at the end of the time to log in, of a token or of the user.
    #[inline]
    pub fn runs_out(&mut self, now: Instant) -> bool {
        self.deadline.take_if(|end| *end <= now).is_some()
    }

    /// Rules may depend on the client's name.
    pub fn rename(&mut self, name: String, client: &Entry, life: &mut Life, env: &Env<'_>) {
        client.details.lock().name = name;
        self.reconsider(client, life, env);
    }

    fn reconsider(&mut self, client: &Entry, life: &mut Life, env: &Env<'_>) {
        let Some(user) = self.principal() else {
            return;
        };
        match env
            .policy
            .principal(user.name(), &client.peer, &client.name())
        {
            Some(same) if Arc::ptr_eq(&same, user) => self.stamp = env.policy.stamp(),
            Some(principal)
                if principal.may_stay() && principal.namespace() == self.namespace() =>
            {
                self.adopt(principal, env);
            }
            _ => life.evict(env.now),
        }
    }

    fn adopt(&mut self, principal: Arc<Principal>, env: &Env<'_>) {
        let Some(identity) = &mut self.identity else {
            return;
        };
        let ends = identity.token_ends.into_iter().chain(principal.expires());
        let left = (ends.min()).map(|end| end.duration_since(env.time).unwrap_or_default());
        self.deadline = left.and_then(|left| env.now.checked_add(left));
        identity.pace = Pace::of(&principal, identity.pace.take(), env);
        identity.request_size = principal.limits().request_size.unwrap_or(usize::MAX);
        (identity.principal, self.stamp) = (principal, env.policy.stamp());
        self.ask_for_recheck();
    }

    /// Has all that the client has going checked against its rights again.
    pub fn ask_for_recheck(&mut self) {
        self.wants_recheck = true;
    }

    #[inline]
    pub fn take_recheck(&mut self) -> bool {
        std::mem::take(&mut self.wants_recheck)
    }
}
