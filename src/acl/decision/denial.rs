//! Why a request is refused, in the words that Valkey uses.

use super::Principal;
use super::grant::Failure;
use super::refused::{Refused, RefusedKind};
use super::script::Script;
use crate::acl::Name;
use crate::acl::rules::Guard;
use crate::catalog::{ChannelKind, Command, Reach, Touch, Verb};
use crate::resp::Request;

/// The deciding rule, where it is the user's grants that fall short.
pub const GRANTS: &str = "grants";

const NO_BROADCAST: &str = "NOPERM BCAST tells of keys in every database, and this user may not \
                            read the same keys in all of them";
/// Of a longer name, a denial keeps only this much.
const LONGEST_OBJECT: usize = 64 << 10;

/// What a user lacks.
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

/// A refusal, with its reason and the rule that decided.
#[derive(Clone, Debug)]
pub struct Denial {
    pub reason: Reason,
    /// As in `ACL LOG`, which has the upstream's names.
    pub object: Vec<u8>,
    pub refused: Box<Refused>,
    /// `FILE:LINE` and the text of a guard rule, `grants` or `namespace`.
    pub rule: String,
    pub disconnect: bool,
    pub user: Name,
    wording: Wording,
}

#[derive(Clone, Debug)]
enum Wording {
    /// The usual one for the reason, about this argument.
    Usual(Vec<u8>),
    /// A refused command, and why.
    Because(String),
    /// A whole error.
    Error(&'static str),
    Malformed(&'static str),
}

impl Denial {
    #[cold]
    pub(super) fn new(
        user: &Principal,
        failure: Failure,
        command: &Command,
        request: Request<'_>,
    ) -> Self {
        let name = command.name.as_bytes();
        let usual = |reason, index| {
            let argument = argument(request, index);
            let object = if index == 0 { name } else { argument };
            (
                reason,
                object,
                Wording::Usual(user.own_name(argument).into()),
            )
        };
        let because = |cause: &str| (Reason::Command, name, Wording::Because(cause.into()));
        let (reason, object, wording) = match failure {
            Failure::Command => (Reason::Command, name, Wording::Usual(name.into())),
            Failure::Database(index, _) => usual(Reason::Database, index),
            Failure::Key(index) => usual(Reason::Key, index),
            Failure::ConsumerGroup(index) => {
                let (reason, _, stream) = usual(Reason::Key, first_key(command, request));
                (reason, argument(request, index), stream)
            }
            Failure::Channel(index) => usual(Reason::Channel, index),
            Failure::Malformed(error) => (Reason::Key, name, Wording::Malformed(error)),
            Failure::EveryKey(0) if command.reach == Reach::Script => {
                because(&Script::called_by(command, request).refusal())
            }
            Failure::EveryKey(0) => because("it can reach every key"),
            Failure::EveryChannel => because("it shows the messages of every channel"),
            Failure::BeyondNamespace => because("it concerns more than the user's namespace"),
            Failure::RunsWhenLoaded => because(
                "the script has an 'end' that closes no block of its own, or a NUL outside its \
                 strings and comments",
            ),
            Failure::VettedFunction => {
                because("it could replace a function that function= lets the user run unconfined")
            }
            Failure::Broadcast => (Reason::Database, name, Wording::Error(NO_BROADCAST)),
            Failure::EveryKey(index) => {
                let error = match request.is(index - 1, "by") {
                    true => "ERR BY option of SORT denied due to insufficient ACL permissions.",
                    false => "ERR GET option of SORT denied due to insufficient ACL permissions.",
                };
                (Reason::Key, argument(request, index), Wording::Error(error))
            }
        };
        Self {
            reason,
            object: object.into(),
            refused: Box::new(refused_by(failure, command, request)),
            rule: match failure {
                Failure::BeyondNamespace => "namespace",
                Failure::Broadcast => "the user's rights, which differ by database",
                _ => GRANTS,
            }
            .into(),
            disconnect: false,
            user: user.name().clone(),
            wording,
        }
    }

    pub(super) fn by(self, guard: &Guard) -> Self {
        Self {
            rule: guard.source.to_string(),
            disconnect: guard.disconnect,
            ..self
        }
    }

    /// Whether vetting the script would lift it.
    pub(in crate::acl) fn is_of_script(&self) -> bool {
        matches!(
            self.refused.kind,
            RefusedKind::Script | RefusedKind::Function
        )
    }

    /// Whether nothing but leaving the namespace would lift it.
    pub(in crate::acl) fn is_of_namespace(&self) -> bool {
        self.refused.kind == RefusedKind::WholeServer
    }

    /// Whether the policy alone gives it. That of a broadcast depends on the upstream too.
    pub fn can_be_explained(&self) -> bool {
        !matches!(self.wording, Wording::Error(NO_BROADCAST))
    }

    /// The reply to the request.
    pub fn error(&self) -> Vec<u8> {
        match (&self.wording, self.reason) {
            (Wording::Error(error) | Wording::Malformed(error), _) => (*error).into(),
            (Wording::Usual(_), Reason::Key) => "NOPERM No permissions to access a key".into(),
            (Wording::Usual(_), Reason::Channel) => {
                "NOPERM No permissions to access a channel".into()
            }
            (Wording::Usual(_), Reason::Database) => {
                "NOPERM No permissions to access database".into()
            }
            _ => [b"NOPERM ", &self.dryrun_text()[..]].concat(),
        }
    }

    pub fn dryrun_text(&self) -> Vec<u8> {
        let lacking: &[&[u8]] = match (&self.wording, self.reason) {
            (Wording::Error(error) | Wording::Malformed(error), _) => return (*error).into(),
            (Wording::Because(cause), _) => {
                &[b"run the '", &self.object, b"' command: ", cause.as_bytes()]
            }
            (Wording::Usual(key), _) if self.refused.kind == RefusedKind::ConsumerGroup => &[
                b"access the '",
                &self.object,
                b"' consumer group of the '",
                key,
                b"' key",
            ],
            (Wording::Usual(key), Reason::Key) => &[b"access the '", key, b"' key"],
            (Wording::Usual(name), Reason::Channel) => &[b"access the '", name, b"' channel"],
            (Wording::Usual(db), Reason::Database) => &[b"access database ", db],
            (Wording::Usual(name), _) => &[b"run the '", name, b"' command"],
        };
        let user = [b"User ", &*self.user, b" has no permissions to "].concat();
        [user, lacking.concat()].concat()
    }

    /// The element in the reply to `EXEC`, for a request that was permitted when it was queued.
    pub fn exec_error(&self) -> Vec<u8> {
        let cause = match self.reason {
            _ if matches!(self.wording, Wording::Error(_) | Wording::Malformed(_)) => {
                return self.error();
            }
            Reason::Command => "no permission to execute the command or subcommand",
            Reason::Key => "no permission to touch the specified keys",
            Reason::Channel => "no permission to access one of the channels used as arguments",
            Reason::Auth | Reason::Database => "no permission",
        };
        format!(
            "NOPERM ACLs rules changed between the moment the transaction was accumulated and the \
             EXEC call. This command is no longer allowed for the following reason: {cause}"
        )
        .into()
    }

    /// Whether the arguments made no sense: an ordinary error, which is not logged.
    pub fn is_malformed(&self) -> bool {
        matches!(self.wording, Wording::Malformed(_))
    }
}

fn argument(request: Request<'_>, index: usize) -> &[u8] {
    let argument = request.arg(index);
    argument.get(..LONGEST_OBJECT).unwrap_or(argument)
}

fn first_key(command: &Command, request: Request<'_>) -> usize {
    let mut first = None;
    let _ = command.touches(request, |index, touch| {
        first = first.or(matches!(touch, Touch::Key(_)).then_some(index));
    });
    first.unwrap_or(0)
}

fn refused_by(failure: Failure, command: &Command, request: Request<'_>) -> Refused {
    use RefusedKind as Kind;
    let at = |index| argument(request, index);
    let script = |script| match script {
        Script::Digest(digest) => Kind::Script.named(hex::encode(digest)),
        Script::Function(_) => Kind::Function.named(at(1)),
        Script::Unidentified => Kind::Script.nameless(),
    };
    match failure {
        Failure::Command | Failure::Malformed(_) => Kind::Command.named(command.name.as_bytes()),
        Failure::Database(0, None) | Failure::Broadcast => Kind::EveryDatabase.nameless(),
        Failure::Database(0, Some(db)) => Kind::Database.named(db.to_string()),
        Failure::Database(index, _) => Kind::Database.named(at(index)),
        Failure::Key(index) => Kind::Key.named(at(index)),
        Failure::ConsumerGroup(index) => Kind::ConsumerGroup.named(at(index)),
        Failure::Channel(index) if command.verb == Verb::Subscribe(ChannelKind::Pattern) => {
            Kind::ChannelPattern.named(at(index))
        }
        Failure::Channel(index) => Kind::Channel.named(at(index)),
        Failure::EveryKey(0) if command.reach == Reach::Script => {
            script(Script::called_by(command, request))
        }
        Failure::EveryKey(0) => Kind::EveryKey.nameless(),
        Failure::EveryKey(index) => Kind::KeyPattern.named(at(index)),
        Failure::EveryChannel => Kind::EveryChannel.nameless(),
        Failure::VettedFunction => Kind::VettedFunctions.nameless(),
        Failure::RunsWhenLoaded => script(Script::with_text(request.arg(2))),
        Failure::BeyondNamespace => Kind::WholeServer.nameless(),
    }
}
