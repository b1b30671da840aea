use std::sync::LazyLock;
use std::time::{Duration, UNIX_EPOCH};

use serde_json::{Value as Json, json};

use super::*;
use crate::acl::{Peer, Reason, Refused, RefusedKind};
use crate::catalog::Catalog;
use crate::resp::OwnedRequest;

static KEY: LazyLock<Refused> = LazyLock::new(|| RefusedKind::Key.named("k"));

fn denial(object: &[u8], second: u64) -> Refusal<'_> {
    Refusal {
        event: Event {
            time: UNIX_EPOCH + Duration::from_secs(second),
            namespace: None,
            user: b"ann",
            address: "10.0.0.1:5",
            command: "get",
            object,
            rule: "grants",
        },
        reason: Reason::Key,
        refused: &KEY,
        context: Context::TopLevel,
        client_info: String::new(),
        shadow: false,
        known_user: true,
        is_request: true,
        replay: None,
    }
}

fn ids_and_counts(audit: &Audit, count: usize) -> Vec<(u64, u64)> {
    let entries = audit.log.newest(count);
    entries.iter().map(|e| (e.id, e.count)).collect()
}

#[test]
fn a_repeat_joins_one_of_the_ten_newest_entries_within_a_minute() {
    let audit = Audit::new(128, None);
    for key in [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 1, 0] {
        audit.refused(denial(&[key], 0));
    }
    assert_eq!(ids_and_counts(&audit, 3), [(11, 1), (1, 2), (10, 1)]);
    for second in [60, 120, 181] {
        audit.refused(denial(&[0], second));
    }
    assert_eq!(ids_and_counts(&audit, 2), [(12, 1), (11, 3)]);
}

#[test]
fn ids_outlast_a_reset_and_a_log_of_no_length_uses_none() {
    let audit = Audit::new(1, None);
    audit.refused(denial(b"a", 0));
    audit.log.reset();
    audit.log.set_max_len(0);
    audit.refused(denial(b"b", 0));
    audit.log.set_max_len(5);
    audit.refused(denial(b"c", 0));
    assert_eq!(ids_and_counts(&audit, 5), [(1, 1)]);
}

#[test]
fn would_be_denials_are_kept_apart_from_real_ones() {
    let audit = Audit::new(128, None);
    for shadow in [false, true, true] {
        audit.refused(Refusal {
            shadow,
            ..denial(b"k", 0)
        });
    }
    assert_eq!(ids_and_counts(&audit, 5), [(1, 2), (0, 1)]);
    let ann = audit.stats.users.get(b"ann").unwrap();
    assert_eq!((ann.denied.total(), ann.shadowed.total()), (1, 2));
    assert_eq!(audit.stats.denied(Reason::Key), 1);
    audit.stats.reset_denied();
    assert_eq!(audit.stats.denied(Reason::Key), 0);
    assert_eq!(audit.stats.all_denied.get(Reason::Key), 1);
}

#[test]
fn a_name_that_is_no_users_gets_no_counters() {
    let audit = Audit::new(128, None);
    audit.refused(Refusal {
        known_user: false,
        ..denial(b"k", 0)
    });
    assert!(audit.stats.users.get(b"ann").is_none());
}

#[test]
fn records_are_bounded_json_whatever_the_name() {
    let (trail, lines) = Trail::new();
    let audit = Audit::new(128, Some(trail));
    audit.refused(denial(b"\xff\"\n\\", 1));
    let record: Json = serde_json::from_slice(lines.recv().unwrap().bytes()).unwrap();
    let wanted = json!({
        "time": "1970-01-01T00:00:01.000Z", "event": "request", "user": "ann",
        "address": "10.0.0.1:5", "command": "get", "object": "\\xff\"\n\\\\",
        "decision": "deny", "reason": "key", "context": "toplevel", "rule": "grants",
        "refused": "key", "refused_name": "k",
    });
    assert_eq!(record, wanted);
    let long = vec![b'k'; 1 << 20];
    audit.refused(Refusal {
        refused: &RefusedKind::Key.named(long.clone()),
        ..denial(&long, 1)
    });
    assert!(lines.recv().unwrap().bytes().len() < 3000);
    let entry = audit.log.newest(1).remove(0);
    assert!(entry.object.len() + entry.refused.name.unwrap().len() < 3000);
}

#[test]
fn every_record_is_queued_or_counted_as_lost() {
    let (trail, lines) = Trail::new();
    let audit = Audit::new(0, Some(trail));
    (0..20_000).for_each(|_| audit.allowed(denial(b"k", 0).event));
    assert!(audit.lost_records() > 0);
    assert_eq!(
        lines.try_iter().count() as u64 + audit.lost_records(),
        20_000
    );
}

#[test]
fn a_replay_keeps_what_decides_and_no_value() {
    let catalog = Catalog::built_in();
    let peer = Peer {
        ip: None,
        listener: "test".into(),
        tls: false,
    };
    for (sent, kept) in [
        ("SET k secret EX 10", "SET k ? ? ?"),
        ("SET k secret GET", "SET k ? GET"),
        ("MSET a secret b secret", "MSET a ? b ?"),
        ("EVALSHA f00d 1 k secret", "EVALSHA f00d 1 k ?"),
        ("PUBLISH news secret", "PUBLISH news ?"),
        ("ACL SETUSER ann >secret", "ACL SETUSER ? ?"),
        ("CONFIG SET requirepass secret", "CONFIG SET ? ?"),
        ("AUTH secret", "AUTH ?"),
        ("ECHO secret", "ECHO ?"),
    ] {
        let request = OwnedRequest::from_args(&sent.split(' ').collect::<Vec<_>>());
        let command = catalog.resolve(request.as_request()).unwrap();
        let replay = Replay::of(command, request.as_request(), &peer, b"", 0).unwrap();
        let args: Vec<_> = replay
            .request
            .as_request()
            .args_from(0)
            .map(printable)
            .collect();
        assert_eq!(args.join(" "), kept);
    }
}

#[test]
fn the_queue_of_records_is_bounded_in_bytes() {
    let (trail, lines) = Trail::new();
    let audit = Audit::new(0, Some(trail));
    for _ in 0..2 {
        (0..3000).for_each(|_| audit.allowed(denial(&[0xff; 1024], 0).event));
        let queued: usize = lines.try_iter().map(|line| line.bytes().len()).sum();
        assert!((3 << 20..=4 << 20).contains(&queued), "{queued}");
    }
}
