//! Listings of a large policy, which are sent in parts, and saving it.

use crate::start_with;
use crate::support::*;

const USERS: usize = 3000;

fn name(number: usize) -> String {
    format!("{number:060}")
}

fn many_users() -> String {
    let users = (0..USERS).map(|n| format!("user {} role=r\n", name(n)));
    format!("{OPEN}role r +get\n{}", String::from_iter(users))
}

in_both_protocols!(long_listings_are_whole_and_in_their_turn);

fn long_listings_are_whole_and_in_their_turn(protocol: u8) {
    let (_server, proxy) = start_with(|proxy| proxy.policy(many_users()));
    let mut admin = proxy.client().speaking(protocol);
    let holders = Vec::from_iter((0..USERS).map(name));
    let everyone = [&holders[..], &["default".into()]].concat();
    admin.send_all([
        "INCR n",
        "ACL USERS",
        "INCR n",
        "ACL GETROLE r",
        "ACL LIST",
        "ACL STATS",
    ]);
    admin.read().is("1");
    assert_eq!(admin.read().texts(), everyone);
    admin.read().is("2");
    assert_eq!(admin.read().field("users").texts(), holders);
    let lines = admin.read().texts();
    assert!(lines[0].starts_with("role r "));
    assert!(
        lines[1..]
            .iter()
            .map(|line| line.split(' ').nth(1).unwrap())
            .eq(&everyone)
    );
    let stats = admin.read();
    stats.field(&name(USERS - 1)).field("clients").is("0");
    stats.field("default").field("clients").is("1");

    let queued = [
        "INCR n",
        "ACL USERS",
        "ACL SETUSER z",
        "ACL USERS",
        "INCR n",
    ];
    let replies = admin.transaction(&queued);
    let [first, before, _, after, last] = replies.items() else {
        panic!("{} replies", replies.items().len());
    };
    assert_eq!((first.integer(), last.integer()), (3, 4));
    assert_eq!((before.texts(), after.items().len()), (everyone, USERS + 2));

    admin.send_all(["CLIENT REPLY SKIP", "ACL LIST"]);
    admin.is("INCR n", "5");
}

#[test]
fn no_push_lands_inside_a_listing() {
    const MESSAGES: usize = 300;
    let (server, proxy) = start_with(|proxy| proxy.policy(many_users()));
    let (mut admin, mut publisher) = (proxy.client().speaking(3), server.client());
    admin.call("SUBSCRIBE news");
    admin.send_all(["ACL LIST"; 5]);
    (0..MESSAGES).for_each(|n| publisher.is(format!("PUBLISH news {n}"), "1"));
    let (mut listings, mut messages) = (0, 0);
    while (listings, messages) != (5, MESSAGES) {
        match &admin.read().texts()[..] {
            [_, _, number] => {
                assert_eq!(*number, messages.to_string());
                messages += 1;
            }
            lines => {
                assert!(lines.len() == USERS + 2 && lines[USERS + 1].starts_with("user default"));
                listings += 1;
            }
        }
    }
}

#[test]
fn a_listing_that_is_not_read_counts_as_output() {
    let (_server, proxy) =
        start_with(|proxy| (proxy.policy(many_users())).flag("client-output-buffer-limit", "1mb"));
    let mut deaf = proxy.client();
    deaf.send_all(["ACL STATS"; 60]);
    proxy.wait_for_log("larger than --client-output-buffer-limit");
    assert_eq!(proxy.client().call("ACL USERS").items().len(), USERS + 1);
}

#[test]
fn edits_go_on_during_a_save_and_outlast_it() {
    let (_server, proxy) = start_with(|proxy| proxy.policy(many_users()));
    let (mut saver, mut editor, mut deleted) = (proxy.client(), proxy.client(), 0);
    eventually("several edits are answered during one save", || {
        let before = deleted;
        saver.send("ACL SAVE");
        while !saver.has_input() && deleted < before + 20 {
            editor.is(["ACL", "DELUSER", &name(deleted)], "1");
            deleted += 1;
        }
        saver.read().is("OK");
        deleted >= before + 10
    });
    let left = |client: &mut Client| client.call("ACL USERS").items().len() - 1;
    assert_eq!(left(&mut editor), USERS - deleted);
    saver.ok("ACL SAVE");
    saver.ok("ACL LOAD");
    assert_eq!(left(&mut editor), USERS - deleted);
}
