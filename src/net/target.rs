//! Server URLs. They are read by hand because a list of hosts is not a URL to the `url` crate.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::OsStringExt;
use std::time::Duration;

use percent_encoding::percent_decode_str;

use super::login::Login;
use super::tls::{Connector, ServerNames};
use super::{Address, ClientTls, Dialer, NetError, Password, Sentinels};

const REDIS_PORT: u16 = 6379;
const SENTINEL_PORT: u16 = 26379;

/// What the flags add to a server's URL.
#[derive(Clone, Default)]
pub struct ServerOptions {
    pub password: Password,
    pub sentinel_user: Option<String>,
    pub sentinel_password: Password,
    /// Needed if `Target::needs_tls`.
    pub tls: Option<ClientTls>,
    /// The name in the servers' certificates, and the flag that gives it.
    pub server_name: Option<String>,
    pub server_name_flag: &'static str,
    /// The longest wait with no progress on a control connection. Zero means no limit.
    pub timeout: Duration,
}

/// A server or a group of servers, and the means to log in there.
#[derive(Clone)]
pub struct Target {
    pub layout: Layout,
    pub dialer: Dialer,
}

/// Whether a URL names one server, Sentinels or a Cluster.
#[derive(Clone)]
pub enum Layout {
    Single(Address),
    Sentinel(Sentinels),
    /// The nodes to ask for the rest.
    Cluster(Vec<Address>),
}

impl Target {
    pub fn needs_tls(url: &str) -> bool {
        split_scheme(url).is_ok_and(|(scheme, _)| scheme.starts_with("rediss"))
    }

    pub fn parse(url: &str, options: &ServerOptions) -> Result<Self, NetError> {
        let (scheme, rest) = split_scheme(url)?;
        // The last `@` counts, so that a password may hold one. So may a socket's path.
        let (login, place) = match rest.rsplit_once('@') {
            Some(parts) if !rest.starts_with('/') => parts,
            _ => ("", rest),
        };
        let layout = layout(&scheme, place, options)?;
        let tls = options.tls.clone().filter(|_| Self::needs_tls(url));
        if Self::needs_tls(url) && tls.is_none() {
            return Err(NetError::Invalid("TLS is not set up"));
        }
        let names = server_names(&layout, options);
        let tls = tls.map(|tls| Connector { tls, names });
        let dialer = Dialer::new(read_login(login, options)?, tls, options.timeout);
        Ok(Self { layout, dialer })
    }
}

/// Valkey's schemes are given as Redis's.
fn split_scheme(url: &str) -> Result<(String, &str), NetError> {
    match (url.split_once("://"), url.strip_prefix("unix:")) {
        (Some((scheme, rest)), _) => {
            let scheme = scheme.to_ascii_lowercase();
            Ok((scheme.replacen("valkey", "redis", 1), rest))
        }
        (None, Some(path)) => Ok(("unix".to_owned(), path)),
        (None, None) => Address::tcp(url, None).map(|_| ("redis".to_owned(), url)),
    }
}

fn server_names(layout: &Layout, options: &ServerOptions) -> ServerNames {
    let addresses = match layout {
        Layout::Single(address) => std::slice::from_ref(address),
        Layout::Sentinel(sentinels) => &sentinels.addresses,
        Layout::Cluster(seeds) => seeds,
    };
    let hosts = addresses.iter().filter_map(Address::host);
    ServerNames {
        flag: options.server_name_flag,
        chosen: options.server_name.clone(),
        url_hosts: hosts.map(Into::into).collect(),
        are_hosts_sentinels: matches!(layout, Layout::Sentinel(_)),
    }
}

fn layout(scheme: &str, place: &str, options: &ServerOptions) -> Result<Layout, NetError> {
    if place.contains('?') {
        return Err(NetError::Invalid("the URL takes no ?options"));
    }
    let (hosts, path) = place.split_once('/').unwrap_or((place, ""));
    let list = |port| -> Result<Vec<_>, _> {
        let address = |host| Address::tcp(host, Some(port));
        hosts.split(',').map(address).collect()
    };
    let (layout, database) = match scheme {
        "unix" => {
            let path = OsString::from_vec(decode(place));
            (Layout::Single(Address::unix(path)?), "")
        }
        "redis" | "rediss" => (Layout::Single(Address::tcp(hosts, Some(REDIS_PORT))?), path),
        "redis+cluster" | "rediss+cluster" => (Layout::Cluster(list(REDIS_PORT)?), path),
        "redis+sentinel" | "rediss+sentinel" => {
            let (name, database) = path.split_once('/').unwrap_or((path, ""));
            if name.is_empty() {
                return Err(NetError::Invalid(
                    "a Sentinel URL ends in the primary's name: redis+sentinel://HOST:PORT/NAME",
                ));
            }
            let name = percent_decode_str(name).decode_utf8_lossy().into_owned();
            let sentinels = Sentinels::new(list(SENTINEL_PORT)?, name, options);
            (Layout::Sentinel(sentinels), database)
        }
        _ => {
            return Err(NetError::Invalid(
                "the URL's scheme must be redis, rediss, unix, redis+sentinel, rediss+sentinel, \
                 redis+cluster or rediss+cluster; valkey may stand for redis",
            ));
        }
    };
    match database {
        "" | "0" => Ok(layout),
        _ => Err(NetError::Invalid(
            "the URL may name no database but 0: clients choose theirs with SELECT",
        )),
    }
}

fn read_login(login: &str, options: &ServerOptions) -> Result<Login, NetError> {
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let given = |text: &str| (!text.is_empty()).then(|| decode(text).into());
    let password = match (given(password), &options.password) {
        (None, password) => password.clone(),
        (Some(password), Password::None) => Password::Fixed(password),
        _ => {
            return Err(NetError::Invalid(
                "there is a password both in the URL and in a file: give only one",
            ));
        }
    };
    let user = given(user);
    Ok(Login { user, password })
}

fn decode(text: &str) -> Vec<u8> {
    percent_decode_str(text).collect()
}

/// Leaves out the user too: redis-cli reads `redis://word@host` as a password.
impl fmt::Display for Target {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tls = self.dialer.is_tls();
        let scheme = if tls { "rediss" } else { "redis" };
        let list = |addresses: &[Address]| {
            let addresses: Vec<_> = addresses.iter().map(Address::to_string).collect();
            addresses.join(",")
        };
        match &self.layout {
            Layout::Single(address) if tls => write!(out, "{scheme}://{address}"),
            Layout::Single(address) => address.fmt(out),
            Layout::Cluster(seeds) => write!(out, "{scheme}+cluster://{}", list(seeds)),
            Layout::Sentinel(sentinels) => {
                let (hosts, name) = (list(&sentinels.addresses), &sentinels.name);
                write!(out, "{scheme}+sentinel://{hosts}/{name}")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(url: &str) -> Result<Target, NetError> {
        Target::parse(url, &ServerOptions::default())
    }

    #[test]
    fn every_form_is_read_and_shown_without_credentials() {
        for (url, shown) in [
            ("db.example:7000", "db.example:7000"),
            ("[::1]:7000", "[::1]:7000"),
            ("REDIS://u:p@[::1]/0", "[::1]:6379"),
            ("unix:///run/a@b.sock", "unix:/run/a@b.sock"),
            ("unix://:p@/run/a%20b", "unix:/run/a b"),
            ("unix:a.sock", "unix:a.sock"),
            ("valkey://:p@a", "a:6379"),
            ("Valkey+cluster://a:1", "redis+cluster://a:1"),
            ("valkey+sentinel://a:1/m", "redis+sentinel://a:1/m"),
            (
                "redis+sentinel://:p@a,[::1]:2/main/0",
                "redis+sentinel://a:26379,[::1]:2/main",
            ),
            ("redis+cluster://a:1,b:2/", "redis+cluster://a:1,b:2"),
        ] {
            assert_eq!(parse(url).unwrap().to_string(), shown);
        }
    }

    #[test]
    fn credentials_are_percent_decoded() {
        for (url, user, password) in [
            ("redis://a%3Ab:p%40%2F%25@h", Some("a:b"), Some("p@/%")),
            ("redis://:p:@/?x@h:1", None, Some("p:@/?x")),
            ("redis://ann@h", Some("ann"), None),
        ] {
            let wanted = (user.map(str::as_bytes), password.map(str::as_bytes));
            let found = parse(url).unwrap().dialer.credentials();
            assert_eq!((found.user.as_deref(), found.password.as_deref()), wanted);
        }
    }

    #[test]
    fn a_bad_url_is_refused_without_showing_it() {
        for url in [
            "redis://:hunter2@h/3",
            "redis://ann:hunter2",
            "redis://:hunter2@",
            "redis://:hunter2@a,b",
            "redis://h?password=hunter2",
            "redis+sentinel://:hunter2@h:1",
            "redis+sentinel://:hunter2@h:1/main/1",
            "hunter2://h",
            "ann:hunter2@h:1",
            "hunter2",
        ] {
            let error = parse(url).err().expect(url);
            assert!(!error.to_string().contains("hunter2"), "{error}");
        }
    }
}
