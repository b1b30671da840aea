//! Plays a conversation on one stage, and writes down all that the user can observe.

use std::collections::BTreeSet;

use crate::connection::{Connection, End};
use crate::conversation::{Conversation, Request, Step};
use crate::exceptions::{Reason, without_identity};
use crate::support::*;
use crate::users::User;
use crate::vocabulary::PEER;

const END_OF_STEP: &str = "end-of-step";
/// Only the proxy can make the upstream do so here, such as by removing a mirror that is in use.
const UPSTREAM_HUNG_UP: &str = "it closed the connection";
/// The key that the proxy writes before `WAIT` has a random name.
const WAIT_KEY: &str = "respgate:wait:";

/// Where a conversation takes place.
pub trait Stage {
    fn log_in(&self, user: &User) -> Connection;
    fn server(&self) -> &Server;
    /// What others do after each turn.
    fn stir(&mut self, user: &User, turn: usize);
}

#[derive(Default)]
pub struct Transcript {
    /// The replies to each step, and who is closed after each turn.
    pub lines: Vec<String>,
    /// Each client's messages and invalidations.
    pub delivered: [Vec<String>; 2],
    /// What is wrong whatever the other world says.
    pub fault: Option<String>,
    pub replies: usize,
    pub errors: usize,
    pub deliveries: usize,
}

impl Transcript {
    pub fn all_lines(&self) -> Vec<String> {
        let delivered = self
            .delivered
            .iter()
            .map(|all| format!("delivered: {all:?}"));
        self.lines.iter().cloned().chain(delivered).collect()
    }
}

/// One of the user's clients.
struct Speaker {
    connection: Connection,
    id: String,
    end: Option<End>,
    may_be_subscribed: bool,
    /// Their place among the replies depends on timing, and so does how invalidations are grouped.
    messages: Vec<String>,
    invalidated: BTreeSet<String>,
}

impl Speaker {
    fn log_in(stage: &impl Stage, user: &User) -> Speaker {
        let mut connection = stage.log_in(user);
        Speaker {
            id: connection.call("CLIENT ID").unwrap().text(),
            connection,
            end: None,
            may_be_subscribed: false,
            messages: Vec::new(),
            invalidated: BTreeSet::new(),
        }
    }

    fn send(&mut self, steps: &[Step], peer: &str) {
        let mut requests: Vec<Vec<String>> = Vec::new();
        for step in steps {
            for request in step {
                self.may_be_subscribed |= request.is_about_subscriptions();
                let words = request.words.iter().map(|word| word.replace(PEER, peer));
                requests.push(words.collect());
            }
            requests.push(vec!["PING".into(), END_OF_STEP.into()]);
        }
        self.connection.send_all(requests);
    }

    fn read_step(&mut self) -> Vec<Reply> {
        let mut replies = Vec::new();
        while self.end.is_none() {
            match self.connection.read() {
                Ok(reply) if ends_step(&reply) => break,
                Ok(reply) if self.keep_delivery(&reply) => {}
                Ok(mut reply) => {
                    self.keep_inner_deliveries(&mut reply);
                    replies.push(reply);
                }
                Err(end) => self.end = Some(end),
            }
        }
        replies
    }

    fn keep_delivery(&mut self, reply: &Reply) -> bool {
        let (Reply::Push(items) | Reply::Array(items)) = reply else {
            return false;
        };
        let [Reply::Bulk(kind), .., payload] = &items[..] else {
            return false;
        };
        match (&kind[..], payload) {
            (b"invalidate" | b"message", Reply::Array(keys)) => {
                self.invalidated
                    .extend(keys.iter().map(|key| format!("invalidate {key}")));
            }
            (b"invalidate" | b"message" | b"pmessage" | b"smessage", _) => {
                self.messages.push(reply.to_string());
            }
            // It stands in for invalidations whose target has gone.
            (b"tracking-redir-broken", _) => {
                self.invalidated.insert("invalidate, but nobody".into());
            }
            _ => return false,
        }
        true
    }

    /// Old servers push a notification into the middle of the reply that causes it.
    fn keep_inner_deliveries(&mut self, reply: &mut Reply) {
        if let Reply::Array(items) = reply {
            items.retain(|item| !(matches!(item, Reply::Push(_)) && self.keep_delivery(item)));
            items
                .iter_mut()
                .for_each(|item| self.keep_inner_deliveries(item));
        }
    }

    /// A round trip to the upstream, behind whatever it has pushed so far.
    fn catch_up(&mut self) {
        let mut requests = vec![vec!["TIME"], vec!["PING", END_OF_STEP]];
        if self.may_be_subscribed {
            requests.insert(1, vec!["UNSUBSCRIBE", "none"]);
        }
        self.connection.send_all(requests);
        self.read_step();
    }

    fn take_deliveries(&mut self) -> Vec<String> {
        let mut deliveries = std::mem::take(&mut self.messages);
        deliveries.extend(std::mem::take(&mut self.invalidated));
        deliveries.retain(|delivery| !delivery.contains(WAIT_KEY));
        deliveries.sort();
        deliveries
    }
}

fn ends_step(reply: &Reply) -> bool {
    match reply {
        Reply::Bulk(text) => text == END_OF_STEP,
        Reply::Array(items) => items.len() == 2 && ends_step(&items[1]),
        _ => false,
    }
}

pub fn play(conversation: &Conversation, user: &User, stage: &mut impl Stage) -> Transcript {
    let mut transcript = Transcript::default();
    let mut speakers = [(); 2].map(|()| Speaker::log_in(stage, user));
    for (number, turn) in conversation.0.iter().enumerate() {
        let peer = speakers[1 - turn.client].id.clone();
        let speaker = &mut speakers[turn.client];
        speaker.send(&turn.steps, &peer);
        for step in &turn.steps {
            let replies = speaker.read_step();
            transcript.replies += replies.len();
            transcript.errors += replies.iter().filter(|reply| reply.is_error()).count();
            // Errors about the upstream name its address.
            let line = comparable(step, &replies).replace(&stage.server().address(), "upstream");
            if line.contains(UPSTREAM_HUNG_UP) {
                transcript
                    .fault
                    .get_or_insert(format!("a link was lost: {line}"));
            }
            transcript.lines.push(line);
        }
        stage.stir(user, number);
        let mut closed = BTreeSet::new();
        // The first may redirect to the second, and the second to the first.
        for index in [0, 1, 0] {
            let speaker = &mut speakers[index];
            speaker.catch_up();
            match speaker.end.take() {
                None => {}
                Some(End::Closed) => {
                    transcript.delivered[index].extend(speaker.take_deliveries());
                    closed.insert(index);
                    *speaker = Speaker::log_in(stage, user);
                }
                Some(End::Fault(fault)) => {
                    transcript.fault = Some(fault);
                    return transcript;
                }
            }
        }
        transcript.lines.push(format!("closed: {closed:?}"));
    }
    for (speaker, delivered) in speakers.iter_mut().zip(&mut transcript.delivered) {
        delivered.extend(speaker.take_deliveries());
        transcript.deliveries += delivered.len();
    }
    transcript
}

/// A step's replies, less what its exceptions excuse.
fn comparable(step: &Step, replies: &[Reply]) -> String {
    let requests: Vec<_> = step.iter().map(|request| &request.words[0]).collect();
    let shown = match &step[..] {
        [multi, queued @ .., _]
            if multi.is("multi") && !queued.iter().any(Request::is_irregular) =>
        {
            transaction(queued, replies)
        }
        _ => excused(step.iter().find_map(|request| request.exception), replies),
    };
    format!("{requests:?}: {shown}")
}

fn transaction(requests: &[Request], replies: &[Reply]) -> String {
    let [opening, receipts @ .., Reply::Array(results)] = replies else {
        return excused(None, replies);
    };
    let is_queued = |receipt: &Reply| *receipt == Reply::Simple("QUEUED".into());
    let mut exceptions = (requests.iter().zip(receipts))
        .filter(|(_, receipt)| is_queued(receipt))
        .map(|(request, _)| request.exception);
    let results: Vec<_> = (results.chunks(1))
        .map(|result| excused(exceptions.next().flatten(), result))
        .collect();
    format!("{opening:?} {receipts:?} {}", results.join(" "))
}

fn excused(exception: Option<Reason>, replies: &[Reply]) -> String {
    match exception {
        Some(Reason::Order) => {
            let mut leaves = Vec::new();
            collect_leaves(replies, &mut leaves);
            leaves.sort();
            format!("{leaves:?}")
        }
        Some(Reason::Chance | Reason::Totals) => {
            let outline = replies.iter().map(|reply| match reply {
                Reply::Error(_) | Reply::Nil(_) | Reply::Integer(..0) => Some(reply),
                _ => None,
            });
            format!("{:?}", outline.collect::<Vec<_>>())
        }
        Some(Reason::Identity) => without_identity(replies),
        _ => format!("{replies:?}"),
    }
}

fn collect_leaves<'a>(replies: &'a [Reply], leaves: &mut Vec<&'a Reply>) {
    for reply in replies {
        match reply {
            Reply::Array(items) | Reply::Map(items) | Reply::Set(items) | Reply::Push(items) => {
                collect_leaves(items, leaves);
            }
            leaf => leaves.push(leaf),
        }
    }
}
