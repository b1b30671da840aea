//! The flags of `respgate serve`.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use super::announce::AnnounceArgs;
use super::check::Meaning;
use super::fleet::FleetArgs;
use super::listeners::ListenerArgs;
use super::logging::LogArgs;
use super::values::{Switch, duration, named, request_size, size, time_limit, warn_of_idle};
use crate::client::ClientLimits;
use crate::net::{
    ClientTls, ClientTlsFiles, Files, IdentityFiles, Layout, ListenOptions, NetError, Password,
    PasswordFile, ServerOptions, Target,
};
use crate::resp::ParseLimits;
use crate::server::{self, Config, Failure, TokenOptions};
use crate::upstream::LinkSharing;

const EXAMPLES: &str = "\
Examples:
  respgate serve --acl-file users.acl
  respgate serve --acl-file users.acl --upstream rediss://cache.internal:6379 \\
      --upstream-password-file redis.pass \\
      --listen tls://0.0.0.0:6380 --tls-cert-file cert.pem --tls-key-file key.pem
  respgate serve --acl-file users.acl --upstream redis+cluster://10.0.0.1:6379,10.0.0.2:6379 \\
      --http 127.0.0.1:9380";

/// The flags of `respgate serve`.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    #[command(flatten)]
    listeners: ListenerArgs,
    #[command(flatten)]
    upstream: UpstreamArgs,
    #[command(flatten)]
    announce: AnnounceArgs,
    #[command(flatten)]
    policy: PolicyArgs,
    #[command(flatten)]
    limits: LimitArgs,
    #[command(flatten)]
    log: LogArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Upstream")]
struct UpstreamArgs {
    /// HOST:PORT, redis://[USER][:PASS@]HOST:PORT, unix:///PATH, redis+sentinel://H:P[,H:P]/NAME or redis+cluster://H:P[,H:P]; for TLS, rediss in place of redis; valkey may stand for redis
    #[arg(
        long,
        env = "RESPGATE_UPSTREAM",
        value_name = "URL",
        default_value = "127.0.0.1:6379",
        hide_env_values = true
    )]
    upstream: String,
    /// The upstream's password, in place of one in the URL; read again when it changes
    #[arg(long, env = "RESPGATE_UPSTREAM_PASSWORD_FILE", value_name = "FILE")]
    upstream_password_file: Option<PathBuf>,
    /// The longest wait with no progress; blocking commands are exempt, and 0 means no limit
    #[arg(long, env = "RESPGATE_UPSTREAM_TIMEOUT", value_name = "TIME", default_value = "60s", value_parser = time_limit)]
    upstream_timeout: Duration,
    /// Whose requests may travel over the same connection to the upstream
    #[arg(
        long,
        env = "RESPGATE_SHARE_LINKS",
        value_name = "WHO",
        default_value = "auto"
    )]
    share_links: LinkSharing,
    /// Unused connections that each worker keeps ready to each primary
    #[arg(
        long,
        env = "RESPGATE_SPARE_CONNECTIONS",
        value_name = "N",
        default_value = "4"
    )]
    spare_connections: u16,
    /// The user for Sentinels
    #[arg(long, env = "RESPGATE_SENTINEL_USER", value_name = "NAME")]
    sentinel_user: Option<String>,
    /// The password for Sentinels; read again when it changes
    #[arg(long, env = "RESPGATE_SENTINEL_PASSWORD_FILE", value_name = "FILE")]
    sentinel_password_file: Option<PathBuf>,
    /// The authorities that sign the upstream's and the store's certificates [default: the system's]
    #[arg(long, env = "RESPGATE_UPSTREAM_TLS_CA_CERT_FILE", value_name = "FILE")]
    upstream_tls_ca_cert_file: Option<PathBuf>,
    /// A client certificate to show the upstream and the store
    #[arg(
        long,
        env = "RESPGATE_UPSTREAM_TLS_CERT_FILE",
        value_name = "FILE",
        requires = "upstream_tls_key_file"
    )]
    upstream_tls_cert_file: Option<PathBuf>,
    /// Its private key
    #[arg(
        long,
        env = "RESPGATE_UPSTREAM_TLS_KEY_FILE",
        value_name = "FILE",
        requires = "upstream_tls_cert_file"
    )]
    upstream_tls_key_file: Option<PathBuf>,
    /// The name in the upstream's certificates [default: the host's, or one in the URL]
    #[arg(long, env = "RESPGATE_UPSTREAM_TLS_SERVER_NAME", value_name = "NAME")]
    upstream_tls_server_name: Option<String>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Policy")]
struct PolicyArgs {
    /// The policy file. Without one, loopback clients are Redis's open default user
    #[arg(long, env = "RESPGATE_ACL_FILE", value_name = "FILE")]
    acl_file: Option<PathBuf>,
    /// A Redis in which several proxies keep one policy; never the upstream
    #[arg(
        long,
        env = "RESPGATE_POLICY_STORE",
        value_name = "URL",
        hide_env_values = true
    )]
    policy_store: Option<String>,
    /// The store's password, in place of one in the URL; read again when it changes
    #[arg(
        long,
        env = "RESPGATE_POLICY_STORE_PASSWORD_FILE",
        value_name = "FILE",
        requires = "policy_store"
    )]
    policy_store_password_file: Option<PathBuf>,
    /// The name in the store's certificates [default: the host's, or one in the URL]
    #[arg(
        long,
        env = "RESPGATE_POLICY_STORE_TLS_SERVER_NAME",
        value_name = "NAME",
        requires = "policy_store"
    )]
    policy_store_tls_server_name: Option<String>,
    #[command(flatten)]
    fleet: FleetArgs,
    #[command(flatten)]
    meaning: Meaning,
    /// Run restricted users' scripts as mirror users, where the upstream has ACLs
    #[arg(
        long,
        env = "RESPGATE_SCRIPT_MIRRORS",
        value_name = "SWITCH",
        default_value = "yes"
    )]
    script_mirrors: Switch,
    /// Entries that ACL LOG keeps
    #[arg(
        long,
        env = "RESPGATE_ACLLOG_MAX_LEN",
        value_name = "N",
        default_value = "128"
    )]
    acllog_max_len: usize,
    /// Write denials, logins and policy changes here as JSON lines; - is standard output
    #[arg(long, env = "RESPGATE_AUDIT_LOG", value_name = "FILE")]
    audit_log: Option<PathBuf>,
    /// An HMAC secret, a PEM public key or a JWKS, for users with the jwt rule; read again when it changes
    #[arg(long, env = "RESPGATE_JWT_KEY", value_name = "FILE")]
    jwt_key: Option<PathBuf>,
    /// The issuer that tokens must name
    #[arg(
        long,
        env = "RESPGATE_JWT_ISSUER",
        value_name = "TEXT",
        requires = "jwt_key"
    )]
    jwt_issuer: Option<String>,
    /// The audience that tokens must name
    #[arg(
        long,
        env = "RESPGATE_JWT_AUDIENCE",
        value_name = "TEXT",
        requires = "jwt_key"
    )]
    jwt_audience: Option<String>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Limits")]
struct LimitArgs {
    /// Clients at a time
    #[arg(
        long,
        env = "RESPGATE_MAXCLIENTS",
        value_name = "N",
        default_value = "65000"
    )]
    maxclients: NonZeroU32,
    /// The time to finish a TLS handshake, and again to log in; 0 means no limit
    #[arg(long, env = "RESPGATE_LOGIN_TIMEOUT", value_name = "TIME", default_value = "60s", value_parser = time_limit)]
    login_timeout: Duration,
    /// The longest delay of a login from an address that keeps failing; 0 means none
    #[arg(long, env = "RESPGATE_LOGIN_DELAY", value_name = "TIME", default_value = "1s", value_parser = duration)]
    login_delay: Duration,
    /// The size of one argument
    #[arg(long, env = "RESPGATE_PROTO_MAX_BULK_LEN", value_name = "SIZE", default_value = "512mb", value_parser = request_size)]
    proto_max_bulk_len: usize,
    /// Arguments in one request
    #[arg(
        long,
        env = "RESPGATE_MAX_ARGUMENTS",
        value_name = "N",
        default_value = "16777216"
    )]
    max_arguments: NonZeroU32,
    /// One client's unprocessed input, with its queued transaction
    #[arg(long, env = "RESPGATE_CLIENT_QUERY_BUFFER_LIMIT", value_name = "SIZE", default_value = "1gb", value_parser = request_size)]
    client_query_buffer_limit: usize,
    /// One client's unread replies
    #[arg(long, env = "RESPGATE_CLIENT_OUTPUT_BUFFER_LIMIT", value_name = "SIZE", default_value = "1gb", value_parser = size)]
    client_output_buffer_limit: usize,
    /// The same for a subscriber or a monitor
    #[arg(long, env = "RESPGATE_PUBSUB_OUTPUT_BUFFER_LIMIT", value_name = "SIZE", default_value = "32mb", value_parser = size)]
    pubsub_output_buffer_limit: usize,
    /// All that clients make the proxy hold; beyond it the largest clients are closed
    #[arg(long, env = "RESPGATE_MAXMEMORY_CLIENTS", value_name = "SIZE", default_value = "4gb", value_parser = size)]
    maxmemory_clients: usize,
    /// One user's clients that need an upstream connection of their own at a time
    #[arg(
        long,
        env = "RESPGATE_MAX_OWN_CONNECTIONS",
        value_name = "N",
        default_value = "5000"
    )]
    max_own_connections: u32,
    /// The scripts that the proxy keeps for one namespace
    #[arg(long, env = "RESPGATE_NAMESPACE_SCRIPT_CACHE", value_name = "SIZE", default_value = "8mb", value_parser = size)]
    namespace_script_cache: usize,
    /// The size of the policy
    #[arg(long, env = "RESPGATE_MAX_POLICY_SIZE", value_name = "SIZE", default_value = "64mb", value_parser = size)]
    max_policy_size: usize,
    /// How long requests in flight may take after SIGTERM
    #[arg(long, env = "RESPGATE_SHUTDOWN_TIMEOUT", value_name = "TIME", default_value = "5s", value_parser = duration)]
    shutdown_timeout: Duration,
}

pub(super) fn run(args: Args) -> ExitCode {
    args.log.start();
    match args.into_config().and_then(server::run) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            tracing::error!("{error}");
            ExitCode::FAILURE
        }
    }
}

impl Args {
    fn into_config(self) -> Result<Config, Failure> {
        let Self {
            listeners,
            upstream,
            announce,
            policy,
            limits,
            ..
        } = self;
        let files = Files::default();
        let (upstream_target, policy_store) = upstream.targets(&policy, &files)?;
        let settings = policy.meaning.settings();
        listeners.warn_of_idle_flags();
        upstream.warn_of_idle_flags(&upstream_target, policy_store.as_ref(), &policy);
        Ok(Config {
            announcement: announce.announcement(&upstream_target.layout, &listeners.listen)?,
            tls: listeners.tls(),
            listen: ListenOptions {
                clients: listeners.listen,
                http: listeners.http,
                reuses_port: listeners.reuse_port,
                // As in Redis, 0 leaves it to the umask.
                unix_mode: listeners.unixsocketperm.filter(|mode| *mode != 0),
            },
            balancers: listeners.proxy_protocol_from,
            http_hosts: listeners.http_host,
            workers: listeners.workers.get().into(),
            files,
            upstream: upstream_target,
            upstream_timeout: upstream.upstream_timeout,
            link_sharing: upstream.share_links,
            spare_connections: upstream.spare_connections.into(),
            script_mirrors: policy.script_mirrors == Switch::Yes,
            acl_file: policy.acl_file,
            policy_store: policy_store.map(|target| policy.fleet.options(target)),
            isolation: settings.isolation,
            all_channels_by_default: settings.all_channels_by_default,
            tokens: named("--jwt-key", &policy.jwt_key).map(|key_file| TokenOptions {
                key_file,
                issuer: policy.jwt_issuer,
                audience: policy.jwt_audience,
            }),
            login_delay: limits.login_delay,
            acllog_max_len: policy.acllog_max_len,
            audit_log: policy.audit_log,
            metrics_max_users: listeners.metrics_max_users,
            limits: ClientLimits {
                parse: ParseLimits {
                    arguments: limits.max_arguments.get() as usize,
                    bulk_bytes: limits.proto_max_bulk_len,
                },
                input: limits.client_query_buffer_limit,
                output: limits.client_output_buffer_limit,
                subscriber_output: limits.pubsub_output_buffer_limit,
                login_timeout: limits.login_timeout,
                script_cache: limits.namespace_script_cache,
            },
            max_clients: limits.maxclients.get().into(),
            max_client_memory: limits.maxmemory_clients as u64,
            max_own_connections: limits.max_own_connections.into(),
            max_policy_size: limits.max_policy_size,
            shutdown_timeout: limits.shutdown_timeout,
        })
    }
}

impl UpstreamArgs {
    /// The upstream and the store, which share the Sentinels' login and the files for TLS.
    fn targets(
        &self,
        policy: &PolicyArgs,
        files: &Files,
    ) -> Result<(Target, Option<Target>), Failure> {
        let password = |flag, path| match named(flag, path) {
            Some(file) => files.follow(PasswordFile(file)).map(Password::File),
            None => Ok(Password::None),
        };
        let parse = |flag, url, options| {
            Target::parse(url, options).map_err(|error| format!("{flag}: {error}"))
        };
        let mut urls = policy.policy_store.iter().chain([&self.upstream]);
        let needs_tls = urls.any(|url| Target::needs_tls(url));
        let options = ServerOptions {
            password: password("--upstream-password-file", &self.upstream_password_file)?,
            sentinel_user: self.sentinel_user.clone(),
            sentinel_password: password("--sentinel-password-file", &self.sentinel_password_file)?,
            tls: needs_tls.then(|| self.tls(files)).transpose()?,
            server_name: self.upstream_tls_server_name.clone(),
            server_name_flag: "--upstream-tls-server-name",
            timeout: self.upstream_timeout,
        };
        let store_options = ServerOptions {
            password: password(
                "--policy-store-password-file",
                &policy.policy_store_password_file,
            )?,
            server_name: policy.policy_store_tls_server_name.clone(),
            server_name_flag: "--policy-store-tls-server-name",
            ..options.clone()
        };
        let store = policy.policy_store.as_deref();
        let store = store.map(|url| parse("--policy-store", url, &store_options));
        Ok((
            parse("--upstream", &self.upstream, &options)?,
            store.transpose()?,
        ))
    }

    fn warn_of_idle_flags(&self, upstream: &Target, store: Option<&Target>, policy: &PolicyArgs) {
        let targets = || store.into_iter().chain([upstream]);
        if !targets().any(|target| target.dialer.is_tls()) {
            let flags = [
                (
                    "--upstream-tls-ca-cert-file",
                    self.upstream_tls_ca_cert_file.is_some(),
                ),
                (
                    "--upstream-tls-cert-file",
                    self.upstream_tls_cert_file.is_some(),
                ),
            ];
            warn_of_idle(&flags, "no URL asks for TLS with rediss://");
        }
        if !upstream.dialer.is_tls() {
            let is_given = self.upstream_tls_server_name.is_some();
            let flags = [("--upstream-tls-server-name", is_given)];
            warn_of_idle(&flags, "--upstream does not ask for TLS with rediss://");
        }
        if store.is_some_and(|store| !store.dialer.is_tls()) {
            let is_given = policy.policy_store_tls_server_name.is_some();
            let flags = [("--policy-store-tls-server-name", is_given)];
            warn_of_idle(&flags, "--policy-store does not ask for TLS with rediss://");
        }
        if !targets().any(|target| matches!(target.layout, Layout::Sentinel(_))) {
            let flags = [
                ("--sentinel-user", self.sentinel_user.is_some()),
                (
                    "--sentinel-password-file",
                    self.sentinel_password_file.is_some(),
                ),
            ];
            warn_of_idle(&flags, "no URL names Sentinels with redis+sentinel://");
        }
    }

    fn tls(&self, files: &Files) -> Result<ClientTls, NetError> {
        let certificate = named("--upstream-tls-cert-file", &self.upstream_tls_cert_file);
        let key = named("--upstream-tls-key-file", &self.upstream_tls_key_file);
        let recipe = ClientTlsFiles {
            authorities: named(
                "--upstream-tls-ca-cert-file",
                &self.upstream_tls_ca_cert_file,
            ),
            identity: certificate
                .zip(key)
                .map(|(certificate, key)| IdentityFiles { certificate, key }),
        };
        ClientTls::load(recipe, files)
    }
}
