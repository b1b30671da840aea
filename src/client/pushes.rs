//! What the upstream sends unasked: messages, invalidations, `MONITOR` lines and replication.

use super::session::Modes;
use super::subscriptions::Kind;
use super::{Env, Session};
use crate::acl::Principal;
use crate::resp::{Frame, Scanner, Value, parse_integer, write_header};

const INVALIDATIONS: &[u8] = b"__redis__:invalidate";

impl Session {
    /// Takes one whole push, and passes on what the user may see of it.
    pub fn on_push(&mut self, frame: &[u8], env: &Env<'_>) {
        self.keep_identity_current(env);
        if self.ending.is_some() || !self.has_room_for(frame.len(), env) {
            return;
        }
        if self.holds_pushes() {
            return self.replies.held_pushes.push(frame);
        }
        let Some(user) = self.principal().cloned() else {
            return;
        };
        let frame = Frame(frame);
        let (channel, payload) = match frame.topic() {
            Some(b"message" | b"smessage") => (frame.element(1), 2),
            Some(b"pmessage") => (frame.element(2), 3),
            Some(b"invalidate") => return self.invalidate(&user, frame, 1),
            Some(b"tracking-redir-broken") => return self.report_broken_redirect(),
            // A Cluster node ends the subscriptions to a slot that it gives away.
            Some(topic) if Kind::of(topic).is_some() => {
                let confirmation = self.confirm(frame, env);
                self.publish();
                return self.replies.emit(&confirmation);
            }
            _ if is_monitored_login(frame) => return,
            _ if frame.kind() == b'>' || self.modes.intersects(Modes::MONITOR | Modes::OPAQUE) => {
                return self.replies.emit(frame.0);
            }
            // Replies and requests are out of step, so nothing that follows can be trusted.
            _ => return self.abort(env),
        };
        let channel = channel.and_then(Frame::text).unwrap_or_default();
        match frame.element(payload).and_then(Frame::text) {
            None if channel == INVALIDATIONS => self.invalidate(&user, frame, payload),
            Some(message) if self.may_read_message(&user, channel, message) => {
                self.replies.emit(frame.0);
            }
            _ => {}
        }
    }

    /// Takes the next bytes of a replication stream.
    pub fn on_stream(&mut self, bytes: &[u8], env: &Env<'_>) {
        self.keep_identity_current(env);
        let is_replica = self.modes.contains(Modes::REPLICA);
        if is_replica && self.ending.is_none() && self.has_room_for(bytes.len(), env) {
            self.replies.emit(bytes);
        }
    }

    /// A push may not land inside a reply, nor overtake one that came before it.
    fn holds_pushes(&self) -> bool {
        self.replies.is_mid_reply() || self.procedure.as_ref().is_some_and(|run| run.is_answered())
    }

    pub(super) fn release_pushes(&mut self, env: &Env<'_>) {
        if self.holds_pushes() {
            return;
        }
        let held = std::mem::take(&mut self.replies.held_pushes);
        let mut rest = held.filled();
        while let Some(scanned) = Scanner::default().scan(rest).ok().filter(|s| s.complete) {
            let (frame, tail) = rest.split_at(scanned.taken);
            self.on_push(frame, env);
            rest = tail;
        }
    }

    fn may_read_message(&self, user: &Principal, channel: &[u8], message: &[u8]) -> bool {
        let sees_subject = match keyspace_event(channel) {
            Some((b"keyspace", db, key)) => user.sees_key(None, Some(db), key),
            Some((b"keyevent", db, _)) => user.sees_key(None, Some(db), message),
            // A newer kind of notification, whose key could be anywhere in it.
            Some((_, db, _)) => user.sees_every_key(None, Some(db)),
            None => true,
        };
        sees_subject && user.may_receive(channel, self.profile.db)
    }

    /// Passes on an invalidation, less the keys that the user may not see.
    fn invalidate(&mut self, user: &Principal, frame: Frame<'_>, keys_at: usize) {
        let Some(keys) = frame.element(keys_at).and_then(Frame::elements) else {
            // No list of keys means all of them: the database was flushed.
            return self.replies.emit(frame.0);
        };
        let is_visible = |key: &&[u8]| user.sees_key(None, None, key);
        let visible: Vec<_> = keys.filter_map(Frame::text).filter(is_visible).collect();
        if visible.is_empty() {
            return;
        }
        let mut push = Vec::new();
        write_header(&mut push, frame.kind(), keys_at + 1);
        let heading = frame.elements().into_iter().flatten().take(keys_at);
        heading.for_each(|part| push.extend(part.0));
        Value::strings(visible).write(self.profile.protocol, &mut push);
        self.replies.emit(&push);
    }

    /// The upstream's push holds its own id for the target, not the proxy's.
    fn report_broken_redirect(&mut self) {
        let target = self.entry.details.lock().redirect.unwrap_or_default();
        let push = Value::Push(vec![
            Value::bulk("tracking-redir-broken"),
            Value::count(target),
        ]);
        self.replies.emit(&push.encoded(self.profile.protocol));
    }
}

/// Splits `__keyspace@0__:name` into its kind, its database and its name.
fn keyspace_event(channel: &[u8]) -> Option<(&[u8], u32, &[u8])> {
    use bstr::ByteSlice;
    let (kind, rest) = channel.strip_prefix(b"__")?.split_once_str("@")?;
    let (db, name) = rest.split_once_str("__:")?;
    let db = parse_integer(db)?.try_into().ok()?;
    kind.contains_str("key").then_some((kind, db, name))
}

/// Redis 5 shows passwords to `MONITOR`, the proxy's own among them.
fn is_monitored_login(frame: Frame<'_>) -> bool {
    use bstr::ByteSlice;
    let command = frame.text().and_then(|line| line.split_once_str("] \""));
    let name = command.and_then(|(_, command)| command.get(..5));
    name.is_some_and(|name| name.eq_ignore_ascii_case(b"auth\""))
}
