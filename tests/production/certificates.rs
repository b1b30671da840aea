//! Certificates as `openssl` makes them by default, and what is said of those that cannot work.

use std::fs;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use base64::prelude::*;
use rcgen::*;
use tempfile::TempDir;
use x509_parser::asn1_rs::{Any, FromDer};

use crate::support::*;

/// A certificate and its key, in files.
struct Made {
    params: CertificateParams,
    key: KeyPair,
    files: Identity,
    _folder: TempDir,
}

/// How a certificate differs from a good one for `localhost`.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Trait {
    Version1,
    MarkedCa,
    NoListedNames,
    Named(&'static str),
    Listing(&'static str),
    Expired,
    OnlyFor(&'static ExtendedKeyUsagePurpose),
    OnlySignsCertificates,
    SignsNoCertificates,
    MarkedNoCa,
    LastCa,
    ConstrainedTo(&'static str),
    UnknownCriticalExtension,
}
use Trait::*;

const FOR_CLIENTS: Trait = OnlyFor(&ExtendedKeyUsagePurpose::ClientAuth);
const FOR_SERVERS: Trait = OnlyFor(&ExtendedKeyUsagePurpose::ServerAuth);

/// Without an issuer it is self-signed.
fn make(traits: &[Trait], issuer: Option<&Made>) -> Made {
    let mut params = CertificateParams::new(["localhost".to_owned()]).unwrap();
    params
        .distinguished_name
        .push(DnType::CommonName, "localhost");
    static SERIAL: AtomicUsize = AtomicUsize::new(0);
    let unit = SERIAL.fetch_add(1, Relaxed).to_string();
    params
        .distinguished_name
        .push(DnType::OrganizationalUnitName, unit);
    for one in traits {
        match *one {
            Version1 | NoListedNames => params.subject_alt_names.clear(),
            MarkedCa => params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained),
            Named(name) => params.distinguished_name.push(DnType::CommonName, name),
            Listing(name) => {
                params.subject_alt_names = vec![SanType::DnsName(name.try_into().unwrap())]
            }
            Expired => params.not_after = date_time_ymd(2001, 1, 1),
            OnlyFor(purpose) => params.extended_key_usages = vec![purpose.clone()],
            OnlySignsCertificates => params.key_usages = vec![KeyUsagePurpose::KeyCertSign],
            SignsNoCertificates => params.key_usages = vec![KeyUsagePurpose::DigitalSignature],
            MarkedNoCa => params.is_ca = IsCa::ExplicitNoCa,
            LastCa => params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0)),
            ConstrainedTo(name) => {
                params.name_constraints = Some(NameConstraints {
                    permitted_subtrees: vec![GeneralSubtree::DnsName(name.into())],
                    excluded_subtrees: Vec::new(),
                })
            }
            UnknownCriticalExtension => {
                let mut extension = CustomExtension::from_oid_content(&[1, 2, 3, 4], vec![5, 0]);
                extension.set_criticality(true);
                params.custom_extensions.push(extension);
            }
        }
    }
    let key = KeyPair::generate().unwrap();
    let (issuer, signer) = issuer.map_or((&params, &key), |made| (&made.params, &made.key));
    let certificate = params.signed_by(&key, &Issuer::from_params(issuer, signer));
    let mut der = certificate.unwrap().der().to_vec();
    if traits.contains(&Version1) {
        der = as_version_1(&der, signer);
    }
    let folder = TempDir::new().unwrap();
    let files = Identity {
        cert_file: folder.path().join("made.crt"),
        key_file: folder.path().join("made.key"),
    };
    fs::write(&files.cert_file, pem("CERTIFICATE", &der)).unwrap();
    fs::write(&files.key_file, key.serialize_pem()).unwrap();
    Made {
        params,
        key,
        files,
        _folder: folder,
    }
}

fn pem(label: &str, der: &[u8]) -> String {
    let text = BASE64_STANDARD.encode(der);
    let lines: Vec<_> = text
        .as_bytes()
        .chunks(64)
        .map(String::from_utf8_lossy)
        .collect();
    format!(
        "-----BEGIN {label}-----\n{}\n-----END {label}-----\n",
        lines.join("\n")
    )
}

/// Leaves out the version and the extensions, and signs again.
fn as_version_1(der: &[u8], signer: &KeyPair) -> Vec<u8> {
    let fields = |sequence: &[u8]| {
        let (mut rest, mut fields) = (Any::from_der(sequence).unwrap().1.data, Vec::new());
        while let Ok((after, _)) = Any::from_der(rest) {
            fields.push(rest[..rest.len() - after.len()].to_vec());
            rest = after;
        }
        fields
    };
    let wrap = |tag: u8, content: Vec<u8>| match (content.len() as u16).to_be_bytes() {
        [0, length @ ..0x80] => [vec![tag, length], content].concat(),
        [0, length] => [vec![tag, 0x81, length], content].concat(),
        [high, low] => [vec![tag, 0x82, high, low], content].concat(),
    };
    let outer = fields(der);
    let body = wrap(0x30, fields(&outer[0])[1..7].concat());
    let signature = wrap(0x03, [vec![0], signer.sign(&body).unwrap()].concat());
    wrap(0x30, [body, outer[1].clone(), signature].concat())
}

fn root() -> Made {
    make(&[MarkedCa, Named("root")], None)
}

/// Has the name of `real`, and another key.
fn namesake(real: &Made) -> Made {
    Made {
        params: real.params.clone(),
        ..root()
    }
}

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
    use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
    use rustls::sign::{CertifiedKey, SingleCertAndKey};
    use std::sync::Arc;

    let (server, root) = (Server::start(Kind::Valkey91), root());
    let (served, shown) = (make(&[], Some(&root)), make(&[Version1], Some(&root)));
    let proxy = listening(Proxy::to(&server.address()), &served, &root).start();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let read = |made: &Made| CertificateDer::from_pem_file(&made.files.cert_file).unwrap();
    for version in rustls::ALL_VERSIONS {
        for (holder, is_admitted) in [(&shown, true), (&served, false)] {
            let key = PrivateKeyDer::from_pem_file(&holder.files.key_file).unwrap();
            let key = provider.key_provider.load_private_key(key).unwrap();
            let identity = SingleCertAndKey::from(CertifiedKey::new(vec![read(&shown)], key));
            let mut roots = rustls::RootCertStore::empty();
            roots.add(read(&root)).unwrap();
            let config = rustls::ClientConfig::builder_with_provider(provider.clone())
                .with_protocol_versions(&[version])
                .unwrap()
                .with_root_certificates(roots)
                .with_client_cert_resolver(Arc::new(identity));
            let reply = proxy.client().tls(Arc::new(config)).try_call("PING");
            assert_eq!(reply.is_ok(), is_admitted, "{version:?}: {reply:?}");
        }
    }
}

#[test]
fn the_name_can_be_given_for_the_upstream_and_for_the_store() {
    let (upstream, store, root) = (Upstream::start(""), Upstream::start(""), root());
    let (served, stores) = (
        make(&[Listing("cache.test")], Some(&root)),
        make(&[Version1, Named("Policy store")], Some(&root)),
    );
    store.show(&stores, &root);
    let builder = || {
        let builder = upstream.show(&served, &root).policy(OPEN);
        builder
            .flag("upstream-tls-server-name", "cache.test")
            .flag("policy-store", format!("rediss://{}", store.port.address()))
    };
    let log = builder().refusal();
    assert!(log.contains("--policy-store-tls-server-name"), "{log}");
    let proxy = builder()
        .flag("policy-store-tls-server-name", "Policy store")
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
