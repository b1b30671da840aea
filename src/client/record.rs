//! What a session tells `ACL LOG` and the audit trail.

use super::forward::Call;
use super::gateway::Env;
use super::registry::Entry;
use crate::acl::{Denial, Permit, Principal, Reason, RefusedKind};
use crate::audit::{Event, Refusal, Replay, printable};
use crate::catalog::Command;
use crate::resp::Request;

/// Records what is to be known of a request that runs. Most leave nothing. `command` is `None` if
/// no table knows it.
#[inline]
pub(super) fn permit(
    client: &Entry,
    (user, permit): (&Principal, &Permit<'_>),
    command: Option<&Command>,
    db: u32,
    env: &Env<'_>,
) {
    let request = permit.request();
    if let Some(finding) = permit.audited() {
        let unknown = || printable(request.arg(0)).to_lowercase();
        let name = command.map_or_else(unknown, |command| command.name.to_string());
        let what = (name.as_str(), &finding.object[..], finding.rule.as_str());
        env.audit().allowed(event(client, user.name(), what, env));
    }
    if let Some((denial, command)) = permit.shadowed().zip(command) {
        refusal(client, denial, true, (command, request, db), env);
    }
    learn(user, (command, request, db), env);
}

/// Records a request for `ACL SUGGEST`, if its user learns.
#[inline]
pub(super) fn learn(
    user: &Principal,
    attempt: (Option<&Command>, Request<'_>, u32),
    env: &Env<'_>,
) {
    if user.learns() {
        (env.gateway.learner).record(user, attempt, env.policy.catalog(), env.time);
    }
}

/// A script's mirror user has to run all of its transaction.
#[inline]
pub(super) fn transaction(calls: &[Call<'_>], env: &Env<'_>) {
    let mut tickets = calls.iter().filter_map(|call| call.ticket()).peekable();
    if tickets.peek().is_some() {
        let commands = calls
            .iter()
            .filter_map(|call| Some(call.command()?.id))
            .collect();
        tickets.for_each(|ticket| env.gateway.learner.record_company(ticket, &commands));
    }
}

/// `shadow` says that the request has run all the same.
#[cold]
pub(super) fn refusal(
    client: &Entry,
    denial: &Denial,
    shadow: bool,
    (command, request, db): (&Command, Request<'_>, u32),
    env: &Env<'_>,
) {
    if !denial.is_malformed() {
        let what = (&*command.name, &denial.object[..], denial.rule.as_str());
        // It is explained later as the client sent it.
        let restored = env
            .policy
            .namespace_of(&denial.user)
            .map(|own| own.restore(command, request));
        let request = restored.as_ref().map_or(request, |sent| sent.as_request());
        env.audit().refused(Refusal {
            event: event(client, &denial.user, what, env),
            reason: denial.reason,
            refused: &denial.refused,
            context: client.context(),
            client_info: client.describe(env.policy.catalog(), env.now),
            shadow,
            known_user: env.policy.has_user(&denial.user),
            is_request: true,
            replay: Replay::of(command, request, &client.peer, &client.name(), db)
                .filter(|_| denial.can_be_explained()),
        });
    }
}

/// `how` is the command, `tls` or `trust`.
pub(super) fn login(client: &Entry, user: &[u8], how: &[u8], env: &Env<'_>) {
    let name = String::from_utf8_lossy(how).to_lowercase();
    (env.audit()).logged_in(event(client, user, (&name, b"", ""), env));
}

pub(super) fn failed_login(client: &Entry, user: &[u8], how: &[u8], cause: &str, env: &Env<'_>) {
    let name = String::from_utf8_lossy(how).to_lowercase();
    env.audit().refused(Refusal {
        event: event(client, user, (&name, how, cause), env),
        reason: Reason::Auth,
        refused: &RefusedKind::Login.nameless(),
        context: client.context(),
        client_info: client.describe(env.policy.catalog(), env.now),
        shadow: false,
        known_user: env.policy.has_user(user),
        is_request: false,
        replay: None,
    });
}

fn event<'a>(
    client: &'a Entry,
    user: &'a [u8],
    (command, object, rule): (&'a str, &'a [u8], &'a str),
    env: &Env<'a>,
) -> Event<'a> {
    Event {
        time: env.time,
        user,
        namespace: env.policy.namespace_of(user),
        address: &client.address,
        command,
        object,
        rule,
    }
}
