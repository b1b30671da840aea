//! What the key file may hold at start.

use super::*;

const RSA_2048: &str = include_str!("rsa-public.pem");
const RSA_2047: &str = include_str!("rsa-2047-pkcs1.pem");
const RSA_1024: &str = include_str!("rsa-1024.pem");

#[track_caller]
fn assert_refused(server: &Server, file: impl AsRef<[u8]>, cause: &str) {
    eprintln!("the file: {:?}", bstr::BStr::new(&file));
    let log = with_key(server, file).refusal();
    assert!(log.contains(cause), "{log}");
}

fn without_armor(pem: &str) -> String {
    pem.lines().filter(|line| !line.starts_with('-')).collect()
}

#[test]
fn what_others_can_know_is_never_a_secret() {
    let server = Server::start(Kind::Valkey91);
    let utf16: Vec<_> = (ERROR_PAGE.encode_utf16().flat_map(u16::to_le_bytes)).collect();
    let utf32: Vec<_> = ERROR_PAGE.bytes().flat_map(|b| [b, 0, 0, 0]).collect();
    let files: [(&[u8], &str); _] = [
        (ERROR_PAGE.as_bytes(), "markup"),
        (&utf16, "markup"),
        (&utf32, "markup"),
        (
            b"\xef\xbb\xbf\n<!DOCTYPE html>\n<title>Wartung, bitte sp",
            "markup",
        ),
        (
            b"<p>Le service est momentan\xe9ment indisponible</p>",
            "markup",
        ),
        (b"<Error><Code>AccessDenied</Code></Error>", "markup"),
        (b"<error code=\"503\" reason=\"maintenance\"/>", "markup"),
        (
            b"Warning: <b>no such realm</b> in line 12 of keys.php",
            "markup",
        ),
        (b"https://idp.example/.well-known/jwks.json\n", "URL"),
        (b"\"s3://example-bucket/production/signing-keys\"", "URL"),
        (b"Found. Redirecting to https://idp.example/login", "URL"),
        (
            b"HTTP/1.1 503 Service Unavailable\r\nRetry-After: 5\r\n\r\n",
            "HTTP",
        ),
        (b"/etc/respgate/keys/production-public.pem\n", "path"),
        (b"${RESPGATE_PRODUCTION_SIGNING_SECRET}", "placeholder"),
        (b"<put your secret of 32 bytes or more here>", "placeholder"),
        (br#"[{"error": "too many requests, try again"}]"#, "JSON"),
        (
            b"\x1f\x8b\x08\0\0\0\0\0\0\x03 and then the deflated keys",
            "compressed",
        ),
        (&[0; 64], "NUL"),
    ];
    for (file, cause) in files {
        assert_refused(&server, file, cause);
    }
}

#[test]
fn a_public_key_in_another_form_is_never_a_secret() {
    let server = Server::start(Kind::Valkey91);
    let signer = Signer::new();
    let der = |pem| BASE64_STANDARD.decode(without_armor(pem)).unwrap();
    for file in [
        BASE64_STANDARD.encode(&signer.pem),
        BASE64_STANDARD.encode(jwks(&[&signer.jwk])),
        BASE64_URL_SAFE_NO_PAD.encode(der(RSA_2048)),
        hex::encode(der(RSA_2048)),
        without_armor(RSA_2047),
        format!("\"{}\"", without_armor(RSA_2048)),
        signer.pem.replace("-----", "\u{2014}"),
        format!("keys:\n- kty: EC\n  x: {}", signer.jwk["x"]),
        "idp.example ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIA".into(),
    ] {
        assert_refused(&server, file, "public key");
    }
}

#[test]
fn passphrases_and_random_bytes_are_secrets() {
    let server = Server::start(Kind::Valkey91);
    let secrets: [&[u8]; _] = [
        b"correct horse battery staple, 4 > 3 and 2 < 5",
        b"<k9>#Vq/7:x&Lw]2^pZ!r8@Tn{4$eY;u6*Hb",
        b"<3 is how this passphrase starts, and it ends in ->",
        b"[8w!Jd0$kq]Zr5#Lm2^Xv9&Bt4*Nc7(Hs1)",
        b"/k3Jx9+Qw7Lr2Zt/8Vb5Nc1Hm6Yd4Fg0Ps+Ue3Ai7Oo=",
        b"9f86d081884c7d659a2feaa0c55ad015a3bf4f1b2b0b822cd15d6c15b0f00a08",
        b"1234567890123456789012345678901234567890",
        b"\"a passphrase that was saved with its quotes\"",
        "ein Kennsatz mit Umlauten: \u{e4}\u{f6}\u{fc}, lang genug".as_bytes(),
        b"<a\xff\x00\x9c\x11>\xe0\x07\x81://\xfe\x13\xc8\x02\xaa\x5b\x90\x33\xd1\x7f\x08\xb6\x44\xee\x19\x85\x60\xf3\n",
        b"{\xff\x00\x9c\x11\x3a\xe0\x07\x81\x21\x2f\x77\xfe\x13\xc8\x02\xaa\x5b\x90\x33\xd1\x7f\x08\xb6\x44\xee\x19\x85\x60\xf3\x01 ",
    ];
    for secret in secrets {
        let proxy = with_key(&server, secret).start();
        proxy.login("u", &sign_with_secret(&claims(), secret));
    }
}

#[test]
fn every_key_of_a_pem_bundle_counts() {
    let server = Server::start(Kind::Valkey91);
    let [first, second, stranger] = [(); 3].map(|()| Signer::new());
    let bundle = format!(
        "# current\n{}{}\u{feff}{RSA_2048}\r\nthe next one:\r\n{}",
        first.pem,
        stranger.private_pem,
        second.pem.replace('\n', "\r\n")
    );
    let proxy = with_key(&server, bundle).start();
    for token in [
        &first.token,
        include_str!("rsa-token.txt").trim(),
        &second.token,
    ] {
        proxy.login("u", token);
    }
    (proxy.client()).fails(["AUTH", "u", &stranger.token], "WRONGPASS");
    proxy.wait_for_log("PEM block 2 is not a public key");
}

#[test]
fn a_damaged_block_is_not_passed_over() {
    let server = Server::start(Kind::Valkey91);
    let whole = Signer::new().pem;
    let cut = &RSA_2048[..200];
    assert_refused(&server, format!("{whole}{cut}"), "PEM block 2");
    assert_refused(&server, format!("{cut}\n{whole}"), "PEM block 1");
    assert_refused(&server, format!("{whole}{}", &RSA_2048[3..]), "PEM block 2");
}

#[test]
fn rsa_keys_under_2048_bits_are_refused() {
    let server = Server::start(Kind::Valkey91);
    let zero_padded = [[0; 128], [0xff; 128]].concat();
    for (file, bits) in [
        (RSA_1024.to_owned(), 1024),
        (RSA_2047.to_owned(), 2047),
        (format!("{RSA_2048}{RSA_1024}"), 1024),
        (rsa_jwk(&[0xff; 128]).to_string(), 1024),
        (jwks(&[&rsa_jwk(&[0x7f; 256])]), 2047),
        (jwks(&[&rsa_jwk(&zero_padded)]), 1024),
    ] {
        assert_refused(&server, file, &format!("RSA key of {bits} bits"));
    }
}

#[test]
fn the_numbers_of_an_rsa_key_may_begin_with_zeros() {
    let server = Server::start(Kind::Valkey91);
    let der = BASE64_STANDARD.decode(without_armor(RSA_2048)).unwrap();
    // The modulus has its sign before it, and five bytes of exponent behind.
    let signed = &der[der.len() - 262..der.len() - 5];
    assert_eq!(signed[0], 0);
    for (modulus, exponent) in [(signed, "AQAB"), (&signed[1..], "AAEAAQ")] {
        let mut jwk = rsa_jwk(modulus);
        jwk["e"] = exponent.into();
        let proxy = with_key(&server, jwk.to_string()).start();
        proxy.login("u", include_str!("rsa-token.txt").trim());
    }
}

/// A PEM block with a point on the curve of this object identifier.
fn point_pem(curve: &[u8], point: &[u8]) -> String {
    let der =
        |tag, parts: &[&[u8]]| [vec![tag, parts.concat().len() as u8], parts.concat()].concat();
    let elliptic = der(6, &[b"\x2a\x86\x48\xce\x3d\x02\x01"]);
    let algorithm = der(0x30, &[&elliptic, &der(6, &[curve])]);
    let key = BASE64_STANDARD.encode(der(0x30, &[&algorithm, &der(3, &[&[0], point])]));
    format!("-----BEGIN PUBLIC KEY-----\n{key}\n-----END PUBLIC KEY-----\n")
}

const P256: &[u8] = b"\x2a\x86\x48\xce\x3d\x03\x01\x07";

#[test]
fn a_point_may_be_compressed() {
    let (server, signer) = (Server::start(Kind::Valkey91), Signer::new());
    let part = |name| BASE64_URL_SAFE_NO_PAD.decode(signer.jwk[name].as_str().unwrap());
    let point = [vec![2 + part("y").unwrap()[31] % 2], part("x").unwrap()].concat();
    let proxy = with_key(&server, point_pem(P256, &point)).start();
    proxy.login("u", &signer.token);
}

#[test]
fn a_key_that_could_verify_nothing_is_refused() {
    let server = Server::start(Kind::Valkey91);
    let mut even = rsa_jwk(&[0xff; 256]);
    even["e"] = "Ag".into();
    for (file, cause) in [
        (point_pem(P256, &[4; 65]), "damaged"),
        (even.to_string(), "damaged"),
        (rsa_jwk(&[0xff; 2048]).to_string(), "RSA key of 16384 bits"),
    ] {
        assert_refused(&server, file, cause);
    }
}

#[test]
fn a_jwks_serves_without_its_unfit_keys_and_names_them() {
    let server = Server::start(Kind::Valkey91);
    let signer = Signer::new();
    let (weak, mut misspelt) = (rsa_jwk(&[0xff; 128]), Signer::new().jwk);
    misspelt["use"] = "Sig".into();
    let mut for_encryption = Signer::new().jwk;
    for_encryption["use"] = "enc".into();
    let keys = jwks(&[&weak, &misspelt, &for_encryption, &signer.jwk]);
    let proxy = with_key(&server, keys).start();
    proxy.login("u", &signer.token);
    let log = proxy.log();
    assert!(log.contains("key 1 is an RSA key of 1024 bits"), "{log}");
    assert!(log.contains("key 2 is not meant for"), "{log}");
    assert!(!log.contains("key 3"), "{log}");
}

#[test]
fn a_jwks_without_a_usable_key_is_an_error_at_start() {
    let server = Server::start(Kind::Valkey91);
    let cut_short = json!({"kty": "OKP", "crv": "Ed25519", "x": "AAAA"});
    for file in [jwks(&[]), jwks(&[&cut_short])] {
        assert_refused(&server, file, "no key that can verify");
    }
}

#[test]
fn a_secret_has_at_least_32_bytes_in_a_jwks_too() {
    let server = Server::start(Kind::Valkey91);
    for form in [str::to_owned, |secret: &str| jwks(&[&secret_jwk(secret)])] {
        assert_refused(&server, form(&SECRET[..31]), "shorter than 32 bytes");
        let proxy = with_key(&server, form(&SECRET[..32])).start();
        proxy.login("u", &sign_with_secret(&claims(), &SECRET[..32]));
    }
}

#[test]
fn rsa_keys_end_at_8192_bits_and_curves_before_p_521() {
    let server = Server::start(Kind::Valkey91);
    with_key(&server, rsa_jwk(&[0xff; 1024]).to_string()).start();
    assert_refused(&server, rsa_jwk(&[1; 1025]).to_string(), "8193 bits");
    let p_521 = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P521_SHA512).unwrap();
    let bundle = Signer::new().pem + &p_521.public_key_pem();
    assert_refused(&server, bundle, "PEM block 2 is damaged, or not");
}

#[test]
fn a_certificate_is_passed_over_with_a_warning() {
    let server = Server::start(Kind::Valkey91);
    let (signer, certified) = (Signer::new(), Signer::new());
    let pair = rcgen::KeyPair::from_pem(&certified.private_pem).unwrap();
    let certificate = rcgen::CertificateParams::default().self_signed(&pair);
    let proxy = with_key(&server, certificate.unwrap().pem() + &signer.pem).start();
    proxy.login("u", &signer.token);
    (proxy.client()).fails(["AUTH", "u", &certified.token], "WRONGPASS");
    proxy.wait_for_log("PEM block 1 is not a public key");
}
