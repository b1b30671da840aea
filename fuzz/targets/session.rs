//! A tenant's session, fed requests and upstream events in any order: nothing outside its rights
//! is forwarded, and what it writes is RESP.
//!
//! Each line of the input is an inline request, unless it starts with a digit: then it is an event.
#![no_main]

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use libfuzzer_sys::fuzz_target;
use respgate::internals::acl::{Peer, Policy, PolicyCell, Settings};
use respgate::internals::audit::{Audit, LoginThrottle};
use respgate::internals::catalog::{Catalog, Touch};
use respgate::internals::client::*;
use respgate::internals::memory::Budget;
use respgate::internals::resp::{ParseLimits, Protocol, Scanner, Value};

const POLICIES: [&str; 3] = [
    "user default on nopass ~t* &t* +@all\nuser u on >p ~t* +@all db=0,1",
    "user default on nopass %R~t* +@all -blpop\nuser u off",
    "user u on >p ~t* &t* +@all\nlimit all rate=5/s bandwidth=100/s",
];

/// Checks what is forwarded, and keeps the replies that a server might give.
#[derive(Default)]
struct Upstream {
    replies: VecDeque<Vec<u8>>,
}

fn check_and_answer(call: Call<'_>) -> Value {
    let (command, request) = (call.command().expect("a known command"), call.request());
    assert!(!matches!(
        command.family(),
        "auth" | "acl" | "flushall" | "eval"
    ));
    assert!(command.family() != "hello" || request.count() == 2);
    let read = command.touches(request, |index, touch| match touch {
        Touch::Key(_) | Touch::Channel(_) => assert!(request.arg(index).starts_with(b"t")),
        Touch::AnyKey(_) => panic!("a request that reaches any key"),
        _ => {}
    });
    assert!(read.is_ok());
    match command.family() {
        name if name.ends_with("subscribe") => Value::Push(vec![
            Value::bulk(name),
            Value::bulk(request.arg(1)),
            Value::Integer(1),
        ]),
        "ping" => Value::bulk(request.arg(1)),
        "keys" => Value::strings(["t1", "\u{2620}"]),
        "scan" => Value::Array(vec![Value::bulk("0"), Value::strings(["t1", "\u{2620}"])]),
        _ => Value::OK,
    }
}

impl Forwarder for Upstream {
    fn send(&mut self, outgoing: Outgoing<'_>) -> Sent {
        if self.replies.len() > 4 {
            return Sent::Later;
        }
        let reply = match outgoing.payload {
            Payload::One(call) => check_and_answer(call),
            Payload::Transaction(calls) => {
                Value::Array(calls.iter().copied().map(check_and_answer).collect())
            }
        };
        if outgoing.exchange != Exchange::Silent {
            self.replies
                .push_back(reply.encoded(outgoing.state.protocol));
        }
        Sent::Yes
    }

    fn unwatch(&mut self) {}
    fn release_own(&mut self) {}
    fn own_changed(&mut self, _: &dyn Fn(&mut LinkState)) {}
    fn interrupt(&mut self, _: Interrupt) {}
}

fn policy(index: usize) -> Policy {
    let text = POLICIES[index % POLICIES.len()].as_bytes();
    let parsed = Policy::parse(text, "fuzz.acl", Catalog::built_in(), Settings::default());
    parsed.expect("a valid policy").policy
}

fn gateway(now: Instant) -> Gateway {
    let limits = ClientLimits {
        parse: ParseLimits {
            arguments: 100,
            bulk_bytes: 1000,
        },
        input: 4000,
        output: 1 << 20,
        subscriber_output: 1000,
        script_cache: 1 << 16,
        login_timeout: Duration::from_secs(5),
    };
    let audit = Arc::new(Audit::new(4, None));
    let services = Services {
        policy: Arc::new(PolicyCell::new(policy(0))),
        memory: Budget::new(1 << 20, audit.clone()),
        audit,
        throttle: Arc::new(LoginThrottle::new(Duration::from_secs(1))),
        tokens: Arc::default(),
        limits,
        acl_file: String::new(),
        abilities: Abilities {
            tracking: Ok(()),
            replication: Ok(()),
            subscribing_in_transactions: Ok(()),
            switching_protocol: Ok(()),
            has_slots: false,
            hides_nodes: false,
        },
        announcement: Announcement {
            address: Some(("proxy".into(), 6380)),
            names: vec!["mymaster".into()],
            ..Announcement::default()
        },
        instance: "respgate-fuzz".into(),
    };
    let gateway = Gateway::new(services, now);
    gateway.facts.store(Some(Arc::new(UpstreamFacts {
        has_resp3: true,
        databases: 16,
        server: "redis".into(),
        version: "7.0.0".into(),
        mode: "standalone".into(),
        role: "master".into(),
        modules: Value::Array(Vec::new()),
    })));
    gateway
}

fuzz_target!(|input: &[u8]| {
    let (mut now, time) = (Instant::now(), SystemTime::now());
    let gateway = gateway(now);
    let cell = &gateway.services.policy;
    let origin = Origin {
        peer: Peer::unknown(),
        address: "127.0.0.1:1".into(),
        local_address: "127.0.0.1:2".into(),
        certificate_user: None,
        worker: 0,
        slot: 0,
    };
    let first = Env {
        gateway: &gateway,
        policy: &cell.load(),
        version: cell.version(),
        now,
        time,
    };
    let mut session = Session::new(origin, &first);
    let (mut upstream, mut output, mut has_job) = (Upstream::default(), Vec::new(), false);

    for line in input.split_inclusive(|byte| *byte == b'\n') {
        match line {
            [b'1', which, ..] => _ = cell.publish(policy(usize::from(*which))),
            [b'2', ..] => now += Duration::from_millis(700),
            _ => {}
        }
        let env = Env {
            policy: &cell.load(),
            version: cell.version(),
            now,
            ..first
        };
        let mut fresh: &[u8] = &[];
        match line[0] {
            b'3' => {
                if let Some(reply) = upstream.replies.pop_front() {
                    session.on_reply(&reply[..1], false, &env);
                    session.on_reply(&reply[1..], true, &env);
                }
            }
            b'4' => {
                session.on_own_link_lost("lost", &env);
                upstream
                    .replies
                    .drain(..)
                    .for_each(|_| session.on_reply_lost("ERR lost", &env));
            }
            b'5' => {
                let parts = [&b"message"[..], b"__keyspace@0__:\xe2\x98\xa0", b"set"];
                session.on_push(
                    &Value::Push(parts.map(Value::bulk).into()).encoded(Protocol::Resp3),
                    &env,
                );
            }
            b'6' if std::mem::take(&mut has_job) => session.job_done(Value::Integer(1)),
            b'7' => drop(session.unblock(Interrupt::AsError)),
            b'8' => session.input_ended(),
            b'0'..=b'9' => {}
            _ => fresh = line,
        }
        session.advance(fresh, &env, &mut upstream);
        has_job |= session.take_job().is_some();
        let written = session.writable(&env).to_vec();
        session.written(written.len());
        output.extend(written);
        session.account().settle(session.footprint());
        if session.is_over(now, false) || session.account().is_overdrawn() {
            break;
        }
    }

    let (mut scanner, mut rest) = (Scanner::default(), &output[..]);
    while let scanned = scanner.scan(rest).expect("the output must be RESP")
        && scanned.complete
    {
        rest = &rest[scanned.taken..];
    }
    // The upstream's mark can come back only as the client's own words.
    let has_mark = |bytes: &[u8]| {
        bytes
            .windows(3)
            .any(|window| window == "\u{2620}".as_bytes())
    };
    assert!(!has_mark(&output) || input.iter().any(|byte| matches!(byte, 0x98 | b'\\')));
});
