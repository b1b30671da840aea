//! The console's files, built into the binary.

use std::sync::Arc;

use axum::Router;
use axum::routing::get;

use super::Site;

macro_rules! files {
    ($($name:literal),*) => { [$((concat!("/", $name), include_str!(concat!("console/", $name)))),*] };
}

pub(super) fn routes() -> Router<Arc<Site>> {
    let files = files![
        "console.css",
        "icon.svg",
        "main.js",
        "api.js",
        "dom.js",
        "users.js",
        "activity.js",
        "rights.js",
        "suggestion.js",
        "clients.js",
        "denials.js",
        "explain.js",
        "policy.js"
    ];
    let page = ("/", include_str!("console/index.html"));
    files
        .into_iter()
        .chain([page])
        .fold(Router::new(), |router, (path, content)| {
            let kind = match path.rsplit('.').next() {
                Some("css") => "text/css; charset=utf-8",
                Some("js") => "text/javascript; charset=utf-8",
                Some("svg") => "image/svg+xml",
                _ => "text/html; charset=utf-8",
            };
            router.route(path, get(([("content-type", kind)], content)))
        })
}
