//! What must be over, or known, before a command can be planned.

use super::connection::attempts_login;
use super::tracking::Tracking;
use crate::acl::Isolation;
use crate::catalog::Command;
use crate::client::registry::Entry;
use crate::client::{Env, Job, Session};
use crate::resp::{Request, Value};

/// Kept from one try at a request to the next, and dropped when it is done.
#[derive(Default)]
pub struct Prerequisites {
    has_served_login_delay: bool,
    awaited: Option<Awaited>,
    /// Why the upstream could not be asked about itself.
    survey: Option<Value>,
    /// For the clients named in `REDIRECT`: the upstream's id, or an error.
    targets: Vec<(i64, Value)>,
}

enum Awaited {
    Survey,
    Target(i64),
}

impl Prerequisites {
    pub fn is_waiting(&self) -> bool {
        self.awaited.is_some()
    }
}

impl Session {
    /// Whether these commands can start now. If not, the session is woken when that may change.
    pub(in crate::client) fn is_clear_to_start<'a>(
        &mut self,
        requests: impl IntoIterator<Item = (&'a Command, Request<'a>)>,
        env: &Env<'_>,
    ) -> bool {
        if self.replies.awaited() > 0 {
            return false;
        }
        let mut logins = 0_u32;
        for (command, request) in requests {
            logins = logins.saturating_add(attempts_login(command, request).into());
            if let Some((awaited, job)) = self.missing_knowledge(command, request, env) {
                self.prerequisites.get_or_insert_default().awaited = Some(awaited);
                self.job = Some(Box::new(job));
                return false;
            }
        }
        let has_served = self
            .prerequisites
            .as_ref()
            .is_some_and(|p| p.has_served_login_delay);
        if logins == 0 || has_served {
            return true;
        }
        // The wait comes before the verdict, or a quick reply would give a right guess away.
        let delay = env
            .services()
            .throttle
            .delay(self.peer.ip, logins, env.time);
        if !delay.is_zero() {
            self.prerequisites
                .get_or_insert_default()
                .has_served_login_delay = true;
            self.asleep_until = Some(env.now.checked_add(delay).unwrap_or(env.now));
        }
        delay.is_zero()
    }

    fn missing_knowledge(
        &self,
        command: &Command,
        request: Request<'_>,
        env: &Env<'_>,
    ) -> Option<(Awaited, Job)> {
        let known = self.prerequisites.as_deref();
        match &*command.name {
            "hello" | "select" if env.gateway.facts.load().is_none() => {
                let has_tried = known.is_some_and(|known| known.survey.is_some());
                (!has_tried).then_some((Awaited::Survey, Job::Survey))
            }
            "client|tracking" if !env.services().is_cluster => {
                let id = Tracking::parse(request).ok()?.redirect?;
                let target = env.gateway.registry.get(id)?;
                let is_wanted =
                    self.upstream_id_of(id).is_none() && self.may_redirect_to(&target, env);
                is_wanted.then_some((Awaited::Target(id), Job::Pin(target.key)))
            }
            _ => None,
        }
    }

    /// One tenant may not make pushes appear on another's connection.
    fn may_redirect_to(&self, target: &Entry, env: &Env<'_>) -> bool {
        let is_confined = self
            .principal()
            .is_none_or(|user| !user.sees_every_key(None, None));
        let is_strict = env.policy.settings().isolation == Isolation::Strict;
        !(is_strict && is_confined) || target.details.lock().user_name() == self.user_name()
    }

    pub(in crate::client) fn prerequisite_done(&mut self, result: Value) {
        let Some(known) = &mut self.prerequisites else {
            return;
        };
        match known.awaited.take() {
            Some(Awaited::Survey) => known.survey = Some(result),
            Some(Awaited::Target(id)) => known.targets.push((id, result)),
            None => {}
        }
    }

    pub(super) fn upstream_id_of(&self, client: i64) -> Option<&Value> {
        let targets = &self.prerequisites.as_ref()?.targets;
        targets
            .iter()
            .find(|(id, _)| *id == client)
            .map(|(_, result)| result)
    }

    /// The error for a command that needs facts about an upstream that has never been reached.
    pub(super) fn survey_error(&self) -> Value {
        match self
            .prerequisites
            .as_ref()
            .and_then(|known| known.survey.clone())
        {
            Some(error @ Value::Error(_)) => error,
            _ => Value::error("ERR the upstream has not been reached yet"),
        }
    }
}
