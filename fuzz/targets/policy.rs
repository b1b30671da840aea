//! The policy file and `ACL SETUSER`: whatever is accepted is saved in a form that loads to the same.
#![no_main]

use libfuzzer_sys::fuzz_target;
use respgate::internals::acl::{Edit, Peer, Policy, Settings};
use respgate::internals::catalog::Catalog;

fn load(text: &[u8]) -> Option<Policy> {
    match Policy::parse(text, "fuzz.acl", Catalog::built_in(), Settings::default()) {
        Ok(parsed) => Some(parsed.policy),
        Err(errors) => {
            assert!(errors[0].to_string().starts_with("fuzz.acl"));
            None
        }
    }
}

fuzz_target!(|input: &[u8]| {
    // What follows a `;` is a user's name and rules.
    let mut halves = input.splitn(2, |byte| *byte == b';');
    let Some(mut policy) = load(halves.next().unwrap()) else {
        return;
    };
    if let Some(edit) = halves.next() {
        let mut words = edit.split(|byte| *byte == b';').map(<[u8]>::to_vec);
        let (name, rules) = (words.next().unwrap(), words.collect());
        if let Ok(edited) = policy.apply(&Edit::SetUser { name, rules }) {
            policy = edited.policy;
        }
    }
    for user in policy.user_names() {
        assert!(policy.principal(&user, &Peer::unknown(), b"").is_some());
    }
    let saved = load(&policy.to_text()).expect("what is saved must load");
    assert!(saved.list().eq(policy.list()));
    assert!(saved.rule_lines().eq(policy.rule_lines()));
});
