//! MONITOR, replication, WAIT, SLOWLOG, SCRIPT KILL and SHUTDOWN: forwarded, with something to watch for.

use super::{Answer, Plan, Replies, View, accepted, relay};
use crate::catalog::Command;
use crate::client::session::Modes;
use crate::client::{Conduct, Env, Session};
use crate::resp::{Frame, Request, Value};

impl Session {
    pub(super) fn plan_server(
        &self,
        command: &Command,
        request: Request<'_>,
        view: &View<'_>,
        env: &Env<'_>,
    ) -> Answer<Plan> {
        let conduct = match command.family() {
            "monitor" if view.in_transaction => {
                return Err(Value::error(
                    "ERR MONITOR isn't allowed for DENY BLOCKING client",
                ));
            }
            "monitor" if self.modes.contains(Modes::MONITOR) => {
                return Ok(Plan::Answer(Value::Encoded(Vec::new())));
            }
            "monitor" => Conduct::Monitor,
            "sync" | "psync" if env.services().is_cluster => {
                return Err(Value::error(
                    "ERR a Cluster cannot be replicated through the proxy",
                ));
            }
            "sync" | "psync" => Conduct::Stream,
            "replconf" if view.in_transaction && is_acknowledgement(request) => {
                return Err(Value::error(
                    "ERR REPLCONF ACK is not allowed inside a transaction",
                ));
            }
            "replconf" if is_acknowledgement(request) || self.modes.contains(Modes::REPLICA) => {
                Conduct::Silent
            }
            "wait" | "waitaof" if self.modes.contains(Modes::HAS_WRITTEN) => Conduct::AfterWrites,
            "wait" | "waitaof" if view.in_transaction => return Ok(Plan::forward(request)),
            "wait" | "waitaof" => Conduct::Blocking,
            "script" if command.short_name() == "debug" => Conduct::Plain,
            "script" | "function" | "shutdown" => Conduct::Urgent,
            "info" => return Ok(Plan::forward(request)),
            _ => Conduct::Plain,
        };
        Ok(Plan::forward(request).on_own(conduct))
    }

    pub(super) fn finish_server(
        &mut self,
        command: &Command,
        request: Request<'_>,
        replies: Replies<'_>,
    ) -> Answer {
        let reply = accepted(replies)?;
        match &*command.name {
            "monitor" => self.modes |= Modes::MONITOR,
            "script|debug" => {
                self.modes |= Modes::OPAQUE;
                self.modes.set(Modes::DEBUGS_SCRIPTS, !request.is(2, "no"));
            }
            "replconf" if !replies.is_empty() => self.modes |= Modes::OPAQUE,
            "slowlog|get" | "commandlog|get" => return Ok(without_logins(reply)),
            _ => {}
        }
        Ok(relay(replies))
    }
}

/// `REPLCONF ACK` and `GETACK` get no reply.
fn is_acknowledgement(request: Request<'_>) -> bool {
    let is_one = |index| request.is(index, "ack") || request.is(index, "getack");
    request.count() % 2 == 1 && (1..request.count()).step_by(2).any(is_one)
}

/// Redis 5 keeps passwords in its slow log, the proxy's own among them.
fn without_logins(log: Frame<'_>) -> Value {
    const ARGUMENTS: usize = 3;
    let is_login = |entry: &Frame<'_>| {
        let name = entry.element(ARGUMENTS).and_then(Frame::topic);
        name.is_some_and(|name| name.eq_ignore_ascii_case(b"auth"))
    };
    let entries = log
        .elements()
        .into_iter()
        .flatten()
        .filter(|entry| !is_login(entry));
    Value::Array(
        entries
            .map(|entry| Value::Encoded(entry.0.to_vec()))
            .collect(),
    )
}
