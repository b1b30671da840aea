//! Writes a payload, and says what a link must know to find its reply.

use super::fence::{Echo, Fence};
use crate::catalog::Traits;
use crate::client::{Call, Exchange, Outgoing, Payload, Unasked};

/// What a link must know of a request to find its reply.
#[derive(Clone)]
pub(in crate::upstream) struct Framing {
    pub exchange: Exchange,
    /// The number of commands, if it is a transaction.
    pub queued: Option<usize>,
    pub fence: Option<Box<Fence>>,
}

impl Framing {
    pub fn unfenced(exchange: Exchange) -> Self {
        Self {
            exchange,
            queued: None,
            fence: None,
        }
    }
}

/// Leaves out the first `written` bytes of a lone request.
#[inline]
pub(in crate::upstream) fn encode(
    outgoing: &Outgoing<'_>,
    written: usize,
    echo: Echo,
    out: &mut Vec<u8>,
) -> Framing {
    let mut framing = Framing::unfenced(outgoing.exchange);
    let may_split = |call: &Call<'_>| {
        call.command()
            .is_some_and(|c| c.has(Traits::MAY_SPLIT_REPLY))
    };
    let new_fence = || Box::new(Fence::new(outgoing.unasked));
    match outgoing.payload {
        Payload::One(call) => {
            let bytes = &call.request().bytes()[written..];
            let needs_fence = may_split(&call) && !outgoing.is_debugged;
            out.reserve(bytes.len() + usize::from(needs_fence) * Fence::SIZE);
            out.extend_from_slice(bytes);
            if needs_fence {
                framing
                    .fence
                    .insert(new_fence())
                    .raise(0, Some(&call), echo, out);
            }
        }
        Payload::Transaction(calls) => {
            out.extend(b"*1\r\n$5\r\nMULTI\r\n");
            // An old server puts pushes among the elements, which would shift one that must be
            // edited to where it is not. A word behind each run of elements gives that away.
            let is_amid_pushes = outgoing.unasked != Unasked::Nothing;
            let mut trusted = 0;
            let exec = calls.iter().find(|call| call.is_exec());
            for call in calls.iter().filter(|call| !call.is_exec()) {
                if may_split(call) && trusted > 0 && is_amid_pushes {
                    let fence = framing.fence.get_or_insert_with(new_fence);
                    fence.raise(std::mem::take(&mut trusted), None, echo, out);
                }
                out.extend(call.request().bytes());
                if may_split(call) {
                    let fence = framing.fence.get_or_insert_with(new_fence);
                    fence.raise(std::mem::take(&mut trusted), Some(call), echo, out);
                } else {
                    trusted += 1;
                }
            }
            // The last word ends the reply.
            if trusted > 0 && (framing.fence.is_some() || is_amid_pushes) {
                (framing.fence.get_or_insert_with(new_fence)).raise(trusted, None, echo, out);
            }
            out.extend(exec.map_or(&b"*1\r\n$4\r\nEXEC\r\n"[..], |exec| exec.request().bytes()));
            let words = framing.fence.as_ref().map_or(0, |fence| fence.words());
            framing.queued = Some(calls.len() - usize::from(exec.is_some()) + words);
        }
    }
    framing
}
