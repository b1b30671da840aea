//! `INFO`, `CLUSTER INFO` and `CONFIG GET` in a namespace: what libraries check, and the namespace's
//! own counters. Nothing that moves with another tenant's data or traffic.

use std::sync::atomic::Ordering::Relaxed;

use crate::client::gateway::Env;
use crate::client::tenancy::Tenancy;
use crate::resp::{Frame, Value};

const FIELDS: &str = "redis_version server_name valkey_version valkey_release_stage redis_git_sha1 \
    redis_git_dirty redis_build_id redis_mode server_mode os arch_bits multiplexing_api gcc_version \
    run_id uptime_in_seconds uptime_in_days configured_hz maxclients maxmemory maxmemory_human \
    maxmemory_policy mem_allocator loading async_loading aof_enabled role master_link_status module \
    cluster_enabled cluster_state cluster_slots_assigned cluster_slots_ok cluster_slots_pfail \
    cluster_slots_fail";
/// Programs expect these to be there, and a namespace has no figure for them.
const STAND_INS: [(&str, &str); 7] = [
    ("used_memory", "0"),
    ("used_memory_human", "0B"),
    ("used_memory_peak", "0"),
    ("used_memory_peak_human", "0B"),
    ("connected_slaves", "0"),
    ("cluster_known_nodes", "1"),
    ("cluster_size", "1"),
];
const SETTINGS: &str = "appendfsync appendonly busy-reply-threshold cluster-enabled \
    cluster-require-full-coverage databases hz lua-time-limit maxclients maxmemory maxmemory-policy \
    notify-keyspace-events proto-max-bulk-len save tcp-keepalive timeout";

pub(super) fn shows_setting(name: &[u8]) -> bool {
    let name = String::from_utf8_lossy(name);
    let is_encoding = ["-max-listpack-", "-max-ziplist-", "-max-intset-"]
        .iter()
        .any(|part| name.contains(part));
    is_encoding || SETTINGS.split(' ').any(|known| known == name)
}

pub(super) fn info(reply: Frame<'_>, with_own: bool, tenancy: &Tenancy, env: &Env<'_>) -> Value {
    let clients = tenancy.clients(&env.gateway.registry);
    let with_flag = |flag| {
        clients
            .iter()
            .filter(|one| one.details.lock().flags.contains(flag))
            .count() as u64
    };
    let edit = |line: &str| {
        let Some((name, value)) = line.split_once(':') else {
            return Some(format!("{line}\r\n"));
        };
        let count = match name {
            _ if FIELDS.split(' ').any(|known| known == name) => {
                return Some(format!("{name}:{value}\r\n"));
            }
            "connected_clients" => clients.len() as u64,
            "blocked_clients" => with_flag('b'),
            "pubsub_clients" => with_flag('P'),
            "tracking_clients" => with_flag('t'),
            "total_connections_received" => tenancy.logins.load(Relaxed),
            "total_commands_processed" => tenancy.requests.load(Relaxed),
            "total_net_input_bytes" => tenancy.bytes_in.load(Relaxed),
            "total_net_output_bytes" => tenancy.bytes_out.load(Relaxed),
            _ => {
                let (_, value) = STAND_INS.iter().find(|(known, _)| *known == name)?;
                return Some(format!("{name}:{value}\r\n"));
            }
        };
        Some(format!("{name}:{count}\r\n"))
    };
    let text = String::from_utf8_lossy(reply.text().unwrap_or_default());
    let mut text: String = text.lines().filter_map(edit).collect();
    if with_own {
        let (version, namespace) = (env!("CARGO_PKG_VERSION"), &tenancy.namespace);
        text += if text.is_empty() { "" } else { "\r\n" };
        text += &format!(
            "# Respgate\r\nrespgate_version:{version}\r\nrespgate_namespace:{namespace}\r\n"
        );
    }
    Value::Text(text.into())
}

/// `ROLE` without the offset, and without the addresses of other servers.
pub(super) fn role(reply: Frame<'_>) -> Value {
    let blank = |part: Frame<'_>| match (part.kind(), part.text()) {
        (b':', _) => Value::Integer(0),
        (b'*', _) => Value::Array(Vec::new()),
        (_, word) => Value::bulk(word.unwrap_or_default()),
    };
    let mut parts: Vec<_> = reply.items().map(blank).collect();
    if let [_, host, _, _, _] = &mut parts[..] {
        *host = Value::bulk("");
    }
    Value::Array(parts)
}
