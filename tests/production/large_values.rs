//! Large values pass the proxy's buffers by. They must keep their bytes, and their place among
//! the other replies.

use crate::support::*;

const POLICY: &str = "user app on >pw ~t:* &* +@all
user shop on >pw ~t:* &* +@all namespace=shop";
/// Around the sizes at which a value takes another way.
const SIZES: [usize; 7] = [
    5,
    33 << 10,
    65 << 10,
    200 << 10,
    513 << 10,
    MEGABYTE + 1,
    3 << 20,
];

/// No two parts of it are alike, so a piece that is lost, doubled or moved shows.
fn value(size: usize, random: &mut fastrand::Rng) -> Vec<u8> {
    let mut bytes = vec![0; size];
    random.fill(&mut bytes);
    bytes
}

/// Sends everything before it reads anything, so that sockets fill up at random places.
fn exchange_mixed_pipelines(mut client: Client, seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut sizes = SIZES;
    for _ in 0..2 {
        random.shuffle(&mut sizes);
        let (mut requests, mut expected) = (Vec::new(), Vec::new());
        for (index, size) in sizes.into_iter().enumerate() {
            let (key, value) = (format!("t:{seed}:{index}"), value(size, &mut random));
            requests.extend(encode([b"SET", key.as_bytes(), &value]));
            requests.extend(encode(["GET", &key]).repeat(2));
            requests.extend(encode(["STRLEN", &key]));
            requests.extend(encode("GET private"));
            expected.push(value);
        }
        client.write(requests);
        for value in expected {
            assert_eq!(client.read().to_string(), "OK");
            for _ in 0..2 {
                let is_same = client.read() == Reply::Bulk(value.clone().into());
                assert!(is_same, "{} bytes", value.len());
            }
            assert_eq!(client.read(), Reply::Integer(value.len() as i64));
            assert!(client.read().to_string().starts_with("-NOPERM"));
        }
    }
}

fn exchange_side_by_side(connect: impl Fn() -> Client + Sync) {
    std::thread::scope(|scope| {
        for (seed, user) in (1..).zip(["app", "app", "shop"]) {
            let mut client = connect();
            client.ok(["AUTH", user, "pw"]);
            scope.spawn(move || exchange_mixed_pipelines(client, seed));
        }
    });
}

#[test]
fn large_values_keep_their_bytes_and_their_place() {
    let server = Server::start(Kind::Valkey91);
    let proxy = Proxy::to(&server.address()).policy(POLICY).start();
    exchange_side_by_side(|| proxy.client());
}

#[test]
fn they_do_over_a_cluster_and_tls() {
    let (cluster, authority) = (Cluster::start(Kind::Valkey91), Authority::generate());
    let identity = authority.issue("proxy");
    let proxy = Proxy::to(&cluster.url())
        .policy(POLICY)
        .flag("listen", "tls://127.0.0.1:0")
        .flag("tls-cert-file", &identity.cert_file)
        .flag("tls-key-file", &identity.key_file)
        .start();
    exchange_side_by_side(|| proxy.client().tls(authority.client_config(None)));
}

#[test]
fn a_large_reply_that_is_skipped_or_edited_is_not_written_through() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let mut client = proxy.user("shop", "~* +@all namespace=shop");
    let value = value(MEGABYTE, &mut fastrand::Rng::with_seed(1));
    client.is([&b"RPUSH"[..], b"queue", &value], "1");
    client.send_all(["CLIENT REPLY SKIP", "LINDEX queue 0", "LMPOP 1 queue LEFT"]);
    let elements = Reply::Array(vec![Reply::Bulk(value.into())]);
    assert!(client.read() == Reply::Array(vec![Reply::Bulk("queue".into()), elements]));
    client.is("PING", "PONG");
}

#[test]
fn large_requests_that_wait_their_turn_do_not_add_up_to_the_limit() {
    let (_server, proxy) = stack_with(Kind::Valkey91, "--client-query-buffer-limit 1500kb");
    let (mut client, value) = (proxy.client(), "v".repeat(1100 << 10));
    let pair = [encode("SET small v"), encode(["SET", "large", &value])];
    client.write(pair.concat().repeat(10));
    for _ in 0..20 {
        assert_eq!(client.read().to_string(), "OK");
    }
}
