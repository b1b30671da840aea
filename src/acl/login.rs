//! Who may log in, with what, and from where.

use std::sync::Arc;
use std::time::SystemTime;

use super::policy::DEFAULT_USER;
use super::rules::{Client, User};
use super::{Peer, Policy, Principal, TokenKeys};

/// What a client shows to log in.
#[derive(Clone, Copy)]
pub enum Credential<'a> {
    /// A password, or for a `jwt` user a token.
    Password {
        secret: &'a [u8],
        tokens: Option<&'a TokenKeys>,
    },
    /// The caller has verified a client certificate that names the user.
    Certificate,
}

/// Who a client has turned out to be.
pub struct Admission {
    pub principal: Arc<Principal>,
    pub token_ends: Option<SystemTime>,
}

/// Why a login has failed.
#[derive(Debug)]
pub struct LoginRefusal {
    /// For the audit log. The client must learn no more than `WRONGPASS`.
    pub cause: String,
    pub disconnect: bool,
}

impl From<&str> for LoginRefusal {
    fn from(cause: &str) -> Self {
        Self {
            cause: cause.into(),
            disconnect: false,
        }
    }
}

impl Policy {
    /// Who a new connection is without `AUTH`.
    pub fn greet(&self, peer: &Peer, now: SystemTime) -> Option<Admission> {
        let describes = self.rules.describing(Client {
            user_name: b"",
            user: None,
            peer,
            name: b"",
        });
        let trusted = self.rules.trusts.iter().find(|(who, _)| describes(who));
        let name = match trusted {
            Some((_, name)) => name,
            None if self.default_has_no_password() => DEFAULT_USER,
            None => return None,
        };
        Some(Admission {
            principal: self.admit(name, peer, b"", now).ok()?,
            token_ends: None,
        })
    }

    pub fn log_in(
        &self,
        user: &[u8],
        credential: Credential<'_>,
        peer: &Peer,
        client_name: &[u8],
        now: SystemTime,
    ) -> Result<Admission, LoginRefusal> {
        let token_ends = match credential {
            Credential::Password { secret, tokens } => self.verify(user, secret, tokens, now)?,
            Credential::Certificate => None,
        };
        Ok(Admission {
            principal: self.admit(user, peer, client_name, now)?,
            token_ends,
        })
    }

    /// Returns when the token ends, if `secret` is one.
    fn verify(
        &self,
        name: &[u8],
        secret: &[u8],
        tokens: Option<&TokenKeys>,
        now: SystemTime,
    ) -> Result<Option<SystemTime>, &'static str> {
        let user = self.users.get(name).map(Arc::as_ref);
        let is_right = User::has_password(user, secret);
        match (user.ok_or("no such user")?, tokens) {
            (user, _) if is_right || user.nopass => Ok(None),
            (user, Some(keys)) if user.jwt => keys.verify(secret, name, now).map(Some),
            (user, None) if user.jwt => Err("wrong password, and no key for tokens is set"),
            _ => Err("wrong password"),
        }
    }

    fn admit(
        &self,
        name: &[u8],
        peer: &Peer,
        client_name: &[u8],
        now: SystemTime,
    ) -> Result<Arc<Principal>, LoginRefusal> {
        let principal = self
            .principal(name, peer, client_name)
            .ok_or("no such user")?;
        match principal.barrier() {
            _ if !principal.user().enabled => Err("the user is off".into()),
            _ if principal.expires().is_some_and(|end| end <= now) => {
                Err("the user has expired".into())
            }
            Some(barrier) => Err(LoginRefusal {
                cause: barrier.cause.clone(),
                disconnect: barrier.disconnect,
            }),
            None => Ok(principal),
        }
    }
}
