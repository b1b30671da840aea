//! Changes that the `ACL` command makes to a policy.

#[derive(Clone)]
pub enum Edit {
    SetUser { name: Vec<u8>, rules: Vec<Vec<u8>> },
    DeleteUsers(Vec<Vec<u8>>),
    SetRole { name: Vec<u8>, rules: Vec<Vec<u8>> },
    DeleteRoles(Vec<Vec<u8>>),
}

impl Edit {
    /// For the audit log: without passwords or hashes.
    pub fn summary(&self) -> Vec<u8> {
        let (verb, name, rest) = match self {
            Self::SetUser { name, rules } => ("setuser", Some(name), rules),
            Self::SetRole { name, rules } => ("setrole", Some(name), rules),
            Self::DeleteUsers(names) => ("deluser", None, names),
            Self::DeleteRoles(names) => ("delrole", None, names),
        };
        let mut words = vec![verb.as_bytes()];
        words.extend(name.map(Vec::as_slice));
        words.extend(rest.iter().map(|word| match word.first() {
            Some(b'>' | b'<' | b'#' | b'!') if name.is_some() => b"(redacted)",
            _ => word.as_slice(),
        }));
        words.join(&b' ')
    }
}
