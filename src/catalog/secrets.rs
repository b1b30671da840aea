//! The passwords in requests, which old servers show to `MONITOR` and keep in their slow log.

use bstr::ByteSlice;

use crate::resp::{Request, is_fence_word};

/// Whether a setting of `CONFIG` holds a password.
pub fn is_secret_setting(setting: &[u8]) -> bool {
    let setting = setting.split_str(b"\0").next().unwrap_or_default();
    let setting = setting.to_ascii_lowercase();
    let ends = ["auth", "pass"].map(|end| setting.ends_with_str(end));
    let holds = ["password", "secret"].map(|word| setting.contains_str(word));
    ends.contains(&true) || holds.contains(&true)
}

/// A request that the upstream has recorded, as a client may see it. `None` for a login or a
/// fence, which only the proxy sends.
pub fn as_shown(request: Request<'_>) -> Option<Vec<&[u8]>> {
    let is = |index, word| request.is(index, word);
    let is_echo = is(0, "echo") || is(0, "ping");
    if is(0, "auth") || (is_echo && is_fence_word(request.arg(1))) {
        return None;
    }
    let follows = |at: usize, word, values: usize| (1..=values.min(at)).any(|n| is(at - n, word));
    let is_secret = |at: usize| match () {
        () if is(0, "config") && is(1, "set") => at > 2 && is_secret_setting(request.arg(at - 1)),
        () if is(0, "module") => at > 2 && is_secret_setting(request.arg(at - 1)),
        () if is(0, "migrate") => at > 6 && (follows(at, "auth", 1) || follows(at, "auth2", 2)),
        () if is(0, "hello") => follows(at, "auth", 2),
        () if is(0, "acl") && is(1, "setuser") => at > 2,
        () => false,
    };
    let shown = |at| match is_secret(at) {
        true => b"(redacted)",
        false => request.arg(at),
    };
    Some((0..request.count()).map(shown).collect())
}
