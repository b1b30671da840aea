//! A decision in plain words, and the smallest rule that would change a refusal.

mod fixes;

use std::fmt;

use serde::Serialize;

use super::decision::{GRANTS, Grant, unnamed_reach};
use super::rules::Kinds;
use super::{Denial, Peer, Permit, Policy, Principal};
use crate::catalog::{
    Access, ChannelKind, ChannelUse, Command, Flags, InNamespace, Reach, Scope, Touch, Traits,
    Unresolved,
};
use crate::resp::Request;

/// A decision, its reasons, and what would change it.
#[derive(Debug, Default, Serialize)]
pub struct Explanation {
    pub allowed: bool,
    pub user: String,
    pub command: String,
    /// What the request touches, in words.
    pub touches: Vec<String>,
    /// For a refusal: `auth`, `command`, `key`, `channel` or `database`.
    pub reason: Option<&'static str>,
    /// The selector, role and guard rules that decide, with `FILE:LINE` where they have one.
    pub because: Vec<String>,
    /// Rules for `ACL SETUSER` that would give the grants that are missing.
    pub missing_grants: Option<String>,
    /// A line that would exempt the request, above the guard rule that refuses it.
    pub exemption: Option<String>,
    pub notes: Vec<String>,
}

impl fmt::Display for Explanation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (user, command) = (&self.user, &self.command);
        match self.allowed {
            true => write!(out, "allowed: {user} may run this {command}")?,
            false => write!(out, "denied: {user} may not run this {command}")?,
        }
        let grants = self.missing_grants.iter();
        let grants = grants.map(|rules| format!("ACL SETUSER {user} {rules}"));
        let exemption = self.exemption.iter();
        let exemption = exemption.map(|rule| format!("above that guard rule, add: {rule}"));
        let fixes: Vec<_> = grants.chain(exemption).collect();
        for (label, lines) in [
            ("touches", &self.touches),
            ("because", &self.because),
            ("to allow it", &fixes),
            ("note", &self.notes),
        ] {
            lines
                .iter()
                .try_for_each(|line| write!(out, "\n{label}: {line}"))?;
        }
        Ok(())
    }
}

/// The error is a reply, as `ACL DRYRUN` words it. With no address in `peer`, the rules about
/// where the user may log in only get a note.
pub fn explain(
    policy: &Policy,
    user: &[u8],
    peer: &Peer,
    client_name: &[u8],
    db: u32,
    request: Request<'_>,
) -> Result<Explanation, Vec<u8>> {
    let not_found = |kind: &str, name: &[u8]| {
        bstr::concat([b"ERR ", kind.as_bytes(), b" '", name, b"' not found"])
    };
    let principal = policy.principal(user, peer, client_name);
    let principal = principal.ok_or_else(|| not_found("User", user))?;
    let command = match policy.catalog().resolve(request) {
        Ok(command) => command,
        Err(Unresolved::UnknownCommand) => return Err(not_found("Command", request.arg(0))),
        Err(unresolved) => return Err(unresolved.message(request)),
    };
    let real = principal.translated(command, request);
    let request = real.as_request();
    let case = Case {
        policy,
        principal: &principal,
        peer,
        client_name,
        command,
        request,
        db,
    };
    let mut explanation = Explanation {
        user: shown(user),
        command: command.name.replace('|', " ").to_uppercase(),
        touches: case.touches(),
        ..Explanation::default()
    };
    match principal.decide(command, request, db) {
        Err(denial) => case.explain_denial(&denial, &mut explanation),
        Ok(permit) => {
            explanation.allowed = true;
            match permit.shadowed() {
                Some(denial) => {
                    case.explain_denial(denial, &mut explanation);
                    let note = "the user is in shadow mode; without that, this would be denied";
                    explanation.notes.push(note.into());
                }
                None => case.explain_permit(&permit, &mut explanation),
            }
        }
    }
    case.explain_login(&mut explanation);
    Ok(explanation)
}

#[derive(Clone, Copy)]
struct Case<'a> {
    policy: &'a Policy,
    principal: &'a Principal,
    peer: &'a Peer,
    client_name: &'a [u8],
    command: &'a Command,
    request: Request<'a>,
    db: u32,
}

impl<'a> Case<'a> {
    fn arguments(self) -> Vec<(&'a [u8], Touch)> {
        let mut touched = Vec::new();
        let visit = |index, touch| touched.push((self.request.arg(index), touch));
        // A decision reports malformed arguments; here, what comes before them is enough.
        let _ = self.command.touches(self.request, visit);
        touched
    }

    /// In a namespace, the client's name and the upstream's.
    fn both_names(self, real: &[u8], touch: Touch) -> String {
        match (self.principal.own_name(real), touch) {
            (own, Touch::Key(_) | Touch::Channel(_)) if own != real => {
                format!("'{}', upstream '{}'", shown(own), shown(real))
            }
            _ => format!("'{}'", shown(real)),
        }
    }

    fn touches(self) -> Vec<String> {
        let describe =
            |(argument, touch): (&[u8], Touch)| match (self.both_names(argument, touch), touch) {
                (key, Touch::Key(declared)) => {
                    let access = self.command.effect_on_key(declared, self.request);
                    format!("key {key} ({})", kinds(access))
                }
                (_, Touch::AnyKey(access)) => format!("any key ({})", kinds(access)),
                (name, Touch::Channel(ChannelUse::Publish)) => format!("channel {name} (publish)"),
                (glob, Touch::Channel(ChannelUse::Subscribe(ChannelKind::Pattern))) => {
                    format!("channels that match {glob} (subscribe)")
                }
                (name, Touch::Channel(_)) => format!("channel {name} (subscribe)"),
                (name, Touch::ConsumerGroup) => format!("consumer group {name}"),
                (_, Touch::Database(Some(number))) => format!("database {number}"),
                (_, Touch::Database(None)) => "any database".into(),
            };
        let mut touches: Vec<_> = self.arguments().into_iter().map(describe).collect();
        touches.extend(match (self.command.reach, unnamed_reach(self.command)) {
            (_, Some((access, Scope::All))) => {
                Some(format!("every key in every database ({})", kinds(access)))
            }
            (_, Some((access, _))) => Some(format!("every key ({})", kinds(access))),
            (Reach::Script, _) => Some("whatever the script calls".into()),
            (Reach::KeyNames | Reach::ChannelNames, _) => Some("the names that it lists".into()),
            _ => touches.is_empty().then(|| "no key or channel".into()),
        });
        if let Some(namespace) = self.principal.namespace()
            && self.command.in_namespace != InNamespace::Refused
        {
            let whole =
                |text: &&mut String| text.starts_with("every key") || text.starts_with("any key");
            (touches.iter_mut().filter(whole))
                .for_each(|text| *text += &format!(", within namespace {namespace}"));
        }
        let shows_messages = self.command.has(Traits::SHOWS_MESSAGES);
        touches.extend(shows_messages.then(|| "every channel (subscribe)".into()));
        touches
    }

    fn explain_permit(self, permit: &Permit<'_>, explanation: &mut Explanation) {
        if self.command.flags.contains(Flags::NO_AUTH) {
            return explanation
                .because
                .push("no rule blocks this command".into());
        }
        let (grant, guards) = self.principal.trace(self.command, self.request, self.db);
        let granted = grant.map(|grant| format!("it is granted by {}", self.source(grant)));
        let exempted = guards
            .iter()
            .map(|guard| format!("it is allowed by {}", guard.source));
        explanation
            .because
            .extend(granted.into_iter().chain(exempted));
        let note = match self.command.reach {
            Reach::Script if permit.mirror().is_some() => {
                "the script runs as a mirror user, so the upstream checks each call in it"
            }
            Reach::Script => {
                "the script runs unconfined: it is vetted, or nothing restricts the user"
            }
            _ if self.principal.sight(self.command, self.db).is_some() => {
                "the reply leaves out what the user may not read"
            }
            _ => return,
        };
        explanation.notes.push(note.into());
    }

    fn source(self, grant: &Grant) -> String {
        let holder = self.holder(grant.role.as_deref());
        match grant.number {
            0 => holder,
            number => format!("selector {number} of {holder}"),
        }
    }

    fn holder(self, role: Option<&[u8]>) -> String {
        let user = self.principal.name();
        let (kind, name, place) = match role {
            Some(role) => ("role", role, self.policy.place_of_role(role)),
            None => ("user", &**user, self.policy.place_of_user(user)),
        };
        let place = place.map_or(String::new(), |place| format!(" ({place})"));
        format!("{kind} {}{place}", shown(name))
    }

    fn explain_denial(self, denial: &Denial, explanation: &mut Explanation) {
        explanation.reason = Some(denial.reason.as_str());
        let text = shown(&denial.dryrun_text());
        if denial.is_malformed() {
            let cause = format!("its arguments make no sense, so its keys are unknown: {text}");
            return explanation.because.push(cause);
        }
        explanation.because.push(text);
        if denial.is_of_namespace() {
            return (explanation.notes).push("no grant changes that in a namespace".into());
        }
        if denial.rule == GRANTS {
            let roles = self.principal.user().roles.iter().map(|role| Some(&**role));
            let holders: Vec<_> = std::iter::once(None)
                .chain(roles)
                .map(|r| self.holder(r))
                .collect();
            let cause = format!("no selector of {} allows it", holders.join(" or "));
            explanation.because.push(cause);
        }
        self.find_fixes(explanation);
    }

    fn explain_login(self, explanation: &mut Explanation) {
        let user = self.principal.user();
        if !user.enabled {
            explanation
                .notes
                .push("the user is off, so nobody can log in as it".into());
        }
        explanation.notes.extend(
            user.expires
                .map(|time| format!("the user expires at {time}")),
        );
        let Some(barrier) = self.principal.barrier() else {
            return;
        };
        let cause = &barrier.cause;
        match self.peer.ip {
            None => explanation
                .notes
                .push(format!("not every client may log in: {cause}")),
            Some(ip) => {
                (explanation.allowed, explanation.reason) = (false, Some("auth"));
                explanation.because = vec![format!("the user may not log in from {ip}: {cause}")];
            }
        }
    }
}

fn kinds(access: Access) -> String {
    let names: Vec<_> = Kinds::of(access)
        .iter_names()
        .map(|(name, _)| name)
        .collect();
    names.join(", ").to_lowercase()
}

/// Text for one line: control characters and what is not UTF-8 are escaped.
fn shown(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character.is_control() {
                true => text.extend(character.escape_default()),
                false => text.push(character),
            }
        }
        text.push_str(&chunk.invalid().escape_ascii().to_string());
    }
    text
}
