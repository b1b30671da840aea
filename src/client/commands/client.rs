//! CLIENT: about the proxy's clients, never about its connections to the upstream.

use super::client_filter::{Filter, Purpose};
use super::{
    Answer, Outcome, Plan, Replies, View, accepted, either, help, integer, quoting, relay,
};
use crate::catalog::{Command, Unresolved};
use crate::client::session::Modes;
use crate::client::{Conduct, Env, Interrupt, Job, Session};
use crate::resp::{Request, Value};

/// A name is copied into every line of `CLIENT LIST` and `ACL LOG` about its client.
const LONGEST_NAME: usize = 64 << 10;

/// Names stand in `CLIENT LIST`, which spaces and line breaks divide.
pub(super) fn checked_name<'a>(name: &'a [u8], what: &str) -> Answer<&'a str> {
    if name.len() > LONGEST_NAME {
        return Err(Value::error(format!(
            "ERR {what} cannot be longer than 64 KiB."
        )));
    }
    let text = str::from_utf8(name)
        .ok()
        .filter(|_| name.iter().all(u8::is_ascii_graphic));
    text.ok_or_else(|| {
        Value::error(format!(
            "ERR {what} cannot contain spaces, newlines or special characters."
        ))
    })
}

impl Session {
    pub(super) fn plan_client(
        &self,
        command: &Command,
        request: Request<'_>,
        view: &mut View<'_>,
        env: &Env<'_>,
    ) -> Answer<Plan> {
        match command.short_name() {
            "tracking" | "caching" | "getredir" | "trackinginfo" => {
                self.plan_tracking(command, request, view, env)
            }
            "pause" | "unpause" | "import-source" => {
                Ok(Plan::forward(request).on_own(Conduct::Plain))
            }
            "setname" => {
                view.rename(checked_name(request.arg(2), "Client names")?.as_bytes());
                Ok(Plan::LOCAL)
            }
            _ => Ok(Plan::LOCAL),
        }
    }

    pub(super) fn finish_client(
        &mut self,
        command: &Command,
        request: Request<'_>,
        replies: Replies<'_>,
        env: &Env<'_>,
    ) -> Answer<Outcome> {
        let reply = match command.short_name() {
            "tracking" | "caching" | "getredir" | "trackinginfo" => {
                self.finish_tracking(command, request, replies)?
            }
            "id" => Value::count(self.entry.key.id),
            "info" => Value::Text(format!("{}\n", self.client_info(env)).into()),
            "getname" => Some(self.client_name())
                .filter(|name| !name.is_empty())
                .map_or(Value::Null, Value::Bulk),
            "list" => self.list_clients(request, env)?,
            "kill" => return self.kill_clients(request, env),
            "unblock" => return unblock(request, env),
            "reply" => self.set_reply_mode(request)?,
            "pause" | "unpause" | "import-source" => {
                accepted(replies)?;
                match command.short_name() {
                    "pause" => {
                        let milliseconds = integer(request.arg(2))?.try_into().unwrap_or(0);
                        env.gateway
                            .pause(milliseconds, !request.is(3, "write"), env.now);
                    }
                    "unpause" => env.gateway.unpause(),
                    _ => self.modes |= Modes::OPAQUE,
                }
                relay(replies)
            }
            "help" => help(include_str!("client_help.txt")),
            _ => self
                .set_attribute(command, request, env)
                .map(|()| Value::OK)?,
        };
        Ok(reply.into())
    }

    fn set_attribute(
        &mut self,
        command: &Command,
        request: Request<'_>,
        env: &Env<'_>,
    ) -> Answer<()> {
        match command.short_name() {
            "setname" => self.set_name(request.arg(2), env)?,
            "no-evict" => self
                .modes
                .set(Modes::NO_EVICT, either(request, 2, "on", "off")?),
            "no-touch" => self.profile.no_touch = either(request, 2, "on", "off")?,
            // Never forwarded: the upstream's redirects would lead around the proxy.
            "capa" => {
                let handles_redirects =
                    (2..request.count()).any(|index| request.is(index, "redirect"));
                self.entry.details.lock().handles_redirects |= handles_redirects;
            }
            "setinfo" => {
                let is_name = either(request, 2, "lib-name", "lib-ver")
                    .map_err(|_| quoting("ERR Unrecognized option '", request.arg(2), "'"))?;
                let value = checked_name(request.arg(3), &String::from_utf8_lossy(request.arg(2)))?;
                let mut details = self.entry.details.lock();
                *(if is_name {
                    &mut details.lib_name
                } else {
                    &mut details.lib_version
                }) = value.into();
            }
            // Newer than the proxy, which cannot know what state it would set.
            _ => {
                let family = command
                    .parent
                    .map_or(command, |id| env.policy.catalog().command(id));
                return Err(Value::Error(
                    Unresolved::UnknownSubcommand(family).message(request),
                ));
            }
        }
        Ok(())
    }

    pub(super) fn set_name(&mut self, name: &[u8], env: &Env<'_>) -> Answer<()> {
        self.entry.details.lock().name = checked_name(name, "Client names")?.into();
        self.reconsider(env);
        Ok(())
    }

    fn set_reply_mode(&mut self, request: Request<'_>) -> Answer {
        if request.is(2, "on") {
            self.unmute();
            return Ok(Value::OK);
        }
        match either(request, 2, "off", "skip")? {
            true => self.replies.is_off = true,
            false => self.replies.skips = 2,
        }
        Ok(Value::Encoded(Vec::new()))
    }

    fn list_clients(&self, request: Request<'_>, env: &Env<'_>) -> Answer {
        self.publish();
        let clients = Filter::parse(request, Purpose::List, env)?.select(self.entry.key.id, env);
        let lines = clients
            .iter()
            .map(|client| client.describe(env.policy.catalog(), env.now) + "\n");
        Ok(Value::Text(lines.collect::<String>().into()))
    }

    fn kill_clients(&mut self, request: Request<'_>, env: &Env<'_>) -> Answer<Outcome> {
        let is_old_form = request.count() == 3;
        let filter = match is_old_form {
            true => Filter::by_address(request.arg(2)),
            false => Filter::parse(request, Purpose::Kill, env)?,
        };
        let clients = filter.select(self.entry.key.id, env);
        let reply = match (is_old_form, clients.len()) {
            (true, 0) => return Err(Value::error("ERR No such client")),
            (true, _) => Value::OK,
            (false, count) => Value::count(count),
        };
        Ok(Outcome::Job(Job::Kill(
            clients.iter().map(|client| client.key).collect(),
            reply,
        )))
    }
}

fn unblock(request: Request<'_>, env: &Env<'_>) -> Answer<Outcome> {
    let as_error = request.count() == 4
        && either(request, 3, "error", "timeout")
            .map_err(|_| Value::error("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR"))?;
    let how = if as_error {
        Interrupt::AsError
    } else {
        Interrupt::AsTimeout
    };
    Ok(match env.gateway.registry.get(integer(request.arg(2))?) {
        Some(client) => Outcome::Job(Job::Unblock(client.key, how)),
        None => Value::Integer(0).into(),
    })
}
