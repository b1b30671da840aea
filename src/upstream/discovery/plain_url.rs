//! Finds out whether a URL for one server leads to one that has only some of a Cluster's slots.

use redis_protocol::redis_keyslot;

use super::survey::ask;
use super::topology::{SLOTS, Topology};
use crate::client::UpstreamFacts;
use crate::net::{Control, Layout, NetError};

/// How many keys are tried where the server does not list its slots.
const SAMPLES: usize = 16;

/// A Cluster of one primary will do, and so will a host's endpoint that serves every slot, whatever
/// it lists. So a key of each primary is tried.
pub(super) async fn refuse_cluster_node(
    control: &mut Control,
    layout: &Layout,
    facts: &UpstreamFacts,
) -> Result<(), NetError> {
    let (Layout::Single(address), "cluster") = (layout, &*facts.mode) else {
        return Ok(());
    };
    let slots = ask(control, &[b"CLUSTER", b"SLOTS"]).await?.ok();
    let topology = slots.and_then(|slots| Topology::of_cluster(&slots, address));
    let names = (0..SLOTS * 16).map(|n| format!("respgate:probe:{n}"));
    let keys: Vec<_> = match &topology {
        Some(topology) if topology.primaries.len() == 1 => Vec::new(),
        Some(topology) => (topology.primaries.iter())
            .filter_map(|node| {
                let is_there =
                    |name: &String| topology.owner(redis_keyslot(name.as_bytes())) == Some(node);
                names.clone().find(is_there)
            })
            .collect(),
        None => names.take(SAMPLES).collect(),
    };
    for key in keys {
        match ask(control, &[b"EXISTS", key.as_bytes()]).await? {
            Err(error) if error.starts_with("MOVED ") => return Err(NetError::ClusterNode),
            // Only a real node of several says so. It would redirect once the Cluster is up.
            Err(error) if error.starts_with("CLUSTERDOWN") && topology.is_some() => {
                return Err(NetError::ClusterNode);
            }
            _ => {}
        }
    }
    Ok(())
}
