//! Gets a script to whichever node is to run it.
//!
//! `EVALSHA` becomes `EVAL` wherever the node may lack the script. That is decided beforehand: a
//! script can return `NOSCRIPT` itself, after it has run, and in a transaction it comes too late.

use std::ops::Range;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};

use crate::catalog::{Flags, ScriptForm, Traits};
use crate::client::{
    Call, Digest, Env, Outgoing, Payload, Script, Shelf, digest_in, digest_of, server_has_kept,
};
use crate::resp::{Frame, write_bulk, write_command};
use crate::upstream::links::link::LinkKey;

/// An operator or another proxy's traffic may make a node forget a script.
const TRUSTED_FOR: Duration = Duration::from_secs(1);
const MOST_SUPPLIED: usize = 4096;
/// Servers keep the 500 scripts of `EVAL` that were used last.
const SURELY_KEPT: usize = 256;

/// A script at the other end of a link, during one of the shelf's eras.
pub(super) type Supply = (LinkKey, Digest, u64);

/// The scripts that have just run over a worker's links.
#[derive(Default)]
pub(in crate::upstream) struct SuppliedScripts(HashMap<Supply, Instant>);

impl SuppliedScripts {
    pub(super) fn has(&self, supply: &Supply, now: Instant) -> bool {
        self.0.get(supply).is_some_and(|at| now < *at + TRUSTED_FOR)
    }

    pub(super) fn note(&mut self, supply: Supply, is_there: bool, now: Instant) {
        if self.0.len() == MOST_SUPPLIED {
            self.0.clear();
        }
        match is_there {
            true => self.0.insert(supply, now),
            false => self.0.remove(&supply),
        };
    }
}

/// An `EVALSHA` among the bytes of a part.
pub(super) struct Named {
    pub digest: Digest,
    /// Its first two arguments.
    head: Range<usize>,
    is_read_only: bool,
}

impl Named {
    /// Writes `bytes` from `from` on, to the end of its head, as `EVAL`. Returns that end.
    fn spell_out(&self, script: &Script, bytes: &[u8], from: usize, out: &mut Vec<u8>) -> usize {
        out.extend(&bytes[from..self.head.start]);
        write_bulk(
            out,
            if self.is_read_only {
                b"EVAL_RO"
            } else {
                b"EVAL"
            },
        );
        write_bulk(out, &script.real_text);
        self.head.end
    }

    pub fn write_with_text(&self, script: &Script, bytes: &[u8], out: &mut Vec<u8>) {
        let end = self.spell_out(script, bytes, 0, out);
        out.extend(&bytes[end..]);
    }
}

/// A script's text among the bytes of a part.
struct Text {
    /// The index of its command in the transaction.
    call: usize,
    digest: Digest,
    place: Range<usize>,
}

/// What a request has to do with scripts.
#[derive(Default)]
pub(super) struct Scripts {
    /// Set for a lone `EVALSHA`.
    pub named: Option<Named>,
    /// For a transaction, the `SCRIPT EXISTS` of those whose texts the proxy lacks.
    pub check: Option<Vec<u8>>,
    texts: Vec<Text>,
    is_load: bool,
    is_flush: bool,
}

impl Scripts {
    /// Reads the request that `bytes` hold. A transaction gets its scripts' texts here.
    pub fn of(outgoing: &Outgoing<'_>, bytes: &mut Vec<u8>) -> Option<Self> {
        let (calls, is_lone) = match &outgoing.payload {
            Payload::One(call) => (std::slice::from_ref(call), true),
            Payload::Transaction(calls) => (*calls, false),
        };
        let first = calls.first().and_then(|call| call.command());
        if is_lone && first?.empties_script_cache() {
            let is_flush = true;
            return Some(Self {
                is_flush,
                ..Self::default()
            });
        } else if is_lone && first?.has(Traits::LOADS_A_SCRIPT) {
            let texts = Vec::from_iter(text_of(calls[0], 2, (0, 0)));
            return Some(Self {
                texts,
                is_load: true,
                ..Self::default()
            });
        } else if !calls.iter().any(|call| form(*call).is_some()) {
            return None;
        }
        let mut scripts = Self::default();
        let (mut spelled, mut copied) = (Vec::new(), 0);
        let (mut sent, mut unknown) = (HashSet::default(), Vec::new());
        for (index, (call, start)) in calls.iter().zip(starts(calls, bytes)).enumerate() {
            if sent.len() == SURELY_KEPT {
                sent.clear();
            }
            if form(*call) == Some(ScriptForm::Text) {
                let text = text_of(*call, 1, (index, spelled.len() + start - copied));
                (text.iter()).for_each(|text| outgoing.scripts.note_use(&text.digest));
                sent.extend(text.iter().map(|text| text.digest).filter(|_| !is_lone));
                scripts.texts.extend(text);
            } else if let Some(named) =
                named(*call, start).filter(|one| !sent.contains(&one.digest))
            {
                outgoing.scripts.note_use(&named.digest);
                if is_lone {
                    scripts.named = Some(named);
                    break;
                }
                match outgoing.scripts.find(&named.digest) {
                    None => unknown.push(call.request().arg(1)),
                    Some(script) if outgoing.account.take(3 * script.real_text.len()) => {
                        copied = named.spell_out(&script, bytes, copied, &mut spelled);
                        // A call that is malformed fails before its script is read.
                        sent.extend(is_well_formed(*call).then_some(named.digest));
                    }
                    Some(_) => {}
                }
            }
        }
        if copied > 0 {
            spelled.extend(&bytes[copied..]);
            *bytes = spelled;
        }
        if !unknown.is_empty() {
            unknown.sort_unstable();
            unknown.dedup();
            let words = [&[&b"SCRIPT"[..], b"EXISTS"], &unknown[..]].concat();
            write_command(scripts.check.insert(Vec::new()), &words);
        }
        Some(scripts)
    }

    /// Whether its reply may add to the client's shelf.
    pub fn has_texts(&self) -> bool {
        !self.texts.is_empty()
    }

    pub fn footprint(&self) -> usize {
        size_of_val(&self.texts[..]) + self.check.as_ref().map_or(0, Vec::len)
    }

    /// Keeps the texts that a node has accepted. `reply` is to a transaction, unless it is to
    /// `SCRIPT` itself.
    pub fn learn(&self, bytes: &[u8], reply: Frame<'_>, shelf: Shelf<'_>, env: &Env<'_>) {
        if self.is_flush && reply.error().is_none() {
            env.gateway.flush_scripts();
        }
        let mut replies = reply.items().enumerate();
        for Text {
            call,
            digest,
            place,
        } in &self.texts
        {
            let text = &bytes[place.clone()];
            if self.is_load && reply.error().is_none() {
                shelf.keep_loaded(*digest, text);
            } else if (replies.find(|(index, _)| index == call))
                .is_some_and(|(_, own)| server_has_kept(own))
            {
                shelf.keep_evaluated(*digest, text);
            }
        }
    }

    /// The first `count` of the part's bytes have been dropped.
    pub fn shift(&mut self, count: usize) {
        let heads = self.named.iter_mut().map(|named| &mut named.head);
        for place in heads.chain(self.texts.iter_mut().map(|text| &mut text.place)) {
            *place = place.start - count..place.end - count;
        }
    }
}

fn form(call: Call<'_>) -> Option<ScriptForm> {
    (call.command()?.script).filter(|form| *form != ScriptForm::Function)
}

fn is_well_formed(call: Call<'_>) -> bool {
    (call.command()).is_some_and(|command| command.touches(call.request(), |_, _| {}).is_ok())
}

/// Where each call begins in `bytes`, among the proxy's own commands.
fn starts(calls: &[Call<'_>], bytes: &[u8]) -> Vec<usize> {
    let (mut starts, mut at) = (Vec::with_capacity(calls.len()), 0);
    for Frame(command) in Frame::all_in(bytes) {
        let next = calls.get(starts.len()).map(|call| call.request().bytes());
        starts.extend((next == Some(command)).then_some(at));
        at += command.len();
    }
    starts
}

/// Where an argument ends, line break and all, if its call begins at `start`.
fn end_of(call: Call<'_>, argument: usize, start: usize) -> usize {
    let command = Frame(call.request().bytes());
    let sizes = command.items().take(argument + 1).map(|one| one.0.len());
    start + command.header().len() + sizes.sum::<usize>()
}

fn text_of(call: Call<'_>, argument: usize, (index, start): (usize, usize)) -> Option<Text> {
    let (text, end) = (
        call.request().get(argument)?,
        end_of(call, argument, start) - 2,
    );
    Some(Text {
        call: index,
        digest: digest_of(text),
        place: end - text.len()..end,
    })
}

fn named(call: Call<'_>, start: usize) -> Option<Named> {
    let command = call.command()?;
    let digest = digest_in(call.request().arg(1));
    Some(Named {
        digest: digest.filter(|_| command.script == Some(ScriptForm::Digest))?,
        head: start + Frame(call.request().bytes()).header().len()..end_of(call, 1, start),
        is_read_only: command.flags.contains(Flags::READONLY),
    })
}
