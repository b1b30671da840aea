//! The folder of one release. With `RECORD=FOLDER`, what `PROGRAM` does is written there.

use std::fmt::Display;
use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::{LazyLock, Mutex};

use crate::facts::Facts;
use crate::support::*;

pub struct Release {
    folder: PathBuf,
    is_being_recorded: bool,
}

pub fn folders() -> impl Iterator<Item = PathBuf> {
    let entries = repository("tests/promises/releases").read_dir().unwrap();
    let paths = entries.map(|entry| entry.unwrap().path());
    paths.filter(|path| path.is_dir())
}

pub fn releases() -> &'static [Release] {
    static ALL: LazyLock<Vec<Release>> = LazyLock::new(|| {
        let open = |folder, is_being_recorded| Release {
            folder,
            is_being_recorded,
        };
        let Some(folder) = std::env::var_os("RECORD") else {
            return folders().map(|folder| open(folder, false)).collect();
        };
        let release = open(folder.into(), true);
        crate::stored::record(&release);
        vec![release]
    });
    &ALL
}

impl Release {
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    pub fn read(&self, name: &str) -> String {
        let path = self.path(name);
        fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
    }

    /// The lines of a file in `questions`, without its comments.
    pub fn questions(&self, name: &str) -> Vec<String> {
        let text = self.read(&format!("questions/{name}"));
        let lines = text.lines().filter(|line| !line.starts_with('#'));
        lines.map(str::to_owned).collect()
    }

    /// Asserts that `seen` has every fact of a file in `recorded`.
    #[track_caller]
    pub fn is_kept(&self, name: &str, seen: impl Display) {
        let (file, seen) = (format!("recorded/{name}"), seen.to_string());
        if self.is_being_recorded {
            // Of several tests with the same questions, the first writes and the others must agree.
            static WRITING: Mutex<()> = Mutex::new(());
            let _turn = WRITING.lock().unwrap();
            if !self.path(&file).exists() {
                fs::write(self.path(&file), &seen).unwrap();
            }
        }
        let recorded = self.read(&file);
        assert!(!recorded.is_empty(), "{file} is empty");
        let mut expected = Facts::parse(&recorded);
        if !self.is_being_recorded {
            self.correct(name, &mut expected);
        }
        let broken = expected.missing_from(&Facts::parse(&seen));
        assert!(
            broken.is_empty(),
            "{} no longer holds. Mend the program, or if the release was wrong, say why in \
             corrected.txt.\n{}",
            self.path(&file).display(),
            broken.join("\n")
        );
    }

    /// Each paragraph of `corrected.txt` is a reason, as a comment, and then lines of
    /// `FILE QUESTION => RIGHT ANSWER`. A grid's question may name several users.
    fn correct(&self, name: &str, expected: &mut Facts) {
        let text = match fs::read_to_string(self.path("corrected.txt")) {
            Err(error) if error.kind() == ErrorKind::NotFound => return,
            text => text.unwrap(),
        };
        for paragraph in text.split("\n\n") {
            assert!(paragraph.starts_with("# "), "no reason for {paragraph}");
            for line in paragraph.lines().filter(|line| !line.starts_with('#')) {
                let (file, fact) = line.split_once(' ').expect(line);
                let (question, answer) = fact.split_once(" => ").expect(line);
                assert!(self.path("recorded").join(file).exists(), "{line}");
                if file == name && name.ends_with(".grid") {
                    let (users, request) = question.split_once(": ").expect(line);
                    for user in users.split(' ') {
                        expected.correct(&format!("{user}: {request}"), answer);
                    }
                } else if file == name {
                    expected.correct(question, answer);
                }
            }
        }
    }
}
