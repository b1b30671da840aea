//! What a real server lets a mirror user do, the user itself must be allowed to do.

use std::sync::Arc;

use respgate::internals::acl::{MirrorDialect, Peer, Policy, Principal, Settings};
use respgate::internals::catalog::{Catalog, Command, Flags, Reach};
use respgate::internals::resp::OwnedRequest;

use crate::support::*;
use crate::{random, scaled, seeded};

const GUARDS: [&str; 8] = [
    "deny all to del,@hash",
    "deny all to @list on db=0",
    "deny all to write on db=1",
    "deny all to publish on &a*",
    "deny all to all on consumer-group=a",
    "deny all to keys,scan on ~b*",
    "allow all to get,eval_ro on ~*",
    "deny all to delete on ~a*",
];

/// Requests whose keys or access some release finds wrongly.
const TRICKS: [&str; 11] = [
    "HGETEX a PXAT 1 FIELDS 1 f",
    "PFMERGE b",
    "SORT a STORE BY STORE b",
    "SORT a GET b*",
    "GEORADIUS a 0 0 1 km STORE a STORE b",
    "XREADGROUP NOACK GROUP g STREAMS STREAMS b >",
    "BITFIELD a SET u8 0 7 GET u8 0",
    "SET a v GET",
    "SET a v GET\0x",
    "COPY a a REPLACE DB 3",
    "MIGRATE h 1 '' 0 1 AUTH KEYS KEYS b",
];

#[test]
fn a_mirror_on_valkey_9_1_holds_no_more_than_its_user() {
    compare_on(Kind::Valkey91, (9, 1));
}

#[test]
fn a_mirror_on_redis_7_0_holds_no_more_than_its_user() {
    compare_on(Kind::Redis70, (7, 0));
}

#[test]
fn a_mirror_on_redis_6_2_holds_no_more_than_its_user() {
    compare_on(Kind::Redis62, (6, 2));
}

#[test]
#[ignore = "run by scripts/test-other-releases"]
fn a_mirror_on_other_releases_holds_no_more_than_its_user() {
    compare_on(Kind::Valkey90, (9, 0));
    compare_on(Kind::Redis88, (8, 8));
    compare_on(Kind::Redis74, (7, 4));
}

fn compare_on(kind: Kind, version: (u32, u32)) {
    let (server, mut random) = (Server::start(kind), seeded());
    let grammar = Grammar::of(&Server::start(Kind::Valkey91));
    let listed = ["ACL CAT fast", "ACL CAT slow"].map(|request| server.call(request).texts());
    let commands = listed.into_iter().flatten().collect();
    let settings = Settings {
        mirrors: Some(Arc::new(MirrorDialect {
            version,
            commands,
            hides_nodes: false,
        })),
        ..Settings::default()
    };
    let catalog = Arc::new(Catalog::built_in().extended(&server.call("COMMAND").to_json()));
    let (mut mirrored, mut refused) = (0, 0);
    while mirrored < scaled(60) {
        let mut text = format!(
            "user u {} +eval +eval_ro",
            random::user(&mut random).join(" ")
        );
        text.extend(
            GUARDS
                .iter()
                .filter(|_| random.u8(..8) == 0)
                .map(|rule| format!("\n{rule}")),
        );
        let parsed = Policy::parse(text.as_bytes(), "", catalog.clone(), settings.clone());
        let Some(user) = parsed
            .ok()
            .and_then(|p| p.policy.principal(b"u", &Peer::unknown(), b""))
        else {
            continue;
        };
        let script = OwnedRequest::from_args(&[random::pick(&mut random, "eval eval_ro"), "", "0"]);
        let script = script.as_request();
        let permit = user.decide(catalog.resolve(script).unwrap(), script, 0);
        let Some(mirror) = permit.ok().and_then(|permit| permit.mirror().cloned()) else {
            continue;
        };
        mirrored += 1;
        let mut client = server.client();
        client.ok([
            "ACL SETUSER m reset on nopass".words(),
            mirror.rules.clone(),
        ]
        .concat());
        client.ok("AUTH m any");
        // A transaction checks each request, and runs none.
        client.ok("MULTI");
        let requests = (0..400).map(|turn| random::request(&grammar, turn, &mut random).words());
        for words in requests.chain(TRICKS.map(|trick| trick.words())) {
            let request = OwnedRequest::from_args(&words);
            if let Ok(command) = catalog.resolve(request.as_request())
                && !command.flags.contains(Flags::NOSCRIPT)
                && !is_allowed_unfiltered(&user, command, &request)
            {
                let shown = words.join(&b' ').escape_ascii().to_string();
                assert!(
                    client.call(&words).is_error(),
                    "{shown} is open to the mirror of\n{text}"
                );
                refused += 1;
            }
        }
    }
    assert!(refused > 5000);
}

fn is_allowed_unfiltered(user: &Principal, command: &Command, request: &OwnedRequest) -> bool {
    user.decide(command, request.as_request(), 0).is_ok()
        && match command.reach {
            Reach::KeyNames | Reach::ChannelNames => user.sight(command, 0).is_none(),
            _ => true,
        }
}
