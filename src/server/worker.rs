//! A worker's event loop. In each turn it reads all that is ready, makes one write to each
//! link, and one to each client that has replies. Only large values and some scripts go earlier.

use std::collections::BTreeSet;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant, SystemTime};

use futures_util::future::BoxFuture;
use slab::Slab;
use tokio::sync::mpsc::UnboundedReceiver;

use super::accept::{ClientSlot, admit};
use super::connections::{Activity, Connection, Connections, say_goodbye};
use super::eviction::{self, Victim};
use super::mail::Mail;
use super::rechecks::Rechecks;
use super::shared::Shared;
use crate::client::{Env, Origin, Session};
use crate::memory::Account;
use crate::net::Arrival;
use crate::resp::Value;
use crate::store::PauseGate;
use crate::upstream::{Pool, Route, Source, Wakeups};

/// The most that is read from a socket at once.
const SCRATCH_BYTES: usize = 128 << 10;
/// With this many sockets ready, the first third's scripts go ahead of the rest.
const LONG_TURN: usize = 16;
const TIDY_EVERY: Duration = Duration::from_millis(100);
/// A client that is idle from one such round to the next gives back its buffers.
const SHRINK_EVERY: Duration = Duration::from_millis(500);

/// The most that a TLS handshake or a PROXY header can make the proxy hold.
const HANDSHAKE_BYTES: usize = 96 << 10;

/// A connection that is not a client yet.
struct Newcomer {
    admission: BoxFuture<'static, Option<(Arrival, ClientSlot)>>,
    waker: Waker,
    /// Counts from when it is first kept waiting.
    account: Account,
}

/// One thread's clients and links.
pub(super) struct Worker {
    index: u32,
    shared: Arc<Shared>,
    clients: Connections,
    arrivals: Slab<Newcomer>,
    pool: Pool,
    rechecks: Rechecks,
    pause_gate: PauseGate,
    wakeups: Wakeups,
    ready: Vec<Source>,
    timers: BTreeSet<(Instant, u32)>,
    next_tidy: Instant,
    next_shrink: Instant,
    /// Set once the proxy is stopping: when the clients that are left are evicted.
    stop_by: Option<Instant>,
    scratch: Box<[u8]>,
}

impl Worker {
    pub fn new(index: u32, shared: Arc<Shared>) -> Self {
        let wakeups = Wakeups::default();
        let budget = shared.gateway.services.memory.limit() / shared.mailboxes.workers() as u64;
        Self {
            index,
            pool: Pool::new(shared.upstream.clone(), wakeups.clone(), budget),
            shared,
            clients: Connections::default(),
            arrivals: Slab::new(),
            rechecks: Rechecks::default(),
            pause_gate: PauseGate::default(),
            wakeups,
            ready: Vec::new(),
            timers: BTreeSet::new(),
            next_tidy: Instant::now(),
            next_shrink: Instant::now(),
            stop_by: None,
            scratch: vec![0; SCRATCH_BYTES].into(),
        }
    }

    /// Returns when it has been told to stop and its last client has gone.
    pub async fn run(mut self, mut mailbox: UnboundedReceiver<Mail>) {
        let shared = self.shared.clone();
        let cell = &shared.gateway.services.policy;
        let (mut version, mut policy) = (cell.version(), cell.load());
        let mut alarm = pin!(tokio::time::sleep_until(self.next_tidy.into()));
        let mut mail = Vec::new();
        while self.stop_by.is_none() || !self.clients.slab.is_empty() {
            let first_timer = self
                .timers
                .first()
                .map_or(self.next_tidy, |(at, _)| self.next_tidy.min(*at));
            if alarm.deadline() != first_timer.into() {
                alarm.as_mut().reset(first_timer.into());
            }
            let has_rechecks = self.rechecks.are_pending();
            if has_rechecks || !self.wakeups.is_empty() {
                // Work is left over, but the sockets must get their say first.
                tokio::task::yield_now().await;
            }
            poll_fn(|context| {
                let has_mail = matches!(
                    mailbox.poll_recv_many(context, &mut mail, usize::MAX),
                    Poll::Ready(1..)
                );
                match has_mail || has_rechecks || self.wakeups.poll(context.waker()) {
                    true => Poll::Ready(()),
                    false => alarm.as_mut().poll(context),
                }
            })
            .await;
            let standing = &shared.gateway.services.audit.stats.standing;
            self.pause_gate.pass(standing).await;
            // Catching up after a pause announces its changes without waiting for the workers.
            mail.extend(std::iter::from_fn(|| mailbox.try_recv().ok()));
            if version != cell.version() {
                (version, policy) = (cell.version(), cell.load());
            }
            let (now, time) = (Instant::now(), SystemTime::now());
            let env = Env {
                gateway: &shared.gateway,
                policy: &policy,
                version,
                now,
                time,
            };
            mail.drain(..).for_each(|mail| self.take_mail(mail, &env));
            self.turn(&env);
        }
    }

    #[inline]
    fn turn(&mut self, env: &Env<'_>) {
        let cell = &env.gateway.services.policy;
        let (gate, standing) = (self.pause_gate, &env.gateway.services.audit.stats.standing);
        let is_current = || !gate.is_shut(standing) && cell.version() == env.version;
        let mut ready = std::mem::take(&mut self.ready);
        self.wakeups.take_into(&mut ready);
        let head_start = (ready.len() >= LONG_TURN).then_some(ready.len() / 3);
        for (place, source) in ready.drain(..).enumerate() {
            if head_start == Some(place) {
                self.pool.flush_scripts(env.now);
            }
            match source {
                Source::Link(index) => {
                    self.pool
                        .drive(index, &mut self.scratch, &mut self.clients, env)
                }
                Source::Arrival(index) => self.poll_arrival(index, env),
                Source::Client(slot) => {
                    if let Some(client) = self.clients.wake_slot(slot) {
                        client.poll_job(env);
                        client.read(&mut self.scratch, &mut self.pool, env, is_current);
                        client.settle();
                    }
                }
            }
            self.relieve_memory(env);
        }
        self.ready = ready;
        self.keep_time(env);
        // The upstream can work on these while the clients are written to.
        self.pool.flush(env.now);
        if self.rechecks.are_pending() {
            let stats = &env.gateway.services.audit.stats;
            self.rechecks
                .go_on(&mut self.clients, &mut self.pool, stats);
        }
        let mut next = 0;
        while let Some(&slot) = self.clients.due.get(next) {
            self.finish(slot, env, is_current());
            self.clients.file(slot);
            self.relieve_memory(env);
            next += 1;
        }
        self.clients.due.clear();
        self.pool.flush(env.now);
        self.relieve_memory(env);
    }

    /// Lets a client go on after whatever has happened to it, and writes its replies.
    #[inline]
    fn finish(&mut self, slot: u32, env: &Env<'_>, is_policy_current: bool) {
        let Some(client) = self.clients.slab.get_mut(slot as usize) else {
            return;
        };
        client.is_due = false;
        if std::mem::replace(&mut client.activity, Activity::Fresh) == Activity::Shrunk {
            self.clients.unshrunk.push(slot);
        }
        if !is_policy_current {
            return client.waker.wake_by_ref();
        }
        client
            .route
            .advance(&mut client.session, &[], &mut self.pool, env);
        if client.session.account().is_overdrawn() {
            return self.close_for_memory(slot, env);
        }
        client.write(env);
        if let Some(job) = client.session.take_job() {
            client.job = Some(Box::pin(self.shared.clone().run(job)));
            client.waker.wake_by_ref();
        }
        if !client.receipts.is_empty() && !client.session.may_take_unpermitted(env) {
            client.receipts = Vec::new();
        }
        if client.session.is_over(env.now, client.has_unflushed) {
            return self.close(slot, env);
        }
        if client.session.has_work()
            || client.route.has_work()
            || (client.has_unread && client.session.wants_input())
        {
            client.waker.wake_by_ref();
        }
        let deadline = client
            .session
            .deadline(env.now)
            .into_iter()
            .chain(client.route.deadline())
            .min();
        if deadline != client.timer {
            client
                .timer
                .inspect(|at| _ = self.timers.remove(&(*at, slot)));
            self.timers.extend(deadline.map(|at| (at, slot)));
            client.timer = deadline;
        }
        client.settle();
    }

    fn close(&mut self, slot: u32, env: &Env<'_>) {
        let Some(mut client) = self.clients.remove(slot) else {
            return;
        };
        client.route.close(&mut self.pool);
        client
            .timer
            .inspect(|at| _ = self.timers.remove(&(*at, slot)));
        // The client is off every list before it can see the connection close.
        let Connection {
            mut stream,
            session,
            client_slot,
            ..
        } = *client;
        session.close(env);
        drop(client_slot);
        say_goodbye(&mut stream);
    }

    fn take_mail(&mut self, mail: Mail, env: &Env<'_>) {
        match mail {
            Mail::Accepted(accepted, client_slot) => {
                let slot = self.arrivals.vacant_entry();
                let waker = self.wakeups.waker(Source::Arrival(slot.key() as u32));
                waker.wake_by_ref();
                let limit = env.gateway.services.limits.login_timeout;
                slot.insert(Newcomer {
                    admission: Box::pin(admit(accepted, client_slot, limit)),
                    waker,
                    account: env.gateway.services.memory.open_account(),
                });
            }
            Mail::PolicyChanged(announcement) => {
                self.clients
                    .evict_namesakes(&announcement.change.deleted_users, env);
                self.rechecks.add(announcement);
            }
            Mail::TopologyChanged => self.pool.follow_topology(&mut self.clients, env),
            Mail::Kill(key, receipt) => {
                if let Some(client) = self.clients.wake_client(key) {
                    client.session.evict(env);
                    client.receipts.push(receipt);
                }
            }
            Mail::Unblock(key, how, answer, receipt) => {
                let was_blocked = self.clients.wake_client(key).is_some_and(|client| {
                    client.receipts.push(receipt);
                    client.session.unblock(how)
                });
                let _ = answer.send(Value::Integer(was_blocked.into()));
            }
            Mail::Pin(key, answer) => {
                if let Some(client) = self.clients.wake_client(key) {
                    client
                        .route
                        .pin(&mut client.session, answer, &mut self.pool, env.now);
                }
            }
            Mail::Stop(deadline) => {
                self.stop_by = Some(deadline);
                self.arrivals.clear();
                let (scratch, pool) = (&mut self.scratch, &mut self.pool);
                self.clients.wake_all(|client| {
                    client.read(scratch, pool, env, || false);
                    client.session.wind_down();
                });
            }
        }
    }

    fn poll_arrival(&mut self, index: u32, env: &Env<'_>) {
        let Some(Newcomer {
            admission,
            waker,
            account,
        }) = self.arrivals.get_mut(index as usize)
        else {
            return;
        };
        let Poll::Ready(admitted) = admission.as_mut().poll(&mut Context::from_waker(waker)) else {
            return account.settle(HANDSHAKE_BYTES);
        };
        drop(self.arrivals.remove(index as usize));
        let Some((
            Arrival {
                stream,
                peer,
                address,
                local_address,
                certificate_user,
            },
            client_slot,
        )) = admitted
        else {
            return;
        };
        let entry = self.clients.slab.vacant_entry();
        let (worker, slot) = (self.index, entry.key() as u32);
        let origin = Origin {
            peer,
            address,
            local_address,
            certificate_user,
            worker,
            slot,
        };
        let waker = self.wakeups.waker(Source::Client(slot));
        // Who the client is without AUTH must be settled by the newest policy.
        let cell = &env.gateway.services.policy;
        let (version, policy) = (cell.version(), cell.load());
        let session = Session::new(
            origin,
            &Env {
                policy: &policy,
                version,
                ..*env
            },
        );
        waker.wake_by_ref();
        entry.insert(Box::new(Connection {
            stream,
            session,
            route: Route::default(),
            waker,
            job: None,
            filed_under: None,
            receipts: Vec::new(),
            has_unread: true,
            has_unflushed: false,
            is_due: false,
            activity: Activity::Shrunk,
            timer: None,
            client_slot,
        }));
        self.clients.file(slot);
    }

    #[inline]
    fn keep_time(&mut self, env: &Env<'_>) {
        while let Some(&(_, slot)) = self.timers.first().filter(|(at, _)| *at <= env.now) {
            self.timers.pop_first();
            if let Some(client) = self.clients.wake_slot(slot) {
                client.timer = None;
            }
        }
        if env.now >= self.next_tidy {
            self.next_tidy = env.now + TIDY_EVERY;
            self.tidy(env);
        }
    }

    fn tidy(&mut self, env: &Env<'_>) {
        self.pool.tidy(&mut self.clients, env);
        if self.stop_by.is_some_and(|deadline| deadline <= env.now) {
            self.clients.wake_all(|client| {
                client
                    .session
                    .interrupt_with(Value::error("ERR the proxy is shutting down"));
                client.session.evict(env);
            });
        }
        if env.gateway.services.audit.stats.standing.is_stale() {
            self.clients
                .wake_all(|client| client.session.end_standing_requests(env));
        }
        if env.now >= self.next_shrink {
            self.next_shrink = env.now + SHRINK_EVERY;
            self.clients.shrink_idle();
        }
    }

    /// Closes the largest clients for as long as all together hold too much.
    #[inline]
    fn relieve_memory(&mut self, env: &Env<'_>) {
        let budget = &env.gateway.services.memory;
        if budget.excessive_share().is_none() {
            return;
        }
        let newcomers = self
            .arrivals
            .iter()
            .map(|(index, one)| (index, &one.account));
        for (share, victim) in eviction::candidates(&mut self.clients, newcomers) {
            match (budget.excessive_share(), victim) {
                (None, _) => break,
                (Some(least), _) if share < least => {}
                (_, Victim::Spared(_)) if !budget.is_far_exceeded() => {}
                (_, Victim::Newcomer(index)) => drop(self.arrivals.remove(index)),
                (_, Victim::Client(slot) | Victim::Spared(slot)) => {
                    self.close_for_memory(slot, env)
                }
            }
        }
    }

    #[cold]
    fn close_for_memory(&mut self, slot: u32, env: &Env<'_>) {
        if let Some(client) = self.clients.slab.get_mut(slot as usize) {
            let cause = "ERR all clients' buffers exceed --maxmemory-clients, and this one's are the largest";
            client.session.evict_for_memory(cause, env);
            client.write(env);
            self.close(slot, env);
        }
    }
}
