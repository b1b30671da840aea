//! A namespace: the prefix that a user's names have at the upstream, and never at the client.

use std::fmt;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::catalog::{Command, Touch};
use crate::resp::{OwnedRequest, Request};

const LONGEST_NAME: usize = 64;
/// Under these lie the proxy's own keys, the channel of invalidations, and the one on which
/// Sentinels tell each other where the primary is.
const RESERVED: [&[u8]; 3] = [b"respgate", b"__redis__", b"__sentinel__"];

/// A valid name, with the colon that makes it a prefix. The prefix is a stored format.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Namespace(Arc<str>);

impl Namespace {
    /// No name holds a colon, so no namespace lies inside another, and none is special in a glob.
    pub fn parse(name: &[u8]) -> Result<Self, &'static str> {
        if RESERVED.contains(&name) {
            return Err("That namespace is reserved: the proxy or the upstream uses its prefix");
        }
        let bare = (name
            .strip_prefix(b"{")
            .and_then(|rest| rest.strip_suffix(b"}")))
        .unwrap_or(name);
        let is_fit = |byte: &u8| byte.is_ascii_alphanumeric() || b"_.-".contains(byte);
        match (1..=LONGEST_NAME).contains(&bare.len()) && bare.iter().all(is_fit) {
            true => Ok(Self(format!("{}:", String::from_utf8_lossy(name)).into())),
            false => Err(
                "A namespace is 1 to 64 letters, digits, '_', '.' and '-', or that in braces; the \
                 ':' of its prefix is added",
            ),
        }
    }

    #[inline]
    pub fn prefix(&self) -> &[u8] {
        self.0.as_bytes()
    }

    pub fn name(&self) -> &str {
        self.0.trim_end_matches(':')
    }

    /// The name without its braces.
    pub fn bare_name(&self) -> &str {
        self.name().trim_matches(['{', '}'])
    }

    /// Whether a Cluster keeps all its keys in one slot.
    #[inline]
    pub fn is_hash_tag(&self) -> bool {
        self.0.starts_with('{')
    }

    /// The upstream's name for a client's name or glob.
    pub fn real(&self, name: &[u8]) -> Vec<u8> {
        [self.prefix(), name].concat()
    }

    /// The client's name for one of the upstream's; `None` if that lies outside.
    #[inline]
    pub fn own<'a>(&self, real: &'a [u8]) -> Option<&'a [u8]> {
        real.strip_prefix(self.prefix())
    }

    /// Writes a client's request with the upstream's names. Where the arguments make no sense, some
    /// stay as they are, and the decision refuses the request.
    #[inline]
    pub fn translate(&self, command: &Command, request: Request<'_>, real: &mut OwnedRequest) {
        real.copy_with_prefix(request, &names_in(command, request), self.prefix());
    }

    /// Undoes `translate`.
    pub fn restore(&self, command: &Command, real: Request<'_>) -> OwnedRequest {
        let names = names_in(command, real);
        OwnedRequest::of(real.args_from(0).enumerate().map(|(index, argument)| {
            let is_name = names.binary_search(&(index as u32)).is_ok();
            self.own(argument).filter(|_| is_name).unwrap_or(argument)
        }))
    }

    /// Whether all that a translated request names lies inside.
    pub(super) fn holds(&self, command: &Command, real: Request<'_>) -> bool {
        let mut is_inside = true;
        let read = command.touches(real, |index, touch| {
            is_inside &= !is_name(index, touch, real) || self.own(real.arg(index)).is_some();
            is_inside &= !matches!((index, touch), (0, Touch::AnyKey(_)));
        });
        read.is_ok() && is_inside
    }
}

impl fmt::Display for Namespace {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.name())
    }
}

/// The indexes of the keys, channels and patterns, ascending.
#[inline]
fn names_in(command: &Command, request: Request<'_>) -> SmallVec<[u32; 16]> {
    let mut names = SmallVec::<[u32; 16]>::new();
    let _ = command.touches(request, |index, touch| {
        if is_name(index, touch, request) {
            names.push(index as u32);
        }
    });
    if names.len() > 1 {
        names.sort_unstable();
        names.dedup();
    }
    names
}

#[inline]
fn is_name(index: usize, touch: Touch, request: Request<'_>) -> bool {
    match touch {
        Touch::Key(_) | Touch::Channel(_) => true,
        // In `SORT … GET`, `#` stands for the element itself.
        Touch::AnyKey(_) => index > 0 && request.arg(index) != b"#",
        Touch::ConsumerGroup | Touch::Database(_) => false,
    }
}
