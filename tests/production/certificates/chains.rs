//! Intermediates, and how far the leniency under a CA file goes.

use std::fs;

use super::made::{Trait::*, *};
use super::{Upstream, listening, whoami};
use crate::support::*;

/// Adds `other`'s certificate to the file of `made`'s.
fn followed_by(made: Made, other: &Made) -> Made {
    let [own, other] = [&made, other].map(|one| fs::read(&one.files.cert_file).unwrap());
    fs::write(&made.files.cert_file, [own, other].concat()).unwrap();
    made
}

#[test]
fn an_intermediate_vouches_for_an_unusual_certificate_only_from_the_ca_file() {
    let (upstream, root) = (Upstream::start(""), root());
    let middle = make(&[MarkedCa], Some(&root));
    let below = |traits: &[Trait]| followed_by(make(traits, Some(&middle)), &middle);
    let both = followed_by(followed_by(make(&[], None), &root), &middle);

    let usual = below(&[]);
    let proxy = listening(upstream.show(&usual, &root), &usual, &root).start();
    assert_eq!(whoami(&proxy, &usual, &root), "localhost\n");
    Client::connect(&proxy.listeners[1]).ok("SET k v");
    for (unusual, cause) in [(Version1, "version 1"), (MarkedCa, "CA:TRUE")] {
        let shown = below(&[unusual]);
        let proxy = upstream.show(&shown, &root).start();
        proxy.client().fails("GET k", cause);
        upstream.show(&shown, &both).start().client().ok("SET k v");
    }
}

#[test]
fn a_common_name_counts_only_if_no_authority_around_has_name_constraints() {
    let (upstream, root) = (Upstream::start(""), root());
    let middle = make(&[MarkedCa, ConstrainedTo("localhost")], Some(&root));
    let bystander = make(&[MarkedCa, ConstrainedTo("other")], None);
    let both = followed_by(bystander, &root);
    let below_middle = |traits: &[Trait]| followed_by(make(traits, Some(&middle)), &middle);
    for (shown, trusted, is_good) in [
        (below_middle(&[]), &root, true),
        (below_middle(&[NoListedNames]), &root, false),
        (make(&[], Some(&root)), &both, true),
        (make(&[NoListedNames], Some(&root)), &both, false),
    ] {
        let proxy = upstream.show(&shown, trusted).start();
        match is_good {
            true => proxy.client().ok("SET k v"),
            false => drop(proxy.client().fails("GET k", "only a common name")),
        }
    }
}

#[test]
fn under_the_systems_authorities_only_the_rules_of_the_web_hold() {
    let (upstream, root) = (Upstream::start(""), root());
    let pinned = make(&[MarkedCa], None);
    let start = |shown: &Made, trusted: &Made| {
        upstream.show(shown, trusted);
        let builder = Proxy::to(&format!("rediss://localhost:{}", upstream.port.number));
        (builder.env("SSL_CERT_FILE", trusted.files.cert_file.to_str().unwrap())).start()
    };
    let below = |traits: &[Trait]| make(traits, Some(&root));
    for (shown, trusted, cause) in [
        (&below(&[Version1]), &root, "version 1"),
        (&below(&[MarkedCa]), &root, "CA:TRUE"),
        (&below(&[NoListedNames]), &root, "only a common name"),
        (&pinned, &pinned, "the system's authorities"),
    ] {
        let proxy = start(shown, trusted);
        proxy.client().fails("GET k", cause);
    }
}
