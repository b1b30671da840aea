//! Where the upstream's primaries are, what they can do, and whether they are up.

pub(super) mod changes;
mod endpoint;
pub(super) mod follow;
mod members;
mod plain_url;
pub(super) mod releases;
mod scout;
mod supervisor;
pub(super) mod survey;
pub(super) mod topology;
