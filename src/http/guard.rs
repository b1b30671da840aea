//! Keeps other web sites from using a visitor's browser against the console.

use std::net::IpAddr;
use std::time::Duration;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use tokio::time::timeout;

use super::{Failure, Shared};

/// Covers reading the body.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

const HEADERS: [(&str, &str); 7] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
         connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
         require-trusted-types-for 'script'",
    ),
    ("cache-control", "no-store"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("x-frame-options", "DENY"),
];

pub(super) async fn every_request(request: Request, next: Next) -> Response {
    let late = |_| Failure::new(StatusCode::REQUEST_TIMEOUT, "The request took too long.");
    let response = timeout(REQUEST_TIMEOUT, next.run(request)).await;
    let mut response = response.map_err(late).into_response();
    for (name, value) in HEADERS {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    response
}

/// DNS rebinding needs a name that the attacker controls, and the browser sends that as `Host`.
pub(super) async fn known_host(State(site): Shared, request: Request, next: Next) -> Response {
    let host = header(&request, "host").unwrap_or_default();
    if is_known(host, &site.context.hosts) {
        return next.run(request).await;
    }
    let advice = "The console does not answer to this host name. Allow it with --http-host.";
    Failure::new(StatusCode::FORBIDDEN, advice).into_response()
}

/// The API has no cookies that a foreign page could ride on. This also keeps such a page from
/// trying passwords, or logging in as a user who has none.
pub(super) async fn same_origin(request: Request, next: Next) -> Response {
    let allowed = match (
        header(&request, "sec-fetch-site"),
        header(&request, "origin"),
    ) {
        (Some(site), _) => matches!(site, "same-origin" | "none"),
        (None, Some(origin)) => {
            let host = origin.split_once("://").map(|(_, host)| host);
            host.is_some() && host == header(&request, "host")
        }
        (None, None) => true,
    };
    if allowed {
        return next.run(request).await;
    }
    Failure::new(StatusCode::FORBIDDEN, "Cross-site requests are refused.").into_response()
}

fn header<'r>(request: &'r Request, name: &str) -> Option<&'r str> {
    let value = request.headers().get(name)?;
    Some(value.to_str().unwrap_or_default())
}

fn is_known(host_header: &str, hosts: &[String]) -> bool {
    let name_in = |text: &str| {
        let authority: Authority = text.parse().ok().filter(|_| !text.contains('@'))?;
        Some(authority.host().trim_end_matches('.').to_ascii_lowercase())
    };
    name_in(host_header).is_some_and(|name| {
        name == "localhost"
            || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
            || hosts
                .iter()
                .any(|host| name_in(host).as_ref() == Some(&name))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_addresses_localhost_and_listed_names_are_known() {
        let hosts = ["Gate.example".to_owned()];
        for host in ["10.0.0.1", "[::1]:80", "LOCALHOST:1", "gate.example.:443"] {
            assert!(is_known(host, &hosts), "{host}");
        }
        for host in [
            "",
            "other.example",
            "127.0.0.1.example",
            "localhost.example",
            "a.gate.example",
            "a@localhost",
        ] {
            assert!(!is_known(host, &hosts), "{host}");
        }
    }
}
