//! Enough of a denied request to explain it later, without its values.

use super::text::bounded;
use crate::acl::Peer;
use crate::catalog::{Command, Touch, Traits};
use crate::resp::{OwnedRequest, Request};

const MAX_ARGUMENTS: usize = 64;
const MAX_BYTES: usize = 16 * 1024;
/// No option's name or number is longer.
const MAX_KEYWORD: usize = 24;
const BLANK: &[u8] = b"?";

/// A denied request, and the client that made it.
pub struct Replay {
    pub peer: Peer,
    pub client_name: Vec<u8>,
    pub db: u32,
    pub request: OwnedRequest,
}

impl Replay {
    /// `None` if the request is too large to keep, or if its values cannot be told from its keys.
    pub fn of(
        command: &Command,
        request: Request<'_>,
        peer: &Peer,
        client_name: &[u8],
        db: u32,
    ) -> Option<Self> {
        if request.count() > MAX_ARGUMENTS || !command.takes(request.count()) {
            return None;
        }
        Some(Self {
            request: without_values(command, request)?,
            peer: peer.clone(),
            client_name: bounded(client_name),
            db,
        })
    }
}

/// Blanks every argument that has no bearing on what the request touches.
fn without_values(command: &Command, request: Request<'_>) -> Option<OwnedRequest> {
    let touched = touches(command, request)?;
    // The first argument can decide: a subcommand, `+select|0`, a vetted script.
    let leading = 2 - usize::from(command.has(Traits::STARTS_WITH_A_VALUE));
    let is_named = |index| index < leading || touched.iter().any(|(at, _)| *at == index);
    let keeping = |longest: usize| -> Vec<&[u8]> {
        let keep = |(index, arg): (usize, &'_ [u8])| is_named(index) || arg.len() <= longest;
        let args = request.args_from(0).enumerate();
        args.map(|arg| if keep(arg) { arg.1 } else { BLANK })
            .collect()
    };
    let alike = |args: &[&[u8]]| {
        let request = OwnedRequest::from_args(args);
        let found = touches(command, request.as_request());
        (found.as_ref() == Some(&touched)).then_some(request)
    };

    let bare = keeping(0);
    if bare.iter().map(|arg| arg.len()).sum::<usize>() > MAX_BYTES {
        return None;
    }
    alike(&bare).or_else(|| {
        // Some arguments are options or counts: find them by trying to do without each.
        let mut args = keeping(MAX_KEYWORD);
        for index in (0..args.len()).filter(|index| !is_named(*index)) {
            let original = std::mem::replace(&mut args[index], BLANK);
            if alike(&args).is_none() {
                args[index] = original;
            }
        }
        alike(&args)
    })
}

fn touches(command: &Command, request: Request<'_>) -> Option<Vec<(usize, Touch)>> {
    let mut found = Vec::new();
    let read = command.touches(request, |index, touch| found.push((index, touch)));
    read.ok().map(|()| found)
}
