//! The command table in the form in which the preamble of a script reads it.
//!
//! Each command has a code: where its reply holds names, then where its request does.
//!
//! | Code | Means |
//! |---|---|
//! | `1` | the first argument is the only name, and the reply has none |
//! | `+` | the subcommand's code tells |
//! | `!` | refused |
//! | `keys`, `scan`, `random`, `count`, `channels`, `counts` | a listing |
//! | `-`, `p` or `s`, then parts | names in the reply: none, popped or streams |
//! | part `;r,FIRST,LAST,STEP` | a range; a negative `LAST` counts from the end |
//! | part `;n,COUNT,FIRST,STEP` | as many keys as the argument at `COUNT` says |
//! | part `;o,FIRST,word:VALUES:KIND,…` | options; KIND is `k` key, `p` pattern, `s` streams or `-` |

use super::key_spec::{Begin, Extent, KeySpec};
use super::layout::{ArgumentLayout, GEORADIUS_OPTIONS, SORT_OPTIONS, XREAD_OPTIONS};
use super::{Catalog, Command, Flags, InNamespace, Listing, NamespaceVerb, ReplyNames, Verb};

/// The code of a command that needs no more than a prefix on its first argument.
const SOLE_NAME: &str = "1";

impl Catalog {
    pub(super) fn write_for_lua(&self) -> String {
        let callable = (self.commands().iter())
            .filter(|c| !c.flags.contains(Flags::NOSCRIPT) && c.has_plain_name());
        callable
            .map(|c| format!(" {}={}", c.name, code(c)))
            .collect()
    }
}

impl Command {
    /// 1 if a script's call needs no more than a prefix on its first argument; 2 if it needs one on
    /// every argument, and no more.
    pub fn lua_shortcut(&self) -> Option<u8> {
        match code(self).as_str() {
            _ if self.parent.is_some() || !self.has_plain_name() => None,
            SOLE_NAME => Some(1),
            "-;r,1,-1,1" => Some(2),
            _ => None,
        }
    }

    /// Whether its name can stand in a Lua string as it is.
    fn has_plain_name(&self) -> bool {
        (self.name.bytes()).all(|byte| byte.is_ascii_alphanumeric() || b"._-|".contains(&byte))
    }
}

fn code(command: &Command) -> String {
    let listing = match (command.in_namespace, command.verb) {
        _ if !command.subcommands.is_empty() => "+",
        (InNamespace::Translated, _) => return positions(command).unwrap_or_else(|| "!".into()),
        (InNamespace::Emulated(NamespaceVerb::CountKeys), _) => "count",
        (InNamespace::Narrowed, Verb::List(listing)) => match listing {
            Listing::Keys => "keys",
            Listing::Scan => "scan",
            Listing::RandomKey => "random",
            Listing::Channels => "channels",
            Listing::ChannelCounts => "counts",
            Listing::ClusterScan | Listing::KeysInSlot => "!",
        },
        (InNamespace::Emulated(_) | InNamespace::Narrowed | InNamespace::Refused, _) => "!",
    };
    listing.into()
}

fn positions(command: &Command) -> Option<String> {
    const FIRST: &str = ";r,1,1,1";
    let parts = match command.layout {
        ArgumentLayout::Opaque(_) | ArgumentLayout::Migrate => return None,
        ArgumentLayout::Publish => FIRST.into(),
        ArgumentLayout::Sort => FIRST.to_owned() + &options(2, SORT_OPTIONS),
        ArgumentLayout::Georadius(first) => FIRST.to_owned() + &options(first, GEORADIUS_OPTIONS),
        ArgumentLayout::Xread => options(1, XREAD_OPTIONS),
        _ => command.key_specs.iter().map(part).collect::<Option<_>>()?,
    };
    Some(match command.reply_names {
        // The errors about consumer groups hold names, and only the general way strips them.
        ReplyNames::Nowhere if parts == FIRST && !command.names_groups() => SOLE_NAME.into(),
        ReplyNames::Nowhere => format!("-{parts}"),
        ReplyNames::Popped => format!("p{parts}"),
        ReplyNames::Streams => format!("s{parts}"),
        ReplyNames::All | ReplyNames::Page | ReplyNames::Counted => return None,
    })
}

fn part(spec: &KeySpec) -> Option<String> {
    let (Begin::Index(first), step) = (&spec.begin, spec.step) else {
        return None;
    };
    Some(match spec.extent {
        Extent::Fixed(last) => format!(";r,{first},{},{step}", first + last),
        Extent::AllBut(tail) => format!(";r,{first},-{},{step}", tail + 1),
        Extent::Counted { count_at, first_at } => {
            format!(";n,{},{},{step}", first + count_at, first + first_at)
        }
        Extent::Share(_) => return None,
    })
}

fn options(first: usize, known: &[(&str, usize)]) -> String {
    let option = |(word, values): &(&str, usize)| {
        let kind = match *word {
            "store" | "storedist" => 'k',
            "by" | "get" => 'p',
            "streams" => 's',
            _ => '-',
        };
        format!(",{word}:{values}:{kind}")
    };
    format!(";o,{first}{}", known.iter().map(option).collect::<String>())
}
