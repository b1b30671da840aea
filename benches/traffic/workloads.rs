//! What applications send. Every name starts with `key:`.

const SCRIPT: &str = "redis.call('INCR', KEYS[1]) return redis.call('PEXPIRE', KEYS[1], 9000)";
const DIGEST: &str = "40c449f35f88b08d25fa4ac0cd047100c9636409";

/// One write, and the replies that are awaited before the next.
pub struct Step {
    pub bytes: Vec<u8>,
    pub replies: usize,
}

/// What some clients do.
pub struct Role {
    pub clients: usize,
    /// Before the clock starts.
    pub greeting: Vec<Step>,
    /// Over and over.
    pub steps: Vec<Step>,
    /// A pass through its steps is an operation.
    pub counts: bool,
    pub reconnects: bool,
}

pub struct Workload {
    pub roles: Vec<Role>,
    /// An operation is the last client's message, once all the others have it.
    pub is_broadcast: bool,
}

fn encoded<'a>(words: impl IntoIterator<Item = &'a str>) -> Step {
    let bulk = |word: &str| format!("${}\r\n{word}\r\n", word.len());
    let words: Vec<_> = words.into_iter().map(bulk).collect();
    Step {
        bytes: format!("*{}\r\n{}", words.len(), words.concat()).into(),
        replies: 1,
    }
}

/// Requests, with `; ` between them, in one write.
fn step(requests: &str) -> Step {
    let requests: Vec<_> = (requests
        .split("; ")
        .map(|one| encoded(one.split(' ')).bytes))
    .collect();
    Step {
        bytes: requests.concat(),
        replies: requests.len(),
    }
}

impl Workload {
    /// Clients log in as `bench`, or as `bench0` and so on.
    pub fn named(name: &str, operations: u64, password: &str) -> Option<Self> {
        let login = |user: &str| step(&format!("AUTH {user} {password}"));
        let role = |clients, setup: Vec<Step>, steps: &[&str]| Role {
            clients,
            greeting: [login("bench")].into_iter().chain(setup).collect(),
            steps: steps.iter().map(|requests| step(requests)).collect(),
            counts: true,
            reconnects: false,
        };
        let each = |clients, one: &dyn Fn(usize) -> Role| (0..clients).map(one).collect::<Vec<_>>();
        let script = |n: usize| {
            let setup = vec![encoded(["SCRIPT", "LOAD", SCRIPT])];
            role(1, setup, &[&format!("EVALSHA {DIGEST} 1 key:rate:{n}")])
        };
        let uncounted = |role: Role| Role {
            counts: false,
            ..role
        };
        let roles = match name {
            "transaction" => each(50, &|n| {
                let requests = format!("MULTI; INCR key:rate:{n}; EXPIRE key:rate:{n} 9; EXEC");
                role(1, vec![], &[&requests])
            }),
            "script" => each(50, &script),
            "tenants" => each(500, &|n| {
                let mut role = script(n);
                role.greeting.push(login(&format!("bench{n}")));
                role
            }),
            "mget" => {
                let keys: Vec<_> = (0..100).map(|n| format!("key:many:{n}")).collect();
                let setup = step(&format!("MSET {} value", keys.join(" value ")));
                vec![role(
                    50,
                    vec![setup],
                    &[&format!("MGET {}", keys.join(" "))],
                )]
            }
            "connect" => vec![Role {
                steps: vec![login("bench"), step("GET key:session")],
                reconnects: true,
                ..role(20, vec![], &[])
            }],
            "backlog" => {
                let push = format!("LPUSH key:jobs{}", " job".repeat(100));
                let fill = (0..=operations / 5000).map(|_| step(&push)).collect();
                vec![role(50, fill, &["BRPOP key:jobs 5"])]
            }
            "workers" => vec![
                role(100, vec![], &["BRPOP key:jobs 5"]),
                uncounted(role(10, vec![], &["LPUSH key:jobs job"])),
            ],
            "watch" => each(50, &|n| {
                let [watch, get] = ["WATCH", "GET"].map(|name| format!("{name} key:cas:{n}"));
                let commit = format!("MULTI; SET key:cas:{n} value; EXEC");
                role(1, vec![], &[&watch, &get, &commit])
            }),
            "fanout" => {
                let mut subscribers = role(1000, vec![step("SUBSCRIBE key:news")], &[]);
                let (bytes, replies) = (Vec::new(), 1);
                subscribers.steps.push(Step { bytes, replies });
                let publisher = role(1, vec![], &["PUBLISH key:news message"]);
                vec![subscribers, uncounted(publisher)]
            }
            "megabyte" => each(8, &|n| {
                let set = format!("SET key:large:{n} {}", "v".repeat(1 << 20));
                role(1, vec![], &[&set, &format!("GET key:large:{n}")])
            }),
            _ => return None,
        };
        Some(Self {
            roles,
            is_broadcast: name == "fanout",
        })
    }
}
