use std::time::{Duration, SystemTime};

use bstr::ByteSlice;

use super::evidence::Moment;
use super::shapes::{MOST_SHAPES, Shapes};
use super::*;
use crate::acl::glob::{covers, glob_matches};
use crate::acl::rules::Need;

fn at(request: u64) -> Moment {
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(request);
    Moment { request, time }
}

/// Names that start with `>` are written, and the others read.
fn patterns_of(names: impl IntoIterator<Item = impl AsRef<[u8]>>) -> patterns::Patterns {
    let mut shapes = Shapes::default();
    for (name, request) in names.into_iter().zip(1..) {
        match name.as_ref().strip_prefix(b">") {
            Some(name) => shapes.add(name, Need::WRITE, at(request)),
            None => shapes.add(name.as_ref(), Need::READ, at(request)),
        }
        assert!(shapes.len() <= MOST_SHAPES);
    }
    patterns::without_needless(patterns::of_names(&shapes, Need::empty()))
}

fn learned(names: impl IntoIterator<Item = impl AsRef<[u8]>>) -> String {
    let rules = (patterns_of(names).into_iter()).map(|(glob, one)| one.seen.need().rule(&glob));
    String::from_utf8(bstr::join(" ", rules)).unwrap()
}

#[track_caller]
fn assert_learned(cases: &[(&str, &str)]) {
    let found = cases
        .iter()
        .map(|(names, rules)| (learned(names.split(' ')), *rules));
    let wrong: Vec<_> = found.filter(|(found, rules)| found != rules).collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn ids_become_stars_and_the_rest_stays() {
    assert_learned(&[
        ("item:7 >item:8", "~item:*"),
        (
            "user:1:name >user:2:visits",
            "%R~user:*:name %W~user:*:visits",
        ),
        (
            "a-7 b_7 c.7 d/7 e#7 f|7 g:{7}:x",
            "%R~a-* %R~b_* %R~c.* %R~d/* %R~e#* %R~f|* %R~g:{*}:x",
        ),
        (
            "celery-task-meta-0b1e7c52-9d3a-4f10-8a77-5c2e9b6d4f01",
            "%R~celery-task-meta-*",
        ),
        ("sess_V1StGXR8_Z5jdHi6B-myT", "%R~sess_*"),
        ("rate:10.0.0.1 mail:ann@example.org", "%R~mail:* %R~rate:*"),
        ("celery@web.prod.pidbox", "%R~celery@*"),
        (
            "order20417 session9f3c27d1aa04be71",
            "%R~order* %R~session*",
        ),
        ("stat:2026-12-21:hits", "%R~stat:*:hits"),
        ("größe:7 mail\x06\x163", "%R~größe:* %R~mail??[0-9]*"),
        (
            "id:\x01a\x02\x03: \0\x05t\0\x08user:7",
            "%R~*user:* %R~id:*",
        ),
    ]);
}

#[test]
fn a_stem_is_kept_in_camel_case_and_right_before_a_uuid() {
    let uuid = "0b1e7c52-9d3a-4f10-8a77-5c2e9b6d4f01";
    for stem in ["userSession-", "MyApp-cache-", "iOS_", "session", "MyApp"] {
        assert_eq!(learned([format!("{stem}{uuid}")]), format!("%R~{stem}*"));
    }
    assert_learned(&[
        ("k8sApp_059c87d93d087f1851885cbf4d1d2c52", "%R~k8sApp_*"),
        ("userSession_V1StGXR8_Z5jdHi6B-myT", "%R~userSession_*"),
        ("getUserByIdAndOrgId:7", "%R~getUserByIdAndOrgId:*"),
        ("oauth2AccessTokenV2:7", "%R~oauth2AccessTokenV2:*"),
    ]);
}

#[test]
fn what_looks_random_is_a_stem_if_three_names_begin_with_it() {
    assert_learned(&[
        (
            "i18nCacheV2:1 i18nCacheV2:2 i18nCacheV2:3",
            "%R~i18nCacheV2:*",
        ),
        ("s3bucket2x:1 s3bucket2x:2 s3bucket2x:3", "%R~s3bucket2x:*"),
        (
            "sessQ2hlY2tUaGlzT3V0MTIz sessWm9tYmllOTk5eFl6QWJj sessYUIzZEU1ZkdoN2lKOGtM",
            "%R~sess*",
        ),
        ("x7Kp2qZ1w:1 aB3dE9fT4:2 x7Kp2qZ1w:3", "%R~*:[0-9]*"),
    ]);
}

#[test]
fn a_part_with_siblings_is_variable() {
    assert_learned(&[
        ("job1 job2 job3 v2:config", "%R~job* %R~v2:config"),
        ("u:ann u:bob u:cy u:di u:ed u:flo", "%R~u:*"),
        ("u-ann.x u-bob.x u-cy.x u-di.x u-ed.x u-flo.x", "%R~u-*.x"),
        ("u:ann u:bob-1 u:cy.x u:di u:e-d u:flo", "%R~u:*"),
        (
            "reply#x7Kp2q# reply#aB3dE9# reply#Zq1-wX# reply#9fT4hh#",
            "%R~reply#*#",
        ),
        ("a b c d e f g", "%R~a %R~b %R~c %R~d %R~e %R~f %R~g"),
        (
            "mssql:1 pgsql:1 https:1",
            "%R~https:* %R~mssql:* %R~pgsql:*",
        ),
        (
            "a-x7Kp2q b-zB3tE9 c-9fT4hh",
            "%R~a-x7Kp2q %R~b-zB3tE9 %R~c-9fT4hh",
        ),
        (">q:1 >q:1:lock >q:wait", "%W~q:*"),
        (
            "app:config >app:a >app:b >app:c >app:d >app:e",
            "%W~app:a %W~app:b %W~app:c %R~app:config %W~app:d %W~app:e",
        ),
    ]);
}

#[test]
fn an_id_that_stays_while_a_later_one_varies_is_part_of_the_stem() {
    assert_learned(&[
        (
            "shop-1:cart:7 shop-1:cart:8 shop-1:config",
            "%R~shop-1:cart:* %R~shop-1:config",
        ),
        (
            "shop-1:cart:7 shop-1:cart:8 shop-2:config",
            "%R~shop-*:cart:* %R~shop-*:config",
        ),
        (":1:owner /0.pidbox", "%R~/0.pidbox %R~:1:owner"),
        ("day:2026-12-21:7 day:2026-12-21:8", "%R~day:*:*"),
    ]);
}

#[test]
fn without_a_stem_the_look_of_an_id_is_kept() {
    let nonce = "[0-f]".repeat(12);
    assert_learned(&[
        ("17:profile 18:profile", "%R~[0-9]*:profile"),
        (
            "0b1e7c52-9d3a-4f10-8a77-5c2e9b6d4f01",
            "%R~????????-????-????-????-????????????",
        ),
        ("V1StGXR8_Z5jdHi6B-myT", "%R~*"),
        (
            "web-a:1:0a1b2c3d4e5f web-b:1:1a1b2c3d4e5f web-c:1:123456789012",
            "%R~web-*:*:*",
        ),
        (
            "ash:7:0a1b2c3d4e5f elm:8:1a1b2c3d4e5f oak:9:2a1b2c3d4e5f",
            &format!("%R~*:[0-9]*:{nonce}"),
        ),
    ]);
}

fn word(number: usize) -> String {
    let letter = |digit: u8| char::from(b"gikomupase"[usize::from(digit - b'0')]);
    format!("{number:04}").bytes().map(letter).collect()
}

#[test]
fn a_crowd_of_names_costs_no_other_name_its_stem() {
    let crowd = (0..3000).flat_map(|n| {
        let (one, other) = (word(n), word(n * 7));
        [
            format!("user:{one}:cart"),
            format!(">page/{one}/{other}"),
            format!("cache{one}"),
        ]
    });
    let rules = learned(["app:config:tax".into()].into_iter().chain(crowd));
    assert_eq!(
        rules,
        "%R~app:config:tax %R~cache* %W~page/* %R~user:*:cart"
    );
}

#[test]
fn room_is_made_only_once_for_a_crowd_of_one_kind() {
    let kinds: [fn(usize) -> String; 2] = [
        |n| format!("shop-1:{}:cart", word(n)),
        |n| format!("shop-1/{}/{}", word(n), word(n * 7)),
    ];
    for name in kinds {
        let mut shapes = Shapes::default();
        for n in 0..MOST_SHAPES + 100 {
            shapes.add(name(n).as_bytes(), Need::READ, at(1));
        }
        assert_eq!(shapes.len(), 1);
        // Neither another id nor another kind of access is lost in the crowd.
        let late = [
            (name(7).replace('1', "2"), Need::READ),
            (name(8), Need::WRITE),
        ];
        for (name, need) in &late {
            shapes.add(name.as_bytes(), *need, at(2));
        }
        let patterns = patterns::of_names(&shapes, Need::empty());
        for (name, need) in late {
            let mut granting = patterns
                .iter()
                .filter(|(_, one)| one.seen.need().contains(need));
            assert!(
                granting.any(|(glob, _)| glob_matches(glob, name.as_bytes())),
                "{name}"
            );
        }
    }
}

/// A worker does it in the middle of a request, and its time goes with what it allocates.
#[test]
fn making_room_copies_no_shape_over_and_over() {
    let mut random = fastrand::Rng::with_seed(1);
    // Names with nothing in common, and names in many families of which none may be merged.
    for (parts, words) in [(15, 10_000), (4, 7)] {
        let (mut shapes, mut most) = (Shapes::default(), 0);
        for _ in 0..2 * MOST_SHAPES {
            let name = Vec::from_iter((0..parts).map(|_| word(random.usize(..words)))).join(":");
            let need = *random.choice(&[Need::READ, Need::WRITE]).unwrap();
            let add = || shapes.add(name.as_bytes(), need, at(1));
            most = most.max(allocation_counter::measure(add).count_total);
        }
        assert!((1000..100_000).contains(&most), "{parts} parts: {most}");
    }
}

#[test]
fn a_new_name_is_new_only_while_the_rule_grows() {
    let names = (0..60).map(|n| format!("u:{}", word(n)));
    let last_new = |names: Vec<String>| patterns_of(names)[&b"u:*"[..]].seen.last_new();
    assert_eq!(last_new(names.clone().collect()), at(6));
    assert_eq!(last_new(names.chain([">u:late".into()]).collect()), at(61));
}

#[test]
fn requests_and_names_are_counted_exactly_when_few_and_closely_when_many() {
    for (names, error) in [(1, 0), (100, 0), (20_000, 5_000)] {
        let all = (0..2 * names).map(|n| format!("item:{}", n % names));
        let evidence = patterns_of(all).into_values().next().unwrap().seen.evidence;
        assert_eq!(evidence.requests(), 2 * names);
        assert!(
            evidence.names().abs_diff(names) <= error,
            "{}",
            evidence.names()
        );
    }
}

#[test]
fn a_glob_covers_another_only_if_it_matches_all_that_the_other_does() {
    let (mut random, mut covered) = (fastrand::Rng::with_seed(1), 0);
    let mut text = |alphabet: &[u8], most| -> Vec<u8> {
        (0..random.usize(..most))
            .map(|_| *random.choice(alphabet).unwrap())
            .collect()
    };
    for _ in 0..20_000 {
        let (wide, narrow) = (text(br"aab**?[]\", 5), text(br"aab**?[]\", 6));
        for _ in 0..if covers(&wide, &narrow) { 40 } else { 0 } {
            let name = text(br"aaabb*[]\", 5);
            if glob_matches(&narrow, &name) {
                let shown = [&wide, &narrow, &name].map(|text| text.as_bstr());
                assert!(glob_matches(&wide, &name), "{shown:?}");
                covered += 1;
            }
        }
    }
    assert!(covered > 1000, "{covered}");
}
