//! AUTH, HELLO, SELECT, RESET, QUIT, WATCH and UNWATCH.

use super::arguments::{checked_name, integer, quoting, syntax_error};
use crate::acl::Policy;
use crate::catalog::{Command, ConnectionVerb, TransactionVerb, Verb};
use crate::client::forward::{Exchange, LinkState};
use crate::client::gateway::UpstreamFacts;
use crate::client::login::Attempt;
use crate::client::plan::{Answer, Execution, Plan, accepted};
use crate::client::view::View;
use crate::resp::{Protocol, Request, Value, parse_integer};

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
                checked_name(request.arg(at + 1), "Client names")?;
                name = Some(request.arg(at + 1));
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
                how: request.arg(0),
                user,
                password: Some(password),
                new_name: name,
            }),
            name,
        })
    }
}

pub fn attempts_login(command: &Command, request: Request<'_>) -> bool {
    let has_auth = || (2..request.count()).any(|index| request.is(index, "auth"));
    command.verb == Verb::Connection(ConnectionVerb::Auth)
        || (command.verb == Verb::Connection(ConnectionVerb::Hello) && has_auth())
}

fn auth_credentials<'a>(request: Request<'a>, policy: &Policy) -> Answer<Attempt<'a>> {
    let (user, password) = match request.count() {
        2 if policy.default_has_no_password() => {
            return Err(Value::error(
                "ERR AUTH <password> called without any password configured for the default \
                 user. Are you sure your configuration is correct?",
            ));
        }
        2 => (&b"default"[..], request.arg(1)),
        3 => (request.arg(1), request.arg(2)),
        _ => return Err(syntax_error()),
    };
    Ok(Attempt {
        how: request.arg(0),
        user,
        password: Some(password),
        new_name: None,
    })
}

pub fn database_to_select(select: Request<'_>, databases: u32) -> Answer<u32> {
    let error = "ERR value is out of range, value must between -2147483648 and 2147483647";
    let db = i32::try_from(integer(select.arg(1))?).map_err(|_| Value::error(error))?;
    let db = u32::try_from(db).ok().filter(|db| *db < databases);
    db.ok_or_else(|| Value::error("ERR DB index is out of range"))
}

pub(super) fn plan(
    verb: ConnectionVerb,
    request: Request<'_>,
    view: &mut View<'_>,
) -> Answer<Plan> {
    Ok(match verb {
        ConnectionVerb::Auth => {
            if view.in_transaction {
                view.log_in(auth_credentials(request, &view.policy)?)?;
            }
            Plan::local().then(|run| {
                let attempt = auth_credentials(run.request, run.env.policy)?;
                run.login.log_in(attempt, run.client, run.life, run.env)?;
                Ok(Value::OK)
            })
        }
        ConnectionVerb::Hello => {
            let facts = view.facts()?;
            announce_protocol(request, &facts, view)?.then(move |run| hello(run, &facts))
        }
        ConnectionVerb::Quit => Plan::local().then(|run| {
            run.life.end_gracefully();
            Ok(Value::OK)
        }),
        ConnectionVerb::Reset => Plan::local().then(|run| Ok(reset(run))),
        ConnectionVerb::Select => {
            let db = database_to_select(request, view.facts()?.databases)?;
            // Outside a transaction, the next request finds a link that is in the database.
            let plan = match std::mem::replace(&mut view.db, db) != db && view.in_transaction {
                true => Plan::forward(request).on_own(Exchange::Prompt),
                false => Plan::local(),
            };
            plan.then(move |run| {
                // What follows in the transaction was checked for the other database.
                accepted(run.answers).inspect_err(|_| run.life.abort(run.env.now))?;
                if !run.answers.is_empty() {
                    run.upstream.own_changed(&|link| link.db = db);
                }
                run.state.link.db = db;
                run.login.ask_for_recheck();
                Ok(Value::OK)
            })
        }
    })
}

/// For the commands of transactions, apart from what the session does with an open one.
pub(super) fn plan_watching(verb: TransactionVerb, request: Request<'_>) -> Answer<Plan> {
    match verb {
        TransactionVerb::Watch => Ok(Plan::forward(request).on_own(Exchange::Watch).then(|run| {
            let keys = run.request.count() - 1;
            let undo = |_: &Value| run.state.watched = run.state.watched.saturating_sub(keys);
            accepted(run.answers).inspect_err(undo).map(|_| Value::OK)
        })),
        TransactionVerb::Unwatch => Ok(Plan::local().then(|run| {
            run.state.unwatch(run.upstream);
            Ok(Value::OK)
        })),
        TransactionVerb::Discard => Err(Value::error("ERR DISCARD without MULTI")),
        TransactionVerb::Exec => Err(Value::error("ERR EXEC without MULTI")),
        TransactionVerb::Multi => Err(Value::error("ERR MULTI calls can not be nested")),
    }
}

/// The upstream must hear of a new protocol at once if replies or pushes in it will follow.
fn announce_protocol(
    request: Request<'_>,
    facts: &UpstreamFacts,
    view: &mut View<'_>,
) -> Answer<Plan> {
    if !view.in_transaction && !view.state.gets_pushes() {
        return Ok(Plan::local());
    }
    let hello = Hello::parse(request, facts)?;
    let protocol = hello.protocol.unwrap_or(view.protocol);
    if protocol != view.protocol {
        (view.env.services().abilities.switching_protocol).map_err(Value::error)?;
    }
    match hello.credentials.map(|attempt| view.log_in(attempt)) {
        Some(Err(error)) if view.in_transaction => return Err(error),
        // It fails likewise when it runs, and is recorded then.
        Some(Err(_)) => return Ok(Plan::local()),
        _ => {}
    }
    hello.name.inspect(|name| view.rename(name));
    Ok(
        match std::mem::replace(&mut view.protocol, protocol) == protocol {
            true => Plan::local(),
            false => Plan::send(&[request.arg(0), request.arg(1)]).on_own(Exchange::Prompt),
        },
    )
}

fn hello(run: &mut Execution<'_>, facts: &UpstreamFacts) -> Answer {
    let hello = Hello::parse(run.request, facts)?;
    let protocol = hello.protocol.unwrap_or(run.state.link.protocol);
    if !accepted(run.answers)?.0.is_empty() {
        run.upstream.own_changed(&|link| link.protocol = protocol);
        // Pushes come in the new protocol now, whatever becomes of the login.
        run.state.link.protocol = protocol;
    }
    if let Some(attempt) = hello.credentials {
        run.login.log_in(attempt, run.client, run.life, run.env)?;
    }
    if run.login.identity().is_none() {
        return Err(Value::error(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
             HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and \
             select the RESP protocol version at the same time",
        ));
    }
    if let Some(name) = hello.name.map(String::from_utf8_lossy) {
        run.login.rename(name.into(), run.client, run.life, run.env);
    }
    run.state.link.protocol = protocol;
    Ok(Value::fields([
        ("server", Value::bulk(&facts.server)),
        ("version", Value::bulk(&facts.version)),
        ("proto", Value::Integer(protocol as i64)),
        ("id", Value::count(run.client.key.id)),
        ("mode", Value::bulk(&facts.mode)),
        ("role", Value::bulk(&facts.role)),
        ("modules", facts.modules.clone()),
    ]))
}

fn reset(run: &mut Execution<'_>) -> Value {
    run.upstream.release_own();
    run.replies.switch_on();
    run.state.keep_only_settings();
    run.state.link = LinkState::default();
    let mut details = run.client.details.lock();
    (details.name, details.redirect) = (String::new(), None);
    drop(details);
    run.login.greet(None, run.client, run.life, run.env);
    Value::Status("RESET")
}
