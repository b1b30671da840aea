//! Where the policy is kept: the policy file and the policy store. Also the audit log's file.

mod audit_file;
mod error;
mod fleet;
mod in_force;
mod pause;
mod policy_file;
mod state;
mod watch;
mod writer;

pub use audit_file::AuditFile;
pub use error::StoreError;
pub use fleet::{StoreFormat, StoreOptions};
pub use in_force::{Announce, version_of};
pub use pause::{PauseGate, now};
pub use writer::{PolicyWriter, WriterOptions};
