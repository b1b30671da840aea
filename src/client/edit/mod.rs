//! The one stage that changes what the upstream has said, be it a lone reply, an element of `EXEC`
//! or a push.

mod info;
mod names;
mod namespace;
mod own_server;
mod pushes;
mod secrets;

pub(super) use names::{FILLER, WITHHELD, encode_names, is_wanted};
pub(super) use namespace::without_quoted_prefixes;
pub(super) use secrets::OwnSetting;

use std::sync::Arc;

use super::gateway::Env;
use super::login::Login;
use super::registry::Entry;
use super::scripts::Script;
use super::state::ConnectionState;
use super::tenancy::Tenancy;
use crate::acl::Principal;
use crate::catalog::{Command, CommandId, ReplyNames};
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
    Role,
    TrackingInfo,
    /// Puts the user's name in place of its mirror's.
    MirrorName,
    /// Takes the namespace's prefix off the names at this place, and in errors about groups.
    Strip(ReplyNames),
    /// Makes the errors of a namespace's script speak of the client's text, and notes that the
    /// upstream has it. Says whether it ran as a mirror user.
    Script(Arc<Script>, bool),
    /// Edits the elements with these indexes, which ascend.
    Elements(Vec<(usize, Edit)>),
    Push,
}

/// The client that an edit is for.
#[derive(Clone, Copy)]
pub(super) struct Viewer<'a> {
    user: &'a Principal,
    tenancy: Option<&'a Tenancy>,
    client: &'a Entry,
    state: &'a ConnectionState,
    env: &'a Env<'a>,
}

impl<'a> Viewer<'a> {
    /// `None` before a login.
    pub fn new(
        client: &'a Entry,
        login: &'a Login,
        state: &'a ConnectionState,
        env: &'a Env<'a>,
    ) -> Option<Self> {
        let (user, tenancy) = (login.principal()?, login.tenancy().map(Arc::as_ref));
        Some(Self {
            user,
            tenancy,
            client,
            state,
            env,
        })
    }
}

impl Edit {
    /// What the reply to a request needs that is otherwise only passed on.
    #[inline]
    pub fn of_relay(command: &Command, user: &Principal) -> Option<Self> {
        let has_names = || command.reply_names != ReplyNames::Nowhere || command.names_groups();
        (user.namespace().is_some() && has_names()).then_some(Self::Strip(command.reply_names))
    }

    /// What the client gets for the replies to one command. `None` leaves the reply as it is.
    pub fn apply(&self, replies: &[Frame<'_>], viewer: Viewer<'_>) -> Option<Value> {
        let Viewer {
            user,
            tenancy,
            client,
            state,
            env,
        } = viewer;
        let reply = replies.first().copied().unwrap_or(Frame(&[]));
        let error = replies.iter().find(|reply| reply.error().is_some());
        let size: usize = replies.iter().map(|reply| reply.0.len()).sum();
        if let Self::Script(script, _) = self {
            (env.gateway.presence).note(script, error.is_none().then_some(env.now));
        }
        // Most pushes stay as they are, and the others take what they need.
        let copies = match self {
            Self::Push => 0,
            Self::MirrorName | Self::Strip(_) => 1,
            Self::Script(..) if error.is_none() => return None,
            _ => 4,
        };
        let Some(_loan) = client.memory.borrow(copies * size) else {
            return Some(Value::NOTHING);
        };
        Some(match (self, error) {
            (Self::Push, _) => return pushes::edit(reply, user, client, state),
            (Self::MirrorName, _) => return secrets::without_mirror(reply, user, client, env),
            (Self::Settings(request), _) => {
                let is_shown = |name: &[u8]| tenancy.is_none() || own_server::shows_setting(name);
                secrets::settings(request.as_request(), replies, is_shown, env)
            }
            (Self::Strip(place), _) => return namespace::strip(reply, *place, user.namespace()?),
            (Self::Script(script, is_mirrored), _) => {
                let renamed = secrets::without_mirror(reply, user, client, env);
                let renamed = renamed.map(|error| error.encoded(state.link.protocol));
                namespace::script_error(
                    renamed.as_deref().map_or(reply, Frame).error()?,
                    script,
                    *is_mirrored,
                )
            }
            (_, Some(error)) => Value::Encoded(error.0.to_vec()),
            (Self::Names(id, pattern), None) => {
                let command = env.policy.catalog().command(*id);
                let sight = user.sight(command, state.link.db);
                names::filter(replies, command.reply_names, sight, pattern.as_deref())
                    .unwrap_or_else(|error| error)
            }
            (Self::Counts(request), None) => names::with_zeros(reply, request.as_request(), user),
            (Self::CommandLog, None) => secrets::command_log(reply),
            (Self::Info(with_own), None) => match tenancy {
                Some(tenancy) => own_server::info(reply, *with_own, tenancy, env),
                None => info::edit(reply, *with_own, env),
            },
            (Self::ClusterInfo, None) => match tenancy {
                Some(tenancy) => own_server::info(reply, false, tenancy, env),
                None => info::as_one_node(reply),
            },
            (Self::Role, None) if tenancy.is_some() => own_server::role(reply),
            (Self::Role, None) => info::role(reply, env),
            (Self::TrackingInfo, None) => names::tracking_info(reply, user, client),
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
                Self::CommandLog | Self::Info(_) | Self::ClusterInfo | Self::Role => 0,
                Self::TrackingInfo | Self::MirrorName | Self::Push | Self::Strip(_) => 0,
                Self::Script(script, _) => script.footprint(),
            }
    }
}
