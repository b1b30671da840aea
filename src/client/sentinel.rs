//! The proxy as a Sentinel whose primary is the proxy.
//!
//! It needs no login and no right: it tells only the announced address and names, and nothing here
//! reaches the upstream. That primary never changes, so no event is ever published.

use super::gateway::Env;
use crate::catalog::{ChannelKind, ClientVerb, ClusterVerb, Command, ConnectionVerb};
use crate::catalog::{SentinelVerb, ServerVerb, Unresolved, Verb};
use crate::catalog::{is_sentinel_event, may_be_sentinel_event};
use crate::resp::{Protocol, Request, Value, parse_integer};

/// The release of Sentinel whose replies these are. A stranger is not told the upstream's.
const VERSION: &str = "7.0.0";
/// Clients can be set to distrust a Sentinel that has fewer peers than in the usual three.
const OTHER_SENTINELS: &str = "2";
/// These bound what a stranger can make the proxy hold.
const MOST_SUBSCRIPTIONS: usize = 32;
const LONGEST_CHANNEL: usize = 64;

/// What a client is to the rest of the proxy.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Standing {
    /// It has come to the listener that is only a Sentinel, and never logs in.
    Visitor,
    /// It may yet log in.
    Stranger,
    User,
}

/// One request, and the connection that it has come on.
pub(super) struct Inquiry<'a> {
    pub resolved: Result<&'a Command, Unresolved<'a>>,
    pub request: Request<'a>,
    pub standing: Standing,
    pub client_id: u64,
    pub protocol: &'a mut Protocol,
    pub env: &'a Env<'a>,
}

/// One client's dealings with the Sentinel.
#[derive(Default)]
pub(super) struct Sentinel {
    subscriptions: Vec<(ChannelKind, Box<[u8]>)>,
    has_been_asked: bool,
}

impl Sentinel {
    /// A quick way to know that a user's request is none of its business.
    #[inline]
    pub fn ignores(&self, resolved: Result<&Command, Unresolved<'_>>) -> bool {
        self.subscriptions.is_empty()
            && resolved.is_ok_and(|command| !matches!(command.verb, Verb::Subscribe(_)))
    }

    pub fn has_been_asked(&self) -> bool {
        self.has_been_asked
    }

    #[inline]
    pub fn footprint(&self) -> usize {
        self.subscriptions.capacity() * 2 * LONGEST_CHANNEL
    }

    /// `None` leaves the request to the rest of the proxy.
    pub fn answer(&mut self, inquiry: Inquiry<'_>) -> Option<Value> {
        use ChannelKind::{Pattern, Plain};
        let (request, protocol) = (inquiry.request, *inquiry.protocol);
        let is_listening = !self.subscriptions.is_empty();
        let is_event = |name: &[u8]| match inquiry.standing {
            Standing::Visitor => true,
            // A client that has only forgotten its password must hear of that.
            Standing::Stranger => name == b"*" || is_sentinel_event(name),
            // At the upstream, whoever may publish there could send this client anywhere.
            Standing::User => is_sentinel_event(name),
        };
        let names_only_events = || {
            inquiry.standing == Standing::Visitor || request.args_from(1).all(may_be_sentinel_event)
        };
        let is_for_events =
            || names_only_events() && (is_listening || request.args_from(1).any(is_event));
        match inquiry.resolved.map(|command| command.verb) {
            Ok(Verb::Connection(ConnectionVerb::Quit | ConnectionVerb::Reset)) => {
                self.subscriptions = Vec::new();
                None
            }
            Err(why) if why.is_http(request) => None,
            Ok(Verb::Subscribe(kind @ (Plain | Pattern))) if is_for_events() => {
                self.has_been_asked = true;
                Some(self.subscribe(kind, request, protocol))
            }
            // To confirm it would lose its messages in silence.
            Ok(Verb::Subscribe(_)) if is_listening => Some(Value::error(
                "ERR a connection that is subscribed to a Sentinel's events takes no other channel",
            )),
            Ok(Verb::Unsubscribe(kind @ (Plain | Pattern)))
                if is_listening || inquiry.standing == Standing::Visitor =>
            {
                Some(self.unsubscribe(kind, request, protocol))
            }
            Ok(Verb::Ping) if is_listening => Some(pong(request, protocol == Protocol::Resp2)),
            _ => match SentinelVerb::of(request) {
                Some(verb) if !is_listening || protocol == Protocol::Resp3 => {
                    self.has_been_asked = true;
                    Some(discover(verb, request, inquiry.env))
                }
                _ if is_listening => Some(Value::error(
                    "ERR only (P)SUBSCRIBE / (P)UNSUBSCRIBE / PING / QUIT / RESET are allowed \
                     while subscribed to a Sentinel's events",
                )),
                _ => handshake(inquiry),
            },
        }
    }

    fn subscribe(&mut self, kind: ChannelKind, request: Request<'_>, protocol: Protocol) -> Value {
        if self.subscriptions.len() + request.count() - 1 > MOST_SUBSCRIPTIONS
            || request
                .args_from(1)
                .any(|name| name.len() > LONGEST_CHANNEL)
        {
            return Value::error(format!(
                "ERR the Sentinel takes {MOST_SUBSCRIPTIONS} subscriptions, with names of \
                 {LONGEST_CHANNEL} bytes"
            ));
        }
        let mut replies = Vec::new();
        for name in request.args_from(1) {
            let subscription = (kind, name.into());
            if !self.subscriptions.contains(&subscription) {
                self.subscriptions.push(subscription);
            }
            (self.confirmation(request, Value::bulk(name))).write(protocol, &mut replies);
        }
        Value::Encoded(replies)
    }

    fn unsubscribe(
        &mut self,
        kind: ChannelKind,
        request: Request<'_>,
        protocol: Protocol,
    ) -> Value {
        let held = self.subscriptions.iter().filter(|(held, _)| *held == kind);
        let all = held.filter(|_| request.count() == 1);
        let all: Vec<_> = all.map(|(_, name)| name.clone()).collect();
        let mut replies = Vec::new();
        for name in request.args_from(1).chain(all.iter().map(|name| &name[..])) {
            (self.subscriptions).retain(|held| (held.0, &*held.1) != (kind, name));
            (self.confirmation(request, Value::bulk(name))).write(protocol, &mut replies);
        }
        match replies.is_empty() {
            true => self.confirmation(request, Value::Null),
            false => Value::Encoded(replies),
        }
    }

    fn confirmation(&self, request: Request<'_>, name: Value) -> Value {
        let topic = Value::Bulk(request.arg(0).to_ascii_lowercase());
        Value::Push(vec![topic, name, Value::count(self.subscriptions.len())])
    }
}

fn discover(verb: SentinelVerb, request: Request<'_>, env: &Env<'_>) -> Value {
    let announcement = &env.services().announcement;
    let (host, port) = announcement.address.clone().unwrap_or_default();
    let (id, port) = (env.services().node_id(), port.to_string());
    let describe = |name: &String| {
        let fields = [
            ("name", name.as_str()),
            ("ip", &host),
            ("port", &port),
            ("runid", &id),
            ("flags", "master"),
            ("role-reported", "master"),
            ("config-epoch", "0"),
            ("num-slaves", "0"),
            ("num-other-sentinels", OTHER_SENTINELS),
            ("quorum", "1"),
        ];
        Value::fields(fields.map(|(field, value)| (field, Value::bulk(value))))
    };
    let mut names = announcement.names.iter();
    match (verb, names.find(|name| name.as_bytes() == request.arg(2))) {
        (SentinelVerb::Other, _) => Value::error(
            "ERR unknown subcommand or wrong number of arguments: of SENTINEL the proxy answers \
             GET-MASTER-ADDR-BY-NAME, MASTER, MASTERS, REPLICAS, SENTINELS, CKQUORUM and MYID",
        ),
        (SentinelVerb::Id, _) => Value::bulk(&id),
        (SentinelVerb::Primaries, _) => {
            Value::Array(announcement.names.iter().map(describe).collect())
        }
        (SentinelVerb::Address, None) => Value::NullArray,
        (_, None) => Value::error("ERR No such master with that name"),
        (SentinelVerb::Address, _) => Value::strings([&host, &port]),
        (SentinelVerb::CheckQuorum, _) => Value::Status("OK the proxy needs no quorum"),
        (SentinelVerb::Peers, _) => Value::Array(Vec::new()),
        (SentinelVerb::Primary, Some(name)) => describe(name),
    }
}

/// What clients send to a Sentinel before they ask it anything.
fn handshake(inquiry: Inquiry<'_>) -> Option<Value> {
    let (request, env) = (inquiry.request, inquiry.env);
    let verb = inquiry.resolved.map(|command| command.verb);
    Some(match (verb, inquiry.standing) {
        (_, Standing::User) => return None,
        (Ok(Verb::Connection(ConnectionVerb::Hello)), _) => return hello(inquiry),
        (Ok(Verb::Ping), _) => pong(request, false),
        (Ok(Verb::Client(ClientVerb::SetInfo | ClientVerb::SetName)), _) => Value::OK,
        (Ok(Verb::Client(ClientVerb::Id)), _) => Value::count(inquiry.client_id),
        // Clients try subcommands that few servers have, and take `NOAUTH` for the end.
        (Err(why @ Unresolved::UnknownSubcommand(_)), _) => Value::Error(why.message(request)),
        (_, Standing::Stranger) => return None,
        // A Sentinel's password is no user's, and there is nothing here for it to guard.
        (Ok(Verb::Connection(ConnectionVerb::Auth)), _) => Value::OK,
        (Ok(Verb::Cluster(ClusterVerb::Role)), _) => {
            let names = Value::strings(&env.services().announcement.names);
            Value::Array(vec![Value::bulk("sentinel"), names])
        }
        (Ok(Verb::Server(ServerVerb::Info)), _) => info(env),
        (Ok(_), _) => Value::error("ERR unknown command: this port of the proxy is a Sentinel"),
        (Err(why), _) => Value::Error(why.message(request)),
    })
}

fn hello(inquiry: Inquiry<'_>) -> Option<Value> {
    let request = inquiry.request;
    // A stranger keeps its protocol when it logs in, so the upstream must speak that.
    let has_resp3 = match inquiry.standing {
        Standing::Visitor => true,
        _ if (2..request.count()).any(|index| request.is(index, "auth")) => return None,
        _ => inquiry.env.gateway.facts.load().as_ref()?.has_resp3,
    };
    *inquiry.protocol = match request.get(1).map(parse_integer) {
        None => *inquiry.protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) if has_resp3 => Protocol::Resp3,
        Some(_) => return Some(Value::error("NOPROTO unsupported protocol version")),
    };
    Some(Value::fields([
        ("server", Value::bulk("redis")),
        ("version", Value::bulk(VERSION)),
        ("proto", Value::Integer(*inquiry.protocol as i64)),
        ("id", Value::count(inquiry.client_id)),
        ("mode", Value::bulk("sentinel")),
        ("modules", Value::Array(Vec::new())),
    ]))
}

fn pong(request: Request<'_>, as_subscriber: bool) -> Value {
    match request.get(1) {
        _ if as_subscriber => Value::strings([b"pong", request.arg(1)]),
        Some(word) => Value::bulk(word),
        None => Value::Status("PONG"),
    }
}

fn info(env: &Env<'_>) -> Value {
    let (announcement, id) = (&env.services().announcement, env.services().node_id());
    let (host, port) = announcement.address.clone().unwrap_or_default();
    let mut text = format!(
        "# Server\r\nredis_version:{VERSION}\r\nredis_mode:sentinel\r\nrun_id:{id}\r\n\r\n\
         # Sentinel\r\nsentinel_masters:{}\r\n",
        announcement.names.len()
    );
    for (number, name) in announcement.names.iter().enumerate() {
        text += &format!("master{number}:name={name},status=ok,address={host}:{port},slaves=0\r\n");
    }
    Value::Text(text.into())
}
