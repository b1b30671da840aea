//! Which names a server's certificate may bear, and whether it does.

use std::net::IpAddr;

use rustls::Error;
use rustls::client::verify_server_name;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::server::ParsedCertificate;
use x509_parser::prelude::{GeneralName, X509Certificate};

use super::refusal::Flaw;
use super::signatures::parse;

/// The names that the operator has given for one URL's servers.
pub struct ServerNames {
    /// The flag that sets `chosen`.
    pub flag: &'static str,
    pub chosen: Option<String>,
    pub url_hosts: Vec<String>,
    /// Then `chosen` may be meant for the primary alone.
    pub are_hosts_sentinels: bool,
}

impl ServerNames {
    /// One of these must be in the certificate of the server at `host`. The first is asked for.
    pub(super) fn of(&self, host: &str) -> Vec<String> {
        let is_in_url = self.url_hosts.iter().any(|other| other == host);
        let is_name = |host: &str| host.parse::<IpAddr>().is_err();
        let mut names = vec![host.to_owned()];
        match &self.chosen {
            Some(chosen) if is_in_url && self.are_hosts_sentinels => names.push(chosen.clone()),
            Some(chosen) => return vec![chosen.clone()],
            None if is_in_url => {}
            // Sentinels and Cluster nodes announce addresses that few certificates list.
            None => names.extend(self.url_hosts.iter().filter(|host| is_name(host)).cloned()),
        }
        names.sort_by_key(|name| !is_name(name));
        names
    }
}

/// The common name counts only if `may_use_common_name`, and the certificate lists no names.
pub(super) fn check(
    der: &CertificateDer<'_>,
    wanted: &[String],
    may_use_common_name: impl FnOnce() -> bool,
) -> Result<(), Error> {
    let is_listed = |name: &String| {
        let parsed = ParsedCertificate::try_from(der).ok();
        let pair = parsed.zip(ServerName::try_from(name.as_str()).ok());
        pair.is_some_and(|(parsed, name)| verify_server_name(&parsed, &name).is_ok())
    };
    if wanted.iter().any(is_listed) {
        return Ok(());
    }
    let certificate = parse(der)?;
    let lists_names = !matches!(certificate.subject_alternative_name(), Ok(None));
    let common = common_name(&certificate).filter(|_| !lists_names);
    match common {
        Some(_) if !may_use_common_name() => Err(Flaw::OnlyCommonName.into()),
        Some(common) if wanted.iter().any(|name| covers(common, name)) => Ok(()),
        _ => Err(Flaw::OtherName {
            wanted: wanted.to_vec(),
            borne: common.map_or_else(|| listed_names(&certificate), |name| vec![name.into()]),
        }
        .into()),
    }
}

/// A certificate with several common names has none.
pub(super) fn common_name<'a>(certificate: &'a X509Certificate<'_>) -> Option<&'a str> {
    let mut names = certificate.subject().iter_common_name();
    let name = names.next()?.as_str().ok()?;
    names.next().is_none().then_some(name)
}

/// A `*` stands for the first label of a name that has at least three.
fn covers(common: &str, wanted: &str) -> bool {
    let is_below = |parent: &str| {
        let rest = wanted.split_once('.').map(|(_, rest)| rest);
        parent.contains('.')
            && wanted.parse::<IpAddr>().is_err()
            && rest.is_some_and(|rest| rest.eq_ignore_ascii_case(parent))
    };
    common.eq_ignore_ascii_case(wanted) || common.strip_prefix("*.").is_some_and(is_below)
}

fn listed_names(certificate: &X509Certificate<'_>) -> Vec<String> {
    let shown = |name: &GeneralName<'_>| match *name {
        GeneralName::DNSName(name) => Some(name.to_owned()),
        GeneralName::IPAddress(bytes) => {
            let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
            let ip = v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from));
            ip.ok().map(|ip| ip.to_string())
        }
        _ => None,
    };
    let list = certificate.subject_alternative_name().ok().flatten();
    let names = list.iter().flat_map(|list| &list.value.general_names);
    names.filter_map(shown).take(8).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_covers_one_label_of_a_name() {
        assert!(covers("*.cache.test", "A.Cache.test") && covers("10.0.0.1", "10.0.0.1"));
        for (common, wanted) in [
            ("*.cache.test", "a.b.cache.test"),
            ("*.cache.test", "cache.test"),
            ("*.test", "cache.test"),
            ("*.0.0.1", "10.0.0.1"),
            ("*", "cache"),
        ] {
            assert!(!covers(common, wanted), "{common} {wanted}");
        }
    }

    #[test]
    fn the_names_of_the_url_stand_in_only_for_announced_hosts() {
        let mut names = ServerNames {
            flag: "",
            chosen: None,
            url_hosts: ["a", "b", "10.0.0.1"].map(String::from).into(),
            are_hosts_sentinels: true,
        };
        assert_eq!(names.of("b"), ["b"]);
        assert_eq!(names.of("10.0.0.2"), ["a", "b", "10.0.0.2"]);
        names.chosen = Some("c".into());
        assert_eq!(names.of("b"), ["b", "c"]);
        assert_eq!(names.of("10.0.0.2"), ["c"]);
    }
}
