//! Which script a request runs, and whether it is vetted.

use bstr::ByteSlice;

use crate::acl::rules::{Scripts, can_be_shown};
use crate::catalog::{Command, ScriptForm};
use crate::hash::sha1;
use crate::resp::Request;

/// The script that a request runs.
#[derive(Hash)]
pub enum Script<'a> {
    Digest([u8; 20]),
    Function(&'a [u8]),
    /// `EVALSHA` of something that is no SHA1.
    Unidentified,
}

impl<'a> Script<'a> {
    pub fn called_by(command: &Command, request: Request<'a>) -> Self {
        let (argument, mut digest) = (request.arg(1), [0; 20]);
        match command.script {
            Some(ScriptForm::Text) => Self::with_text(argument),
            Some(ScriptForm::Function) => Self::Function(argument),
            Some(ScriptForm::Digest) if hex::decode_to_slice(argument, &mut digest).is_ok() => {
                Self::Digest(digest)
            }
            Some(ScriptForm::Digest) | None => Self::Unidentified,
        }
    }

    pub fn with_text(text: &[u8]) -> Self {
        Self::Digest(sha1(text))
    }

    /// Whether a rule names this very script.
    pub fn is_among(&self, vetted: &Scripts) -> bool {
        match self {
            Self::Digest(digest) => vetted.digests.contains(digest),
            Self::Function(name) => vetted.functions.contains(*name),
            Self::Unidentified => false,
        }
    }

    /// The rule that vets it.
    pub fn rule(&self) -> String {
        /// Keeps a client from having megabytes sent back and logged.
        const LONGEST_NAME: usize = 256;
        match self {
            Self::Digest(digest) => format!("script={}", hex::encode(digest)),
            Self::Function(name)
                if (1..=LONGEST_NAME).contains(&name.len())
                    && can_be_shown(name)
                    && !name.contains(&b'*') =>
            {
                format!("function={}", name.to_str_lossy())
            }
            Self::Function(_) | Self::Unidentified => "script=*".into(),
        }
    }

    pub fn refusal(&self) -> String {
        let rule = self.rule();
        format!("the script is not vetted and cannot be confined; the rule {rule} would allow it")
    }
}
