//! Shows a Cluster as one node, the proxy, so that no reply sends a client around it.

use crate::catalog::ClusterVerb;
use crate::client::edit::Edit;
use crate::client::forward::Exchange;
use crate::client::plan::Plan;
use crate::client::state::Modes;
use crate::client::view::View;
use crate::resp::{Request, Value};

const LAST_SLOT: i64 = 16383;

pub(super) fn plan(verb: ClusterVerb, request: Request<'_>, view: &View<'_>) -> Plan {
    let (client, env) = (view.client, view.env);
    let forward = Plan::forward(request);
    let (id, announcement) = (env.services().node_id(), &env.services().announcement);
    let (host, port) = client.local_address.rsplit_once(':').unwrap_or_default();
    let (host, port) = match &announcement.address {
        Some((host, port)) => (host.as_str(), i64::from(*port)),
        None => (host.trim_matches(['[', ']']), port.parse().unwrap_or(0)),
    };
    let slots = vec![Value::Integer(0), Value::Integer(LAST_SLOT)];
    Plan::answer(match (verb, env.services().abilities.hides_nodes) {
        (ClusterVerb::Role, _) if view.tenancy().is_some() || announcement.hides_replicas => {
            return forward.edited(Edit::Role);
        }
        (ClusterVerb::Info, _) if view.tenancy().is_some() => {
            return forward.edited(Edit::ClusterInfo);
        }
        (ClusterVerb::SetMode, false) => {
            return (forward.on_own(Exchange::Prompt))
                .noting(|run| run.state.modes |= Modes::OPAQUE);
        }
        (ClusterVerb::ReadWrite, false) => return forward.on_own(Exchange::Prompt),
        (_, false) => return forward,
        (ClusterVerb::Info, true) => return forward.edited(Edit::ClusterInfo),
        (ClusterVerb::Role, true) => return forward.edited(Edit::Role),
        (ClusterVerb::SetMode | ClusterVerb::ReadWrite, true) => Value::OK,
        (ClusterVerb::Id, true) => Value::bulk(id),
        (ClusterVerb::Peers, true) => Value::Array(Vec::new()),
        (ClusterVerb::Nodes, true) => Value::Text(
            format!("{id} {host}:{port}@0 myself,master - 0 0 1 connected 0-{LAST_SLOT}\n").into(),
        ),
        (ClusterVerb::Slots, true) => {
            let node = vec![Value::bulk(host), Value::Integer(port), Value::bulk(id)];
            Value::Array(vec![Value::Array(
                [slots, vec![Value::Array(node)]].concat(),
            )])
        }
        (ClusterVerb::Shards, true) => {
            let port_name = if client.peer.tls { "tls-port" } else { "port" };
            let node = Value::fields([
                ("id", Value::bulk(id)),
                (port_name, Value::Integer(port)),
                ("ip", Value::bulk(host)),
                ("endpoint", Value::bulk(host)),
                ("role", Value::bulk("master")),
                ("replication-offset", Value::Integer(0)),
                ("health", Value::bulk("online")),
            ]);
            let (slots, nodes) = (Value::Array(slots), Value::Array(vec![node]));
            Value::Array(vec![Value::fields([("slots", slots), ("nodes", nodes)])])
        }
    })
}
