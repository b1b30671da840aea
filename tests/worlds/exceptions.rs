//! The only replies that may differ between the two worlds. docs/security.md has the same list.

use std::collections::BTreeSet;
use std::fs;

use crate::support::{Server, repository};
use crate::users::User;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    /// The reply is compared without its order.
    Order,
    /// Of the reply, only errors, nil and negative numbers are compared.
    Chance,
    /// Likewise.
    Totals,
    /// The request is not sent, since its effects would differ too.
    WriteOnlyGrant,
    /// Likewise.
    Administration,
}

/// An entry is a command, and perhaps a subcommand or option that the request must hold.
const EXCEPTIONS: [(Reason, &str); 5] = [
    (
        Reason::Order,
        "KEYS, PUBSUB CHANNELS, PUBSUB SHARDCHANNELS, UNSUBSCRIBE, PUNSUBSCRIBE, SUNSUBSCRIBE, \
         COMMAND",
    ),
    (
        Reason::Chance,
        "SCAN, RANDOMKEY, SPOP, SRANDMEMBER, HRANDFIELD, ZRANDMEMBER, ACL GENPASS, LOLWUT, TIME, \
         TTL, PTTL, EXPIRETIME, PEXPIRETIME, HTTL, HPTTL, HEXPIRETIME, HPEXPIRETIME, \
         OBJECT IDLETIME, XINFO, XPENDING, DUMP",
    ),
    (
        Reason::Totals,
        "DBSIZE, INFO, MEMORY, PUBSUB NUMPAT, PUBLISH, SCRIPT EXISTS, HELLO, CLIENT ID, \
         CLIENT INFO, CLIENT GETREDIR, CLIENT TRACKINGINFO",
    ),
    (
        Reason::WriteOnlyGrant,
        "XCLAIM, XAUTOCLAIM, ZADD INCR, SET IFEQ, DELIFEQ",
    ),
    (Reason::Administration, "@admin, SCRIPT DEBUG"),
];

/// These are in `@admin`, but only show data, so nothing excuses them.
const REVEALING: &str = "MONITOR, SYNC, PSYNC, SLOWLOG GET, COMMANDLOG GET";

type Entry = Vec<String>;

fn entry(text: &str) -> Entry {
    text.split([' ', '|']).map(str::to_uppercase).collect()
}

fn covers(entry: &Entry, words: &[String]) -> bool {
    let holds = |part: &String| words[1..].iter().any(|w| w.eq_ignore_ascii_case(part));
    words[0].eq_ignore_ascii_case(&entry[0]) && entry[1..].iter().all(holds)
}

pub struct Exceptions(Vec<(Reason, Entry)>);

impl Exceptions {
    pub fn new(valkey: &Server) -> Exceptions {
        let revealing: Vec<_> = REVEALING.split(", ").map(entry).collect();
        let mut entries = Vec::new();
        for (reason, list) in EXCEPTIONS {
            for text in list.split(", ") {
                let names = match text.strip_prefix('@') {
                    Some(category) => valkey.call(["ACL", "CAT", category]).texts(),
                    None => vec![text.to_owned()],
                };
                entries.extend(names.iter().map(|name| (reason, entry(name))));
            }
        }
        entries.retain(|(_, entry)| !revealing.contains(entry));
        Exceptions(entries)
    }

    pub fn reason(&self, user: &User, words: &[String]) -> Option<Reason> {
        let mut entries = self.0.iter();
        entries
            .find(|(reason, entry)| covers(entry, words) && user.excused.contains(reason))
            .map(|(reason, _)| *reason)
    }
}

#[test]
fn the_security_page_lists_the_same_exceptions() {
    let page = fs::read_to_string(repository("docs/security.md")).unwrap();
    let table = page
        .lines()
        .skip_while(|line| !line.starts_with("| May differ |"));
    let documented: Vec<BTreeSet<_>> = table
        .skip(2)
        .take_while(|line| line.starts_with('|'))
        .map(|row| row.split('|').nth(2).unwrap())
        .map(|commands| commands.split('`').skip(1).step_by(2).collect())
        .collect();
    let tested = EXCEPTIONS.map(|(_, list)| list.split(", ").collect::<BTreeSet<_>>());
    assert_eq!(documented, tested);
}
