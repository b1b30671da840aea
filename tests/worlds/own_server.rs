//! A user in a namespace, among neighbours who use the same names, gets the replies of a bare server.
//!
//! The proxy differs from a bare server in some ways without any namespace, most of all from an old
//! one. Where it does, the namespace may answer as the proxy does for a user who is alone behind it.

use std::sync::LazyLock;

use fastrand::Rng;
use regex::Regex;

use crate::adaptation::adapt;
use crate::author::{Author, Language};
use crate::conversation::Conversation;
use crate::differences::Difference::KeyByKey;
use crate::differences::Differences;
use crate::premises::{Digests, OwnServer, SharedServer, digests, move_in};
use crate::support::*;
use crate::transcript::{Stage, Transcript, play};
use crate::users::{IN_NAMESPACE, User};

const CONVERSATIONS_PER_USER: u64 = 12;

/// They name the preamble's line, and quote a request that they don't know as it was translated.
static WORDING_OF_OLD_SERVERS: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"@user_script: \d+|unknown command [`'](?:[^"\\]|\\.)*"#).unwrap()
});

const UNVETTED: User = User {
    name: "unvetted",
    prefixes: &["", "", "t:"],
    ..IN_NAMESPACE
};

const USERS: [User; 3] = [
    UNVETTED,
    User {
        name: "vetted",
        rules: "namespace=t ~* &* +@all script=*",
        ..UNVETTED
    },
    User {
        name: "braces",
        rules: "namespace={t} ~* &* +@all script=*",
        prefixes: &["", "", "", "t:", "{t}:"],
        ..UNVETTED
    },
];

on_every_upstream!(a_namespace_answers_as_a_bare_server);

fn a_namespace_answers_as_a_bare_server(kind: Kind) {
    let sink = Server::start(Kind::Valkey91);
    let mut trial = Trial {
        shared: SharedServer::start(kind, &USERS),
        own: OwnServer::start(kind, &USERS),
        differences: Differences::new(&sink),
        tally: Tally::default(),
    };
    let (seed, size) = (setting("SEED", kind as u64), setting("SIZE", 1));
    let only_user = std::env::var("ONLY_USER").ok();
    let mut seeds = Rng::with_seed(seed);
    let language = Language::of(&sink, &mut seeds);
    let mut failures = Vec::new();
    for (number, user) in USERS.iter().enumerate() {
        let mut author = Author::new(&language, &USERS, number, seeds.fork()).with_plain_themes();
        let mut random = seeds.fork();
        let lacks_mirror = kind == Kind::Redis50 && user.name == UNVETTED.name;
        if lacks_mirror || only_user.as_ref().is_some_and(|name| name != user.name) {
            continue;
        }
        let found = (0..CONVERSATIONS_PER_USER * size).filter_map(|_| {
            let mut conversation = author.conversation();
            for step in conversation.0.iter_mut().flat_map(|turn| &mut turn.steps) {
                adapt(step, user, kind, &trial.differences, &mut random);
            }
            conversation.shortest_with(|talk| trial.confirmed_difference(talk, user))
        });
        for failure in found.take(setting("FINDINGS", 1) as usize) {
            eprintln!(
                "SEED={seed} SIZE={size} ONLY_USER={}\n{failure}\n",
                user.name
            );
            failures.push(user.name);
        }
    }
    assert!(failures.is_empty(), "{kind:?} differs for {failures:?}");

    let tally = trial.tally;
    println!("{kind:?}: {tally:?}");
    assert!(tally.errors < tally.replies / 2, "{tally:?}");
    assert!(tally.lines_as_the_proxy < tally.lines / 3, "{tally:?}");
    assert!(tally.deliveries > 0, "nothing was pushed");
}

#[test]
fn exactly_the_listed_commands_are_refused() {
    let sink = Server::start(Kind::Valkey91);
    let shared = SharedServer::start(Kind::Valkey91, &USERS);
    let differences = Differences::new(&sink);
    let mut random = Rng::with_seed(setting("SEED", 0));
    let language = Language::of(&sink, &mut random);
    let mut wrong = Vec::new();
    for request in Author::new(&language, &USERS, 1, random).whole_table() {
        if request.silences() {
            continue;
        }
        let reply = shared
            .proxy
            .login(USERS[1].name, PASSWORD)
            .call(&request.words);
        // The grammar lacks the arguments of a few commands.
        let is_malformed = reply.is_error_with("wrong number of arguments");
        if !is_malformed && reply.is_error_with("NOPERM") != differences.refuses(&request) {
            wrong.push(format!("{:?}: {:.100}", request.words, reply.to_string()));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[derive(Debug, Default)]
struct Tally {
    replies: usize,
    errors: usize,
    deliveries: usize,
    lines: usize,
    /// Those in which the proxy differs from a bare server without a namespace too.
    lines_as_the_proxy: usize,
}

/// Such as when a server crashes.
struct ShownOnPanic<'a>(&'a Conversation);

impl Drop for ShownOnPanic<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.0);
        }
    }
}

struct Trial {
    shared: SharedServer,
    own: OwnServer,
    differences: Differences,
    tally: Tally,
}

impl Trial {
    /// A push can race with a request that ends its subscription, so a difference must repeat.
    fn confirmed_difference(&mut self, conversation: &Conversation, user: &User) -> Option<String> {
        let _shown = ShownOnPanic(conversation);
        let mut difference = None;
        for _ in 0..3 {
            match self.in_namespace(conversation, user) {
                Ok(lines) => difference = Some(self.difference(lines, conversation, user)?),
                Err(fault) => return Some(format!("  {fault:.600}")),
            }
        }
        difference
    }

    fn difference(
        &mut self,
        actual: Vec<String>,
        conversation: &Conversation,
        user: &User,
    ) -> Option<String> {
        self.tally.lines += actual.len();
        let bare = self.on_own_server(conversation, user, false);
        let differs = |lines: &[String], at: usize| lines.get(at) != actual.get(at);
        let places: Vec<_> = (0..actual.len()).filter(|at| differs(&bare, *at)).collect();
        if places.is_empty() {
            return None;
        }
        self.tally.lines_as_the_proxy += places.len();
        let alone = self.on_own_server(conversation, user, true);
        let at = places.into_iter().find(|at| differs(&alone, *at))?;
        let [actual, bare, alone] =
            [&actual, &bare, &alone].map(|lines| lines.get(at).map_or("", |line| line));
        Some(format!(
            "  in a namespace: {actual:.900}\n  on a bare server: {bare:.900}\n  alone behind the proxy: {alone:.900}"
        ))
    }

    fn in_namespace(
        &mut self,
        conversation: &Conversation,
        user: &User,
    ) -> Result<Vec<String>, String> {
        let prefix = format!("{}:", user.namespace().unwrap());
        let own_and_others = |server: &Server| {
            let (mut own, mut others) = (Digests::new(), Digests::new());
            for ((db, key), digest) in digests(server) {
                match key.strip_prefix(&prefix) {
                    Some(name) => own.insert((db, name.into()), digest),
                    None => others.insert((db, key), digest),
                };
            }
            (own, others)
        };
        self.shared.prepare(user);
        let (_, others_before) = own_and_others(self.shared.server());
        move_in(&self.shared, user);
        let transcript = play(conversation, user, &mut self.shared);
        let (own, others) = own_and_others(self.shared.server());
        self.tally.replies += transcript.replies;
        self.tally.errors += transcript.errors;
        self.tally.deliveries += transcript.deliveries;
        match transcript.fault {
            Some(fault) => Err(fault),
            None if others != others_before => Err("the neighbours' data has changed".into()),
            None => Ok(self.lines(conversation, transcript, own)),
        }
    }

    fn on_own_server(
        &mut self,
        conversation: &Conversation,
        user: &User,
        is_behind_proxy: bool,
    ) -> Vec<String> {
        self.own.is_behind_proxy = is_behind_proxy;
        self.own.prepare();
        move_in(&self.own, user);
        let transcript = play(conversation, user, &mut self.own);
        assert_eq!(transcript.fault, None, "without a namespace");
        self.lines(conversation, transcript, digests(self.own.server()))
    }

    fn lines(
        &self,
        conversation: &Conversation,
        mut transcript: Transcript,
        data: Digests,
    ) -> Vec<String> {
        let mut requests = conversation.0.iter().flat_map(|turn| &turn.steps).flatten();
        if requests.any(|request| self.differences.has(KeyByKey, request)) {
            let signs = ["invalidate", " del]", "__:del "];
            for delivered in &mut transcript.delivered {
                delivered.retain(|delivery| !signs.iter().any(|sign| delivery.contains(sign)));
            }
        }
        let mut lines = transcript.all_lines();
        lines.push(format!("data: {data:?}"));
        lines
            .iter()
            .map(|line| WORDING_OF_OLD_SERVERS.replace_all(line, "").into())
            .collect()
    }
}
