//! One client's state machine, and the commands that the proxy answers itself.
//!
//! A [`Session`] is fed the client's bytes and the upstream's replies, and hands back bytes to
//! write, requests to forward and [`Job`]s to run. `dispatch` holds the life of one request.

mod blocked;
mod commands;
mod dispatch;
mod forward;
mod gateway;
mod identity;
mod job;
mod listing;
mod pace;
mod procedure;
mod pushes;
mod record;
mod registry;
mod rehearsal;
mod replies;
mod session;
mod subscriptions;
mod transaction;

pub use forward::{Call, Conduct, Forwarder, Interrupt, Lane, Outgoing, Payload, Profile, Sent};
pub use gateway::{ClientLimits, Env, Gateway, Services, UpstreamFacts};
pub use job::Job;
pub use registry::{ClientKey, Registry};
pub use session::{Origin, Session};
pub use transaction::aborted_because;
