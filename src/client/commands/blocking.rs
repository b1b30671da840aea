//! Commands that wait. A pop that is likely to find an element is first tried on a shared link, in a
//! form that cannot block. It takes nobody's turn: a server leaves no element while a client waits.

use crate::catalog::{Command, CommandId, Twin, TwinForm};
use crate::client::edit::Edit;
use crate::client::forward::{Exchange, NOT_TRIED};
use crate::client::life::Intake;
use crate::client::plan::{Answer, Execution, Outcome, Plan, Step, Via};
use crate::client::record;
use crate::client::view::View;
use crate::resp::{Frame, OwnedRequest, Request, Value, write_bulk, write_header};

/// The twin has not run, and the blocking command may be allowed, or have its own words for it.
const REFUSALS: [&[u8]; 3] = [b"NOPERM", b"ERR unknown command", NOT_TRIED.as_bytes()];
const LARGEST_TRY: usize = 8 << 10;

pub(super) fn plan(command: &Command, request: Request<'_>, view: &View<'_>) -> Plan {
    let has_slots = view.env.services().abilities.has_slots;
    let may_share = !view.state.uses_only_own_link() && request.bytes().len() <= LARGEST_TRY;
    let id = command.id;
    match command.twin {
        Some(twin) if view.state.luck.is_worth_a_try() && may_share => {
            match call_of(twin, request, has_slots) {
                Some(call) => Plan::ask(vec![call])
                    .via(Via::Pops)
                    .then(move |run| after_try(id, twin, run)),
                None => wait(id, request),
            }
        }
        Some(_) => wait(id, request),
        None => Plan {
            step: Step::Pass(
                (view.principal.as_ref()).and_then(|user| Edit::of_relay(command, user)),
            ),
            ..Plan::forward(request).on_own(Exchange::Blocking)
        },
    }
}

fn wait(command: CommandId, request: Request<'_>) -> Plan {
    (Plan::forward(request).on_own(Exchange::Blocking)).then(move |run| Ok(served(command, run)))
}

/// `None` where the server might refuse the request itself, and not the twin's.
fn call_of(twin: Twin, request: Request<'_>, has_slots: bool) -> Option<OwnedRequest> {
    let last = request.count() - 1;
    let (timeout, args) = match twin.form {
        TwinForm::FirstKey if has_slots && last > 2 => return None,
        TwinForm::FirstKey => (last, 1..2),
        TwinForm::TimeoutFirst => (1, 2..last + 1),
        TwinForm::TimeoutLast => (last, 1..last),
    };
    let args = args.map(|index| request.arg(index));
    is_plain_timeout(request.arg(timeout))
        .then(|| OwnedRequest::of([twin.name.as_bytes()].into_iter().chain(args)))
}

/// Every server reads it. Redis 5 takes neither a fraction nor a leading zero.
fn is_plain_timeout(word: &[u8]) -> bool {
    matches!(word, b"0" | [b'1'..=b'9', ..])
        && word.len() < 9
        && word.iter().all(u8::is_ascii_digit)
}

fn after_try(command: CommandId, twin: Twin, run: &mut Execution<'_>) -> Answer<Outcome> {
    let reply = run.answers.first().copied().unwrap_or(Frame(&[]));
    let is_refusal = |error: &[u8]| REFUSALS.iter().any(|one| error.starts_with(one));
    let is_empty = reply.is_null() || reply.0 == b"*0\r\n";
    if is_empty || reply.error().is_some_and(is_refusal) {
        run.state.luck.note_vain_try();
        let has_other_keys = twin.form == TwinForm::FirstKey && run.request.count() > 3;
        return wait_after_all(command, is_empty && !has_other_keys, run);
    } else if twin.form != TwinForm::FirstKey || reply.error().is_some() {
        return Ok(served(command, run).into());
    }
    run.state.luck.note_element();
    let (count, elements) = match reply.elements() {
        Some(elements) => (elements.count(), &reply.0[reply.header().len()..]),
        None => (1, reply.0),
    };
    let key = run.request.arg(1);
    let key = (run.login.principal()).map_or(key, |user| user.own_name(key));
    let mut whole = Vec::with_capacity(key.len() + reply.0.len() + 32);
    write_header(&mut whole, b'*', 1 + count);
    write_bulk(&mut whole, key);
    whole.extend(elements);
    Ok(Value::Encoded(whole).into())
}

/// Meanwhile the client may have left, or lost its right. One that may only have half-closed is
/// still served, unless the pop is known to have to wait.
fn wait_after_all(id: CommandId, must_wait: bool, run: &mut Execution<'_>) -> Answer<Outcome> {
    let (command, db) = (run.env.policy.catalog().command(id), run.state.link.db);
    let left = if must_wait {
        Intake::Ended
    } else {
        Intake::Gone
    };
    let Some(user) = (run.login.principal()).filter(|_| run.life.intake() < left) else {
        run.life.end_gracefully();
        return Err(Value::NOTHING);
    };
    if let Err(denial) = user.decide(command, run.request, db) {
        record::refusal(
            run.client,
            &denial,
            false,
            (command, run.request, db),
            run.env,
        );
        if denial.disconnect {
            run.life.end_gracefully();
        }
        return Err(Value::Error(denial.error()));
    }
    Ok(Outcome::Again(wait(id, run.request)))
}

fn served(command: CommandId, run: &mut Execution<'_>) -> Value {
    let reply = run.answers.first().copied().unwrap_or(Frame(&[]));
    if !reply.is_null() && reply.error().is_none() {
        run.state.luck.note_element();
    }
    let command = run.env.policy.catalog().command(command);
    match (run.login.principal()).and_then(|user| Edit::of_relay(command, user)) {
        Some(edit) => run.edited(&edit),
        None => Value::Encoded(reply.0.to_vec()),
    }
}
