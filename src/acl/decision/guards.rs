//! The guard rules that apply to one client, indexed so that their number hardly matters.

use std::sync::Arc;

use super::applying::{Form, OwnTargets, Place};
use super::command_set::{CommandSet, named};
use crate::acl::pattern_index::PatternIndex;
use crate::acl::rules::{Guard, Kinds, TargetKind, awaits_upstream};
use crate::catalog::{Catalog, Command, Flags, Reach, Touch, Verb};
use crate::resp::Request;

const NO_MATCH: Place = Place::MAX;

/// One try of the rules.
#[derive(Clone, Copy)]
pub struct Probe<'a> {
    pub command: &'a Command,
    pub object: Object<'a>,
    /// Each kind is tried on its own, so `allow … to read` does not exempt the writing half of
    /// `GETDEL`.
    pub kinds: Kinds,
    /// `None` stands for every database.
    pub db: Option<u32>,
}

/// What one try of the rules is about.
#[derive(Clone, Copy)]
pub enum Object<'a> {
    Nothing,
    Named(TargetKind, &'a [u8]),
    /// Whichever one the command may be given.
    Any(TargetKind),
    /// Keys or channels that the command reaches without naming them. It can do to them what
    /// other commands do, so a `deny` of those commands on such targets matches too.
    Unnamed(TargetKind),
}

/// The guard rules that apply to one client.
pub struct Guards {
    common: Arc<CommonGuards>,
    /// The targets with the client's values in them, by `TargetKind`.
    own_targets: [PatternIndex<Place>; 3],
}

/// All of that but the targets with placeholders, which is the same for many users.
pub struct CommonGuards {
    compiled: Vec<Compiled>,
    /// The first rule without `on`, by command id and by the bit of a kind of access.
    by_command: Vec<Place>,
    by_kind: [Place; 8],
    /// The rules whose only target is `db=`.
    by_database: Vec<Place>,
    /// By `TargetKind`.
    by_target: [PatternIndex<Place>; 3],
    /// Whether every rule has named targets, or is only about commands.
    are_about_names: bool,
    can_deny: bool,
}

struct Compiled {
    guard: Arc<Guard>,
    commands: CommandSet,
    kinds: Kinds,
    /// The kinds of access that its commands stand for.
    implied: Kinds,
    /// By `TargetKind`: whether it has such a target, and whether one matches every name.
    has_target: [bool; 3],
    has_every: [bool; 3],
}

impl CommonGuards {
    pub fn new(rules: &[&Arc<Guard>], forms: &[Form], catalog: &Catalog) -> Self {
        let mut forms = forms.iter();
        let mut compiled = Vec::new();
        let mut by_command = vec![NO_MATCH; catalog.commands().len()];
        let mut by_kind = [NO_MATCH; 8];
        let mut by_database = Vec::new();
        let mut globs: [Vec<(&[u8], Place)>; 3] = Default::default();
        let mut can_deny = false;
        for (guard, place) in rules.iter().zip(0..) {
            let mut rule = Compiled::new(guard, catalog);
            for ((kind, glob), form) in guard.targets.iter().zip(&mut forms) {
                let kind = *kind as usize;
                rule.has_target[kind] |= *form != Form::Absent;
                match form {
                    Form::Absent | Form::FilledIn => {}
                    Form::AsWritten => globs[kind].push((glob, place)),
                    Form::Everything => {
                        rule.has_every[kind] = true;
                        // Redis's `*` misses the empty name, which must not slip past a rule.
                        globs[kind].extend([(&b"*"[..], place), (b"", place)]);
                    }
                }
            }
            let commands = catalog.commands().iter().map(|command| command.id);
            let mut undecided = commands
                .filter(|id| rule.commands.contains(*id) && by_command[id.index()] == NO_MATCH)
                .peekable();
            let is_open = undecided.peek().is_some()
                || guard.what.all
                || !rule.kinds.is_empty()
                || guard.what.names.iter().any(|n| awaits_upstream(n, catalog));
            let has_effect = guard.targets.is_empty() || rule.has_target.contains(&true);
            can_deny |= guard.denies && has_effect && is_open;
            if guard.is_unconditional() {
                for id in undecided.collect::<Vec<_>>() {
                    by_command[id.index()] = place;
                }
                for kind in rule.kinds {
                    by_kind[bit(kind)] = by_kind[bit(kind)].min(place);
                }
            } else if guard.targets.is_empty() {
                by_database.push(place);
            }
            compiled.push(rule);
        }
        Self {
            are_about_names: by_database.is_empty() && by_kind == [NO_MATCH; 8],
            compiled,
            by_command,
            by_kind,
            by_database,
            by_target: globs.map(PatternIndex::new),
            can_deny,
        }
    }
}

impl Guards {
    pub fn new(common: Arc<CommonGuards>, own: &OwnTargets) -> Self {
        let own_targets = std::array::from_fn(|wanted| {
            let targets = own.iter().filter(|(kind, ..)| *kind as usize == wanted);
            PatternIndex::new(targets.map(|(_, glob, place)| (glob, *place)))
        });
        Self {
            common,
            own_targets,
        }
    }

    /// Calls `accept` with the rule of each target that matches, until it returns true.
    #[inline]
    fn any_target(
        &self,
        kind: TargetKind,
        name: &[u8],
        mut accept: impl FnMut(&Place) -> bool,
    ) -> bool {
        self.common.by_target[kind as usize].any(name, &mut accept)
            || self.own_targets[kind as usize].any(name, accept)
    }

    /// False if no `deny` can be reached, whatever the request.
    pub fn can_deny(&self) -> bool {
        self.common.can_deny
    }

    /// The first `audit` rule about every command. What no table knows may touch its targets.
    pub fn auditing_all(&self) -> Option<&Guard> {
        let mut guards = self.common.compiled.iter().map(|rule| &*rule.guard);
        guards.find(|guard| guard.what.all && guard.audit)
    }

    /// The databases that the rules single out.
    pub fn databases(&self) -> impl Iterator<Item = u32> {
        let guards = self.common.compiled.iter().map(|rule| &*rule.guard);
        guards.flat_map(|guard| guard.databases.iter().flatten().copied())
    }

    /// Whether a rule about reading keys holds in some databases only.
    pub fn read_by_database(&self) -> bool {
        self.common.compiled.iter().any(|rule| {
            let guard = &*rule.guard;
            guard.databases.is_some()
                && (guard.targets.is_empty() || rule.has_target[TargetKind::Key as usize])
                && (rule.kinds | rule.implied).contains(Kinds::READ)
        })
    }

    /// A quick way to know that no rule matches, as for most requests. False says nothing.
    #[inline]
    pub fn ignore(&self, command: &Command, request: Request<'_>) -> bool {
        if !self.common.are_about_names
            || command.reach != Reach::Named
            || self.common.by_command.get(command.id.index()) != Some(&NO_MATCH)
        {
            return false;
        }
        let mut may_match = false;
        let read = command.touches(request, |index, touch| {
            may_match |= !matches!(touch, Touch::Key(_))
                || self.any_target(TargetKind::Key, request.arg(index), |_| true);
        });
        read.is_ok() && !may_match
    }

    /// Calls `found` with the first matching rule for each kind of access, and with whether it
    /// matched by the command alone.
    #[inline]
    pub fn try_rules<'a>(&'a self, probe: Probe<'_>, mut found: impl FnMut(&'a Guard, bool)) {
        let mut rest = probe.kinds.bits();
        loop {
            let kind = Kinds::from_bits_retain(rest & rest.wrapping_neg());
            if let Some(rule) = self
                .common
                .compiled
                .get(self.first_match(probe, kind) as usize)
            {
                let guard = &*rule.guard;
                let by_command =
                    guard.targets.is_empty() && rule.commands.contains(probe.command.id);
                found(guard, by_command);
            }
            rest &= !kind.bits();
            if rest == 0 {
                return;
            }
        }
    }

    pub fn denies(&self, probe: Probe<'_>) -> bool {
        let mut denied = false;
        self.try_rules(probe, |guard, _| denied |= guard.denies);
        denied
    }

    #[inline]
    fn first_match(&self, probe: Probe<'_>, kind: Kinds) -> Place {
        let by_command = self.common.by_command.get(probe.command.id.index());
        let by_kind = self.common.by_kind.get(bit(kind));
        let mut first = *by_command
            .unwrap_or(&NO_MATCH)
            .min(by_kind.unwrap_or(&NO_MATCH));
        let mut consider = |place: Place, implied: Kinds| {
            let rule = &self.common.compiled[place as usize];
            if place < first
                && (rule.commands.contains(probe.command.id)
                    || (rule.kinds | implied).intersects(kind))
                && rule.holds_in(probe.db)
            {
                first = place;
            }
        };
        for place in &self.common.by_database {
            consider(*place, Kinds::empty());
        }
        let (target, is_unnamed) = match probe.object {
            Object::Nothing => return first,
            Object::Named(target, name) => {
                self.any_target(target, name, |place| {
                    consider(*place, Kinds::empty());
                    false
                });
                return first;
            }
            Object::Any(target) => (target as usize, false),
            Object::Unnamed(target) => (target as usize, true),
        };
        for (rule, place) in self.common.compiled.iter().zip(0..) {
            match rule.guard.denies {
                true if rule.has_target[target] && is_unnamed => consider(place, rule.implied),
                true if rule.has_target[target] => consider(place, Kinds::empty()),
                false if rule.has_every[target] => consider(place, Kinds::empty()),
                _ => {}
            }
        }
        first
    }
}

impl Compiled {
    /// For every database at once, a `deny` in some of them counts and an `allow` does not.
    #[inline]
    fn holds_in(&self, db: Option<u32>) -> bool {
        let narrowed = self.guard.databases.as_ref();
        narrowed.is_none_or(|numbers| db.map_or(self.guard.denies, |db| numbers.contains(&db)))
    }

    fn new(guard: &Arc<Guard>, catalog: &Catalog) -> Self {
        let commands: Vec<_> = match guard.what.all {
            true => catalog.commands().iter().collect(),
            false => (guard.what.names.iter())
                .flat_map(|name| named(name, catalog))
                .collect(),
        };
        let implied = |command: &&Command| match command.reach {
            Reach::Named if command.flags.contains(Flags::WRITE) => Kinds::WRITE,
            Reach::Named if command.uses_selected_db => Kinds::READ,
            _ if matches!(command.verb, Verb::Subscribe(_)) => Kinds::SUBSCRIBE,
            _ => Kinds::empty(),
        };
        Self {
            guard: guard.clone(),
            implied: commands.iter().map(implied).collect(),
            commands: CommandSet::of(commands),
            kinds: guard.what.kinds,
            has_target: [false; 3],
            has_every: [false; 3],
        }
    }
}

/// The number of a single kind's bit; 8 for none.
fn bit(kind: Kinds) -> usize {
    kind.bits().trailing_zeros() as usize
}
