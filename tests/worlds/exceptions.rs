//! The only replies that may differ between the two worlds. docs/security.md has the same list.

use std::collections::BTreeSet;
use std::fs;
use std::sync::LazyLock;

use regex::Regex;

use crate::support::{Reply, Server, repository};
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
    /// The reply is compared without the fields that `without_identity` blanks.
    Identity,
}

/// An entry is a command, and perhaps a subcommand or option that the request must hold.
const EXCEPTIONS: [(Reason, &str); 6] = [
    (
        Reason::Order,
        "KEYS, PUBSUB CHANNELS, PUBSUB SHARDCHANNELS, UNSUBSCRIBE, PUNSUBSCRIBE, SUNSUBSCRIBE, \
         COMMAND",
    ),
    (
        Reason::Chance,
        "SCAN, RANDOMKEY, SPOP, SRANDMEMBER, HRANDFIELD, ZRANDMEMBER, ACL GENPASS, LOLWUT, TIME, \
         TTL, PTTL, EXPIRETIME, PEXPIRETIME, HTTL, HPTTL, HEXPIRETIME, HPEXPIRETIME, \
         OBJECT IDLETIME, XINFO, XPENDING, DUMP, MEMORY USAGE",
    ),
    (
        Reason::Totals,
        "DBSIZE, INFO, MEMORY, PUBSUB NUMPAT, PUBLISH, SCRIPT EXISTS",
    ),
    (
        Reason::WriteOnlyGrant,
        "XCLAIM, XAUTOCLAIM, ZADD INCR, SET IFEQ, DELIFEQ",
    ),
    (Reason::Administration, "@admin, SCRIPT DEBUG"),
    (
        Reason::Identity,
        "HELLO, CLIENT ID, CLIENT INFO, CLIENT LIST, CLIENT GETREDIR, CLIENT TRACKINGINFO, INFO",
    ),
];

/// These are in `@admin`, but only show data, so nothing excuses them.
const REVEALING: &str = "MONITOR, SYNC, PSYNC, SLOWLOG GET, COMMANDLOG GET";

pub type Entry = Vec<String>;

fn entry(text: &str) -> Entry {
    text.split([' ', '|']).map(str::to_uppercase).collect()
}

pub fn covers(entry: &Entry, words: &[String]) -> bool {
    let holds = |part: &String| words[1..].iter().any(|w| w.eq_ignore_ascii_case(part));
    words[0].eq_ignore_ascii_case(&entry[0]) && entry[1..].iter().all(holds)
}

/// The entries of a list in which `@category` stands for its commands.
pub fn entries(list: &str, valkey: &Server) -> Vec<Entry> {
    let names = list
        .split(", ")
        .flat_map(|text| match text.strip_prefix('@') {
            Some(category) => valkey.call(["ACL", "CAT", category]).texts(),
            None => vec![text.to_owned()],
        });
    names.map(|name| entry(&name)).collect()
}

/// Blanks ids, addresses and ages, and the counts of traffic, which holds ids and the test's polls.
pub fn without_identity(replies: &[Reply]) -> String {
    static FIELDS: LazyLock<Regex> = LazyLock::new(|| {
        let of_clients = r"\b(?:id|l?addr|age|idle|redir|tot-net-\w+)=";
        let of_info = r"(?:run_id|uptime_in_\w+|total_\w+):";
        let in_maps = r#""(?:id|redirect)"\), Integer\("#;
        let alone = r"^\[Integer\(";
        Regex::new(&format!(
            r"({of_clients}|{of_info})[\w.:]+|({in_maps}|{alone})[1-9]\d*"
        ))
        .unwrap()
    });
    FIELDS.replace_all(&format!("{replies:?}"), "$1$2").into()
}

/// The code spans in the second column of the table that starts with `header`, row by row.
pub fn documented(page: &str, header: &str) -> Vec<BTreeSet<String>> {
    let page = fs::read_to_string(repository(page)).unwrap();
    let table = page.lines().skip_while(|line| !line.starts_with(header));
    let rows = table.skip(2).take_while(|line| line.starts_with('|'));
    rows.map(|row| row.split('|').nth(2).unwrap())
        .map(|cell| cell.split('`').skip(1).step_by(2).map(Into::into).collect())
        .collect()
}

pub fn listed(list: &str) -> BTreeSet<String> {
    list.split(", ").map(Into::into).collect()
}

pub struct Exceptions(Vec<(Reason, Entry)>);

impl Exceptions {
    pub fn new(valkey: &Server) -> Exceptions {
        let revealing = entries(REVEALING, valkey);
        let mut all = Vec::new();
        for (reason, list) in EXCEPTIONS {
            all.extend(
                entries(list, valkey)
                    .into_iter()
                    .map(|entry| (reason, entry)),
            );
        }
        all.retain(|(_, entry)| !revealing.contains(entry));
        Exceptions(all)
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
    let tested = EXCEPTIONS.map(|(_, list)| listed(list));
    assert_eq!(documented("docs/security.md", "| May differ |"), tested);
}
