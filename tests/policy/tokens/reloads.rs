//! What a change to the key file may do.

use std::fs;

use super::*;

const KEPT: &str = "the previous keys stay in use";
const RELOADED: &str = "reloaded the token keys";
/// No pattern tells this from a passphrase.
const PLAIN_ERROR: &str = "upstream connect error or disconnect before headers";

/// Gives the line of the log that tells what became of the change.
fn outcome_of(proxy: &Proxy, change: impl FnOnce()) -> String {
    let before = proxy.stderr().len();
    change();
    wait_for("the key file is read again", || {
        let log = proxy.stderr();
        let is_outcome = |line: &&str| line.contains(KEPT) || line.contains(RELOADED);
        log[before..].lines().find(is_outcome).map(str::to_owned)
    })
}

#[track_caller]
fn replace_keys(proxy: &Proxy, file: &str, expected: &str) -> String {
    let draft = proxy.path("draft");
    fs::write(&draft, file).unwrap();
    let line = outcome_of(proxy, || fs::rename(draft, proxy.path("jwt-key")).unwrap());
    assert!(line.contains(expected), "{file}: {line}");
    line
}

fn accepts(proxy: &Proxy, token: &str) -> bool {
    !proxy.client().call(["AUTH", "u", token]).is_error()
}

fn accepts_secret(proxy: &Proxy, secret: &str) -> bool {
    accepts(proxy, &sign_with_secret(&claims(), secret))
}

#[test]
fn public_keys_never_become_a_secret() {
    let server = Server::start(Kind::Valkey91);
    let signer = Signer::new();
    let proxy = with_key(&server, jwks(&[&signer.jwk])).start();
    for (file, secret, cause) in [
        (ERROR_PAGE, ERROR_PAGE, "markup"),
        (PLAIN_ERROR, PLAIN_ERROR, "restart"),
        (
            &jwks(&[&signer.jwk, &secret_jwk(SECRET)]),
            SECRET,
            "restart",
        ),
    ] {
        assert!(replace_keys(&proxy, file, KEPT).contains(cause));
        assert!(!accepts_secret(&proxy, secret));
        assert!(accepts(&proxy, &signer.token));
    }
}

#[test]
fn an_empty_jwks_does_not_clear_the_way_for_a_secret() {
    let server = Server::start(Kind::Valkey91);
    let proxy = with_key(&server, Signer::new().pem).start();
    replace_keys(&proxy, &jwks(&[]), RELOADED);
    for file in [SECRET, &jwks(&[&secret_jwk(SECRET)])] {
        replace_keys(&proxy, file, KEPT);
        assert!(!accepts_secret(&proxy, SECRET));
    }
}

#[test]
fn a_secret_gives_way_to_another_and_for_good_to_public_keys() {
    let server = Server::start(Kind::Valkey91);
    let (next, signer) = (SECRET.to_uppercase(), Signer::new());
    let proxy = with_key(&server, SECRET).start();
    replace_keys(&proxy, &next, RELOADED);
    assert!(accepts_secret(&proxy, &next) && !accepts_secret(&proxy, SECRET));
    replace_keys(&proxy, &signer.pem, RELOADED);
    replace_keys(&proxy, SECRET, KEPT);
    assert!(accepts(&proxy, &signer.token) && !accepts_secret(&proxy, SECRET));
}

#[test]
fn a_jwks_of_secrets_rotates_but_never_becomes_bare_text() {
    let server = Server::start(Kind::Valkey91);
    let next = SECRET.to_uppercase();
    let proxy = with_key(&server, jwks(&[&secret_jwk(SECRET)])).start();
    replace_keys(&proxy, &jwks(&[&secret_jwk(&next)]), RELOADED);
    replace_keys(&proxy, PLAIN_ERROR, KEPT);
    assert!(accepts_secret(&proxy, &next) && !accepts_secret(&proxy, PLAIN_ERROR));
}

#[test]
fn a_jwks_without_a_usable_key_withdraws_every_key() {
    let server = Server::start(Kind::Valkey91);
    let signer = Signer::new();
    let proxy = with_key(&server, &signer.pem).start();
    for file in [jwks(&[]), jwks(&[&rsa_jwk(&[0xff; 128])])] {
        replace_keys(&proxy, &file, "no token is accepted");
        assert!(!accepts(&proxy, &signer.token));
        proxy.login("u", "password");
        replace_keys(&proxy, &jwks(&[&signer.jwk]), RELOADED);
        assert!(accepts(&proxy, &signer.token));
    }
}

#[test]
fn an_unreadable_file_leaves_the_keys_and_the_log_says_why() {
    let server = Server::start(Kind::Valkey91);
    let signer = Signer::new();
    let proxy = with_key(&server, &signer.pem).start();
    for (file, cause) in [
        ("", "empty"),
        (r#"{"keys": [{"kty": "#, "not valid JSON"),
        (r#"{"keys": [{},]}"#, "trailing comma at line 1"),
        (r#"{"error": "too many requests"}"#, "not a JWKS"),
        (include_str!("rsa-1024.pem"), "1024 bits"),
    ] {
        let line = replace_keys(&proxy, file, KEPT);
        assert!(line.contains(cause), "{line}");
        assert!(accepts(&proxy, &signer.token));
    }
    let line = outcome_of(&proxy, || fs::remove_file(proxy.path("jwt-key")).unwrap());
    assert!(line.contains("No such file"), "{line}");
    assert!(accepts(&proxy, &signer.token));
}
