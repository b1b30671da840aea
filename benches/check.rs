//! What parsing and checking one request costs, and how that and loading grow with the policy.

use std::hint::black_box;

use divan::Bencher;
use respgate::internals::acl::{Edit, Peer, Policy, PolicyCell, Settings};
use respgate::internals::catalog::Catalog;
use respgate::internals::resp::{OwnedRequest, ParseLimits, Parsed, Parser};

const LIMITS: ParseLimits = ParseLimits {
    arguments: 1 << 20,
    bulk_bytes: 1 << 29,
};

/// Enough requests in a sample that the timer's own cost does not show.
const BATCH: u32 = 1000;

fn main() {
    divan::main();
}

fn request(command: &str, key: &str) -> Vec<u8> {
    let words = [command, key, "a value of 20 bytes."];
    let count = if command == "GET" { 2 } else { 3 };
    let request = OwnedRequest::from_args(&words[..count]);
    request.as_request().bytes().into()
}

fn load(text: &str) -> Policy {
    let parsed = Policy::parse(
        text.as_bytes(),
        "",
        Catalog::built_in(),
        Settings::default(),
    );
    parsed.unwrap().policy
}

fn repeated(count: usize, text: impl Fn(usize) -> String) -> String {
    (0..count).map(text).collect()
}

fn user_with_patterns(count: usize) -> String {
    let patterns = repeated(count, |n| format!(" ~service{n}:*"));
    format!("user app on nopass +@all -@admin{patterns}\n")
}

/// From a request's bytes to its permit.
fn parse_and_check(bencher: Bencher<'_, '_>, policy: &str, input: &[u8]) {
    let policy = load(policy);
    let user = policy.principal(b"app", &Peer::unknown(), b"").unwrap();
    let mut parser = Parser::default();
    bencher.bench_local(|| {
        let Ok(Parsed::Request(request, _)) = parser.parse(black_box(input), LIMITS) else {
            unreachable!()
        };
        let command = policy.catalog().resolve(request).unwrap();
        assert!(user.decide(command, request, 0).is_ok());
        parser.advance();
    });
}

/// The decision alone, for a `GET`.
fn check(bencher: Bencher<'_, '_>, policy: &str, key: &str) {
    let policy = load(policy);
    let user = policy.principal(b"app", &Peer::unknown(), b"").unwrap();
    let request = OwnedRequest::from_args(&["GET", key]);
    let request = request.as_request();
    let command = policy.catalog().resolve(request).unwrap();
    bencher.bench_local(|| assert!(user.decide(command, black_box(request), 0).is_ok()));
}

#[divan::bench(args = ["GET", "SET"], sample_size = BATCH, sample_count = BATCH)]
fn parse(bencher: Bencher<'_, '_>, command: &str) {
    let (input, mut parser) = (request(command, "service17:000123456"), Parser::default());
    bencher.bench_local(|| {
        let parsed = parser.parse(black_box(&input), LIMITS);
        assert!(matches!(parsed, Ok(Parsed::Request(..))));
        parser.advance();
    });
}

#[divan::bench(args = ["GET", "SET"], sample_size = BATCH, sample_count = BATCH)]
fn parse_and_check_with_20_patterns(bencher: Bencher<'_, '_>, command: &str) {
    let input = request(command, "service17:000123456");
    parse_and_check(bencher, &user_with_patterns(20), &input);
}

/// Half of the rules are about keys beside the user's own, and half about commands.
#[divan::bench(args = ["GET", "SET"], sample_size = BATCH, sample_count = BATCH)]
fn parse_and_check_with_role_and_100_guards(bencher: Bencher<'_, '_>, command: &str) {
    let catalog = Catalog::built_in();
    let mut policy = repeated(20, |n| format!(" ~${{tenant}}:service{n}:*"));
    policy.insert_str(
        0,
        "user app on nopass role=r attr.tenant=shop\nrole r +@all -@admin",
    );
    policy += &repeated(50, |n| {
        let command = &catalog.commands()[n].name;
        format!("\ndeny role=r to all on ~${{tenant}}:service{n}:secret:*\ndeny all to {command}")
    });
    parse_and_check(
        bencher,
        &policy,
        &request(command, "shop:service17:000123456"),
    );
}

#[divan::bench(args = [10, 20, 1000], sample_size = BATCH, sample_count = BATCH)]
fn check_with_prefix_patterns(bencher: Bencher<'_, '_>, count: usize) {
    let key = format!("service{}:000123456", count - 1);
    check(bencher, &user_with_patterns(count), &key);
}

#[divan::bench(args = [10, 1000], sample_size = BATCH, sample_count = BATCH)]
fn check_with_guards_for_others(bencher: Bencher<'_, '_>, count: usize) {
    let guards = repeated(count, |n| {
        format!("deny user=other{n} to read on ~service7:*\n")
    });
    check(
        bencher,
        &(user_with_patterns(10) + &guards),
        "service7:000123456",
    );
}

/// A permitted `SET`. `#` stands for the number of the rule.
#[divan::bench(
    args = ["config#:*", "*:config#:*", "service17:*:config#", "*:config:*:#"],
    sample_size = BATCH,
    sample_count = BATCH
)]
fn parse_and_check_with_1000_guards_on(bencher: Bencher<'_, '_>, shape: &str) {
    let guards = repeated(1000, |n| {
        let glob = shape.replace('#', &n.to_string());
        format!("deny all to write on ~{glob}\n")
    });
    let input = request("SET", "service17:000123456");
    parse_and_check(bencher, &(user_with_patterns(20) + &guards), &input);
}

fn many_users(count: usize) -> String {
    repeated(count, |n| {
        format!("user u{n} on #{n:064x} ~u{n}:* &u{n}:* +@all -@admin -keys\n")
    })
}

#[divan::bench(args = [10_000, 100_000], sample_count = 5, sample_size = 1)]
fn load_users(bencher: Bencher<'_, '_>, count: usize) {
    let text = many_users(count);
    bencher.bench_local(|| load(&text));
}

/// `ACL SETUSER`, finding whom it affects, and compiling that user for a client.
#[divan::bench(args = [10, 100_000])]
fn edit_one_of_the_users(bencher: Bencher<'_, '_>, count: usize) {
    let guards = repeated(100, |n| format!("deny all to write on ~*:config{n}:*\n"));
    let cell = PolicyCell::new(load(&(many_users(count) + &guards)));
    let mut edits = (0..).map(|n| Edit::SetUser {
        name: "u7".into(),
        rules: vec!["resetkeys".into(), format!("~more{n}:*").into()],
    });
    bencher.bench_local(|| {
        let edited = cell.load().apply(&edits.next().unwrap()).unwrap();
        cell.publish(edited.policy);
        cell.load().principal(b"u7", &Peer::unknown(), b"")
    });
}
