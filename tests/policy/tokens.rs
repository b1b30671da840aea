//! Signed tokens in place of passwords.

mod key_files;
mod reloads;

use base64::prelude::*;
use jsonwebtoken::{Algorithm, EncodingKey, Header, get_current_timestamp as now};
use serde_json::{Value, json};

use crate::support::*;
use crate::{FULL, proxy_with};

const SECRET: &str = "a secret of more than thirty-two bytes";
const ERROR_PAGE: &str = "<html><body><h1>502 Bad Gateway</h1></body></html>";

fn with_key(server: &Server, key: impl AsRef<[u8]>) -> ProxyBuilder {
    let lines = "user u on jwt >password ~* +@all\nuser plain on >password";
    proxy_with(server, &format!("{lines}\nuser other {FULL}")).file_flag("jwt-key", key)
}

fn sign(header: &Header, claims: &Value, key: &EncodingKey) -> String {
    jsonwebtoken::encode(header, claims, key).unwrap()
}

fn sign_with_secret(claims: &Value, secret: impl AsRef<[u8]>) -> String {
    sign(
        &Header::default(),
        claims,
        &EncodingKey::from_secret(secret.as_ref()).unwrap(),
    )
}

fn claims() -> Value {
    json!({"sub": "u", "exp": now() + 600, "iss": "idp", "aud": ["other", "cache"]})
}

/// A new P-256 key, and a token that it has signed.
struct Signer {
    pem: String,
    private_pem: String,
    jwk: Value,
    token: String,
}

impl Signer {
    fn new() -> Self {
        let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        let private_pem = pair.serialize_pem();
        let key = EncodingKey::from_ec_pem(private_pem.as_bytes()).unwrap();
        let (x, y) = pair.public_key_raw()[1..].split_at(32);
        let [x, y] = [x, y].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part));
        Self {
            pem: pair.public_key_pem(),
            private_pem,
            jwk: json!({"kty": "EC", "crv": "P-256", "x": x, "y": y}),
            token: sign(&Header::new(Algorithm::ES256), &claims(), &key),
        }
    }
}

fn jwks(keys: &[&Value]) -> String {
    json!({"keys": keys}).to_string()
}

fn secret_jwk(secret: &str) -> Value {
    json!({"kty": "oct", "k": BASE64_URL_SAFE_NO_PAD.encode(secret)})
}

fn rsa_jwk(modulus: &[u8]) -> Value {
    json!({"kty": "RSA", "e": "AQAB", "n": BASE64_URL_SAFE_NO_PAD.encode(modulus)})
}

#[test]
fn every_claim_is_checked() {
    let server = Server::start(Kind::Redis50);
    let builder = with_key(&server, format!("{SECRET}\r\n"));
    let proxy = builder
        .flag("jwt-issuer", "idp")
        .flag("jwt-audience", "cache")
        .start();
    let token = sign_with_secret(&claims(), SECRET);
    proxy.login("u", &token).ok("SET k v");
    proxy.login("u", "password").ok("SET k v");

    let mut client = proxy.client();
    for (claim, value) in [
        ("sub", json!("other")),
        ("exp", json!(now() - 1)),
        ("exp", json!(1e300)),
        // Within the minute of leeway that is usual elsewhere.
        ("nbf", json!(now() + 55)),
        ("iss", json!("another")),
        ("aud", json!("another")),
    ] {
        let mut claims = claims();
        claims[claim] = value;
        client.fails(
            ["AUTH", "u", &sign_with_secret(&claims, SECRET)],
            "WRONGPASS",
        );
        if claim != "nbf" {
            claims.as_object_mut().unwrap().remove(claim);
            client.fails(
                ["AUTH", "u", &sign_with_secret(&claims, SECRET)],
                "WRONGPASS",
            );
        }
    }
    let without_rule = sign_with_secret(
        &json!({"sub": "plain", "exp": now() + 600, "iss": "idp", "aud": "cache"}),
        SECRET,
    );
    client.fails(["AUTH", "plain", &without_rule], "WRONGPASS");
    client.fails(
        ["AUTH", "u", &sign_with_secret(&claims(), &SECRET[1..])],
        "WRONGPASS",
    );
    assert!(!proxy.log().contains(&token));
}

#[test]
fn the_key_decides_the_algorithm() {
    let server = Server::start(Kind::Valkey91);
    for (kind, algorithm) in [
        (&rcgen::PKCS_ECDSA_P256_SHA256, Algorithm::ES256),
        (&rcgen::PKCS_ECDSA_P384_SHA384, Algorithm::ES384),
        (&rcgen::PKCS_ED25519, Algorithm::EdDSA),
    ] {
        let pair = rcgen::KeyPair::generate_for(kind).unwrap();
        let (public, private) = (pair.public_key_pem(), pair.serialize_pem());
        let key = EncodingKey::from_ec_pem(private.as_bytes())
            .or_else(|_| EncodingKey::from_ed_pem(private.as_bytes()));
        let proxy = with_key(&server, format!("\u{feff}{public}")).start();
        proxy
            .login(
                "u",
                &sign(&Header::new(algorithm), &claims(), &key.unwrap()),
            )
            .ok("SET k v");

        let [header, body] = [json!({"alg": "none"}), claims()]
            .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()));
        for forged in [
            sign_with_secret(&claims(), public.trim()),
            format!("{header}.{body}."),
        ] {
            proxy.client().fails(["AUTH", "u", &forged], "WRONGPASS");
        }
        let bare: String = public
            .lines()
            .filter(|line| !line.starts_with('-'))
            .collect();
        for unfit in [private, bare] {
            assert!(with_key(&server, unfit).refusal().contains("public key"));
        }
    }
    assert!(
        with_key(&server, "short")
            .refusal()
            .contains("shorter than 32 bytes")
    );
}

/// The token was signed by OpenSSL, with a key that was then thrown away.
#[test]
fn an_rsa_key_verifies_another_programs_token() {
    let server = Server::start(Kind::Valkey91);
    let proxy = with_key(&server, include_str!("tokens/rsa-public.pem")).start();
    let token = include_str!("tokens/rsa-token.txt").trim();
    proxy.login("u", token).ok("SET k v");
    proxy
        .client()
        .fails(["AUTH", "u", &token[..token.len() - 4]], "WRONGPASS");
}

#[test]
fn a_jwks_picks_the_key_by_its_id_and_holds_it_to_its_algorithm() {
    let server = Server::start(Kind::Valkey91);
    let secret = BASE64_URL_SAFE_NO_PAD.encode(SECRET);
    let keys =
        json!({"keys": [{"kty": "new"}, {"kty": "oct", "kid": "a", "alg": "HS256", "k": secret}]});
    let proxy = with_key(&server, keys.to_string()).start();
    for (id, algorithm, reply) in [
        ("a", Algorithm::HS256, "OK"),
        ("b", Algorithm::HS256, "-WRONGPASS"),
        ("a", Algorithm::HS384, "-WRONGPASS"),
    ] {
        let mut header = Header::new(algorithm);
        header.kid = Some(id.into());
        let token = sign(
            &header,
            &claims(),
            &EncodingKey::from_secret(SECRET.as_bytes()).unwrap(),
        );
        proxy
            .client()
            .pipeline(&[(&format!("AUTH u {token}"), reply)]);
    }
}

#[test]
fn a_connection_ends_with_its_token_unless_it_logs_in_again() {
    let server = Server::start(Kind::Valkey91);
    let proxy = with_key(&server, SECRET).start();
    let brief = sign_with_secret(&json!({"sub": "u", "exp": now() + 4}), SECRET);
    let (mut renewed, mut lapsed) = (proxy.login("u", &brief), proxy.login("u", &brief));
    renewed.ok(["AUTH", "u", &sign_with_secret(&claims(), SECRET)]);
    lapsed.is_closed();
    renewed.is("PING", "PONG");
}

#[test]
fn a_jwk_that_is_not_for_verifying_is_passed_over() {
    let server = Server::start(Kind::Valkey91);
    let secret = BASE64_URL_SAFE_NO_PAD.encode(SECRET);
    let jwk = |field: &str, value: Value| json!({"kty": "oct", "k": secret, field: value});
    for key in [
        jwk("key_ops", json!(["encrypt", "decrypt"])),
        jwk("use", json!("enc")),
        jwk("alg", json!("RS256")),
    ] {
        let log = with_key(&server, key.to_string()).refusal();
        assert!(log.contains("no key that can verify"), "{log}");
    }
    let key = jwk("key_ops", json!(["sign", "verify"]));
    let proxy = with_key(&server, key.to_string()).start();
    proxy.login("u", &sign_with_secret(&claims(), SECRET));
}
