//! A user: how it logs in, and what it holds.

use std::collections::BTreeMap;

use bstr::ByteSlice;
use jiff::Timestamp;
use subtle::{Choice, ConstantTimeEq};

use super::placeholder::is_attribute_name;
use super::{Fault, Grants, Style, Vocabulary, after, is_forbidden};
use crate::acl::{Addresses, Name, Namespace};
use crate::hash::sha256;
use crate::resp::Value;

type Hash = [u8; 32];
/// A setting as rules, and as a field of `ACL GETUSER`.
type Setting = (Vec<Vec<u8>>, (&'static str, Value));

/// A user, as its rules describe it.
#[derive(Clone, PartialEq, Eq)]
pub struct User {
    pub enabled: bool,
    pub nopass: bool,
    passwords: Vec<Hash>,
    pub grants: Grants,
    pub roles: Vec<Name>,
    pub attributes: BTreeMap<Vec<u8>, Vec<u8>>,
    pub from: Option<Addresses>,
    pub expires: Option<Timestamp>,
    pub namespace: Option<Namespace>,
    pub jwt: bool,
    pub shadow: bool,
    pub learn: bool,
}

impl User {
    /// The rules that start with a letter, or how they start.
    pub const KEYWORDS: &str = "on off nopass resetpass reset allkeys resetkeys allchannels \
        resetchannels allcommands nocommands alldbs resetdbs clearselectors sanitize-payload \
        skip-sanitize-payload resetroles resetattrs resetfrom noexpire jwt nojwt resetscripts \
        shadow noshadow learn nolearn nonamespace namespace= db= role= attr. from= expires= script= function=";

    pub fn new(known: Vocabulary<'_>) -> Self {
        Self {
            enabled: false,
            nopass: false,
            passwords: Vec::new(),
            grants: Grants::new(known),
            roles: Vec::new(),
            attributes: BTreeMap::new(),
            from: None,
            expires: None,
            namespace: None,
            jwt: false,
            shadow: false,
            learn: false,
        }
    }

    pub fn apply(
        &mut self,
        rule: &[u8],
        known: Vocabulary<'_>,
        is_role: impl Fn(&[u8]) -> bool,
    ) -> Result<(), Fault> {
        match rule.to_ascii_lowercase().as_slice() {
            b"on" => self.enabled = true,
            b"off" => self.enabled = false,
            b"nopass" => (self.nopass, self.passwords) = (true, Vec::new()),
            b"resetpass" => (self.nopass, self.passwords) = (false, Vec::new()),
            b"reset" => *self = Self::new(known),
            // Valkey 9.1 takes these and keeps nothing of them.
            b"sanitize-payload" | b"skip-sanitize-payload" => {}
            b"resetroles" => self.roles.clear(),
            b"resetattrs" => self.attributes.clear(),
            b"resetfrom" => self.from = None,
            b"nonamespace" => self.namespace = None,
            b"noexpire" => self.expires = None,
            word @ (b"jwt" | b"nojwt") => self.jwt = word == b"jwt",
            word @ (b"shadow" | b"noshadow") => self.shadow = word == b"shadow",
            word @ (b"learn" | b"nolearn") => self.learn = word == b"learn",
            [b'>', ..] => self.add_password(sha256(&rule[1..])),
            [b'<', ..] => self.remove_password(sha256(&rule[1..]))?,
            [b'#', ..] => self.add_password(hash(&rule[1..])?),
            [b'!', ..] => self.remove_password(hash(&rule[1..])?)?,
            _ => self.apply_setting(rule, known, is_role)?,
        }
        Ok(())
    }

    fn apply_setting(
        &mut self,
        rule: &[u8],
        known: Vocabulary<'_>,
        is_role: impl Fn(&[u8]) -> bool,
    ) -> Result<(), Fault> {
        if let Some(names) = after(rule, "role=") {
            for name in names.split_str(",") {
                if !is_role(name) {
                    return Err(Fault::NoSuchRole(name.into()));
                } else if !self.holds(name) {
                    self.roles.push(name.into());
                }
            }
        } else if let Some(setting) = after(rule, "attr.") {
            let (name, value) = attribute(setting)?;
            self.attributes.insert(name.into(), value.into());
        } else if let Some(addresses) = after(rule, "from=") {
            let parsed = addresses.to_str_lossy().parse::<Addresses>();
            self.from = Some(parsed.map_err(|error| Fault::BadValue(error.to_string()))?);
        } else if let Some(name) = after(rule, "namespace=") {
            let parsed = Namespace::parse(name).map_err(|why| Fault::BadValue(why.into()));
            self.namespace = Some(parsed?);
        } else if let Some(text) = after(rule, "expires=") {
            let expected = "Expected a date (2030-01-31) or a time (2030-01-31T12:00:00Z)";
            let time = time(&text.to_str_lossy());
            self.expires = Some(time.ok_or_else(|| Fault::BadValue(expected.into()))?);
        } else {
            self.grants.apply(rule, known)?;
        }
        Ok(())
    }

    fn add_password(&mut self, hash: Hash) {
        self.nopass = false;
        if !self.passwords.contains(&hash) {
            self.passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: Hash) -> Result<(), Fault> {
        let place = self.passwords.iter().position(|held| *held == hash);
        self.passwords.remove(place.ok_or(Fault::NoSuchPassword)?);
        Ok(())
    }

    /// Takes as long for a wrong password as for a right one, and about as long with no user.
    pub fn has_password(user: Option<&Self>, password: &[u8]) -> bool {
        let given: Hash = std::hint::black_box(sha256(password));
        let held = user.map_or(&[][..], |user| &user.passwords);
        let compare = |found: Choice, held: &Hash| found | held[..].ct_eq(&given);
        held.iter().fold(Choice::from(0), compare).into()
    }

    pub fn holds(&self, role: &[u8]) -> bool {
        self.roles.iter().any(|held| **held == *role)
    }

    /// The rules that stand alone, and the others that are set: each with its field of `GETUSER`.
    fn settings(&self) -> (Vec<&'static str>, Vec<Setting>) {
        let Self {
            enabled,
            nopass,
            passwords: _,
            grants: _,
            roles,
            attributes,
            from,
            expires,
            namespace,
            jwt,
            shadow,
            learn,
        } = self;
        let flags = [
            (*enabled, "on"),
            (!enabled, "off"),
            (*nopass, "nopass"),
            (*jwt, "jwt"),
            (*shadow, "shadow"),
            (*learn, "learn"),
        ];
        let single = |field, text: String| {
            (
                vec![format!("{field}={text}").into()],
                (field, Value::bulk(text)),
            )
        };
        let mut settings = Vec::new();
        if !roles.is_empty() {
            let rule = [b"role=", &roles.join(&b',')[..]].concat();
            settings.push((vec![rule], ("roles", Value::strings(roles))));
        }
        if !attributes.is_empty() {
            let rule =
                |(name, value): (&Vec<u8>, &Vec<u8>)| [b"attr.", &name[..], b"=", value].concat();
            let pair = |(name, value)| (Value::bulk(name), Value::bulk(value));
            let pairs = Value::Map(attributes.iter().map(pair).collect());
            settings.push((attributes.iter().map(rule).collect(), ("attributes", pairs)));
        }
        settings.extend(from.iter().map(|from| single("from", from.to_string())));
        settings.extend(expires.map(|time| single("expires", time.to_string())));
        settings.extend(
            namespace
                .iter()
                .map(|one| single("namespace", one.to_string())),
        );
        let set = flags
            .into_iter()
            .filter_map(|(is_set, flag)| is_set.then_some(flag));
        (set.collect(), settings)
    }

    pub fn words(&self, style: Style) -> Vec<Vec<u8>> {
        let ((flags, settings), hashes) = (self.settings(), self.passwords.iter().map(hex::encode));
        let mut words: Vec<Vec<u8>> = flags.into_iter().map(Vec::from).collect();
        words.extend(hashes.map(|hash| format!("#{hash}").into()));
        words.extend(self.grants.words(style));
        words.extend(settings.into_iter().flat_map(|(rules, _)| rules));
        words
    }

    /// The reply to `ACL GETUSER`.
    pub fn describe(&self) -> Value {
        let ((flags, settings), hashes) = (self.settings(), self.passwords.iter().map(hex::encode));
        let mut fields = vec![
            ("flags", Value::Set(flags.iter().map(Value::bulk).collect())),
            ("passwords", Value::strings(hashes)),
        ];
        fields.extend(self.grants.fields());
        fields.extend(settings.into_iter().map(|(_, field)| field));
        Value::fields(fields)
    }
}

pub fn check_role_name(name: &[u8]) -> Result<(), &'static str> {
    let is_fit = |byte: &u8| byte.is_ascii_graphic() && !b",\"'\\".contains(byte);
    match !name.is_empty() && name.iter().all(is_fit) {
        true => Ok(()),
        false => {
            Err("Role names must be printable ASCII with no spaces, commas, quotes or backslashes")
        }
    }
}

fn hash(text: &[u8]) -> Result<Hash, Fault> {
    let mut hash = Hash::default();
    match hex::decode_to_slice(text, &mut hash) {
        Ok(()) if !text.iter().any(u8::is_ascii_uppercase) => Ok(hash),
        _ => Err(Fault::BadHash),
    }
}

fn attribute(setting: &[u8]) -> Result<(&[u8], &[u8]), Fault> {
    let problem = match setting.split_once_str("=") {
        Some((b"user" | b"client", _)) => "The placeholders 'user' and 'client' are built in",
        Some((name, value @ [_, ..]))
            if is_attribute_name(name) && !value.bytes().any(is_forbidden) =>
        {
            return Ok((name, value));
        }
        _ => "Expected attr.NAME=VALUE, with a name of letters, digits, '_', '-' and '.'",
    };
    Err(Fault::BadValue(problem.into()))
}

/// A date stands for its first moment in UTC.
fn time(text: &str) -> Option<Timestamp> {
    let midnight = |_| format!("{text}T00:00:00Z").parse();
    text.parse().or_else(midnight).ok()
}
