//! The connections that carry clients' requests: picking one, and finding each reply on it.

pub(super) mod fence;
pub(super) mod framing;
pub(super) mod link;
pub(super) mod own_slots;
pub(super) mod picker;
pub(super) mod pool;
mod queueing;
mod receive;
pub(super) mod route;
mod setup;
mod span;
mod spares;
mod unblock;
mod upkeep;
pub(super) mod wakeups;
