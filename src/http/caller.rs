//! Who is calling the API, and whether the matching Redis commands would be theirs to run.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::request::Parts;
use base64::prelude::{BASE64_STANDARD, Engine};
use bstr::ByteSlice;

use super::connections::Remote;
use super::sessions::Credentials;
use super::{Bulk, Context, Failure, Site};
use crate::acl::{
    Credential, Denial, Finding, LoginRefusal, Namespace, Policy, Principal, Reason, Refused,
    RefusedKind,
};
use crate::audit::{self, Actor, Event, Refusal, Replay, STALE, printable};
use crate::catalog::Command;
use crate::resp::OwnedRequest;
use crate::store::{self, PauseGate};

/// Requests such as `ACL LOG`, all of which a caller must be allowed.
pub(super) type Needs = &'static [&'static str];

/// The user behind an HTTP request.
pub(super) struct Caller {
    site: Arc<Site>,
    remote: Remote,
    pub credentials: Arc<Credentials>,
    /// What this request is decided under.
    pub policy: Arc<Policy>,
    principal: Arc<Principal>,
    session: Option<String>,
}

impl FromRequestParts<Arc<Site>> for Caller {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, site: &Arc<Site>) -> Result<Self, Failure> {
        let header = parts.headers.get("authorization");
        let header = header.and_then(|value| value.to_str().ok()?.split_once(' '));
        let (Some(remote), Some((scheme, value))) = (parts.extensions.get::<Remote>(), header)
        else {
            return Err(unauthorized("Log in first."));
        };
        let (site, remote) = (site.clone(), remote.clone());
        if scheme.eq_ignore_ascii_case("bearer") {
            PauseGate::default()
                .pass(&site.context.audit.stats.standing)
                .await;
            return Self::resume(site, remote, value);
        }
        let decoded = BASE64_STANDARD.decode(value).unwrap_or_default();
        match decoded.split_once_str(":") {
            Some((user, secret)) if scheme.eq_ignore_ascii_case("basic") => {
                let (user, secret) = (user.to_vec(), secret.to_vec());
                Self::log_in(site, remote, Credentials { user, secret }).await
            }
            _ => Err(unauthorized(
                "The Authorization header must be Basic or Bearer.",
            )),
        }
    }
}

impl Caller {
    /// As `AUTH`: throttled, checked against the address rules, and recorded.
    pub async fn log_in(
        site: Arc<Site>,
        remote: Remote,
        credentials: Credentials,
    ) -> Result<Self, Failure> {
        let Context {
            throttle,
            audit,
            writer,
            ..
        } = &site.context;
        tokio::time::sleep(throttle.delay(remote.peer.ip, 1, SystemTime::now())).await;
        PauseGate::default().pass(&audit.stats.standing).await;
        let (credentials, policy) = (Arc::new(credentials), writer.cell().load());
        let mut event = event(&policy, &credentials.user, &remote, "auth");
        match Self::verified(&site, &remote, &credentials, policy.clone()) {
            Ok(caller) => {
                audit.logged_in(event);
                Ok(caller)
            }
            Err(refusal) => {
                throttle.failed(remote.peer.ip, event.time);
                (event.object, event.rule) = (b"auth", &refusal.cause);
                audit.refused(Refusal {
                    known_user: policy.has_user(&credentials.user),
                    ..refusal_of(event, Reason::Auth, &RefusedKind::Login.nameless())
                });
                Err(unauthorized(
                    "Wrong user name or password, or the user may not log in.",
                ))
            }
        }
    }

    fn resume(site: Arc<Site>, remote: Remote, token: &str) -> Result<Self, Failure> {
        let ended = || unauthorized("The session has ended. Log in again.");
        let credentials = site
            .sessions
            .resume(token, Instant::now())
            .ok_or_else(ended)?;
        let policy = site.context.writer.cell().load();
        let Ok(mut caller) = Self::verified(&site, &remote, &credentials, policy) else {
            site.sessions.end(token);
            return Err(ended());
        };
        caller.session = Some(token.to_owned());
        Ok(caller)
    }

    fn verified(
        site: &Arc<Site>,
        remote: &Remote,
        credentials: &Arc<Credentials>,
        policy: Arc<Policy>,
    ) -> Result<Self, LoginRefusal> {
        Ok(Self {
            principal: verify(&site.context, &policy, credentials, remote)?,
            policy,
            site: site.clone(),
            remote: remote.clone(),
            credentials: credentials.clone(),
            session: None,
        })
    }

    pub fn log_out(&self) {
        if let Some(token) = &self.session {
            self.site.sessions.end(token);
        }
    }

    pub fn context(&self) -> &Context {
        &self.site.context
    }

    pub fn bulk(&self) -> Arc<Bulk> {
        self.site.bulk.clone()
    }

    /// A command that is permitted in a namespace shows only what is inside, and so must its call.
    pub fn namespace(&self) -> Option<&Namespace> {
        self.principal.namespace()
    }

    pub fn actor(&self) -> Actor {
        Actor {
            user: self.principal.name().clone(),
            address: self.remote.address.clone(),
        }
    }

    /// Refuses, and records, as if the caller had sent those requests.
    pub fn require(&self, needs: Needs) -> Result<(), Failure> {
        self.require_even_if_stale(needs)?;
        let standing = &self.context().audit.stats.standing;
        let Some(last) = standing.confirmation().filter(|_| standing.is_stale()) else {
            return Ok(());
        };
        let (revision, seconds) = (last.revision, store::now().since(last.at).as_secs());
        let message =
            format!("Refused: {STALE}. Revision {revision} was confirmed {seconds} s ago.");
        Err(Failure::new(StatusCode::SERVICE_UNAVAILABLE, message))
    }

    pub fn require_even_if_stale(&self, needs: Needs) -> Result<(), Failure> {
        let audit = &self.context().audit;
        for need in needs {
            let (command, request) = resolve(&self.policy, need)?;
            let mut event = event(
                &self.policy,
                self.principal.name(),
                &self.remote,
                &command.name,
            );
            match decide(&self.principal, command, &request) {
                Ok(None) => {}
                Ok(Some(finding)) => {
                    event.rule = &finding.rule;
                    audit.allowed(event);
                }
                Err(denial) => {
                    (event.object, event.rule) = (&denial.object, &denial.rule);
                    let replay =
                        Replay::of(command, request.as_request(), &self.remote.peer, b"", 0);
                    audit.refused(Refusal {
                        replay,
                        ..refusal_of(event, denial.reason, &denial.refused)
                    });
                    if denial.disconnect {
                        self.log_out();
                    }
                    return Err(Failure::new(
                        StatusCode::FORBIDDEN,
                        printable(&denial.error()),
                    ));
                }
            }
        }
        Ok(())
    }

    /// Whether the caller could log in under `policy` and send those requests. Records nothing.
    pub fn could(&self, policy: &Policy, needs: Needs) -> bool {
        verify(self.context(), policy, &self.credentials, &self.remote).is_ok_and(|principal| {
            needs.iter().all(|need| {
                let allowed = |(command, request)| decide(&principal, command, &request).is_ok();
                resolve(policy, need).is_ok_and(allowed)
            })
        })
    }
}

fn verify(
    context: &Context,
    policy: &Policy,
    Credentials { user, secret }: &Credentials,
    remote: &Remote,
) -> Result<Arc<Principal>, LoginRefusal> {
    let tokens = context.tokens.load();
    let tokens = tokens.as_deref();
    let credential = Credential::Password { secret, tokens };
    let login = policy.log_in(user, credential, &remote.peer, b"", SystemTime::now())?;
    Ok(login.principal)
}

fn resolve<'p>(policy: &'p Policy, need: &str) -> Result<(&'p Command, OwnedRequest), Failure> {
    let request = OwnedRequest::from_args(&need.split(' ').collect::<Vec<_>>());
    match policy.catalog().resolve(request.as_request()) {
        Ok(command) => Ok((command, request)),
        Err(_) => Err(Failure::new(
            StatusCode::FORBIDDEN,
            format!("{need} is no command."),
        )),
    }
}

/// Gives the `audit` rule that matched, if one did. `shadow` opens nothing here.
fn decide(
    principal: &Principal,
    command: &Command,
    request: &OwnedRequest,
) -> Result<Option<Finding>, Denial> {
    let permit = principal.decide(command, request.as_request(), 0)?;
    match permit.shadowed() {
        Some(denial) => Err(denial.clone()),
        None => Ok(permit.audited().cloned()),
    }
}

fn event<'a>(
    policy: &'a Policy,
    user: &'a [u8],
    remote: &'a Remote,
    command: &'a str,
) -> Event<'a> {
    Event {
        namespace: policy.namespace_of(user),
        time: SystemTime::now(),
        user,
        address: &remote.address,
        command,
        object: b"",
        rule: "",
    }
}

fn refusal_of<'a>(event: Event<'a>, reason: Reason, refused: &'a Refused) -> Refusal<'a> {
    Refusal {
        event,
        reason,
        refused,
        context: audit::Context::TopLevel,
        client_info: format!(
            "id=0 addr={} cmd={} lib-name=console",
            event.address, event.command
        ),
        shadow: false,
        known_user: true,
        is_request: false,
        replay: None,
    }
}

/// Without `WWW-Authenticate`: a browser would keep Basic credentials and send them unasked.
fn unauthorized(message: &str) -> Failure {
    Failure::new(StatusCode::UNAUTHORIZED, message)
}
