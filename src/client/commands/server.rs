//! INFO, MONITOR, replication, WAIT, SLOWLOG, SCRIPT KILL and SHUTDOWN: forwarded, with something
//! to watch for.

use crate::catalog::ServerVerb;
use crate::client::edit::Edit;
use crate::client::forward::Exchange;
use crate::client::plan::{Answer, Plan};
use crate::client::state::Modes;
use crate::client::view::View;
use crate::resp::{Request, Value};

pub(super) fn plan(verb: ServerVerb, request: Request<'_>, view: &View<'_>) -> Answer<Plan> {
    let (plan, modes) = (Plan::forward(request), view.state.modes);
    Ok(match verb {
        ServerVerb::CommandLog => plan.on_own(Exchange::Prompt).edited(Edit::CommandLog),
        ServerVerb::Fieldset => {
            (plan.on_own(Exchange::Prompt)).noting(|run| run.state.modes |= Modes::OPAQUE)
        }
        ServerVerb::Info => {
            let sections = ["respgate", "default", "all", "everything"];
            let includes_own = |index| sections.iter().any(|name| request.is(index, name));
            let with_own = request.count() == 1 || (1..request.count()).any(includes_own);
            plan.edited(Edit::Info(with_own))
        }
        ServerVerb::Monitor if view.in_transaction => {
            return Err(Value::error(
                "ERR MONITOR isn't allowed for DENY BLOCKING client",
            ));
        }
        ServerVerb::Monitor if modes.contains(Modes::MONITOR) => Plan::answer(Value::NOTHING),
        ServerVerb::Monitor => {
            (plan.on_own(Exchange::Monitor)).noting(|run| run.state.modes |= Modes::MONITOR)
        }
        ServerVerb::Replconf if view.in_transaction && is_acknowledgement(request) => {
            return Err(Value::error(
                "ERR REPLCONF ACK is not allowed inside a transaction",
            ));
        }
        ServerVerb::Replconf if is_acknowledgement(request) || modes.contains(Modes::REPLICA) => {
            plan.on_own(Exchange::Silent)
        }
        ServerVerb::Replconf => {
            (plan.on_own(Exchange::Prompt)).noting(|run| run.state.modes |= Modes::OPAQUE)
        }
        ServerVerb::ScriptDebug => plan.on_own(Exchange::Prompt).noting(|run| {
            run.state.modes |= Modes::OPAQUE;
            (run.state.modes).set(Modes::DEBUGS_SCRIPTS, !run.request.is(2, "no"));
        }),
        ServerVerb::Shutdown | ServerVerb::Urgent => plan.on_own(Exchange::Urgent),
        ServerVerb::Sync => {
            (view.env.services().abilities.replication).map_err(Value::error)?;
            plan.on_own(Exchange::Stream)
        }
        ServerVerb::Wait if modes.contains(Modes::HAS_WRITTEN) => {
            plan.on_own(Exchange::AfterWrites)
        }
        ServerVerb::Wait if view.in_transaction => plan,
        ServerVerb::Wait => plan.on_own(Exchange::Blocking),
    })
}

/// `REPLCONF ACK` and `GETACK` get no reply.
fn is_acknowledgement(request: Request<'_>) -> bool {
    let is_one = |index| request.is(index, "ack") || request.is(index, "getack");
    request.count() % 2 == 1 && (1..request.count()).step_by(2).any(is_one)
}
