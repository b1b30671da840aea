//! What happens to a session from outside: replies, pushes, lost links, changed rights and
//! interruptions.

use std::borrow::Cow;
use std::sync::Arc;

use bstr::ByteSlice;

use super::Session;
use crate::audit::STALE;
use crate::audit::UserStats;
use crate::catalog::{ServerVerb, Verb};
use crate::client::commands;
use crate::client::edit::{Edit, Viewer, without_quoted_prefixes};
use crate::client::forward::{Exchange, Interrupt, LinkState};
use crate::client::gateway::Env;
use crate::client::life::Intake;
use crate::client::replies::{Arrival, Whole};
use crate::client::state::Modes;
use crate::resp::{Frame, Protocol, Value};

impl Session {
    /// Takes the next bytes of the upstream's next reply.
    #[inline]
    pub fn on_reply(&mut self, chunk: &[u8], complete: bool, env: &Env<'_>) {
        if !self.has_room_for(chunk.len(), env) {
            return;
        }
        let is_error =
            chunk.first() == Some(&b'-') && complete && self.replies.is_between_replies();
        let namespace = self
            .login
            .namespace()
            .filter(|_| is_error && chunk.contains_str("unknown command"));
        let own = namespace.map(|namespace| without_quoted_prefixes(chunk, namespace));
        match self
            .replies
            .receive(own.as_deref().unwrap_or(chunk), complete)
        {
            Arrival::Taken => {}
            Arrival::Completes(reply, whole) => {
                match whole {
                    Whole::ToEdit(edit) => self.emit_edited(&edit, Frame(&reply), env),
                    Whole::ForProcedure => self.collect(reply, env),
                }
                self.replies.pass_turn();
            }
            Arrival::Unexpected => self.life.abort(env.now),
        }
        self.release_pushes(env);
    }

    /// Whether the next bytes of the reply that is under way may be written straight to the client.
    /// Those count with `written`, and `on_reply` gets the rest.
    pub fn lets_reply_through(&mut self, env: &Env<'_>) -> bool {
        self.replies.are_flowing()
            && self.life.intake() != Intake::Gone
            && self.login.pace().is_none()
            && self.has_room_for(0, env)
    }

    /// `None` leaves the replies as they are.
    pub(super) fn edited(
        &self,
        edit: &Edit,
        replies: &[Frame<'_>],
        env: &Env<'_>,
    ) -> Option<Value> {
        match Viewer::new(&self.client, &self.login, &self.state, env) {
            Some(viewer) => edit.apply(replies, viewer),
            None => Some(Value::NOTHING),
        }
    }

    fn emit_edited(&mut self, edit: &Edit, frame: Frame<'_>, env: &Env<'_>) {
        match self.edited(edit, &[frame], env) {
            Some(value) => self.replies.emit_value(&value, self.state.link.protocol),
            None => self.replies.emit(frame.0),
        }
    }

    /// Gives the running procedure a whole reply.
    pub(super) fn collect(&mut self, mut reply: Cow<'_, [u8]>, env: &Env<'_>) {
        let protocol = self.state.link.protocol;
        if self.procedure.as_ref().is_some_and(|run| run.is_mirrored())
            && let Some(edited) = self.edited(&Edit::MirrorName, &[Frame(&reply)], env)
        {
            reply = edited.encoded(protocol).into();
        }
        let Some(procedure) = &mut self.procedure else {
            return;
        };
        // Messages come between confirmations, so these cannot wait for the last.
        if procedure.exchange() == Exchange::Confirmed {
            if Frame(&reply).error().is_none() {
                self.pass_confirmation(Frame(&reply), env);
            } else if !std::mem::replace(&mut procedure.has_failed, true) && !procedure.is_muted {
                self.replies.emit(&reply);
            }
        } else if !self.client.memory.take(procedure.cost_of(&reply)) {
            self.procedure = None;
        } else if !procedure.collect(reply, protocol) {
            let client = &self.client.address;
            tracing::warn!(
                client,
                "closing a client: the upstream mixed a push into its EXEC"
            );
            self.procedure = None;
            self.life.abort(env.now);
        }
    }

    fn pass_confirmation(&mut self, frame: Frame<'_>, env: &Env<'_>) {
        let own = commands::confirm(frame, &mut self.state, &mut self.login, &mut self.life, env);
        self.replies.emit(&own);
    }

    /// The upstream's next reply will not come, or not all of it. The client gets `error`.
    pub fn on_reply_lost(&mut self, error: &str, env: &Env<'_>) {
        match self.replies.drop_partial() {
            true => self.on_reply(&Value::error(error).encoded(Protocol::Resp2), true, env),
            false => self.life.abort(env.now),
        }
        // A client falls back to RESP2 only when it connects.
        if self.state.link.protocol == Protocol::Resp3
            && (env.gateway.facts.load().as_ref()).is_some_and(|facts| !facts.has_resp3)
        {
            self.life.end_gracefully();
        }
    }

    /// Takes one whole push, and passes on what the user may see of it.
    pub fn on_push(&mut self, push: &[u8], env: &Env<'_>) {
        self.keep_rights_current(env);
        let frame = Frame(push);
        if self.life.is_ending() || !self.has_room_for(push.len(), env) {
            return;
        }
        if self.holds_pushes() {
            self.replies.hold_push(push);
        } else if frame.looks_unasked() {
            self.emit_edited(&Edit::Push, frame, env);
        } else if let Some(Verb::Unsubscribe(_)) = frame.topic().and_then(Verb::confirmed_by) {
            // A Cluster node ends the subscriptions to a slot that it gives away.
            self.pass_confirmation(frame, env);
            self.publish();
        } else if frame.kind() == b'>'
            || self.state.modes.intersects(Modes::MONITOR | Modes::OPAQUE)
        {
            self.emit_edited(&Edit::Push, frame, env);
        } else {
            // Replies and requests are out of step, so nothing that follows can be trusted.
            self.life.abort(env.now);
        }
    }

    /// Takes the next bytes of a replication stream.
    pub fn on_stream(&mut self, bytes: &[u8], env: &Env<'_>) {
        self.keep_rights_current(env);
        let is_replica = self.state.modes.contains(Modes::REPLICA);
        if is_replica && !self.life.is_ending() && self.has_room_for(bytes.len(), env) {
            self.replies.emit(bytes);
        }
    }

    /// A push may not land inside a reply, nor overtake one that came before it.
    fn holds_pushes(&self) -> bool {
        self.replies.is_mid_reply() || self.procedure.as_ref().is_some_and(|run| run.is_answered())
    }

    #[inline]
    pub(super) fn release_pushes(&mut self, env: &Env<'_>) {
        if self.replies.has_held_pushes() && !self.holds_pushes() {
            let held = self.replies.take_held_pushes();
            Frame::all_in(held.filled()).for_each(|push| self.on_push(push.0, env));
        }
    }

    /// Drops a client whose output would grow past its limit.
    #[inline]
    pub fn has_room_for(&mut self, bytes: usize, env: &Env<'_>) -> bool {
        let (limits, state) = (&env.services().limits, &self.state);
        let (limit, flag) =
            match !state.subscriptions.is_empty() || state.modes.contains(Modes::MONITOR) {
                true => (limits.subscriber_output, "--pubsub-output-buffer-limit"),
                false => (limits.output, "--client-output-buffer-limit"),
            };
        if self.replies.backlog() + bytes > limit && !self.life.has_ended(env.now) {
            let client = &self.client.address;
            tracing::warn!(
                client,
                "closing a client: its unread output is larger than {flag}"
            );
            self.life.abort(env.now);
        }
        !self.life.has_ended(env.now) && !self.account().is_overdrawn()
    }

    /// Whether the client's own link holds something that it relies on.
    pub fn needs_own_link(&self) -> bool {
        self.state.needs_own_link()
    }

    /// Whether a request is being carried out that may change that.
    pub fn is_running(&self) -> bool {
        self.procedure.is_some()
    }

    /// Keeps the own link for another client's invalidations, and says what it must be like.
    pub fn become_redirect_target(&mut self) -> Option<(&LinkState, &Arc<UserStats>)> {
        let identity = self.login.identity()?;
        self.state.modes |= Modes::REDIRECT_TARGET;
        Some((&self.state.link, &identity.stats))
    }

    /// An own link is gone, and with it any state. Comes before its replies are given up.
    pub fn on_own_link_lost(&mut self, cause: &str, env: &Env<'_>) {
        if self.needs_own_link() && !self.life.is_ending() {
            tracing::info!(
                client = self.client.address,
                "closing a client whose state was lost: {cause}"
            );
            self.evict(env);
        }
        let Some(procedure) = self
            .procedure
            .as_ref()
            .filter(|_| self.replies.awaited() > 0)
        else {
            return;
        };
        let verb = procedure
            .running(env.policy.catalog())
            .map(|(command, _)| command.verb);
        // These two take the link with them on purpose.
        if procedure.interruption().is_some() && self.may_have_left() {
            self.life.end_gracefully();
        } else if verb == Some(Verb::Server(ServerVerb::Shutdown)) {
            self.life.abort(env.now);
        }
    }

    /// Ends whatever the client has going that its user may no longer do.
    pub(super) fn check_standing_rights(&mut self, env: &Env<'_>) {
        let Some(user) = self.login.principal().cloned() else {
            return;
        };
        if !self
            .state
            .is_allowed_for(&user, env.policy.catalog(), env.gateway.databases())
        {
            self.evict(env);
        }
        // That took time for each subscription, so other clients get their turn before the next.
        if !self.state.subscriptions.is_empty() {
            self.life.sleep_until(env.now);
        }
        let is_left_to_wait = (self.procedure.as_ref())
            .is_some_and(|run| matches!(run.interruption(), None | Some(Interrupt::HangUp)));
        if self.is_blocked()
            && is_left_to_wait
            && let Some(error) = self.decide_again(env)
        {
            self.interrupt_with(error);
        }
    }

    /// The error for the running request, if its user may make it no longer.
    pub(super) fn decide_again(&mut self, env: &Env<'_>) -> Option<Value> {
        let (command, request) = self.procedure.as_ref()?.running(env.policy.catalog())?;
        let (user, db) = (self.login.principal()?, self.state.link.db);
        let denial = user.decide(command, request.as_request(), db).err()?;
        let request = request.clone();
        self.note_denial(&denial, (command, request.as_request(), db), env);
        Some(Value::Error(denial.error()))
    }

    /// While the policy is stale, nothing goes on under rights that may be gone.
    pub fn end_standing_requests(&mut self, env: &Env<'_>) {
        self.interrupt_with(Value::error(format!("ERR {STALE}")));
        if self.state.gets_pushes() && !self.life.is_evicted() {
            self.evict(env);
        }
    }

    /// Whether a blocking request is waiting at the upstream.
    pub fn is_blocked(&self) -> bool {
        self.procedure
            .as_ref()
            .is_some_and(|run| run.exchange().blocks())
            && self.replies.awaited() > 0
    }

    /// Whether a blocked request has been told to end, and has not yet.
    fn is_being_interrupted(&self) -> bool {
        self.is_blocked()
            && (self.procedure.as_ref()).is_some_and(|run| run.interruption().is_some())
    }

    /// Whether a blocking request that has lost its right can still take an element.
    pub fn may_take_unpermitted(&self, env: &Env<'_>) -> bool {
        let tried = self.procedure.as_ref().filter(|run| run.is_a_try());
        let Some((command, request)) = tried.and_then(|run| run.running(env.policy.catalog()))
        else {
            return self.is_being_interrupted();
        };
        let (request, db) = (request.as_request(), self.state.link.db);
        let user = self.login.principal().filter(|_| !self.life.is_evicted());
        user.is_none_or(|user| user.decide(command, request, db).is_err())
    }

    /// A client that has closed looks just like one that has half-closed.
    pub fn may_have_left(&self) -> bool {
        self.life.intake() >= Intake::Ended
    }

    /// `CLIENT UNBLOCK`. Returns whether the client was blocked.
    pub fn unblock(&mut self, how: Interrupt) -> bool {
        let reply = match how {
            Interrupt::AsError => Value::error("UNBLOCKED client unblocked via CLIENT UNBLOCK"),
            Interrupt::AsTimeout | Interrupt::HangUp => Value::NullArray,
        };
        self.interrupt(how, reply)
    }

    /// Ends a blocked request. The client gets `reply`, unless the upstream has just served it.
    pub fn interrupt_with(&mut self, reply: Value) {
        self.interrupt(Interrupt::AsError, reply);
    }

    pub(super) fn interrupt(&mut self, how: Interrupt, reply: Value) -> bool {
        self.is_blocked() && (self.procedure.as_mut()).is_some_and(|run| run.interrupt(how, reply))
    }
}
