//! The life of one request: find its command, check it, then answer, queue or forward it.

use std::sync::Arc;
use std::time::Duration;

use super::identity::TOO_MANY_CONNECTIONS;
use super::replies::Expect;
use super::session::Modes;
use super::{Call, Conduct, Env, Forwarder, Lane, Outgoing, Payload, Profile, Sent, Session};
use crate::acl::{Denial, MirrorRules, Permit, Reason};
use crate::catalog::{Command, Flags, Handling, Reach, Unresolved};
use crate::resp::{Protocol, Request, Value};

/// A larger request gets an own connection: the upstream's limits on size start at 1 MiB, and it
/// closes the connection that breaks one.
const LARGEST_SHARED: usize = 512 << 10;
/// More input or output at once than this makes a client a bulk client.
const BULK_BYTES: usize = 8 << 10;
/// How often a paused client looks whether the pause is over.
const PAUSE_POLL: Duration = Duration::from_millis(10);

#[must_use]
pub(super) enum Progress {
    Done,
    /// Nothing has happened yet. The request is handled anew later, under the rules of that time.
    Later,
}

impl Session {
    #[inline]
    pub(super) fn handle(
        &mut self,
        request: Request<'_>,
        env: &Env<'_>,
        upstream: &mut impl Forwarder,
    ) -> Progress {
        let resolved = env.policy.catalog().resolve(request);
        let Some(identity) = &mut self.identity else {
            return self.handle_before_login(resolved, request, env, upstream);
        };
        if let Some(pace) = &mut identity.pace {
            let turn = pace.request_turn(request.bytes().len(), env);
            if turn > env.now {
                self.asleep_until = Some(turn);
                return Progress::Later;
            }
        }
        if request.bytes().len() > identity.request_size {
            let message = "ERR the request is larger than this user's limit (request-size=)";
            return self.reject(named(resolved), message.into(), upstream);
        }
        let command = match resolved {
            Ok(command) => command,
            Err(why) => return self.handle_unresolved(why, request, env, upstream),
        };
        self.entry.note_command(command.id);

        let db = match &self.transaction {
            None => self.profile.db,
            Some(_) if command.flags.contains(Flags::NO_MULTI) => {
                let name = &command.name;
                let message = format!("ERR Command '{name}' not allowed inside a transaction");
                return self.reject(Some(command), message.into(), upstream);
            }
            Some(transaction) => transaction.db,
        };
        let permit = match identity.principal.decide(command, request, db) {
            Ok(permit) => permit,
            Err(denial) => return self.deny(&denial, (command, request, db), env, upstream),
        };

        if env.gateway.pauses_writes(env.now) && self.is_paused(command, env) {
            self.asleep_until = Some(env.now + PAUSE_POLL);
            return Progress::Later;
        }
        if self.transaction.is_some() {
            return self.handle_in_transaction(&permit, command, env, upstream);
        }
        if self.is_in_subscribed_mode() || self.modes.contains(Modes::REPLICA) {
            return self.handle_in_restricted_mode(&permit, command, env, upstream);
        }
        if self.needs_procedure(command, request, db) {
            return self.start_command(&permit, Some(command), env, upstream);
        }
        let lane = match command.handling {
            Handling::Own => Lane::Own,
            handling => self.shared_lane(handling == Handling::Script, request.bytes().len()),
        };
        let payload = Payload::One(Call::permitted(&permit, command));
        let Some(progress) = self.forward(payload, lane, permit.mirror(), upstream) else {
            self.note_write(command);
            self.record_permit(&permit, command, db, env);
            return Progress::Done;
        };
        progress
    }

    /// Whether there is more to a request than passing it on, and its reply back.
    #[inline]
    fn needs_procedure(&self, command: &Command, request: Request<'_>, db: u32) -> bool {
        match command.handling {
            Handling::Proxy => true,
            Handling::Blocking => command.may_block(request),
            _ => {
                matches!(command.reach, Reach::Listing(_))
                    && self
                        .principal()
                        .is_some_and(|user| super::listing::is_filtered(user, command, db))
            }
        }
    }

    /// The lane for a stateless request.
    #[inline]
    pub(super) fn shared_lane(&self, has_script: bool, size: usize) -> Lane {
        if size > LARGEST_SHARED || self.uses_only_own() {
            Lane::Own
        } else if has_script {
            Lane::Scripts
        } else if self.backlog.max(self.replies.last_write) > BULK_BYTES {
            Lane::Bulk
        } else {
            Lane::Quick
        }
    }

    /// Sends a payload whose reply goes straight to the client. `None` means that it was sent.
    #[inline]
    pub(super) fn forward(
        &mut self,
        payload: Payload<'_>,
        lane: Lane,
        mirror: Option<&Arc<MirrorRules>>,
        upstream: &mut (impl Forwarder + ?Sized),
    ) -> Option<Progress> {
        let sent = self.send(payload, lane, Conduct::Plain, mirror, upstream);
        match sent {
            Sent::Yes if mirror.is_some() => self.replies.expect(Expect::Mirrored),
            Sent::Yes => self.replies.expect_relay(),
            _ => {}
        }
        self.unless_sent(sent)
    }

    /// How a request ends if it was not sent.
    #[inline]
    pub(super) fn unless_sent(&mut self, sent: Sent) -> Option<Progress> {
        match sent {
            Sent::Yes => None,
            Sent::Later => Some(Progress::Later),
            Sent::Refused(error) => {
                self.reply(&Value::error(error));
                Some(Progress::Done)
            }
        }
    }

    /// The one way to the upstream.
    #[inline]
    pub(super) fn send(
        &self,
        payload: Payload<'_>,
        lane: Lane,
        conduct: Conduct,
        mirror: Option<&Arc<MirrorRules>>,
        upstream: &mut (impl Forwarder + ?Sized),
    ) -> Sent {
        let Some(identity) = &self.identity else {
            return Sent::Refused("NOAUTH Authentication required.".into());
        };
        let mirrored = mirror.map(|mirror| Profile {
            mirror: Some(mirror.clone()),
            ..self.profile.clone()
        });
        upstream.send(Outgoing {
            payload,
            lane,
            conduct,
            profile: mirrored.as_ref().unwrap_or(&self.profile),
            // The Lua debugger would take the fence for one of its own commands.
            needs_fence: payload.has_script() && !self.modes.contains(Modes::DEBUGS_SCRIPTS),
            user: &identity.stats,
        })
    }

    #[inline]
    pub(super) fn note_write(&mut self, command: &Command) {
        if !command.flags.contains(Flags::READONLY) && command.reach != Reach::Nothing {
            self.modes |= Modes::HAS_WRITTEN;
        }
    }

    #[cold]
    fn handle_before_login(
        &mut self,
        resolved: Result<&Command, Unresolved<'_>>,
        request: Request<'_>,
        env: &Env<'_>,
        upstream: &mut dyn Forwarder,
    ) -> Progress {
        let is_open = |command: &Command| command.flags.contains(Flags::NO_AUTH);
        match resolved {
            _ if self.drop_if_http(request, env) => Progress::Done,
            Ok(command) if is_open(command) => {
                self.entry.note_command(command.id);
                self.start_unchecked(command, request, env, upstream)
            }
            Err(why @ Unresolved::WrongArity(command)) if is_open(command) => {
                self.reject(None, why.message(request), upstream)
            }
            _ => {
                let greeting = env.policy.greet(&self.peer, env.time);
                let was_turned_away = greeting.is_some_and(|login| self.has_no_seat(&login, env));
                let message = match was_turned_away {
                    true => TOO_MANY_CONNECTIONS,
                    false => "NOAUTH Authentication required.",
                };
                self.reject(named(resolved), message.into(), upstream)
            }
        }
    }

    #[cold]
    fn handle_unresolved(
        &mut self,
        why: Unresolved<'_>,
        request: Request<'_>,
        env: &Env<'_>,
        upstream: &mut dyn Forwarder,
    ) -> Progress {
        if matches!(why, Unresolved::UnknownCommand) {
            if self.drop_if_http(request, env) {
                return Progress::Done;
            }
            // Redis can take `auth\0x` for `auth`.
            let may_go = !request.arg(0).contains(&0)
                && self.transaction.is_none()
                && !self.is_in_subscribed_mode();
            let user = self.principal().filter(|_| may_go);
            if let Some(permit) = user.and_then(|user| user.decide_unknown(request)) {
                return self.start_command(&permit, None, env, upstream);
            }
        }
        self.reject(named(Err(why)), why.message(request), upstream)
    }

    /// A web page can make a browser send commands in the body of an HTTP request.
    fn drop_if_http(&mut self, request: Request<'_>, env: &Env<'_>) -> bool {
        let is_http = request.is(0, "post") || request.is(0, "host:");
        if is_http {
            tracing::warn!(
                client = self.entry.address,
                "closing a client that speaks HTTP"
            );
            self.evict(env);
        }
        is_http
    }

    #[cold]
    fn deny(
        &mut self,
        denial: &Denial,
        attempt @ (command, request, _): (&Command, Request<'_>, u32),
        env: &Env<'_>,
        upstream: &mut dyn Forwarder,
    ) -> Progress {
        // Valkey calls a database that does not exist out of range, not forbidden.
        if denial.reason == Reason::Database
            && &*command.name == "select"
            && let Some(facts) = env.gateway.facts.load().as_deref()
            && let Err(Value::Error(error)) = super::commands::database_to_select(request, facts)
        {
            return self.reject(Some(command), error, upstream);
        }
        self.record_denial(denial, attempt, env);
        self.reject(Some(command), denial.error(), upstream)
    }

    /// Refuses a request, which dooms the transaction that it is part of.
    #[cold]
    pub(super) fn reject(
        &mut self,
        command: Option<&Command>,
        mut error: Vec<u8>,
        upstream: &mut dyn Forwarder,
    ) -> Progress {
        if command.is_some_and(|command| &*command.name == "exec") {
            self.discard_transaction(upstream);
            error = super::transaction::aborted_because(&error);
        } else if let Some(transaction) = &mut self.transaction {
            transaction.is_doomed = true;
        }
        self.reply(&Value::Error(error));
        Progress::Done
    }

    /// In RESP2 a subscriber can do little else.
    #[inline]
    pub(super) fn is_in_subscribed_mode(&self) -> bool {
        !self.subscriptions.is_empty() && self.profile.protocol == Protocol::Resp2
    }

    #[cold]
    fn handle_in_restricted_mode(
        &mut self,
        permit: &Permit<'_>,
        command: &Command,
        env: &Env<'_>,
        upstream: &mut dyn Forwarder,
    ) -> Progress {
        match &*command.name {
            "replconf" if self.modes.contains(Modes::REPLICA) => {}
            // A reply would land in the middle of the replication stream.
            _ if self.modes.contains(Modes::REPLICA) => return Progress::Done,
            "ping" | "quit" | "reset" => {}
            name if name.ends_with("subscribe") && command.handling == Handling::Proxy => {}
            name => {
                let message = format!(
                    "ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / \
                     QUIT / RESET are allowed in this context"
                );
                return self.reject(Some(command), message.into(), upstream);
            }
        }
        self.start_command(permit, Some(command), env, upstream)
    }

    /// `CLIENT PAUSE` holds requests here, so that a paused write blocks no shared connection.
    #[cold]
    fn is_paused(&self, command: &Command, env: &Env<'_>) -> bool {
        let replicates = |command: &Command| {
            command.flags.contains(Flags::WRITE)
                || (command.reach == Reach::Script && !command.flags.contains(Flags::READONLY))
                || matches!(&*command.name, "publish" | "spublish" | "pfcount")
        };
        match (&*command.name, &self.transaction) {
            ("client|unpause", _) => false,
            _ if env.gateway.pauses_all(env.now) => true,
            ("exec", Some(queue)) => queue.commands(env.policy.catalog()).any(replicates),
            (_, Some(_)) => false,
            (_, None) => replicates(command),
        }
    }
}

/// The command that a request names, even with the wrong number of arguments.
fn named<'a>(resolved: Result<&'a Command, Unresolved<'a>>) -> Option<&'a Command> {
    match resolved {
        Ok(command) | Err(Unresolved::WrongArity(command)) => Some(command),
        Err(Unresolved::UnknownCommand | Unresolved::UnknownSubcommand(_)) => None,
    }
}
