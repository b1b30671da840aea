//! Keeps passwords, and the names of mirror users, out of replies.

use std::collections::BTreeMap;

use bstr::ByteSlice;

use crate::acl::{Principal, glob_matches};
use crate::catalog::{as_shown, is_secret_setting};
use crate::client::gateway::Env;
use crate::client::registry::Entry;
use crate::resp::{Frame, OwnedRequest, Request, Value, split_words, write_error};

/// Of a `CLIENT INFO`, `ACL LOG` keeps no more.
const LONGEST_INFO: usize = 4096;

/// The settings of `CONFIG` that are the proxy's, not the upstream's.
#[derive(Clone, Copy)]
pub enum OwnSetting {
    DefaultPassword,
    LogLength,
    DefaultChannels,
    File,
}

impl OwnSetting {
    const ALL: [(&str, Self); 4] = [
        ("requirepass", Self::DefaultPassword),
        ("acllog-max-len", Self::LogLength),
        ("acl-pubsub-default", Self::DefaultChannels),
        ("aclfile", Self::File),
    ];

    pub fn named_at(request: Request<'_>, index: usize) -> Option<Self> {
        let found = Self::ALL.iter().find(|(name, _)| request.is(index, name));
        found.map(|(_, setting)| *setting)
    }

    fn value(self, env: &Env<'_>) -> Value {
        let has_all_channels = env.policy.settings().all_channels_by_default;
        match self {
            Self::DefaultPassword => Value::bulk(""),
            Self::LogLength => Value::bulk(env.audit().log.max_len().to_string()),
            Self::DefaultChannels if has_all_channels => Value::bulk("allchannels"),
            Self::DefaultChannels => Value::bulk("resetchannels"),
            Self::File => Value::bulk(&env.services().acl_file),
        }
    }
}

pub(super) fn settings(
    request: Request<'_>,
    replies: &[Frame<'_>],
    is_shown: impl Fn(&[u8]) -> bool,
    env: &Env<'_>,
) -> Value {
    let mut settings = BTreeMap::new();
    for (name, value) in replies.iter().flat_map(|reply| reply.pairs()) {
        let name = name.text().unwrap_or_default();
        let value = match is_secret_setting(name) {
            true => Value::bulk(""),
            false => Value::Encoded(value.0.to_vec()),
        };
        settings.insert(name, value);
    }
    let mut error = replies.iter().find(|reply| reply.error().is_some());
    for (name, setting) in OwnSetting::ALL {
        settings.retain(|known, _| !known.eq_ignore_ascii_case(name.as_bytes()));
        let matches = |pattern: &[u8]| glob_matches(&pattern.to_ascii_lowercase(), name.as_bytes());
        if request.args_from(2).any(matches) {
            settings.insert(name.as_bytes(), setting.value(env));
            // Where the upstream has CONFIG disabled, the proxy's settings can still be read.
            error = None;
        }
    }
    settings.retain(|name, _| is_shown(name));
    let named = |(name, value)| (Value::bulk(name), value);
    match error {
        Some(error) => Value::Encoded(error.0.to_vec()),
        None => Value::Map(settings.into_iter().map(named).collect()),
    }
}

pub(super) fn command_log(log: Frame<'_>) -> Value {
    const ARGUMENTS: usize = 3;
    let edit = |entry: Frame<'_>| {
        let words = entry.element(ARGUMENTS)?.items().filter_map(Frame::text);
        let words = Value::strings(as_shown(OwnedRequest::of(words).as_request())?);
        let mut fields: Vec<_> = entry
            .items()
            .map(|f| Value::Encoded(f.0.to_vec()))
            .collect();
        fields[ARGUMENTS] = words;
        Some(Value::Array(fields))
    };
    Value::Array(log.items().filter_map(edit).collect())
}

pub(super) fn monitor_line(line: Frame<'_>, client: &Entry) -> Option<Value> {
    let cost = 4 * line.0.len() + 96 * line.0.find_iter("\" \"").count();
    let loan = client.memory.borrow(cost);
    let parts = line.0.split_once_str("] \"").filter(|_| loan.is_some());
    let parsed = parts.and_then(|(head, _)| Some((head, split_words(&line.0[head.len() + 1..])?)));
    let request = parsed
        .as_ref()
        .map(|(_, words)| OwnedRequest::from_args(words));
    let shown = request
        .as_ref()
        .and_then(|request| as_shown(request.as_request()));
    let Some(((head, words), shown)) = parsed.as_ref().zip(shown) else {
        return Some(Value::NOTHING);
    };
    (*words != shown).then(|| {
        let quoted = shown
            .iter()
            .map(|word| format!(" \"{}\"", word.escape_ascii()));
        Value::Encoded(
            [
                head,
                &b"]"[..],
                quoted.collect::<String>().as_bytes(),
                b"\r\n",
            ]
            .concat(),
        )
    })
}

/// Edits an error, or the errors of an `EXEC`.
pub(super) fn without_mirror(
    reply: Frame<'_>,
    user: &Principal,
    client: &Entry,
    env: &Env<'_>,
) -> Option<Value> {
    let (header, body) = reply
        .0
        .split_at(reply.elements().map_or(0, |_| reply.header().len()));
    Frame::all_in(body).find_map(Frame::error)?;
    let mut info = client.describe(env.policy.catalog(), env.now);
    info = info[..info.floor_char_boundary(LONGEST_INFO)].into();
    *env.gateway.record_of(user.name()).script_caller.lock() = (info, client.address.clone());
    let mut out = header.to_vec();
    for part in Frame::all_in(body) {
        match (part.error()).and_then(|error| error.split_once_str(&env.services().instance)) {
            Some((before, rest)) => {
                let serial = rest
                    .iter()
                    .take_while(|b| b.is_ascii_digit() || **b == b'-');
                write_error(
                    &mut out,
                    &[before, user.name(), &rest[serial.count()..]].concat(),
                );
            }
            None => out.extend(part.0),
        }
    }
    Some(Value::Encoded(out))
}
