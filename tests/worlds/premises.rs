//! The places where a user may have a server of its own: in a namespace, or really so.

use std::collections::BTreeMap;

use crate::MARK;
use crate::connection::Connection;
use crate::support::*;
use crate::transcript::Stage;
use crate::users::{User, password_hash};
use crate::world::{DATABASES, predictable_server, proxy_to, vacate_namespace};

const OPERATORS_FUNCTION: &str = "#!lua name=library\n\
    redis.register_function('f', function(keys) return keys[1] and redis.call('type', keys[1]) end)";

/// The digest of each key's value, by its database and name.
pub type Digests = BTreeMap<(u8, String), String>;

/// Requests that make a key of each type.
fn furniture(prefix: &str, text: &str) -> [String; 7] {
    [
        format!("SET {prefix}string {text}"),
        format!("RPUSH {prefix}list string {text} hash"),
        format!("HSET {prefix}hash f {text} 1 5"),
        format!("SADD {prefix}set 1 5"),
        format!("ZADD {prefix}zset 5 1 9000 {text}"),
        format!("XADD {prefix}stream 1-1 f {text}"),
        format!("XGROUP CREATE {prefix}stream g 0"),
    ]
}

fn furnish(client: &mut Connection, prefixes: &[&str], text: &str) {
    let mut requests = Vec::new();
    for db in [1, 0] {
        requests.push(format!("SELECT {db}"));
        requests.extend(prefixes.iter().flat_map(|prefix| furniture(prefix, text)));
    }
    run_all(client, &requests);
}

fn run_all(client: &mut Connection, requests: &[String]) {
    client.send_all(requests);
    for _ in requests {
        client.read_reply().unwrap().text();
    }
}

/// Gives the user keys, of which some names and all values begin with a prefix.
pub fn move_in(stage: &impl Stage, user: &User) {
    furnish(&mut stage.log_in(user), &["", "t:"], "t:string");
}

fn clear(server: &Server) {
    let mut direct = server.client();
    direct.call("CLIENT KILL TYPE pubsub").integer();
    direct.pipeline(&[("FLUSHALL", "OK"), ("SCRIPT FLUSH", "OK")]);
}

fn server_with_function(kind: Kind) -> Server {
    let server = predictable_server(kind);
    if kind >= Kind::Redis70 {
        (server.client()).is(["FUNCTION", "LOAD", OPERATORS_FUNCTION], "library");
    }
    server
}

pub fn digests(server: &Server) -> Digests {
    let (mut direct, mut all) = (server.client(), Digests::new());
    for db in 0..DATABASES {
        direct.ok(format!("SELECT {db}"));
        let keys = direct.call("KEYS *").texts();
        let request = [vec!["DEBUG".into(), "DIGEST-VALUE".into()], keys.clone()].concat();
        let places = keys.into_iter().map(|key| (db, key));
        all.extend(places.zip(direct.call(request).texts()));
    }
    all
}

/// A server that the users' namespaces share with another namespace and with bare keys.
pub struct SharedServer {
    server: Server,
    pub proxy: Proxy,
    neighbours: [Connection; 2],
    listener: Option<Client>,
}

impl SharedServer {
    pub fn start(kind: Kind, users: &[User]) -> SharedServer {
        let hash = password_hash();
        let line = |name: &str, rules: &str| format!("user {name} on #{hash} {rules}\n");
        let mut policy = line("next-door", "namespace=tt ~* &* +@all");
        policy += &line("bare", "~* &* +@all");
        policy.extend(users.iter().map(|user| line(user.name, user.rules)));
        let server = server_with_function(kind);
        let proxy = proxy_to(&server, &policy).start();
        SharedServer {
            neighbours: ["next-door", "bare"].map(|name| Connection::log_in(&proxy, name)),
            listener: None,
            server,
            proxy,
        }
    }

    pub fn prepare(&mut self, user: &User) {
        clear(&self.server);
        vacate_namespace(&self.proxy, user);
        let [next_door, bare] = &mut self.neighbours;
        furnish(next_door, &["", "t:"], MARK);
        // A bare key that begins with `t:` would be the user's.
        furnish(bare, &["", "s:"], MARK);
        let listener = self
            .listener
            .insert(self.proxy.login("next-door", PASSWORD));
        for request in [
            "PSUBSCRIBE *",
            "SUBSCRIBE channel",
            "SUBSCRIBE __keyevent@0__:set",
        ] {
            listener.call(request).text();
        }
    }
}

impl Stage for SharedServer {
    fn log_in(&self, user: &User) -> Connection {
        Connection::log_in(&self.proxy, user.name)
    }

    fn server(&self) -> &Server {
        &self.server
    }

    /// The writes leave the data as it was, but are heard by whoever watches, tracks or listens.
    fn stir(&mut self, _: &User, _: usize) {
        let mut requests = vec![
            format!("SET string {MARK}"),
            format!("PUBLISH channel {MARK}"),
        ];
        if self.server.kind >= Kind::Redis70 {
            requests.push(format!("SPUBLISH channel {MARK}"));
        }
        for neighbour in &mut self.neighbours {
            run_all(neighbour, &requests);
        }
        // Inside its own namespace, anyone may publish what looks like a notification.
        run_all(
            &mut self.neighbours[0],
            &[format!("PUBLISH __keyspace@0__:string {MARK}")],
        );
    }
}

/// A server that only the user has.
pub struct OwnServer {
    server: Server,
    /// The users have no namespace there.
    proxy: Proxy,
    pub is_behind_proxy: bool,
}

impl OwnServer {
    pub fn start(kind: Kind, users: &[User]) -> OwnServer {
        let (server, hash) = (server_with_function(kind), password_hash());
        let mut policy = String::new();
        for User { name, .. } in users {
            // Like a namespace, the missing command makes it a restricted user.
            policy += &format!("user {name} on #{hash} ~* &* +@all -shutdown script=*\n");
            if kind >= Kind::Redis62 {
                (server.client()).ok(format!("ACL SETUSER {name} on #{hash} ~* &* +@all"));
            }
        }
        OwnServer {
            proxy: proxy_to(&server, &policy).start(),
            server,
            is_behind_proxy: false,
        }
    }

    pub fn prepare(&mut self) {
        clear(&self.server);
    }
}

impl Stage for OwnServer {
    fn log_in(&self, user: &User) -> Connection {
        if self.is_behind_proxy {
            return Connection::log_in(&self.proxy, user.name);
        }
        let mut connection = Connection::to(&self.server.address());
        if self.server.kind >= Kind::Redis62 {
            connection
                .call(["AUTH", user.name, PASSWORD])
                .unwrap()
                .is("OK");
        }
        connection
    }

    fn server(&self) -> &Server {
        &self.server
    }

    fn stir(&mut self, _: &User, _: usize) {}
}
