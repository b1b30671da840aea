//! `INFO` with the proxy's figures for clients and denials, a Cluster as one node, and no address
//! that would lead a client around the proxy.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::acl::Reason;
use crate::audit::Moment;
use crate::client::gateway::Env;
use crate::resp::{Frame, Value};

const DENIAL_COUNTERS: [(&str, Reason); 5] = [
    ("acl_access_denied_auth", Reason::Auth),
    ("acl_access_denied_cmd", Reason::Command),
    ("acl_access_denied_key", Reason::Key),
    ("acl_access_denied_channel", Reason::Channel),
    ("acl_access_denied_db", Reason::Database),
];

pub(super) fn edit(info: Frame<'_>, with_own: bool, env: &Env<'_>) -> Value {
    let text = String::from_utf8_lossy(info.text().unwrap_or_default());
    let sections = text.split("\r\n\r\n").filter(|one| !one.trim().is_empty());
    let mut sections: Vec<_> = sections.map(|section| edit_section(section, env)).collect();
    sections.extend(with_own.then(|| own_section(env)));
    Value::Text(sections.join("\r\n").into())
}

pub(super) fn as_one_node(info: Frame<'_>) -> Value {
    let text = String::from_utf8_lossy(info.text().unwrap_or_default());
    let lines = text.lines().map(|line| match line.split_once(':') {
        Some((name @ ("cluster_known_nodes" | "cluster_size"), _)) => field(name, 1),
        _ => format!("{line}\r\n"),
    });
    Value::Text(lines.collect::<String>().into())
}

/// `ROLE`, with no other server in it. A Cluster is a primary, whichever node has answered.
pub(super) fn role(role: Frame<'_>, env: &Env<'_>) -> Value {
    let part = |index| role.element(index);
    let number = |index| Value::Integer(part(index).and_then(Frame::integer).unwrap_or(0));
    let word = |index| Value::bulk(part(index).and_then(Frame::text).unwrap_or_default());
    Value::Array(match part(4) {
        Some(_) if !env.services().abilities.hides_nodes => {
            vec![
                word(0),
                Value::bulk(""),
                Value::Integer(0),
                word(3),
                number(4),
            ]
        }
        _ => vec![Value::bulk("master"), number(1), Value::Array(vec![])],
    })
}

fn edit_section(section: &str, env: &Env<'_>) -> String {
    let stats = &env.audit().stats;
    let hides_replicas = env.services().announcement.hides_replicas;
    let mut edited = String::new();
    for line in section.lines() {
        let name = line.split(':').next().unwrap_or_default();
        edited += &match name {
            "connected_clients" => field(name, stats.clients.load(Relaxed)),
            "connected_slaves" if hides_replicas => field(name, 0),
            _ if hides_replicas && names_a_server(name) => continue,
            _ if DENIAL_COUNTERS.iter().any(|(counter, _)| *counter == name) => continue,
            _ => format!("{line}\r\n"),
        };
    }
    if section.starts_with("# Stats") {
        edited.extend(DENIAL_COUNTERS.map(|(name, reason)| field(name, stats.denied(reason))));
    }
    edited
}

/// Whether a field is `slave0` or its like, or the address of the upstream or of its primary.
fn names_a_server(field: &str) -> bool {
    let kind = field.trim_end_matches(|c: char| c.is_ascii_digit());
    matches!(
        kind,
        "slave" | "replica" | "listener" | "master_host" | "master_port"
    )
}

fn own_section(env: &Env<'_>) -> String {
    let stats = &env.audit().stats;
    let counter = |name, counter: &AtomicU64| field(name, counter.load(Relaxed));
    let settings = env.policy.settings();
    let uptime = env.gateway.uptime(env.now).as_secs();
    let isolation = format!("{:?}", settings.isolation).to_lowercase();
    let mirrors = u8::from(settings.mirrors.is_some());
    [
        "# Respgate\r\n".into(),
        field("respgate_version", env!("CARGO_PKG_VERSION")),
        field("respgate_uptime_in_seconds", uptime),
        field("respgate_isolation", isolation),
        field("respgate_script_mirrors", mirrors),
        counter("respgate_clients", &stats.clients),
        counter("respgate_rejected_clients", &stats.rejected_clients),
        counter("respgate_shared_connections", &stats.shared_connections),
        counter("respgate_own_connections", &stats.own_connections),
        counter("respgate_upstream_errors", &stats.upstream_errors),
        counter("respgate_buffered_bytes", &stats.buffered_bytes),
        store_fields(env).unwrap_or_default(),
    ]
    .concat()
}

fn store_fields(env: &Env<'_>) -> Option<String> {
    let (standing, now, time) = (&env.audit().stats.standing, env.now, env.time);
    let last = standing.confirmation()?;
    let age = Moment { now, time }.since(last.at);
    let fields = [
        field("respgate_policy_store_up", u8::from(last.is_in_step)),
        field("respgate_policy_store_format", last.format),
        field("respgate_policy_revision", last.revision),
        field("respgate_policy_digest", last.digest_text()),
        field("respgate_policy_confirmed_ms_ago", age.as_millis()),
        field("respgate_policy_stale", u8::from(standing.is_stale())),
    ];
    Some(fields.concat())
}

fn field(name: &str, value: impl std::fmt::Display) -> String {
    format!("{name}:{value}\r\n")
}
