//! What the proxy does in the server's place for a namespace: the commands about all its keys, and
//! its scripts.

use std::sync::Arc;

use super::arguments::syntax_error;
use super::walk::{Goal, Walk, is_readable};
use crate::catalog::{Command, Flags, NamespaceVerb, ScriptForm};
use crate::client::edit::Edit;
use crate::client::gateway::Env;
use crate::client::plan::{Answer, Outcome, Plan, Via, accepted};
use crate::client::scripts::{Script, digest_in, digest_of, server_has_kept};
use crate::client::tenancy::Tenancy;
use crate::client::view::View;
use crate::resp::{Frame, OwnedRequest, Request, Value};

/// Stands for a script that the namespace lacks, so that the upstream says so in its own words.
const NO_SCRIPT: &[u8] = &[b'0'; 40];

pub(super) fn plan(
    verb: NamespaceVerb,
    tenancy: Arc<Tenancy>,
    command: &Command,
    request: Request<'_>,
    view: &mut View<'_>,
) -> Answer<Plan> {
    let every_key = tenancy.namespace.real(b"*");
    let walk = Walk::new(None, vec![every_key.clone()]);
    Ok(match verb {
        // Slices would see what the rest of the transaction has done.
        NamespaceVerb::CountKeys if view.in_transaction => {
            Plan::send(&[b"KEYS", &every_key]).then(|run| {
                let keys = accepted(run.answers)?.items().filter_map(Frame::text);
                Ok(Value::count(
                    keys.filter(|key| is_readable(key, run)).count(),
                ))
            })
        }
        NamespaceVerb::CountKeys => walk.next(Goal::Count),
        NamespaceVerb::CountPatterns => {
            Plan::local().then(move |run| Ok(count_patterns(&tenancy, run.env)))
        }
        NamespaceVerb::FlushDb => {
            check_flush_mode(request, 1).ok_or_else(syntax_error)?;
            walk.deleting_in(vec![view.db])
        }
        NamespaceVerb::FlushAll => {
            check_flush_mode(request, 1).ok_or_else(syntax_error)?;
            let every = 0..view.facts()?.databases;
            Plan::send(&[b"INFO", b"keyspace"])
                .via(Via::Bulk(None))
                .then(move |run| {
                    let info = run.answers.first().and_then(|info| info.text());
                    // One node of a Cluster does not know which databases the others use.
                    let info = info.filter(|_| run.upstream.placement().is_none());
                    let databases = info.map_or_else(|| every.collect(), databases_in_use);
                    Ok(Outcome::Again(walk.deleting_in(databases)))
                })
        }
        NamespaceVerb::FlushScripts => {
            let error = "ERR SCRIPT FLUSH only support SYNC|ASYNC option";
            check_flush_mode(request, 2).ok_or_else(|| Value::error(error))?;
            view.forget_scripts();
            Plan::local().then(move |_| {
                tenancy.scripts.lock().clear();
                Ok(Value::OK)
            })
        }
        NamespaceVerb::LoadScript => {
            let (script, _) = translated(request.arg(2), view);
            let plan = Plan::send(&[request.arg(0), request.arg(1), &script.real_text]);
            plan.via(Via::Script).then(move |run| {
                accepted(run.answers).map_err(|_| run.edited(&Edit::Script(script.clone(), false)))?;
                let digest = Value::bulk(hex::encode(script.digest));
                let error = "ERR the script does not fit --namespace-script-cache, or all namespaces' \
                             scripts take an eighth of --maxmemory-clients";
                (tenancy.scripts.lock().insert(script).then_some(digest)).ok_or_else(|| Value::error(error))
            })
        }
        NamespaceVerb::ScriptsExist => scripts_exist(tenancy, request, view),
        NamespaceVerb::RunScript => run_script(tenancy, command, request, view),
    })
}

/// `ASYNC` and `SYNC` make no difference here.
fn check_flush_mode(request: Request<'_>, at: usize) -> Option<()> {
    let is_mode = request.is(at, "async") || request.is(at, "sync");
    (request.count() == at + usize::from(is_mode)).then_some(())
}

fn databases_in_use(info: &[u8]) -> Vec<u32> {
    let number = |line: &str| line.strip_prefix("db")?.split_once(':')?.0.parse().ok();
    String::from_utf8_lossy(info)
        .lines()
        .filter_map(number)
        .collect()
}

fn count_patterns(tenancy: &Tenancy, env: &Env<'_>) -> Value {
    let patterns = tenancy.patterns.lock();
    // Redis 5 counts a pattern once for each of its subscribers.
    match env
        .gateway
        .facts
        .load()
        .as_ref()
        .is_some_and(|facts| facts.version.starts_with("5."))
    {
        true => Value::count(patterns.subscriptions()),
        false => Value::count(patterns.distinct()),
    }
}

fn known(word: &[u8], view: &View<'_>) -> Option<Arc<Script>> {
    view.script(&digest_in(word)?)
}

/// The namespace's cache gives the answer. The upstream's says which texts must be sent again.
fn scripts_exist(tenancy: Arc<Tenancy>, request: Request<'_>, view: &View<'_>) -> Plan {
    let scripts: Vec<_> = (request.args_from(2).map(|word| known(word, view))).collect();
    let digests = scripts.iter().map(|one| real_digest(one.as_deref()));
    let question = OwnedRequest::of(request.args_from(0).take(2).chain(digests));
    Plan::ask(vec![question]).then(move |run| {
        let (gateway, at_upstream) = (run.env.gateway, accepted(run.answers)?.items());
        let answers = run.request.args_from(2).zip(at_upstream);
        let answers = answers.map(|(word, at_upstream)| {
            let script = digest_in(word).and_then(|digest| tenancy.scripts.lock().get(&digest));
            if let Some(lost) = script.as_ref().filter(|_| at_upstream.integer() == Some(0)) {
                (gateway.presence).note(lost, None);
            }
            Value::Integer(script.is_some().into())
        });
        Ok(Value::Array(answers.collect()))
    })
}

fn real_digest(script: Option<&Script>) -> &[u8] {
    script.map_or(NO_SCRIPT, |script| script.real_digest.as_bytes())
}

/// With whether the namespace's cache has it.
fn translated(text: &[u8], view: &mut View<'_>) -> (Arc<Script>, bool) {
    let (digest, catalog) = (digest_of(text), view.env.policy.catalog());
    match view.script(&digest) {
        Some(script) => (script, !view.in_transaction),
        None => (view.add_script(Script::new(digest, text, catalog)), false),
    }
}

fn run_script(
    tenancy: Arc<Tenancy>,
    command: &Command,
    request: Request<'_>,
    view: &mut View<'_>,
) -> Plan {
    let has_text = command.script == Some(ScriptForm::Text);
    let (script, is_cached) = match has_text.then(|| translated(request.arg(1), view)) {
        Some((script, is_cached)) => (Some(script), is_cached),
        None => (known(request.arg(1), view), true),
    };
    // The text is sent where NOSCRIPT would leave half a transaction done, or where the upstream may
    // lack the script.
    let namespace = &tenancy.namespace;
    let text = script.as_ref().filter(|script| {
        let is_there = view.env.gateway.presence.expect(script, view.env.now);
        has_text || view.in_transaction || !is_there
    });
    let name: &[u8] = match (text.is_some(), command.flags.contains(Flags::READONLY)) {
        (true, false) => b"EVAL",
        (true, true) => b"EVAL_RO",
        (false, _) => request.arg(0),
    };
    let named = [
        name,
        text.map_or(real_digest(script.as_deref()), |one| &one.real_text),
    ];
    // The preamble takes the prefix from the end.
    let (keys, last): (&[&[u8]], _) = match request.arg(2) {
        b"0" if namespace.is_hash_tag() => (&[b"1", namespace.prefix()], &b""[..]),
        count => (&[count], namespace.prefix()),
    };
    if !view
        .client
        .memory
        .take(2 * text.map_or(0, |one| one.real_text.len()))
    {
        return Plan::answer(Value::NOTHING);
    }
    let rest = request.args_from(3).chain([last]);
    let call = OwnedRequest::of(named.into_iter().chain(keys.iter().copied()).chain(rest));
    let plan = Plan::ask(vec![call]).via(Via::Script);
    let Some(script) = script else {
        return plan;
    };
    let is_mirrored =
        (view.principal.as_ref()).is_some_and(|user| !user.runs_unconfined(command, request));
    let edit = Edit::Script(script.clone(), is_mirrored);
    if is_cached {
        return plan.edited(edit);
    }
    plan.then(move |run| {
        if run.answers.iter().copied().all(server_has_kept) {
            tenancy.scripts.lock().insert(script);
        }
        Ok(run.edited(&edit))
    })
}
