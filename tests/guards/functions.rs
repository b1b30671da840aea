//! A vetted function is trusted by name, so a user who gains by that may not redefine it.

use crate::support::*;
use crate::{BROAD, proxy_with};

for_each!([strict = "strict", redis = "redis"]: a_restricted_user_cannot_replace_a_vetted_function);

fn library(body: &str) -> String {
    format!("#!lua name=lib\nredis.register_function('f', function() return {body} end)")
}

fn a_restricted_user_cannot_replace_a_vetted_function(isolation: &str) {
    let server = Server::start(Kind::Redis70);
    let lines = "deny user=guarded to read on ~s:*\nrole caller ~* +fcall function=f";
    let proxy = proxy_with(&server, lines)
        .flag("isolation", isolation)
        .start();
    let (vetted, prying) = (library("'vetted'"), library("redis.call('GET', 's:k')"));
    let mut direct = server.client();
    direct.ok("SET s:k secret");
    direct.is(["FUNCTION", "LOAD", &prying], "lib");
    let dump = direct.call("FUNCTION DUMP");
    direct.is(["FUNCTION", "LOAD", "REPLACE", &vetted], "lib");

    for (name, rules) in [
        ("guarded", "~* &* +@all function=f"),
        ("by-keys", &format!("{TENANT} function=f")),
        ("by-commands", &format!("{BROAD} function=f")),
        ("by-channels", "~* &t:* +@all function=f"),
        ("by-database", "~* &* +@all db=0 function=f"),
        ("through-a-role", &format!("{BROAD} role=caller")),
    ] {
        eprintln!("as {name}");
        let mut user = proxy.user(name, rules);
        user.fails(["FUNCTION", "LOAD", "REPLACE", &prying], "NOPERM");
        user.fails(
            [b"FUNCTION", &b"RESTORE"[..], dump.bytes(), b"REPLACE"],
            "NOPERM",
        );
        user.is("FCALL f 0", "vetted");
    }
    let mut unrestricted = proxy.user("unrestricted", "~* &* +@all function=f");
    unrestricted.is(["FUNCTION", "LOAD", "REPLACE", &prying], "lib");
}
