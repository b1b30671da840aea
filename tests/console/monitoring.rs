//! The alert rules and the dashboard in `monitoring/`, against a real Prometheus.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{scope, sleep};
use std::time::Duration;

use regex::Regex;
use serde_json::{Value, json};

use crate::support::*;
use crate::{POLICY, Site};

/// Needs escaping in a label.
const ODD_USER: &str = r#"a"b\c{é}"#;

fn read(file: &str) -> String {
    fs::read_to_string(repository("monitoring").join(file)).unwrap()
}

fn promtool(arguments: &str) -> String {
    let mut command = Command::new(tool("bin/promtool"));
    command.current_dir(repository("monitoring"));
    run(command.args(arguments.split(' '))).success()
}

fn captures(pattern: &str, text: &str) -> BTreeSet<String> {
    let pattern = Regex::new(pattern).unwrap();
    pattern
        .captures_iter(text)
        .map(|found| found[1].into())
        .collect()
}

#[test]
fn promtool_accepts_the_rules_and_sees_each_alert_fire_and_stay_quiet() {
    promtool("check rules --lint=all --lint-fatal alerts.yml");
    promtool("test rules alerts.test.yml");
    let (alerts, tests) = (
        captures(r"- alert: (\w+)", &read("alerts.yml")),
        read("alerts.test.yml"),
    );
    assert!(alerts.len() > 10);
    assert_eq!(
        captures(r"alertname: (\w+), exp_alerts: \[\]", &tests),
        alerts
    );
    assert_eq!(
        captures(r"alertname: (\w+)\n +exp_alerts:\n", &tests),
        alerts
    );
    let manual = fs::read_to_string(repository("docs/observability.md")).unwrap();
    assert_eq!(captures(r"`(Respgate\w+)`", &manual), alerts);
}

#[test]
fn the_manual_gives_each_alerts_severity_and_time() {
    let manual = fs::read_to_string(repository("docs/observability.md")).unwrap();
    let rules = read("alerts.yml");
    assert!(rules.contains("- alert: "));
    for rule in rules.split("- alert: ").skip(1) {
        let start = format!("| `{}` | ", rule.lines().next().unwrap());
        let row = manual.lines().find_map(|line| line.strip_prefix(&start));
        let (severity, condition) = row.unwrap().split_once(" | ").unwrap();
        assert!(rule.contains(&format!("severity: {severity}}}")), "{start}");
        let minutes = captures(r"for (\d+) minute", condition);
        assert_eq!(captures(r"for: (\d+)m", rule), minutes, "{start}");
        for minutes in captures(r"last (\d+) minutes", condition) {
            assert!(rule.contains(&format!("[{minutes}m]")), "{start}");
        }
    }
}

#[test]
fn the_manual_gives_each_alerts_threshold() {
    let manual = fs::read_to_string(repository("docs/observability.md")).unwrap();
    let rules = read("alerts.yml");
    // The manual's words, and how many of their unit make one of the rule's.
    let units = [
        (r"over (\d+) upstream connections a minute", 60.0),
        (r"over (\d+) ms", 1000.0),
        (r"over (\d+) login a second", 1.0),
        (r"over (\d+)%", 100.0),
        (r"over (\d+) s old", 1.0),
    ];
    let numbers = |pattern, text: &str, unit: f64| {
        let number = |text: String| text.parse::<f64>().unwrap() / unit;
        Vec::from_iter(captures(pattern, text).into_iter().map(number))
    };
    let mut thresholds = 0;
    for rule in rules.split("- alert: ").skip(1) {
        let start = format!("| `{}` | ", rule.lines().next().unwrap());
        let row = manual.lines().find(|line| line.starts_with(&start));
        let row = row.unwrap().replace("over one ", "over 1 ");
        let said = units.map(|(words, unit)| numbers(words, &row, unit));
        let mut set = numbers(r"> ([\d.]+)", rule, 1.0);
        set.retain(|threshold| *threshold != 0.0);
        assert_eq!(said.concat(), set, "{start}");
        thresholds += set.len();
        let percentile = numbers(r"(\d+)th percentile", &row, 100.0);
        assert_eq!(percentile, numbers(r"quantile\(([\d.]+)", rule, 1.0));
        for (words, range) in [("last hour", "[1h]"), ("last day", "[1d]")] {
            assert_eq!(row.contains(words), rule.contains(range), "{start}");
        }
    }
    assert_eq!(thresholds, units.len());
}

#[test]
fn the_dashboard_shows_the_ten_busiest_and_most_denied_users() {
    let dashboard: Value = serde_json::from_str(&read("dashboard.json")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap();
    let cases = [("Requests", "requests"), ("Denied", "denied")].map(|(title, counter)| {
        let targets = panels.iter().filter(|panel| panel["title"] == title);
        let mut targets = targets.map(|panel| &panel["targets"][0]);
        let by_user = targets.find(|target| target["legendFormat"] == "{{user}}");
        let series = (1..=12).map(|n| {
            let labels = format!(r#"job="respgate", instance="a", user="u{n}""#);
            let name = format!("respgate_{counter}_total{{{labels}}}");
            json!({"series": name, "values": format!("0+{}x5", 60 * n)})
        });
        let top = (3..=12).map(|n| json!({"labels": format!(r#"{{user="u{n}"}}"#), "value": n}));
        json!({
            "interval": "1m",
            "input_series": Vec::from_iter(series),
            "promql_expr_test": [{
                "expr": format!("round({})", filled(&by_user.unwrap()["expr"], "4m")),
                "eval_time": "5m",
                "exp_samples": Vec::from_iter(top),
            }],
        })
    });
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, json!({"tests": cases}).to_string()).unwrap();
    let mut command = Command::new(tool("bin/promtool"));
    run(command.args(["test", "rules"]).arg(file.path())).success();
}

/// A query of the dashboard, as Grafana fills it in when all values are chosen.
fn filled(query: &Value, interval: &str) -> String {
    let query = query.as_str().unwrap().replace("$job", "respgate");
    let query = query.replace("$__rate_interval", interval);
    let query = query.replace("$instance", ".*").replace("$user", ".*");
    assert!(!query.contains('$'), "{query}");
    query
}

struct Prometheus {
    _process: Process,
    port: Port,
}

impl Prometheus {
    fn scraping(proxy: &Proxy) -> Self {
        let targets = json!([{"targets": [proxy.http_address()]}]);
        let config = json!({
            "global": {"scrape_interval": "1s"},
            "rule_files": [repository("monitoring/alerts.yml")],
            "scrape_configs": [{"job_name": "respgate", "static_configs": targets}],
        });
        fs::write(proxy.path("prometheus.yml"), config.to_string()).unwrap();
        let (port, mut command) = (Port::reserve(), Command::new(tool("bin/prometheus")));
        command.current_dir(proxy.path("")).args([
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=series",
            &format!("--web.listen-address={}", port.address()),
        ]);
        let mut process = Process::spawn(&mut command);
        process.wait_until_ready("Server is ready").unwrap();
        Self {
            _process: process,
            port,
        }
    }

    fn get(&self, path: &str, query: &str) -> Value {
        let request = ureq::get(format!("http://{}/api/v1/{path}", self.port.address()));
        let response = request.query("query", query).call();
        let mut response = response.unwrap_or_else(|error| panic!("{query}: {error}"));
        response.body_mut().read_json::<Value>().unwrap()["data"].take()
    }

    /// Waits until the query gives a number, and gives the labels of its series.
    #[track_caller]
    fn series(&self, query: &str) -> Vec<Value> {
        wait_for(&format!("{query} gives series"), || {
            let found = self.get("query", query)["result"].take();
            let found = found.as_array().unwrap();
            let labels = found.iter().map(|one| one["metric"].clone()).collect();
            let has_number = found.iter().any(|one| one["value"][1] != "NaN");
            has_number.then_some(labels).or_else(|| {
                sleep(Duration::from_millis(200));
                None
            })
        })
    }

    /// The query gives series, and they have the labels that `text` quotes with `pattern`.
    #[track_caller]
    fn has_labels(&self, query: &str, pattern: &str, text: &str) {
        let series = self.series(query);
        for label in captures(pattern, text) {
            assert!(
                series.iter().all(|one| one[&label].is_string()),
                "{label} in {query}"
            );
        }
    }

    /// A part that selects nothing can hide behind `or`, `and` or a threshold.
    #[track_caller]
    fn has_every_selector_of(&self, query: &str) {
        let selectors = captures(r"\b((?:respgate_\w+|up\b)(?:\{[^}]*\})?)", query);
        assert!(!selectors.is_empty(), "{query}");
        selectors
            .iter()
            .for_each(|selector| drop(self.series(selector)));
    }
}

fn check_the_dashboard(prometheus: &Prometheus) {
    let dashboard: Value = serde_json::from_str(&read("dashboard.json")).unwrap();
    let filled = |query| filled(query, "1m");
    let variables = dashboard["templating"]["list"].as_array().unwrap();
    for variable in variables.iter().filter(|one| one["type"] == "query") {
        let query = filled(&variable["query"]);
        let arguments = query.strip_prefix("label_values(").unwrap();
        let (selector, label) = arguments.rsplit_once(", ").unwrap();
        prometheus.has_labels(selector, r"(\w+)", label);
    }
    let panels = dashboard["panels"].as_array().unwrap();
    assert!(panels.len() > 20);
    for panel in panels.iter().filter(|panel| panel["type"] != "row") {
        assert_eq!(panel["datasource"]["uid"], "${datasource}");
        assert!(panel["targets"][0].is_object());
        for target in panel["targets"].as_array().unwrap() {
            let (query, legend) = (filled(&target["expr"]), target["legendFormat"].to_string());
            prometheus.has_labels(&query, r"\{\{(\w+)\}\}", &legend);
            prometheus.has_every_selector_of(&query);
        }
    }
}

fn check_the_alerts(prometheus: &Prometheus) {
    let groups = prometheus.get("rules", "")["groups"].take();
    let groups = groups.as_array().unwrap().iter();
    let rules: Vec<_> = groups
        .flat_map(|one| one["rules"].as_array().unwrap())
        .collect();
    assert_eq!(rules.len(), read("alerts.yml").matches("- alert:").count());
    for rule in rules {
        prometheus.has_every_selector_of(rule["query"].as_str().unwrap());
    }
}

#[test]
fn every_query_gives_series_from_a_real_proxy() {
    let store = Server::start(Kind::Valkey91);
    let policy = format!("{POLICY}user trial on >trial-secret +@all shadow\n");
    let site = Site::with(|proxy| proxy.policy(policy).flag("policy-store", store.address()));
    let mut root = site.redis_as("root");
    root.ok([
        "ACL",
        "SETUSER",
        ODD_USER,
        "on",
        &format!(">{ODD_USER}-secret"),
    ]);
    let mut clients = ["shop", "trial", ODD_USER].map(|user| site.redis_as(user));
    let is_over = AtomicBool::new(false);
    scope(|scope| {
        let _stop = StopOnDrop(&is_over);
        scope.spawn(|| {
            while !is_over.load(Relaxed) {
                for client in &mut clients {
                    client.call("GET shop:1");
                    client.call("GET other");
                }
                sleep(Duration::from_millis(100));
            }
        });
        let prometheus = Prometheus::scraping(&site.proxy);
        check_the_dashboard(&prometheus);
        check_the_alerts(&prometheus);
        let users = prometheus.series("respgate_requests_total");
        let escaped = ODD_USER.replace('\\', r"\\");
        assert!(users.iter().any(|one| one["user"] == escaped), "{users:?}");
    });
}
