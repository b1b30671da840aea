//! Work that a session cannot do itself, because it waits for a disk, a server or another worker,
//! or would keep other clients waiting.

use super::forward::Interrupt;
use super::listing::Listing;
use super::registry::ClientKey;
use crate::acl::Edit;
use crate::audit::Actor;
use crate::resp::Value;

/// Each is answered through `Session::job_done`, with the reply for the client.
pub enum Job {
    Edit(Edit, Actor),
    Load(Actor),
    Save(Actor),
    /// All parts but the last go through `Session::job_goes_on`.
    List(Listing),
    /// The part of a `CONFIG SET` that changes the policy.
    Configure {
        default_password: Option<(Edit, Actor)>,
        all_channels_by_default: Option<bool>,
    },
    /// Both first fetch the denials inside scripts from the upstream.
    ReadLog(usize),
    ResetLog,
    /// Closes these clients, then answers with the value.
    Kill(Vec<ClientKey>, Value),
    /// Answers 1 if the client was blocked, else 0.
    Unblock(ClientKey, Interrupt),
    /// Gives the client a lasting own link, and answers with the upstream's id for it.
    Pin(ClientKey),
    /// Waits for the first look at the upstream.
    Survey,
    /// Waits until the upstream shows what scripts call, if it will.
    AttendScripts,
    Suggest {
        user: Vec<u8>,
        is_verbose: bool,
    },
}
