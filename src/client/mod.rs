//! One client's state machine, and the commands that the proxy answers itself.
//!
//! A [`Session`] is fed the client's bytes and the upstream's replies, and hands back bytes to
//! write, requests to forward and [`Job`]s to run. It is made of parts that own their data:
//! `input`, `login`, `state`, `transaction`, `procedure`, `replies` and `life`.

mod announcement;
mod commands;
mod cursors;
mod edit;
mod exec_plan;
mod forward;
mod gateway;
mod input;
mod job;
mod life;
mod listing;
mod login;
mod luck;
mod notifications;
mod pace;
mod plan;
mod prerequisites;
mod procedure;
mod record;
mod registry;
mod replies;
mod scripts;
mod sentinel;
mod session;
mod state;
mod subscriptions;
mod tenancy;
mod transaction;
mod view;

pub use announcement::Announcement;
pub use cursors::{Cursors, Position};
pub use forward::{
    Call, Exchange, Forwarder, Interrupt, Lane, LinkState, NOT_TRIED, Outgoing, Payload, Placement,
    Sent, Unasked,
};
pub use gateway::{Abilities, ClientLimits, Env, Gateway, Services, UpstreamFacts};
pub use job::Job;
pub use listing::Listing;
pub use registry::{ClientKey, Origin, Registry};
pub use scripts::{Digest, Script, Shelf, digest_in, digest_of, server_has_kept};
pub use session::Session;
pub use transaction::aborted_because;
