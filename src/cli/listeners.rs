//! The flags that say where clients connect.

use std::num::NonZeroU16;
use std::path::PathBuf;

use clap::ArgAction;
use clap::builder::BoolishValueParser;

use super::values::{file_mode, named, warn_of_idle};
use crate::acl::Addresses;
use crate::net::{ClientCertificates, IdentityFiles, ListenSpec, TlsOptions};

/// The flags of listeners.
#[derive(clap::Args)]
#[command(next_help_heading = "Listeners")]
pub(super) struct ListenerArgs {
    /// Where clients connect: HOST:PORT, tls://HOST:PORT or unix:PATH. Repeat it, or separate with commas [default: the sockets that systemd passes, or 127.0.0.1:6380]
    #[arg(
        long,
        env = "RESPGATE_LISTEN",
        value_name = "[NAME=]ADDR",
        value_delimiter = ','
    )]
    pub listen: Vec<ListenSpec>,
    /// Let a new process listen beside this one, so that a restart refuses no connection
    #[arg(long, env = "RESPGATE_REUSE_PORT", value_name = "SWITCH", num_args = 0..=1, default_value = "no", default_missing_value = "yes", value_parser = BoolishValueParser::new(), hide_possible_values = true, action = ArgAction::Set)]
    pub reuse_port: bool,
    /// The mode of Unix sockets, in octal, such as 660 [default: by the umask]
    #[arg(long, env = "RESPGATE_UNIXSOCKETPERM", value_name = "MODE", value_parser = file_mode)]
    pub unixsocketperm: Option<u32>,
    /// Event-loop threads
    #[arg(long, env = "RESPGATE_WORKERS", value_name = "N", default_value = "1")]
    pub workers: NonZeroU16,
    /// Serve metrics, probes, the API and the console here
    #[arg(long, env = "RESPGATE_HTTP", value_name = "[tls://]HOST:PORT")]
    pub http: Option<ListenSpec>,
    /// How many users the metrics name; the others are summed under one label
    #[arg(
        long,
        env = "RESPGATE_METRICS_MAX_USERS",
        value_name = "N",
        default_value = "1000"
    )]
    pub metrics_max_users: usize,
    /// A host name under which the console may be opened, besides localhost and IP addresses
    #[arg(
        long,
        env = "RESPGATE_HTTP_HOST",
        value_name = "NAME",
        value_delimiter = ','
    )]
    pub http_host: Vec<String>,
    /// Load balancers, whose connections must start with a PROXY header
    #[arg(long, env = "RESPGATE_PROXY_PROTOCOL_FROM", value_name = "ADDRESSES")]
    pub proxy_protocol_from: Option<Addresses>,
    /// The certificate chain for tls:// listeners; read again when it changes
    #[arg(
        long,
        env = "RESPGATE_TLS_CERT_FILE",
        value_name = "FILE",
        requires = "tls_key_file"
    )]
    tls_cert_file: Option<PathBuf>,
    /// Its private key
    #[arg(
        long,
        env = "RESPGATE_TLS_KEY_FILE",
        value_name = "FILE",
        requires = "tls_cert_file"
    )]
    tls_key_file: Option<PathBuf>,
    /// The authorities that sign client certificates
    #[arg(
        long,
        env = "RESPGATE_TLS_CA_CERT_FILE",
        value_name = "FILE",
        requires = "tls_cert_file"
    )]
    tls_ca_cert_file: Option<PathBuf>,
    /// Whether clients must show a certificate [default: yes with --tls-ca-cert-file, else no]
    #[arg(
        long,
        env = "RESPGATE_TLS_AUTH_CLIENTS",
        value_name = "WHEN",
        requires = "tls_cert_file"
    )]
    tls_auth_clients: Option<AuthClients>,
    /// CN logs a client in as the user that its certificate's common name names
    #[arg(
        long,
        env = "RESPGATE_TLS_AUTH_CLIENTS_USER",
        value_name = "FIELD",
        default_value = "off",
        ignore_case = true
    )]
    tls_auth_clients_user: UserField,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum AuthClients {
    No,
    Optional,
    Yes,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum UserField {
    Off,
    #[value(name = "CN")]
    CommonName,
}

impl ListenerArgs {
    pub fn warn_of_idle_flags(&self) {
        if !self.listen.iter().chain(&self.http).any(ListenSpec::is_tls) {
            let flags = [("--tls-cert-file", self.tls_cert_file.is_some())];
            warn_of_idle(&flags, "no --listen or --http asks for TLS with tls://");
        }
        let certificates = self.tls().map(|tls| tls.client_certificates);
        if matches!(certificates, None | Some(ClientCertificates::No)) {
            let names_users = self.tls_auth_clients_user == UserField::CommonName;
            let flags = [
                ("--tls-auth-clients-user", names_users),
                ("--tls-ca-cert-file", self.tls_ca_cert_file.is_some()),
            ];
            warn_of_idle(&flags, "clients are not asked for a certificate");
        }
        if self.http.is_none() {
            let flags = [("--http-host", !self.http_host.is_empty())];
            warn_of_idle(&flags, "there is no --http");
        }
    }

    pub fn tls(&self) -> Option<TlsOptions> {
        Some(TlsOptions {
            identity: IdentityFiles {
                certificate: named("--tls-cert-file", &self.tls_cert_file)?,
                key: named("--tls-key-file", &self.tls_key_file)?,
            },
            authorities: named("--tls-ca-cert-file", &self.tls_ca_cert_file),
            client_certificates: match (self.tls_auth_clients, &self.tls_ca_cert_file) {
                (Some(AuthClients::No), _) | (None, None) => ClientCertificates::No,
                (Some(AuthClients::Optional), _) => ClientCertificates::Optional,
                (Some(AuthClients::Yes), _) | (None, Some(_)) => ClientCertificates::Required,
            },
            user_from_name: self.tls_auth_clients_user == UserField::CommonName,
        })
    }
}
