//! The settings of a `limit` line.

use std::num::NonZeroU32;

use bstr::ByteSlice;

use super::{Mistake, after};

/// What one user may use; `None` is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Limits {
    pub connections: Option<u32>,
    /// Requests a second.
    pub rate: Option<NonZeroU32>,
    /// Bytes a second.
    pub bandwidth: Option<NonZeroU32>,
    pub request_size: Option<usize>,
}

impl Limits {
    pub(in crate::acl) const FORMS: &str =
        "write connections=100, rate=5000/s, bandwidth=10mb/s or request-size=1mb";

    pub(in crate::acl) fn is_setting(word: &[u8]) -> bool {
        let names = ["connections=", "rate=", "bandwidth=", "request-size="];
        names.iter().any(|name| after(word, name).is_some())
    }

    /// Reads `words`, the first of which is word number `first` of its line.
    pub(in crate::acl) fn parse(words: &[&[u8]], first: usize) -> Result<Self, Mistake> {
        let mut limits = Self::default();
        for (word, at) in words.iter().zip(first..) {
            let bad = || Mistake::new(at, format!("'{}' is not a valid limit", word.as_bstr()));
            let set = limits.set(&word.to_ascii_lowercase().to_str_lossy());
            set.ok_or_else(|| bad().hint(Self::FORMS))?;
        }
        Ok(limits)
    }

    fn set(&mut self, setting: &str) -> Option<()> {
        let size = |text| {
            parse_size::Config::new()
                .with_binary()
                .parse_size(text)
                .ok()
        };
        match setting.split_once('=')? {
            ("connections", count) => self.connections = Some(count.parse().ok()?),
            ("rate", rate) => self.rate = Some(rate.strip_suffix("/s")?.parse().ok()?),
            ("bandwidth", rate) => {
                let bytes = size(rate.strip_suffix("/s")?)?;
                self.bandwidth = Some(NonZeroU32::new(bytes.try_into().ok()?)?);
            }
            ("request-size", bytes) => {
                self.request_size = Some(size(bytes).filter(|bytes| *bytes > 0)?.try_into().ok()?);
            }
            _ => return None,
        }
        Some(())
    }

    /// Fills what is not set from a later line.
    pub(in crate::acl) fn or(self, later: Self) -> Self {
        Self {
            connections: self.connections.or(later.connections),
            rate: self.rate.or(later.rate),
            bandwidth: self.bandwidth.or(later.bandwidth),
            request_size: self.request_size.or(later.request_size),
        }
    }
}
