//! The life of one request: find its command, check it, then answer, queue or forward it.

use std::sync::Arc;
use std::time::Duration;

use super::{BULK_BYTES, LARGEST_SHARED, Progress, Session};
use crate::acl::{Denial, MirrorRules, Permit, Reason};
use crate::audit::STALE;
use crate::catalog::{ClientVerb, Command, ConnectionVerb, Flags, Reach, Relay, ServerVerb};
use crate::catalog::{Traits, TransactionVerb, Unresolved, Verb};
use crate::client::edit::Edit;
use crate::client::forward::{
    Call, Exchange, Forwarder, Lane, LinkState, Outgoing, Payload, Sent, Unasked, Way,
};
use crate::client::gateway::Env;
use crate::client::job::Job;
use crate::client::plan::cost_of_planning;
use crate::client::prerequisites::Question;
use crate::client::sentinel::{Inquiry, Standing};
use crate::client::state::Modes;
use crate::client::transaction::{aborted_because, is_conditional_exec};
use crate::client::{commands, record};
use crate::resp::{Request, Value};

/// How often a client looks whether a pause, or a congestion, is over.
const POLL: Duration = Duration::from_millis(10);

impl Session {
    #[inline]
    pub(super) fn handle(
        &mut self,
        request: Request<'_>,
        env: &Env<'_>,
        upstream: &mut impl Forwarder,
    ) -> Progress {
        let (resolved, size) = (env.policy.catalog().resolve(request), request.bytes().len());
        if let Some(turn) = self.login.pace().map(|pace| pace.request_turn(size, env))
            && turn > env.now
        {
            self.life.sleep_until(turn);
            return Progress::Later;
        }
        if env.audit().stats.standing.is_stale() && !goes_on_while_stale(resolved, request) {
            return self.reject(named(resolved), format!("ERR {STALE}").into(), upstream);
        }
        let is_elsewhere = self.login.identity().is_some() && self.sentinel.ignores(resolved);
        if !is_elsewhere && let Some(progress) = self.ask_sentinel(resolved, request, env) {
            return progress;
        }
        let Some(identity) = self.login.identity() else {
            return self.handle_before_login(resolved, request, env, upstream);
        };
        if size > identity.request_size {
            let message = "ERR the request is larger than this user's limit (request-size=)";
            return self.reject(named(resolved), message.into(), upstream);
        } else if size > BULK_BYTES && !self.account().take(size) {
            return Progress::Later;
        }
        let command = match resolved {
            Ok(command) => command,
            Err(why) => return self.handle_unresolved(why, request, env, upstream),
        };
        self.client.note_command(command.id);
        let Some(namespace) = self.login.namespace() else {
            return self.handle_resolved(command, request, env, upstream);
        };
        let prefixes = request.count() * (namespace.prefix().len() + 16);
        if size > BULK_BYTES && !self.account().take(size + 2 * prefixes) {
            return Progress::Later;
        }
        let mut real = self.translated.take().unwrap_or_default();
        namespace.translate(command, request, &mut real);
        let progress = self.handle_resolved(command, real.as_request(), env, upstream);
        self.translated = Some(real).filter(|_| size <= LARGEST_SHARED);
        progress
    }

    /// In a namespace, `request` has the upstream's names by now.
    #[inline]
    fn handle_resolved(
        &mut self,
        command: &Command,
        request: Request<'_>,
        env: &Env<'_>,
        upstream: &mut impl Forwarder,
    ) -> Progress {
        let Some(user) = self.login.principal() else {
            return Progress::Later;
        };
        let db = match &self.transaction {
            None => self.state.link.db,
            Some(transaction) => {
                let catalog = env.policy.catalog();
                if let Some(error) =
                    commands::refusal_in_transactions(command, request, user, catalog)
                {
                    return self.reject(Some(command), error.into(), upstream);
                }
                // Conditions are tested before a queued `SELECT` runs.
                match is_conditional_exec(command, request) {
                    true => self.state.link.db,
                    false => transaction.db(),
                }
            }
        };
        let permit = match user.decide(command, request, db) {
            Ok(permit) => permit,
            Err(denial) => return self.deny(&denial, (command, request, db), env, upstream),
        };

        if let Some(ticket) = permit.ticket()
            && env.gateway.learner.holds_back(ticket, env.now)
            && let Some(job) = (self.prerequisites).ask(Question::Witness, Job::AttendScripts)
        {
            self.job = Some(Box::new(job));
            return Progress::Later;
        }
        if env.gateway.pauses_writes(env.now) && self.is_paused(command, env) {
            self.life.sleep_until(env.now + POLL);
            return Progress::Later;
        } else if self.transaction.is_some() {
            return self.handle_in_transaction(&permit, command, env, upstream);
        } else if self.state.is_in_subscribed_mode() || self.state.modes.contains(Modes::REPLICA) {
            return self.handle_in_restricted_mode(&permit, command, env, upstream);
        }
        let lane = match commands::plain_relay(command, request, user, db, false) {
            None => return self.start(Some(&permit), Some(command), request, env, upstream),
            Some(Relay::Own) => Lane::Own,
            // It tests the link that the client relies on.
            Some(_) if command.verb == Verb::Ping && self.state.needs_own_link() => Lane::Own,
            Some(relay) => self.usual_lane(relay == Relay::Script, request.bytes().len()),
        };
        let payload = Payload::One(Call::permitted(&permit, command));
        let edit =
            (permit.mirror().map(|_| Edit::MirrorName)).or_else(|| Edit::of_relay(command, user));
        match self.send(
            payload,
            Way::new(lane, Exchange::Prompt),
            permit.mirror(),
            upstream,
        ) {
            Sent::Yes => self.replies.expect(edit),
            unsent => return self.not_sent(unsent, env),
        }
        self.note_permit(&permit, Some(command), env);
        Progress::Done
    }

    /// The lane for a stateless request.
    #[inline]
    pub(super) fn usual_lane(&self, has_script: bool, size: usize) -> Lane {
        if size > LARGEST_SHARED || self.state.uses_only_own_link() {
            Lane::Own
        } else if has_script {
            Lane::Scripts
        } else if self.round_bytes.max(self.replies.last_write()) > BULK_BYTES {
            Lane::Bulk
        } else {
            Lane::Quick
        }
    }

    /// The one way to the upstream.
    #[inline]
    pub(super) fn send(
        &self,
        payload: Payload<'_>,
        Way { lane, exchange, db }: Way,
        mirror: Option<&Arc<MirrorRules>>,
        upstream: &mut (impl Forwarder + ?Sized),
    ) -> Sent {
        let Some((identity, scripts)) = self.login.identity().zip(self.login.shelf()) else {
            return Sent::Refused("NOAUTH Authentication required.".into());
        };
        let other = (mirror.is_some() || db.is_some()).then(|| LinkState {
            mirror: mirror.cloned(),
            db: db.unwrap_or(self.state.link.db),
            ..self.state.link
        });
        let sent = upstream.send(Outgoing {
            payload,
            lane,
            exchange,
            state: other.as_ref().unwrap_or(&self.state.link),
            unasked: match lane {
                Lane::Own => self.unasked_during(payload, exchange),
                _ => Unasked::Nothing,
            },
            is_debugged: self.state.modes.contains(Modes::DEBUGS_SCRIPTS),
            user: &identity.stats,
            account: self.account(),
            namespace: self.login.namespace(),
            scripts,
            cursors: &identity.record.cursors,
        });
        if matches!(&sent, Sent::Refused(error) if error.starts_with("CROSSSLOT")) {
            self.login.tenancy().inspect(|own| own.note_crossed_slots());
        }
        sent
    }

    fn unasked_during(&self, payload: Payload<'_>, exchange: Exchange) -> Unasked {
        let tracks = |call: &Call<'_>| {
            (call.command()).is_some_and(|command| matches!(command.verb, Verb::Tracking(_)))
        };
        let may_start_pushes = exchange == Exchange::Confirmed
            || matches!(payload, Payload::Transaction(calls) if calls.iter().any(tracks));
        if self.state.modes.contains(Modes::MONITOR) {
            Unasked::PushesAndMonitorLines
        } else if may_start_pushes || self.state.gets_pushes() {
            Unasked::Pushes
        } else {
            Unasked::Nothing
        }
    }

    /// How a request ends that was not sent.
    #[cold]
    pub(super) fn not_sent(&mut self, sent: Sent, env: &Env<'_>) -> Progress {
        match sent {
            Sent::Refused(error) => {
                self.reply(&Value::error(error));
                return Progress::Done;
            }
            Sent::Congested => self.life.sleep_until(env.now + POLL),
            Sent::Shortly => self.life.sleep_until(env.now + Duration::from_millis(1)),
            Sent::Yes | Sent::Later => {}
        }
        Progress::Later
    }

    /// For a request that runs. `command` is `None` if no table knows it.
    #[inline]
    pub(super) fn note_permit(
        &mut self,
        permit: &Permit<'_>,
        command: Option<&Command>,
        env: &Env<'_>,
    ) {
        command.inspect(|command| self.state.note_write(command));
        if let Some(user) = self.login.principal() {
            record::permit(
                &self.client,
                (user, permit),
                command,
                self.state.link.db,
                env,
            );
        }
    }

    pub(super) fn note_denial(
        &mut self,
        denial: &Denial,
        attempt: (&Command, Request<'_>, u32),
        env: &Env<'_>,
    ) {
        record::refusal(&self.client, denial, false, attempt, env);
        if denial.disconnect {
            self.life.end_gracefully();
        }
    }

    /// `None` if the request is not for the proxy as a Sentinel.
    #[cold]
    fn ask_sentinel(
        &mut self,
        resolved: Result<&Command, Unresolved<'_>>,
        request: Request<'_>,
        env: &Env<'_>,
    ) -> Option<Progress> {
        let (announcement, peer) = (&env.services().announcement, &self.client.peer);
        let is_engaged = self.transaction.is_some() || self.state.uses_only_own_link();
        if is_engaged || !announcement.is_sentinel_for(peer) {
            return None;
        }
        let Some(_loan) = self.account().borrow(cost_of_planning(request)) else {
            return Some(Progress::Later);
        };
        let reply = self.sentinel.answer(Inquiry {
            resolved,
            request,
            standing: match self.login.identity() {
                _ if announcement.is_only_sentinel_for(peer) => Standing::Visitor,
                None => Standing::Stranger,
                Some(_) => Standing::User,
            },
            client_id: self.client.key.id,
            protocol: &mut self.state.link.protocol,
            env,
        })?;
        self.reply(&reply);
        self.publish();
        Some(Progress::Done)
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
            Ok(command) if is_open(command) => {
                self.client.note_command(command.id);
                self.start(None, Some(command), request, env, upstream)
            }
            Err(why) if why.is_http(request) || named(resolved).is_some_and(is_open) => {
                self.handle_unresolved(why, request, env, upstream)
            }
            _ => self.reject(
                named(resolved),
                self.login.lack(&self.client, env).into(),
                upstream,
            ),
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
        // A web page can make a browser send commands in the body of an HTTP request.
        if why.is_http(request) {
            tracing::warn!(
                client = self.client.address,
                "closing a client that speaks HTTP"
            );
            self.evict(env);
            return Progress::Done;
        }
        if let Some((open, user)) = self.transaction.as_ref().zip(self.login.principal())
            && (why.found_late(request))
                .is_some_and(|named| user.may_call(named, request, open.db()))
        {
            return self.queue_mistake(why.message(request));
        }
        // Redis can take `auth\0x` for `auth`.
        let may_go = matches!(why, Unresolved::UnknownCommand)
            && !request.arg(0).contains(&0)
            && self.transaction.is_none()
            && !self.state.is_in_subscribed_mode();
        let user = self.login.principal().filter(|_| may_go);
        match user.and_then(|user| user.decide_unknown(request)) {
            Some(permit) => self.start(Some(&permit), None, request, env, upstream),
            None => self.reject(named(Err(why)), why.message(request), upstream),
        }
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
            && command.verb == Verb::Connection(ConnectionVerb::Select)
            && let Err(Value::Error(error)) =
                commands::database_to_select(request, env.gateway.databases())
        {
            return self.reject(Some(command), error, upstream);
        }
        self.note_denial(denial, attempt, env);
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
        if command.is_some_and(|one| one.verb == Verb::Transaction(TransactionVerb::Exec)) {
            self.end_transaction(upstream);
            error = aborted_because(&error);
        } else if let Some(transaction) = &mut self.transaction {
            transaction.doom();
        }
        self.reply(&Value::Error(error));
        Progress::Done
    }

    #[cold]
    fn handle_in_restricted_mode(
        &mut self,
        permit: &Permit<'_>,
        command: &Command,
        env: &Env<'_>,
        upstream: &mut dyn Forwarder,
    ) -> Progress {
        use ConnectionVerb::{Quit, Reset};
        match (command.verb, self.state.modes.contains(Modes::REPLICA)) {
            (Verb::Server(ServerVerb::Replconf), true)
            | (Verb::Subscribe(_) | Verb::Unsubscribe(_), false)
            | (Verb::Ping | Verb::Connection(Quit | Reset), false) => {
                self.start(Some(permit), Some(command), permit.request(), env, upstream)
            }
            // A reply would land in the middle of the replication stream.
            (_, true) => Progress::Done,
            (_, false) => {
                let message = format!(
                    "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / \
                     QUIT / RESET are allowed in this context",
                    command.name
                );
                self.reject(Some(command), message.into(), upstream)
            }
        }
    }

    /// `CLIENT PAUSE` holds requests here, so that a paused write blocks no shared link.
    #[cold]
    fn is_paused(&self, command: &Command, env: &Env<'_>) -> bool {
        let replicates = |command: &Command| {
            command.flags.contains(Flags::WRITE)
                || (command.reach == Reach::Script && !command.flags.contains(Flags::READONLY))
                || command.has(Traits::REPLICATES)
        };
        match (command.verb, &self.transaction) {
            (Verb::Client(ClientVerb::Unpause), _) => false,
            _ if env.gateway.pauses_all(env.now) => true,
            (Verb::Transaction(TransactionVerb::Exec), Some(open)) => {
                (open.requests(env.policy.catalog())).any(|(queued, _)| replicates(queued))
            }
            (_, open) => open.is_none() && replicates(command),
        }
    }
}

/// What touches no data, and `INFO respgate`, which says how stale. Were `MULTI` refused, the rest
/// of its transaction could run one by one once the store is back.
#[cold]
fn goes_on_while_stale(resolved: Result<&Command, Unresolved<'_>>, request: Request<'_>) -> bool {
    match resolved.map(|command| command.verb) {
        Ok(Verb::Connection(ConnectionVerb::Quit | ConnectionVerb::Reset)) => true,
        Ok(Verb::Transaction(TransactionVerb::Multi | TransactionVerb::Discard)) => true,
        Ok(Verb::Server(ServerVerb::Info)) => request.count() == 2 && request.is(1, "respgate"),
        Ok(_) => false,
        Err(why) => why.is_http(request),
    }
}

/// The command that a request names, even with the wrong number of arguments.
fn named<'a>(resolved: Result<&'a Command, Unresolved<'a>>) -> Option<&'a Command> {
    match resolved {
        Ok(command) | Err(Unresolved::WrongArity(command) | Unresolved::NewerForm(command)) => {
            Some(command)
        }
        Err(Unresolved::UnknownCommand | Unresolved::UnknownSubcommand(_)) => None,
    }
}
