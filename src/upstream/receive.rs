//! Cuts what a link reads into replies and pushes, and hands each to its client.

use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, ReadBuf};

use super::fence::Passage;
use super::link::{Awaited, Closing, Connection, Link, Setup};
use super::{Clients, Upstream};
use crate::client::{Conduct, Env};
use crate::resp::{Buffer, Frame, Protocol, Scanner, Value};

/// Reads of one link in a turn, before the worker's other sockets get theirs.
const READS_PER_TURN: usize = 2;
const REDIRECTS: [&[u8]; 5] = [
    b"MOVED ",
    b"ASK ",
    b"TRYAGAIN",
    b"CLUSTERDOWN",
    b"CROSSSLOT",
];

#[derive(Default)]
pub(super) struct Reader {
    /// The start of a frame that is needed whole, or of a header.
    pub input: Buffer,
    scanner: Scanner,
    /// How much of `input` the scanner has seen.
    scanned: usize,
    /// The current frame is needed whole. Others are passed on piece by piece.
    holds: bool,
    /// The first error while a transaction was being queued.
    queueing_error: Option<Vec<u8>>,
    pub is_monitoring: bool,
    pub is_streaming: bool,
}

/// Why a link can be used no longer.
pub(super) type Failure = String;

impl Link {
    pub fn receive(
        &mut self,
        scratch: &mut [u8],
        clients: &mut impl Clients,
        upstream: &Upstream,
        env: &Env<'_>,
    ) -> Result<(), Failure> {
        for _ in 0..=READS_PER_TURN {
            let Connection::Open(stream, _) = &mut self.connection else {
                return Ok(());
            };
            let mut read = ReadBuf::new(scratch);
            match Pin::new(stream).poll_read(&mut Context::from_waker(&self.waker), &mut read) {
                Poll::Pending => {
                    self.nudge_if_stuck();
                    return Ok(());
                }
                Poll::Ready(Err(error)) => return Err(error.to_string()),
                Poll::Ready(Ok(())) if read.filled().is_empty() => {
                    return Err("it closed the connection".into());
                }
                Poll::Ready(Ok(())) => {}
            }
            self.active = env.now;
            if let Some(Awaited::Replies(batch)) = self.awaited.front()
                && batch.conduct == Conduct::Plain
            {
                upstream
                    .audit
                    .stats
                    .upstream_answered(env.now.duration_since(batch.sent));
            }
            let fresh = read.filled();
            if self.reader.input.is_empty() {
                let taken = self.deliver(fresh, clients, env)?;
                self.reader.input.push(&fresh[taken..]);
            } else {
                let mut input = std::mem::take(&mut self.reader.input);
                input.push(fresh);
                input.consume(self.deliver(input.filled(), clients, env)?);
                self.reader.input = input;
            }
            if self.reader.input.len() > upstream.options.max_reply {
                return Err("a reply is larger than --client-output-buffer-limit".into());
            }
        }
        self.waker.wake_by_ref();
        Ok(())
    }

    #[inline]
    fn nudge_if_stuck(&mut self) {
        if let Some(Awaited::Replies(batch)) = self.awaited.front_mut()
            && batch
                .fence
                .as_mut()
                .is_some_and(|fence| fence.wants_nudge())
        {
            self.sink().extend(b"\r\n");
        }
    }

    /// Returns how much of `input` it has dealt with.
    #[inline]
    fn deliver(
        &mut self,
        input: &[u8],
        clients: &mut impl Clients,
        env: &Env<'_>,
    ) -> Result<usize, Failure> {
        let mut start = 0;
        while let Some(&first) = input.get(start) {
            if self.reader.is_streaming && self.awaited.is_empty() {
                if let Some((session, _)) = self.owner.and_then(|owner| clients.wake(owner)) {
                    session.on_stream(&input[start..], env);
                }
                return Ok(input.len());
            }
            if self.reader.scanner.is_between_replies() {
                self.begin_frame(first);
            }
            let reader = &mut self.reader;
            let scanned = reader.scanner.scan(&input[start + reader.scanned..]);
            let scanned = scanned.map_err(|error| error.to_string())?;
            let end = start + reader.scanned + scanned.taken;
            if reader.holds && !scanned.complete {
                reader.scanned += scanned.taken;
                break;
            }
            reader.scanned = 0;
            if reader.holds {
                self.take_frame(Frame(&input[start..end]), clients, env)?;
            } else if end > start {
                self.pass_on(&input[start..end], scanned.complete, clients, env);
            }
            start = end;
            if !scanned.complete {
                break;
            }
        }
        Ok(start)
    }

    #[inline]
    fn begin_frame(&mut self, first: u8) {
        let (confirms, can_stream) = match self.awaited.front() {
            Some(Awaited::Replies(batch)) => {
                (batch.conduct == Conduct::Confirmed, batch.fence.is_none())
            }
            _ => (false, false),
        };
        let reader = &mut self.reader;
        reader.scanner.skips_nested_pushes = !confirms;
        reader.holds = !can_stream
            || confirms
            || matches!(first, b'-' | b'!' | b'>')
            || (first == b'+' && reader.is_monitoring);
    }

    /// Gives a piece of the next reply to the client that waits for it, if it is still there.
    #[inline]
    fn pass_on(&mut self, piece: &[u8], complete: bool, clients: &mut impl Clients, env: &Env<'_>) {
        let Some(Awaited::Replies(batch)) = self.awaited.front_mut() else {
            return;
        };
        if let Some((session, route)) = clients.wake(batch.client) {
            route.on_reply(batch.ticket, piece, complete, session, env);
        }
        if complete {
            batch.ticket = batch.ticket.wrapping_add(1);
            batch.count -= 1;
            if batch.count == 0 {
                self.awaited.pop_front();
                self.unblocking = None;
                self.reader.queueing_error = None;
            }
        }
    }

    fn take_frame(
        &mut self,
        frame: Frame<'_>,
        clients: &mut impl Clients,
        env: &Env<'_>,
    ) -> Result<(), Failure> {
        if self.is_push(frame) {
            match self.owner {
                Some(owner) => clients
                    .wake(owner)
                    .into_iter()
                    .for_each(|(session, _)| session.on_push(frame.0, env)),
                None if frame.kind() == b'>' => {}
                None => return Err("it sent a reply that nobody asked for".into()),
            }
            return Ok(());
        }
        match self.awaited.front_mut() {
            Some(Awaited::Replies(batch)) => {
                match batch.fence.as_mut().map(|fence| fence.take(frame)) {
                    None => self.take_reply(frame, clients, env)?,
                    Some(Passage::NotYet) => {}
                    Some(Passage::Clear(reply)) => self.take_reply(Frame(&reply), clients, env)?,
                    Some(Passage::Unproven(reply)) => {
                        self.take_reply(Frame(&reply), clients, env)?;
                        let refusal = String::from_utf8_lossy(frame.error().unwrap_or_default());
                        let code = refusal
                            .split(' ')
                            .next()
                            .filter(|code| code.len() < 20)
                            .unwrap_or_default()
                            .escape_default();
                        return Err(format!("it refused the PING behind a script with {code}"));
                    }
                }
            }
            Some(Awaited::Queued(count)) => {
                if let Some(error) = frame.error() {
                    self.reader
                        .queueing_error
                        .get_or_insert_with(|| error.to_vec());
                }
                *count -= 1;
                if *count == 0 {
                    self.awaited.pop_front();
                }
            }
            Some(&mut Awaited::Setup(setup)) => self.take_setup(setup, frame)?,
            Some(Awaited::Ignored) | None => drop(self.awaited.pop_front()),
        }
        Ok(())
    }

    fn is_push(&self, frame: Frame<'_>) -> bool {
        let (confirms, may_be_subscribed) = match self.awaited.front() {
            None => return true,
            Some(Awaited::Replies(batch)) => {
                let confirms = batch.conduct == Conduct::Confirmed && !batch.is_exec;
                (
                    confirms,
                    confirms || batch.fence.as_ref().is_some_and(|fence| fence.has_reply()),
                )
            }
            Some(_) => (false, true),
        };
        match frame.kind() {
            b'>' => {
                !(confirms
                    && frame
                        .topic()
                        .is_some_and(|topic| topic.ends_with(b"subscribe")))
            }
            b'*' => may_be_subscribed && frame.looks_unasked(),
            b'+' => self.reader.is_monitoring && is_monitor_line(frame.0),
            _ => false,
        }
    }

    fn take_setup(&mut self, setup: Setup, reply: Frame<'_>) -> Result<(), Failure> {
        match (setup, reply.error()) {
            // An error about AUTH could quote its arguments.
            (Setup::Required(what), Some(error)) => {
                let error = String::from_utf8_lossy(error);
                let error = error.split(", with args").next().unwrap_or_default();
                return Err(format!("it refused {what}: {error}"));
            }
            (Setup::Identity, _) => {
                self.upstream_id = reply.integer();
                self.answer_id_requests();
            }
            _ => {}
        }
        self.awaited.pop_front();
        self.pending_setup -= 1;
        if self.pending_setup == 0 {
            // All that was in the output has been answered, so it is empty.
            self.output = std::mem::take(&mut self.held);
        }
        Ok(())
    }

    pub fn answer_id_requests(&mut self) {
        let refusal = || Value::error("ERR REDIRECT needs CLIENT ID, which the upstream refuses");
        for request in self.id_requests.drain(..) {
            let _ = request.send(self.upstream_id.map_or_else(refusal, Value::Integer));
        }
    }

    fn take_reply(
        &mut self,
        reply: Frame<'_>,
        clients: &mut impl Clients,
        env: &Env<'_>,
    ) -> Result<(), Failure> {
        // The client has seen `QUEUED` for every command, so a failed `EXEC` must give the cause.
        let cause = self.reader.queueing_error.take();
        let is_exec =
            matches!(self.awaited.front(), Some(Awaited::Replies(batch)) if batch.is_exec);
        let Some(error) = reply.error().filter(|_| is_exec) else {
            self.pass_on(reply.0, true, clients, env);
            return Ok(());
        };
        let is_redirect = |error: &[u8]| REDIRECTS.iter().any(|code| error.starts_with(code));
        let was_discarded = error.starts_with(b"EXECABORT") || is_redirect(error);
        let message = match cause {
            Some(cause) if was_discarded && is_redirect(&cause) => cause,
            Some(cause) if was_discarded => crate::client::aborted_because(&cause),
            Some(cause) => [
                b"ERR the transaction's commands may have run one by one: ",
                &cause[..],
            ]
            .concat(),
            None => error.to_vec(),
        };
        self.pass_on(
            &Value::Error(message).encoded(Protocol::Resp2),
            true,
            clients,
            env,
        );
        // A busy Redis 5 refuses EXEC and stays in MULTI, where it would queue others' commands.
        if was_discarded {
            Ok(())
        } else {
            Err("it left a transaction open".into())
        }
    }

    /// Why the link must be given up although reading has not failed.
    pub fn doom(&mut self) -> Option<Failure> {
        match &self.closing {
            Closing::Broken(cause) => Some(cause.clone()),
            Closing::HangingUp | Closing::HungUp if !self.has_requests() => {
                Some("it was closed to end a blocked request".into())
            }
            _ => None,
        }
    }
}

/// Such as `+1700000000.123456 [0 127.0.0.1:6379] "get" "k"`.
fn is_monitor_line(line: &[u8]) -> bool {
    let stamp = line
        .iter()
        .skip(1)
        .take_while(|byte| byte.is_ascii_digit() || **byte == b'.')
        .count();
    stamp > 0 && line[1 + stamp..].starts_with(b" [")
}
