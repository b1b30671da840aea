//! The tries of the guard rules that one request takes.

use super::guards::{Object, Probe};
use crate::acl::rules::{Kinds, TargetKind};
use crate::catalog::{ChannelUse, Command, Malformed, Scope, Touch, Traits};
use crate::resp::Request;

/// Calls `visit` with each try, and the index of the argument that it is about.
#[inline]
pub fn for_request<'a>(
    command: &'a Command,
    request: Request<'a>,
    db: u32,
    mut visit: impl FnMut(usize, Probe<'a>),
) -> Result<(), Malformed> {
    let mut probe = |index, object, kinds, db| {
        let probe = Probe {
            command,
            object,
            kinds,
            db,
        };
        visit(index, probe);
    };
    let named = |target, index| Object::Named(target, request.arg(index));
    let (mut key_kinds, mut has_channel) = (Kinds::empty(), false);
    // Databases are met before keys. Of several, SWAPDB has two and COPY uses the last.
    let (mut group, mut databases) = (None, [None, None]);
    let read = command.touches(request, |index, touch| match touch {
        Touch::Database(number) => databases = [Some((index, number)), databases[0]],
        Touch::Key(access) => {
            let key = named(TargetKind::Key, index);
            let mut kinds = Kinds::of(command.effect_on_key(access, request));
            key_kinds |= kinds;
            if let Some((_, destination)) = databases[0]
                && kinds.intersects(Kinds::WRITE)
            {
                probe(index, key, kinds | Kinds::INSERT, destination);
                if !command.has(Traits::MOVES_KEY) {
                    return;
                }
                kinds |= Kinds::DELETE;
            }
            probe(index, key, kinds, Some(db));
        }
        Touch::AnyKey(access) => {
            let db = databases[0].map_or(Some(db), |(_, named)| named);
            probe(
                index,
                Object::Unnamed(TargetKind::Key),
                Kinds::of(access),
                db,
            );
        }
        Touch::Channel(usage) => {
            has_channel = true;
            probe(
                index,
                named(TargetKind::Channel, index),
                kind_of(usage),
                Some(db),
            );
        }
        Touch::ConsumerGroup => group = Some(index),
    });
    if let Some(index) = group {
        probe(
            index,
            named(TargetKind::ConsumerGroup, index),
            key_kinds,
            Some(db),
        );
    }
    let names_nothing = key_kinds.is_empty() && !has_channel && group.is_none();
    let reach = super::unnamed_reach(command);
    if names_nothing || reach.is_some() {
        let places = match (reach, databases) {
            (Some((_, Scope::All)), _) => [Some((0, None)), None],
            (_, [None, _]) => [Some((0, Some(db))), None],
            _ => databases,
        };
        for (index, db) in places.into_iter().flatten() {
            if names_nothing {
                probe(index, Object::Nothing, Kinds::empty(), db);
            }
            if let Some((access, _)) = reach {
                probe(0, Object::Unnamed(TargetKind::Key), Kinds::of(access), db);
            }
        }
    }
    if command.has(Traits::SHOWS_MESSAGES) {
        probe(
            0,
            Object::Unnamed(TargetKind::Channel),
            Kinds::SUBSCRIBE,
            None,
        );
    }
    read
}

fn kind_of(usage: ChannelUse) -> Kinds {
    match usage {
        ChannelUse::Publish => Kinds::PUBLISH,
        ChannelUse::Subscribe(_) => Kinds::SUBSCRIBE,
    }
}
