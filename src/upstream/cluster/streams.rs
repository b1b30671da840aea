//! `XREAD BLOCK … $` waits for what comes after the moment at which a node gets it. If its slot
//! moves, the next node must be told that moment. So each stream's last ID is asked for first.

use memchr::memmem;

use super::redirect::Redirect;
use crate::client::Call;
use crate::net::Address;
use crate::resp::{Frame, write_command};

/// An ID ends within this much of the reply to `XREVRANGE`, and a redirect does.
const KEPT: usize = 320;

/// The streams of a blocking read that name no ID.
pub(super) struct OpenEnds {
    /// The indexes of each one's key and ID.
    streams: Vec<(usize, usize)>,
    /// How the replies to their questions begin.
    answers: Vec<Vec<u8>>,
    awaited: usize,
}

impl OpenEnds {
    pub fn of(call: Call<'_>) -> Option<Self> {
        let mut streams = call.command()?.stream_positions(call.request());
        streams.retain(|(_, id)| matches!(call.request().arg(*id), b"$" | b"+"));
        (!streams.is_empty()).then_some(Self {
            streams,
            answers: Vec::new(),
            awaited: 0,
        })
    }

    pub fn footprint(&self) -> usize {
        self.streams.len() * 2 * KEPT
    }

    /// The commands to send before the read, which `bytes` hold.
    pub fn questions(&mut self, bytes: &[u8]) -> Vec<Vec<u8>> {
        self.awaited = self.streams.len();
        self.answers = vec![Vec::new(); self.awaited];
        let args = arguments(bytes);
        let question = |(key, _): &(usize, usize)| {
            let mut command = Vec::new();
            let words: [&[u8]; 6] = [b"XREVRANGE", args[*key], b"+", b"-", b"COUNT", b"1"];
            write_command(&mut command, &words);
            command
        };
        self.streams.iter().map(question).collect()
    }

    /// False if the piece is of the reply to the read itself.
    pub fn take(&mut self, piece: &[u8], complete: bool) -> bool {
        let Some(answer) =
            (self.awaited.checked_sub(1)).and_then(|later| self.answers.iter_mut().nth_back(later))
        else {
            return false;
        };
        answer.extend(piece.iter().take(KEPT - answer.len()));
        self.awaited -= usize::from(complete);
        true
    }

    /// The read, with the IDs that it has waited behind at `node`. `None` if those are not known.
    pub fn resume(&mut self, bytes: &[u8], node: &Address) -> Option<Vec<u8>> {
        let (mut args, mut open) = (arguments(bytes), Vec::new());
        for (&(key, id), answer) in self.streams.iter().zip(&self.answers) {
            if answer.starts_with(b"*0\r\n") {
                args[id] = b"0-0";
            // Neither has waited: `+` takes the last entry, if there is one.
            } else if Redirect::read(answer, node).is_some() || args[id] == b"+" {
                open.push((key, id));
            } else {
                let entry = answer.strip_prefix(b"*1\r\n*2\r\n$")?;
                let entry = &entry[memmem::find(entry, b"\r\n")? + 2..];
                args[id] = &entry[..memmem::find(entry, b"\r\n")?];
            }
        }
        let mut resumed = Vec::new();
        write_command(&mut resumed, &args);
        (self.streams, self.answers) = (open, Vec::new());
        Some(resumed)
    }
}

fn arguments(command: &[u8]) -> Vec<&[u8]> {
    Frame(command).items().filter_map(Frame::text).collect()
}
