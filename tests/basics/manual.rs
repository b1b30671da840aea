//! The manual's links lead somewhere, and its examples work as they are written.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use regex::Regex;

use crate::support::*;

/// A Markdown file.
struct Page {
    path: PathBuf,
    prose: String,
    /// What stands between fences, each after the name of its language.
    blocks: Vec<(String, String)>,
}

impl Page {
    fn read(path: impl AsRef<Path>) -> Page {
        let path = repository("").join(path);
        let text = fs::read_to_string(&path).unwrap();
        let parts: Vec<_> = text.split("```").collect();
        let blocks = parts.iter().skip(1).step_by(2).map(|block| {
            let (language, code) = block.split_once('\n').unwrap();
            (language.to_owned(), code.to_owned())
        });
        Page {
            prose: parts.iter().step_by(2).copied().collect(),
            blocks: blocks.collect(),
            path,
        }
    }

    fn all() -> Vec<Page> {
        let entries = ["", "docs"].map(|folder| repository(folder).read_dir().unwrap());
        let paths = entries.into_iter().flatten().map(|one| one.unwrap().path());
        let is_page = |path: &PathBuf| path.extension().is_some_and(|end| end == "md");
        paths.filter(is_page).map(Page::read).collect()
    }

    #[track_caller]
    fn block_with(&self, text: &str) -> &str {
        let found = self.blocks.iter().find(|(_, code)| code.contains(text));
        &found.expect(text).1
    }

    /// As GitHub makes them of headings.
    fn anchors(&self) -> BTreeSet<String> {
        let headings = self.prose.lines().filter(|line| line.starts_with('#'));
        let anchor = |heading: &str| {
            let mut words = heading.trim_start_matches(['#', ' ']).to_lowercase();
            words.retain(|c| c.is_alphanumeric() || " -_".contains(c));
            words.replace(' ', "-")
        };
        headings.map(anchor).collect()
    }

    /// Each target in the repository, with its anchor.
    fn links(&self) -> Vec<(PathBuf, String)> {
        let link = Regex::new(r"\]\(([^():#\s]*)#?([^():\s]*)\)").unwrap();
        let target = |file: &str| match file {
            "" => self.path.clone(),
            _ => self.path.with_file_name(file),
        };
        (link.captures_iter(&self.prose))
            .map(|found| (target(&found[1]), found[2].to_owned()))
            .collect()
    }
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let (mut broken, mut count) = (Vec::new(), 0);
    for page in Page::all() {
        for (file, anchor) in page.links() {
            count += 1;
            let has_anchor = || anchor.is_empty() || Page::read(&file).anchors().contains(&anchor);
            if !file.exists() || !has_anchor() {
                broken.push(format!("{:?}: {file:?} #{anchor}", page.path));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
    assert!(count > 100, "{count}");
}

#[test]
fn the_readme_leads_to_every_page() {
    let links = Page::read("README.md").links();
    let pages = Page::all().into_iter().map(|page| page.path);
    for page in pages.filter(|path| path.starts_with(repository("docs"))) {
        assert!(links.iter().any(|(file, _)| *file == page), "{page:?}");
    }
}

#[test]
fn the_source_files_that_the_architecture_names_exist() {
    let page = Page::read("docs/architecture.md");
    let name = Regex::new(r"`(\w+/[\w/]+(?:\.rs)?)[`/]").unwrap();
    let names = name.captures_iter(&page.prose).map(|one| one[1].to_owned());
    let names: Vec<_> = names.filter(|name| !name.starts_with("target/")).collect();
    assert!(names.len() > 30, "{names:?}");
    for name in names {
        let places = [format!("src/{name}"), format!("src/{name}.rs"), name];
        let exists = |place: &String| repository(place).exists();
        assert!(places.iter().any(exists), "{}", places[2]);
    }
}

on_every_upstream!(the_readmes_conversations_go_as_they_are_written);

/// A line `NAME> REQUEST` is typed into redis-cli, logged in as that user if there is a name.
/// The lines behind it are what redis-cli prints.
fn the_readmes_conversations_go_as_they_are_written(kind: Kind) {
    let (_server, proxy) = stack(kind);
    let readme = Page::read("README.md");
    let prompt = Regex::new(r"(?m)^(\w*)> (.*)\n((?:[^>\n]*\n)*)").unwrap();
    let mut count = 0;
    for (_, block) in &readme.blocks {
        for step in prompt.captures_iter(block) {
            let mut cli = redis_cli(proxy.address());
            if !step[1].is_empty() {
                cli.args(["--user", &step[1], "--pass", "secret"]);
            }
            let printed = run(cli.arg("--no-raw").args(step[2].split(' '))).success();
            assert_eq!(printed.trim(), step[3].trim(), "{}", &step[0]);
            count += 1;
        }
    }
    assert!(count >= 6, "{count}");
}

#[test]
fn every_policy_in_the_manual_is_valid() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let is_policy = |code: &String| code.starts_with("user ") || code.starts_with("role ");
    let blocks = Page::all().into_iter().flat_map(|page| page.blocks);
    let policies: Vec<_> = blocks.map(|(_, code)| code).filter(is_policy).collect();
    assert!(policies.len() >= 3, "{policies:?}");
    for policy in policies {
        fs::write(&file, policy.replace("<sha256>", &"0".repeat(64))).unwrap();
        run(respgate().arg("check").arg(file.path())).success();
    }
}

/// `--help` ends the run before anything is opened, and after the other words have been read.
#[test]
fn every_command_line_in_the_manual_and_the_help_is_understood() {
    let blocks = Page::all().into_iter().flat_map(|page| page.blocks);
    let mut text: String = blocks.map(|(_, code)| code).collect();
    text += &run(respgate().arg("--help")).success();
    text += &run(respgate().args(["serve", "--help"])).success();
    let text = text.replace("\\\n", " ");
    let line = Regex::new(r"(?m)^[ $]*respgate (serve .*)").unwrap();
    assert!(line.find_iter(&text).count() >= 10);
    for found in line.captures_iter(&text) {
        let words = found[1].split_whitespace().take_while(|word| *word != "#");
        run(respgate().args(words).arg("--help")).success();
    }
}

#[test]
fn the_defaults_in_the_manual_are_those_of_the_help() {
    let help = run(respgate().args(["serve", "--help"])).success();
    let page = Page::read("docs/flags.md").prose.replace(',', "");
    let default = Regex::new(r"\[default: (\S+)\]").unwrap();
    let mut count = 0;
    for entry in help.split("\n      --").skip(1) {
        let flag = entry.split_whitespace().next().unwrap();
        let Some(value) = default.captures(entry).map(|found| found[1].to_owned()) else {
            continue;
        };
        let row = Regex::new(&format!(r"(?m)^\| [^|]*(?:\\\|[^|]*)*`--{flag}[ `].*")).unwrap();
        let row = row.find(&page).expect(flag).as_str();
        let cells = row.split(" | ").skip(2).flat_map(|cell| cell.split(' '));
        let mut words = cells.map(|word| word.trim_matches('`'));
        // This flag's table is one of forms.
        let is_in_prose = flag == "upstream" && page.contains(&format!("default is `{value}`"));
        assert!(
            is_in_prose || words.any(|word| word == value),
            "{value}: {row}"
        );
        count += 1;
    }
    assert!(count > 25, "{count}");
}

#[test]
fn check_and_explain_print_what_the_manual_shows() {
    let page = Page::read("docs/policy.md");
    let folder = tempfile::tempdir().unwrap();
    let faulty = "user default off\nuser web on >hunter2 +@raed ~web:*\n";
    fs::write(folder.path().join("users.acl"), faulty).unwrap();
    for (command, place) in [("check", folder.path()), ("explain", &repository(""))] {
        let block = page.block_with(&format!("$ respgate {command}"));
        let (line, shown) = block.split_once('\n').unwrap();
        let exit = run(respgate().args(line.split(' ').skip(2)).current_dir(place));
        assert_eq!(exit.stderr + &exit.stdout, shown);
        assert_eq!(exit.status.code(), Some(1));
    }
}

#[test]
fn an_application_moves_into_a_namespace_as_the_manual_says() {
    let old = Server::start(Kind::Redis70);
    old.client()
        .pipeline(&[("SET visits 7 EX 1000", "OK"), ("RPUSH jobs a b", "2")]);
    let (server, proxy) = stack(Kind::Valkey91);
    let page = Page::read("docs/namespaces.md");
    proxy
        .client()
        .ok(page.block_with("ACL SETUSER shop on").trim());
    let program = (page.block_with("scan_iter"))
        .replace("old-redis:6379", &old.address())
        .replace("proxy:6380", proxy.address());
    let mut python = Command::new(tool("bin/python3"));
    run(python
        .env("PYTHONPATH", tool("python"))
        .args(["-c", &program]))
    .success();

    assert_eq!(server.call("KEYS *").sorted(), ["shop:jobs", "shop:visits"]);
    let mut shop = proxy.login("shop", "secret");
    shop.pipeline(&[("LRANGE jobs 0 -1", "[a b]"), ("TTL jobs", "-1")]);
    assert!(shop.call("TTL visits").integer() > 0);
}

#[test]
fn completions_are_printed_for_each_shell_that_the_manual_names() {
    for shell in ["bash", "zsh", "fish", "elvish", "powershell"] {
        let script = run(respgate().args(["completions", shell])).success();
        assert!(script.contains("upstream-password-file"), "{shell}");
    }
}

#[test]
fn a_client_without_a_user_name_can_be_trusted_into_a_namespace() {
    let server = Server::start(Kind::Valkey91);
    let page = Page::read("docs/namespaces.md");
    let (_, rest) = page.prose.split_once("`trust ").unwrap();
    let (rule, _) = rest.split_once('`').unwrap();
    let policy = format!("user shop on namespace=shop ~* +@all\ntrust {rule}");
    let builder = Proxy::to(&server.address()).policy(policy);
    let proxy = builder.flag("listen", "shop=127.0.0.1:0").start();
    proxy.client().ok("SET visits 7");
    server.call("GET shop:visits").is("7");
}

/// The rows of "A file from Redis".
#[test]
fn a_file_from_redis_differs_only_as_the_manual_says() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (rules, is_valid) in [
        ("+json.set +@json", true),
        ("+throttle", false),
        ("+@graph", false),
        ("+client|bogus", false),
    ] {
        fs::write(&file, format!("user app on nopass {rules}")).unwrap();
        let exit = run(respgate().arg("check").arg(file.path()));
        assert_eq!(exit.status.success(), is_valid, "{rules}");
    }

    fs::write(&file, "user app on nopass ~app:* +@all").unwrap();
    for (request, flags) in [
        ("FLUSHALL", "--isolation redis"),
        ("PUBLISH news hi", "--acl-pubsub-default allchannels"),
    ] {
        let verdict = |flags: &str| {
            let mut explain = respgate();
            explain.args(["explain", "--user", "app", "--acl-file"]);
            explain.arg(file.path()).args(flags.split_whitespace());
            run(explain.args(request.split(' '))).status.code()
        };
        assert_eq!(
            (verdict(""), verdict(flags)),
            (Some(1), Some(0)),
            "{request}"
        );
    }
}
