//! The README's tenant role runs the frameworks that subscribe to patterns.

use crate::assert_has_no_errors;
use crate::framework::{CELERY, Framework, SOCKET_IO};
use crate::support::*;
use crate::twins::{NAMES, run_twins_with};

for_each!([celery = &super::CELERY, socket_io = &super::SOCKET_IO]: copies_with_prefixes_do_not_meet);

fn copies_with_prefixes_do_not_meet(framework: &Framework) {
    let readme = std::fs::read_to_string(repository("README.md")).unwrap();
    let role = readme
        .lines()
        .find(|line| line.starts_with("role tenant "))
        .unwrap();
    let server = Server::start(Kind::Valkey91);
    let proxy = Proxy::to(&server.address())
        .policy(format!("{OPEN}{role}\n"))
        .start();
    for name in NAMES {
        proxy.user(name, &format!("role=tenant attr.tenant={name}"));
    }
    let output = run_twins_with(
        framework,
        NAMES.map(|name| proxy.url(name)),
        &[("USES_PREFIX", "1")],
    );
    let denials = proxy.client().call("ACL LOG");
    assert_has_no_errors(&output.unwrap_or_else(|failure| panic!("{failure}\n{denials}")));
    denials.is("[]");
    assert!(server.calls("psubscribe") > 0);
}
