//! Fits a random conversation for the comparison of a namespace with a bare server.

use fastrand::Rng;

use crate::conversation::{Request, Step};
use crate::differences::Difference::*;
use crate::differences::Differences;
use crate::exceptions::Reason;
use crate::scripts::through_script;
use crate::support::{Kind, PASSWORD};
use crate::users::User;
use crate::vocabulary::PEER;

/// Leaves out what is known to differ, and has scripts make some of the requests.
pub fn adapt(
    step: &mut Step,
    user: &User,
    kind: Kind,
    differences: &Differences,
    random: &mut Rng,
) {
    let in_transaction = step.iter().any(|request| request.is("multi"));
    let has_scripts = random.u8(..3) == 0;
    let is_script = |request: &Request| {
        request.words[0].starts_with("eval") || request.words[0].starts_with("fcall")
    };
    let has_mirror =
        !user.rules.contains("script=*") && (has_scripts || step.iter().any(is_script));
    for mut request in std::mem::take(step) {
        let has = |difference| differences.has(difference, &request);
        // A bare server leaves such replies out of the array that it has announced.
        let breaks_exec = request.silences();
        // Redis 8.2 leaves out the reply to a failed login if other replies are waiting.
        let is_login = request
            .words
            .iter()
            .any(|word| word.eq_ignore_ascii_case("auth"));
        let is_failed_login = is_login && !request.words.iter().any(|word| word == PASSWORD);
        if differences.refuses(&request)
            || is_failed_login
            || (in_transaction && (has(KeyByKey) || has(AfterExec) || breaks_exec))
            || (has_mirror && (has(NotForMirrors) || (in_transaction && has(NotInScripts))))
        {
            continue;
        }
        let shapes_step = request.is_irregular() || request.is("multi") || request.is("auth");
        let is_scripted =
            has_scripts && !shapes_step && request.is_safe_in_scripts() && !has(NotInScripts);
        if has(OtherContent) {
            request.exception = Some(Reason::Totals);
        }
        if kind == Kind::Redis50 && request.words.iter().any(|word| word.starts_with("flush")) {
            // The proxy does these itself, with the options of a newer server.
            request.words.retain(|word| !word.ends_with("SYNC"));
        }
        if request.is("client") && request.words[1] == "kill" {
            // A bare server has the test's own connections too.
            request.words.splice(2.., ["id".into(), PEER.into()]);
        }
        if is_script(&request)
            && request.words.len() < 3 + request.words[2].parse::<usize>().unwrap()
        {
            // Any restricted user gets the proxy's own error for keys that are missing.
            request.words[2] = "0".into();
        }
        match is_scripted {
            true => step.extend(through_script(request, random)),
            false => step.push(request),
        }
    }
}
