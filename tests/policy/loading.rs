//! Rules whose meaning depends on a setting, or on the upstream.

use crate::support::*;
use crate::{enforcing, proxy_with};

for_each!([load = "ACL LOAD", save = "ACL SAVE"]: a_new_default_for_channels_counts_from_the_next);

fn a_new_default_for_channels_counts_from_the_next(request: &str) {
    let (_server, proxy) = enforcing("");
    let publishes_once_added = |user: &str| {
        let text = std::fs::read_to_string(proxy.policy_path()).unwrap();
        proxy.write_policy(format!("{text}user {user} on nopass +publish\n"));
        let mut client = proxy.client();
        client.eventually_is(["AUTH", user, "any"], "OK");
        !client.call("PUBLISH c m").is_error()
    };
    let mut admin = proxy.client();
    admin.ok("CONFIG SET acl-pubsub-default allchannels");
    assert!(!publishes_once_added("early"));
    admin.ok(request);
    assert!(publishes_once_added("late"));
}

#[test]
fn setuser_takes_a_modules_command_only_once_the_upstream_reports_it() {
    let (line, request) = ("user filed +graph.query", "ACL SETUSER u +graph.query");
    let (_server, proxy) = enforcing(line);
    proxy.client().fails(request, "Unknown command");

    let module = tool("falkordb.so");
    let config = format!("loadmodule {} THREAD_COUNT 1", module.display());
    let server = Server::with(Kind::Redis82, &config);
    let proxy = proxy_with(&server, line).start();
    proxy.client().eventually_is(request, "OK");
}
