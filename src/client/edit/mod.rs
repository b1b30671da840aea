//! The one stage that changes what the upstream has said, be it a lone reply, an element of `EXEC`
//! or a push.

mod info;
mod names;
mod pushes;
mod secrets;

pub(super) use names::{WITHHELD, encode_names};
pub(super) use secrets::OwnSetting;

use super::gateway::Env;
use super::registry::Entry;
use super::state::ConnectionState;
use crate::acl::Principal;
use crate::catalog::CommandId;
use crate::resp::{Frame, OwnedRequest, Value};

/// A change to a reply.
pub(super) enum Edit {
    /// Leaves out of this command's listing the names that are hidden, or that the pattern misses.
    Names(CommandId, Option<Vec<u8>>),
    /// Gives a count of zero for those channels of this request that were not asked about.
    Counts(OwnedRequest),
    /// Hides the passwords in the replies to this `CONFIG GET`, and adds the proxy's settings.
    Settings(OwnedRequest),
    CommandLog,
    /// With or without the proxy's own section.
    Info(bool),
    ClusterInfo,
    ClusterRole,
    TrackingInfo,
    /// Puts the user's name in place of its mirror's.
    MirrorName,
    /// Edits the elements with these indexes, which ascend.
    Elements(Vec<(usize, Edit)>),
    Push,
}

/// The client that an edit is for.
#[derive(Clone, Copy)]
pub(super) struct Viewer<'a> {
    pub user: &'a Principal,
    pub client: &'a Entry,
    pub state: &'a ConnectionState,
    pub env: &'a Env<'a>,
}

impl Edit {
    /// What the client gets for the replies to one command. `None` leaves the reply as it is.
    pub fn apply(&self, replies: &[Frame<'_>], viewer: Viewer<'_>) -> Option<Value> {
        let Viewer {
            user,
            client,
            state,
            env,
        } = viewer;
        let reply = replies.first().copied().unwrap_or(Frame(&[]));
        let error = replies.iter().find(|reply| reply.error().is_some());
        let size: usize = replies.iter().map(|reply| reply.0.len()).sum();
        // Most pushes stay as they are, and the others take what they need.
        let copies = match self {
            Self::Push => 0,
            Self::MirrorName => 1,
            _ => 4,
        };
        let Some(_loan) = client.memory.borrow(copies * size) else {
            return Some(Value::NOTHING);
        };
        Some(match (self, error) {
            (Self::Push, _) => return pushes::edit(reply, user, client, state),
            (Self::MirrorName, _) => return secrets::without_mirror(reply, user, client, env),
            (Self::Settings(request), _) => secrets::settings(request.as_request(), replies, env),
            (_, Some(error)) => Value::Encoded(error.0.to_vec()),
            (Self::Names(id, pattern), None) => {
                let command = env.policy.catalog().command(*id);
                let sight = user.sight(command, state.link.db);
                names::filter(replies, command.reply_names, sight, pattern.as_deref())
            }
            (Self::Counts(request), None) => names::with_zeros(reply, request.as_request()),
            (Self::CommandLog, None) => secrets::command_log(reply),
            (Self::Info(with_own), None) => info::edit(reply, *with_own, env),
            (Self::ClusterInfo, None) => info::as_one_node(reply),
            (Self::ClusterRole, None) => info::as_lone_primary(reply),
            (Self::TrackingInfo, None) => names::tracking_info(reply, client),
            (Self::Elements(edits), None) => {
                let (mut edits, mut out) = (edits.iter().peekable(), reply.header().to_vec());
                for (index, element) in reply.elements()?.enumerate() {
                    let edit = edits.next_if(|(at, _)| *at == index);
                    match edit.and_then(|(_, edit)| edit.apply(&[element], viewer)) {
                        Some(value) => value.write(state.link.protocol, &mut out),
                        None => out.extend(element.0),
                    }
                }
                Value::Encoded(out)
            }
        })
    }

    /// The memory that it holds.
    pub fn footprint(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Names(_, pattern) => pattern.as_ref().map_or(0, Vec::len),
                Self::Counts(request) | Self::Settings(request) => request.footprint(),
                Self::Elements(edits) => edits.iter().map(|(_, edit)| edit.footprint()).sum(),
                Self::CommandLog | Self::Info(_) | Self::ClusterInfo | Self::ClusterRole => 0,
                Self::TrackingInfo | Self::MirrorName | Self::Push => 0,
            }
    }
}
