//! A forbidden database stays out of reach, however its number is written.

use crate::support::*;
use crate::{BROAD, enforcing};

/// Each is 1 once it is cut to 32 bits.
const WRAPPING: [&str; 4] = [
    "-4294967295",
    "4294967297",
    "-9223372036854775807",
    "18446744073709551617",
];

on_every_upstream!(
    swapdb_does_not_wrap_around,
    move_and_copy_do_not_wrap_around,
    swapping_a_database_reads_it,
);

/// One user whom `db=` keeps out of database 1, and one whom a guard rule does.
fn kept_out(kind: Kind) -> (Server, Proxy, [Client; 2]) {
    let (server, proxy) = enforcing(kind, "deny user=guarded to all on db=1");
    fill(&server);
    let granted = proxy.user("granted", &format!("{BROAD} db=0"));
    let guarded = proxy.user("guarded", BROAD);
    (server, proxy, [granted, guarded])
}

fn fill(server: &Server) {
    server.client().pipeline(&[
        ("MSET k own spare own", "OK"),
        ("SELECT 1", "OK"),
        ("SET k secret", "OK"),
    ]);
}

fn swapdb_does_not_wrap_around(kind: Kind) {
    let (_server, _proxy, users) = kept_out(kind);
    for mut user in users {
        for number in WRAPPING {
            for request in [format!("SWAPDB 0 {number}"), format!("SWAPDB {number} 0")] {
                assert!(user.call(&request).is_error(), "{request}");
                user.is("GET k", "own");
            }
        }
    }
}

fn move_and_copy_do_not_wrap_around(kind: Kind) {
    let (server, _proxy, users) = kept_out(kind);
    for mut user in users {
        for number in WRAPPING {
            for request in [
                format!("MOVE spare {number}"),
                format!("COPY spare k DB {number} REPLACE"),
            ] {
                assert!(user.call(&request).is_error(), "{request}");
            }
        }
    }
    (server.client()).pipeline(&[("SELECT 1", "OK"), ("MGET k spare", "[secret nil]")]);
}

fn swapping_a_database_reads_it(kind: Kind) {
    let (server, proxy) = enforcing(kind, "deny user=u to read on db=1");
    fill(&server);
    let mut user = proxy.user("u", BROAD);
    user.fails("SWAPDB 0 1", "NOPERM");
    user.fails("SWAPDB 1 0", "NOPERM");
    user.is("GET k", "own");
    user.ok("SWAPDB 2 3");
}

#[test]
fn a_database_that_does_not_exist_is_denied_like_any_other() {
    let (_server, _proxy, [mut granted, _]) = kept_out(Kind::Valkey91);
    for request in ["MOVE k 99", "COPY k copy DB 99", "SWAPDB 0 99"] {
        granted.fails(request, "NOPERM");
    }
}
