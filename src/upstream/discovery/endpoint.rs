//! Notices that the upstream's name or address has come to lead to another server. Open
//! connections go on leading to the old one, so only new ones can tell.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use redis_protocol::resp2::types::Resp2Frame;
use tokio::time::{sleep, timeout};

use super::survey::ask;
use crate::audit::Change;
use crate::net::{Address, Control, NetError, Role, info_field};
use crate::upstream::Upstream;

/// The least time between two looks, however many requests get `READONLY`.
const PAUSE: Duration = Duration::from_millis(200);
const RESOLVE_EVERY: Duration = Duration::from_millis(800);
const LOOK_EVERY: Duration = Duration::from_secs(5);
/// Enough to meet two of the servers behind a load balancer.
const SAMPLES: usize = 8;

/// The server that a connection leads to, as far as it says.
struct Sighting {
    run_id: Option<String>,
    /// The same for a primary and its replicas.
    history: Option<String>,
    role: Option<Role>,
    peer: Option<SocketAddr>,
    /// The port that the server itself listens on.
    port: Option<String>,
    uptime: Option<Duration>,
    last_seen: Instant,
}

impl Sighting {
    async fn of(control: &mut Control) -> Result<Self, NetError> {
        // On older servers, scripts can make the error counts in a whole `INFO` as long as they like.
        let server = ask(control, &[b"INFO", b"server"]).await?.ok();
        let replication = ask(control, &[b"INFO", b"replication"]).await?.ok();
        let field = |name: &str| {
            let mut sections = server.iter().chain(&replication);
            sections.find_map(|info| info_field(info.as_str()?, name).map(str::to_owned))
        };
        Ok(Self {
            run_id: field("run_id"),
            history: field("master_replid"),
            role: match field("role") {
                Some(word) => Role::named(&word),
                None => Role::of(control).await?,
            },
            peer: control.peer(),
            port: field("tcp_port"),
            uptime: (field("uptime_in_seconds").and_then(|text| text.parse().ok()))
                .map(Duration::from_secs),
            last_seen: Instant::now(),
        })
    }

    /// Whether it has started since `old` was last seen, and in the same place.
    fn is_restart_of(&self, old: &Self) -> bool {
        // Servers count whole seconds.
        let absence = old.last_seen.elapsed() + Duration::from_secs(1);
        (self.peer, &self.port) == (old.peer, &old.port)
            && self.run_id != old.run_id
            && self.uptime.is_some_and(|uptime| uptime <= absence)
    }

    /// One replica of a primary is as good as another.
    fn is_as_good_as(&self, other: &Self) -> bool {
        let is_replica = self.role == Some(Role::Replica);
        (self.run_id.is_some() && self.run_id == other.run_id)
            || (is_replica && self.role == other.role && self.history == other.history)
    }
}

/// What a new connection says of the old ones.
#[derive(PartialEq)]
enum Verdict {
    Same,
    /// New connections are spread over several servers, so none replaces the old one.
    Spread,
    Moved,
}

/// The one address of an upstream that has neither Sentinels nor slots.
pub(super) struct Endpoint<'a> {
    upstream: &'a Upstream,
    address: &'a Address,
    server: Option<Sighting>,
    /// When the supervisor left `server`, unless later links may lead there too.
    left_at: Option<Instant>,
    /// The address is likely to move soon.
    was_demoted: bool,
}

impl<'a> Endpoint<'a> {
    pub fn new(upstream: &'a Upstream, address: &'a Address) -> Self {
        Self {
            upstream,
            address,
            server: None,
            left_at: None,
            was_demoted: false,
        }
    }

    /// Makes the supervisor's new connection, and retires the links if they lead elsewhere.
    pub async fn connect(&mut self) -> Result<Control, NetError> {
        let arrival = async {
            let mut control = self.upstream.control().await?;
            self.arrive(&mut control).await.map(|()| control)
        };
        let outcome = arrival.await;
        if outcome.as_ref().is_err_and(is_sign_of_life) {
            self.left_at = None;
        }
        outcome
    }

    async fn arrive(&mut self, control: &mut Control) -> Result<(), NetError> {
        let new = Sighting::of(control).await?;
        match self.judge(&new).await {
            Verdict::Same => {}
            Verdict::Spread => return Ok(()),
            Verdict::Moved => {
                self.log_move(&new);
                self.upstream.audit.stats.count_change(Change::Server);
                let until = self.left_at.unwrap_or_else(Instant::now);
                self.upstream.retire_links_before(until).await;
            }
        }
        let was_primary = (self.server.as_ref()).is_some_and(|old| old.role == Some(Role::Primary));
        self.was_demoted = new.role == Some(Role::Replica) && (was_primary || self.was_demoted);
        self.server = Some(new);
        Ok(())
    }

    fn log_move(&self, new: &Sighting) {
        let address = self.address;
        if (self.server.as_ref()).is_some_and(|old| new.is_restart_of(old)) {
            tracing::warn!("the server at {address} has restarted");
        } else {
            let at = (new.peer).map_or(String::new(), |peer| format!(", at {peer}"));
            tracing::warn!("{address} now leads to another server{at}");
        }
    }

    /// `is_replica` is the last that the supervisor's connection has heard.
    pub fn leave(&mut self, is_replica: bool) {
        self.left_at = Some(Instant::now());
        self.note_role(is_replica);
    }

    /// The server may have been demoted since it was sighted.
    pub fn note_role(&mut self, is_replica: bool) {
        if let Some(server) = self.server.as_mut().filter(|_| is_replica) {
            self.was_demoted |= server.role.replace(Role::Replica) == Some(Role::Primary);
        }
    }

    pub async fn wait_for_move(&mut self) {
        let mut last_look = Instant::now();
        loop {
            sleep(PAUSE).await;
            let is_wanted = timeout(RESOLVE_EVERY - PAUSE, self.upstream.wants_look.notified());
            if is_wanted.await.is_ok()
                || self.was_demoted
                || last_look.elapsed() >= LOOK_EVERY
                || self.has_name_moved().await
            {
                last_look = Instant::now();
                let Ok(new) = self.look().await else {
                    continue;
                };
                match (self.judge(&new).await, &mut self.server) {
                    (Verdict::Moved, _) => return,
                    (Verdict::Same, Some(server)) => server.last_seen = new.last_seen,
                    _ => {}
                }
            }
        }
    }

    async fn look(&self) -> Result<Sighting, NetError> {
        Sighting::of(&mut self.upstream.control_dialer.connect(self.address).await?).await
    }

    async fn has_name_moved(&self) -> bool {
        let Some(peer) = self.server.as_ref().and_then(|server| server.peer) else {
            return false;
        };
        (self.address.resolve().await).is_ok_and(|addresses| !addresses.contains(&peer))
    }

    async fn judge(&self, new: &Sighting) -> Verdict {
        let Some(old) = self.server.as_ref().filter(|old| !old.is_as_good_as(new)) else {
            return Verdict::Same;
        };
        if (old.role, new.role) == (Some(Role::Replica), Some(Role::Primary)) {
            return Verdict::Moved;
        } else if old.run_id == new.run_id && (old.peer == new.peer || !self.has_name_moved().await)
        {
            return Verdict::Same;
        }
        let others = join_all((0..SAMPLES).map(|_| self.look())).await;
        let differs = |other: &Sighting| other.run_id != new.run_id && !other.is_as_good_as(new);
        match others.iter().flatten().any(differs) {
            true => Verdict::Spread,
            false => Verdict::Moved,
        }
    }
}

/// A server that is too busy or too full for the supervisor may still take a link.
fn is_sign_of_life(error: &NetError) -> bool {
    match error {
        NetError::Refused(_) => true,
        NetError::Connect { cause, .. } => cause.kind() == ErrorKind::Other,
        _ => false,
    }
}
