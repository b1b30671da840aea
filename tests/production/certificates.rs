//! Certificates as `openssl` makes them by default, and what is said of those that cannot work.

mod chains;
mod keys;
mod made;

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use made::{Trait::*, *};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, SupportedProtocolVersion};

use crate::support::*;

/// Redis 7.0, whose certificate can be changed.
struct Upstream {
    server: Server,
    port: Port,
}

impl Upstream {
    fn start(config: &str) -> Upstream {
        let (authority, port) = (Authority::generate(), Port::reserve());
        let tls = authority.server_config(&authority.issue("redis"), &port);
        let server = Server::with(
            Kind::Redis70,
            &format!("{tls}tls-auth-clients no\n{config}"),
        );
        Upstream { server, port }
    }

    fn show(&self, shown: &Made, trusted: &Made) -> ProxyBuilder {
        let Identity {
            cert_file,
            key_file,
        } = &shown.files;
        self.server.client().ok(format!(
            "CONFIG SET tls-cert-file {} tls-key-file {} tls-ca-cert-file {}",
            cert_file.display(),
            key_file.display(),
            trusted.files.cert_file.display(),
        ));
        Proxy::to(&format!("rediss://localhost:{}", self.port.number))
            .flag("upstream-tls-ca-cert-file", &trusted.files.cert_file)
    }
}

for_each!([tls_1_2 = "TLSv1.2", tls_1_3 = "TLSv1.3"]: usual_certificates_work_on_both_ends);

fn usual_certificates_work_on_both_ends(protocol: &str) {
    let upstream = Upstream::start(&format!("tls-protocols {protocol}\ntls-auth-clients yes"));
    let (root, old_root) = (root(), make(&[Version1, Named("root")], None));
    for (traits, issuer) in [
        (&[MarkedCa][..], None),
        (&[MarkedCa, NoListedNames], None),
        (&[Version1], None),
        (&[], None),
        (&[Version1], Some(&root)),
        (&[Version1], Some(&old_root)),
        (&[NoListedNames], Some(&root)),
        (&[MarkedCa], Some(&root)),
    ] {
        let made = make(traits, issuer);
        let (
            trusted,
            Identity {
                cert_file,
                key_file,
            },
        ) = (issuer.unwrap_or(&made), &made.files);
        let proxy = upstream
            .show(&made, trusted)
            .flag("upstream-tls-cert-file", cert_file)
            .flag("upstream-tls-key-file", key_file);
        let proxy = listening(proxy, &made, trusted).start();
        assert_eq!(whoami(&proxy, &made, trusted), "localhost\n", "{traits:?}");
        Client::connect(&proxy.listeners[1]).ok("SET k v");
    }
}

fn listening(builder: ProxyBuilder, shown: &Made, trusted: &Made) -> ProxyBuilder {
    builder
        .policy(format!("{OPEN}user localhost on +@all"))
        .flag("listen", "tls://127.0.0.1:0,127.0.0.1:0")
        .flag("tls-cert-file", &shown.files.cert_file)
        .flag("tls-key-file", &shown.files.key_file)
        .flag("tls-ca-cert-file", &trusted.files.cert_file)
        .flag("tls-auth-clients-user", "CN")
}

fn whoami(proxy: &Proxy, shown: &Made, trusted: &Made) -> String {
    let address = proxy.address();
    whoami_at(address.strip_prefix("tls://").unwrap(), shown, trusted)
}

fn whoami_at(address: &str, shown: &Made, trusted: &Made) -> String {
    let mut command = redis_cli(address);
    command
        .args(["--tls", "--cacert"])
        .arg(&trusted.files.cert_file);
    command.arg("--cert").arg(&shown.files.cert_file);
    command.arg("--key").arg(&shown.files.key_file);
    run(command.args(["ACL", "WHOAMI"])).stdout
}

#[test]
fn a_flawed_certificate_of_the_upstream_is_refused_with_the_cause() {
    let (upstream, root) = (Upstream::start(""), root());
    let refused = |shown: &Made, trusted: &Made, cause: &str| {
        let proxy = upstream.show(shown, trusted).start();
        proxy.client().fails("SET k v", cause);
        proxy.wait_for_log(cause);
    };
    for (traits, cause) in [
        (&[Version1, Expired][..], "has expired"),
        (&[Version1, Named("other")], "--upstream-tls-server-name"),
        (
            &[Listing("other")],
            r#"is for ["other"], and not for ["localhost"]"#,
        ),
        (&[MarkedCa, Listing("other")], "is for"),
        (&[MarkedCa, Expired], "has expired"),
        (&[Version1, NotYetValid], "is not valid yet"),
        (&[NotYetValid], "is not valid yet"),
        (&[Expired], "has expired"),
        (&[UnknownCriticalExtension], "CriticalExtension"),
        (&[MarkedCa, FOR_CLIENTS], "extendedKeyUsage=serverAuth"),
        (&[MarkedCa, OnlySignsCertificates], "not meant for a server"),
        (&[MarkedCa, UnknownCriticalExtension], "CriticalExtension"),
    ] {
        refused(&make(traits, Some(&root)), &root, cause);
    }
    let expired = make(&[MarkedCa, Expired], None);
    refused(&expired, &expired, "has expired");
    let file = format!(
        "--upstream-tls-ca-cert-file {}",
        root.files.cert_file.display()
    );
    refused(&make(&[MarkedCa], None), &root, &file);

    let constrained = make(&[MarkedCa, ConstrainedTo("other")], None);
    refused(
        &make(&[NoListedNames], Some(&constrained)),
        &constrained,
        "only a common name",
    );
    let (forger, leaf) = (namesake(&root), make(&[], None));
    for (issuer, trusted) in [
        (&forger, &root),
        (&constrained, &constrained),
        (&leaf, &leaf),
        (&expired, &expired),
    ] {
        refused(&make(&[Version1], Some(issuer)), trusted, "version 1");
        refused(&make(&[MarkedCa], Some(issuer)), trusted, "CA:TRUE");
    }
    refused(&make(&[], Some(&leaf)), &leaf, "is no authority");
    refused(&make(&[], Some(&expired)), &expired, "has expired");
    upstream.server.client().is("GET k", "nil");
}

#[test]
fn a_flawed_certificate_of_a_client_is_refused_with_the_cause() {
    let (server, root) = (Server::start(Kind::Valkey91), root());
    let served = make(&[], Some(&root));
    let proxy = listening(Proxy::to(&server.address()), &served, &root).start();
    for (shown, cause) in [
        (make(&[Version1], Some(&namesake(&root))), "version 1"),
        (
            make(&[Version1], None),
            "is not signed by an authority in --tls-ca-cert-file",
        ),
        (make(&[Version1, Expired], Some(&root)), "has expired"),
        (
            make(&[MarkedCa, FOR_SERVERS], Some(&root)),
            "extendedKeyUsage=clientAuth",
        ),
    ] {
        assert_eq!(whoami(&proxy, &shown, &root), "");
        proxy.wait_for_log(cause);
    }
}

/// Each chain starts with the certificate in the CA file, and ends with the client's.
#[test]
fn only_what_may_issue_for_redis_may_issue_for_the_proxy() {
    let chains: [(&[&[Trait]], bool); 17] = [
        (&[&[MarkedCa], &[MarkedCa], &[]], true),
        (&[&[MarkedCa, FOR_CLIENTS], &[]], true),
        (&[&[OnlySignsCertificates], &[]], true),
        (&[&[Version1], &[]], true),
        (&[&[LastCa], &[]], true),
        (&[&[MarkedNoCa]], true),
        (&[&[MarkedNoCa], &[]], false),
        (&[&[], &[]], false),
        (&[&[MarkedNoCa, Expired]], false),
        (&[&[MarkedCa, Expired], &[]], false),
        (&[&[MarkedCa, SignsNoCertificates], &[]], false),
        (&[&[MarkedCa, FOR_SERVERS], &[]], false),
        (&[&[MarkedCa, FOR_SERVERS], &[Version1]], false),
        (&[&[MarkedCa, UnknownCriticalExtension], &[]], false),
        (&[&[LastCa], &[MarkedCa], &[]], false),
        (&[&[MarkedCa], &[MarkedCa, SignsNoCertificates], &[]], false),
        (&[&[MarkedCa], &[OnlySignsCertificates]], false),
    ];
    let (root, upstream) = (root(), Upstream::start("tls-auth-clients yes"));
    let (served, bundle) = (make(&[], Some(&root)), make(&[], None));
    let read = |made: &Made| fs::read_to_string(&made.files.cert_file).unwrap();
    let mut trusted = read(&root);
    let clients = chains.map(|(chain, _)| {
        let mut last = make(chain[0], None);
        trusted += &read(&last);
        let mut shown = String::new();
        for traits in &chain[1..] {
            last = make(traits, Some(&last));
            shown = read(&last) + &shown;
            fs::write(&last.files.cert_file, &shown).unwrap();
        }
        last
    });
    fs::write(&bundle.files.cert_file, trusted).unwrap();
    upstream.show(&served, &bundle);
    let proxy = listening(Proxy::to(&upstream.server.address()), &served, &bundle).start();
    let mut wrong = Vec::new();
    for ((chain, is_good), client) in chains.iter().zip(&clients) {
        let redis = whoami_at(&upstream.port.address(), client, &root);
        assert_eq!(redis == "default\n", *is_good, "Redis: {chain:?}");
        if (whoami(&proxy, client, &root) == "localhost\n") != *is_good {
            wrong.push(format!("{chain:?}"));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn a_version_1_certificate_is_worthless_without_its_key() {
    let (server, root) = (Server::start(Kind::Valkey91), root());
    let (served, shown) = (make(&[], Some(&root)), make(&[Version1], Some(&root)));
    let proxy = listening(Proxy::to(&server.address()), &served, &root).start();
    for version in rustls::ALL_VERSIONS {
        for (holder, is_admitted) in [(&shown, true), (&served, false)] {
            let config = client_config(version, (&shown, holder), &root);
            let reply = proxy.client().tls(config).try_call("PING");
            assert_eq!(reply.is_ok(), is_admitted, "{version:?}: {reply:?}");
        }
    }
}

/// Shows one's certificate, and signs with the other's key. It resumes its sessions.
fn client_config(
    version: &'static SupportedProtocolVersion,
    (shown, holder): (&Made, &Made),
    trusted: &Made,
) -> Arc<ClientConfig> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let read = |made: &Made| CertificateDer::from_pem_file(&made.files.cert_file).unwrap();
    let key = PrivateKeyDer::from_pem_file(&holder.files.key_file).unwrap();
    let key = provider.key_provider.load_private_key(key).unwrap();
    let identity = SingleCertAndKey::from(CertifiedKey::new(vec![read(shown)], key));
    let mut roots = rustls::RootCertStore::empty();
    roots.add(read(trusted)).unwrap();
    let builder = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&[version])
        .unwrap()
        .with_root_certificates(roots);
    Arc::new(builder.with_client_cert_resolver(Arc::new(identity)))
}

#[test]
fn no_session_is_resumed_after_its_certificate_has_expired() {
    let (server, upstream) = (Server::start(Kind::Valkey91), Upstream::start(""));
    let now = || UNIX_EPOCH.elapsed().unwrap().as_secs();
    let (root, end) = (root(), now() + 5);
    let (served, brief) = (make(&[], Some(&root)), make(&[Until(end)], Some(&root)));
    let brief_root = make(&[MarkedCa, Until(end)], None);
    let below_it = make(&[], Some(&brief_root));
    let mut clients = Vec::new();
    for (shown, trusted) in [(&brief, &root), (&below_it, &brief_root)] {
        let proxy = listening(Proxy::to(&server.address()), &served, trusted).start();
        let configs = (rustls::ALL_VERSIONS.iter())
            .map(|version| client_config(version, (shown, shown), &root));
        clients.push((proxy, Vec::from_iter(configs)));
    }
    let dialling = upstream.show(&brief, &root).flag("spare-connections", "0");
    let dialling = dialling.start();
    let successes = || {
        let mut all = vec![!dialling.client().call("WATCH k").is_error()];
        for (proxy, configs) in &clients {
            let ping =
                |config: &Arc<ClientConfig>| proxy.client().tls(config.clone()).try_call("PING");
            all.extend(configs.iter().map(|config| ping(config).is_ok()));
        }
        all
    };
    let (proxy, configs) = &clients[0];
    let mut open = proxy.client().tls(configs[0].clone());
    let was_admitted = open.try_call("PING").is_ok();
    assert!((was_admitted && successes() == [true; 5]) || now() > end);
    eventually("the certificates have expired", || now() > end);
    assert_eq!(successes(), [false; 5]);
    assert_eq!(open.try_call("PING").is_ok(), was_admitted);
}

#[test]
fn the_name_can_be_given_for_the_upstream_and_for_the_store() {
    let (upstream, store, root) = (Upstream::start(""), Upstream::start(""), root());
    let (served, stores) = (
        make(&[Listing("cache.test")], Some(&root)),
        make(&[Version1, Named("Policy store")], Some(&root)),
    );
    let builder = || {
        let builder = upstream.show(&served, &root).policy(OPEN);
        builder
            .flag("upstream-tls-server-name", "cache.test")
            .flag("policy-store", format!("rediss://{}", store.port.address()))
    };
    for shown in [&served, &stores] {
        store.show(shown, &root);
        let log = builder().refusal();
        assert!(log.contains("--policy-store-tls-server-name"), "{log}");
    }
    store.server.client().ok("CONFIG SET tls-auth-clients yes");
    let own = make(&[], Some(&root));
    let proxy = builder()
        .flag("policy-store-tls-server-name", "Policy store")
        .flag("upstream-tls-cert-file", &own.files.cert_file)
        .flag("upstream-tls-key-file", &own.files.key_file)
        .start();
    proxy
        .client()
        .pipeline(&[("SET k v", "OK"), ("ACL SETUSER ann", "OK")]);

    let for_its_host = make(&[], Some(&root));
    let proxy = upstream
        .show(&for_its_host, &root)
        .flag("upstream-tls-server-name", "cache.test");
    proxy.start().client().fails("GET k", "and not for");
}

#[test]
fn an_upstream_that_refuses_the_proxy_is_explained() {
    let (upstream, root) = (Upstream::start("tls-auth-clients yes"), root());
    let (served, stranger) = (make(&[], Some(&root)), make(&[], None));
    let proxy = upstream.show(&served, &root).start();
    proxy.wait_for_log("give --upstream-tls-cert-file");
    let proxy = upstream
        .show(&served, &root)
        .flag("upstream-tls-cert-file", &stranger.files.cert_file)
        .flag("upstream-tls-key-file", &stranger.files.key_file)
        .start();
    let file = stranger.files.cert_file.display();
    proxy.wait_for_log(&format!(
        "refuses the certificate in --upstream-tls-cert-file {file}"
    ));
}

#[test]
fn a_file_that_cannot_be_used_is_named_with_the_mend() {
    let (good, other) = (make(&[Version1], None), make(&[], None));
    let read = |path: &PathBuf| fs::read(path).unwrap();
    let (certificate, key) = (read(&good.files.cert_file), read(&good.files.key_file));
    let block = |label| pem(label, b"\x30\x03abc").into_bytes();
    for (flag, content, mend) in [
        (
            "tls-key-file",
            block("ENCRYPTED PRIVATE KEY"),
            "openssl pkey",
        ),
        ("tls-key-file", block("PRIVATE KEY"), "P-256"),
        (
            "tls-key-file",
            b"\x30\x82\x00\x05\x02\x01\x03\x30\x00".to_vec(),
            "openssl pkcs12",
        ),
        (
            "tls-key-file",
            read(&other.files.key_file),
            "not the certificate's key",
        ),
        ("tls-key-file", certificate.clone(), "but a certificate"),
        ("tls-key-file", key[..100].to_vec(), "cut short"),
        ("tls-cert-file", key.clone(), "but a private key"),
        ("tls-cert-file", block("CERTIFICATE"), "damaged"),
        ("tls-cert-file", block("CERTIFICATE REQUEST"), "a request"),
        (
            "tls-cert-file",
            block("TRUSTED CERTIFICATE"),
            "openssl x509",
        ),
        (
            "tls-cert-file",
            b"\x30\x82\x00\x03\x02\x01\x03".to_vec(),
            "openssl pkcs12",
        ),
        ("tls-ca-cert-file", block("PKCS7"), "openssl pkcs7"),
        (
            "tls-ca-cert-file",
            [certificate.clone(), block("CERTIFICATE")].concat(),
            "certificate 2",
        ),
        ("tls-ca-cert-file", Vec::new(), "empty"),
    ] {
        let builder = Proxy::to("unix:none")
            .file_flag("tls-cert-file", &certificate)
            .file_flag("tls-key-file", &key)
            .file_flag("tls-ca-cert-file", &certificate);
        let path = builder.path(flag);
        fs::write(&path, content).unwrap();
        let log = builder.refusal();
        let start = format!("cannot use --{flag} {}: ", path.display());
        assert!(log.contains(&start) && log.contains(mend), "{mend}: {log}");
    }
}
