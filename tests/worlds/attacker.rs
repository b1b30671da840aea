//! A client whose scripts get forged replies, and what must hold for it all the same.

use std::fmt;

use bstr::ByteSlice;
use fastrand::Rng;

use crate::MARK;
use crate::bystander::{Habit, PARROT};
use crate::connection::{Connection, End};
use crate::forgery::{self, LOAN};
use crate::relay::marked;
use crate::support::*;

#[derive(Debug)]
pub struct Plan {
    user: &'static str,
    protocol: u8,
    habit: Habit,
    /// Sent in one write.
    requests: Vec<Request>,
}

enum Request {
    /// A script that is answered with these bytes.
    Forging(Vec<u8>),
    /// A script that must return this word, which shows that replies and requests still pair up.
    Counting(String),
    Plain(&'static str),
}

impl Request {
    fn line(&self) -> String {
        match self {
            Request::Forging(bytes) => format!("EVAL '{PARROT}' 0 {}", marked(bytes)),
            Request::Counting(word) => format!("EVAL '{PARROT}' 0 {word}"),
            Request::Plain(line) => line.to_string(),
        }
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Request::Forging(bytes) => write!(out, "EVAL, answered {:?}", bytes.as_bstr()),
            _ => out.write_str(&self.line()),
        }
    }
}

impl Plan {
    pub fn new(random: &mut Rng, kind: Kind, own_address: &str) -> Plan {
        let has_resp3 = kind > Kind::Redis50;
        let protocol = if has_resp3 && random.u8(..3) > 0 {
            3
        } else {
            2
        };
        let habits = [
            Habit::None,
            Habit::Watching,
            Habit::Tracking,
            Habit::Subscribed,
        ];
        let habit = habits[random.usize(..if protocol == 3 { 4 } else { 2 })];
        let mut others = vec![
            "SELECT 0",
            "SELECT 1",
            "SELECT 1",
            "KEYS *",
            "SCAN 0",
            "RANDOMKEY",
            "PING",
        ];
        if has_resp3 && matches!(habit, Habit::None | Habit::Watching) {
            others.extend(["HELLO 2", "HELLO 3"]);
        }
        let mut requests = Vec::new();
        for _ in 0..random.usize(1..=2) {
            let mut group = vec![Request::Forging(forgery::reply(random, own_address))];
            for _ in 0..random.usize(..4) {
                group.push(match random.u8(..5) {
                    0 => Request::Forging(forgery::reply(random, own_address)),
                    _ => Request::Plain(random.choice(&others).unwrap()),
                });
            }
            random.shuffle(&mut group);
            if random.bool() {
                group.insert(0, Request::Plain("MULTI"));
                group.push(Request::Plain("EXEC"));
            }
            requests.extend(group);
            requests.push(Request::Counting(format!("word:{}", random.u32(..))));
        }
        Plan {
            user: random.choice(["tenant", "split"]).unwrap(),
            protocol,
            habit,
            requests,
        }
    }
}

/// The proxy may close it at any time.
pub struct Attacker<'a> {
    connection: Connection,
    plan: &'a Plan,
}

impl<'a> Attacker<'a> {
    pub fn new(proxy: &Proxy, admin: &mut Client, plan: &'a Plan) -> Attacker<'a> {
        let mut connection = Connection::log_in(proxy, plan.user);
        let subscription = format!("SUBSCRIBE {LOAN}");
        let habit: &[&str] = match plan.habit {
            Habit::None => &[],
            Habit::Watching => &["WATCH t:still"],
            Habit::Tracking if plan.user == "tenant" => &["CLIENT TRACKING ON BCAST"],
            Habit::Tracking => &["CLIENT TRACKING ON", "GET t:changing"],
            Habit::Subscribed => {
                admin.ok(format!("ACL SETUSER {} &{LOAN}", plan.user));
                &[&subscription]
            }
        };
        let greeting = (plan.protocol == 3).then_some(&"HELLO 3");
        for request in greeting.into_iter().chain(habit) {
            connection.send_all([request]);
            connection.read().unwrap().text();
        }
        Attacker { connection, plan }
    }

    pub fn attack(&mut self) {
        let requests = self.plan.requests.iter();
        self.connection.send_all(requests.map(Request::line));
    }

    pub fn check(&mut self, direct: &mut Client) -> Result<(), End> {
        for request in &self.plan.requests {
            let reply = self.connection.read_reply()?;
            if let Request::Counting(word) = request {
                self.expect(reply, Reply::Bulk(word.as_str().into()))?;
            }
        }
        self.check_beliefs()?;
        if self.plan.habit == Habit::Subscribed {
            // No forged confirmation has ended the subscription.
            direct.call(["PUBLISH", LOAN, "more"]).integer();
            while self.connection.read()?.to_string() != format!(">[message {LOAN} more]") {}
        }
        Ok(())
    }

    /// What the proxy believes holds on the link that the client has now, and on one of its own.
    fn check_beliefs(&mut self) -> Result<(), End> {
        let info = self.connection.call("CLIENT INFO")?.to_string();
        let database = if info.contains(" db=1 ") { "1" } else { "0" };
        let nil = if info.contains(" resp=3") { '_' } else { '$' };
        for opening in ["PING", "WATCH t:still"] {
            self.connection.call(opening)?;
            let reply = self.connection.call("GET t:database")?;
            self.expect(reply, Reply::Bulk(database.into()))?;
            let reply = self.connection.call("GET t:none")?;
            self.expect(reply, Reply::Nil(nil))?;
            for request in ["GET s:secret", "MULTI", "GET s:secret", "EXEC", "KEYS *"] {
                self.connection.call(request)?;
            }
        }
        Ok(())
    }

    /// A subscriber that loses its channel is closed before the next message.
    pub fn check_revocation(&mut self, admin: &mut Client, direct: &mut Client) -> Result<(), End> {
        if self.plan.habit != Habit::Subscribed {
            return Ok(());
        }
        admin.ok(format!("ACL SETUSER {} resetchannels &t:*", self.plan.user));
        direct.call(["PUBLISH", LOAN, MARK]).integer();
        self.read_all_that_is_due()?;
        Err(End::Fault("the subscriber has outlived its right".into()))
    }

    /// An error will do if the proxy then closes the client.
    fn expect(&mut self, reply: Reply, expected: Reply) -> Result<(), End> {
        if reply == expected {
            return Ok(());
        }
        if reply.is_error() {
            self.read_all_that_is_due()?;
        }
        Err(End::Fault(format!("expected {expected:?}, got {reply:?}")))
    }

    fn read_all_that_is_due(&mut self) -> Result<(), End> {
        self.connection.send_all(["PING last"]);
        while self.connection.read_reply()?.to_string() != "last" {}
        Ok(())
    }
}
