//! The guard rules that apply to one client: what it has in common with others, and what it has not.

use std::sync::Arc;

use bstr::ByteSlice;

use crate::acl::glob::can_begin_with;
use crate::acl::rules::{Client, Guard, TargetKind, expand};

/// A rule's place among those that apply. The first match is the least.
pub type Place = u32;

/// What a rule's target is for one client.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Form {
    /// It can match nothing.
    Absent,
    AsWritten,
    /// With the client's values in it.
    FilledIn,
    /// Nothing but stars.
    Everything,
}

/// The same for all clients to whom the same rules apply, whatever values their placeholders have.
#[derive(Default, PartialEq, Eq, Hash)]
pub struct Outline {
    /// The identities of the rules.
    rules: Vec<usize>,
    /// The targets of one rule after another.
    pub forms: Vec<Form>,
}

/// The targets that are `Form::FilledIn`.
pub type OwnTargets = Vec<(TargetKind, Vec<u8>, Place)>;

/// Those of a client's rules that a request can reach.
#[derive(Default)]
pub struct Applying<'a> {
    pub rules: Vec<&'a Arc<Guard>>,
    pub outline: Outline,
    pub own_targets: OwnTargets,
}

impl<'a> Applying<'a> {
    pub fn new(guards: &[&'a Arc<Guard>], client: Client<'_>) -> Self {
        let mut applying = Self::default();
        for (guard, place) in guards.iter().zip(0..) {
            applying.rules.push(guard);
            applying.outline.rules.push(guard.source.identity());
            for (kind, glob) in &guard.targets {
                let form = applying.add_target((*kind, glob, place), client);
                applying.outline.forms.push(form);
            }
            if guard.is_unconditional() && guard.what.all {
                break;
            }
        }
        applying
    }

    fn add_target(
        &mut self,
        (kind, written, place): (TargetKind, &[u8], Place),
        client: Client<'_>,
    ) -> Form {
        let filled = match written.contains_str("${").then(|| expand(written, client)) {
            Some(None) => return Form::Absent,
            filled => filled.flatten(),
        };
        let glob = filled.as_deref().unwrap_or(written);
        // A rule about keys that lie outside a namespace must not stop its scripts and flushes.
        if let Some(namespace) = client.user.and_then(|user| user.namespace.as_ref())
            && kind == TargetKind::Key
            && !can_begin_with(glob, namespace.prefix())
        {
            return Form::Absent;
        } else if glob.iter().all(|byte| *byte == b'*') {
            return Form::Everything;
        }
        filled.map_or(Form::AsWritten, |glob| {
            self.own_targets.push((kind, glob, place));
            Form::FilledIn
        })
    }
}
