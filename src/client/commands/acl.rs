//! ACL: always answered by the proxy.

use super::{Answer, Outcome, Plan, View, help, integer, quoting};
use crate::acl::{Edit, Peer, Policy, explain};
use crate::catalog::{Catalog, Command, Unresolved};
use crate::client::{Env, Job, Session};
use crate::resp::{OwnedRequest, Request, Value};

const DEFAULT_LOG_ENTRIES: usize = 10;
const DEFAULT_PASSWORD_BITS: i64 = 256;
const MAX_PASSWORD_BITS: i64 = 4096;

impl Session {
    pub(super) fn plan_acl(
        &self,
        command: &Command,
        request: Request<'_>,
        view: &mut View<'_>,
    ) -> Plan {
        if view.in_transaction
            && let Some(edit) = edit(command, request)
        {
            view.edit(&edit);
        }
        Plan::LOCAL
    }

    pub(super) fn finish_acl(
        &mut self,
        command: &Command,
        request: Request<'_>,
        env: &Env<'_>,
    ) -> Answer<Outcome> {
        if let Some(edit) = edit(command, request) {
            return Ok(Outcome::Job(Job::Edit(edit, self.actor())));
        }
        let (policy, subject) = (env.policy, request.arg(2));
        let reply = match (command.short_name(), request.count()) {
            ("load", _) => return Ok(Outcome::Job(Job::Load(self.actor()))),
            ("save", _) => return Ok(Outcome::Job(Job::Save(self.actor()))),
            ("log", 2) => {
                return Ok(Outcome::Job(Job::ReadLog {
                    count: DEFAULT_LOG_ENTRIES,
                }));
            }
            ("log", 3) if request.is(2, "reset") => return Ok(Outcome::Job(Job::ResetLog)),
            ("log", 3) => {
                let count = integer(subject)?.try_into().unwrap_or(0);
                return Ok(Outcome::Job(Job::ReadLog { count }));
            }
            ("whoami", _) => Value::bulk(self.user_name()),
            ("list", _) => Value::strings(policy.list()),
            ("rules", _) => Value::strings(policy.rule_lines()),
            ("users", _) => Value::strings(policy.user_names()),
            ("roles", _) => Value::strings(policy.role_names()),
            ("getuser", _) => policy.describe_user(subject).unwrap_or(Value::Null),
            ("getrole", _) => policy.describe_role(subject).unwrap_or(Value::Null),
            ("cat", 2) => Value::strings(policy.catalog().categories()),
            ("cat", 3) => commands_in(subject, policy.catalog())?,
            ("genpass", 2) => generate_password(DEFAULT_PASSWORD_BITS)?,
            ("genpass", 3) => generate_password(integer(subject)?)?,
            ("dryrun", _) => self.dry_run(request, policy)?,
            ("explain", _) => self.explain(request, policy)?,
            ("stats", 2) => {
                let of =
                    |user: &crate::acl::Name| (Value::bulk(user), env.audit().stats.describe(user));
                Value::Map(policy.user_names().iter().map(of).collect())
            }
            ("stats", 3) if policy.has_user(subject) => env.audit().stats.describe(subject),
            ("suggest", _) if policy.has_user(subject) => {
                let hint = "' has recorded nothing: give it the 'learn' rule and run its workload";
                let rules = env.gateway.learner.suggest(subject);
                Value::Bulk(rules.ok_or_else(|| quoting("ERR User '", subject, hint))?)
            }
            ("stats", 3) | ("suggest", _) => return Err(no_such_user(subject)),
            ("help", _) => help(include_str!("acl_help.txt")),
            _ => {
                let before = "ERR unknown subcommand or wrong number of arguments for '";
                return Err(quoting(before, request.arg(1), "'. Try ACL HELP."));
            }
        };
        Ok(reply.into())
    }

    /// The user is taken to connect from nowhere in particular, and to have no client name.
    fn dry_run(&self, request: Request<'_>, policy: &Policy) -> Answer {
        let user = policy
            .principal(request.arg(2), &Peer::unknown(), b"")
            .ok_or_else(|| no_such_user(request.arg(2)))?;
        let tried = tried_request(request);
        let tried = tried.as_request();
        let command = policy.catalog().resolve(tried).map_err(|why| match why {
            Unresolved::WrongArity(_) => Value::Error(why.message(tried)),
            _ => quoting("ERR Command '", tried.arg(0), "' not found"),
        })?;
        Ok(match user.decide(command, tried, self.profile.db) {
            Ok(permit) => permit
                .shadowed()
                .map_or(Value::OK, |denial| Value::Bulk(denial.dryrun_text())),
            Err(denial) => Value::Bulk(denial.dryrun_text()),
        })
    }

    fn explain(&self, request: Request<'_>, policy: &Policy) -> Answer {
        let (user, tried) = (request.arg(2), tried_request(request));
        let explanation = explain(
            policy,
            user,
            &Peer::unknown(),
            b"",
            self.profile.db,
            tried.as_request(),
        );
        Ok(Value::strings(
            explanation.map_err(Value::Error)?.to_string().lines(),
        ))
    }
}

fn edit(command: &Command, request: Request<'_>) -> Option<Edit> {
    let words_from = |first| request.args_from(first).map(<[u8]>::to_vec).collect();
    let name = request.arg(2).to_vec();
    Some(match command.short_name() {
        "setuser" => Edit::SetUser {
            name,
            rules: words_from(3),
        },
        "setrole" => Edit::SetRole {
            name,
            rules: words_from(3),
        },
        "deluser" => Edit::DeleteUsers(words_from(2)),
        "delrole" => Edit::DeleteRoles(words_from(2)),
        _ => return None,
    })
}

fn tried_request(request: Request<'_>) -> OwnedRequest {
    OwnedRequest::from_args(&request.args_from(3).collect::<Vec<_>>())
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
        .filter(|command| command.is_in(category));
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
