//! All that one user has been seen to use.

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use bstr::ByteSlice;
use smallvec::SmallVec;

use super::evidence::{Evidence, Moment};
use super::scripts::Scripts;
use super::shapes::Shapes;
use super::tokens::LONGEST_NAME;
use super::watch::Watch;
use crate::acl::Namespace;
use crate::acl::decision::{Script, script_number, unnamed_reach};
use crate::acl::rules::Need;
use crate::catalog::{Catalog, ChannelKind, ChannelUse, Command, CommandId, Reach, Scope};
use crate::catalog::{ScriptForm, Touch, TrackingVerb, Traits, Verb};
use crate::resp::{OwnedRequest, Request};

/// The most subscription patterns, and databases, that are kept.
const MOST_ITEMS: usize = 256;

/// What a request needs beyond the names in it.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Width {
    pub reads: bool,
    pub writes: bool,
    pub channels: bool,
    pub databases: bool,
}

impl Width {
    fn add_keys(&mut self, need: Need) {
        self.writes |= need.contains(Need::WRITE);
        self.reads |= need != Need::WRITE;
    }

    fn join(&mut self, other: Self) {
        self.reads |= other.reads;
        self.writes |= other.writes;
        self.channels |= other.channels;
        self.databases |= other.databases;
    }
}

/// How one command was used.
#[derive(Clone)]
pub struct CommandUse {
    pub evidence: Evidence,
    /// By the client itself, and not only by its scripts.
    pub is_sent: bool,
    /// Whether a request touched only what it named.
    pub is_narrow: bool,
    /// What the others needed.
    pub width: Option<Width>,
}

/// The names in it are the client's, also in a namespace.
#[derive(Clone)]
pub struct Usage {
    pub began: SystemTime,
    pub requests: u64,
    pub namespace: Option<Namespace>,
    pub has_seen_a_login: bool,
    pub commands: BTreeMap<CommandId, CommandUse>,
    pub keys: Shapes,
    pub channels: Shapes,
    pub subscriptions: BTreeMap<Vec<u8>, Evidence>,
    /// The patterns that no rule can hold, or for which there was no room.
    pub other_subscriptions: Option<Evidence>,
    pub unknown_commands: Option<Evidence>,
    pub scripts: Scripts,
    /// `None` for all.
    pub databases: Option<BTreeSet<u32>>,
    pub database_evidence: Option<Evidence>,
}

/// One call that a script has made, with the upstream's names.
pub struct ScriptCall {
    pub request: OwnedRequest,
    pub db: u32,
}

impl Usage {
    pub fn new(began: SystemTime) -> Self {
        Self {
            began,
            requests: 0,
            namespace: None,
            has_seen_a_login: false,
            commands: BTreeMap::new(),
            keys: Shapes::default(),
            channels: Shapes::default(),
            subscriptions: BTreeMap::new(),
            other_subscriptions: None,
            unknown_commands: None,
            scripts: Scripts::default(),
            databases: Some(BTreeSet::new()),
            database_evidence: None,
        }
    }

    fn next_moment(&mut self, time: SystemTime) -> Moment {
        self.requests += 1;
        let request = self.requests;
        Moment { request, time }
    }

    /// `request` has the upstream's names.
    pub fn add_request(
        &mut self,
        (command, request, db): (&Command, Request<'_>, u32),
        watch: &Watch,
        catalog: &Catalog,
        time: SystemTime,
    ) {
        let now = self.next_moment(time);
        self.add(command, request, db, Need::empty(), now).is_sent = true;
        let (script, text) = match command.script {
            Some(form) => (
                Script::called_by(command, request),
                Some(1).filter(|_| form == ScriptForm::Text),
            ),
            None if command.has(Traits::LOADS_A_SCRIPT) => {
                (Script::with_text(request.arg(2)), Some(2))
            }
            None => return,
        };
        match script {
            Script::Unidentified => return,
            Script::Function(name) if name.is_empty() || name.contains(&b'*') || !is_fit(name) => {
                return;
            }
            _ => {}
        }
        let known = self.scripts.entry(script_number(&script), &script, now);
        text.inspect(|at| known.read_text(request.arg(*at), catalog));
        if command.reach == Reach::Script {
            known.add_run(command.id, db, now);
            known.was_missed |= !watch.sees_all();
        }
    }

    pub fn add_unknown(&mut self, name: &[u8], time: SystemTime) {
        let now = self.next_moment(time);
        let evidence = self
            .unknown_commands
            .get_or_insert_with(|| Evidence::new(now));
        evidence.add_name(name, now);
    }

    /// Takes what one run of the script with this number has called.
    pub fn add_run(
        &mut self,
        number: u64,
        (calls, is_whole): (&[ScriptCall], bool),
        catalog: &Catalog,
        time: SystemTime,
    ) {
        let (mut commands, mut leaves) = (BTreeSet::new(), false);
        for ScriptCall { request, db } in calls {
            let request = request.as_request();
            let Ok(command) = catalog.resolve(request) else {
                self.add_unknown(request.arg(0), time);
                continue;
            };
            if (self.namespace.as_ref()).is_some_and(|own| !own.holds(command, request)) {
                leaves = true;
                continue;
            }
            // The upstream checks these, and servers differ in which writes also read.
            let now = self.next_moment(time);
            let is_wide = self
                .add(command, request, *db, Need::READ, now)
                .width
                .is_some();
            leaves |= is_wide && self.namespace.is_some();
            commands.insert(command.id);
        }
        if let Some(script) = self.scripts.get_mut(number) {
            script.watched_runs += 1;
            script.calls.extend(commands);
            script.leaves_its_namespace |= leaves;
            script.was_cut_short |= !is_whole;
        }
    }

    /// Each key is granted with at least `least`.
    fn add(
        &mut self,
        command: &Command,
        request: Request<'_>,
        db: u32,
        least: Need,
        now: Moment,
    ) -> &mut CommandUse {
        let restored = (self.namespace.as_ref()).map(|own| own.restore(command, request));
        let request = restored.as_ref().map_or(request, OwnedRequest::as_request);
        let mut touches = SmallVec::<[_; 8]>::new();
        // The server refuses malformed arguments, so there is nothing more to learn from them.
        let _ = command.touches(request, |index, touch| touches.push((index, touch)));
        let width = width_of(command, request, &touches);

        if command.uses_selected_db {
            self.add_database(Some(db), now);
        }
        // A broadcast is about every database.
        if command.verb == Verb::Tracking(TrackingVerb::Switch)
            && (3..request.count()).any(|index| request.is(index, "bcast"))
        {
            self.add_database(None, now);
        }
        for (index, touch) in &touches {
            let name = request.arg(*index);
            match touch {
                Touch::Key(_) if width.is_some() => {}
                Touch::Key(access) => self.keys.add(name, least | Need::of(*access), now),
                Touch::Channel(ChannelUse::Subscribe(ChannelKind::Pattern)) => {
                    self.add_subscription(name, now);
                }
                Touch::Channel(_) => self.channels.add(name, Need::all(), now),
                Touch::Database(number @ Some(_)) => self.add_database(*number, now),
                Touch::Database(None) | Touch::AnyKey(_) | Touch::ConsumerGroup => {}
            }
        }

        let used = self
            .commands
            .entry(command.id)
            .or_insert_with(|| CommandUse {
                evidence: Evidence::new(now),
                is_sent: false,
                is_narrow: false,
                width: None,
            });
        let before = (used.is_narrow, used.width);
        match width {
            Some(width) => used.width.get_or_insert(width).join(width),
            None => used.is_narrow = true,
        }
        if before != (used.is_narrow, used.width) {
            used.evidence.since = now;
        }
        used.evidence.add_request(now);
        for (index, touch) in touches {
            if matches!(touch, Touch::Key(_) | Touch::Channel(_)) {
                used.evidence.add_name(request.arg(index), now);
            }
        }
        used
    }

    fn add_subscription(&mut self, pattern: &[u8], now: Moment) {
        let has_room =
            self.subscriptions.len() < MOST_ITEMS || self.subscriptions.contains_key(pattern);
        let evidence = match has_room && is_fit(pattern) {
            true => self
                .subscriptions
                .entry(pattern.into())
                .or_insert_with(|| Evidence::new(now)),
            false => self
                .other_subscriptions
                .get_or_insert_with(|| Evidence::new(now)),
        };
        evidence.add_name(pattern, now);
    }

    /// `None` stands for all.
    fn add_database(&mut self, number: Option<u32>, now: Moment) {
        let evidence = self
            .database_evidence
            .get_or_insert_with(|| Evidence::new(now));
        evidence.add_request(now);
        if let Some(known) = &mut self.databases
            && number.is_none_or(|number| known.insert(number))
        {
            evidence.since = now;
            self.databases
                .take_if(|known| number.is_none() || known.len() > MOST_ITEMS);
        }
    }
}

/// `None` if the request touches only what it names.
fn width_of(command: &Command, request: Request<'_>, touches: &[(usize, Touch)]) -> Option<Width> {
    let mut width = Width {
        channels: command.has(Traits::SHOWS_MESSAGES),
        databases: command.has(Traits::NEEDS_ALL_DATABASES),
        ..Width::default()
    };
    if let Some((access, scope)) = unnamed_reach(command) {
        width.add_keys(Need::of(access));
        width.databases |= scope == Scope::All;
    }
    for (_, touch) in touches {
        match touch {
            Touch::AnyKey(access) => width.add_keys(Need::of(*access)),
            Touch::Database(None) => width.databases = true,
            _ => {}
        }
    }
    if width == Width::default() {
        return None;
    }
    for (index, touch) in touches {
        match touch {
            // Only `~*` takes in the empty key.
            Touch::Key(_) if request.arg(*index).is_empty() => width.add_keys(Need::all()),
            Touch::Key(access) => width.add_keys(Need::of(*access)),
            _ => {}
        }
    }
    Some(width)
}

/// Whether a character is safe to show in a terminal, and to have in a rule.
pub fn is_printable(character: char) -> bool {
    character.is_ascii_graphic() || character.is_alphanumeric()
}

/// Whether it can be part of a rule as it is.
fn is_fit(text: &[u8]) -> bool {
    text.len() <= LONGEST_NAME && text.chars().all(is_printable)
}
