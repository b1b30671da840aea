//! What `--http` serves: metrics, probes, the API and the console.

#[path = "../support/mod.rs"]
mod support;

mod access;
mod api;
mod editor;
mod limits;
mod local;
mod metrics;
mod monitoring;
mod namespaces;
mod refusals;
mod web;

use std::thread::sleep;
use std::time::{Duration, Instant};

use support::*;
use web::Web;

/// Each user's password is its name and `-secret`.
const POLICY: &str = "\
# Who may do what
role tenant ~${tenant}:* &${tenant}:* +@all -@admin
user default off
user root on >root-secret ~* &* +@all
user viewer on >viewer-secret +acl|log +acl|stats
user shop on >shop-secret role=tenant attr.tenant=shop
deny role=tenant to write on ~*:config:*
";

struct Site {
    server: Server,
    proxy: Proxy,
}

impl Site {
    fn start() -> Site {
        Site::with(|proxy| proxy.policy(POLICY))
    }

    fn with(configure: impl FnOnce(ProxyBuilder) -> ProxyBuilder) -> Site {
        let server = Server::start(Kind::Valkey91);
        let proxy = Proxy::to(&server.address()).flag("http", "127.0.0.1:0");
        Site {
            proxy: configure(proxy).start(),
            server,
        }
    }

    fn web(&self) -> Web {
        Web::to(&self.proxy.http_address())
    }

    /// A session of the API.
    fn web_as(&self, user: &str) -> Web {
        self.web().log_in(user, &format!("{user}-secret"))
    }

    fn redis_as(&self, user: &str) -> Client {
        self.proxy.login(user, &format!("{user}-secret"))
    }
}

/// `SCREENSHOTS=FOLDER` keeps a picture of each page.
#[test]
fn the_console_works_in_a_browser() {
    let site = Site::with(|proxy| {
        std::fs::write(proxy.path("users.acl"), POLICY).unwrap();
        proxy.flag("acl-file", "users.acl")
    });
    let mut browser = node("tests/console/browser.cjs");
    browser.arg(tool("bin/chromium"));
    browser.args([&site.proxy.http_address(), site.proxy.address()]);
    let mut browser = Process::spawn(browser.arg(site.proxy.policy_path()));
    // Each step has its own limit. On a busy machine, all of them take longer than `wait` allows.
    let began = Instant::now();
    while browser.is_running() && began.elapsed() < 6 * PATIENCE {
        sleep(Duration::from_millis(50));
    }
    browser.wait().success();
}

#[test]
fn the_console_shows_whether_the_proxy_is_in_step() {
    let store = Server::start(Kind::Valkey91);
    let site = Site::with(|proxy| proxy.policy(POLICY).flag("policy-store", store.address()));
    let digest = site.redis_as("root").info("respgate_policy_digest");
    let mut browser = node("tests/console/fleet.cjs");
    browser.arg(tool("bin/chromium"));
    run(browser.args([site.proxy.http_address(), store.address(), digest])).success();
}

#[test]
fn pages_keep_calling_only_while_they_are_in_sight() {
    let site = Site::start();
    let mut browser = node("tests/console/hidden.cjs");
    browser.arg(tool("bin/chromium"));
    run(browser.arg(site.proxy.http_address())).success();
}
