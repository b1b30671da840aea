//! CLIENT: about the proxy's clients, never about its links to the upstream.

use super::arguments::{checked_name, either, help, integer, quoting};
use super::client_filter::{Filter, Purpose};
use crate::catalog::{ClientVerb, Command, Unresolved};
use crate::client::forward::{Exchange, Interrupt};
use crate::client::gateway::Env;
use crate::client::job::Job;
use crate::client::login::Login;
use crate::client::plan::{Answer, Execution, Outcome, Plan};
use crate::client::registry::Entry;
use crate::client::state::Modes;
use crate::client::view::View;
use crate::resp::{Request, Value};

/// Roughly the length of a line of `CLIENT LIST`, without the names in it.
const LINE_BYTES: usize = 512;

pub(super) fn plan(
    verb: ClientVerb,
    command: &Command,
    request: Request<'_>,
    view: &mut View<'_>,
) -> Answer<Plan> {
    let (local, forward) = (Plan::local(), || {
        Plan::forward(request).on_own(Exchange::Prompt)
    });
    Ok(match verb {
        // Never forwarded: the upstream's redirects would lead around the proxy.
        ClientVerb::Capa => setting(|run| {
            let handles = (2..run.request.count()).any(|index| run.request.is(index, "redirect"));
            run.client.details.lock().handles_redirects |= handles;
        }),
        ClientVerb::GetName => local.then(|run| {
            let name = Some(run.client.name()).filter(|name| !name.is_empty());
            Ok(name.map_or(Value::Null, Value::Bulk))
        }),
        ClientVerb::Help => local.then(|_| Ok(help(include_str!("client_help.txt")))),
        ClientVerb::Id => Plan::answer(Value::count(view.client.key.id)),
        ClientVerb::ImportSource => forward().noting(|run| run.state.modes |= Modes::OPAQUE),
        ClientVerb::Info => local.then(|run| Ok(Value::Text(line(run.client, run.env).into()))),
        ClientVerb::Kill => local.then(|run| kill(run.request, run.client, run.login, run.env)),
        ClientVerb::List => local.then(|run| list(run.request, run.client, run.login, run.env)),
        ClientVerb::NoEvict => {
            let is_on = either(request, 2, "on", "off")?;
            setting(move |run| run.state.modes.set(Modes::NO_EVICT, is_on))
        }
        ClientVerb::NoTouch => {
            let is_on = either(request, 2, "on", "off")?;
            setting(move |run| run.state.link.no_touch = is_on)
        }
        ClientVerb::Pause => forward().noting(|run| {
            let time = integer(run.request.arg(2)).map_or(0, i64::unsigned_abs);
            (run.env.gateway).pause(time, !run.request.is(3, "write"), run.env.now);
        }),
        ClientVerb::Reply if request.is(2, "on") => setting(|run| run.replies.unmute()),
        ClientVerb::Reply => {
            let for_good = either(request, 2, "off", "skip")?;
            local.then(move |run| {
                run.replies.mute(for_good);
                Ok(Value::NOTHING)
            })
        }
        ClientVerb::SetInfo => {
            let is_name = either(request, 2, "lib-name", "lib-ver")
                .map_err(|_| quoting("ERR Unrecognized option '", request.arg(2), "'"))?;
            let value = checked_name(request.arg(3), &String::from_utf8_lossy(request.arg(2)))?;
            setting(move |run| match is_name {
                true => run.client.details.lock().lib_name = value,
                false => run.client.details.lock().lib_version = value,
            })
        }
        ClientVerb::SetName => {
            let name = checked_name(request.arg(2), "Client names")?;
            view.rename(name.as_bytes());
            setting(|run| run.login.rename(name, run.client, run.life, run.env))
        }
        ClientVerb::Unblock => local.then(|run| unblock(run.request, run.login, run.env)),
        ClientVerb::Unpause => forward().noting(|run| run.env.gateway.unpause()),
        ClientVerb::Unknown => {
            let family = (command.parent).map_or(command, |id| view.policy.catalog().command(id));
            Plan::answer(Value::Error(
                Unresolved::UnknownSubcommand(family).message(request),
            ))
        }
    })
}

fn setting(set: impl FnOnce(&mut Execution<'_>) + Send + 'static) -> Plan {
    Plan::local().then(|run| {
        set(run);
        Ok(Value::OK)
    })
}

fn line(client: &Entry, env: &Env<'_>) -> String {
    client.describe(env.policy.catalog(), env.now) + "\n"
}

fn list(request: Request<'_>, asker: &Entry, login: &Login, env: &Env<'_>) -> Answer {
    let clients =
        Filter::parse(request, Purpose::List, login, env)?.select(asker.key.id, login, env);
    let sizes = clients
        .iter()
        .map(|one| LINE_BYTES + one.details.lock().footprint());
    let is_affordable = asker.memory.take(2 * sizes.sum::<usize>());
    let lines = clients
        .iter()
        .filter(|_| is_affordable)
        .map(|one| line(one, env));
    Ok(Value::Text(lines.collect::<String>().into()))
}

fn kill(request: Request<'_>, asker: &Entry, login: &Login, env: &Env<'_>) -> Answer<Outcome> {
    let is_old_form = request.count() == 3;
    let filter = match is_old_form {
        true => Filter::by_address(request.arg(2)),
        false => Filter::parse(request, Purpose::Kill, login, env)?,
    };
    let clients = filter.select(asker.key.id, login, env);
    let reply = match (is_old_form, clients.len()) {
        (true, 0) => return Err(Value::error("ERR No such client")),
        (true, _) => Value::OK,
        (false, count) => Value::count(count),
    };
    let keys = clients.iter().map(|client| client.key).collect();
    Ok(Outcome::Job(Job::Kill(keys, reply)))
}

fn unblock(request: Request<'_>, login: &Login, env: &Env<'_>) -> Answer<Outcome> {
    let as_error = request.count() == 4
        && either(request, 3, "error", "timeout")
            .map_err(|_| Value::error("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR"))?;
    let how = match as_error {
        true => Interrupt::AsError,
        false => Interrupt::AsTimeout,
    };
    let is_in_reach = |client: &Entry| {
        (login.namespace()).is_none_or(|own| client.details.lock().namespace.as_ref() == Some(own))
    };
    let client = env.gateway.registry.get(integer(request.arg(2))?);
    Ok(match client.filter(|client| is_in_reach(client)) {
        Some(client) => Outcome::Job(Job::Unblock(client.key, how)),
        None => Value::Integer(0).into(),
    })
}
