//! The decision: a user compiled for one client, and whether it may run a request.

mod applying;
mod cache;
mod command_set;
mod compile;
mod denial;
mod grant;
mod guards;
mod lua_blocks;
mod mirror;
mod permit;
mod probes;
mod refused;
mod script;
mod ticket;
mod visibility;

use std::sync::Arc;
use std::time::SystemTime;

pub(super) use compile::Compiler;
pub(super) use denial::GRANTS;
pub use denial::{Denial, Reason};
pub(super) use grant::Grant;
pub use mirror::MirrorRules;
pub use permit::{Finding, Permit};
pub use refused::{Refused, RefusedKind};
pub(super) use script::Script;
pub use ticket::Ticket;
pub(super) use ticket::{script_number, user_number};
pub use visibility::{Sight, keyspace_event};

use self::grant::Failure;
use self::guards::{Guards, Object, Probe};
use self::mirror::Mirrors;
use super::rules::{Grants, Guard, Kinds, Limits, TargetKind, User};
use super::{Isolation, Name, Namespace, Settings};
use crate::catalog::{
    Access, Catalog, Command, Flags, InNamespace, Malformed, Reach, Scope, Traits, Verb,
};
use crate::resp::{OwnedRequest, Request};

/// Immutable, and shared by the clients of a user that the policy cannot tell apart.
pub struct Principal {
    name: Name,
    user: Arc<User>,
    roles: Vec<Arc<Grants>>,
    /// The user's own selectors, then its roles'.
    grants: Vec<Grant>,
    guards: Option<Arc<Guards>>,
    is_unrestricted: bool,
    private_footprint: usize,
    barrier: Option<Barrier>,
    limits: Limits,
    catalog: Arc<Catalog>,
    settings: Settings,
    mirrors: Mirrors,
}

/// What keeps a client from being logged in, whatever its credentials.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Barrier {
    pub cause: String,
    pub disconnect: bool,
}

impl Principal {
    /// `command` must be what the policy's catalog resolves `request` to, and in a namespace the
    /// request must be translated. A plain permit takes no lock and allocates nothing.
    #[inline]
    pub fn decide<'r>(
        &self,
        command: &Command,
        request: Request<'r>,
        db: u32,
    ) -> Result<Permit<'r>, Denial> {
        if let Some(namespace) = self.namespace() {
            self.keep_within(namespace, command, request)?;
        }
        if self.user.shadow || self.user.learn {
            return self.decide_on_trial(command, request, db);
        }
        self.enforce(command, request, db)
    }

    /// For a user with `shadow` or `learn`.
    #[cold]
    fn decide_on_trial<'r>(
        &self,
        command: &Command,
        request: Request<'r>,
        db: u32,
    ) -> Result<Permit<'r>, Denial> {
        let mut permit = match self.user.shadow {
            true => self.decide_in_shadow(command, request, db),
            false => self.enforce(command, request, db),
        }?;
        // Without mirrors every script must be vetted, whatever it calls.
        if self.user.learn && command.reach == Reach::Script && self.settings.mirrors.is_some() {
            let script = Script::called_by(command, request);
            permit.notes().ticket = Some(Ticket::new(&self.name, &script));
        }
        Ok(permit)
    }

    /// The wall around a namespace, which neither grants nor `shadow` open.
    #[inline]
    fn keep_within(
        &self,
        namespace: &Namespace,
        command: &Command,
        request: Request<'_>,
    ) -> Result<(), Denial> {
        // A lone key that lies outside matches none of the user's patterns.
        let is_left_to_grants = !self.user.shadow && command.has_sole_key(request);
        if command.in_namespace != InNamespace::Refused
            && (is_left_to_grants || namespace.holds(command, request))
        {
            return Ok(());
        }
        let failure = match command.touches(request, |_, _| {}) {
            Err(Malformed(error)) if command.in_namespace != InNamespace::Refused => {
                Failure::Malformed(error)
            }
            _ => Failure::BeyondNamespace,
        };
        Err(Denial::new(self, failure, command, request))
    }

    #[inline]
    pub fn namespace(&self) -> Option<&Namespace> {
        self.user.namespace.as_ref()
    }

    /// The request as the upstream would get it from this user.
    pub fn translated(&self, command: &Command, request: Request<'_>) -> OwnedRequest {
        let mut real = OwnedRequest::from(request);
        self.namespace()
            .inspect(|namespace| namespace.translate(command, request, &mut real));
        real
    }

    /// The client's name for one of the upstream's.
    pub fn own_name<'a>(&self, real: &'a [u8]) -> &'a [u8] {
        (self.namespace().and_then(|namespace| namespace.own(real))).unwrap_or(real)
    }

    /// Whether the command itself is open to the user, whatever a request for it may touch.
    pub fn may_call(&self, command: &Command, request: Request<'_>, db: u32) -> bool {
        let is_beyond = self.namespace().is_some() && command.in_namespace == InNamespace::Refused;
        let is_granted = (self.grants.iter()).any(|grant| grant.allows_call(command, request))
            || (self.user.shadow && may_shadow(command, &self.catalog));
        !is_beyond
            && is_granted
            && self.guards_pass(command, Object::Nothing, Kinds::empty(), Some(db))
    }

    /// For `CLIENT TRACKING … BCAST`, once `decide` has permitted it.
    pub fn decide_broadcast(
        &self,
        command: &Command,
        request: Request<'_>,
        databases: u32,
    ) -> Result<(), Denial> {
        match self.sees_databases_alike(databases) {
            true => Ok(()),
            false => Err(Denial::new(self, Failure::Broadcast, command, request)),
        }
    }

    /// A command that no table knows may touch anything.
    pub fn decide_unknown<'r>(&self, request: Request<'r>) -> Option<Permit<'r>> {
        let mut permit = self.is_unrestricted.then(|| Permit::new(request))?;
        if let Some(guard) = self.guards.as_deref().and_then(Guards::auditing_all) {
            permit.notes().audited = Some(Finding {
                object: Vec::new(),
                rule: guard.source.to_string(),
            });
        }
        Some(permit)
    }

    #[inline]
    fn enforce<'r>(
        &self,
        command: &Command,
        request: Request<'r>,
        db: u32,
    ) -> Result<Permit<'r>, Denial> {
        let mut permit = Permit::new(request);
        if command.flags.contains(Flags::NO_AUTH) {
            return Ok(permit);
        }
        if let Err(failure) = self.allowing_grant(command, request, db) {
            return Err(Denial::new(self, failure, command, request));
        }
        if let Some(guards) = &self.guards
            && !guards.ignore(command, request)
        {
            self.pass_guards(guards, command, db, &mut permit)?;
        }
        if command.has(Traits::LOADS_FUNCTIONS) && self.gains_by_loading_functions() {
            let failure = Failure::VettedFunction;
            return Err(Denial::new(self, failure, command, request));
        }
        if self.would_run_by_loading(command, request) {
            return Err(Denial::new(self, Failure::RunsWhenLoaded, command, request));
        }
        if command.reach == Reach::Script && !self.runs_unconfined(command, request) {
            permit.mirror = Some(self.confine(command, request, db)?);
        }
        Ok(permit)
    }

    #[inline]
    fn allowing_grant(
        &self,
        command: &Command,
        request: Request<'_>,
        db: u32,
    ) -> Result<&Grant, Failure> {
        let mut reported = Failure::Database(0, None);
        for grant in &self.grants {
            match grant.check(command, request, db, self.settings.isolation) {
                Ok(()) => return Ok(grant),
                Err(failure) => reported = reported.max(failure),
            }
        }
        Err(reported)
    }

    fn pass_guards(
        &self,
        guards: &Guards,
        command: &Command,
        db: u32,
        permit: &mut Permit<'_>,
    ) -> Result<(), Denial> {
        let request = permit.request();
        let (mut denied, mut audited) = (None::<(&Guard, Failure)>, None);
        let read = probes::for_request(command, request, db, |index, probe| {
            guards.try_rules(probe, |guard, by_command| {
                if !guard.denies {
                    audited = audited.or(guard.audit.then_some((guard, probe.object)));
                } else if denied.is_none_or(|(first, _)| guard.disconnect && !first.disconnect) {
                    denied = Some((guard, guard_failure(guard, by_command, probe, index)));
                }
            });
        });
        if let Some((guard, failure)) = denied {
            return Err(Denial::new(self, failure, command, request).by(guard));
        }
        if let (Err(Malformed(error)), true) = (read, guards.can_deny()) {
            let failure = Failure::Malformed(error);
            return Err(Denial::new(self, failure, command, request));
        }
        if let Some((guard, object)) = audited {
            permit.notes().audited = Some(Finding {
                object: match object {
                    Object::Named(_, name) => name.into(),
                    _ => Vec::new(),
                },
                rule: guard.source.to_string(),
            });
        }
        Ok(())
    }

    /// Whether the script runs with the proxy's own rights.
    pub fn runs_unconfined(&self, command: &Command, request: Request<'_>) -> bool {
        self.runs_any_script() || self.vets(command, request)
    }

    fn runs_any_script(&self) -> bool {
        self.is_unrestricted || self.holdings().any(|grants| grants.scripts.all)
    }

    /// `function=` vets a name, so whoever may also load functions could run anything unconfined.
    pub(super) fn gains_by_loading_functions(&self) -> bool {
        let mut vetted = self.holdings().map(|grants| &grants.scripts.functions);
        !self.runs_any_script() && vetted.any(|names| !names.is_empty())
    }

    #[inline]
    fn would_run_by_loading(&self, command: &Command, request: Request<'_>) -> bool {
        command.has(Traits::LOADS_A_SCRIPT)
            && !self.runs_any_script()
            && (self.settings.mirrors.as_ref()).is_none_or(|server| server.version < (7, 0))
            && lua_blocks::closes_its_function(request.arg(2))
    }

    /// Whether any key, channel or database is kept from the user, by its grants or by a guard rule.
    pub fn is_confined(&self) -> bool {
        let holds_all = |grant: &Grant| {
            grant.uses_keys && grant.allows_all_data() && grant.selector.all_channels
        };
        let is_strict = self.settings.isolation == Isolation::Strict;
        (is_strict && !self.grants.iter().any(holds_all))
            || self.guards.as_ref().is_some_and(|guards| guards.can_deny())
    }

    /// Roughly the memory that it takes, if it was compiled for one client's name.
    pub fn private_footprint(&self) -> usize {
        self.private_footprint
    }

    fn vets(&self, command: &Command, request: Request<'_>) -> bool {
        // Hashing a script is wasted on the many users who have vetted none.
        let mut lists = self.holdings().map(|grants| &grants.scripts);
        lists.any(|list| !list.digests.is_empty() || !list.functions.is_empty()) && {
            let script = Script::called_by(command, request);
            self.holdings().any(|held| script.is_among(&held.scripts))
        }
    }

    fn singled_out_databases(&self) -> impl Iterator<Item = u32> {
        let granted = self.grants.iter().map(|grant| &grant.selector.databases);
        let guarded = self.guards.iter().flat_map(|guards| guards.databases());
        granted.flatten().flatten().copied().chain(guarded)
    }

    fn holdings(&self) -> impl Iterator<Item = &Grants> {
        std::iter::once(&self.user.grants).chain(self.roles.iter().map(Arc::as_ref))
    }

    /// The mirror user for an unvetted script.
    fn confine(
        &self,
        command: &Command,
        request: Request<'_>,
        db: u32,
    ) -> Result<Arc<MirrorRules>, Denial> {
        let refusal = || Denial::new(self, Failure::EveryKey(0), command, request);
        let probe = Probe {
            command,
            object: Object::Unnamed(TargetKind::Key),
            kinds: match command.flags.contains(Flags::READONLY) {
                true => Kinds::READ,
                false => Kinds::KEYS,
            },
            db: Some(db),
        };
        let mut denying = None;
        if let Some(guards) = &self.guards {
            guards.try_rules(probe, |guard, _| {
                denying = denying.or(guard.denies.then_some(guard));
            });
        }
        match denying {
            Some(guard) => Err(refusal().by(guard)),
            None => self.mirror(db).ok_or_else(refusal),
        }
    }

    #[cold]
    fn decide_in_shadow<'r>(
        &self,
        command: &Command,
        request: Request<'r>,
        db: u32,
    ) -> Result<Permit<'r>, Denial> {
        let mut denial = match self.enforce(command, request, db) {
            Err(denial) if !denial.is_malformed() && may_shadow(command, &self.catalog) => denial,
            verdict => return verdict,
        };
        let mut permit = Permit::new(request);
        if self.would_run_by_loading(command, request) {
            return Err(denial);
        } else if command.reach == Reach::Script && !self.vets(command, request) {
            match self.mirror(db) {
                Some(mirror) => permit.mirror = Some(mirror),
                None => return Err(denial),
            }
        }
        denial.disconnect = false;
        permit.notes().shadowed = Some(denial);
        Ok(permit)
    }

    pub fn name(&self) -> &Name {
        &self.name
    }

    /// False if this client could no longer log in from where it is. As in Redis, `off` alone
    /// leaves open connections be.
    pub fn may_stay(&self) -> bool {
        self.barrier.is_none()
    }

    pub fn expires(&self) -> Option<SystemTime> {
        let time = self.user.expires?;
        Some(time.try_into().unwrap_or(SystemTime::UNIX_EPOCH))
    }

    pub fn limits(&self) -> Limits {
        self.limits
    }

    #[inline]
    pub fn learns(&self) -> bool {
        self.user.learn
    }

    pub(super) fn user(&self) -> &User {
        &self.user
    }

    /// The user's own rules outside parentheses, which `ACL SETUSER` adds to.
    pub(super) fn root_grant(&self) -> &Grant {
        &self.grants[0]
    }

    /// The selector that allows a request, and the guard rules that match it.
    pub(super) fn trace(
        &self,
        command: &Command,
        request: Request<'_>,
        db: u32,
    ) -> (Option<&Grant>, Vec<&Guard>) {
        let mut matched: Vec<&Guard> = Vec::new();
        if let Some(guards) = &self.guards {
            let _ = probes::for_request(command, request, db, |_, probe| {
                guards.try_rules(probe, |guard, _| {
                    if !matched.iter().any(|seen| std::ptr::eq(*seen, guard)) {
                        matched.push(guard);
                    }
                });
            });
        }
        (self.allowing_grant(command, request, db).ok(), matched)
    }

    pub(super) fn barrier(&self) -> Option<&Barrier> {
        self.barrier.as_ref()
    }
}

/// Words a guard rule's refusal as the lack of a grant.
fn guard_failure(guard: &Guard, by_command: bool, probe: Probe<'_>, index: usize) -> Failure {
    match probe.object {
        _ if by_command && guard.databases.is_none() => Failure::Command,
        Object::Nothing => Failure::Database(index, probe.db),
        _ if by_command => Failure::Database(0, probe.db),
        Object::Named(TargetKind::Channel, _) => Failure::Channel(index),
        Object::Named(TargetKind::ConsumerGroup, _) => Failure::ConsumerGroup(index),
        Object::Named(TargetKind::Key, _) => Failure::Key(index),
        Object::Unnamed(TargetKind::Channel) => Failure::EveryChannel,
        Object::Any(_) | Object::Unnamed(_) => Failure::EveryKey(index),
    }
}

/// What a command does to every key, and where. Scripts and listings have rules of their own.
#[inline]
pub(super) fn unnamed_reach(command: &Command) -> Option<(Access, Scope)> {
    match command.reach {
        Reach::Everything(access, scope) => Some((access, scope)),
        Reach::Unclassified => Some((Access::all(), Scope::All)),
        _ => None,
    }
}

/// Whether `shadow` may set a denial of this command aside.
fn may_shadow(command: &Command, catalog: &Catalog) -> bool {
    !(catalog.is_dangerous(command) || matches!(command.verb, Verb::Acl(_)))
        && unnamed_reach(command).is_none()
}
