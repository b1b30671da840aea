//! Why the policy could not be loaded, changed or saved.

use std::io;
use std::path::PathBuf;

use crate::acl::Diagnostic;
use crate::net::NetError;

/// Keeps a file of junk from making a reply or a log line of the same size.
const MAX_DIAGNOSTICS: usize = 100;

/// Why a policy could not be loaded, changed or stored.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("This instance is not configured to use an ACL file. Start respgate with --acl-file.")]
    NoFile,
    #[error("cannot read {}: {cause}", .path.display())]
    Read { path: PathBuf, cause: io::Error },
    #[error("cannot write {}: {cause}", .path.display())]
    Write { path: PathBuf, cause: io::Error },
    #[error("{} is empty", .0.display())]
    Empty(PathBuf),
    #[error("{} is still being written", .0.display())]
    StillChanging(PathBuf),
    #[error(
        "{} has edits that have not been loaded, so it was not overwritten: \
         load them with ACL LOAD, or remove the file",
        .0.display()
    )]
    UnloadedEdits(PathBuf),
    #[error("{what} is larger than --max-policy-size, which is {limit} bytes")]
    TooLarge { what: String, limit: usize },
    #[error("{}", list(.0))]
    Invalid(Vec<Diagnostic>),
    /// The policy's own answer to an edit, from its code on.
    #[error("{}", String::from_utf8_lossy(.0))]
    Rejected(Vec<u8>),
    #[error("someone else has changed the policy since this copy of it was taken")]
    Outdated,
    #[error("the policy store is unavailable: {0}")]
    Unavailable(#[from] NetError),
    #[error("the policy store did not confirm the change, which may yet take effect: {0}")]
    Unconfirmed(NetError),
    #[error(
        "the policy store is a replica, so it may lack changes: its address must lead to the primary"
    )]
    Replica,
    #[error("the policy store is too busy with other changes; try again")]
    Contended,
    #[error("the policy store holds no policy: give --acl-file to seed it")]
    Unseeded,
    #[error(
        "the policy in the store is damaged, and no running proxy has restored it: \
         delete the key {} there to seed it again from --acl-file",
        super::fleet::KEY
    )]
    Damaged,
    #[error("the policy store is in format {0}, which this version of respgate cannot read")]
    NewerFormat(u32),
    #[error("revision {revision} in the policy store cannot be used: {cause}")]
    Unusable { revision: u64, cause: String },
    #[error(
        "the policy store {0}, so clients could read and change the policy: \
         give --policy-store a server of its own"
    )]
    Shared(&'static str),
    #[error(
        "the policy store cannot be a Cluster or one of its nodes: use one server, or Sentinel"
    )]
    Cluster,
    #[error("respgate is shutting down")]
    Stopped(#[from] tokio::task::JoinError),
}

impl StoreError {
    /// As an error for a client.
    pub(super) fn into_reply(self) -> Vec<u8> {
        match self {
            Self::Rejected(reply) => reply,
            Self::Invalid(_) => format!(
                "ERR {self} WARNING: ACL errors detected, \
                 no change to the previously active ACL rules was performed"
            )
            .into(),
            _ => format!("ERR {self}").into(),
        }
    }
}

pub(super) fn list(diagnostics: &[Diagnostic]) -> String {
    let shown = diagnostics.iter().take(MAX_DIAGNOSTICS);
    let mut lines: Vec<_> = shown.map(Diagnostic::to_string).collect();
    if diagnostics.len() > lines.len() {
        let more = diagnostics.len() - lines.len();
        lines.push(format!("and {more} more, which `respgate check` lists"));
    }
    lines.join("\n")
}

pub(super) fn log_kept(problems: &str) {
    for problem in problems.lines() {
        tracing::error!("{problem}; the policy stays as it was");
    }
}
