//! KEYS, SCAN and their like, for a user who may not see every name.
//!
//! The upstream is asked for the user's own patterns and never for the client's, which is matched
//! here. So nothing that the upstream does or counts depends on a guess at a hidden name.

use super::walk::{Goal, Walk, narrowing};
use crate::catalog::{Command, Listing};
use crate::client::edit::Edit;
use crate::client::plan::{Answer, Plan, Via};
use crate::client::view::View;
use crate::resp::{OwnedRequest, Request, Value};

/// Each glob takes a pass over the keyspace, so more than this are merged.
const MOST_GLOBS: usize = 8;

pub(super) fn plan(
    listing: Listing,
    command: &Command,
    request: Request<'_>,
    view: &View<'_>,
) -> Answer<Plan> {
    let sight = view
        .principal
        .as_ref()
        .and_then(|user| user.sight(command, view.db));
    let globs = |most| sight.map_or_else(Vec::new, |sight| sight.globs(most));
    let filtered = |plan: Plan, pattern| Ok(plan.edited(Edit::Names(command.id, pattern)));
    let mut walk = Walk::new(Some(command.id), globs(MOST_GLOBS));
    match listing {
        // Slices would see what the rest of the transaction has done.
        Listing::Keys if view.in_transaction => {
            let call = |glob: &Vec<u8>| OwnedRequest::from_args(&[request.arg(0), glob]);
            let calls = globs(MOST_GLOBS).iter().map(call).collect();
            filtered(Plan::ask(calls), narrowing(request.arg(1)))
        }
        Listing::Keys => {
            walk.pattern = narrowing(request.arg(1));
            Ok(walk.next(Goal::All))
        }
        Listing::Scan => {
            let cursor = str::from_utf8(request.arg(1))
                .ok()
                .and_then(|text| text.parse().ok());
            let user =
                (view.principal.as_ref()).map(|user| view.env.gateway.record_of(user.name()));
            if !(cursor.zip(user)).is_some_and(|(cursor, user)| walk.resume(cursor, &user)) {
                return Err(Value::error("ERR invalid cursor"));
            }
            let count = walk.read_options(request)?;
            Ok(match view.in_transaction {
                // The first slice is all.
                true => walk.next(Goal::Page(0)).via(Via::Usual),
                false => walk.next(Goal::Page(count)),
            })
        }
        Listing::RandomKey => Ok(walk.drawing()),
        Listing::ClusterScan => {
            walk.read_options(request)?;
            let call = walk.call(request.arg(0), request.arg(1), &globs(1).concat());
            filtered(Plan::ask(vec![call]), walk.pattern)
        }
        Listing::KeysInSlot => filtered(Plan::forward(request), None),
        // The upstream refuses it.
        Listing::Channels if request.count() > 3 => filtered(Plan::forward(request), None),
        Listing::Channels => {
            let call = |glob: &Vec<u8>| {
                let glob = Some(&glob[..]).filter(|glob| *glob != b"*");
                OwnedRequest::of(request.args_from(0).take(2).chain(glob))
            };
            let pattern = request.get(2).map(<[u8]>::to_vec);
            filtered(
                Plan::ask(globs(MOST_GLOBS).iter().map(call).collect()),
                pattern,
            )
        }
        Listing::ChannelCounts => {
            let real = request.args_from(2).map(|name| match view.tenancy() {
                Some(tenancy) => tenancy.namespace.real(name),
                None => name.into(),
            });
            let shown = real.filter(|name| sight.is_some_and(|sight| sight.show(name).is_some()));
            let call = request
                .args_from(0)
                .take(2)
                .map(<[u8]>::to_vec)
                .chain(shown);
            Ok(Plan::ask(vec![OwnedRequest::of(call)]).edited(Edit::Counts(request.into())))
        }
    }
}
