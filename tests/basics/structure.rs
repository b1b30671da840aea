//! The rules of docs/architecture.md that the compiler does not check.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use regex::Regex;
use respgate::internals::catalog::Catalog;

use crate::support::*;

/// The source files below a folder of `src`, by their paths from `src` on, without their tests.
fn sources(folder: &str) -> BTreeMap<String, String> {
    let mut found = BTreeMap::new();
    for entry in repository("src").join(folder).read_dir().unwrap() {
        let entry = entry.unwrap();
        let path = Path::new(folder).join(entry.file_name());
        let path = path.to_str().unwrap();
        if entry.path().is_dir() {
            found.extend(sources(path));
        } else if path.ends_with(".rs") && !path.ends_with("tests.rs") {
            let text = std::fs::read_to_string(entry.path()).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            found.insert(path.into(), code.into());
        }
    }
    found
}

#[test]
fn only_the_catalog_compares_the_names_of_commands() {
    let catalog = Catalog::built_in();
    let comparison = Regex::new(
        r#"(?:command\.name|family\(\)|arg\(0\))(?:\.\w+\(| [=!]= |\) [=!]= )b?"|match &\*command\.name|\.is\(0, "#,
    )
    .unwrap();
    let subcommand = Regex::new(r#""([a-z]+\|[a-z-]+)""#).unwrap();
    for (path, code) in sources("")
        .iter()
        .filter(|(path, _)| !path.starts_with("catalog"))
    {
        assert_eq!(comparison.find(code), None, "{path}");
        for name in subcommand.captures_iter(code) {
            assert!(
                catalog.find(name[1].as_bytes()).is_none(),
                "{path}: {}",
                &name[1]
            );
        }
    }
}

#[test]
fn the_methods_of_session_stand_in_five_files_at_most() {
    let mut files = sources("");
    files.retain(|_, code| code.contains("impl Session {"));
    files.retain(|path, _| !path.starts_with("http"));
    assert!((1..=5).contains(&files.len()), "{:?}", files.keys());
}

#[test]
fn the_files_of_client_form_no_circle() {
    let files = sources("client");
    let import = Regex::new(r"use (super|crate::client)::(\{[^;]*\}|\w+)").unwrap();
    let word = Regex::new(r"\w+").unwrap();
    let mut imports = BTreeMap::new();
    for (path, code) in &files {
        let folder = Path::new(path.trim_end_matches("/mod.rs"))
            .parent()
            .unwrap();
        let mut wanted = BTreeSet::new();
        for found in import.captures_iter(code) {
            let base = if &found[1] == "super" {
                folder.to_str().unwrap()
            } else {
                "client"
            };
            for name in word.find_iter(&found[2]).map(|name| name.as_str()) {
                let places = [
                    format!("{base}/{name}.rs"),
                    format!("{base}/{name}/mod.rs"),
                    format!("{base}/mod.rs"),
                ];
                wanted.extend(places.into_iter().find(|place| files.contains_key(place)));
            }
        }
        // A parent uses its children, unless they only add methods to its type.
        let is_child = |other: &&String| {
            path.strip_suffix("mod.rs")
                .is_some_and(|own| other.starts_with(own))
                && *other != path
                && !files[*other].contains("impl Session {")
        };
        wanted.extend(files.keys().filter(is_child).cloned());
        imports.insert(path, wanted);
    }
    assert!(imports.values().map(BTreeSet::len).sum::<usize>() > 100);
    let is_leaf = |imports: &BTreeMap<_, BTreeSet<_>>, path| {
        imports[path]
            .iter()
            .all(|other| !imports.contains_key(other))
    };
    while let Some(leaf) = imports
        .keys()
        .copied()
        .find(|path| is_leaf(&imports, *path))
    {
        imports.remove(leaf);
    }
    assert!(imports.is_empty(), "{imports:#?}");
}

#[test]
fn every_type_that_leaves_its_module_says_what_it_is() {
    let declaration = Regex::new(r"^\s*pub(\(.*\))? (struct|enum|trait|type) (\w+)").unwrap();
    let mut bare = Vec::new();
    for (path, code) in sources("") {
        let mut is_described = false;
        for line in code.lines() {
            if let Some(found) = declaration.captures(line).filter(|_| !is_described) {
                bare.push(format!("{path}: {}", &found[3]));
            }
            let line = line.trim_start();
            is_described = line.starts_with("///") || (is_described && line.starts_with("#["));
        }
    }
    assert!(bare.is_empty(), "{}", bare.join("\n"));
}
