//! Over TLS, a connection holds one unfinished record besides what is counted.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use rustls::ConnectionTrafficSecrets::Aes256Gcm;
use rustls::crypto::cipher;
use rustls::{ClientConfig, ClientConnection, StreamOwned};

use crate::support::*;

const LIMIT: u64 = 16 << 20;
const CLIENTS: u64 = 400;
const RECORD: u64 = 16 << 10;
const HANDSHAKE: u8 = 22;

type Stream = StreamOwned<ClientConnection, TcpStream>;

fn over_tls(server: &Server, authority: &Authority) -> Proxy {
    let identity = authority.issue("proxy");
    Proxy::to(&server.address())
        .flag("listen", "127.0.0.1:0,tls://127.0.0.1:0")
        .flag("tls-cert-file", &identity.cert_file)
        .flag("tls-key-file", &identity.key_file)
        .flag("maxmemory-clients", LIMIT.to_string())
        .flag("http", "127.0.0.1:0")
        .start()
}

fn connect(proxy: &Proxy, config: &Arc<ClientConfig>) -> Stream {
    let socket = TcpStream::connect(proxy.listeners[1].trim_start_matches("tls://")).unwrap();
    socket.set_nodelay(true).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.set_write_timeout(Some(PATIENCE)).unwrap();
    let session = ClientConnection::new(config.clone(), "localhost".try_into().unwrap());
    let mut stream = Stream::new(session.unwrap(), socket);
    stream.write_all(&encode("PING")).unwrap();
    stream.read_exact(&mut [0; b"+PONG\r\n".len()]).unwrap();
    stream
}

/// By how much the proxy grows, at its peak, if each of many idle clients sends `input` and then all
/// but the last byte of a record. It waits until that is at least `least`.
fn growth(input: &[u8], least: u64) -> u64 {
    let (server, authority) = (Server::start(Kind::Redis70), Authority::generate());
    let (proxy, config) = (over_tls(&server, &authority), authority.client_config(None));
    // HELLO waits until the proxy has loaded the upstream's commands.
    let mut modest = proxy.client().speaking(3);
    let mut crowd: Vec<_> = (0..CLIENTS).map(|_| connect(&proxy, &config)).collect();
    let idle_size = proxy.memory();

    // The proxy may close any of them.
    for stream in &mut crowd {
        if stream
            .write_all(input)
            .and_then(|()| stream.flush())
            .is_ok()
        {
            let (mut plain, mut record) = (stream.conn.writer(), Vec::new());
            plain.write_all(&[b'v'; RECORD as usize]).unwrap();
            stream.conn.write_tls(&mut record).unwrap();
            let _ = stream.sock.write_all(&record[..record.len() - 1]);
        }
        // This keeps the proxy abreast of the crowd.
        modest.is("GET k", "nil");
    }
    let grown = || proxy.peak_memory().saturating_sub(idle_size);
    eventually("the proxy holds what was sent", || grown() >= least);
    grown()
}

#[test]
fn an_unfinished_record_costs_about_its_size() {
    let each = growth(b"", CLIENTS * RECORD / 2) / CLIENTS;
    assert!(each < RECORD * 3 / 2, "{each}");
}

#[test]
fn unfinished_requests_stay_within_the_limit_and_a_record_each() {
    let request = encode(["SET", "k", &"v".repeat(200 << 10)]);
    let grown = growth(&request[..160 << 10], LIMIT / 2);
    assert!(grown < 2 * LIMIT + CLIENTS * RECORD, "{} MiB", grown >> 20);
}

#[test]
fn an_unfinished_message_of_tls_itself_is_counted() {
    let (server, authority) = (Server::start(Kind::Redis70), Authority::generate());
    let (proxy, mut config) = (over_tls(&server, &authority), authority.client_config(None));
    Arc::make_mut(&mut config).enable_secret_extraction = true;
    let Stream { conn, mut sock } = connect(&proxy, &config);
    let (first, Aes256Gcm { key, iv }) = conn.dangerous_extract_secrets().unwrap().tx else {
        panic!("another cipher was chosen");
    };
    let key = LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key.as_ref()).unwrap());
    // A key update that announces 65,535 bytes.
    let message = [&[24, 0, 255, 255][..], &[0; 60_000]].concat();
    for (part, number) in message.chunks(16_000).zip(first..) {
        let mut body = [part, &[HANDSHAKE]].concat();
        let [high, low] = (body.len() as u16 + 16).to_be_bytes();
        let head = [23, 3, 3, high, low];
        let nonce = Nonce::assume_unique_for_key(cipher::Nonce::new(&iv, number).0);
        (key.seal_in_place_append_tag(nonce, Aad::from(head), &mut body)).unwrap();
        sock.write_all(&[&head[..], &body].concat()).unwrap();
    }
    eventually("it counts", || proxy.metric("buffered_bytes") >= 58_000.0);
}
