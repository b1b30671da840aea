//! The kinds of key, and the forms of their files.

use std::fs;
use std::sync::Arc;

use rcgen::{
    PKCS_ECDSA_P256_SHA256, PKCS_ECDSA_P384_SHA384, PKCS_ECDSA_P521_SHA512, PKCS_ED25519,
    PKCS_RSA_SHA256,
};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use x509_parser::asn1_rs::{Any, FromDer};

use super::made::{Trait::*, *};
use super::{Upstream, listening, whoami};
use crate::support::*;

for_each!([tls_1_2 = "TLSv1.2", tls_1_3 = "TLSv1.3"]: every_kind_works_on_both_ends);

fn every_kind_works_on_both_ends(protocol: &str) {
    let upstream = Upstream::start(&format!("tls-protocols {protocol}\ntls-auth-clients yes"));
    let p_521 = Keyed(&PKCS_ECDSA_P521_SHA512);
    let root = make(&[MarkedCa, Named("root"), p_521], None);
    let usual = make(&[], Some(&root));
    for traits in [
        &[Keyed(&PKCS_RSA_SHA256)][..],
        &[Keyed(&PKCS_ECDSA_P384_SHA384)],
        &[Keyed(&PKCS_ED25519)],
        &[p_521],
        &[p_521, Version1],
    ] {
        let made = make(traits, Some(&root));
        for (servers, proxys) in [(&made, &usual), (&usual, &made)] {
            let builder = (upstream.show(servers, &root))
                .flag("upstream-tls-cert-file", &proxys.files.cert_file)
                .flag("upstream-tls-key-file", &proxys.files.key_file);
            let proxy = listening(builder, servers, &root).start();
            assert_eq!(whoami(&proxy, proxys, &root), "localhost\n", "{traits:?}");
            let reply = Client::connect(&proxy.listeners[1]).call("SET k v");
            match (traits.contains(&p_521), protocol) {
                (true, "TLSv1.2") => reply.fails("P-521 key on either side needs TLS 1.3"),
                _ => reply.is("OK"),
            }
        }
        // Redis reads its old files again when it is given new ones.
        upstream.show(&usual, &root);
    }
}

#[test]
fn a_key_may_be_in_any_usual_form() {
    let (server, root) = (Server::start(Kind::Valkey91), root());
    let client = make(&[], Some(&root));
    for (algorithm, label) in [
        (&PKCS_RSA_SHA256, "RSA PRIVATE KEY"),
        (&PKCS_ECDSA_P256_SHA256, "EC PRIVATE KEY"),
    ] {
        let made = make(&[Keyed(algorithm)], Some(&root));
        let Identity {
            cert_file,
            key_file,
        } = &made.files;
        let der = CertificateDer::from_pem_file(cert_file).unwrap().to_vec();
        let pkcs8 = made.key.serialize_der();
        let bare = Any::from_der(&fields(&pkcs8)[2]).unwrap().1.data.to_vec();
        let both = (pem(label, &bare) + &pem("CERTIFICATE", &der)).into_bytes();
        for (certificate, key) in [(&der, &pkcs8), (&der, &bare), (&both, &both)] {
            fs::write(cert_file, certificate).unwrap();
            fs::write(key_file, key).unwrap();
            let proxy = listening(Proxy::to(&server.address()), &made, &root).start();
            assert_eq!(whoami(&proxy, &client, &root), "localhost\n", "{label}");
        }
    }
}

#[test]
fn sha_1_and_short_rsa_keys_vouch_for_nobody() {
    let file = include_bytes!("weak.pem");
    let all: Vec<_> = CertificateDer::pem_slice_iter(file).flatten().collect();
    let [strong, short, good, with_sha_1, from_short] = &all[..] else {
        panic!("{} certificates", all.len());
    };
    let (server, root) = (Server::start(Kind::Valkey91), root());
    let (served, trusted) = (make(&[], Some(&root)), make(&[], None));
    let authorities = pem("CERTIFICATE", strong) + &pem("CERTIFICATE", short);
    fs::write(&trusted.files.cert_file, authorities).unwrap();
    let proxy = listening(Proxy::to(&server.address()), &served, &trusted).start();
    let is_admitted = |shown: &CertificateDer<'static>| {
        let mut roots = rustls::RootCertStore::empty();
        let root = CertificateDer::from_pem_file(&root.files.cert_file).unwrap();
        roots.add(root).unwrap();
        let key = PrivateKeyDer::from_pem_slice(file).unwrap();
        let provider = rustls::crypto::aws_lc_rs::default_provider();
        let config = rustls::ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_client_auth_cert(vec![shown.clone()], key);
        let mut client = proxy.client().tls(Arc::new(config.unwrap()));
        client.try_call("PING").is_ok()
    };
    assert_eq!(
        [good, with_sha_1, from_short].map(is_admitted),
        [true, false, false]
    );
    proxy.wait_for_log("such as with SHA-1");
    proxy.wait_for_log("RSA of under 2048 bits");
}

#[test]
fn an_rsa_key_has_2048_to_8192_bits() {
    let file = include_bytes!("rsa-test-keys.pem");
    let all: Vec<_> = PrivateKeyDer::pem_slice_iter(file).flatten().collect();
    let [too_short, longest, too_long] = &all[..] else {
        panic!("{} keys", all.len());
    };
    let (upstream, root) = (Upstream::start("tls-auth-clients yes"), root());
    let mut made = make(&[], Some(&root));
    made.key = longest.try_into().unwrap();
    let issuer = rcgen::Issuer::from_params(&root.params, &root.key);
    let certificate = made.params.signed_by(&made.key, &issuer).unwrap();
    fs::write(&made.files.cert_file, certificate.pem()).unwrap();
    let with = |key: &PrivateKeyDer| {
        fs::write(&made.files.key_file, pem("PRIVATE KEY", key.secret_der())).unwrap();
        listening(Proxy::to("unix:none"), &made, &root)
    };
    for key in [too_short, too_long] {
        let log = with(key).refusal();
        assert!(log.contains("use RSA of 2048 to 8192"), "{log}");
    }
    assert_eq!(whoami(&with(longest).start(), &made, &root), "localhost\n");
    let proxy = (upstream.show(&made, &root))
        .flag("upstream-tls-cert-file", &made.files.cert_file)
        .flag("upstream-tls-key-file", &made.files.key_file)
        .start();
    proxy.client().eventually_is("SET k v", "OK");
}
