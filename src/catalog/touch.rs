//! What a request touches: databases, keys, channels and consumer groups.

use super::{Command, Flags, Reach};
use crate::resp::Request;

bitflags::bitflags! {
    /// What a request does to a key. Empty means that the key is only looked at (`EXISTS`).
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
    pub struct Access: u8 {
        const READ = 1;
        const INSERT = 1 << 1;
        const UPDATE = 1 << 2;
        const DELETE = 1 << 3;
    }
}

impl Access {
    /// The three kinds of writing.
    pub const WRITE: Self = Self::INSERT.union(Self::UPDATE).union(Self::DELETE);
}

/// What a subscription is to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChannelKind {
    Plain,
    Pattern,
    Shard,
}

/// What a request does with a channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChannelUse {
    Publish,
    Subscribe(ChannelKind),
}

/// What one argument stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Touch {
    Key(Access),
    /// The argument can lead to any key: the pattern of `SORT … BY` or `GET`, or the name of a
    /// command whose keys cannot be found.
    AnyKey(Access),
    Channel(ChannelUse),
    ConsumerGroup,
    /// A database that is named, as opposed to the selected one. `None` could be any.
    Database(Option<u32>),
}

/// The arguments make no sense, so what they touch is unknown. Holds Redis's error for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed(pub &'static str);

impl Malformed {
    pub(super) const SYNTAX: Self = Self("ERR syntax error");
    pub(super) const NOT_AN_INTEGER: Self = Self("ERR value is not an integer or out of range");
    pub(super) const NEWER: Self = Self(
        "ERR this form of the command is newer than the proxy, which cannot tell what it touches; \
         only a user with access to every key in every database may send it",
    );
}

impl Command {
    /// Calls `visit` with the index of each argument that touches something. The request must
    /// have a number of arguments that the command `takes`.
    #[inline]
    pub fn touches(
        &self,
        request: Request<'_>,
        mut visit: impl FnMut(usize, Touch),
    ) -> Result<(), Malformed> {
        if !self.forms.is_readable(request.count()) {
            return Err(Malformed::NEWER);
        }
        if let Some(access) = self.layout.sole_key_access(request) {
            visit(1, Touch::Key(access));
            return Ok(());
        }
        self.layout.read(request, &mut visit)?;
        if self.layout.replaces_key_specs() {
            return Ok(());
        }
        let mut has_key = false;
        for spec in &self.key_specs {
            for index in spec.find(self, request)? {
                has_key = true;
                visit(index, Touch::Key(spec.access));
            }
        }
        // A module may do anything with a request that has no key where it said there is one.
        if !has_key && self.reach == Reach::Named && self.flags.contains(Flags::MODULE) {
            visit(0, Touch::Database(None));
            visit(0, Touch::AnyKey(Access::all()));
        }
        Ok(())
    }

    /// Whether the first argument is a key, and all that the request touches.
    #[inline]
    pub fn has_sole_key(&self, request: Request<'_>) -> bool {
        self.layout.has_sole_key() && request.count() > 1
    }

    /// What a request really does to a key that `touches` reports with this access.
    #[inline]
    pub fn effect_on_key(&self, declared: Access, request: Request<'_>) -> Access {
        self.effect.on_key(declared, request)
    }
}
