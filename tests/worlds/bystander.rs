//! A client that knows the right reply to each of its requests.

use fastrand::Rng;

use crate::support::*;

/// The one script of attackers and bystanders.
pub const PARROT: &str = "return ARGV[1]";

/// What keeps a client on a link of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Habit {
    None,
    Watching,
    Tracking,
    Subscribed,
}

pub struct Bystander {
    name: String,
    client: Client,
    habit: Habit,
    count: u64,
    expected: Vec<String>,
    expected_pushes: Vec<String>,
}

impl Bystander {
    pub fn new(proxy: &Proxy, user: &str, protocol: u8, habit: Habit) -> Bystander {
        let name = format!("t:{user}:{protocol}:{habit:?}");
        let mut client = proxy.login(user, PASSWORD).speaking(protocol);
        match habit {
            Habit::None => {}
            Habit::Watching => client.ok("WATCH t:still"),
            Habit::Tracking => client.ok("CLIENT TRACKING ON"),
            Habit::Subscribed => client.is(["SUBSCRIBE", &name], &format!(">[subscribe {name} 1]")),
        }
        Bystander {
            name,
            client,
            habit,
            count: 0,
            expected: Vec::new(),
            expected_pushes: Vec::new(),
        }
    }

    /// Sends some requests, and does not wait.
    pub fn ask(&mut self, random: &mut Rng) {
        let (name, mut steps) = (&self.name, Vec::<(String, String)>::new());
        for _ in 0..random.usize(1..=3) {
            let token = format!("{name}:{}", random.u32(..));
            let script = format!("EVAL '{PARROT}' 0 {token}");
            match random.u8(..5) {
                0 if self.habit == Habit::Subscribed => {
                    steps.push((format!("PUBLISH {name} {token}"), "1".into()));
                    self.expected_pushes
                        .push(format!(">[message {name} {token}]"));
                }
                0 | 1 => {
                    self.count += 1;
                    steps.push((format!("INCR {name}"), self.count.to_string()));
                }
                2 => {
                    steps.extend([
                        ("MULTI".into(), "OK".into()),
                        (script, "QUEUED".into()),
                        ("GET t:database".into(), "QUEUED".into()),
                        ("EXEC".into(), format!("[{token} 0]")),
                    ]);
                    if self.habit == Habit::Watching {
                        steps.push(("WATCH t:still".into(), "OK".into()));
                    }
                }
                _ => steps.push((script, token)),
            }
        }
        let (requests, replies): (Vec<_>, Vec<_>) = steps.into_iter().unzip();
        self.client.send_all(requests);
        self.expected.extend(replies);
    }

    /// Asserts the replies and pushes that are due.
    pub fn check(&mut self, context: &str) {
        let name = &self.name;
        while !(self.expected.is_empty() && self.expected_pushes.is_empty()) {
            let reply = (self.client.try_read())
                .unwrap_or_else(|error| panic!("{name} got no reply: {error}\n{context}"));
            let due = match reply {
                Reply::Push(_) => &mut self.expected_pushes,
                _ => &mut self.expected,
            };
            assert_eq!(Some(&reply.to_string()), due.first(), "{name}\n{context}");
            due.remove(0);
        }
    }
}
