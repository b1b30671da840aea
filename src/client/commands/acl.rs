//! ACL: always answered by the proxy.

use super::arguments::{help, integer, quoting, syntax_error};
use crate::acl::{Edit, Peer, Policy, explain};
use crate::audit::printable;
use crate::catalog::{AclVerb, Catalog, Unresolved};
use crate::client::job::Job;
use crate::client::listing::Listing;
use crate::client::plan::{Answer, Execution, Outcome, Plan};
use crate::client::view::View;
use crate::resp::{OwnedRequest, Request, Value};

const DEFAULT_LOG_ENTRIES: usize = 10;
const DEFAULT_PASSWORD_BITS: i64 = 256;
const MAX_PASSWORD_BITS: i64 = 4096;

pub(super) fn plan(verb: AclVerb, request: Request<'_>, view: &mut View<'_>) -> Plan {
    let words_from = |first| request.args_from(first).map(<[u8]>::to_vec).collect();
    let mut editing = |edit: Edit| {
        view.edit(&edit);
        Plan::local().then(|run| {
            warn_of_kept_roles(&edit, run.env.policy);
            Ok(Outcome::Job(Job::Edit(edit, run.login.actor(run.client))))
        })
    };
    let (name, rules) = (request.arg(2).to_vec(), words_from(3));
    match (verb, request.count()) {
        (AclVerb::SetUser, _) => editing(Edit::SetUser { name, rules }),
        (AclVerb::SetRole, _) => editing(Edit::SetRole { name, rules }),
        (AclVerb::DelUser, _) => editing(Edit::DeleteUsers(words_from(2))),
        (AclVerb::DelRole, _) => editing(Edit::DeleteRoles(words_from(2))),
        (AclVerb::Load, _) => job(|run| Ok(Job::Load(run.login.actor(run.client)))),
        (AclVerb::Save, _) => job(|run| Ok(Job::Save(run.login.actor(run.client)))),
        (AclVerb::Log, 2) => job(|_| Ok(Job::ReadLog(DEFAULT_LOG_ENTRIES))),
        (AclVerb::Log, 3) if request.is(2, "reset") => job(|_| Ok(Job::ResetLog)),
        (AclVerb::Log, 3) => job(|run| {
            Ok(Job::ReadLog(
                integer(run.request.arg(2))?.try_into().unwrap_or(0),
            ))
        }),
        (AclVerb::List, _) => listing(|run| Ok(Listing::array(run.env.policy.list()))),
        (AclVerb::Rules, _) => listing(|run| Ok(Listing::array(run.env.policy.rule_lines()))),
        (AclVerb::Users, _) => listing(|run| Ok(Listing::array(run.env.policy.user_names()))),
        (AclVerb::Roles, _) => listing(|run| Ok(Listing::array(run.env.policy.role_names()))),
        (AclVerb::GetUser, _) => {
            reading(|policy, name| policy.describe_user(name).ok_or(Value::Null))
        }
        (AclVerb::GetRole, _) => listing(|run| {
            let role = run.env.policy.describe_role(run.request.arg(2));
            let (fields, holders) = role.ok_or(Value::Null)?;
            Ok(Listing::fields(
                &fields,
                ("users", holders),
                run.state.link.protocol,
            ))
        }),
        (AclVerb::Cat, 2) => {
            reading(|policy, _| Ok(Value::strings(policy.catalog().offered_categories())))
        }
        (AclVerb::Cat, 3) => reading(|policy, name| commands_in(name, policy.catalog())),
        (AclVerb::GenPass, 2) => reading(|_, _| generate_password(DEFAULT_PASSWORD_BITS)),
        (AclVerb::GenPass, 3) => reading(|_, bits| generate_password(integer(bits)?)),
        (AclVerb::Help, _) => reading(|_, _| Ok(help(include_str!("acl_help.txt")))),
        (AclVerb::WhoAmI, _) => Plan::local().then(|run| Ok(Value::bulk(run.login.user_name()))),
        (AclVerb::DryRun, _) => {
            Plan::local().then(|run| dry_run(run.request, run.state.link.db, run.env.policy))
        }
        (AclVerb::Explain, _) => {
            Plan::local().then(|run| explained(run.request, run.state.link.db, run.env.policy))
        }
        (AclVerb::Stats, 2) => listing(|run| {
            let (users, audit) = (run.env.policy.user_names(), &run.env.services().audit);
            Ok(Listing::counters(
                users,
                audit.clone(),
                run.state.link.protocol,
            ))
        }),
        (AclVerb::Stats, 3) => {
            Plan::local().then(|run| Ok(run.env.audit().stats.describe(named_user(run)?)))
        }
        (AclVerb::Suggest, count) if count == 3 + usize::from(request.is(3, "verbose")) => {
            job(|run| {
                let (user, is_verbose) = (named_user(run)?.into(), run.request.count() > 3);
                Ok(Job::Suggest { user, is_verbose })
            })
        }
        (AclVerb::Suggest, _) => Plan::answer(syntax_error()),
        (AclVerb::Log | AclVerb::Cat | AclVerb::GenPass | AclVerb::Stats | AclVerb::Unknown, _) => {
            let before = "ERR unknown subcommand or wrong number of arguments for '";
            Plan::answer(quoting(before, request.arg(1), "'. Try ACL HELP."))
        }
    }
}

fn warn_of_kept_roles(edit: &Edit, policy: &Policy) {
    if let Edit::SetUser { name, rules } = edit
        && let kept @ [_, ..] = &policy.roles_kept_by(name, rules)[..]
    {
        tracing::warn!(
            "ACL SETUSER: role= adds, so user '{}' still holds '{}'; to replace its roles, as \
             Valkey would, put resetroles first",
            printable(name),
            printable(&kept.join(&b',')),
        );
    }
}

fn job(make: fn(&Execution<'_>) -> Answer<Job>) -> Plan {
    Plan::local().then(move |run| make(run).map(Outcome::Job))
}

fn listing(make: fn(&Execution<'_>) -> Answer<Listing>) -> Plan {
    Plan::local().then(move |run| Ok(Outcome::Job(Job::List(make(run)?))))
}

/// Answers from the policy and the subcommand's first argument.
fn reading(read: fn(&Policy, &[u8]) -> Answer) -> Plan {
    Plan::local().then(move |run| read(run.env.policy, run.request.arg(2)))
}

fn named_user<'a>(run: &Execution<'a>) -> Answer<&'a [u8]> {
    let name = run.request.arg(2);
    (run.env.policy.has_user(name).then_some(name)).ok_or_else(|| no_such_user(name))
}

/// The user is taken to connect from nowhere in particular, and to have no client name.
fn dry_run(request: Request<'_>, db: u32, policy: &Policy) -> Answer {
    let user = policy
        .principal(request.arg(2), &Peer::unknown(), b"")
        .ok_or_else(|| no_such_user(request.arg(2)))?;
    let tried = OwnedRequest::of(request.args_from(3));
    let tried = tried.as_request();
    let command = policy.catalog().resolve(tried).map_err(|why| match why {
        Unresolved::WrongArity(_) | Unresolved::NewerForm(_) => Value::Error(why.message(tried)),
        _ => quoting("ERR Command '", tried.arg(0), "' not found"),
    })?;
    let real = user.translated(command, tried);
    let denial = match user.decide(command, real.as_request(), db) {
        Ok(permit) => permit.shadowed().cloned(),
        Err(denial) => Some(denial),
    };
    Ok(denial.map_or(Value::OK, |denial| Value::Bulk(denial.dryrun_text())))
}

fn explained(request: Request<'_>, db: u32, policy: &Policy) -> Answer {
    let (user, tried) = (request.arg(2), OwnedRequest::of(request.args_from(3)));
    let explanation = explain(policy, user, &Peer::unknown(), b"", db, tried.as_request());
    let text = explanation.map_err(Value::Error)?.to_string();
    Ok(Value::strings(text.lines()))
}

fn no_such_user(name: &[u8]) -> Value {
    quoting("ERR User '", name, "' not found")
}

fn commands_in(name: &[u8], catalog: &Catalog) -> Answer {
    let category = catalog
        .category(name)
        .ok_or_else(|| quoting("ERR Unknown category '", name, "'"))?;
    let members = catalog
        .commands()
        .iter()
        .filter(|command| command.is_offered && command.is_in(category));
    Ok(Value::strings(
        members.map(|command| command.name.as_bytes()),
    ))
}

fn generate_password(bits: i64) -> Answer {
    if !(1..=MAX_PASSWORD_BITS).contains(&bits) {
        return Err(Value::error(format!(
            "ERR ACL GENPASS argument must be the number of bits for the output password, a \
             positive number up to {MAX_PASSWORD_BITS}"
        )));
    }
    let digits = (bits as usize).div_ceil(4);
    let mut random = vec![0; digits.div_ceil(2)];
    getrandom::fill(&mut random)
        .map_err(|error| Value::error(format!("ERR no source of randomness: {error}")))?;
    Ok(Value::bulk(&hex::encode(random)[..digits]))
}
