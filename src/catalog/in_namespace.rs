//! What becomes of each command in a namespace. What is not named here is refused there.

use super::AclVerb::{Cat, GenPass, Help, WhoAmI};
use super::{ClientVerb, ClusterVerb, ConfigVerb, Flags, Listing, Reach, ServerVerb, Verb};

/// How a command is carried out for a user in a namespace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InNamespace {
    /// It concerns only the names in it, if it has any. A script may call it.
    Translated,
    /// Its own family keeps it within the namespace.
    Narrowed,
    /// The proxy does it in the server's place.
    Emulated(NamespaceVerb),
    /// It concerns the whole server.
    Refused,
}

/// The commands that the proxy has to do itself only in a namespace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NamespaceVerb {
    CountKeys,
    CountPatterns,
    FlushAll,
    FlushDb,
    FlushScripts,
    LoadScript,
    RunScript,
    ScriptsExist,
}

pub(super) fn classify(name: &str, verb: Verb, flags: Flags, reach: Reach) -> InNamespace {
    InNamespace::Emulated(match name.split_once('|').unwrap_or((name, "")) {
        ("dbsize", _) => NamespaceVerb::CountKeys,
        ("pubsub", "numpat") => NamespaceVerb::CountPatterns,
        ("flushall", _) => NamespaceVerb::FlushAll,
        ("flushdb", _) => NamespaceVerb::FlushDb,
        ("script", "flush") => NamespaceVerb::FlushScripts,
        ("script", "load") => NamespaceVerb::LoadScript,
        ("script", "exists") => NamespaceVerb::ScriptsExist,
        ("eval" | "evalsha" | "eval_ro" | "evalsha_ro", _) => NamespaceVerb::RunScript,

        ("migrate", _) => return InNamespace::Refused,
        (_, "help") if !flags.contains(Flags::MODULE) => return InNamespace::Translated,
        ("fcall" | "fcall_ro" | "ping" | "echo" | "time" | "lolwut" | "command" | "select", _)
        | ("cluster", "keyslot") => return InNamespace::Translated,
        ("module", "list") => return InNamespace::Narrowed,
        _ if reach == Reach::Named && !flags.contains(Flags::ADMIN) => {
            return InNamespace::Translated;
        }
        _ if is_narrowed(verb) => return InNamespace::Narrowed,
        _ => return InNamespace::Refused,
    })
}

fn is_narrowed(verb: Verb) -> bool {
    use ClientVerb::{ImportSource, NoEvict, Pause, Unknown, Unpause};
    match verb {
        Verb::Relay(_) | Verb::Blocking => false,
        Verb::Ping | Verb::Subscribe(_) | Verb::Unsubscribe(_) => true,
        Verb::Connection(_) | Verb::Tracking(_) | Verb::Transaction(_) => true,
        Verb::List(listing) => !matches!(listing, Listing::ClusterScan | Listing::KeysInSlot),
        Verb::Acl(verb) => matches!(verb, Cat | GenPass | Help | WhoAmI),
        Verb::Client(verb) => !matches!(verb, ImportSource | NoEvict | Pause | Unpause | Unknown),
        Verb::Cluster(verb) => verb != ClusterVerb::Peers,
        Verb::Config(verb) => verb == ConfigVerb::Get,
        Verb::Server(verb) => matches!(
            verb,
            ServerVerb::Fieldset | ServerVerb::Info | ServerVerb::Wait
        ),
    }
}
