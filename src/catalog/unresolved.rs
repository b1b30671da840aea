//! Requests that the table has no command for, and the errors for them.

use super::Command;
use super::forms::Further;
use crate::resp::Request;

/// How the requests of a browser begin. Old servers list them only in order to catch those.
pub(super) const HTTP_WORDS: [&str; 2] = ["post", "host:"];

/// Why a request is not a well-formed call of a known command.
#[derive(Clone, Copy, Debug)]
pub enum Unresolved<'a> {
    UnknownCommand,
    UnknownSubcommand(&'a Command),
    WrongArity(&'a Command),
    /// The upstream takes it, and the proxy cannot.
    NewerForm(&'a Command),
}

impl<'a> Unresolved<'a> {
    /// Whether the request is a line of HTTP.
    pub fn is_http(self, request: Request<'_>) -> bool {
        matches!(self, Self::UnknownCommand) && HTTP_WORDS.iter().any(|word| request.is(0, word))
    }

    /// The command, if the upstream would queue the request and find the mistake only at `EXEC`.
    pub fn found_late(self, request: Request<'_>) -> Option<&'a Command> {
        match self {
            Self::UnknownSubcommand(command) | Self::WrongArity(command) => (command.forms)
                .upstream_admits(request.count(), Further::Mistaken)
                .then_some(command),
            Self::UnknownCommand | Self::NewerForm(_) => None,
        }
    }

    /// Redis's error for it.
    pub fn message(self, request: Request<'_>) -> Vec<u8> {
        /// Redis prints at most this much of a client's words, and stops at a NUL.
        const SHOWN: usize = 128;
        let shown = |word: &'_ [u8], room: usize| -> Vec<u8> {
            let text = word.iter().take_while(|byte| **byte != 0);
            text.take(room).copied().collect()
        };
        match self {
            Self::WrongArity(command) => {
                let name = &command.name;
                format!("ERR wrong number of arguments for '{name}' command").into()
            }
            Self::NewerForm(command) => {
                let name = &command.name;
                format!(
                    "ERR this form of '{name}' is newer than the proxy, which has a part in that \
                     command and cannot pass it on unread"
                )
                .into()
            }
            Self::UnknownSubcommand(parent) => {
                let hint = format!("'. Try {} HELP.", parent.name.to_ascii_uppercase());
                let name = shown(request.arg(1), SHOWN);
                [b"ERR unknown subcommand '", &name[..], hint.as_bytes()].concat()
            }
            Self::UnknownCommand => {
                let mut args = Vec::new();
                for arg in request.args_from(1) {
                    let Some(room @ 1..) = SHOWN.checked_sub(args.len()) else {
                        break;
                    };
                    args.extend([b"'", &shown(arg, room)[..], b"' "].concat());
                }
                let name = shown(request.arg(0), SHOWN);
                let middle = b"', with args beginning with: ";
                [b"ERR unknown command '", &name[..], middle, &args].concat()
            }
        }
    }
}
