//! A reply that grows with the policy. It is made in parts, off the workers, and each part counts
//! as the client's output, like a part of a reply from the upstream.

use std::sync::Arc;

use crate::acl::Strings;
use crate::audit::Audit;
use crate::resp::{Protocol, Value, write_bulk, write_header, write_map_header};

/// A worker copies this much in some microseconds.
const PART_SIZE: usize = 64 << 10;

/// What is left of a long reply.
pub struct Listing {
    /// What stands before the next string.
    head: Vec<u8>,
    strings: Strings,
    /// Set if each string is a user, whose counters follow it.
    counters: Option<(Arc<Audit>, Protocol)>,
}

impl Listing {
    pub(super) fn array(strings: Strings) -> Self {
        Self::array_after(Vec::new(), strings)
    }

    /// A map whose last field is an array of the strings.
    pub(super) fn fields(
        fields: &[(&str, Value)],
        (last, strings): (&str, Strings),
        protocol: Protocol,
    ) -> Self {
        let mut head = map_header(fields.len() + 1, protocol);
        for (name, value) in fields {
            write_bulk(&mut head, name.as_bytes());
            value.write(protocol, &mut head);
        }
        write_bulk(&mut head, last.as_bytes());
        Self::array_after(head, strings)
    }

    /// A map of users to their counters.
    pub(super) fn counters(users: Strings, audit: Arc<Audit>, protocol: Protocol) -> Self {
        Self {
            head: map_header(users.len(), protocol),
            strings: users,
            counters: Some((audit, protocol)),
        }
    }

    fn array_after(mut head: Vec<u8>, strings: Strings) -> Self {
        write_header(&mut head, b'*', strings.len());
        Self {
            head,
            strings,
            counters: None,
        }
    }

    /// The next bytes, and what is left after them.
    pub fn next_part(mut self) -> (Vec<u8>, Option<Self>) {
        let mut part = std::mem::take(&mut self.head);
        while part.len() < PART_SIZE {
            let Some(string) = self.strings.next() else {
                return (part, None);
            };
            write_bulk(&mut part, &string);
            if let Some((audit, protocol)) = &self.counters {
                audit.stats.describe(&string).write(*protocol, &mut part);
            }
        }
        (part, Some(self))
    }
}

fn map_header(pairs: usize, protocol: Protocol) -> Vec<u8> {
    let mut header = Vec::new();
    write_map_header(&mut header, pairs, protocol);
    header
}
