//! A request that a server would answer twice must not shift the replies of other clients.

use crate::support::*;

/// From 7.0 on, servers decode the escapes in a shebang and quote the result in an error as it is.
const TWO_LINE_ERROR: &str = "#!lua \"flags=a\\r\\n+EXTRA\"\nreturn 1";

on_every_upstream!(
    loading_a_script_with_a_malformed_shebang_shifts_no_reply,
    running_a_script_with_a_malformed_shebang_shifts_no_reply,
);

fn loading_a_script_with_a_malformed_shebang_shifts_no_reply(kind: Kind) {
    each_gets_its_own_reply(
        kind,
        TENANT,
        &["SCRIPT", "LOAD", TWO_LINE_ERROR],
        &["GET", "o:k"],
    );
}

fn running_a_script_with_a_malformed_shebang_shifts_no_reply(kind: Kind) {
    let read = ["EVAL", "return redis.call('GET', KEYS[1])", "1", "o:k"];
    let rules = format!("{TENANT} script=*");
    each_gets_its_own_reply(kind, &rules, &["EVAL", TWO_LINE_ERROR, "0"], &read);
}

for_each!([
    list = &["FUNCTION", "LIST", "a\r\n+EXTRA"],
    load = &["FUNCTION", "LOAD", "#!lua \"a\\r\\n+EXTRA\"\nreturn 1"]
]: a_malformed_function_command_shifts_no_reply);

fn a_malformed_function_command_shifts_no_reply(malformed: &[&str]) {
    each_gets_its_own_reply(Kind::Valkey91, "~* +@all", malformed, &["GET", "o:k"]);
}

/// The server is frozen meanwhile, so that the other client's request comes between the tenant's.
fn each_gets_its_own_reply(kind: Kind, rules: &str, malformed: &[&str], read: &[&str]) {
    let (server, proxy) = stack_with(kind, "--workers 1");
    let mut tenant = proxy.user("tenant", rules);
    let mut other = proxy.client();
    other.ok("SET o:k private");
    other.is(read, "private");
    server.freeze();
    tenant.send(malformed);
    other.is_silent();
    other.send(read);
    other.is_silent();
    tenant.send("GET t:k");
    other.is_silent();
    server.thaw();
    tenant.read().fails("ERR");
    let replies = [tenant.read(), other.read()];
    Reply::Array(replies.into()).is("[nil private]");
}
