//! An upstream with its proxy. Two worlds differ in all that is hidden from a user, and only in that.

use std::collections::BTreeMap;

use bstr::BString;

use crate::MARK;
use crate::connection::{Connection, upstream_timeout};
use crate::support::*;
use crate::transcript::Stage;
use crate::users::{IN_NAMESPACE, Sight, User, policy};
use crate::vocabulary::CALLER;

pub const TYPES: [&str; 6] = ["string", "list", "hash", "set", "zset", "stream"];
/// What an unreadable string holds in the busy world.
pub const GUESSABLE_VALUE: &str = "7001";

const PREFIXES: [&str; 3] = ["t:", "s:", "o:"];
pub const DATABASES: u8 = 3;
/// Other users write only names that end so. No request holds one, since tracking tells of a
/// change to a name that the client has read, in whichever database.
const TRAFFIC: &str = "traffic";

const FILL: &str = "
    for i = 1, #ARGV, 5 do
        local db, kind, key, text, number = unpack(ARGV, i, i + 4)
        redis.call('select', db)
        if kind == 'string' then redis.call('set', key, number)
        elseif kind == 'list' then redis.call('rpush', key, text, 'string', number)
        elseif kind == 'hash' then redis.call('hset', key, 'f', text, '1', number)
        elseif kind == 'set' then redis.call('sadd', key, 1, number)
        elseif kind == 'zset' then redis.call('zadd', key, number, 1, 9000, text)
        else
            redis.call('xadd', key, '1-1', 'f', text)
            redis.call('xgroup', 'create', key, 'g', 0)
            redis.call('xclaim', key, 'g', 'f', 0, '1-1', 'force')
            redis.call('xadd', key, '2-1', 'f', text)
        end
    end
    return redis.status_reply('OK')";

const DUMP_ALL: &str = "
    local all = {}
    for db = 0, ARGV[1] - 1 do
        redis.call('select', db)
        for _, key in ipairs(redis.call('keys', '*')) do
            all[#all + 1] = {db, key, redis.call('dump', key), redis.call('pttl', key)}
        end
    end
    return all";

const OPERATORS_FUNCTION: &str =
    "#!lua name=library\nredis.register_function('f', function() return 1 end)";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    /// Every name that a request can guess exists, and hidden channels are in use.
    Busy,
    /// Most such names are missing or of another type.
    Quiet,
}

/// Each key's dump and time to live, by its database and name.
pub type Data = BTreeMap<(u8, String), (BString, i64)>;

pub struct World {
    pub server: Server,
    pub proxy: Proxy,
    proxy_with_redis_isolation: Proxy,
    side: Side,
    direct: Client,
    neighbour: Client,
    subscribers: Vec<Client>,
}

/// Two of these give the same replies to the same requests.
pub fn predictable_server(kind: Kind) -> Server {
    let mut config = format!(
        "databases {DATABASES}\nrdbcompression no\nnotify-keyspace-events KEA\n\
         slowlog-log-slower-than 0\nhz 200\n"
    );
    if kind == Kind::Valkey91 {
        // Its hashes lose their order once a field has a deadline.
        config += "hash-seed worlds\n";
    }
    Server::with(kind, &config)
}

pub fn proxy_to(server: &Server, policy: &str) -> ProxyBuilder {
    Proxy::to(&server.address())
        .policy(policy)
        .flag("login-delay", "0s")
        .flag("upstream-timeout", format!("{:?}", upstream_timeout()))
}

/// The proxy keeps a namespace's scripts and clients, so a fresh upstream is not enough.
pub fn vacate_namespace(proxy: &Proxy, user: &User) {
    let mut client = proxy.login(user.name, PASSWORD);
    client.ok("SCRIPT FLUSH");
    eventually("the earlier clients have left", || {
        client.call("CLIENT LIST").text().lines().count() == 1
    });
    client.ok("QUIT");
    client.is_closed();
}

impl World {
    pub fn pair(kind: Kind) -> [World; 2] {
        [Side::Busy, Side::Quiet].map(|side| World::start(kind, side))
    }

    fn start(kind: Kind, side: Side) -> World {
        let server = predictable_server(kind);
        let proxy = proxy_to(&server, &policy()).start();
        World {
            direct: server.client(),
            proxy_with_redis_isolation: proxy_to(&server, &policy())
                .flag("isolation", "redis")
                .start(),
            neighbour: proxy.login("neighbour", PASSWORD),
            subscribers: Vec::new(),
            server,
            proxy,
            side,
        }
    }

    /// Undoes all that an earlier conversation did, and sets the scene for this user.
    pub fn prepare(&mut self, user: &User) {
        self.direct.call("CLIENT KILL TYPE pubsub").integer();
        self.direct.pipeline(&[
            ("FLUSHALL", "OK"),
            ("SCRIPT FLUSH", "OK"),
            ("SLOWLOG RESET", "OK"),
        ]);
        if self.server.kind >= Kind::Redis70 {
            self.direct.ok("FUNCTION FLUSH");
            self.direct
                .is(["FUNCTION", "LOAD", OPERATORS_FUNCTION], "library");
        }
        self.fill(user);
        self.subscribers.clear();
        if self.side == Side::Busy {
            self.add_subscriber(user);
        }
        if user.namespace().is_some() {
            // Unlike some users there, this one may flush the scripts.
            vacate_namespace(self.proxy_of(user), &IN_NAMESPACE);
            if self.side == Side::Busy {
                self.add_namespace_next_door(user);
            }
        }
    }

    fn proxy_of(&self, user: &User) -> &Proxy {
        match user.has_redis_isolation {
            true => &self.proxy_with_redis_isolation,
            false => &self.proxy,
        }
    }

    /// It has the user's script and listens to the user's names, which no total may show.
    fn add_namespace_next_door(&mut self, user: &User) {
        let mut client = self.proxy_of(user).login("next-door", PASSWORD);
        client.call(["SCRIPT", "LOAD", CALLER]).text();
        for request in [
            "PSUBSCRIBE *",
            "SUBSCRIBE channel",
            "SUBSCRIBE __keyevent@0__:set",
        ] {
            client.call(request).text();
        }
        self.subscribers.push(client);
    }

    fn fill(&mut self, user: &User) {
        let mut request = ["EVAL", FILL, "0"].words();
        let (secret, secret_number) = self.secrets();
        for (db, prefix) in places() {
            for (index, suffix) in TYPES.into_iter().enumerate() {
                let key = format!("{prefix}{suffix}");
                let (kind, text, number) = match ((user.key)(db, &key), self.side) {
                    (Sight::Visible, _) => (suffix, "own", "5"),
                    (Sight::Hidden, Side::Quiet) => match (index + usize::from(db)) % 3 {
                        0 => (TYPES[(index + 1) % TYPES.len()], &*secret, secret_number),
                        1 => (suffix, MARK, "77"),
                        _ => continue,
                    },
                    _ => (suffix, &*secret, secret_number),
                };
                request.extend([&db.to_string(), kind, &key, text, number].words());
            }
            let key = format!("{prefix}{secret}");
            if (user.key)(db, &key) == Sight::Hidden {
                request.extend([&db.to_string(), "list", &key, MARK, "77"].words());
            }
        }
        self.direct.ok(request);
    }

    /// A text and a number, which sort alike in both worlds among all that requests hold.
    fn secrets(&self) -> (String, &'static str) {
        match self.side {
            Side::Busy => (format!("{MARK}a"), GUESSABLE_VALUE),
            Side::Quiet => (format!("{MARK}b"), "7002"),
        }
    }

    /// Somebody else listens to the hidden channels, and through a pattern to the user's own.
    pub fn add_subscriber(&mut self, user: &User) {
        let mut subscriber = self.server.client();
        // Whoever listens inside a namespace counts among its subscribers.
        let pattern = user.namespace().map_or("t:chan*", |_| "s:chan*");
        subscriber.call(["PSUBSCRIBE", pattern]).text();
        let names =
            PREFIXES.map(|prefix| [prefix.to_owned() + "channel", prefix.to_owned() + MARK]);
        for channel in names.iter().flatten() {
            if (user.hides_channel)(channel) {
                subscriber.call(["SUBSCRIBE", channel]).text();
                if self.server.kind >= Kind::Redis70 {
                    subscriber.call(["SSUBSCRIBE", channel]).text();
                }
            }
        }
        self.subscribers.push(subscriber);
    }

    /// The keys that the user has this sight of, without those that other users write.
    pub fn data(&mut self, user: &User, sight: Sight) -> Data {
        let all = self
            .direct
            .call(["EVAL", DUMP_ALL, "0", &DATABASES.to_string()]);
        let entries = all.items().iter().map(|entry| {
            let [db, key, dump, ttl] = entry.items() else {
                panic!("unexpected entry {entry}");
            };
            let place = (db.integer() as u8, key.text());
            (place, (dump.bytes().into(), ttl.integer()))
        });
        entries
            .filter(|((db, key), _)| (user.key)(*db, key) == sight && !key.ends_with(TRAFFIC))
            .collect()
    }
}

impl Stage for World {
    fn log_in(&self, user: &User) -> Connection {
        Connection::log_in(self.proxy_of(user), user.name)
    }

    fn server(&self) -> &Server {
        &self.server
    }

    /// Another user writes to one database and publishes, through the proxy.
    fn stir(&mut self, user: &User, turn: usize) {
        let db = (turn % usize::from(DATABASES)) as u8;
        let (secret, _) = self.secrets();
        let mut requests = vec![format!("SELECT {db}")];
        for prefix in PREFIXES {
            let (key, channel) = (format!("{prefix}{TRAFFIC}"), format!("{prefix}channel"));
            requests.extend(match ((user.key)(db, &key), self.side) {
                (Sight::Visible, _) => Some(format!("SET {key} {turn}")),
                (Sight::Unreadable, _) => Some(format!("SET {key} {secret}")),
                (Sight::Hidden, Side::Busy) => Some(format!("SET {prefix}{MARK}{TRAFFIC} {MARK}")),
                (Sight::Hidden, Side::Quiet) => None,
            });
            let message = match ((user.hides_channel)(&channel), self.side) {
                (false, _) => "news",
                (true, Side::Busy) => MARK,
                (true, Side::Quiet) => continue,
            };
            requests.push(format!("PUBLISH {channel} {message}"));
            if self.server.kind >= Kind::Redis70 {
                requests.push(format!("SPUBLISH {channel} {message}"));
            }
        }
        self.neighbour.send_all(&requests);
        for _ in requests {
            self.neighbour.read().text();
        }
    }
}

fn places() -> impl Iterator<Item = (u8, &'static str)> {
    (0..DATABASES).flat_map(|db| PREFIXES.map(|prefix| (db, prefix)))
}
