//! The proof that a request was checked.

use std::sync::Arc;

use super::{Denial, MirrorRules, Ticket};
use crate::resp::Request;

/// Only a decision makes one, and forwarding a request takes one.
pub struct Permit<'r> {
    request: Request<'r>,
    pub(super) mirror: Option<Arc<MirrorRules>>,
    /// Boxed, so that the common permit is small and costs no allocation.
    notes: Option<Box<Notes>>,
}

/// What a permit says beyond yes.
#[derive(Default)]
pub(super) struct Notes {
    pub ticket: Option<Ticket>,
    pub audited: Option<Finding>,
    pub shadowed: Option<Denial>,
}

/// What an `audit` rule matched.
#[derive(Clone, Debug)]
pub struct Finding {
    /// The key, channel or consumer group; empty if there is none.
    pub object: Vec<u8>,
    /// `FILE:LINE` and the rule's text.
    pub rule: String,
}

impl<'r> Permit<'r> {
    #[inline]
    pub(super) fn new(request: Request<'r>) -> Self {
        Self {
            request,
            mirror: None,
            notes: None,
        }
    }

    pub(super) fn notes(&mut self) -> &mut Notes {
        self.notes.get_or_insert_default()
    }

    #[inline]
    pub fn request(&self) -> Request<'r> {
        self.request
    }

    /// The mirror user that this script must run as.
    #[inline]
    pub fn mirror(&self) -> Option<&Arc<MirrorRules>> {
        self.mirror.as_ref()
    }

    /// Set for a script whose calls are to be learned.
    #[inline]
    pub fn ticket(&self) -> Option<&Ticket> {
        self.notes.as_ref()?.ticket.as_ref()
    }

    /// Set if an `allow … audit` rule matched.
    #[inline]
    pub fn audited(&self) -> Option<&Finding> {
        self.notes.as_ref()?.audited.as_ref()
    }

    /// The denial that `shadow` set aside.
    #[inline]
    pub fn shadowed(&self) -> Option<&Denial> {
        self.notes.as_ref()?.shadowed.as_ref()
    }
}
