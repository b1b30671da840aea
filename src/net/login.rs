//! Logs in to a server, with a password that may change.

use std::io;
use std::sync::Arc;

use super::NetError;
use super::files::Followed;
use super::password::PasswordFile;
use super::wire::Wire;

/// What a server says before it hangs up on a new connection, whoever that is.
const TURNED_AWAY: [&str; 2] = ["ERR max number of clients", "DENIED"];

/// A password, and where it comes from.
#[derive(Clone, Default)]
pub enum Password {
    #[default]
    None,
    Fixed(Arc<[u8]>),
    File(Arc<Followed<PasswordFile>>),
}

/// A user and its password at one moment.
#[derive(Clone)]
pub struct Credentials {
    pub user: Option<Arc<[u8]>>,
    pub password: Option<Arc<[u8]>>,
    /// The password is at least as new as this `Dialer::secret_version`.
    pub version: u64,
}

impl Credentials {
    /// The `AUTH` request, unless a new connection needs none.
    pub fn auth(&self) -> Option<Vec<&[u8]>> {
        match (self.user.as_deref(), self.password.as_deref()) {
            (None | Some(b"default"), None) => None,
            // Redis 5 knows only this form.
            (None | Some(b"default"), Some(password)) => Some(vec![b"AUTH", password]),
            (Some(user), password) => Some(vec![b"AUTH", user, password.unwrap_or_default()]),
        }
    }
}

/// Who the proxy is to a server.
#[derive(Clone)]
pub(super) struct Login {
    pub user: Option<Arc<[u8]>>,
    pub password: Password,
}

impl Login {
    #[inline]
    pub fn version(&self) -> u64 {
        match &self.password {
            Password::File(file) => file.version(),
            _ => 0,
        }
    }

    pub fn credentials(&self) -> Credentials {
        let version = self.version();
        let password = match &self.password {
            Password::None => None,
            Password::Fixed(password) => Some(password.clone()),
            Password::File(file) => file.current().in_order().next().cloned(),
        };
        Credentials {
            user: self.user.clone(),
            password,
            version,
        }
    }

    /// Returns the version of the password that was accepted.
    pub async fn perform(&self, wire: &mut Wire) -> Result<u64, NetError> {
        let Password::File(file) = &self.password else {
            return present(&self.credentials(), wire).await.map(|()| 0);
        };
        let tried = file.version();
        let outcome = self.try_readings(file, wire).await;
        if !matches!(outcome, Err(NetError::Login(_))) {
            return outcome;
        }
        // The file may have changed since the last poll.
        file.look_now().await;
        match file.version() == tried {
            true => outcome,
            false => self.try_readings(file, wire).await,
        }
    }

    async fn try_readings(
        &self,
        file: &Followed<PasswordFile>,
        wire: &mut Wire,
    ) -> Result<u64, NetError> {
        let mut credentials = self.credentials();
        let readings = file.current();
        let mut problem = String::new();
        for password in readings.in_order() {
            credentials.password = Some(password.clone());
            match present(&credentials, wire).await {
                Ok(()) => {
                    if readings.choose(password) {
                        file.advance_version();
                    }
                    return Ok(credentials.version);
                }
                Err(NetError::Login(refusal)) => problem = refusal,
                Err(other) => return Err(other),
            }
        }
        if let Some(doubt) = readings.doubt {
            let file = &file.recipe.0;
            problem += &format!(" ({file}: {doubt}; save the password alone, as UTF-8)");
        }
        Err(NetError::Login(problem))
    }

    /// Logs, once for each change, that an open connection could not log in again.
    pub fn report_refusal(&self, problem: &str) {
        if let Password::File(file) = &self.password
            && file.current().note_refusal()
        {
            let file = &file.recipe.0;
            tracing::warn!("{file} has changed, but {problem}; trying again");
        }
    }
}

/// Takes one round trip.
async fn present(credentials: &Credentials, wire: &mut Wire) -> Result<(), NetError> {
    let auth = credentials.auth();
    let reply = match wire.call(auth.as_deref().unwrap_or(&[b"PING"])).await {
        Err(NetError::Refused(reply)) => reply,
        other => return other.map(drop),
    };
    let address = &wire.address;
    let is_any = |starts: &[&str]| starts.iter().any(|start| reply.starts_with(start));
    let sent_password = auth.is_some();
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
