//! A Redis Cluster of three primaries.

use std::time::Instant;

use super::{Kind, Server, eventually};

const SLOTS: usize = 16_384;
const PRIMARIES: usize = 3;

pub struct Cluster {
    /// The primaries, then the replica of each in the same order.
    pub nodes: Vec<Server>,
}

impl Cluster {
    pub fn start(kind: Kind) -> Cluster {
        Cluster::with(kind, PRIMARIES, "")
    }

    pub fn with_replicas(kind: Kind) -> Cluster {
        Cluster::with(kind, 2 * PRIMARIES, "")
    }

    pub fn with(kind: Kind, nodes: usize, config: &str) -> Cluster {
        Cluster::of((0..nodes).map(|_| Cluster::node(kind, config)).collect())
    }

    pub fn of(nodes: Vec<Server>) -> Cluster {
        for (index, node) in nodes.iter().enumerate() {
            let mut client = node.client();
            client.ok(format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
            if index < PRIMARIES {
                let slots = (0..SLOTS).filter(|slot| slot * PRIMARIES / SLOTS == index);
                let slots: String = slots.map(|slot| format!(" {slot}")).collect();
                client.ok(format!("CLUSTER ADDSLOTS{slots}"));
            }
            for other in &nodes[..index] {
                client.ok(format!("CLUSTER MEET 127.0.0.1 {}", other.port()));
            }
        }
        for (primary, replica) in nodes.iter().zip(&nodes[PRIMARIES..]) {
            let request = format!("CLUSTER REPLICATE {}", id(primary));
            eventually("the replica knows its primary", || {
                !replica.call(&request).is_error()
            });
        }
        nodes[PRIMARIES..]
            .iter()
            .for_each(Server::wait_until_synced);
        for node in &nodes {
            eventually("every node knows the whole cluster", || {
                let table = node.call("CLUSTER NODES").text();
                let info = node.call("CLUSTER INFO").text();
                info.contains("cluster_state:ok")
                    && !table.contains("disconnected")
                    && table.matches("slave").count() == nodes.len() - PRIMARIES
            });
        }
        let cluster = Cluster { nodes };
        cluster.wait_until_agreed();
        cluster
    }

    /// A node that has no slots, and knows no other.
    pub fn node(kind: Kind, config: &str) -> Server {
        let config = format!(
            "cluster-enabled yes\ncluster-node-timeout 3000\n\
             cluster-replica-validity-factor 0\n{config}"
        );
        Server::with(kind, &config)
    }

    /// Adds a primary without slots, and gives its index.
    pub fn grow(&mut self, config: &str) -> usize {
        let new = Cluster::node(self.nodes[0].kind, config);
        let mut client = new.client();
        client.ok("CLUSTER SET-CONFIG-EPOCH 100");
        for other in &self.nodes {
            client.ok(format!("CLUSTER MEET 127.0.0.1 {}", other.port()));
        }
        self.nodes.push(new);
        self.wait_until_agreed();
        eventually("the new node is up", || {
            let info = client.call("CLUSTER INFO").text();
            info.contains("cluster_state:ok")
        });
        self.nodes.len() - 1
    }

    /// Has a replica take its primary's place, which stays up.
    pub fn fail_over(&self, replica: usize) {
        // Redis sends this over the Cluster bus once, and gives up after 5 s if it is lost.
        let mut asked: Option<Instant> = None;
        eventually("the replica has taken over", || {
            if asked.is_none_or(|at| at.elapsed().as_secs() >= 6) {
                asked = Some(Instant::now());
                self.nodes[replica].call("CLUSTER FAILOVER");
            }
            self.nodes[replica].is_primary()
        });
    }

    pub fn url(&self) -> String {
        let seeds: Vec<_> = self.primaries().iter().map(Server::address).collect();
        format!("redis+cluster://{}", seeds.join(","))
    }

    /// The nodes that started as primaries.
    pub fn primaries(&self) -> &[Server] {
        &self.nodes[..PRIMARIES]
    }

    pub fn slot(key: &str) -> usize {
        redis_protocol::redis_keyslot(key.as_bytes()).into()
    }

    /// The index of the node that held the key's slot at the start.
    pub fn first_owner(key: &str) -> usize {
        Cluster::slot(key) * PRIMARIES / SLOTS
    }

    pub fn move_slot(&self, slot: usize, from: usize, to: usize) {
        self.begin_move(slot, from, to);
        loop {
            let keys = self.nodes[from].call(format!("CLUSTER GETKEYSINSLOT {slot} 2"));
            if keys.items().is_empty() {
                break;
            }
            for key in keys.texts() {
                self.move_key(&key, from, to);
            }
        }
        let request = format!("CLUSTER SETSLOT {slot} NODE {}", id(&self.nodes[to]));
        self.nodes[to].client().ok(&request);
        let is_other = |other: &usize| *other != to && self.nodes[*other].is_primary();
        for other in (0..self.nodes.len()).filter(is_other) {
            self.nodes[other].client().ok(&request);
        }
        // A move that starts before all nodes know the new epoch can be undone by a stale claim.
        self.wait_until_agreed();
    }

    /// Waits until all nodes name the same primary for each slot, and no two share an epoch.
    pub fn wait_until_agreed(&self) {
        let view = |node: &Server| {
            let table = node.call("CLUSTER NODES").text();
            let primaries = table.lines().filter(|line| line.contains("master"));
            let mut rows: Vec<_> = primaries
                .map(|line| {
                    let words: Vec<_> = line.split(' ').collect();
                    (
                        words[6].to_owned(),
                        words[0].to_owned(),
                        words[8..].join(" "),
                    )
                })
                .collect();
            rows.sort();
            rows.dedup_by_key(|(epoch, ..)| epoch.clone());
            rows
        };
        eventually("the nodes agree", || {
            let first = view(&self.nodes[0]);
            let primaries = self.nodes.iter().filter(|node| node.is_primary());
            first.len() == primaries.count() && self.nodes.iter().all(|node| view(node) == first)
        });
    }

    pub fn begin_move(&self, slot: usize, from: usize, to: usize) {
        for (node, state, other) in [(to, "IMPORTING", from), (from, "MIGRATING", to)] {
            let request = format!("CLUSTER SETSLOT {slot} {state} {}", id(&self.nodes[other]));
            self.nodes[node].client().ok(request);
        }
    }

    pub fn move_key(&self, key: &str, from: usize, to: usize) {
        let port = self.nodes[to].port();
        let reply = self.nodes[from].call(format!("MIGRATE 127.0.0.1 {port} {key} 0 10000"));
        assert!(!reply.is_error(), "MIGRATE {key}: {reply}");
    }
}

fn id(node: &Server) -> String {
    node.call("CLUSTER MYID").text()
}
