//! Connects to a server and logs in.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpStream, UnixStream};

use super::control::within;
use super::stream::tune;
use super::tls::ClientTls;
use super::{Address, Control, NetError, Stream};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// What a server says before it hangs up on a new connection, whoever that is.
const TURNED_AWAY: [&str; 2] = ["ERR max number of clients", "DENIED"];

/// What the flags add to a server's URL.
#[derive(Clone, Default)]
pub struct ServerOptions {
    pub password: Option<Vec<u8>>,
    pub sentinel_user: Option<String>,
    pub sentinel_password: Option<Vec<u8>>,
    /// Without it, the system's certificate authorities are trusted.
    pub ca_file: Option<PathBuf>,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    /// The longest wait with no progress on a control connection. Zero means no limit.
    pub timeout: Duration,
}

/// A login for a server.
#[derive(Clone)]
pub(super) struct Credentials {
    pub user: Option<Vec<u8>>,
    pub password: Option<Vec<u8>>,
}

/// Connects to servers, and logs in.
#[derive(Clone)]
pub struct Dialer {
    credentials: Arc<Credentials>,
    tls: Option<Arc<ClientTls>>,
    timeout: Duration,
}

impl Dialer {
    pub(super) fn new(
        credentials: Credentials,
        tls: bool,
        options: &ServerOptions,
    ) -> Result<Self, NetError> {
        let tls = tls.then(|| ClientTls::load(options)).transpose()?;
        Ok(Self {
            credentials: Arc::new(credentials),
            tls: tls.map(Arc::new),
            timeout: options.timeout,
        })
    }

    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self {
            timeout,
            ..self.clone()
        }
    }

    pub(super) fn with_credentials(mut self, credentials: Credentials) -> Self {
        self.credentials = Arc::new(credentials);
        self
    }

    /// The user and the password.
    pub fn credentials(&self) -> (Option<&[u8]>, Option<&[u8]>) {
        let Credentials { user, password } = &*self.credentials;
        (user.as_deref(), password.as_deref())
    }

    pub fn is_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// Resolves the name anew, connects, and logs in with one round trip.
    pub async fn connect(&self, address: &Address) -> Result<Control, NetError> {
        let limit = match self.timeout {
            Duration::ZERO => CONNECT_TIMEOUT,
            timeout => timeout.min(CONNECT_TIMEOUT),
        };
        let opened = within(limit, self.open(address)).await;
        let stream = opened.map_err(|cause| NetError::Connect {
            address: address.clone(),
            cause,
        })?;
        let mut control = Control::new(stream, address.clone(), self.timeout);
        self.log_in(&mut control, address).await?;
        Ok(control)
    }

    async fn open(&self, address: &Address) -> io::Result<Stream> {
        match address {
            Address::Unix(path) => UnixStream::connect(path).await.map(Stream::Unix),
            Address::Tcp { host, port } => {
                let socket = TcpStream::connect((host.as_str(), *port)).await?;
                tune(&socket)?;
                match &self.tls {
                    // Boxed, or every future that connects would carry a TLS session's kilobytes.
                    Some(tls) => Box::pin(tls.connect(host, socket)).await,
                    None => Ok(Stream::Tcp(socket)),
                }
            }
        }
    }

    async fn log_in(&self, control: &mut Control, address: &Address) -> Result<(), NetError> {
        let request: &[&[u8]] = match self.credentials() {
            (None | Some(b"default"), None) => &[b"PING"],
            // Redis 5 knows only this form.
            (None | Some(b"default"), Some(password)) => &[b"AUTH", password],
            (Some(user), password) => &[b"AUTH", user, password.unwrap_or_default()],
        };
        let reply = match control.call(request).await {
            Err(NetError::Refused(reply)) => reply,
            other => return other.map(drop),
        };
        let is_any = |starts: &[&str]| starts.iter().any(|start| reply.starts_with(start));
        let sent_password = request.len() > 1;
        if is_any(&TURNED_AWAY) || (sent_password && is_any(&["BUSY", "LOADING"])) {
            return Err(NetError::Connect {
                address: address.clone(),
                cause: io::Error::other(reply),
            });
        }
        // The server's own words are left out, because some errors quote the arguments.
        let problem = match sent_password {
            false if is_any(&["NOAUTH"]) => "needs a password, and none was given",
            // Servers check the login first, so BUSY, LOADING or NOPERM means that we are in.
            false => return Ok(()),
            true if is_any(&["ERR Client sent AUTH", "ERR AUTH <password> called"]) => {
                "has no password, but one was given"
            }
            true if is_any(&["ERR wrong number"]) => "has no users: give only a password",
            true => "refused the login: wrong user name or password",
        };
        Err(NetError::Login(format!("{address} {problem}")))
    }
}
