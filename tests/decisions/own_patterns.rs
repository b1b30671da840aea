//! A pattern subscription inside a placeholder's prefix brings no channel from outside the grant.
//! Real servers do the matching.

use bstr::{BString, ByteSlice};
use fastrand::Rng;

use crate::random::{bytes, pick};
use crate::support::*;
use crate::{scaled, seeded};

const ALPHABET: &[u8] = br"aaab::*?[]\^-";
const POLICY: &str = r"role open &${t}:* +@all
role bare &${t}* +@all
role nested &a:${t}:* +@all
role escaped &\*${t}\?* +@all
role suffixed &${t}:*b +@all
role starred &*${t}:* +@all
role ended &${t}:\* +@all
deny all to subscribe on &*bb
";
const ROLES: &str = "open open bare nested escaped suffixed starred ended";

/// A user's role, its value for the placeholder, and whether it has a namespace.
struct Tenant(&'static str, Vec<u8>, bool);

impl Tenant {
    fn new(random: &mut Rng, has_namespace: bool) -> Self {
        let value = [
            &[*random.choice(ALPHABET).unwrap()][..],
            &bytes(random, ALPHABET, 1),
        ]
        .concat();
        Self(pick(random, ROLES), value, has_namespace)
    }

    fn apply(&self, admin: &mut Client) {
        let namespace = if self.2 { "namespace=n" } else { "nonamespace" };
        let rules = format!(
            "ACL SETUSER u on >{PASSWORD} resetroles role={} {namespace}",
            self.0
        );
        admin.ok([rules.words(), vec![[b"attr.t=", &self.1[..]].concat()]].concat());
    }

    fn prefix(&self) -> Vec<u8> {
        let (before, after): (&[u8], &[u8]) = match self.0 {
            "bare" => (b"", b""),
            "nested" => (b"a:", b":"),
            "escaped" => (b"*", b"?"),
            _ => (b"", b":"),
        };
        [before, &self.1, after].concat()
    }

    /// A plain reading of the policy, without any glob.
    fn may_hear(&self, channel: &[u8]) -> bool {
        let rest = channel.strip_prefix(&self.prefix()[..]);
        !channel.ends_with(b"bb")
            && match self.0 {
                "suffixed" => rest.is_some_and(|rest| rest.ends_with(b"b")),
                "starred" => channel.contains_str(self.prefix()),
                "ended" => rest == Some(b"*"),
                _ => rest.is_some(),
            }
    }

    /// Its prefix with some bytes escaped or changed, and a tail.
    fn pattern(&self, random: &mut Rng) -> Vec<u8> {
        let mut pattern = Vec::new();
        for byte in self.prefix() {
            match random.u8(..12) {
                0 => pattern.extend(bytes(random, ALPHABET, 2)),
                1 | 2 => pattern.push(byte),
                _ if byte.is_ascii_alphabetic() => pattern.push(byte),
                _ => pattern.extend([b'\\', byte]),
            }
        }
        [pattern, bytes(random, ALPHABET, 2), bytes(random, b"*", 2)].concat()
    }
}

/// The channels of the messages that have come. `None` if the connection was closed.
fn heard(client: &mut Client, channels: &mut Vec<BString>) -> Option<()> {
    client.try_write(&encode("PING")).ok()?;
    loop {
        match client.try_read().ok()? {
            Reply::Push(words) => channels.push(words[2].bytes().into()),
            _ => return Some(()),
        }
    }
}

for_each!([valkey_9_1 = Kind::Valkey91, redis_6_2 = Kind::Redis62]: no_channel_outside_the_grant_is_delivered);

fn no_channel_outside_the_grant_is_delivered(kind: Kind) {
    let (server, mut random) = (Server::start(kind), seeded());
    let proxy = Proxy::to(&server.address())
        .policy(format!("{OPEN}{POLICY}"))
        .start();
    let (mut admin, mut publisher) = (proxy.client(), server.client());
    let (mut allowed, mut delivered, mut closed) = (0, 0, 0);
    for _ in 0..scaled(50) {
        let has_namespace = random.u8(..4) == 0;
        let [first, second] = [(); 2].map(|()| Tenant::new(&mut random, has_namespace));
        first.apply(&mut admin);
        let mut client = proxy.login("u", PASSWORD).speaking(3);
        let patterns = Vec::from_iter((0..12).map(|_| BString::from(first.pattern(&mut random))));
        for pattern in &patterns {
            allowed += usize::from(!client.call([&b"PSUBSCRIBE"[..], pattern]).is_error());
        }
        // Its mirror gains nothing by the subscription.
        let outside = ["EVAL", "return redis.call('publish', 'outside', 'v')", "0"];
        assert!(proxy.login("u", PASSWORD).call(outside).is_error());

        for tenant in [&first, &second] {
            tenant.apply(&mut admin);
            let publish = |_| {
                let mut start = first.prefix();
                if random.bool() {
                    let at = random.usize(..start.len());
                    start.splice(at..=at, bytes(&mut random, ALPHABET, 2));
                }
                let namespace = if has_namespace && random.u8(..4) > 0 {
                    "n:"
                } else {
                    ""
                };
                let channel = [namespace.into(), start, bytes(&mut random, ALPHABET, 2)].concat();
                [b"PUBLISH".to_vec(), channel, b"v".into()]
            };
            publisher.send_all((0..80).map(publish));
            (0..80).for_each(|_| _ = publisher.read());
            let mut channels = Vec::new();
            closed += usize::from(heard(&mut client, &mut channels).is_none());
            delivered += channels.len();
            let stray = channels.iter().find(|channel| !tenant.may_hear(channel));
            assert_eq!(
                stray,
                None,
                "{} with {:?}: {patterns:?}",
                tenant.0,
                tenant.1.as_bstr()
            );
        }
    }
    assert!(
        allowed > 100 && delivered > 500 && closed > 10,
        "{allowed} {delivered} {closed}"
    );
}
