//! Cuts what a link reads into replies and pushes, and hands each to its client.

use std::pin::Pin;
use std::task::{Context, Poll};

use memchr::memmem;
use tokio::io::{AsyncRead, ReadBuf};

use super::fence::{Fence, fresh_word};
use super::link::{Awaited, Batch, Link, Socket, WORTH_A_WRITE};
use super::queueing::{Queueing, was_discarded};
use super::span::Doubt;
use crate::catalog::Verb;
use crate::client::{Env, Exchange};
use crate::memory::Loan;
use crate::resp::{Buffer, Frame, Protocol, Scanner, Value, write_command};
use crate::upstream::{Clients, Upstream};

/// Reads of one link in a turn, before the worker's other sockets get theirs.
const READS_PER_TURN: usize = 2;
/// With more input held than this, the client that it is for answers for the memory.
const FREE_INPUT: usize = 16 << 10;

/// How far a link has got with what it has read.
#[derive(Default)]
pub(in crate::upstream) struct ReplyReader {
    /// The start of a frame that is needed whole, or of a header.
    input: Buffer,
    loan: Option<Loan>,
    scanner: Scanner,
    /// How much of `input` has been scanned, or searched for a word.
    scanned: usize,
    /// The current frame is needed whole. Others are passed on piece by piece.
    holds: bool,
    queueing: Queueing,
    /// The word of the probe that is under way.
    probe: Option<String>,
    wait: FenceWait,
    pub is_monitoring: bool,
    pub is_streaming: bool,
    /// In a reply that no script can have made up.
    pub has_seen_readonly: bool,
}

/// What has happened while the next word was waited for.
#[derive(Default)]
struct FenceWait {
    has_fresh_bytes: bool,
    /// Something behind the first line looks like an error, which may be in place of the word.
    has_seen_error: bool,
    /// The client cannot take the reply, so its bytes are dropped as they come.
    is_abandoned: bool,
}

impl ReplyReader {
    pub fn shrink(&mut self) {
        self.input.shrink();
        self.loan.take_if(|_| self.input.footprint() <= FREE_INPUT);
    }
}

/// Why a link can be used no longer.
pub(in crate::upstream) type Failure = String;

/// What has become of bytes that a fence may be about.
enum Fenced {
    /// They are as they seem.
    No,
    /// The word is yet to come. This many are not needed any more.
    Waits(usize),
    Took(usize),
}

impl Link {
    pub fn receive(
        &mut self,
        scratch: &mut [u8],
        clients: &mut impl Clients,
        upstream: &Upstream,
        env: &Env<'_>,
    ) -> Result<(), Failure> {
        for _ in 0..=READS_PER_TURN {
            let Socket::Open((stream, ..)) = &mut self.socket else {
                return Ok(());
            };
            let mut read = ReadBuf::new(scratch);
            match Pin::new(stream).poll_read(&mut Context::from_waker(&self.waker), &mut read) {
                Poll::Pending => {
                    self.prompt_if_stuck(env);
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
                && batch.exchange == Exchange::Prompt
            {
                upstream
                    .audit
                    .stats
                    .upstream_answered(env.now.duration_since(batch.sent));
            }
            let fresh = read.filled();
            if self.reader.input.is_empty() {
                let taken = self.deliver(fresh, clients, env)?;
                self.hold(&fresh[taken..], clients, env)?;
            } else {
                self.hold(fresh, clients, env)?;
                let mut input = std::mem::take(&mut self.reader.input);
                input.consume(self.deliver(input.filled(), clients, env)?);
                self.reader.input = input;
                if self.reader.loan.is_some() || self.owner.is_some() {
                    self.reader.shrink();
                }
            }
        }
        self.waker.wake_by_ref();
        Ok(())
    }

    /// Keeps bytes that cannot be passed on yet, at the expense of the client that they are for.
    #[inline]
    fn hold(
        &mut self,
        bytes: &[u8],
        clients: &mut impl Clients,
        env: &Env<'_>,
    ) -> Result<(), Failure> {
        let input = &self.reader.input;
        let (size, room) = (
            input.len() + bytes.len(),
            input.footprint() + input.growth(bytes.len()),
        );
        if room > FREE_INPUT && !bytes.is_empty() && !self.reader.wait.is_abandoned {
            let batch = match self.awaited.front() {
                Some(Awaited::Replies(batch)) => Some(batch),
                _ => None,
            };
            // The reply to a fenced `EXEC` is put together anew.
            let cost = room + usize::from(batch.is_some_and(|batch| batch.is_exec)) * size;
            let payer = self.owner.or(batch.map(|batch| batch.client));
            self.reader.loan = None;
            self.reader.loan = payer.and_then(|client| {
                let (session, _) = clients.wake(client)?;
                session
                    .has_room_for(size, env)
                    .then(|| session.account().borrow(cost))?
            });
            match (&self.reader.loan, self.owner) {
                (Some(_), _) => {}
                (None, Some(_)) => return Err("its client cannot take the reply".into()),
                // Anything else that is held is an error, no longer than its request.
                (None, None) => {
                    // No word follows an `EXEC` that has not run.
                    let mut start = self.reader.input.filled().iter().chain(bytes);
                    let has_run = matches!(
                        (start.next(), start.next()),
                        (Some(b'*'), Some(b'0'..=b'9'))
                    );
                    self.reader.wait.is_abandoned =
                        batch.is_some_and(|b| b.fence.is_some() && (has_run || !b.is_exec));
                }
            }
        }
        self.reader.input.push(bytes);
        Ok(())
    }

    /// Helps the upstream along if a word has not come with the reply before it.
    #[inline]
    fn prompt_if_stuck(&mut self, env: &Env<'_>) {
        if !std::mem::take(&mut self.reader.wait.has_fresh_bytes) || self.awaited.is_empty() {
            return;
        }
        if self.reader.wait.has_seen_error && self.reader.probe.is_none() {
            // A busy server refuses ECHO too, but in every state it names an unknown command.
            let word = fresh_word();
            write_command(self.sink(), &[word.as_bytes()]);
            self.reader.probe = Some(word);
            self.wait_for(Awaited::Probe, env.now);
        } else {
            // After a slow script, Redis 5 leaves the rest of its input unread until more comes.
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
                match self.deliver_fenced(&input[start..], clients, env)? {
                    Fenced::No => {}
                    Fenced::Waits(dropped) => return Ok(start + dropped),
                    Fenced::Took(length) => {
                        start += length;
                        continue;
                    }
                }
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

    /// Deals with the start of `input` if that may be a script's doing.
    #[inline]
    fn deliver_fenced(
        &mut self,
        input: &[u8],
        clients: &mut impl Clients,
        env: &Env<'_>,
    ) -> Result<Fenced, Failure> {
        let Some(Awaited::Replies(Batch {
            fence: Some(fence),
            is_exec,
            ..
        })) = self.awaited.front()
        else {
            return Ok(Fenced::No);
        };
        let (reader, is_exec) = (&mut self.reader, *is_exec);
        match input {
            _ if !is_exec || reader.wait.is_abandoned => {}
            [b'*'] => return Ok(Fenced::Waits(0)),
            [b'*', b'0'..=b'9', ..] => {}
            // No script has run.
            _ => return Ok(Fenced::No),
        }
        let from = std::mem::take(&mut reader.scanned);
        let Some((word, end)) = fence.find_end(input, from) else {
            return self.keep_waiting(input, from, is_exec);
        };
        let doubted = |Doubt| Failure::from("the reply cannot be told from the pushes around it");
        let was_abandoned = std::mem::take(&mut reader.wait).is_abandoned;
        reader.wait.has_fresh_bytes = is_exec;
        if was_abandoned {
            self.pass_on(b"-ERR the reply was dropped\r\n", true, clients, env);
        } else if is_exec {
            let (reply, pushes) = fence.read_exec(&input[..end]).map_err(doubted)?;
            self.pass_on(&reply, true, clients, env);
            self.pass_pushes(&pushes, clients, env);
        } else {
            let span = fence.read_lone(&input[..word]).map_err(doubted)?;
            self.pass_pushes(&span.before, clients, env);
            self.pass_on(&span.reply, true, clients, env);
            self.pass_pushes(&span.after, clients, env);
        }
        Ok(Fenced::Took(end))
    }

    /// The word is not in `input`, which has been searched before up to `from`.
    fn keep_waiting(
        &mut self,
        input: &[u8],
        from: usize,
        is_exec: bool,
    ) -> Result<Fenced, Failure> {
        let reader = &mut self.reader;
        let probe = reader.probe.as_ref().filter(|_| !is_exec);
        if let Some(at) = probe.and_then(|word| memmem::find(&input[from..], word.as_bytes())) {
            let end = memchr::memrchr(b'\n', &input[..from + at]).map_or(0, |end| end + 1);
            return self.do_without_fences(&input[..end]).map(|()| Fenced::No);
        }
        reader.wait.has_fresh_bytes = !is_exec;
        reader.wait.has_seen_error |= !is_exec && memmem::find(&input[from..], b"\n-").is_some();
        let searched = input.len().saturating_sub(Fence::SIZE);
        if reader.wait.is_abandoned {
            return Ok(Fenced::Waits(searched));
        }
        reader.scanned = searched;
        Ok(Fenced::Waits(0))
    }

    /// The probe has come back and the word has not, so the upstream did refuse it. Every reply has
    /// a line of its own: if there are no more lines than replies before the probe, none is forged.
    fn do_without_fences(&mut self, bytes: &[u8]) -> Result<(), Failure> {
        let before_probe = self
            .awaited
            .iter()
            .take_while(|one| !matches!(one, Awaited::Probe));
        let (mut entries, replies) = (
            before_probe.clone().count(),
            before_probe.map(Awaited::replies).sum(),
        );
        let is_line = |line: &[u8]| Frame(line).is_clean_reply().then_some(1);
        let lines: Option<usize> = bytes
            .split_inclusive(|byte| *byte == b'\n')
            .map(is_line)
            .sum();
        if std::mem::take(&mut self.reader.wait).is_abandoned || lines != Some(replies) {
            return Err("it refused the ECHO behind a script".into());
        }
        while let Some(index) = entries.checked_sub(1) {
            if let Awaited::Replies(batch) = &mut self.awaited[index]
                && batch.fence.take().is_some()
                && !batch.is_exec
            {
                self.awaited.insert(entries, Awaited::Ignored);
            }
            entries = index;
        }
        Ok(())
    }

    fn pass_pushes(&self, pushes: &[Frame<'_>], clients: &mut impl Clients, env: &Env<'_>) {
        if let Some((session, route)) = self.owner.and_then(|owner| clients.wake(owner)) {
            (pushes.iter()).for_each(|push| route.on_push(self.key, *push, session, env));
        }
    }

    /// Before 7.2 a server puts a push that a command causes into the middle of its reply.
    #[inline]
    fn may_nest_pushes(&self) -> bool {
        self.owner.is_some() && self.state.protocol == Protocol::Resp3
    }

    #[inline]
    fn begin_frame(&mut self, first: u8) {
        let (is_among_messages, can_stream) = match self.awaited.front() {
            Some(Awaited::Replies(batch)) => {
                (batch.exchange.is_among_messages(), batch.fence.is_none())
            }
            _ => (false, false),
        };
        let may_nest_pushes = self.may_nest_pushes();
        let reader = &mut self.reader;
        reader.scanner.skips_nested_pushes = true;
        reader.holds = !can_stream
            || is_among_messages
            || (may_nest_pushes && matches!(first, b'*' | b'%' | b'~' | b'|'))
            || matches!(first, b'-' | b'!' | b'>')
            || (first == b'+' && reader.is_monitoring);
    }

    /// Gives a piece of the next reply to the client that waits for it, if it is still there.
    #[inline]
    fn pass_on(&mut self, piece: &[u8], complete: bool, clients: &mut impl Clients, env: &Env<'_>) {
        let Some(Awaited::Replies(batch)) = self.awaited.front_mut() else {
            return;
        };
        let written = match piece.len() {
            ..WORTH_A_WRITE => 0,
            _ => clients.write_through(batch.client, batch.ticket, piece, env),
        };
        if let Some((session, route)) = clients.wake(batch.client) {
            route.on_reply(batch.ticket, &piece[written..], complete, session, env);
        }
        if complete {
            batch.ticket = batch.ticket.wrapping_add(1);
            batch.count -= 1;
            if batch.count == 0 {
                self.awaited.pop_front();
                self.drop_needless_unblocking();
                self.reader.queueing = Queueing::default();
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
            if self.owner.is_none() && frame.kind() != b'>' {
                return Err("it sent a reply that nobody asked for".into());
            }
            self.pass_pushes(&[frame], clients, env);
            return Ok(());
        }
        self.reader.has_seen_readonly |= frame.0.starts_with(b"-READONLY ");
        let is_fenced =
            matches!(self.awaited.get(1), Some(Awaited::Replies(b)) if b.fence.is_some());
        match self.awaited.front_mut() {
            Some(Awaited::Replies(_)) => {
                let (reply, pushes) = frame.without_nested_pushes();
                self.take_reply(Frame(&reply), clients, env)?;
                self.pass_pushes(&pushes, clients, env);
            }
            Some(&mut Awaited::Multi(count)) => {
                self.reader.queueing.note(frame);
                // Its scripts may run at once, and their replies would be taken for others.
                if let Some(error) = frame.error().filter(|_| is_fenced) {
                    return Err(format!(
                        "it refused MULTI: {}",
                        String::from_utf8_lossy(error)
                    ));
                }
                self.awaited.pop_front();
                if count > 0 {
                    self.awaited.push_front(Awaited::Queued(count));
                }
            }
            Some(Awaited::Probe) => {
                self.reader.probe = None;
                self.awaited.pop_front();
            }
            Some(Awaited::Queued(count)) => {
                self.reader.queueing.note(frame);
                *count -= 1;
                if *count == 0 {
                    self.awaited.pop_front();
                }
            }
            Some(&mut Awaited::Setup(setup)) => self.take_setup(setup, frame)?,
            Some(Awaited::Login) => self.take_login(frame, env.now)?,
            Some(Awaited::Ignored) | None => drop(self.awaited.pop_front()),
        }
        Ok(())
    }

    fn is_push(&self, frame: Frame<'_>) -> bool {
        let (confirms, may_be_subscribed) = match self.awaited.front() {
            None => return true,
            Some(Awaited::Replies(batch)) => {
                let is_among_messages = batch.exchange.is_among_messages() && !batch.is_exec;
                let confirms = is_among_messages && batch.exchange == Exchange::Confirmed;
                (confirms, is_among_messages)
            }
            Some(_) => (false, true),
        };
        match frame.kind() {
            b'>' => !(confirms && frame.topic().and_then(Verb::confirmed_by).is_some()),
            b'*' => may_be_subscribed && frame.looks_unasked(),
            b'+' => self.reader.is_monitoring && frame.is_monitor_line(),
            _ => false,
        }
    }

    fn take_reply(
        &mut self,
        reply: Frame<'_>,
        clients: &mut impl Clients,
        env: &Env<'_>,
    ) -> Result<(), Failure> {
        let is_exec =
            matches!(self.awaited.front(), Some(Awaited::Replies(batch)) if batch.is_exec);
        let Some(error) = reply.error().filter(|_| is_exec) else {
            self.pass_on(reply.0, true, clients, env);
            return Ok(());
        };
        let message = std::mem::take(&mut self.reader.queueing).explain(error);
        self.pass_on(
            &Value::Error(message).encoded(Protocol::Resp2),
            true,
            clients,
            env,
        );
        // Or it would queue others' commands.
        if was_discarded(error) {
            Ok(())
        } else {
            Err("it left a transaction open".into())
        }
    }
}
