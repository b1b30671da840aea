//! All that `run` needs to know.

use std::path::PathBuf;
use std::time::Duration;

use crate::acl::{Addresses, Isolation};
use crate::client::{Announcement, ClientLimits};
use crate::net::{Files, ListenOptions, NamedFile, Target, TlsOptions};
use crate::store::StoreOptions;
use crate::upstream::LinkSharing;

/// How to run the proxy.
pub struct Config {
    pub listen: ListenOptions,
    pub tls: Option<TlsOptions>,
    /// Who may, and must, start with a PROXY header.
    pub balancers: Option<Addresses>,
    pub http_hosts: Vec<String>,
    pub workers: usize,
    pub announcement: Announcement,
    /// The files that are read again when they change.
    pub files: Files,

    pub upstream: Target,
    pub upstream_timeout: Duration,
    pub link_sharing: LinkSharing,
    pub spare_connections: usize,
    pub script_mirrors: bool,

    pub acl_file: Option<PathBuf>,
    pub policy_store: Option<StoreOptions>,
    pub isolation: Isolation,
    pub all_channels_by_default: bool,
    pub tokens: Option<TokenOptions>,
    pub login_delay: Duration,
    pub acllog_max_len: usize,
    pub audit_log: Option<PathBuf>,
    pub metrics_max_users: usize,

    pub limits: ClientLimits,
    pub max_clients: u64,
    pub max_client_memory: u64,
    pub max_own_connections: u64,
    pub max_policy_size: usize,
    pub shutdown_timeout: Duration,
}

/// How tokens are verified.
pub struct TokenOptions {
    pub key_file: NamedFile,
    pub issuer: Option<String>,
    pub audience: Option<String>,
}
