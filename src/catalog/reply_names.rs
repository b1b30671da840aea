//! Where a command's reply holds the names of keys or channels.

/// The place of the names in a reply that is no error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplyNames {
    Nowhere,
    /// It is one name, or a list of them.
    All,
    /// A cursor, and a list of names.
    Page,
    /// Names and counts by turns.
    Counted,
    /// Its first element is the key that it took from.
    Popped,
    /// Each stream's key, with its entries.
    Streams,
}

pub(super) fn classify(name: &str) -> ReplyNames {
    match name.split_once('|').unwrap_or((name, "")) {
        ("keys" | "randomkey", _)
        | ("cluster", "getkeysinslot")
        | ("pubsub", "channels" | "shardchannels") => ReplyNames::All,
        ("scan" | "clusterscan", _) => ReplyNames::Page,
        ("pubsub", "numsub" | "shardnumsub") => ReplyNames::Counted,
        ("blpop" | "brpop" | "bzpopmin" | "bzpopmax", _)
        | ("lmpop" | "blmpop" | "zmpop" | "bzmpop", _) => ReplyNames::Popped,
        ("xread" | "xreadgroup", _) => ReplyNames::Streams,
        _ => ReplyNames::Nowhere,
    }
}
