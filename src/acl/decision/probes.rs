//! The tries of the guard rules that one request takes.

use super::guards::{Object, Probe};
use crate::acl::rules::{Kinds, TargetKind};
use crate::catalog::{ChannelUse, Command, Malformed, Scope, Touch};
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
            let (key, mut kinds) = (named(TargetKind::Key, index), Kinds::of(access));
            key_kinds |= kinds;
            if let Some((_, destination)) = databases[0]
                && kinds.intersects(Kinds::WRITE)
            {
                probe(index, key, kinds | Kinds::INSERT, Some(destination));
                if &*command.name != "move" {
                    return;
                }
                kinds |= Kinds::DELETE;
            }
            probe(index, key, kinds, Some(db));
        }
        Touch::AnyKey(access) => probe(index, Object::UnnamedKeys, Kinds::of(access), Some(db)),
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
            _ => databases.map(|named| named.map(|(index, number)| (index, Some(number)))),
        };
        for (index, db) in places.into_iter().flatten() {
            if names_nothing {
                probe(index, Object::Nothing, Kinds::empty(), db);
            }
            if let Some((access, _)) = reach {
                probe(0, Object::UnnamedKeys, Kinds::of(access), db);
            }
        }
    }
    read
}

pub fn kind_of(usage: ChannelUse) -> Kinds {
    match usage {
        ChannelUse::Publish => Kinds::PUBLISH,
        ChannelUse::Subscribe | ChannelUse::SubscribeShard | ChannelUse::SubscribePattern => {
            Kinds::SUBSCRIBE
        }
    }
}
