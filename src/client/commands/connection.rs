//! AUTH, HELLO, SELECT, RESET, QUIT, WATCH and UNWATCH.

use std::sync::Arc;

use super::client::checked_name;
use super::{Answer, Plan, Replies, View, accepted, integer, quoting, relay, syntax_error};
use crate::catalog::Command;
use crate::client::identity::Attempt;
use crate::client::session::Modes;
use crate::client::{Conduct, Env, Forwarder, Profile, Session, UpstreamFacts};
use crate::resp::{Frame, Protocol, Request, Value, parse_integer};

struct Hello<'a> {
    protocol: Option<Protocol>,
    credentials: Option<Attempt<'a>>,
    name: Option<&'a [u8]>,
}

impl<'a> Hello<'a> {
    fn parse(request: Request<'a>, facts: &UpstreamFacts) -> Answer<Self> {
        let protocol = match request.get(1).map(parse_integer) {
            None => None,
            Some(Some(2)) => Some(Protocol::Resp2),
            Some(Some(3)) if facts.has_resp3 => Some(Protocol::Resp3),
            Some(Some(_)) => return Err(Value::error("NOPROTO unsupported protocol version")),
            Some(None) => {
                return Err(Value::error(
                    "ERR Protocol version is not an integer or out of range",
                ));
            }
        };
        let (mut credentials, mut name, mut at) = (None, None, 2);
        while at < request.count() {
            if request.is(at, "auth") && at + 2 < request.count() {
                credentials = Some((request.arg(at + 1), request.arg(at + 2)));
                at += 3;
            } else if request.is(at, "setname") && at + 1 < request.count() {
                name = Some(checked_name(request.arg(at + 1), "Client names")?.as_bytes());
                at += 2;
            } else {
                // After AUTH's own two words, a stray one may be half of a password.
                let word = if credentials.is_some() {
                    b"(redacted)"
                } else {
                    request.arg(at)
                };
                return Err(quoting("ERR Syntax error in HELLO option '", word, "'"));
            }
        }
        Ok(Self {
            protocol,
            credentials: credentials.map(|(user, password)| Attempt {
                command: request.arg(0),
                user,
                password: Some(password),
                new_name: name,
            }),
            name,
        })
    }
}

pub(super) fn attempts_login(command: &Command, request: Request<'_>) -> bool {
    match &*command.name {
        "auth" => true,
        "hello" => (2..request.count()).any(|index| request.is(index, "auth")),
        _ => false,
    }
}

fn auth_credentials(request: Request<'_>) -> Answer<Attempt<'_>> {
    let (user, password) = match request.count() {
        2 => (&b"default"[..], request.arg(1)),
        3 => (request.arg(1), request.arg(2)),
        _ => return Err(syntax_error()),
    };
    Ok(Attempt {
        command: request.arg(0),
        user,
        password: Some(password),
        new_name: None,
    })
}

/// `AUTH password` is taken for a mistake where `default` needs none.
fn is_needless_auth(request: Request<'_>, policy: &crate::acl::Policy) -> bool {
    request.count() == 2 && policy.default_has_no_password()
}

pub fn named_database(select: Request<'_>) -> Option<u32> {
    parse_integer(select.arg(1))?.try_into().ok()
}

pub fn database_to_select(select: Request<'_>, facts: &UpstreamFacts) -> Answer<u32> {
    if i32::try_from(integer(select.arg(1))?).is_err() {
        let error = "ERR value is out of range, value must between -2147483648 and 2147483647";
        return Err(Value::error(error));
    }
    let db = named_database(select).filter(|db| *db < facts.databases);
    db.ok_or_else(|| Value::error("ERR DB index is out of range"))
}

impl Session {
    fn facts(&self, env: &Env<'_>) -> Answer<Arc<UpstreamFacts>> {
        env.gateway
            .facts
            .load_full()
            .ok_or_else(|| self.survey_error())
    }

    pub(super) fn plan_connection(
        &self,
        command: &Command,
        request: Request<'_>,
        view: &mut View<'_>,
        env: &Env<'_>,
    ) -> Answer<Plan> {
        Ok(match &*command.name {
            "auth" if view.in_transaction && !is_needless_auth(request, &view.policy) => {
                view.log_in(auth_credentials(request)?, env)?;
                Plan::LOCAL
            }
            "hello" => self.plan_hello(request, view, env)?,
            "select" if view.in_transaction => {
                let db = database_to_select(request, &*self.facts(env)?)?;
                match std::mem::replace(&mut view.db, db) == db {
                    true => Plan::LOCAL,
                    false => Plan::forward(request).on_own(Conduct::Plain),
                }
            }
            "watch" => Plan::forward(request).on_own(Conduct::Watch),
            _ => Plan::LOCAL,
        })
    }

    /// The upstream must hear of a new protocol at once if replies or pushes in it will follow.
    fn plan_hello(&self, request: Request<'_>, view: &mut View<'_>, env: &Env<'_>) -> Answer<Plan> {
        if !view.in_transaction && !self.gets_pushes() {
            return Ok(Plan::LOCAL);
        }
        let hello = Hello::parse(request, &*self.facts(env)?)?;
        let protocol = hello.protocol.unwrap_or(view.protocol);
        if protocol != view.protocol && env.services().is_cluster {
            return Err(Value::error(
                "ERR over a Cluster, the protocol cannot change in a transaction or a subscription",
            ));
        }
        match hello.credentials.map(|attempt| view.log_in(attempt, env)) {
            Some(Err(error)) if view.in_transaction => return Err(error),
            // Finishing fails likewise, and records it.
            Some(Err(_)) => return Ok(Plan::LOCAL),
            _ => {}
        }
        if let Some(name) = hello.name {
            view.rename(name);
        }
        Ok(
            match std::mem::replace(&mut view.protocol, protocol) == protocol {
                true => Plan::LOCAL,
                false => Plan::send(&[b"HELLO", request.arg(1)]).on_own(Conduct::Plain),
            },
        )
    }

    pub(super) fn finish_connection(
        &mut self,
        command: &Command,
        request: Request<'_>,
        replies: Replies<'_>,
        env: &Env<'_>,
        upstream: &mut dyn Forwarder,
    ) -> Answer {
        match &*command.name {
            "auth" if is_needless_auth(request, env.policy) => {
                return Err(Value::error(
                    "ERR AUTH <password> called without any password configured for the default \
                     user. Are you sure your configuration is correct?",
                ));
            }
            "auth" => self.log_in(auth_credentials(request)?, env)?,
            "hello" => return self.hello(request, replies, env, upstream),
            "select" => {
                accepted(replies)?;
                let db = database_to_select(request, &*self.facts(env)?)?;
                if !replies.is_empty() {
                    upstream.own_changed(&|profile| profile.db = db);
                }
                self.profile.db = db;
                self.check_standing_rights(env);
            }
            "watch" => {
                if accepted(replies).is_err() {
                    self.watched = self.watched.saturating_sub(request.count() - 1);
                }
                return Ok(relay(replies));
            }
            "unwatch" => self.unwatch(upstream),
            "quit" => self.end_gracefully(),
            "reset" => return Ok(self.reset(env, upstream)),
            "ping" if request.count() > 2 => {
                return Err(Value::error(
                    "ERR wrong number of arguments for 'ping' command",
                ));
            }
            // Only a RESP2 subscriber's PING comes here.
            "ping" => return Ok(Value::strings([b"pong", request.arg(1)])),
            name => {
                return Err(Value::error(format!(
                    "ERR {} without MULTI",
                    name.to_uppercase()
                )));
            }
        }
        Ok(Value::OK)
    }

    fn hello(
        &mut self,
        request: Request<'_>,
        replies: Replies<'_>,
        env: &Env<'_>,
        upstream: &mut dyn Forwarder,
    ) -> Answer {
        let facts = self.facts(env)?;
        let hello = Hello::parse(request, &facts)?;
        let protocol = hello.protocol.unwrap_or(self.profile.protocol);
        if accepted(replies)? != Frame(&[]) {
            upstream.own_changed(&|profile| profile.protocol = protocol);
            // Pushes come in the new protocol now, whatever becomes of the login.
            self.profile.protocol = protocol;
        }
        if let Some(credentials) = hello.credentials {
            self.log_in(credentials, env)?;
        }
        if self.identity.is_none() {
            return Err(Value::error(
                "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
                 HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client \
                 and select the RESP protocol version at the same time",
            ));
        }
        if let Some(name) = hello.name {
            self.set_name(name, env)?;
        }
        self.profile.protocol = protocol;
        Ok(Value::fields([
            ("server", Value::bulk(&facts.server)),
            ("version", Value::bulk(&facts.version)),
            ("proto", Value::Integer(protocol as i64)),
            ("id", Value::count(self.entry.key.id)),
            ("mode", Value::bulk(&facts.mode)),
            ("role", Value::bulk(&facts.role)),
            ("modules", facts.modules.clone()),
        ]))
    }

    fn reset(&mut self, env: &Env<'_>, upstream: &mut dyn Forwarder) -> Value {
        upstream.release_own();
        self.unmute();
        self.transaction = None;
        self.watched = 0;
        self.subscriptions = Default::default();
        self.modes &= Modes::HAS_WRITTEN | Modes::HAS_LOGGED_IN;
        self.profile = Profile::default();
        let mut details = self.entry.details.lock();
        details.name.clear();
        details.redirect = None;
        drop(details);
        self.greet(None, env);
        Value::Status("RESET")
    }
}
