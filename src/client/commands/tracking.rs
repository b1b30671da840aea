//! Client-side caching: CLIENT TRACKING, CACHING, GETREDIR and TRACKINGINFO.
//!
//! The upstream tracks the client's own link. `REDIRECT` names one of the proxy's clients, and is
//! translated to the upstream's id for that client's own link.

use std::hash::{BuildHasher, RandomState};

use super::arguments::{either, integer, syntax_error};
use crate::acl::{Denial, Principal};
use crate::catalog::{Command, CommandId, TrackingVerb};
use crate::client::edit::{Edit, FILLER, WITHHELD, without_quoted_prefixes};
use crate::client::forward::Exchange;
use crate::client::gateway::Env;
use crate::client::job::Job;
use crate::client::plan::{Answer, Plan, accepted};
use crate::client::prerequisites::Question;
use crate::client::record;
use crate::client::registry::ClientKey;
use crate::client::state::Modes;
use crate::client::view::View;
use crate::resp::{OwnedRequest, Request, Value};

#[derive(Default)]
struct Switch<'a> {
    is_on: bool,
    is_broadcast: bool,
    redirect: Option<i64>,
    prefixes: Vec<&'a [u8]>,
    flags: Vec<&'a [u8]>,
}

impl<'a> Switch<'a> {
    fn parse(request: Request<'a>) -> Answer<Self> {
        let (mut switch, mut options) = (Self::default(), 3..request.count());
        while let Some(at) = options.next() {
            let is = |word: &&str| request.is(at, word);
            if ["bcast", "optin", "optout", "noloop"].iter().any(is) {
                switch.is_broadcast |= is(&"bcast");
                switch.flags.push(request.arg(at));
                continue;
            }
            let value = request.arg(options.next().ok_or_else(syntax_error)?);
            if !either(request, at, "redirect", "prefix")? {
                switch.prefixes.push(value);
            } else if switch.redirect.replace(integer(value)?).is_some() {
                return Err(Value::error(
                    "ERR A client can only redirect to a single other client",
                ));
            }
        }
        switch.is_on = either(request, 2, "on", "off")?;
        Ok(switch)
    }
}

pub(super) fn question(
    request: Request<'_>,
    user: &Principal,
    env: &Env<'_>,
) -> Option<(Question, Job)> {
    env.services().abilities.tracking.ok()?;
    let id = Switch::parse(request).ok()?.redirect?;
    Some((Question::LinkOf(id), Job::Pin(target(id, user, env)?)))
}

/// One tenant may not make pushes appear on another's connection.
fn target(id: i64, user: &Principal, env: &Env<'_>) -> Option<ClientKey> {
    let target = env.gateway.registry.get(id)?;
    let details = target.details.lock();
    let is_own = match user.namespace() {
        Some(namespace) => details.namespace.as_ref() == Some(namespace),
        None => details.user.as_ref() == Some(user.name()),
    };
    (is_own || !user.is_confined()).then_some(target.key)
}

pub(super) fn plan(
    verb: TrackingVerb,
    command: &Command,
    request: Request<'_>,
    view: &mut View<'_>,
) -> Answer<Plan> {
    let forward = || Plan::forward(request).on_own(Exchange::Prompt);
    Ok(match verb {
        TrackingVerb::Switch => switch(command, request, view)?,
        TrackingVerb::GetRedir => {
            Plan::local().then(|run| Ok(Value::Integer(run.client.details.lock().redirect_id())))
        }
        TrackingVerb::Caching if view.is_tracking => forward(),
        TrackingVerb::Caching => Plan::answer(Value::error(
            "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN \
             or OPTOUT mode enabled",
        )),
        TrackingVerb::Info if view.is_tracking => forward().edited(Edit::TrackingInfo),
        TrackingVerb::Info => Plan::answer(Value::fields([
            ("flags", Value::Set(vec![Value::bulk("off")])),
            ("redirect", Value::Integer(-1)),
            ("prefixes", Value::Array(Vec::new())),
        ])),
    })
}

fn refuse(id: CommandId, denial: Denial) -> Plan {
    Plan::local().then(move |run| {
        let command = run.env.policy.catalog().command(id);
        let attempt = (command, run.request, run.state.link.db);
        record::refusal(run.client, &denial, false, attempt, run.env);
        Ok(Value::Error(denial.error()))
    })
}

fn switch(command: &Command, request: Request<'_>, view: &mut View<'_>) -> Answer<Plan> {
    let switch = Switch::parse(request)?;
    let Switch {
        is_on,
        is_broadcast,
        redirect,
        ..
    } = switch;
    if is_on {
        (view.env.services().abilities.tracking).map_err(Value::error)?;
    }
    let user = view.principal.as_ref();
    let databases = view.env.gateway.databases();
    if is_on && is_broadcast {
        let user = user.ok_or_else(|| Value::error("NOAUTH Authentication required."))?;
        if let Err(denial) = user.decide_broadcast(command, request, databases) {
            return Ok(refuse(command.id, denial));
        }
    }
    let mut call: Vec<Vec<u8>> = vec!["CLIENT".into(), "TRACKING".into()];
    call.push(if is_on { "ON" } else { "OFF" }.into());
    call.extend(switch.flags.iter().map(|flag| flag.to_vec()));
    if let Some(id) = redirect {
        let target = user.and_then(|user| target(id, user, view.env));
        match target.and(view.known.answer(Question::LinkOf(id))) {
            Some(Value::Integer(link)) => call.extend(["REDIRECT".into(), link.to_string().into()]),
            Some(error @ Value::Error(_)) => return Err(error.clone()),
            _ => {
                return Err(Value::error(
                    "ERR The client ID you want redirect to does not exist",
                ));
            }
        }
    }
    let mut withheld = Vec::new();
    let namespace = user.and_then(|user| user.namespace());
    let mut prefixes = switch.prefixes;
    let wants_all = is_on && is_broadcast && prefixes.is_empty() && namespace.is_some();
    if wants_all && view.tracks_whole_namespace {
        // Only a prefix that is spelled out may not be given twice.
        let unique = format!("{:016x}", RandomState::new().hash_one(0));
        call.extend(["PREFIX".into(), [FILLER, unique.as_bytes()].concat()]);
    } else if wants_all {
        prefixes.push(b"");
    }
    view.tracks_whole_namespace = is_on && (wants_all || view.tracks_whole_namespace);
    for prefix in prefixes {
        let prefix = &namespace.map_or_else(|| prefix.into(), |own| own.real(prefix))[..];
        // Or the upstream's traffic would tell whether a hidden key begins that way.
        let is_own = user.is_some_and(|user| user.may_see_keys_under(prefix));
        withheld.extend((!is_own).then(|| prefix.to_vec()));
        call.extend([
            "PREFIX".into(),
            [if is_own { b"" } else { WITHHELD }, prefix].concat(),
        ]);
    }
    if !std::mem::replace(&mut view.is_tracking, is_on) && !is_on {
        return Ok(Plan::answer(Value::OK));
    }
    let plan = Plan::ask(vec![OwnedRequest::from_args(&call)]);
    Ok(plan.on_own(Exchange::Prompt).then(move |run| {
        let error = run.answers.iter().find(|answer| answer.error().is_some());
        if let Some((error, namespace)) = error.zip(run.login.namespace()) {
            return Err(Value::Encoded(without_quoted_prefixes(error.0, namespace)));
        }
        accepted(run.answers)?;
        run.state.modes.set(Modes::TRACKING, is_on);
        if wants_all || !is_on {
            run.state.modes.set(Modes::TRACKS_WHOLE_NAMESPACE, is_on);
        }
        // Prefixes add up until tracking is switched off.
        withheld.extend(run.state.withheld_prefixes.take().into_iter().flatten());
        run.state.withheld_prefixes = (is_on && is_broadcast).then_some(withheld);
        run.client.details.lock().redirect = is_on.then_some(redirect.unwrap_or(0) as u64);
        run.login.ask_for_recheck();
        Ok(Value::OK)
    }))
}
