//! What a denial is about. Valkey's five reasons cannot tell a key from a consumer group, nor a
//! database from the command that would have used it.

/// The kinds of things that can be refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RefusedKind {
    Login,
    Command,
    Key,
    KeyPattern,
    EveryKey,
    ConsumerGroup,
    Channel,
    ChannelPattern,
    EveryChannel,
    Database,
    EveryDatabase,
    Script,
    Function,
    VettedFunctions,
    WholeServer,
}

impl RefusedKind {
    /// As in the audit log and the API.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Login => "login",
            Self::Command => "command",
            Self::Key => "key",
            Self::KeyPattern => "key pattern",
            Self::EveryKey => "every key",
            Self::ConsumerGroup => "consumer group",
            Self::Channel => "channel",
            Self::ChannelPattern => "channel pattern",
            Self::EveryChannel => "every channel",
            Self::Database => "database",
            Self::EveryDatabase => "every database",
            Self::Script => "script",
            Self::Function => "function",
            Self::VettedFunctions => "vetted functions",
            Self::WholeServer => "the whole server",
        }
    }

    pub fn named(self, name: impl Into<Vec<u8>>) -> Refused {
        let name = Some(name.into());
        Refused { kind: self, name }
    }

    pub fn nameless(self) -> Refused {
        Refused {
            kind: self,
            name: None,
        }
    }
}

/// What a user was not let at.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refused {
    pub kind: RefusedKind,
    /// The upstream's name for it, if it is one thing.
    pub name: Option<Vec<u8>>,
}
