//! A request that is more than a relay: the proxy waits on it, or does something when it is
//! answered. It runs alone, after the client's earlier requests and before its next.
//!
//! A lone command is one step; an `EXEC` may be many.

use std::borrow::Cow;
use std::collections::VecDeque;

use smallvec::SmallVec;

use super::forward::{Exchange, Interrupt, Lane, Mandate, OwnedCall, Way};
use super::plan::Step;
use crate::catalog::{Catalog, Command, CommandId};
use crate::resp::{Frame, OwnedRequest, Protocol, Request, Value, write_header};

/// The most memory that a procedure may leave to the next.
const WORTH_KEEPING: usize = 4 << 10;

/// What one step asks of the upstream.
pub(super) type Calls = SmallVec<[OwnedCall; 1]>;
/// The upstream's replies to one step.
pub(super) type Answers = SmallVec<[Vec<u8>; 1]>;

/// One command of a procedure, waiting for its turn.
pub(super) struct Pending {
    pub step: Step,
    /// `None` if no table knows it.
    pub command: Option<CommandId>,
    pub request: OwnedRequest,
    /// `None` before a login.
    pub mandate: Option<Mandate>,
    /// How many of the upstream's replies are its own.
    pub answers: usize,
}

impl Pending {
    pub fn new(
        step: Step,
        command: Option<CommandId>,
        request: OwnedRequest,
        mandate: Option<Mandate>,
    ) -> Self {
        Self {
            step,
            command,
            request,
            mandate,
            answers: 0,
        }
    }

    fn footprint(&self) -> usize {
        // A step may hold copies of parts of its request.
        2 * (size_of::<Self>() + self.request.footprint()) + self.step.footprint()
    }
}

/// The end of a blocked request, once somebody has asked for it.
struct Interruption {
    how: Interrupt,
    /// What the client gets in place of the upstream's error.
    reply: Value,
    is_requested: bool,
}

/// The steps of the running request, and what they have got so far.
#[derive(Default)]
pub(super) struct Procedure {
    steps: VecDeque<Pending>,
    unsent: VecDeque<OwnedCall>,
    way: Way,
    answers: VecDeque<Vec<u8>>,
    output: Vec<u8>,
    is_exec: bool,
    is_mirrored: bool,
    /// Set until the reply to `EXEC` has come: how many elements it must have.
    awaited_elements: Option<usize>,
    /// Bytes in the steps, calls and answers.
    held: usize,
    /// Replies were off when it began, and have been ever since.
    pub is_muted: bool,
    pub awaits_job: bool,
    /// An (un)subscription has failed, and the client has been told.
    pub has_failed: bool,
    /// The client's rights have changed since it was permitted, so what it sends or sets must be checked.
    pub has_outdated_permit: bool,
    interruption: Option<Interruption>,
    /// Of a step that is over, kept for their memory.
    spare_request: OwnedRequest,
    spare_answer: Vec<u8>,
}

/// A procedure that is over, kept for its memory.
pub(super) struct SpentProcedure(Box<Procedure>);

impl SpentProcedure {
    pub fn footprint(&self) -> usize {
        let Procedure {
            steps,
            unsent,
            answers,
            ..
        } = &*self.0;
        size_of::<Procedure>()
            + self.0.footprint()
            + steps.capacity() * size_of::<Pending>()
            + unsent.capacity() * size_of::<OwnedCall>()
            + answers.capacity() * size_of::<Vec<u8>>()
    }
}

impl Procedure {
    /// One with no steps yet.
    pub fn new(spent: Option<SpentProcedure>) -> Box<Self> {
        let Some(SpentProcedure(mut procedure)) = spent else {
            return Box::default();
        };
        let old = std::mem::take(&mut *procedure);
        (procedure.steps, procedure.unsent) = (old.steps, old.unsent);
        (procedure.answers, procedure.output) = (old.answers, old.output);
        (procedure.spare_request, procedure.spare_answer) = (old.spare_request, old.spare_answer);
        procedure.steps.clear();
        procedure.unsent.clear();
        procedure.answers.clear();
        procedure.output.clear();
        procedure
    }

    /// Only clients that pop or watch do so over and over.
    pub fn into_spent(self: Box<Self>) -> Option<SpentProcedure> {
        let is_habit =
            self.is_a_try() || matches!(self.way.exchange, Exchange::Blocking | Exchange::Watch);
        Some(SpentProcedure(self)).filter(|spent| is_habit && spent.footprint() <= WORTH_KEEPING)
    }

    pub fn copy_of(&mut self, request: Request<'_>) -> OwnedRequest {
        let mut copy = std::mem::take(&mut self.spare_request);
        copy.copy(request);
        copy
    }

    /// Takes back the memory of a step that is over.
    pub fn recycle(&mut self, request: Option<OwnedRequest>, mut answers: Answers) {
        if let Some(request) = request.filter(|one| one.footprint() <= WORTH_KEEPING) {
            self.spare_request = request;
        }
        if let Some(answer) = answers.pop().filter(|one| one.capacity() <= WORTH_KEEPING) {
            self.spare_answer = answer;
        }
    }

    /// `sent` is the number of calls in the transaction, if one has gone to the upstream.
    pub fn of_exec(steps: Vec<Pending>, sent: Option<usize>, is_mirrored: bool) -> Self {
        let mut output = Vec::new();
        write_header(&mut output, b'*', steps.len());
        Self {
            held: steps.iter().map(Pending::footprint).sum(),
            steps: steps.into(),
            output,
            is_exec: true,
            is_mirrored,
            awaited_elements: sent,
            ..Self::default()
        }
    }

    /// Makes `step` the next, with calls that are yet to be sent one by one.
    pub fn begin(&mut self, step: Pending, calls: Calls, way: Way) {
        self.held += step.footprint() + calls.iter().map(OwnedCall::footprint).sum::<usize>();
        self.steps.push_front(step);
        self.unsent.clear();
        self.unsent.extend(calls);
        self.way = way;
    }

    pub fn next_call(&self) -> Option<(&OwnedCall, Way)> {
        Some((self.unsent.front()?, self.way))
    }

    pub fn call_sent(&mut self) {
        self.held -= self.unsent.pop_front().map_or(0, |call| call.footprint());
    }

    /// The further memory that `collect` takes.
    pub fn cost_of(&self, reply: &[u8]) -> usize {
        self.awaited_elements.map_or(0, |_| reply.len())
    }

    /// Takes a whole reply from the upstream. False if it cannot be the one that is awaited.
    pub fn collect(&mut self, reply: Cow<'_, [u8]>, protocol: Protocol) -> bool {
        let Some(count) = self.awaited_elements.take() else {
            let reply = match (&self.interruption, Frame(&reply).error()) {
                (Some(end), Some(error)) if error.starts_with(b"UNBLOCKED") => {
                    end.reply.encoded(protocol)
                }
                _ => self.owned(reply),
            };
            // In the middle of an `EXEC`, the answers to later steps are waiting already.
            let first = self.steps.front_mut().map_or(0, |step| {
                step.answers += 1;
                step.answers - 1
            });
            self.held += reply.capacity();
            self.answers.insert(first, reply);
            return true;
        };
        if Frame(&reply).elements().is_none() {
            // The transaction did not run, so neither do the proxy's own steps.
            (self.steps, self.output) = (VecDeque::new(), reply.into_owned());
            return true;
        }
        self.answers = Frame(&reply).items().map(|one| one.0.to_vec()).collect();
        self.held += self.answers.iter().map(Vec::capacity).sum::<usize>();
        self.answers.len() == count
    }

    fn owned(&mut self, reply: Cow<'_, [u8]>) -> Vec<u8> {
        match reply {
            Cow::Borrowed(bytes) if bytes.len() <= self.spare_answer.capacity() => {
                let mut copy = std::mem::take(&mut self.spare_answer);
                bytes.clone_into(&mut copy);
                copy
            }
            reply => reply.into_owned(),
        }
    }

    /// The step whose turn it is, with its answers.
    pub fn next_step(&mut self) -> Option<(Pending, Answers)> {
        let step = self.steps.pop_front()?;
        let count = step.answers.min(self.answers.len());
        let answers: Answers = self.answers.drain(..count).collect();
        self.held -= step.footprint() + answers.iter().map(Vec::capacity).sum::<usize>();
        Some((step, answers))
    }

    /// The request whose step is next.
    pub fn running<'a>(&self, catalog: &'a Catalog) -> Option<(&'a Command, &OwnedRequest)> {
        let step = self.steps.front()?;
        Some((catalog.command(step.command?), &step.request))
    }

    /// The client's reply, as far as it is known.
    pub fn output(&mut self) -> &mut Vec<u8> {
        &mut self.output
    }

    pub fn is_exec(&self) -> bool {
        self.is_exec
    }

    /// Whether the awaited reply is of a transaction that runs as a mirror user.
    pub fn is_mirrored(&self) -> bool {
        self.is_mirrored && self.awaited_elements.is_some()
    }

    pub fn exchange(&self) -> Exchange {
        self.way.exchange
    }

    /// Whether it is a blocking pop that is being tried in a form that cannot block.
    pub fn is_a_try(&self) -> bool {
        self.way.lane == Lane::Pops
    }

    /// Whether the upstream may have sent a reply that the client has not got yet.
    pub fn is_answered(&self) -> bool {
        let has_output = self.awaited_elements.is_none() && !self.output.is_empty();
        has_output || !self.answers.is_empty() || self.way.exchange == Exchange::Monitor
    }

    /// Asks for the end of a blocked request. The client gets `reply`, unless the upstream has just
    /// served it. False if that has been asked for already. A hang-up lets a request that is not
    /// sent yet go out, so any other way replaces it.
    pub fn interrupt(&mut self, how: Interrupt, reply: Value) -> bool {
        let is_new = (self.interruption())
            .is_none_or(|earlier| earlier == Interrupt::HangUp && how != Interrupt::HangUp);
        if is_new {
            self.interruption = Some(Interruption {
                how,
                reply,
                is_requested: false,
            });
        }
        is_new
    }

    pub fn interruption(&self) -> Option<Interrupt> {
        self.interruption.as_ref().map(|end| end.how)
    }

    /// Gives the interruption once, for the upstream to be told.
    pub fn take_fresh_interruption(&mut self) -> Option<Interrupt> {
        let end = self.interruption.as_mut()?;
        (!std::mem::replace(&mut end.is_requested, true)).then_some(end.how)
    }

    pub fn footprint(&self) -> usize {
        let spare = self.spare_request.footprint() + self.spare_answer.capacity();
        self.held + self.output.capacity() + spare
    }
}
