//! A session's state, and the calls by which its worker drives it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::commands::Prerequisites;
use super::dispatch::Progress;
use super::identity::Identity;
use super::procedure::Procedure;
use super::registry::Entry;
use super::replies::Replies;
use super::subscriptions::Subscriptions;
use super::transaction::Transaction;
use super::{ClientKey, Env, Forwarder, Job, Profile};
use crate::acl::Peer;
use crate::audit::UserStats;
use crate::resp::{Buffer, ParseLimits, Parsed, Parser, Value};

/// Requests that one client may have at the upstream. It bounds how long others wait behind them.
const WINDOW: usize = 512;
/// With this much output unread, a client's further requests wait.
const OUTPUT_BACKLOG: usize = 16 << 20;
/// With this much input waiting its turn, reading stops, unless the client could then be stuck.
const INPUT_BACKLOG: usize = 256 << 10;
/// Before a login, a client may leave only this much unread, so strangers cannot fill the memory.
const BACKLOG_BEFORE_LOGIN: usize = 1 << 20;
/// How long an evicted client has to get the replies that are on their way.
const EVICTION_GRACE: Duration = Duration::from_secs(1);

pub struct Origin {
    pub peer: Peer,
    pub address: String,
    pub local_address: String,
    pub certificate_user: Option<Vec<u8>>,
    pub worker: u32,
    pub slot: u32,
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub(super) struct Modes: u16 {
        const TRACKING = 1;
        const MONITOR = 1 << 1;
        /// It gets a replication stream.
        const REPLICA = 1 << 2;
        /// Its own connection has state that the proxy does not follow.
        const OPAQUE = 1 << 3;
        /// Another client's invalidations are redirected to its own connection.
        const REDIRECT_TARGET = 1 << 4;
        const NO_EVICT = 1 << 5;
        const HAS_WRITTEN = 1 << 6;
        /// It has run a command that no table knows.
        const UNKNOWN_STATE = 1 << 7;
        const HAS_LOGGED_IN = 1 << 8;
        const DEBUGS_SCRIPTS = 1 << 9;
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Intake {
    Open,
    /// The proxy is stopping: what has been received is served, and the rest ignored.
    Closing,
    /// The client has sent all that it will.
    Ended,
    /// And it can no longer be written to.
    Gone,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    /// No more requests are taken. The connection closes when all replies are written.
    Gracefully,
    /// Likewise, but no later than this.
    By(Instant),
}

pub struct Session {
    pub(super) entry: Arc<Entry>,
    pub(super) peer: Peer,
    pub(super) identity: Option<Identity>,
    pub(super) policy_version: u64,
    /// When the time to log in, the token or the user runs out.
    pub(super) identity_deadline: Option<Instant>,
    pub(super) profile: Profile,
    pub(super) modes: Modes,
    pub(super) watched: usize,
    pub(super) subscriptions: Subscriptions,
    pub(super) transaction: Option<Box<Transaction>>,
    pub(super) procedure: Option<Box<Procedure>>,
    pub(super) prerequisites: Option<Box<Prerequisites>>,
    pub(super) job: Option<Box<Job>>,
    pub(super) replies: Replies,
    pub(super) asleep_until: Option<Instant>,
    pub(super) intake: Intake,
    pub(super) ending: Option<Ending>,
    /// Bytes of input at hand in this round, which tell a deep pipeline from a lone request.
    pub(super) backlog: usize,
    /// Bytes in the names that the client has given itself.
    pub(super) labels: usize,
    parser: Parser,
    input: Buffer,
    /// The input holds no whole request.
    starved: bool,
}

impl Session {
    pub fn new(origin: Origin, env: &Env<'_>) -> Self {
        let mut session = Self {
            entry: env.gateway.registry.add(&origin, env.now),
            peer: origin.peer,
            identity: None,
            policy_version: env.version,
            identity_deadline: None,
            profile: Profile::default(),
            modes: Modes::empty(),
            watched: 0,
            subscriptions: Subscriptions::default(),
            transaction: None,
            procedure: None,
            prerequisites: None,
            job: None,
            replies: Replies::default(),
            asleep_until: None,
            intake: Intake::Open,
            ending: None,
            backlog: 0,
            labels: 0,
            parser: Parser::default(),
            input: Buffer::default(),
            starved: true,
        };
        session.greet(origin.certificate_user.as_deref(), env);
        session
    }

    pub fn key(&self) -> ClientKey {
        self.entry.key
    }

    /// Takes `fresh` input, which may be empty, and does all that can be done now.
    #[inline]
    pub fn advance(&mut self, fresh: &[u8], env: &Env<'_>, upstream: &mut impl Forwarder) {
        self.keep_identity_current(env);
        self.asleep_until.take_if(|until| *until <= env.now);
        if self.procedure.is_some() {
            self.continue_procedure(env, upstream);
        }
        let fresh = if self.accepts_input() { fresh } else { &[] };
        if self.input.is_empty() {
            if !fresh.is_empty() {
                let taken = self.take_requests(fresh, env, upstream);
                self.input.push(&fresh[taken..]);
            }
        } else {
            let mut input = std::mem::take(&mut self.input);
            input.push(fresh);
            let taken = self.take_requests(input.filled(), env, upstream);
            input.consume(taken);
            self.input = input;
        }
        self.enforce_limits(env);
        if self.intake != Intake::Open && self.starved {
            self.end_gracefully();
        }
    }

    /// Takes input for a later `advance`.
    pub fn store_input(&mut self, fresh: &[u8]) {
        if self.accepts_input() {
            self.input.push(fresh);
            self.starved = false;
        }
    }

    #[inline]
    fn accepts_input(&self) -> bool {
        self.intake != Intake::Closing && self.ending.is_none()
    }

    /// Handles the requests at the start of `input`, and returns how many bytes they took.
    #[inline]
    fn take_requests(
        &mut self,
        input: &[u8],
        env: &Env<'_>,
        upstream: &mut impl Forwarder,
    ) -> usize {
        let mut parser = std::mem::take(&mut self.parser);
        let (mut taken, mut requests) = (0, 0);
        self.backlog = input.len();
        self.starved = false;
        while taken < input.len() && self.is_ready_for_request() {
            let limits = match self.identity {
                Some(_) => env.services().limits.parse,
                None => ParseLimits::BEFORE_LOGIN,
            };
            taken += match parser.parse(&input[taken..], limits) {
                Ok(Parsed::Request(request, length)) => match self.handle(request, env, upstream) {
                    Progress::Done => {
                        requests += 1;
                        self.request_done();
                        length
                    }
                    Progress::Later => break,
                },
                Ok(Parsed::Nothing(length)) => length,
                Ok(Parsed::Incomplete) => {
                    self.starved = true;
                    break;
                }
                Err(error) => {
                    self.reply(&Value::error(format!("ERR Protocol error: {error}")));
                    self.end_gracefully();
                    break;
                }
            };
            parser.advance();
        }
        self.parser = parser;
        self.starved |= taken == input.len();
        if taken > 0 {
            self.entry.note_input(requests, taken as u64, env.now);
            if let Some(identity) = &self.identity {
                identity.stats.requests.fetch_add(requests, Relaxed);
                identity.stats.bytes_in.fetch_add(taken as u64, Relaxed);
            }
        }
        taken
    }

    #[inline]
    fn is_ready_for_request(&self) -> bool {
        self.procedure.is_none()
            && self.asleep_until.is_none()
            && self.ending.is_none()
            && !self
                .prerequisites
                .as_ref()
                .is_some_and(|needs| needs.is_waiting())
            && self.replies.awaited() < WINDOW
            && self.replies.backlog() < OUTPUT_BACKLOG
    }

    #[inline]
    fn request_done(&mut self) {
        self.prerequisites = None;
        self.replies.request_done();
        if let Some(pace) = self.pace() {
            pace.request_done();
        }
    }

    #[inline]
    fn enforce_limits(&mut self, env: &Env<'_>) {
        let queued = self.transaction.as_ref().map_or(0, |queue| queue.footprint);
        let input = self.input.len() + queued;
        self.entry.buffered_in.store(input, Relaxed);
        let cause = if input > env.services().limits.input {
            "ERR the client's input is larger than --client-query-buffer-limit"
        } else if !self.modes.contains(Modes::HAS_LOGGED_IN)
            && self.replies.backlog() > BACKLOG_BEFORE_LOGIN
        {
            "NOAUTH too many unread replies before a login"
        } else {
            return;
        };
        if self.ending.is_none() {
            self.evict_with(cause, env);
        }
    }

    /// Whether to read from the client now.
    #[inline]
    pub fn wants_input(&self) -> bool {
        // A client that is not reading may be waiting to finish its write first; a blocked one
        // must be read to see it leave.
        let could_be_stuck = || self.replies.backlog() >= OUTPUT_BACKLOG || self.is_blocked();
        matches!(self.intake, Intake::Open | Intake::Closing)
            && (self.input.len() < INPUT_BACKLOG
                || self.starved
                || self.ending.is_some()
                || could_be_stuck())
    }

    /// Whether `advance` has work to do without fresh input.
    #[inline]
    pub fn has_work(&self) -> bool {
        !self.starved && self.is_ready_for_request() && self.replies.awaited() == 0
    }

    pub fn input_ended(&mut self) {
        if self.intake != Intake::Gone {
            self.intake = Intake::Ended;
        }
    }

    /// The client cannot be written to. What it has sent is still carried out.
    pub fn output_failed(&mut self) {
        self.intake = Intake::Gone;
    }

    /// The proxy is stopping.
    pub fn wind_down(&mut self) {
        if self.intake == Intake::Open {
            self.intake = Intake::Closing;
        }
    }

    /// Bytes to write to the client now.
    #[inline]
    pub fn writable(&mut self, env: &Env<'_>) -> &[u8] {
        let mut count = self.replies.output().len();
        if self.intake == Intake::Gone {
            self.replies.written(count);
            count = 0;
        } else if let Some(pace) = self.pace() {
            count = pace.writable(count, env);
        }
        self.entry.buffered_out.store(count, Relaxed);
        &self.replies.output()[..count]
    }

    #[inline]
    pub fn written(&mut self, count: usize) {
        self.replies.written(count);
        self.entry.note_output(count as u64);
        if let Some(identity) = &mut self.identity {
            identity.stats.bytes_out.fetch_add(count as u64, Relaxed);
            if let Some(pace) = &mut identity.pace {
                pace.written(count);
            }
        }
    }

    #[inline]
    pub fn take_job(&mut self) -> Option<Job> {
        self.job.take().map(|job| *job)
    }

    /// When to call `advance` even if nothing has happened.
    #[inline]
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let pace = self.identity.as_ref().and_then(|who| who.pace.as_ref());
        let ending = match self.ending {
            Some(Ending::By(deadline)) => Some(deadline),
            _ => self.identity_deadline,
        };
        let output = pace.and_then(|pace| pace.output_turn(now));
        [self.asleep_until, ending, output]
            .into_iter()
            .flatten()
            .min()
    }

    /// Whether the connection is to be closed.
    #[inline]
    pub fn is_over(&self, now: Instant, has_unflushed: bool) -> bool {
        match self.ending {
            None => false,
            Some(Ending::By(deadline)) if deadline <= now => true,
            Some(_) => self.procedure.is_none() && self.replies.are_all_written() && !has_unflushed,
        }
    }

    /// Whether the client's own connection holds something that it relies on.
    pub fn has_own_state(&self) -> bool {
        self.watched > 0 || self.gets_pushes()
    }

    /// Whether the own connection may send something unasked.
    pub(super) fn gets_pushes(&self) -> bool {
        self.uses_only_own() || self.modes.contains(Modes::REDIRECT_TARGET)
    }

    /// Whether every request goes over the own connection, for its state or for the order of
    /// replies and pushes.
    #[inline]
    pub(super) fn uses_only_own(&self) -> bool {
        let own = Modes::TRACKING | Modes::MONITOR | Modes::REPLICA | Modes::OPAQUE;
        self.modes.intersects(own) || !self.subscriptions.is_empty()
    }

    /// Keeps the own connection for another client's invalidations, and says what it must be like.
    pub fn become_redirect_target(&mut self) -> Option<(&Profile, &Arc<UserStats>)> {
        let identity = self.identity.as_ref()?;
        self.modes |= Modes::REDIRECT_TARGET;
        Some((&self.profile, &identity.stats))
    }

    /// The memory that its buffers hold.
    #[inline]
    pub fn footprint(&self) -> usize {
        let queued = self.transaction.as_ref().map_or(0, |queue| queue.footprint);
        let running = self.procedure.as_ref().map_or(0, |run| run.footprint());
        let state = self.subscriptions.footprint() + self.labels + running;
        self.input.footprint() + self.parser.footprint() + self.replies.footprint() + queued + state
    }

    pub fn may_be_evicted_for_memory(&self) -> bool {
        !self.modes.contains(Modes::NO_EVICT)
    }

    /// Gives back the memory of buffers that are not in use.
    pub fn shrink(&mut self) {
        self.input.shrink();
        self.parser.shrink();
        self.replies.shrink();
    }

    #[inline]
    pub(super) fn reply(&mut self, value: &Value) {
        self.replies.make(value, self.profile.protocol);
    }

    pub(super) fn end_gracefully(&mut self) {
        self.ending.get_or_insert(Ending::Gracefully);
    }

    /// Ends the session against the client's will.
    pub fn evict(&mut self, env: &Env<'_>) {
        if !matches!(self.ending, Some(Ending::By(_))) {
            self.ending = Some(Ending::By(env.now + EVICTION_GRACE));
        }
        env.gateway.registry.remove(self.entry.key.id);
        self.interrupt_with(Value::Encoded(Vec::new()));
    }

    /// Evicts the client for a limit, and tells it and the log why.
    pub fn evict_with(&mut self, cause: &str, env: &Env<'_>) {
        tracing::warn!(client = self.entry.address, "closing a client: {cause}");
        self.reply(&Value::error(cause));
        self.evict(env);
    }

    /// Ends the session without waiting for anything.
    pub(super) fn abort(&mut self, env: &Env<'_>) {
        self.ending = Some(Ending::By(env.now));
    }

    /// Must be called last.
    pub fn close(self, env: &Env<'_>) {
        env.gateway.registry.remove(self.entry.key.id);
    }
}
