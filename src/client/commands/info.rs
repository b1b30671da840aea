//! INFO: the upstream's, with the proxy's figures for clients and denials.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{Answer, Replies, accepted};
use crate::acl::Reason;
use crate::client::Env;
use crate::resp::{Request, Value};

const DENIAL_COUNTERS: [(&str, Reason); 5] = [
    ("acl_access_denied_auth", Reason::Auth),
    ("acl_access_denied_cmd", Reason::Command),
    ("acl_access_denied_key", Reason::Key),
    ("acl_access_denied_channel", Reason::Channel),
    ("acl_access_denied_db", Reason::Database),
];

pub(super) fn finish(request: Request<'_>, replies: Replies<'_>, env: &Env<'_>) -> Answer {
    let text = String::from_utf8_lossy(accepted(replies)?.text().unwrap_or_default());
    let sections = text
        .split("\r\n\r\n")
        .filter(|section| !section.trim().is_empty());
    let mut sections: Vec<_> = sections.map(|section| edit_section(section, env)).collect();
    let includes_ours = |index| {
        ["respgate", "default", "all", "everything"]
            .iter()
            .any(|name| request.is(index, name))
    };
    if request.count() == 1 || (1..request.count()).any(includes_ours) {
        sections.push(own_section(env));
    }
    Ok(Value::Text(sections.join("\r\n").into()))
}

fn edit_section(section: &str, env: &Env<'_>) -> String {
    let stats = &env.audit().stats;
    let is_cluster = env.services().is_cluster;
    let mut edited = String::new();
    for line in section.lines() {
        let name = line.split(':').next().unwrap_or_default();
        let is_replica = name
            .strip_prefix("slave")
            .is_some_and(|n| n.parse::<u32>().is_ok());
        edited += &match name {
            "connected_clients" => field(name, stats.clients.load(Relaxed)),
            "connected_slaves" if is_cluster => field(name, 0),
            _ if is_replica && is_cluster => continue,
            _ if DENIAL_COUNTERS.iter().any(|(counter, _)| *counter == name) => continue,
            _ => format!("{line}\r\n"),
        };
    }
    if section.starts_with("# Stats") {
        edited.extend(DENIAL_COUNTERS.map(|(name, reason)| field(name, stats.denied(reason))));
    }
    edited
}

fn own_section(env: &Env<'_>) -> String {
    let stats = &env.audit().stats;
    let counter = |name, counter: &AtomicU64| field(name, counter.load(Relaxed));
    let settings = env.policy.settings();
    [
        "# Respgate\r\n".into(),
        field("respgate_version", env!("CARGO_PKG_VERSION")),
        field(
            "respgate_uptime_in_seconds",
            env.now.duration_since(env.gateway.started).as_secs(),
        ),
        field(
            "respgate_isolation",
            format!("{:?}", settings.isolation).to_lowercase(),
        ),
        field(
            "respgate_script_mirrors",
            u8::from(settings.mirrors.is_some()),
        ),
        counter("respgate_clients", &stats.clients),
        counter("respgate_rejected_clients", &stats.rejected_clients),
        counter("respgate_shared_connections", &stats.shared_connections),
        counter("respgate_own_connections", &stats.own_connections),
        counter("respgate_upstream_errors", &stats.upstream_errors),
        counter("respgate_buffered_bytes", &stats.buffered_bytes),
    ]
    .concat()
}

fn field(name: &str, value: impl std::fmt::Display) -> String {
    format!("{name}:{value}\r\n")
}
