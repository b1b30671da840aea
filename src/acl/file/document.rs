//! The file as it was loaded, so that saving keeps its comments and order.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use bstr::ByteSlice;
use foldhash::HashMap;
use imbl::OrdMap;

use super::text::{Line, lines};
use crate::acl::policy::{role_line, user_line};
use crate::acl::rules::{Grants, Style, User, Vocabulary, is_space};
use crate::acl::{Name, Policy};
use crate::hash::sha256;

/// What `Policy::open` means, said in a file. Without it, saving would open the user to everyone.
const LOCAL_ONLY: &[u8] =
    b"deny user=default and from=0.0.0.0/0,::/0 and not from=127.0.0.0/8,::1 to login";

/// The text that a policy was loaded from.
#[derive(Default)]
pub struct Document {
    pub(super) file: Arc<str>,
    pub(super) text: Vec<u8>,
    pub(super) users: Entries<User>,
    pub(super) roles: Entries<Grants>,
    all_channels_by_default: bool,
}

/// The users, or the roles, of a file.
pub(super) type Entries<T> = HashMap<Name, Loaded<T>>;

/// A user or a role as the file had it.
pub(super) struct Loaded<T> {
    /// `None` for a `default` user that the file leaves out.
    pub line: Option<usize>,
    pub value: Arc<T>,
}

impl<T> Loaded<T> {
    pub fn implied(value: T) -> Self {
        Self {
            line: None,
            value: Arc::new(value),
        }
    }

    /// Returns the line of an earlier entry of that name, which stays.
    pub fn add(entries: &mut Entries<T>, name: &[u8], line: usize, value: T) -> Option<usize> {
        match entries.entry(name.into()) {
            Entry::Occupied(earlier) => earlier.get().line,
            Entry::Vacant(place) => {
                place.insert(Self::implied(value)).line = Some(line);
                None
            }
        }
    }

    pub fn entry((name, loaded): (&Name, &Self)) -> (Name, Arc<T>) {
        (name.clone(), loaded.value.clone())
    }
}

impl Document {
    pub(super) fn new(file: Arc<str>, known: Vocabulary<'_>) -> Self {
        Self {
            file,
            all_channels_by_default: known.all_channels_by_default,
            ..Self::default()
        }
    }

    pub fn size(&self) -> usize {
        self.text.len()
    }

    /// Drops its own copies of the users that are among these.
    pub fn share_users(&mut self, users: &OrdMap<Name, Arc<User>>) {
        for (name, loaded) in &mut self.users {
            if let Some(same) = users.get(name).filter(|user| **user == loaded.value) {
                loaded.value = same.clone();
            }
        }
    }
}

/// How the file must change to say what the policy says.
#[derive(Default)]
struct Changes {
    /// By line number; `None` removes the line.
    replaced: HashMap<usize, Option<Vec<u8>>>,
    added: Vec<Vec<u8>>,
}

impl Changes {
    fn collect<T: Eq>(
        &mut self,
        current: &OrdMap<Name, Arc<T>>,
        loaded: &Entries<T>,
        rewrites_all: bool,
        write: fn(&[u8], &T, Style) -> Vec<u8>,
    ) {
        for (name, value) in current {
            match loaded.get(name) {
                Some(old) if old.value == *value && !rewrites_all => {}
                Some(Loaded {
                    line: Some(line), ..
                }) => {
                    self.replaced
                        .insert(*line, Some(write(name, value, Style::Exact)));
                }
                _ => self.added.push(write(name, value, Style::Exact)),
            }
        }
        let deleted = loaded
            .iter()
            .filter(|(name, _)| !current.contains_key(*name));
        let deleted = deleted.filter_map(|(_, old)| Some((old.line?, None)));
        self.replaced.extend(deleted);
    }
}

impl Policy {
    /// The file as `ACL SAVE` writes it: the loaded text, with the edits since merged in.
    pub fn to_text(&self) -> Vec<u8> {
        let document = &self.document;
        // A line that says nothing about channels would now load as something else.
        let rewrites_all =
            document.all_channels_by_default != self.settings().all_channels_by_default;
        let mut changes = Changes::default();
        changes.collect(&self.roles, &document.roles, rewrites_all, role_line);
        changes.collect(&self.users, &document.users, rewrites_all, user_line);
        if self.is_open && self.default_has_no_password() {
            changes.added.push(LOCAL_ONLY.into());
        }

        let newline: &[u8] = match document.text.contains_str("\r\n") {
            true => b"\r\n",
            false => b"\n",
        };
        let mut text = Vec::with_capacity(document.text.len());
        for ((raw, ending), number) in lines(&document.text).zip(1..) {
            match changes.replaced.get(&number) {
                None => text.extend(raw),
                Some(None) => continue,
                Some(Some(line)) => {
                    text.extend(line);
                    text.extend(Line::new(number, raw).comment());
                }
            }
            text.extend(if ending.is_empty() { newline } else { ending });
        }
        for line in changes.added {
            text.extend(line);
            text.extend(newline);
        }
        text
    }

    /// At least the length of `to_text`, if that is still the text that was loaded.
    pub fn size_if_unedited(&self) -> Option<usize> {
        let is_as_read =
            self.document.all_channels_by_default == self.settings().all_channels_by_default;
        // The last line may lack its ending.
        (is_as_read && !self.is_edited && !self.is_open).then(|| self.document.size() + 2)
    }

    /// The same lines and the same policy, with hashes in place of plain passwords.
    pub fn to_text_without_passwords(&self) -> Vec<u8> {
        let mut hidden = Vec::new();
        for (raw, ending) in lines(&self.to_text()) {
            let line = Line::new(0, raw);
            let (is_user, words) = (line.starts_with("user"), line.words());
            // A comment may be a user's line that was set aside.
            let comment = match is_user || line.comment().to_lowercase().contains_str("user") {
                true => hash_passwords(line.comment()),
                false => line.comment().into(),
            };
            let rules = words.get(2..).filter(|_| is_user).unwrap_or_default();
            if comment == line.comment() && rules.iter().all(|rule| hashed(rule).is_none()) {
                hidden.extend(raw);
            } else {
                let head = words[..words.len() - rules.len()]
                    .iter()
                    .map(|word| word.to_vec());
                let rules = rules
                    .iter()
                    .map(|rule| hashed(rule).unwrap_or(rule.to_vec()));
                hidden.extend(bstr::join(" ", head.chain(rules)));
                hidden.extend(comment);
            }
            hidden.extend(ending);
        }
        hidden
    }

    /// Whether its text was read with `allchannels` as the default.
    pub fn was_read_with_all_channels(&self) -> bool {
        self.document.all_channels_by_default
    }

    /// `FILE:LINE` of a user, unless it has been edited since.
    pub(in crate::acl) fn place_of_user(&self, name: &[u8]) -> Option<String> {
        self.place(self.users.get(name)?, self.document.users.get(name)?)
    }

    pub(in crate::acl) fn place_of_role(&self, name: &[u8]) -> Option<String> {
        self.place(self.roles.get(name)?, self.document.roles.get(name)?)
    }

    fn place<T: Eq>(&self, current: &Arc<T>, loaded: &Loaded<T>) -> Option<String> {
        let line = loaded.line.filter(|_| loaded.value == *current)?;
        Some(format!("{}:{line}", self.document.file))
    }
}

/// The rule that says with a hash what this one says with a password.
pub fn hashed(rule: &[u8]) -> Option<Vec<u8>> {
    let (sign, password) = match rule {
        [b'>', password @ ..] => ('#', password),
        [b'<', password @ ..] => ('!', password),
        _ => return None,
    };
    Some(format!("{sign}{}", hex::encode(sha256(password))).into())
}

fn hash_passwords(comment: &[u8]) -> Vec<u8> {
    let hide = |piece: &[u8]| {
        let (word, space) = piece.split_at(piece.trim_ascii_end().len());
        let is_prose = word.len() < 2 || (word.starts_with(b"<") && word.contains(&b'>'));
        let word = hashed(word).filter(|_| !is_prose).unwrap_or(word.into());
        [&word, space].concat()
    };
    let pieces = comment.split_inclusive(|byte| is_space(*byte));
    pieces.flat_map(hide).collect()
}
