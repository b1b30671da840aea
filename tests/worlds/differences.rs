//! How a namespace differs from a server of its own. docs/differences.md has the same list.

use crate::conversation::Request;
use crate::exceptions::{Entry, covers, documented, entries, listed};
use crate::support::Server;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Difference {
    Refused,
    AllowedAllTheSame,
    /// Of the reply, only errors, nil and negative numbers are compared.
    OtherContent,
    /// Not sent in a transaction. Invalidations and `del` notifications are then not compared.
    KeyByKey,
    /// Not sent in a transaction.
    AfterExec,
    NotInScripts,
    NotForMirrors,
}

use Difference::*;

const DIFFERENCES: [(Difference, &str); 7] = [
    (
        Refused,
        "@admin, MIGRATE, SWAPDB, FUNCTION, SCRIPT KILL, SCRIPT DEBUG, SCRIPT SHOW, MEMORY, \
         CLUSTER, CLUSTERSCAN, CLIENT IMPORT-SOURCE",
    ),
    (
        AllowedAllTheSame,
        "CLIENT LIST, CLIENT KILL, CLIENT UNBLOCK, CONFIG GET, MODULE LIST, ROLE, MEMORY USAGE, \
         CLUSTER INFO, CLUSTER MYID, CLUSTER MYSHARDID, CLUSTER NODES, CLUSTER SHARDS, \
         CLUSTER SLOTS, CLUSTER KEYSLOT, HELP",
    ),
    (
        OtherContent,
        "INFO, CONFIG GET, ROLE, CLIENT LIST, MEMORY USAGE, PUBSUB NUMPAT",
    ),
    (KeyByKey, "FLUSHDB, FLUSHALL"),
    (AfterExec, "RANDOMKEY"),
    (
        NotInScripts,
        "FLUSHDB, FLUSHALL, INFO, ROLE, PUBSUB NUMPAT, WAIT, WAITAOF, CLUSTER, ASKING, READONLY, \
         READWRITE, CLIENT TRACKING, SUBSCRIBE, PSUBSCRIBE, CONFIG GET",
    ),
    (
        NotForMirrors,
        "KEYS, SCAN, RANDOMKEY, DBSIZE, PUBSUB, SORT, SORT_RO, GEORADIUS, GEORADIUSBYMEMBER, PFMERGE",
    ),
];

pub struct Differences([(Difference, Vec<Entry>); DIFFERENCES.len()]);

impl Differences {
    pub fn new(valkey: &Server) -> Differences {
        Differences(DIFFERENCES.map(|(difference, list)| (difference, entries(list, valkey))))
    }

    pub fn has(&self, wanted: Difference, request: &Request) -> bool {
        let (_, entries) = self.0.iter().find(|(row, _)| *row == wanted).unwrap();
        entries.iter().any(|entry| covers(entry, &request.words))
    }

    pub fn refuses(&self, request: &Request) -> bool {
        // `HELP` is a subcommand of many.
        let is_help = request.words[1..] == ["help"];
        self.has(Refused, request) && !self.has(AllowedAllTheSame, request) && !is_help
    }
}

#[test]
fn the_page_of_differences_lists_the_same() {
    let header = "| Difference from a server of its own |";
    let tested = DIFFERENCES.map(|(_, list)| listed(list));
    assert_eq!(documented("docs/differences.md", header), tested);
}
