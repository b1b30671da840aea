//! The terms in which a command says what it does: what to ask the upstream, and what to make of
//! the replies. Planning changes nothing, so a transaction can be planned whole before it runs.

use super::edit::{Edit, Viewer};
use super::forward::{Exchange, Forwarder, OwnedCall};
use super::gateway::Env;
use super::job::Job;
use super::life::Life;
use super::login::Login;
use super::registry::Entry;
use super::replies::Replies;
use super::state::ConnectionState;
use crate::resp::{Frame, OwnedRequest, Request, Value};

/// The error is a reply too.
pub(super) type Answer<T = Value> = Result<T, Value>;

/// What a command does.
pub(super) struct Plan {
    pub calls: Vec<OwnedRequest>,
    pub via: Via,
    pub step: Step,
}

/// The link that a plan's calls need.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Via {
    /// The one that any request of the client's would take.
    Usual,
    /// The one that a script of the client's would take.
    Script,
    /// A shared one for bulk traffic, whatever state the client has, in this database or else the
    /// selected one.
    Bulk(Option<u32>),
    /// A shared one that waits for a reply as long as a blocking command would.
    Pops,
    Own(Exchange),
}

/// What comes of a plan's calls.
pub(super) enum Step {
    /// The reply is known already.
    Answer(Value),
    /// The upstream's reply goes to the client, edited or as it is.
    Pass(Option<Edit>),
    /// With the bytes that it keeps on the heap, other than copies of parts of its request.
    Finish(Box<Finish>, usize),
}

impl Step {
    pub fn footprint(&self) -> usize {
        match self {
            Self::Answer(value) => value.size_bound(),
            Self::Pass(edit) => edit.as_ref().map_or(0, Edit::footprint),
            Self::Finish(finish, held) => size_of_val(&**finish) + held,
        }
    }
}

type Finish = dyn FnOnce(&mut Execution<'_>) -> Answer<Outcome> + Send;

/// What a step has to work with when its turn has come.
pub(super) struct Execution<'a> {
    pub request: Request<'a>,
    /// To the plan's calls.
    pub answers: &'a [Frame<'a>],
    pub client: &'a Entry,
    pub login: &'a mut Login,
    pub state: &'a mut ConnectionState,
    pub replies: &'a mut Replies,
    pub life: &'a mut Life,
    pub upstream: &'a mut dyn Forwarder,
    pub env: &'a Env<'a>,
}

impl Execution<'_> {
    /// The answers as the client gets them through this edit.
    pub fn edited(&self, edit: &Edit) -> Value {
        let viewer = Viewer::new(self.client, self.login, self.state, self.env);
        let as_they_are =
            || Value::Encoded(self.answers.iter().flat_map(|one| one.0).copied().collect());
        viewer.map_or(Value::NOTHING, |viewer| {
            edit.apply(self.answers, viewer).unwrap_or_else(as_they_are)
        })
    }
}

/// How a step ends.
pub(super) enum Outcome {
    Reply(Value),
    /// The job's result is the reply.
    Job(Job),
    /// There is more to ask.
    Again(Plan),
}

impl From<Value> for Outcome {
    fn from(value: Value) -> Self {
        Self::Reply(value)
    }
}

impl Plan {
    pub fn ask(calls: Vec<OwnedRequest>) -> Self {
        let (via, step) = (Via::Usual, Step::Pass(None));
        Self { calls, via, step }
    }

    pub fn forward(request: Request<'_>) -> Self {
        Self::ask(vec![request.into()])
    }

    pub fn send(args: &[&[u8]]) -> Self {
        Self::ask(vec![OwnedRequest::from_args(args)])
    }

    /// The proxy needs nothing from the upstream.
    pub fn local() -> Self {
        Self::ask(Vec::new())
    }

    pub fn answer(value: Value) -> Self {
        let step = Step::Answer(value);
        Self {
            step,
            ..Self::local()
        }
    }

    pub fn via(self, via: Via) -> Self {
        Self { via, ..self }
    }

    pub fn on_own(self, exchange: Exchange) -> Self {
        self.via(Via::Own(exchange))
    }

    pub fn edited(self, edit: Edit) -> Self {
        let step = Step::Pass(Some(edit));
        Self { step, ..self }
    }

    pub fn then<T: Into<Outcome>>(
        self,
        finish: impl FnOnce(&mut Execution<'_>) -> Answer<T> + Send + 'static,
    ) -> Self {
        let step = Step::Finish(Box::new(|run| finish(run).map(T::into)), 0);
        Self { step, ..self }
    }

    /// Says what the closure that was given to `then` keeps on the heap.
    pub fn holding(mut self, bytes: usize) -> Self {
        if let Step::Finish(_, held) = &mut self.step {
            *held = bytes;
        }
        self
    }

    /// Its calls count twice, since they are copied to a link.
    pub fn footprint(&self) -> usize {
        let size = |call: &OwnedRequest| size_of::<OwnedCall>() + 2 * call.footprint();
        self.calls.iter().map(size).sum::<usize>() + self.step.footprint()
    }

    /// Passes the reply on, and follows what the command has done unless that is an error.
    pub fn noting(self, follow: impl FnOnce(&mut Execution<'_>) + Send + 'static) -> Self {
        self.then(|run| {
            let reply = Value::Encoded(accepted(run.answers)?.0.to_vec());
            follow(run);
            Ok(reply)
        })
    }

    pub fn exchange(&self) -> Exchange {
        match self.via {
            Via::Own(exchange) => exchange,
            Via::Usual | Via::Script | Via::Bulk(_) | Via::Pops => Exchange::Prompt,
        }
    }
}

/// The first reply, unless one of them is an error.
pub(super) fn accepted<'a>(answers: &[Frame<'a>]) -> Answer<Frame<'a>> {
    match answers.iter().find(|answer| answer.error().is_some()) {
        Some(error) => Err(Value::Encoded(error.0.to_vec())),
        None => Ok(answers.first().copied().unwrap_or(Frame(&[]))),
    }
}

/// The most memory that planning and running a request takes, beside its replies.
pub(super) fn cost_of_planning(request: Request<'_>) -> usize {
    4 * request.bytes().len() + 256 * request.count()
}
