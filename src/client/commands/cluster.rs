//! Shows a Cluster as one node, the proxy, so that no reply sends a client around it.

use sha1::{Digest, Sha1};

use super::{Answer, Plan, Replies, accepted, relay};
use crate::catalog::Command;
use crate::client::session::Modes;
use crate::client::{Conduct, Env, Session};
use crate::resp::{Frame, Request, Value};

const LAST_SLOT: i64 = 16383;

pub(super) fn plan(command: &Command, request: Request<'_>, env: &Env<'_>) -> Plan {
    match (env.services().is_cluster, &*command.name) {
        (false, "asking" | "readonly" | "readwrite") => {
            Plan::forward(request).on_own(Conduct::Plain)
        }
        (false, _) | (true, "cluster|info" | "role") => Plan::forward(request),
        (true, _) => Plan::LOCAL,
    }
}

impl Session {
    pub(super) fn finish_cluster(
        &mut self,
        command: &Command,
        replies: Replies<'_>,
        env: &Env<'_>,
    ) -> Answer {
        let reply = accepted(replies)?;
        if !env.services().is_cluster {
            if matches!(&*command.name, "asking" | "readonly") {
                self.modes |= Modes::OPAQUE;
            }
            return Ok(relay(replies));
        }
        let id = hex::encode(Sha1::digest(&env.services().instance));
        let (host, port) = self
            .entry
            .local_address
            .rsplit_once(':')
            .unwrap_or_default();
        let (host, port) = (host.trim_matches(['[', ']']), port.parse().unwrap_or(0));
        let slots = [Value::Integer(0), Value::Integer(LAST_SLOT)];
        Ok(match command.short_name() {
            "myid" | "myshardid" => Value::bulk(id),
            "replicas" | "slaves" | "links" => Value::Array(Vec::new()),
            "nodes" => {
                let line =
                    format!("{id} {host}:{port}@0 myself,master - 0 0 1 connected 0-{LAST_SLOT}\n");
                Value::Text(line.into())
            }
            "slots" => {
                let node = Value::Array(vec![
                    Value::bulk(host),
                    Value::Integer(port),
                    Value::bulk(id),
                ]);
                Value::Array(vec![Value::Array([&slots[..], &[node]].concat())])
            }
            "shards" => {
                let node = Value::fields([
                    ("id", Value::bulk(id)),
                    (
                        if self.peer.tls { "tls-port" } else { "port" },
                        Value::Integer(port),
                    ),
                    ("ip", Value::bulk(host)),
                    ("endpoint", Value::bulk(host)),
                    ("role", Value::bulk("master")),
                    ("replication-offset", Value::Integer(0)),
                    ("health", Value::bulk("online")),
                ]);
                let shard = [
                    ("slots", Value::Array(slots.into())),
                    ("nodes", Value::Array(vec![node])),
                ];
                Value::Array(vec![Value::fields(shard)])
            }
            "info" => as_one_node(reply),
            "role" => {
                let offset = reply.element(1).and_then(Frame::integer).unwrap_or(0);
                Value::Array(vec![
                    Value::bulk("master"),
                    Value::Integer(offset),
                    Value::Array(Vec::new()),
                ])
            }
            _ => Value::OK,
        })
    }
}

fn as_one_node(info: Frame<'_>) -> Value {
    let text = String::from_utf8_lossy(info.text().unwrap_or_default());
    let lines = text.lines().map(|line| match line.split_once(':') {
        Some((name @ ("cluster_known_nodes" | "cluster_size"), _)) => format!("{name}:1\r\n"),
        _ => format!("{line}\r\n"),
    });
    Value::Text(lines.collect::<String>().into())
}
