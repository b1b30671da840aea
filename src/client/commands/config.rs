//! CONFIG: the ACL's settings are the proxy's own, and no password is shown.

use std::collections::BTreeMap;

use bstr::ByteSlice;

use super::{Answer, Outcome, Plan, Replies, View, accepted, quoting, relay, syntax_error};
use crate::acl::{Edit, glob_matches};
use crate::catalog::Command;
use crate::client::{Conduct, Env, Job, Session};
use crate::resp::{Frame, OwnedRequest, Request, Value, parse_integer};

const OWN_SETTINGS: [&str; 4] = [
    "requirepass",
    "acllog-max-len",
    "acl-pubsub-default",
    "aclfile",
];

/// A `CONFIG SET`, split into the proxy's part and the upstream's.
#[derive(Default)]
struct Changes<'a> {
    default_password: Option<Edit>,
    log_length: Option<usize>,
    all_channels_by_default: Option<bool>,
    upstream: Vec<&'a [u8]>,
}

impl<'a> Changes<'a> {
    fn parse(request: Request<'a>) -> Answer<Self> {
        if !request.count().is_multiple_of(2) {
            return Err(syntax_error());
        }
        let mut changes = Self::default();
        for at in (2..request.count()).step_by(2) {
            let value = request.arg(at + 1);
            let failed = |why: &str| {
                let before = "ERR CONFIG SET failed (possibly related to argument '";
                quoting(before, request.arg(at), &format!("') - {why}"))
            };
            let is_duplicate = match own_setting(request, at) {
                Some("requirepass") => changes
                    .default_password
                    .replace(default_password(value))
                    .is_some(),
                Some("acllog-max-len") => {
                    let length = parse_integer(value)
                        .ok_or_else(|| failed("argument couldn't be parsed into an integer"))?;
                    let length = usize::try_from(length).map_err(|_| {
                        failed("argument must be between 0 and 9223372036854775807 inclusive")
                    })?;
                    changes.log_length.replace(length).is_some()
                }
                Some("acl-pubsub-default") => {
                    let is_all = super::either(request, at + 1, "allchannels", "resetchannels").map_err(|_| {
                        failed("argument(s) must be one of the following: allchannels, resetchannels")
                    })?;
                    changes.all_channels_by_default.replace(is_all).is_some()
                }
                Some(_) => return Err(failed("can't set immutable config")),
                None => {
                    changes.upstream.extend([request.arg(at), value]);
                    false
                }
            };
            if is_duplicate {
                return Err(failed("duplicate parameter"));
            }
        }
        Ok(changes)
    }
}

fn own_setting(request: Request<'_>, index: usize) -> Option<&'static str> {
    OWN_SETTINGS
        .into_iter()
        .find(|name| request.is(index, name))
}

fn default_password(password: &[u8]) -> Edit {
    let rule = match password {
        b"" => b"nopass".to_vec(),
        _ => [b">", password].concat(),
    };
    Edit::SetUser {
        name: b"default".into(),
        rules: vec![b"resetpass".into(), rule],
    }
}

fn is_secret(setting: &[u8]) -> bool {
    let setting = setting.to_ascii_lowercase();
    ["auth", "pass"]
        .iter()
        .any(|end| setting.ends_with_str(end))
        || ["password", "secret"]
            .iter()
            .any(|word| setting.contains_str(word))
}

impl Session {
    pub(super) fn plan_config(
        &self,
        command: &Command,
        request: Request<'_>,
        view: &mut View<'_>,
    ) -> Answer<Plan> {
        let calls = match command.short_name() {
            // Before 7.0 a server takes one pattern at a time.
            "get" => (2..request.count())
                .filter(|index| own_setting(request, *index).is_none())
                .map(|index| OwnedRequest::from_args(&[b"CONFIG", &b"GET"[..], request.arg(index)]))
                .collect(),
            "set" => {
                let changes = Changes::parse(request)?;
                changes
                    .default_password
                    .iter()
                    .for_each(|edit| view.edit(edit));
                let call = [&[b"CONFIG", &b"SET"[..]], &changes.upstream[..]].concat();
                Vec::from_iter((call.len() > 2).then(|| OwnedRequest::from_args(&call)))
            }
            _ => vec![request.into()],
        };
        Ok(match calls.is_empty() {
            true => Plan::LOCAL,
            false => Plan::ask(calls).on_own(Conduct::Plain),
        })
    }

    pub(super) fn finish_config(
        &mut self,
        command: &Command,
        request: Request<'_>,
        replies: Replies<'_>,
        env: &Env<'_>,
    ) -> Answer<Outcome> {
        match command.short_name() {
            "get" => get(request, replies, env).map(Outcome::from),
            "set" => {
                accepted(replies)?;
                let changes = Changes::parse(request)?;
                if let Some(length) = changes.log_length {
                    env.audit().log.set_max_len(length);
                }
                Ok(Outcome::Job(Job::Configure {
                    default_password: changes.default_password.map(|edit| (edit, self.actor())),
                    all_channels_by_default: changes.all_channels_by_default,
                }))
            }
            _ => {
                env.audit().stats.reset_denied();
                Ok(relay(replies).into())
            }
        }
    }
}

fn get(request: Request<'_>, replies: Replies<'_>, env: &Env<'_>) -> Answer {
    let mut settings = BTreeMap::new();
    for reply in replies {
        let parts: Vec<_> = Frame(reply).elements().into_iter().flatten().collect();
        for pair in parts.chunks_exact(2) {
            let name = pair[0].text().unwrap_or_default();
            let value = if is_secret(name) {
                Value::bulk("")
            } else {
                Value::Encoded(pair[1].0.to_vec())
            };
            settings.insert(name.to_vec(), value);
        }
    }
    let mut has_own = false;
    for name in OWN_SETTINGS {
        settings.retain(|known, _| !known.eq_ignore_ascii_case(name.as_bytes()));
        let matches = |pattern: &[u8]| glob_matches(&pattern.to_ascii_lowercase(), name.as_bytes());
        if request.args_from(2).any(matches) {
            settings.insert(name.into(), Value::bulk(own_value(name, env)));
            has_own = true;
        }
    }
    // Where the upstream has CONFIG disabled, the proxy's settings can still be read.
    if !has_own {
        accepted(replies)?;
    }
    Ok(Value::Map(
        settings
            .into_iter()
            .map(|(name, value)| (Value::Bulk(name), value))
            .collect(),
    ))
}

fn own_value(name: &str, env: &Env<'_>) -> String {
    match name {
        "acllog-max-len" => env.audit().log.max_len().to_string(),
        "acl-pubsub-default" if env.policy.settings().all_channels_by_default => {
            "allchannels".into()
        }
        "acl-pubsub-default" => "resetchannels".into(),
        "aclfile" => env.services().acl_file.clone(),
        _ => String::new(),
    }
}
