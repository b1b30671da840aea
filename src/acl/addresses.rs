//! Where a client connects from, and sets of addresses to hold that against.

use std::fmt;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::sync::Arc;

use ipnet::{IpNet, Ipv4Net};

/// How a client is connected, as far as rules can ask.
#[derive(Clone, Debug)]
pub struct Peer {
    /// `None` on a Unix socket.
    pub ip: Option<IpAddr>,
    pub listener: Arc<str>,
    pub tls: bool,
}

impl Peer {
    /// A client that no `from=`, `listener=` or `tls` matches.
    pub fn unknown() -> Self {
        Self {
            ip: None,
            listener: "".into(),
            tls: false,
        }
    }
}

/// A comma list of addresses, CIDR blocks, `10.0.0.1-100`, `10.0.*.*` and `10.0.0.{1,2}`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Addresses {
    text: Box<str>,
    blocks: Vec<Block>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Block {
    Network(IpNet),
    /// The values that each byte of an IPv4 address may have.
    Octets(Vec<Vec<RangeInclusive<u8>>>),
}

/// Why a list of addresses cannot be read.
#[derive(Debug, thiserror::Error)]
#[error("'{}' is not an address, a CIDR block or a range such as 10.0.0.1-100", .0.escape_debug())]
pub struct BadAddress(String);

impl Addresses {
    pub fn contains(&self, ip: IpAddr) -> bool {
        let ip = ip.to_canonical();
        self.blocks.iter().any(|block| match (block, ip) {
            (Block::Network(network), _) => network.contains(&ip),
            (Block::Octets(allowed), IpAddr::V4(ip)) => (allowed.iter().zip(ip.octets()))
                .all(|(ranges, octet)| ranges.iter().any(|range| range.contains(&octet))),
            (Block::Octets(_), IpAddr::V6(_)) => false,
        })
    }
}

impl FromStr for Addresses {
    type Err = BadAddress;

    fn from_str(text: &str) -> Result<Self, BadAddress> {
        let mut in_braces = false;
        let items = text.split(|character| {
            in_braces = character == '{' || (in_braces && character != '}');
            character == ',' && !in_braces
        });
        let blocks = items.map(|item| block(item).ok_or_else(|| BadAddress(item.into())));
        Ok(Self {
            blocks: blocks.collect::<Result<_, _>>()?,
            text: text.into(),
        })
    }
}

impl fmt::Display for Addresses {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.text)
    }
}

fn block(text: &str) -> Option<Block> {
    let (address, prefix) = match text.split_once('/') {
        Some((address, prefix)) => (address, Some(number(prefix)?)),
        None => (text, None),
    };
    let Ok(address) = address.parse::<IpAddr>() else {
        let octets: Vec<_> = text.split('.').map(octet).collect::<Option<_>>()?;
        return (octets.len() == 4).then_some(Block::Octets(octets));
    };
    let network = match prefix {
        Some(prefix) => IpNet::new(address, prefix).ok()?,
        None => address.into(),
    };
    // Peers are compared in canonical form, so an IPv4-mapped block would never match.
    Some(Block::Network(match (address, address.to_canonical()) {
        (IpAddr::V6(_), IpAddr::V4(mapped)) if network.prefix_len() >= 96 => {
            Ipv4Net::new(mapped, network.prefix_len() - 96).ok()?.into()
        }
        _ => network,
    }))
}

fn octet(text: &str) -> Option<Vec<RangeInclusive<u8>>> {
    let range = |text: &str| {
        let (from, to) = text.split_once('-').unwrap_or((text, text));
        Some(number(from)?..=number(to)?).filter(|range| !range.is_empty())
    };
    match text.strip_prefix('{') {
        Some(list) => list.strip_suffix('}')?.split(',').map(range).collect(),
        None if text == "*" => Some(vec![0..=u8::MAX]),
        None => Some(vec![range(text)?]),
    }
}

/// A leading zero is refused, because some programs read it as octal.
fn number(text: &str) -> Option<u8> {
    crate::resp::parse_integer(text.as_bytes())?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_holds_its_addresses_and_no_neighbour() {
        for (set, inside, outside) in [
            ("10.0.0.1", "::ffff:10.0.0.1", "10.0.0.2"),
            ("10.2.0.0/16", "10.2.255.1", "10.3.0.0"),
            ("10.0.0.1-100", "10.0.0.100", "10.0.0.101"),
            ("10.0.*.*", "10.0.9.9", "10.1.0.0"),
            ("::1,10.0.0.{1,5-7},fd00::/8", "10.0.0.6", "10.0.0.2"),
            ("::1,10.0.0.{1,5-7},fd00::/8", "fd12::1", "fe80::1"),
            ("::ffff:10.0.0.0/120", "10.0.0.9", "10.0.1.9"),
        ] {
            let set: Addresses = set.parse().unwrap();
            assert!(set.contains(inside.parse().unwrap()), "{set}");
            assert!(!set.contains(outside.parse().unwrap()), "{set}");
        }
    }

    #[test]
    fn doubtful_forms_are_refused() {
        let forms = " 10.0.0 10.0.0.256 10.0.0.010 10.0.0.9-1 10.0.0.0/33 10.0.0.{1 ::1, localhost";
        for text in forms.split(' ') {
            assert!(text.parse::<Addresses>().is_err(), "{text}");
        }
    }
}
