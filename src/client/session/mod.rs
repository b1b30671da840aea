//! A session's parts, and the calls by which its worker drives it.
//!
//! `dispatch` takes one request from its bytes to the upstream, `exec` does the same for a
//! transaction, `running` carries a procedure through, and `events` takes what the upstream sends.

mod dispatch;
mod events;
mod exec;
mod running;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::cursors::Cursors;
use super::forward::Forwarder;
use super::gateway::Env;
use super::input::{Input, Next};
use super::job::Job;
use super::life::{Intake, Life};
use super::login::Login;
use super::prerequisites::Prerequisites;
use super::procedure::{Procedure, SpentProcedure};
use super::registry::{ClientKey, Entry, Origin};
use super::replies::Replies;
use super::scripts::Shelf;
use super::sentinel::Sentinel;
use super::state::{ConnectionState, Modes};
use super::transaction::{Spent, Transaction};
use crate::acl::Name;
use crate::memory::Account;
use crate::resp::{OwnedRequest, ParseLimits, Value};

/// Requests that one client may have at the upstream. It bounds how long others wait behind them.
const WINDOW: usize = 512;
/// With this much output unread, a client's further requests wait.
const OUTPUT_BACKLOG: usize = 16 << 20;
/// A larger request gets an own link: the upstream's limits on size start at 1 MiB, and it closes
/// the connection that breaks one.
const LARGEST_SHARED: usize = 512 << 10;
/// More input or output at once than this makes a client a bulk client.
const BULK_BYTES: usize = 8 << 10;
/// Before a login, a client may leave only this much unread.
const BACKLOG_BEFORE_LOGIN: usize = 1 << 20;

#[must_use]
enum Progress {
    Done,
    /// Nothing has happened yet. The request is handled anew later, under the rules of that time.
    Later,
}

/// One client, without its socket.
pub struct Session {
    client: Arc<Entry>,
    input: Input,
    login: Login,
    state: ConnectionState,
    transaction: Option<Box<Transaction>>,
    spent_transaction: Option<Spent>,
    prerequisites: Prerequisites,
    procedure: Option<Box<Procedure>>,
    spent_procedure: Option<SpentProcedure>,
    job: Option<Box<Job>>,
    replies: Replies,
    life: Life,
    sentinel: Sentinel,
    /// In a namespace, where the next request is written with the upstream's names.
    translated: Option<Box<OwnedRequest>>,
    /// Bytes of input at hand in this round, which tell a deep pipeline from a lone request.
    round_bytes: usize,
    /// The memory that the client's names take, with the rules that were compiled for them.
    labels: usize,
}

impl Session {
    pub fn new(mut origin: Origin, env: &Env<'_>) -> Self {
        let (certified, account) = (
            origin.certificate_user.take(),
            env.services().memory.open_account(),
        );
        let mut session = Self {
            client: env.gateway.registry.add(origin, account.clone(), env.now),
            input: Input::default(),
            login: Login::default(),
            state: ConnectionState::default(),
            transaction: None,
            spent_transaction: None,
            prerequisites: Prerequisites::default(),
            procedure: None,
            spent_procedure: None,
            job: None,
            replies: Replies::new(account),
            life: Life::default(),
            sentinel: Sentinel::default(),
            translated: None,
            round_bytes: 0,
            labels: 0,
        };
        (session.login).greet(
            certified.as_deref(),
            &session.client,
            &mut session.life,
            env,
        );
        session.publish();
        session
    }

    pub fn key(&self) -> ClientKey {
        self.client.key
    }

    /// `None` before a login.
    #[inline]
    pub fn user(&self) -> Option<&Name> {
        self.login.principal().map(|user| user.name())
    }

    #[inline]
    pub fn account(&self) -> &Account {
        &self.client.memory
    }

    /// `None` before a login, like `cursors`.
    pub fn scripts(&self) -> Option<Shelf<'_>> {
        self.login.shelf()
    }

    pub fn cursors(&self) -> Option<&Cursors> {
        Some(&self.login.identity()?.record.cursors)
    }

    /// Takes `fresh` input, which may be empty, and does all that can be done now.
    #[inline]
    pub fn advance(&mut self, fresh: &[u8], env: &Env<'_>, upstream: &mut impl Forwarder) {
        self.keep_rights_current(env);
        self.life.wake_if_due(env.now);
        if self.procedure.is_some() {
            self.continue_procedure(env, upstream);
        }
        // Most input is handled where it was read, without a copy.
        if !fresh.is_empty()
            && self.input.len() == 0
            && self.life.takes_input()
            && self.is_ready_for_request()
        {
            self.take_requests(fresh, env, upstream);
        } else {
            self.store_input(fresh);
            if self.input.may_hold_request() && self.is_ready_for_request() {
                self.take_requests(&[], env, upstream);
            }
        }
        self.enforce_limits(env);
        if self.life.intake() != Intake::Open && !self.input.may_hold_request() {
            self.life.end_gracefully();
        }
    }

    /// Takes input for a later `advance`.
    pub fn store_input(&mut self, fresh: &[u8]) {
        if self.life.takes_input() {
            self.input.store(fresh, &self.client.memory);
        }
    }

    /// Like `store_input` with no copy, for the rest of a large request. `read` must keep within
    /// the vector's capacity. `None` if it was not called.
    #[inline]
    pub fn read_in_place<T>(&mut self, read: impl FnOnce(&mut Vec<u8>) -> T) -> Option<T> {
        (self.life.takes_input()).then(|| self.input.read_in_place(read))?
    }

    #[inline]
    fn take_requests(&mut self, fresh: &[u8], env: &Env<'_>, upstream: &mut impl Forwarder) {
        let limits = |login: &Login| match login.identity() {
            Some(_) => env.services().limits.parse,
            None => ParseLimits::BEFORE_LOGIN,
        };
        let (mut input, mut requests) = (std::mem::take(&mut self.input), 0);
        self.round_bytes = input.len() + fresh.len();
        let (taken, error) = input.offer(fresh, limits(&self.login), |request| {
            if let Progress::Later = self.handle(request, env, upstream) {
                return Next::Retry;
            }
            requests += 1;
            self.prerequisites.clear();
            self.replies.request_done();
            if let Some(pace) = self.login.pace() {
                pace.request_done();
            }
            match self.is_ready_for_request() {
                true => Next::GoOn(limits(&self.login)),
                false => Next::Pause,
            }
        });
        input.keep_rest(fresh.get(taken..).unwrap_or_default(), self.account());
        self.input = input;
        if let Some(error) = error {
            self.reply(&Value::error(format!("ERR Protocol error: {error}")));
            self.life.end_gracefully();
        }
        if taken > 0 {
            self.client.note_input(requests, taken as u64, env.now);
            self.login.count(requests, taken, 0);
        }
    }

    #[inline]
    fn is_ready_for_request(&self) -> bool {
        self.procedure.is_none()
            && self.life.takes_requests()
            && !self.prerequisites.is_waiting(self.replies.awaited())
            && self.replies.awaited() < WINDOW
            && self.replies.backlog() < OUTPUT_BACKLOG
            && !self.account().is_overdrawn()
    }

    /// Notices a new policy, and the end of the time to log in, of a token or of the user.
    #[inline]
    fn keep_rights_current(&mut self, env: &Env<'_>) {
        self.login.follow_policy(&self.client, &mut self.life, env);
        if self.login.runs_out(env.now) {
            match self.login.identity() {
                Some(_) => self.evict(env),
                // It never meant to log in, and connects again when it needs to.
                None if self.sentinel.has_been_asked() => self.evict(env),
                None => self.evict_with("NOAUTH no login within --login-timeout", env),
            }
        }
        if self.login.take_recheck() {
            if let Some(procedure) = &mut self.procedure {
                procedure.has_outdated_permit = true;
            }
            self.check_standing_rights(env);
        }
    }

    #[inline]
    fn enforce_limits(&mut self, env: &Env<'_>) {
        let input = self.input.len() + self.transaction.as_ref().map_or(0, |open| open.footprint());
        self.client.buffered_in.store(input, Relaxed);
        if self.life.is_evicted() {
            env.gateway.registry.remove(self.key().id);
        }
        if self.life.is_ending() {
            return;
        }
        if input > env.services().limits.input {
            self.evict_with(
                "ERR the client's input is larger than --client-query-buffer-limit",
                env,
            );
        } else if !self.login.has_ever_succeeded() && self.replies.backlog() > BACKLOG_BEFORE_LOGIN
        {
            self.evict_with("NOAUTH too many unread replies before a login", env);
        }
    }

    /// Whether to read from the client now.
    #[inline]
    pub fn wants_input(&self) -> bool {
        // A client that is not reading may be waiting to finish its write first; a blocked one
        // must be read to see it leave.
        let could_be_stuck = || self.replies.backlog() >= OUTPUT_BACKLOG || self.is_blocked();
        self.life.intake() < Intake::Ended
            && (self.input.has_room() || self.life.is_ending() || could_be_stuck())
    }

    /// Whether `advance` has work to do without fresh input.
    #[inline]
    pub fn has_work(&self) -> bool {
        self.input.may_hold_request() && self.is_ready_for_request() && self.replies.awaited() == 0
    }

    pub fn input_ended(&mut self) {
        self.life.narrow_intake(Intake::Ended);
    }

    /// The client cannot be written to. What it has sent is still carried out.
    pub fn output_failed(&mut self) {
        self.life.narrow_intake(Intake::Gone);
        // Its further pops must take nothing.
        self.state.luck = Default::default();
    }

    /// The proxy is stopping.
    pub fn wind_down(&mut self) {
        self.life.narrow_intake(Intake::Closing);
    }

    /// Bytes to write to the client now.
    #[inline]
    pub fn writable(&mut self, env: &Env<'_>) -> &[u8] {
        let mut count = self.replies.output().len();
        if self.life.intake() == Intake::Gone {
            self.replies.written(std::mem::take(&mut count));
        } else if let Some(pace) = self.login.pace() {
            count = pace.writable(count, env);
        }
        self.client.buffered_out.store(count, Relaxed);
        &self.replies.output()[..count]
    }

    #[inline]
    pub fn written(&mut self, count: usize) {
        self.replies.written(count);
        self.client.note_output(count as u64);
        self.login.count(0, 0, count);
        if let Some(pace) = self.login.pace() {
            pace.written(count);
        }
    }

    #[inline]
    pub fn take_job(&mut self) -> Option<Job> {
        self.job.take().map(|job| *job)
    }

    /// When to call `advance` even if nothing has happened.
    #[inline]
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let pace = self.login.identity().and_then(|who| who.pace.as_ref());
        let others = [
            self.login.deadline(),
            pace.and_then(|pace| pace.output_turn(now)),
        ];
        self.life
            .deadlines()
            .into_iter()
            .chain(others)
            .flatten()
            .min()
    }

    /// Whether the connection is to be closed.
    #[inline]
    pub fn is_over(&self, now: Instant, has_unflushed: bool) -> bool {
        let is_idle = || self.procedure.is_none() && self.replies.are_all_written();
        self.life.is_ending() && (self.life.has_ended(now) || (is_idle() && !has_unflushed))
    }

    /// The memory that its buffers hold.
    #[inline]
    pub fn footprint(&self) -> usize {
        let queued = self.transaction.as_ref().map_or(0, |open| open.footprint());
        let running = self.procedure.as_ref().map_or(0, |run| run.footprint());
        let state = self.state.footprint()
            + self.sentinel.footprint()
            + self.labels
            + self.spent_transaction.as_ref().map_or(0, Spent::footprint)
            + (self.spent_procedure.as_ref()).map_or(0, SpentProcedure::footprint)
            + self.translated.as_ref().map_or(0, |real| real.footprint());
        self.input.footprint() + self.replies.footprint() + queued + running + state
    }

    /// `CLIENT NO-EVICT`.
    pub fn asks_to_be_spared(&self) -> bool {
        self.state.modes.contains(Modes::NO_EVICT)
    }

    /// Gives back the memory of buffers that are not in use.
    pub fn shrink(&mut self) {
        self.input.shrink();
        (
            self.translated,
            self.spent_transaction,
            self.spent_procedure,
        ) = (None, None, None);
        self.replies.shrink();
    }

    #[inline]
    fn reply(&mut self, value: &Value) {
        self.replies.make(value, self.state.link.protocol);
    }

    /// Brings the client's entry in the registry up to date.
    fn publish(&mut self) {
        let (state, user) = (&self.state, self.login.principal());
        let letters = [
            ('O', state.modes.contains(Modes::MONITOR)),
            ('S', state.modes.contains(Modes::REPLICA)),
            ('P', !state.subscriptions.is_empty()),
            ('x', self.transaction.is_some()),
            ('b', self.is_blocked()),
            ('t', state.modes.contains(Modes::TRACKING)),
            ('U', self.client.peer.ip.is_none()),
            ('e', state.modes.contains(Modes::NO_EVICT)),
            ('T', state.link.no_touch),
        ];
        let set = letters.iter().filter(|(_, is_set)| *is_set);
        let mut details = self.client.details.lock();
        details.flags.clear();
        details.flags.extend(set.map(|(letter, _)| letter));
        details.user = user.map(|user| user.name().clone());
        details.namespace = self.login.namespace().cloned();
        (details.db, details.protocol) = (state.link.db, state.link.protocol);
        (details.subscriptions, details.watched) = (state.subscriptions.counts(), state.watched);
        details.queued = self.transaction.as_ref().map(|open| open.len());
        details.is_executing = self.procedure.as_ref().is_some_and(|run| run.is_exec());
        self.labels = details.footprint() + user.map_or(0, |user| user.private_footprint());
    }

    /// Ends the session against the client's will.
    pub fn evict(&mut self, env: &Env<'_>) {
        self.life.evict(env.now);
        env.gateway.registry.remove(self.key().id);
        self.interrupt_with(Value::NOTHING);
    }

    /// Evicts the client for a limit, and tells it and the log why.
    pub fn evict_with(&mut self, cause: &str, env: &Env<'_>) {
        tracing::warn!(client = self.client.address, "closing a client: {cause}");
        self.reply(&Value::error(cause));
        self.evict(env);
    }

    /// Like `evict_with`, for a client that is closed at once. Its replies may have gaps by now, so
    /// it is told only if the error cannot be taken for part of one, or for the wrong one.
    pub fn evict_for_memory(&mut self, cause: &str, env: &Env<'_>) {
        tracing::warn!(client = self.client.address, "closing a client: {cause}");
        if self.procedure.is_none() {
            self.replies.say_last(cause);
        }
        self.evict(env);
    }

    /// Must be called last.
    pub fn close(self, env: &Env<'_>) {
        env.gateway.registry.remove(self.key().id);
        self.account().settle(0);
    }
}
