//! What programs read from a running proxy: its own commands, metrics, the API and the audit log.

use std::fs;

use base64::prelude::*;
use regex::{Captures, Regex};
use serde_json::{Map, Value};
use ureq::http::Request;

use crate::facts::Facts;
use crate::release::Release;
use crate::releases;
use crate::site::Site;
use crate::stored::SAVED;
use crate::support::*;

/// The counters whose values follow from the questions alone.
const COUNTED: [&str; 3] = ["denied_total", "logins_total", "requests_total"];

/// A proxy that has answered `commands.txt`, and the form of its replies.
fn after_commands(release: &Release) -> (Site, Facts) {
    let mut site = Site::start(Kind::Valkey91, |proxy| {
        // Records cite the file by the name that it was given.
        fs::write(proxy.path("users.acl"), release.read(SAVED)).unwrap();
        proxy.flag("acl-file", "users.acl").flag("audit-log", "-")
    });
    let mut facts = Facts::default();
    for line in release.questions("commands.txt") {
        for (request, reply) in site.converse(&line) {
            facts.add_form_of_reply(request, &reply.expect(request));
        }
    }
    (site, facts)
}

/// The status, the media type and the body.
fn call(proxy: &Proxy, login: &str, method: &str, path: &str, body: &str) -> (u16, String, String) {
    let mut request = Request::builder()
        .method(method)
        .uri(format!("http://{}{path}", proxy.http_address()))
        .header("content-type", "application/json");
    if !login.is_empty() {
        request = request.header("authorization", login);
    }
    let config = ureq::Agent::config_builder().http_status_as_error(false);
    let agent = config.timeout_global(Some(PATIENCE)).build().new_agent();
    let mut response = agent.run(request.body(body).unwrap()).unwrap();
    let kind = response.body().mime_type().unwrap_or_default().to_owned();
    let body = response.body_mut().read_to_string().unwrap();
    (response.status().as_u16(), kind, body)
}

fn make_calls(release: &Release, proxy: &Proxy) -> Facts {
    let (mut facts, mut latest) = (Facts::default(), Map::new());
    let variable = Regex::new(r"\$(\w+)").unwrap();
    for line in release.questions("calls.txt") {
        let words: Vec<_> = line.splitn(4, ' ').collect();
        let login = match words[0] {
            "-" => String::new(),
            "bearer" => {
                let token = latest.get("token").and_then(Value::as_str);
                format!("Bearer {}", token.expect("a login has given a token"))
            }
            basic => format!("Basic {}", BASE64_STANDARD.encode(basic)),
        };
        let field = |name: &Captures| latest.get(&name[1]).expect(&line).to_string();
        let body = variable.replace_all(words.get(3).unwrap_or(&""), field);
        let (status, kind, answer) = call(proxy, &login, words[1], words[2], &body);
        facts.add(&line, format!("{status} {kind}"));
        if let Ok(Value::Object(fields)) = serde_json::from_str(&answer) {
            facts.add_form_of_json(&format!("{line} gives "), &fields.clone().into());
            latest.extend(fields);
        }
    }
    facts
}

#[test]
fn the_proxys_own_commands_have_replies_of_the_same_form() {
    for release in releases() {
        release.is_kept("commands.txt", after_commands(release).1);
    }
}

#[test]
fn every_route_is_there_with_its_fields() {
    for release in releases() {
        let (site, _) = after_commands(release);
        release.is_kept("api.txt", make_calls(release, &site.proxy));
    }
}

#[test]
fn every_metric_is_there_with_its_type_and_labels() {
    for release in releases() {
        let (site, _) = after_commands(release);
        let mut facts = Facts::default();
        for line in call(&site.proxy, "", "GET", "/metrics", "").2.lines() {
            let (series, value) = line.rsplit_once(' ').unwrap();
            let name = series.split('{').next().unwrap();
            if let Some(family) = series.strip_prefix("# TYPE ") {
                facts.add(format!("{family} type"), value);
            } else if !line.starts_with('#') {
                let is_counted = COUNTED.iter().any(|end| name.ends_with(end));
                facts.add(series, if is_counted { value } else { "a number" });
            }
        }
        release.is_kept("metrics.txt", facts);
    }
}

/// Stops the proxy, so that all is written. Digits that vary from run to run become `0`.
fn add_audit_records(facts: &mut Facts, proxy: &mut Proxy) {
    proxy.signal(Signal::TERM);
    let digits = Regex::new(r"\d+").unwrap();
    for line in proxy.wait().success().lines() {
        let record: Map<_, _> = serde_json::from_str(line).unwrap();
        let about = ["event", "user", "command", "decision"];
        let about = about.map(|field| record.get(field).and_then(Value::as_str).unwrap_or("-"));
        for (field, value) in &record {
            let mut value = value.to_string();
            if ["time", "address"].contains(&field.as_str()) {
                value = digits.replace_all(&value, "0").into();
            }
            facts.add(format!("{} .{field}", about.join(" ")), value);
        }
    }
}

#[test]
fn audit_records_have_the_same_fields_and_values() {
    let wait_for_user = |proxy: &Proxy| {
        eventually("the new user is there", || {
            !proxy.client().call("ACL GETUSER new").is_nil()
        });
    };
    for release in releases() {
        let ((mut site, _), mut facts) = (after_commands(release), Facts::default());
        make_calls(release, &site.proxy);
        site.proxy.write_policy(format!("{OPEN}user new\n"));
        wait_for_user(&site.proxy);
        add_audit_records(&mut facts, &mut site.proxy);

        let [store, upstream] = [Kind::Valkey91; 2].map(Server::start);
        let [writer, mut follower] = [(); 2].map(|()| {
            let proxy = Proxy::to(&upstream.address()).flag("policy-store", store.address());
            proxy.policy(OPEN).flag("audit-log", "-").start()
        });
        writer.client().ok("ACL SETUSER new");
        wait_for_user(&follower);
        add_audit_records(&mut facts, &mut follower);
        release.is_kept("audit.txt", facts);
    }
}
