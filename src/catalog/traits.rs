//! Facts about single commands that `COMMAND` does not give.

bitflags::bitflags! {
    /// What sets a command apart from the others with its flags.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Traits: u32 {
        const PUBLISHES = 1;
        /// It reaches replicas though it is no write, so `CLIENT PAUSE WRITE` holds it.
        const REPLICATES = 1 << 1;
        /// It shows the messages of every channel.
        const SHOWS_MESSAGES = 1 << 2;
        /// It decides what a function's name stands for.
        const LOADS_FUNCTIONS = 1 << 3;
        /// It can lead from the selected database to another.
        const CROSSES_DATABASES = 1 << 4;
        /// Valkey's `db=` refuses it unless every database is granted.
        const NEEDS_ALL_DATABASES = 1 << 5;
        /// Its key leaves the selected database.
        const MOVES_KEY = 1 << 6;
        /// The upstream's own ACL may miss one of its keys.
        const HIDES_KEYS = 1 << 7;
        /// The upstream's own ACL may ask for less access to a key than it has.
        const HIDES_ACCESS = 1 << 8;
        /// A link sends it around a script, and no script can call it.
        const CARRIES_SCRIPTS = 1 << 9;
        /// Its first argument is a value, and no name or option.
        const STARTS_WITH_A_VALUE = 1 << 10;
        /// Its errors may hold a client's line breaks, which look like the ends of replies.
        const MAY_SPLIT_REPLY = 1 << 11;
        /// Over a Cluster it goes to every primary, though for keys in one slot that slot's would do.
        const FITS_ONE_SLOT = 1 << 12;
        /// Where a server's ACL finds the wrong keys in it, one of those is a keyword such as `STREAMS`.
        const MISLEADS_BY_KEYWORDS = 1 << 13;
        /// Before 7.0 a server's ACL does not look at the keys that its patterns lead to.
        const FOLLOWS_PATTERNS = 1 << 14;
        /// It compiles a script, and is not meant to run it.
        const LOADS_A_SCRIPT = 1 << 15;
        /// A Cluster's node of another release would refuse a mirror user that names it.
        const LACKING_ON_A_NODE = 1 << 16;
    }
}

const MEMBERS: [(Traits, &str); 15] = [
    (Traits::PUBLISHES, "publish spublish"),
    (Traits::REPLICATES, "publish spublish pfcount"),
    (
        Traits::SHOWS_MESSAGES,
        "monitor sync psync slowlog|get commandlog|get script|debug module|load module|loadex",
    ),
    (Traits::LOADS_FUNCTIONS, "function|load function|restore"),
    (Traits::LOADS_A_SCRIPT, "script|load"),
    (Traits::CROSSES_DATABASES, "select move copy swapdb"),
    (
        Traits::NEEDS_ALL_DATABASES,
        "flushall cluster|flushslot cluster|migrateslots cluster|cancelslotmigrations",
    ),
    (Traits::MOVES_KEY, "move"),
    // Servers check no key at all of a PFMERGE that has no source.
    (Traits::HIDES_KEYS, "pfmerge"),
    // Some servers take it for a read if its last operation is one.
    (Traits::HIDES_ACCESS, "bitfield"),
    (
        Traits::CARRIES_SCRIPTS,
        "eval evalsha eval_ro evalsha_ro fcall fcall_ro multi exec discard watch unwatch hello",
    ),
    (Traits::FITS_ONE_SLOT, "keys script|load script|exists"),
    (
        Traits::MISLEADS_BY_KEYWORDS,
        "sort sort_ro xread xreadgroup",
    ),
    (Traits::FOLLOWS_PATTERNS, "sort sort_ro"),
    (Traits::STARTS_WITH_A_VALUE, "auth hello echo ping"),
];

pub(super) fn of(name: &str) -> Traits {
    let holds = |(_, names): &&(Traits, &str)| names.split(' ').any(|member| member == name);
    MEMBERS.iter().filter(holds).map(|(one, _)| *one).collect()
}

/// What some releases' own rows reveal, to be assumed where the upstream shows none.
pub(super) fn suspected(name: &str) -> Traits {
    match name {
        // Valkey 9.0.3 and 9.1.0 take it for a read.
        "hgetex" => Traits::HIDES_ACCESS,
        _ => Traits::empty(),
    }
}

/// How a command names the script that it runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScriptForm {
    Text,
    Digest,
    Function,
}

pub(super) fn script_form(name: &str) -> Option<ScriptForm> {
    match name {
        "eval" | "eval_ro" => Some(ScriptForm::Text),
        "evalsha" | "evalsha_ro" => Some(ScriptForm::Digest),
        "fcall" | "fcall_ro" => Some(ScriptForm::Function),
        _ => None,
    }
}
