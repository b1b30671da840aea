//! Why a request is refused, in the words that Valkey uses.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Reason {
    Auth,
    Command,
    Key,
    Channel,
    Database,
}

impl Reason {
    pub const ALL: [Self; 5] = [
        Self::Auth,
        Self::Command,
        Self::Key,
        Self::Channel,
        Self::Database,
    ];

    /// As in `ACL LOG`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Auth => "auth",
            Self::Command => "command",
            Self::Key => "key",
            Self::Channel => "channel",
            Self::Database => "database",
        }
    }
}
