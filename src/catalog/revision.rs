//! What the upstream's own row changes about a command of the reference.
//!
//! It can add keys, access and caution. It takes away nothing that a check relies on, since not all
//! that speaks the protocol describes itself truly.

use super::key_spec::{Extent, KeySpec};
use super::layout::ArgumentLayout;
use super::row::Row;
use super::{Access, Flags, Traits, traits};

/// What the upstream says of a command's forms.
#[derive(Clone, Copy)]
pub(super) struct Listed {
    pub arity: i32,
    /// As in `Row`.
    pub is_detailed: bool,
    /// An option may name a key that no spec finds.
    pub hides_keys: bool,
    /// Where its ACL checks less than the proxy does.
    pub oversights: Traits,
}

/// No reply to `EXEC` would follow these, though servers before 7.0 queue them.
const NEVER_QUEUED: [&str; 3] = ["psync", "shutdown", "sync"];

/// `elsewhere` are the rows of a Cluster's other releases, any of which a request may reach.
pub(super) fn revise(
    known: &Row,
    theirs: &Row,
    elsewhere: &[Row],
    is_new_category: impl Fn(&str) -> bool,
) -> (Row, Listed) {
    let mut row = known.clone();
    if !NEVER_QUEUED.contains(&known.name.as_str()) {
        (row.flags).set(Flags::NO_MULTI, theirs.flags.contains(Flags::NO_MULTI));
    }
    let (all, mut hides_keys) = (std::iter::once(theirs).chain(elsewhere), false);
    for theirs in all.clone().filter(|theirs| theirs.is_detailed) {
        row.flags |= theirs.flags & (Flags::WRITE | Flags::ADMIN | Flags::BLOCKING);
        if row.flags.contains(Flags::WRITE) {
            row.flags -= Flags::READONLY;
        }
        let categories = theirs.categories.iter();
        (row.categories).extend(categories.filter(|name| is_new_category(name)).cloned());
        if let Some(specs) = &mut row.key_specs
            && !ArgumentLayout::for_command(&known.name, specs).knows_every_option()
        {
            let theirs = theirs.key_specs.as_deref();
            hides_keys |= theirs.and_then(|theirs| merge(specs, theirs)).is_none();
        }
    }
    let listed = Listed {
        arity: theirs.arity,
        is_detailed: theirs.is_detailed,
        hides_keys,
        oversights: all.map(|theirs| oversights(&row, theirs)).collect(),
    };
    (row, listed)
}

fn oversights(row: &Row, theirs: &Row) -> Traits {
    match (&row.key_specs, &theirs.key_specs) {
        _ if !theirs.is_detailed => traits::suspected(&row.name),
        (Some(specs), Some(theirs)) => specs.iter().map(|spec| oversight(spec, theirs)).collect(),
        _ => Traits::empty(),
    }
}

fn oversight(spec: &KeySpec, theirs: &[KeySpec]) -> Traits {
    let finds_the_same = |their: &&KeySpec| {
        (&their.begin, their.extent, their.step) == (&spec.begin, spec.extent, spec.step)
    };
    let Some(their) = theirs.iter().find(finds_the_same) else {
        return Traits::HIDES_KEYS;
    };
    // An ACL tells only reading from writing.
    let misses = |kind| spec.access.intersects(kind) && !their.access.intersects(kind);
    match misses(Access::READ) || misses(Access::WRITE) {
        true => Traits::HIDES_ACCESS,
        false => Traits::empty(),
    }
}

/// `None` if the specs cannot be made to find every key that `theirs` do.
fn merge(specs: &mut Vec<KeySpec>, theirs: &[KeySpec]) -> Option<()> {
    // A first key would make it pass for a command that reaches only what it names.
    if specs.is_empty() {
        return theirs.is_empty().then_some(());
    }
    for new in theirs {
        let Some(known) = specs.iter_mut().find(|known| known.begin == new.begin) else {
            specs.push(new.clone());
            continue;
        };
        known.access |= new.access;
        match (known.extent, new.extent) {
            _ if (known.extent, known.step) == (new.extent, new.step) => {}
            (Extent::Fixed(0), Extent::Fixed(_) | Extent::AllBut(0)) => {
                (known.extent, known.step) = (new.extent, new.step);
            }
            _ => return None,
        }
    }
    Some(())
}
