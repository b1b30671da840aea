//! Makes up conversations: from the whole command table, with weight on hostile shapes.

use fastrand::Rng;

use crate::conversation::{Conversation, Request, Step, Turn};
use crate::exceptions::{Exceptions, Reason};
use crate::forgery;
use crate::support::{Grammar, PASSWORD, Server};
use crate::users::User;
use crate::vocabulary::{CALLER, PEER, UNTRANSLATED_CALLER, Vocabulary, database, pick};

const TURNS: usize = 14;

const READS: &str = "get get get hgetall lrange smembers zrange xrange mget exists type";
const LISTINGS: &str = "keys keys scan randomkey pubsub|channels pubsub|numsub";
const MOVES: &str = "swapdb swapdb swapdb move copy rename sort sunionstore flushdb";
const WRITES_THAT_TELL: &str =
    "xclaim xclaim xautoclaim xautoclaim xreadgroup xgroup|create zadd set delifeq";
const OVERVIEWS: &str = "monitor monitor slowlog|get commandlog|get";
const SUBSCRIPTIONS: &str = "subscribe subscribe psubscribe psubscribe ssubscribe unsubscribe";
const SESSION: &str = "watch watch watch unwatch hello reset client|tracking";

/// A conversation dwells on a few of these, so that its requests build on each other.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Theme {
    HostileScripts,
    Scripts,
    Functions,
    Databases,
    Session,
    Tracking,
    Listings,
    Overviews,
    WritesThatTell,
}

use Theme::*;

/// Without scripts, which the caller adds, and without what a namespace refuses.
const PLAIN_THEMES: [Theme; 5] = [Databases, Session, Tracking, Listings, WritesThatTell];

const THEMES: [Theme; 9] = [
    HostileScripts,
    Scripts,
    Functions,
    Databases,
    Session,
    Tracking,
    Listings,
    Overviews,
    WritesThatTell,
];

fn plain(line: &str) -> Request {
    Request {
        words: line.split(' ').map(str::to_owned).collect(),
        exception: None,
    }
}

/// The command table, and what else all conversations are made from.
pub struct Language {
    grammar: Grammar,
    /// The first two words of each command.
    openings: Vec<String>,
    /// The commands' numbers, in the order in which they have their turn.
    order: Vec<usize>,
    exceptions: Exceptions,
    sink_port: u16,
}

impl Language {
    pub fn of(sink: &Server, random: &mut Rng) -> Language {
        let grammar = Grammar::of(sink);
        let opening = |command| {
            let words = grammar.request(command, &mut Rng::with_seed(0), &|_, _, _| "".into());
            words[..words.len().min(2)].join("|") + "|"
        };
        let mut order: Vec<_> = (0..grammar.command_count()).collect();
        random.shuffle(&mut order);
        Language {
            order,
            openings: (0..grammar.command_count()).map(opening).collect(),
            grammar,
            exceptions: Exceptions::new(sink),
            sink_port: sink.port(),
        }
    }
}

pub struct Author<'a> {
    language: &'a Language,
    user: &'a User,
    random: Rng,
    repertoire: &'static [Theme],
    themes: Vec<Theme>,
    place_in_table: usize,
}

impl<'a> Author<'a> {
    /// Each user starts at another place, so that even a short run goes round the table.
    pub fn new(
        language: &'a Language,
        users: &'a [User],
        number: usize,
        random: Rng,
    ) -> Author<'a> {
        Author {
            language,
            user: &users[number],
            random,
            repertoire: &THEMES,
            themes: Vec::new(),
            place_in_table: language.order.len() * number / users.len(),
        }
    }

    /// For a bare server, whose replies a hostile script would break.
    pub fn with_plain_themes(mut self) -> Self {
        self.repertoire = &PLAIN_THEMES;
        self
    }

    /// A request for each command.
    pub fn whole_table(&mut self) -> Vec<Request> {
        (0..self.language.order.len())
            .map(|command| self.command(command))
            .collect()
    }

    pub fn conversation(&mut self) -> Conversation {
        self.themes = self
            .random
            .choose_multiple(self.repertoire.iter().copied(), 3);
        let mut turns = vec![self.opening(0), self.opening(1)];
        for _ in 0..TURNS {
            let client = usize::from(self.random.u8(..6) == 0);
            let count = self.random.usize(1..=5);
            let steps = (0..count).map(|_| self.step(client)).collect();
            turns.push(Turn { client, steps });
        }
        Conversation(turns)
    }

    fn opening(&mut self, client: usize) -> Turn {
        let mut requests = vec![plain(&format!("select {}", self.user.home))];
        if self.random.u8(..3) > 0 {
            requests.push(self.request(plain("hello 3").words));
        }
        if self.themes.contains(&Tracking) {
            requests.push(self.tracking());
        }
        if client == 1 {
            requests.push(plain("subscribe __redis__:invalidate"));
            requests.push(self.one_of("subscribe psubscribe"));
        }
        let steps = requests.into_iter().map(|request| vec![request]).collect();
        Turn { client, steps }
    }

    /// Client 1 does most of the subscribing, which in RESP2 rules out all else.
    fn step(&mut self, client: usize) -> Step {
        let requests = match self.random.u8(..20) {
            0..10 if client == 1 => vec![self.one_of(SUBSCRIPTIONS)],
            0..4 => self.transaction(),
            // This moves the client to a link of its own, which is set up from what the proxy believes.
            4 | 5 => vec![self.one_of("watch"), plain("multi"), self.one_of(READS)],
            _ => vec![self.any_request()],
        };
        let is_unsent = |reason| matches!(reason, Reason::WriteOnlyGrant | Reason::Administration);
        let mut step = Vec::new();
        for request in requests {
            let sequel = match request.words[0].as_str() {
                _ if request.exception.is_some_and(is_unsent) => continue,
                _ if request.silences() => Some(plain("client reply on")),
                "reset" => Some(plain(&format!("auth {} {PASSWORD}", self.user.name))),
                _ => None,
            };
            step.push(request);
            step.extend(sequel);
        }
        if step.iter().any(|request| request.is("multi")) {
            step.push(plain("exec"));
        }
        step
    }

    fn transaction(&mut self) -> Vec<Request> {
        let mut requests = vec![plain("multi")];
        // A refused request would abort it, so half hold only what is seldom refused.
        let is_mild = self.random.bool();
        for _ in 0..self.random.usize(1..=4) {
            requests.push(match self.random.u8(..4) {
                0 if is_mild && self.themes.contains(&HostileScripts) => self.hostile_script(),
                1 if is_mild => plain(&format!("select {}", self.random.u8(..2))),
                _ if is_mild => self.one_of("get get get ping ping keys hello"),
                _ => self.any_request(),
            });
        }
        // Where replies and requests don't pair up, an exception could not find its reply.
        if requests.iter().any(Request::is_irregular) {
            requests.retain(|request| request.exception.is_none() || request.is_irregular());
        }
        requests
    }

    fn any_request(&mut self) -> Request {
        match self.random.u8(..6) {
            0 => return self.one_of(READS),
            1 | 2 => return self.next_in_table(),
            _ => {}
        }
        match *self.random.choice(&self.themes).unwrap() {
            HostileScripts => self.hostile_script(),
            Scripts if self.user.namespace().is_some() && self.random.bool() => {
                self.call_from(&["eval", UNTRANSLATED_CALLER, "0"])
            }
            Scripts => self.call_from(&["eval", CALLER, "0"]),
            Functions if self.random.u8(..3) == 0 => own_function(),
            Functions => self.call_from(&["fcall", "f", "0"]),
            Databases if self.random.u8(..3) == 0 => {
                plain(&format!("select {}", database(&mut self.random)))
            }
            Databases => self.one_of(MOVES),
            Session => self.one_of(SESSION),
            Tracking if self.random.u8(..4) == 0 => self.tracking(),
            Tracking => self.one_of(READS),
            Listings => self.one_of(LISTINGS),
            Overviews if self.random.u8(..4) == 0 => self.one_of(OVERVIEWS),
            Overviews => self.next_in_table(),
            WritesThatTell => self.one_of(WRITES_THAT_TELL),
        }
    }

    fn call_from(&mut self, script: &[&str]) -> Request {
        let mut request = if self.random.bool() {
            self.one_of(READS)
        } else {
            self.next_in_table()
        };
        if !request.is_safe_in_scripts() {
            return request;
        }
        let script = script.iter().map(|word| word.to_string());
        request.words.splice(..0, script);
        request
    }

    fn hostile_script(&mut self) -> Request {
        let words = forgery::script(&mut self.random);
        self.request(words)
    }

    fn tracking(&mut self) -> Request {
        let mut line = "client tracking on".to_owned();
        if self.random.u8(..3) > 0 {
            line += " bcast";
        }
        if self.random.u8(..3) == 0 {
            line += &format!(" redirect {PEER}");
        }
        plain(&line)
    }

    fn next_in_table(&mut self) -> Request {
        let order = &self.language.order;
        self.place_in_table += 1;
        self.command(order[self.place_in_table % order.len()])
    }

    fn one_of(&mut self, names: &str) -> Request {
        let name = pick(&mut self.random, names) + "|";
        let mut openings = self.language.openings.iter();
        let command = openings.position(|opening| opening.starts_with(&name));
        self.command(command.unwrap())
    }

    fn command(&mut self, command: usize) -> Request {
        let language = self.language;
        let name = language.openings[command].split('|').next().unwrap();
        let vocabulary = Vocabulary {
            user: self.user,
            sink_port: language.sink_port,
        };
        let mut words =
            language
                .grammar
                .request(command, &mut self.random, &|argument, kind, random| {
                    vocabulary.word(name, argument, kind, random)
                });
        // Time and chance may shape a reply, but not the data that later replies show.
        match name {
            "spop" => words = vec![words[0].clone(), words[1].clone(), "100".into()],
            "xadd" => {
                let id = format!("{}-1", self.random.u8(1..));
                let automatic_ids = words.iter_mut().filter(|word| *word == "*");
                automatic_ids.for_each(|word| word.clone_from(&id));
            }
            _ => {}
        }
        self.request(words)
    }

    fn request(&self, words: Vec<String>) -> Request {
        Request {
            exception: self.language.exceptions.reason(self.user, &words),
            words,
        }
    }
}

/// Replaces the operator's `f` with one that calls its arguments.
fn own_function() -> Request {
    let mut request = plain("function load replace");
    request.words.push(format!(
        "#!lua name=library\nredis.register_function('f', function(_, ARGV) {CALLER} end)"
    ));
    request
}
