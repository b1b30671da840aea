//! CONFIG: the ACL's settings are the proxy's own, and no password is shown.

use super::arguments::{either, quoting, syntax_error};
use crate::acl;
use crate::catalog::ConfigVerb;
use crate::client::edit::{Edit, OwnSetting};
use crate::client::forward::Exchange;
use crate::client::job::Job;
use crate::client::plan::{Answer, Outcome, Plan, accepted};
use crate::client::view::View;
use crate::resp::{OwnedRequest, Request, parse_integer};

/// A `CONFIG SET`, split into the proxy's part and the upstream's.
#[derive(Default)]
struct Changes<'a> {
    default_password: Option<acl::Edit>,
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
            let is_duplicate = match OwnSetting::named_at(request, at) {
                Some(OwnSetting::DefaultPassword) => changes
                    .default_password
                    .replace(default_password(value))
                    .is_some(),
                Some(OwnSetting::LogLength) => {
                    let length = parse_integer(value)
                        .ok_or_else(|| failed("argument couldn't be parsed into an integer"))?;
                    let length = usize::try_from(length).map_err(|_| {
                        failed("argument must be between 0 and 9223372036854775807 inclusive")
                    })?;
                    changes.log_length.replace(length).is_some()
                }
                Some(OwnSetting::DefaultChannels) => {
                    let is_all = either(request, at + 1, "allchannels", "resetchannels");
                    let why =
                        "argument(s) must be one of the following: allchannels, resetchannels";
                    let is_all = is_all.map_err(|_| failed(why))?;
                    changes.all_channels_by_default.replace(is_all).is_some()
                }
                Some(OwnSetting::File) => return Err(failed("can't set immutable config")),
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

fn default_password(password: &[u8]) -> acl::Edit {
    let rule = match password {
        b"" => b"nopass".to_vec(),
        _ => [b">", password].concat(),
    };
    acl::Edit::SetUser {
        name: b"default".into(),
        rules: vec![b"resetpass".into(), rule],
    }
}

pub(super) fn plan(verb: ConfigVerb, request: Request<'_>, view: &mut View<'_>) -> Answer<Plan> {
    let call = |args: &[&[u8]]| {
        OwnedRequest::from_args(&[&[request.arg(0), request.arg(1)], args].concat())
    };
    let plan = match verb {
        ConfigVerb::Get => {
            // Before 7.0 a server takes one pattern at a time.
            let patterns =
                (2..request.count()).filter(|at| OwnSetting::named_at(request, *at).is_none());
            let calls = patterns.map(|at| call(&[request.arg(at)])).collect();
            Plan::ask(calls).edited(Edit::Settings(request.into()))
        }
        ConfigVerb::ResetStat => {
            Plan::forward(request).noting(|run| run.env.audit().stats.reset_denied())
        }
        ConfigVerb::Set => {
            let Changes {
                default_password,
                log_length,
                all_channels_by_default,
                upstream,
            } = Changes::parse(request)?;
            default_password.iter().for_each(|edit| view.edit(edit));
            let calls = Vec::from_iter((!upstream.is_empty()).then(|| call(&upstream)));
            Plan::ask(calls).then(move |run| {
                accepted(run.answers)?;
                log_length.inspect(|length| run.env.audit().log.set_max_len(*length));
                let actor = run.login.actor(run.client);
                Ok(Outcome::Job(Job::Configure {
                    default_password: default_password.map(|edit| (edit, actor)),
                    all_channels_by_default,
                }))
            })
        }
    };
    Ok(match plan.calls.is_empty() {
        true => plan,
        false => plan.on_own(Exchange::Prompt),
    })
}
