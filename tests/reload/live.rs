//! A changed file applies by itself.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;
use std::time::Instant;

use crate::support::*;
use crate::{ann_reads, may_read, start, start_with};

#[test]
fn a_file_that_is_rewritten_or_replaced_reaches_open_connections() {
    let (_server, proxy) = start(ann_reads("a"));
    let mut ann = proxy.login("ann", "secret");
    let written = Instant::now();
    fs::write(proxy.policy_path(), ann_reads("b")).unwrap();
    eventually("the rewritten file applies", || may_read(&mut ann, "b"));
    println!("a changed file applied after {:?}", written.elapsed());
    ann.fails("GET a", "NOPERM");

    proxy.write_policy(ann_reads("c"));
    eventually("the renamed file applies", || may_read(&mut ann, "c"));
    proxy.write_policy(OPEN);
    ann.is_closed();
}

/// As Kubernetes updates a mounted ConfigMap.
#[test]
fn a_swapped_symlink_further_up_the_path_applies() {
    let (_server, proxy) = start_with(|proxy| {
        for version in ["a", "b"] {
            fs::create_dir(proxy.path(version)).unwrap();
            fs::write(proxy.path(version).join("policy"), ann_reads(version)).unwrap();
        }
        symlink("a", proxy.path("data")).unwrap();
        symlink("data/policy", proxy.path("users.acl")).unwrap();
        proxy.flag("acl-file", "users.acl")
    });
    let mut ann = proxy.login("ann", "secret");
    symlink("b", proxy.path("next")).unwrap();
    fs::rename(proxy.path("next"), proxy.path("data")).unwrap();
    eventually("the new target applies", || may_read(&mut ann, "b"));
}

#[test]
fn a_broken_empty_or_missing_file_leaves_the_policy_as_it_was() {
    let (_server, proxy) = start(ann_reads("a"));
    let mut ann = proxy.login("ann", "secret");
    let errors = || proxy.log().matches("the policy stays as it was").count();
    for (text, cause) in [
        (Some(ann_reads("b") + "user bob +nosuch"), "users.acl:3:"),
        (Some(String::new()), "users.acl is empty"),
        (
            Some("\u{feff}# Only the heading\r\n\r\n".to_owned()),
            "users.acl is empty",
        ),
        (None, "cannot read"),
    ] {
        let before = errors();
        match text {
            Some(text) => proxy.write_policy(text),
            None => fs::remove_file(proxy.policy_path()).unwrap(),
        }
        eventually("the error is logged", || errors() > before);
        assert!(
            proxy.log().lines().last().unwrap().contains(cause),
            "{}",
            proxy.log()
        );
        ann.is("GET a", "nil");
    }
    proxy.write_policy(ann_reads("b"));
    eventually("the mended file applies", || may_read(&mut ann, "b"));
}

#[cfg(target_os = "linux")]
#[test]
fn a_change_applies_although_no_file_could_be_opened_when_it_was_made() {
    use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

    let (_server, proxy) = start(ann_reads("a"));
    let mut ann = proxy.login("ann", "secret");
    let pid = Pid::from_raw(proxy.pid().cast_signed());
    let none_left = Rlimit {
        current: Some(3),
        ..getrlimit(Resource::Nofile)
    };
    let before = prlimit(pid, Resource::Nofile, none_left).unwrap();
    proxy.write_policy(ann_reads("b"));
    proxy.wait_for_log("users.acl: Too many open files");
    prlimit(pid, Resource::Nofile, before).unwrap();
    eventually("the file applies", || may_read(&mut ann, "b"));
    ann.fails("GET a", "NOPERM");
}

#[test]
fn a_file_that_is_still_being_written_does_not_apply() {
    let (_server, proxy) = start(ann_reads("a"));
    let mut ann = proxy.login("ann", "secret");
    let mut file = File::create(proxy.policy_path()).unwrap();
    file.write_all(ann_reads("*").as_bytes()).unwrap();
    eventually("the wait is logged", || {
        file.write_all(b"# more to come\n").unwrap();
        ann.fails("GET private", "NOPERM");
        proxy.log().contains("is still being written")
    });
    file.write_all(b"deny all to read on ~private\n").unwrap();
    eventually("the whole file applies", || may_read(&mut ann, "b"));
    ann.fails("GET private", "NOPERM");
}

#[test]
fn a_reload_keeps_unsaved_changes_to_lines_that_did_not_change() {
    let others = "user bob on ~b +get\nuser eve on +get\n";
    let (_server, proxy) = start(ann_reads("a") + others);
    let (mut admin, mut ann) = (proxy.client(), proxy.login("ann", "secret"));
    admin.ok("ACL SETUSER ann ~unsaved");
    admin.ok("ACL SETUSER bob ~unsaved");
    admin.ok("ACL SETUSER new on");
    admin.is("ACL DELUSER eve", "1");

    for keys in ["b", "c"] {
        proxy.write_policy(ann_reads(keys) + others);
        eventually("the file applies", || may_read(&mut ann, keys));
        ann.fails("GET unsaved", "NOPERM");
        admin.ok("ACL DRYRUN bob GET unsaved");
        admin.is("ACL USERS", "[ann bob default new]");
    }
    admin.ok("ACL SAVE");
    admin.ok("ACL LOAD");
    admin.is("ACL USERS", "[ann bob default new]");
}

#[test]
fn sighup_reads_the_file_again_and_keeps_unsaved_changes() {
    let (_server, proxy) = start(ann_reads("a"));
    let mut bob = proxy.user("bob", "~b +get");
    proxy.write_policy("nonsense");
    proxy.wait_for_log("users.acl:1:");
    proxy.signal(Signal::HUP);
    eventually("the unchanged file is read again", || {
        proxy.log().matches("users.acl:1:").count() == 2
    });

    proxy.write_policy(ann_reads("b"));
    proxy.signal(Signal::HUP);
    proxy.wait_for_log("reloaded the policy");
    proxy.login("ann", "secret").is("GET b", "nil");
    bob.is("GET b", "nil");
}

#[test]
fn a_new_channel_default_neither_widens_unchanged_lines_nor_drops_their_unsaved_changes() {
    let bob = "user bob on nopass +publish\n";
    let (_server, proxy) = start(ann_reads("a") + bob);
    let mut admin = proxy.client();
    admin.ok("CONFIG SET acl-pubsub-default allchannels");
    admin.ok("ACL SETUSER ann off");
    proxy.write_policy(ann_reads("a") + bob + "user new\n");
    proxy.wait_for_log("reloaded the policy");
    proxy.client().fails("AUTH ann secret", "WRONGPASS");
    proxy.login("bob", "any").fails("PUBLISH c m", "NOPERM");
    admin.is(
        "CONFIG GET acl-pubsub-default",
        "[acl-pubsub-default allchannels]",
    );
}

#[test]
fn a_file_whose_lines_end_in_a_lone_cr_is_not_taken_for_one_comment() {
    let (_server, proxy) = start(ann_reads("a"));
    let mut ann = proxy.login("ann", "secret");
    proxy.write_policy(format!("# Users\n{}", ann_reads("b")).replace('\n', "\r"));
    eventually("the file applies", || may_read(&mut ann, "b"));
}
