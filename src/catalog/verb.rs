//! What the proxy does with each command. Everything above matches on this, never on a name.

use super::{ChannelKind, Flags, Reach, families};

/// The proxy's own subcommands, which no server's table has, with their arities.
pub(super) const OWN_COMMANDS: [(&str, i32); 8] = [
    ("acl|setrole", -3),
    ("acl|getrole", 3),
    ("acl|delrole", -3),
    ("acl|roles", 2),
    ("acl|rules", 2),
    ("acl|stats", -2),
    ("acl|explain", -4),
    ("acl|suggest", -3),
];

/// Which of the proxy's commands a command is, or else how it is passed on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Relay(Relay),
    /// It may wait for another client.
    Blocking,
    Ping,
    List(Listing),
    Subscribe(ChannelKind),
    Unsubscribe(ChannelKind),
    Acl(AclVerb),
    Client(ClientVerb),
    Cluster(ClusterVerb),
    Config(ConfigVerb),
    Connection(ConnectionVerb),
    Server(ServerVerb),
    Tracking(TrackingVerb),
    Transaction(TransactionVerb),
}

/// What a command that is only passed on needs of its link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relay {
    /// It has exactly one reply, and leaves nothing behind.
    Stateless,
    /// Stateless too, but it may keep the server busy, and its errors may quote a client's code.
    Script,
    /// Administration, or not known to be stateless.
    Own,
}

/// The commands that list names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listing {
    Keys,
    Scan,
    RandomKey,
    ClusterScan,
    KeysInSlot,
    Channels,
    ChannelCounts,
}

/// The subcommands of `ACL`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AclVerb {
    Cat,
    DelRole,
    DelUser,
    DryRun,
    Explain,
    GenPass,
    GetRole,
    GetUser,
    Help,
    List,
    Load,
    Log,
    Roles,
    Rules,
    Save,
    SetRole,
    SetUser,
    Stats,
    Suggest,
    Users,
    WhoAmI,
    /// Newer than the proxy.
    Unknown,
}

/// The subcommands of `CLIENT`, apart from those for tracking.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientVerb {
    Capa,
    GetName,
    Help,
    Id,
    ImportSource,
    Info,
    Kill,
    List,
    NoEvict,
    NoTouch,
    Pause,
    Reply,
    SetInfo,
    SetName,
    Unblock,
    Unpause,
    /// Newer than the proxy, which cannot know what state it would set.
    Unknown,
}

/// The commands that would show a client the nodes of a Cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClusterVerb {
    /// `ASKING` and `READONLY`, which change how a node treats the connection.
    SetMode,
    ReadWrite,
    Id,
    Info,
    /// Lists of other nodes, or of the links to them.
    Peers,
    Nodes,
    Role,
    Shards,
    Slots,
}

/// The subcommands of `CONFIG` that concern the proxy too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConfigVerb {
    Get,
    ResetStat,
    Set,
}

/// The commands that set up, or end, a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConnectionVerb {
    Auth,
    Hello,
    Quit,
    Reset,
    Select,
}

/// The commands about the server that are forwarded with something to watch for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ServerVerb {
    /// `SLOWLOG GET` and `COMMANDLOG GET`.
    CommandLog,
    /// It changes what the connection keeps for `HIMPORT SET`.
    Fieldset,
    Info,
    Monitor,
    Replconf,
    ScriptDebug,
    Shutdown,
    Sync,
    /// What a server takes while a script is busy.
    Urgent,
    Wait,
}

/// The subcommands of `CLIENT` for client-side caching.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrackingVerb {
    Caching,
    GetRedir,
    Info,
    Switch,
}

/// The commands of transactions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransactionVerb {
    Discard,
    Exec,
    Multi,
    Unwatch,
    Watch,
}

pub(super) fn classify(name: &str, flags: Flags, reach: Reach) -> Verb {
    let is_stateless_module = reach == Reach::Named && families::is_stateless(name);
    named(name).unwrap_or(match reach {
        Reach::Script => Verb::Relay(Relay::Script),
        _ if flags.contains(Flags::BLOCKING) => Verb::Blocking,
        Reach::Unclassified => Verb::Relay(Relay::Own),
        _ if flags.contains(Flags::ADMIN) => Verb::Relay(Relay::Own),
        _ if flags.contains(Flags::MODULE) && !is_stateless_module => Verb::Relay(Relay::Own),
        _ => Verb::Relay(Relay::Stateless),
    })
}

/// The verb of a command that is known by its name, not by its flags.
pub(super) fn named(name: &str) -> Option<Verb> {
    Some(match name.split_once('|').unwrap_or((name, "")) {
        ("acl", subcommand) => Verb::Acl(acl(subcommand)),
        ("client", "caching") => Verb::Tracking(TrackingVerb::Caching),
        ("client", "getredir") => Verb::Tracking(TrackingVerb::GetRedir),
        ("client", "tracking") => Verb::Tracking(TrackingVerb::Switch),
        ("client", "trackinginfo") => Verb::Tracking(TrackingVerb::Info),
        ("client", subcommand) => Verb::Client(client(subcommand)),

        ("auth", _) => Verb::Connection(ConnectionVerb::Auth),
        ("hello", _) => Verb::Connection(ConnectionVerb::Hello),
        ("quit", _) => Verb::Connection(ConnectionVerb::Quit),
        ("reset", _) => Verb::Connection(ConnectionVerb::Reset),
        ("select", _) => Verb::Connection(ConnectionVerb::Select),
        ("ping", _) => Verb::Ping,

        ("discard", _) => Verb::Transaction(TransactionVerb::Discard),
        ("exec", _) => Verb::Transaction(TransactionVerb::Exec),
        ("multi", _) => Verb::Transaction(TransactionVerb::Multi),
        ("unwatch", _) => Verb::Transaction(TransactionVerb::Unwatch),
        ("watch", _) => Verb::Transaction(TransactionVerb::Watch),

        ("subscribe", _) => Verb::Subscribe(ChannelKind::Plain),
        ("psubscribe", _) => Verb::Subscribe(ChannelKind::Pattern),
        ("ssubscribe", _) => Verb::Subscribe(ChannelKind::Shard),
        ("unsubscribe", _) => Verb::Unsubscribe(ChannelKind::Plain),
        ("punsubscribe", _) => Verb::Unsubscribe(ChannelKind::Pattern),
        ("sunsubscribe", _) => Verb::Unsubscribe(ChannelKind::Shard),

        ("keys", _) => Verb::List(Listing::Keys),
        ("scan", _) => Verb::List(Listing::Scan),
        ("randomkey", _) => Verb::List(Listing::RandomKey),
        ("clusterscan", _) => Verb::List(Listing::ClusterScan),
        ("cluster", "getkeysinslot") => Verb::List(Listing::KeysInSlot),
        ("pubsub", "channels" | "shardchannels") => Verb::List(Listing::Channels),
        ("pubsub", "numsub" | "shardnumsub") => Verb::List(Listing::ChannelCounts),

        ("asking" | "readonly", _) => Verb::Cluster(ClusterVerb::SetMode),
        ("readwrite", _) => Verb::Cluster(ClusterVerb::ReadWrite),
        ("role", _) => Verb::Cluster(ClusterVerb::Role),
        ("cluster", "info") => Verb::Cluster(ClusterVerb::Info),
        ("cluster", "myid" | "myshardid") => Verb::Cluster(ClusterVerb::Id),
        ("cluster", "nodes") => Verb::Cluster(ClusterVerb::Nodes),
        ("cluster", "replicas" | "slaves" | "links") => Verb::Cluster(ClusterVerb::Peers),
        ("cluster", "shards") => Verb::Cluster(ClusterVerb::Shards),
        ("cluster", "slots") => Verb::Cluster(ClusterVerb::Slots),

        ("config", "get") => Verb::Config(ConfigVerb::Get),
        ("config", "resetstat") => Verb::Config(ConfigVerb::ResetStat),
        ("config", "set") => Verb::Config(ConfigVerb::Set),

        ("slowlog" | "commandlog", "get") => Verb::Server(ServerVerb::CommandLog),
        ("himport", "prepare" | "discard" | "discardall") => Verb::Server(ServerVerb::Fieldset),
        ("info", _) => Verb::Server(ServerVerb::Info),
        ("monitor", _) => Verb::Server(ServerVerb::Monitor),
        ("replconf", _) => Verb::Server(ServerVerb::Replconf),
        ("script", "debug") => Verb::Server(ServerVerb::ScriptDebug),
        ("shutdown", _) => Verb::Server(ServerVerb::Shutdown),
        ("sync" | "psync", _) => Verb::Server(ServerVerb::Sync),
        ("script", "kill") | ("function", "kill" | "stats") => Verb::Server(ServerVerb::Urgent),
        ("wait" | "waitaof", _) => Verb::Server(ServerVerb::Wait),

        ("migrate", _) => Verb::Relay(Relay::Own),
        ("function", _) | ("script", "load") => Verb::Relay(Relay::Script),
        _ => return None,
    })
}

fn acl(subcommand: &str) -> AclVerb {
    match subcommand {
        "cat" => AclVerb::Cat,
        "delrole" => AclVerb::DelRole,
        "deluser" => AclVerb::DelUser,
        "dryrun" => AclVerb::DryRun,
        "explain" => AclVerb::Explain,
        "genpass" => AclVerb::GenPass,
        "getrole" => AclVerb::GetRole,
        "getuser" => AclVerb::GetUser,
        "help" => AclVerb::Help,
        "list" => AclVerb::List,
        "load" => AclVerb::Load,
        "log" => AclVerb::Log,
        "roles" => AclVerb::Roles,
        "rules" => AclVerb::Rules,
        "save" => AclVerb::Save,
        "setrole" => AclVerb::SetRole,
        "setuser" => AclVerb::SetUser,
        "stats" => AclVerb::Stats,
        "suggest" => AclVerb::Suggest,
        "users" => AclVerb::Users,
        "whoami" => AclVerb::WhoAmI,
        _ => AclVerb::Unknown,
    }
}

fn client(subcommand: &str) -> ClientVerb {
    match subcommand {
        "capa" => ClientVerb::Capa,
        "getname" => ClientVerb::GetName,
        "help" => ClientVerb::Help,
        "id" => ClientVerb::Id,
        "import-source" => ClientVerb::ImportSource,
        "info" => ClientVerb::Info,
        "kill" => ClientVerb::Kill,
        "list" => ClientVerb::List,
        "no-evict" => ClientVerb::NoEvict,
        "no-touch" => ClientVerb::NoTouch,
        "pause" => ClientVerb::Pause,
        "reply" => ClientVerb::Reply,
        "setinfo" => ClientVerb::SetInfo,
        "setname" => ClientVerb::SetName,
        "unblock" => ClientVerb::Unblock,
        "unpause" => ClientVerb::Unpause,
        _ => ClientVerb::Unknown,
    }
}

impl Verb {
    /// Whether the upstream's own reply can hold the addresses of its nodes.
    pub fn shows_addresses(self) -> bool {
        use ClusterVerb::{Nodes, Peers, Role, Shards, Slots};
        matches!(
            self,
            Self::Cluster(Nodes | Peers | Role | Shards | Slots) | Self::Server(ServerVerb::Info)
        )
    }

    /// The (un)subscription that a push confirms, given its first word.
    pub fn confirmed_by(topic: &[u8]) -> Option<Self> {
        named(str::from_utf8(topic).ok()?)
            .filter(|verb| matches!(verb, Self::Subscribe(_) | Self::Unsubscribe(_)))
    }
}
