//! Client-side caching: CLIENT TRACKING, CACHING, GETREDIR and TRACKINGINFO.
//!
//! The upstream tracks the client's own connection. `REDIRECT` names one of the proxy's clients,
//! and is translated to the upstream's id for that client's own connection.

use super::{Answer, Plan, Replies, View, accepted, either, integer, relay, syntax_error};
use crate::catalog::Command;
use crate::client::session::Modes;
use crate::client::{Conduct, Env, Session};
use crate::resp::{Frame, Request, Value};

pub(super) struct Tracking<'a> {
    is_on: bool,
    pub redirect: Option<i64>,
    other_options: Vec<&'a [u8]>,
}

impl<'a> Tracking<'a> {
    pub fn parse(request: Request<'a>) -> Answer<Self> {
        let (mut redirect, mut other_options, mut at) = (None, Vec::new(), 3);
        while at < request.count() {
            let value = request.get(at + 1);
            if let Some(id) = value.filter(|_| request.is(at, "redirect")) {
                if redirect.replace(integer(id)?).is_some() {
                    return Err(Value::error(
                        "ERR A client can only redirect to a single other client",
                    ));
                }
                at += 2;
            } else if let Some(prefix) = value.filter(|_| request.is(at, "prefix")) {
                other_options.extend([request.arg(at), prefix]);
                at += 2;
            } else if ["bcast", "optin", "optout", "noloop"]
                .iter()
                .any(|word| request.is(at, word))
            {
                other_options.push(request.arg(at));
                at += 1;
            } else {
                return Err(syntax_error());
            }
        }
        let is_on = either(request, 2, "on", "off")?;
        Ok(Self {
            is_on,
            redirect,
            other_options,
        })
    }
}

impl Session {
    pub(super) fn plan_tracking(
        &self,
        command: &Command,
        request: Request<'_>,
        view: &mut View<'_>,
        env: &Env<'_>,
    ) -> Answer<Plan> {
        match command.short_name() {
            "tracking" => self.plan_switch(Tracking::parse(request)?, view, env),
            "getredir" => Ok(Plan::LOCAL),
            _ if view.is_tracking => Ok(Plan::forward(request).on_own(Conduct::Plain)),
            "caching" => Err(Value::error(
                "ERR CLIENT CACHING can be called only when the client is in tracking mode with \
                 OPTIN or OPTOUT mode enabled",
            )),
            _ => Ok(Plan::Answer(Value::fields([
                ("flags", Value::Set(vec![Value::bulk("off")])),
                ("redirect", Value::Integer(-1)),
                ("prefixes", Value::Array(Vec::new())),
            ]))),
        }
    }

    fn plan_switch(
        &self,
        tracking: Tracking<'_>,
        view: &mut View<'_>,
        env: &Env<'_>,
    ) -> Answer<Plan> {
        if tracking.is_on && env.services().is_cluster {
            return Err(Value::error(
                "ERR CLIENT TRACKING is not supported over a Cluster",
            ));
        }
        let target = match tracking.redirect.map(|id| self.upstream_id_of(id)) {
            None => None,
            Some(Some(Value::Integer(id))) => Some(id.to_string()),
            Some(Some(error @ Value::Error(_))) => return Err(error.clone()),
            Some(_) => {
                return Err(Value::error(
                    "ERR The client ID you want redirect to does not exist",
                ));
            }
        };
        if !tracking.is_on && !view.is_tracking {
            return Ok(Plan::Answer(Value::OK));
        }
        let switch: &[u8] = if tracking.is_on { b"ON" } else { b"OFF" };
        let mut call = vec![b"CLIENT", &b"TRACKING"[..], switch];
        call.extend(tracking.other_options);
        call.extend(target.iter().flat_map(|id| [b"REDIRECT", id.as_bytes()]));
        view.is_tracking = tracking.is_on;
        Ok(Plan::send(&call).on_own(Conduct::Plain))
    }

    pub(super) fn finish_tracking(
        &mut self,
        command: &Command,
        request: Request<'_>,
        replies: Replies<'_>,
    ) -> Answer {
        let reply = accepted(replies)?;
        let redirect = Value::Integer(
            self.entry
                .details
                .lock()
                .redirect
                .map_or(-1, |id| id as i64),
        );
        Ok(match command.short_name() {
            "tracking" => {
                let tracking = Tracking::parse(request)?;
                self.modes.set(Modes::TRACKING, tracking.is_on);
                let target = tracking.redirect.unwrap_or(0) as u64;
                self.entry.details.lock().redirect = tracking.is_on.then_some(target);
                Value::OK
            }
            "getredir" => redirect,
            "trackinginfo" => {
                let parts: Vec<_> = reply.elements().into_iter().flatten().collect();
                let kept = |part: Frame<'_>| Value::Encoded(part.0.to_vec());
                let pairs = parts.chunks_exact(2).map(|pair| match pair[0].text() {
                    Some(b"redirect") => (kept(pair[0]), redirect.clone()),
                    _ => (kept(pair[0]), kept(pair[1])),
                });
                Value::Map(pairs.collect())
            }
            _ => relay(replies),
        })
    }
}
