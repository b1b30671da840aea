//! Whatever is edited, saving and loading gives the same policy.

use bstr::ByteSlice;
use fastrand::Rng;
use respgate::internals::acl::{Edit, Policy, Settings};
use respgate::internals::catalog::Catalog;

use crate::random::{self, pick};
use crate::{load, model, scaled, seeded};

const EXTENSIONS: &str = "role=r role=s,r resetroles attr.t=x attr.k=a=b#c resetattrs from=::1 \
    from=10.0.0.{1,2},10.1.*.* resetfrom expires=2031-01-01 expires=2031-01-01T01:00:00.5+02:00 \
    noexpire jwt shadow learn script=* function=f resetscripts reset >pass#word \
    script=E0E1F9FABFC9D4800C877A703B823AC0578FF8DB";

/// Bytes that mean something to the file reader.
fn hostile(random: &mut Rng) -> Vec<u8> {
    random::bytes(random, b"aa#\"'\\()) \t\r\n\0\x1a\xff=,|", 3)
}

fn random_edit(random: &mut Rng) -> Edit {
    let mut name = pick(random, "u v w r s default").as_bytes().to_vec();
    let mut rules: Vec<Vec<u8>> = random::selector(random)
        .into_iter()
        .map(Vec::from)
        .collect();
    if random.u8(..8) == 0 {
        name = hostile(random);
    }
    if random.bool() {
        let start = pick(random, "~ & > +get| attr.a= function= (~ (& (\"~ (+get|");
        let end = if start.starts_with('(') {
            pick(random, ") \")")
        } else {
            ""
        };
        rules.push([start.into(), hostile(random), end.into()].concat());
    }
    match random.u8(..8) {
        0 => Edit::DeleteUsers(vec![name]),
        1 => Edit::DeleteRoles(vec![name]),
        2 | 3 => Edit::SetRole { name, rules },
        _ => {
            rules.extend((0..random.u8(..3)).map(|_| pick(random, EXTENSIONS).into()));
            Edit::SetUser { name, rules }
        }
    }
}

#[track_caller]
fn assert_loads_as(text: &[u8], policy: &Policy) -> Policy {
    let loaded = load(text, policy.settings().clone());
    let lines = |policy: &Policy| bstr::join("\n", policy.list().chain(policy.rule_lines()));
    assert_eq!(
        lines(&loaded).as_bstr(),
        lines(policy).as_bstr(),
        "{}",
        text.as_bstr()
    );
    loaded
}

#[test]
fn saving_and_loading_changes_nothing() {
    let (mut random, mut applied) = (seeded(), 0);
    for _ in 0..scaled(60) {
        let file = format!(
            "# The top\n{}user v >secret +get # why\n",
            model::random_file(&mut random)
        );
        let mut policy = load(&file, Settings::default());
        assert_eq!(policy.to_text().as_bstr(), file);
        for _ in 0..20 {
            if random.u8(..20) == 0 {
                let settings = Settings {
                    all_channels_by_default: random.bool(),
                    ..Settings::default()
                };
                policy = policy.rebased(policy.catalog().clone(), settings);
            }
            let Ok(edited) = policy.apply(&random_edit(&mut random)) else {
                continue;
            };
            applied += 1;
            let (text, hashed) = (
                edited.policy.to_text(),
                edited.policy.to_text_without_passwords(),
            );
            assert!(text.starts_with(b"# The top\n") && !text.contains_str(">pass"));
            assert!(!hashed.contains_str("secret"));
            assert_loads_as(&hashed, &edited.policy);
            let loaded = assert_loads_as(&text, &edited.policy);
            assert_eq!(loaded.to_text().as_bstr(), text.as_bstr());
            policy = if random.bool() { loaded } else { edited.policy };
        }
    }
    assert!(applied > 400, "{applied}");
}

#[test]
fn a_damaged_file_is_reported_or_loads_but_never_panics() {
    let (mut random, mut refused) = (seeded(), 0);
    for _ in 0..scaled(600) {
        let mut file = model::random_file(&mut random).into_bytes();
        file.extend(b"limit g rate=5/s\ntrust from=::1 as u\nuser v >hunter2 role=r\n");
        let at = random.usize(..file.len() - "hunter2 role=r\n".len() - 9);
        file.splice(at..at + random.usize(..2), hostile(&mut random));
        let catalog = Catalog::built_in();
        let found = match Policy::parse(&file, "f", catalog, Settings::default()) {
            Ok(parsed) => {
                assert_loads_as(&parsed.policy.to_text(), &parsed.policy);
                parsed.warnings
            }
            Err(errors) => {
                refused += 1;
                errors
            }
        };
        for diagnostic in found {
            assert!(
                !diagnostic.report("error").contains("hunter2"),
                "{}",
                file.as_bstr()
            );
        }
    }
    assert!(refused > 150);
}
