//! Finds the primary through Sentinel, and follows it through failovers.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use redis_protocol::resp2::types::{OwnedFrame, Resp2Frame};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::claims::{Claim, Claims, History, newest};
use super::login::Login;
use super::{Address, Control, Dialer, NetError, Role, ServerOptions};

/// Short, so that one dead machine does not hold up the search.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);
/// Catches up on missed notifications.
const POLL: Duration = Duration::from_secs(1);
const POLL_WITHOUT_PRIMARY: Duration = Duration::from_millis(200);
/// Sentinels of one group hear of a failover within seconds.
const LONGEST_DISPUTE: Duration = Duration::from_secs(10);

/// The Sentinels that watch one primary.
#[derive(Clone)]
pub struct Sentinels {
    pub(super) addresses: Vec<Address>,
    pub name: String,
    login: Login,
}

impl Sentinels {
    pub(super) fn new(addresses: Vec<Address>, name: String, options: &ServerOptions) -> Self {
        let login = Login {
            user: (options.sentinel_user.as_ref()).map(|user| user.as_bytes().into()),
            password: options.sentinel_password.clone(),
        };
        Self {
            addresses,
            name,
            login,
        }
    }

    /// The primary's address, unless that server denies it.
    pub async fn primary(&self, dialer: &Dialer) -> Result<Address, NetError> {
        let ask = |address| async move { self.ask(&mut self.dial(dialer, address).await?).await };
        let mut claims = Claims::new();
        let mut refused_logins = Vec::new();
        for answer in join_all(self.addresses.iter().map(ask)).await {
            claims.push(answer.as_ref().map_err(ToString::to_string).cloned());
            if let Err(NetError::Login(problem)) = answer {
                refused_logins.push(format!("the Sentinel at {problem}"));
            }
        }
        if refused_logins.len() == claims.len() {
            return Err(NetError::Login(refused_logins.join("; ")));
        }
        let claim = self.newest(&claims, None)?;
        let dialer = dialer.with_timeout(ANSWER_TIMEOUT);
        self.confirm(&dialer, &claim.address, &mut None).await?;
        Ok(claim.address)
    }

    /// Keeps `primary` up to date, for ever. It is `None` from the moment that the old primary is
    /// demoted until the next is confirmed.
    pub async fn follow(self, dialer: Dialer, primary: watch::Sender<Option<Address>>) {
        let unasked = Err("no Sentinel has answered yet".to_owned());
        let (claims, news) = watch::channel(vec![unasked; self.addresses.len()]);
        let listen = |index| self.listen(&dialer, index, &claims);
        let listeners = join_all((0..self.addresses.len()).map(listen));
        tokio::join!(listeners, self.track(&dialer, news, &primary));
    }

    /// Keeps one Sentinel's claim fresh.
    async fn listen(&self, dialer: &Dialer, index: usize, claims: &watch::Sender<Claims>) {
        let report = |claim: Result<Claim, String>| {
            claims
                .send_if_modified(|all| std::mem::replace(&mut all[index], claim.clone()) != claim);
        };
        let session = || async {
            let mut questions = self.dial(dialer, &self.addresses[index]).await?;
            let mut events = self.dial(dialer, &self.addresses[index]).await?;
            let subscribe: [&[u8]; 3] = [b"SUBSCRIBE", b"+switch-master", b"+promoted-slave"];
            // Polling alone will do for a user that may not subscribe.
            unless_refused(events.call(&subscribe).await)?;
            loop {
                report(Ok(self.ask(&mut questions).await?));
                if let Ok(event) = timeout(POLL, events.message()).await {
                    event?;
                }
            }
        };
        loop {
            let Err(error): Result<Infallible, NetError> = session().await;
            report(Err(error.to_string()));
            sleep(POLL).await;
        }
    }

    /// Turns the Sentinels' claims into a confirmed primary.
    async fn track(
        &self,
        dialer: &Dialer,
        mut news: watch::Receiver<Claims>,
        primary: &watch::Sender<Option<Address>>,
    ) {
        let known = primary.borrow().clone();
        let mut tracker = Tracker {
            sentinels: self,
            dialer: dialer.with_timeout(ANSWER_TIMEOUT),
            primary,
            current: known.map(|address| Claim { address, epoch: 0 }),
            connection: None,
            history: History::default(),
            disputed_since: None,
        };
        let mut last_problem = None;
        let _ = news.changed().await;
        loop {
            let claims = news.borrow_and_update().clone();
            let check = async {
                let problem = tracker.check(&claims).await.err().map(|e| e.to_string());
                if let Some(problem) = problem.as_ref().filter(|_| problem != last_problem) {
                    tracing::warn!("{problem}");
                }
                last_problem = problem;
                let found = primary.borrow().is_some();
                sleep(if found { POLL } else { POLL_WITHOUT_PRIMARY }).await;
            };
            // News must not wait for a frozen primary to time out.
            tokio::select! {
                () = check => {}
                _ = news.changed() => {}
            }
        }
    }

    async fn dial(&self, dialer: &Dialer, sentinel: &Address) -> Result<Control, NetError> {
        let dialer = dialer.with_timeout(ANSWER_TIMEOUT);
        let dialer = dialer.with_login(self.login.clone());
        dialer.connect(sentinel).await
    }

    /// Asks for the epoch first, so that the address is at least as new.
    async fn ask(&self, sentinel: &mut Control) -> Result<Claim, NetError> {
        let name = self.name.as_bytes();
        let state = unless_refused(sentinel.call(&[b"SENTINEL", b"MASTER", name]).await)?;
        let fields = state.as_ref().map(words).unwrap_or_default();
        let epoch = fields
            .chunks_exact(2)
            .find(|pair| pair[0] == "config-epoch");
        let epoch = epoch.and_then(|pair| pair[1].parse().ok()).unwrap_or(0);

        let question = [b"SENTINEL", b"GET-MASTER-ADDR-BY-NAME".as_slice(), name];
        let answer = sentinel.call(&question).await?;
        if let [host, port] = words(&answer)[..]
            && let Ok(port) = port.parse()
        {
            let host = host.to_owned();
            let address = Address::Tcp { host, port };
            return Ok(Claim { address, epoch });
        }
        Err(NetError::Invalid("a Sentinel does not know that name"))
    }

    fn newest(&self, claims: &Claims, current: Option<&Address>) -> Result<Claim, NetError> {
        newest(claims.iter().flatten(), current).ok_or_else(|| {
            let mut problems: Vec<_> = claims.iter().filter_map(|c| c.clone().err()).collect();
            problems.dedup();
            self.no_primary(problems.join("; "))
        })
    }

    /// `NoPrimary` if the server says that it is none. Keeps `connection` if that still works.
    async fn confirm(
        &self,
        dialer: &Dialer,
        address: &Address,
        connection: &mut Option<Control>,
    ) -> Result<(), NetError> {
        let mut control = match connection.take() {
            Some(control) => control,
            None => dialer.connect(address).await?,
        };
        // Where it does not say, the Sentinels' word stands.
        if Role::of(&mut control).await? == Some(Role::Replica) {
            return Err(self.no_primary(format!("{address} says that it is a replica")));
        }
        *connection = Some(control);
        Ok(())
    }

    fn no_primary(&self, cause: String) -> NetError {
        let name = self.name.clone();
        NetError::NoPrimary { name, cause }
    }
}

struct Tracker<'a> {
    sentinels: &'a Sentinels,
    dialer: Dialer,
    primary: &'a watch::Sender<Option<Address>>,
    current: Option<Claim>,
    /// To `current`.
    connection: Option<Control>,
    history: History,
    disputed_since: Option<Instant>,
}

impl Tracker<'_> {
    async fn check(&mut self, claims: &Claims) -> Result<(), NetError> {
        self.history.note(claims);
        let newest = self.weigh(claims).await;
        self.follow(newest).await?;
        let Some(current) = &self.current else {
            return Ok(());
        };
        self.history.settle(current);
        let other = (claims.iter().flatten()).find(|claim| claim.address != current.address);
        self.disputed_since = other.and(self.disputed_since.or(Some(Instant::now())));
        match other.zip(self.disputed_since) {
            Some((other, since)) if since.elapsed() > LONGEST_DISPUTE => {
                Err(NetError::Refused(format!(
                    "the primary in use is {}, but a Sentinel keeps naming {}",
                    current.address, other.address
                )))
            }
            _ => Ok(()),
        }
    }

    /// A Sentinel that restarts from an old file goes back too, but to a server that denies it.
    async fn weigh(&mut self, claims: &Claims) -> Result<Claim, NetError> {
        let (sentinels, dialer) = (self.sentinels, &self.dialer);
        let address = self.current.as_ref().map(|current| &current.address);
        if let Some(fresh) = self.history.fresh_start(claims, address)
            && (Some(&fresh.address) == address
                || (sentinels.confirm(dialer, &fresh.address, &mut None).await).is_ok())
        {
            (self.current.iter_mut()).for_each(|current| current.epoch = fresh.epoch);
            return Ok(fresh);
        }
        sentinels.newest(claims, address)
    }

    async fn follow(&mut self, newest: Result<Claim, NetError>) -> Result<(), NetError> {
        if let Some(mut current) = self.current.clone() {
            let rival = newest.as_ref().ok();
            if let Some(same) = rival.filter(|claim| claim.address == current.address) {
                current.epoch = current.epoch.max(same.epoch);
                self.current = Some(current.clone());
            }
            let rival = rival.filter(|claim| claim.address != current.address);
            if rival.is_none_or(|rival| rival.epoch < current.epoch) {
                match self.confirm(&current.address).await {
                    Ok(()) => return newest.map(drop),
                    Err(NetError::NoPrimary { .. }) => {}
                    // Silence is no demotion: a primary busy with a script must stay reachable.
                    Err(error) if rival.is_none() => return Err(error),
                    Err(_) => {}
                }
            }
            tracing::warn!("{} is no longer the primary", current.address);
            (self.current, self.connection) = (None, None);
            self.primary.send_replace(None);
        }
        let claim = newest?;
        self.confirm(&claim.address).await?;
        tracing::info!(
            "the primary of '{}' is {}",
            self.sentinels.name,
            claim.address
        );
        self.primary.send_replace(Some(claim.address.clone()));
        self.current = Some(claim);
        Ok(())
    }

    async fn confirm(&mut self, address: &Address) -> Result<(), NetError> {
        let connection = &mut self.connection;
        self.sentinels
            .confirm(&self.dialer, address, connection)
            .await
    }
}

fn unless_refused(reply: Result<OwnedFrame, NetError>) -> Result<Option<OwnedFrame>, NetError> {
    match reply {
        Err(NetError::Refused(_)) => Ok(None),
        other => other.map(Some),
    }
}

/// The strings in an array; empty ones stand for other values.
fn words(reply: &OwnedFrame) -> Vec<&str> {
    match reply {
        OwnedFrame::Array(items) => items.iter().map(|i| i.as_str().unwrap_or("")).collect(),
        _ => Vec::new(),
    }
}
