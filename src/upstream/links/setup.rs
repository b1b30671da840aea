//! Puts a link in the state that a request needs: its user, database and protocol.

use std::time::{Duration, Instant};

use super::link::{Awaited, Link, Setup};
use super::receive::Failure;
use crate::client::LinkState;
use crate::net::info_field;
use crate::resp::{Frame, Protocol, Value, write_command};
use crate::upstream::Upstream;
use crate::upstream::discovery::topology::{SLOTS, Topology};

const MARKER: &str = "respgate:wait:";
/// Between attempts with a password that the upstream does not know yet.
const LOGIN_RETRY: Duration = Duration::from_secs(1);

impl Link {
    pub fn set_up(&mut self, args: &[&[u8]], setup: Setup, now: Instant) {
        write_command(self.output.tail(), args);
        self.await_setup(setup, now);
    }

    fn await_setup(&mut self, setup: Setup, now: Instant) {
        // It is written ahead of whatever earlier setup holds back.
        match self
            .awaited
            .iter()
            .rposition(|awaited| matches!(awaited, Awaited::Setup(_)))
        {
            Some(last) => self.awaited.insert(last + 1, Awaited::Setup(setup)),
            None => self.wait_for(Awaited::Setup(setup), now),
        }
        self.pending_setup += 1;
    }

    /// The link must have no requests outstanding. The error is a cause, and nothing was done.
    pub fn adapt(
        &mut self,
        wanted: &LinkState,
        upstream: &Upstream,
        now: Instant,
    ) -> Result<(), String> {
        if self.state == *wanted {
            return Ok(());
        }
        let mirror = wanted
            .mirror
            .as_ref()
            .map(|rules| upstream.mirrors.get(rules));
        let mirror = mirror
            .transpose()
            .map_err(|error| format!("no source of randomness: {error}"))?;
        let was = std::mem::replace(&mut self.state, wanted.clone());
        // A mirror may not be allowed any of this, so the proxy's own user does it.
        if was.mirror.is_some() {
            let own = upstream.options.target.dialer.credentials();
            let login = [
                &b"AUTH"[..],
                own.user.as_deref().unwrap_or(b"default"),
                own.password.as_deref().unwrap_or_default(),
            ];
            self.set_up(&login, Setup::Required("AUTH"), now);
        }
        if was.db != wanted.db {
            self.set_up(
                &[b"SELECT", wanted.db.to_string().as_bytes()],
                Setup::Required("SELECT"),
                now,
            );
        }
        if was.no_touch != wanted.no_touch {
            let switch: &[u8] = if wanted.no_touch { b"ON" } else { b"OFF" };
            self.set_up(&[b"CLIENT", b"NO-TOUCH", switch], Setup::Optional, now);
        }
        if let Some(mirror) = &mirror {
            mirror.write_creation(self.output.tail());
            self.await_setup(Setup::Required("to make a mirror user"), now);
            mirror.write_login(self.output.tail());
            self.await_setup(Setup::Required("the mirror user's login"), now);
        }
        (self.earlier_mirrors).extend(std::mem::replace(&mut self.mirror, mirror));
        // Last, because a subscriber can do nothing more once it speaks RESP2.
        if was.protocol != wanted.protocol {
            let version: &[u8] = if wanted.protocol == Protocol::Resp3 {
                b"3"
            } else {
                b"2"
            };
            self.set_up(&[b"HELLO", version], Setup::Required("HELLO"), now);
        }
        // The commands above have used it up.
        if let Some(caching) = self.caching.take() {
            self.output.push(caching.as_request().bytes());
            self.await_setup(Setup::Optional, now);
        }
        Ok(())
    }

    /// Logs in with a new password, since some hosts close a connection whose token has run out.
    /// Returns whether there is more to write.
    pub fn renew_login(&mut self, upstream: &Upstream, now: Instant) -> bool {
        let dialer = &upstream.options.target.dialer;
        // Held back behind setup, it could be overtaken by a mirror user's login, and undo that.
        let must_wait =
            self.pending_setup > 0 || self.has_blocking_request() || self.caching.is_some();
        let is_due =
            self.secret != dialer.secret_version() || self.next_login.is_some_and(|at| now >= at);
        if !is_due || must_wait {
            return false;
        }
        let credentials = dialer.credentials();
        (self.secret, self.next_login) = (credentials.version, None);
        let is_the_proxys = self.state.mirror.is_none() && !self.reader.is_streaming;
        let Some(login) = credentials.auth().filter(|_| is_the_proxys) else {
            return false;
        };
        write_command(self.sink(), &login);
        self.wait_for(Awaited::Login, now);
        true
    }

    /// After a wrong password the old login stands, except on Redis 5.
    pub fn take_login(&mut self, reply: Frame<'_>, now: Instant) -> Result<(), Failure> {
        self.awaited.pop_front();
        let error = reply.error().unwrap_or_default();
        if error.starts_with(b"ERR invalid password") {
            return Err("it refused the new password".into());
        }
        self.next_login = error.starts_with(b"WRONGPASS").then(|| now + LOGIN_RETRY);
        Ok(())
    }

    /// `WAIT` covers only what came before its own connection's last write. So this link writes
    /// and deletes a key, after everything that the client has written over other links.
    pub fn catch_up_with_writes(&mut self, topology: &Topology, upstream: &Upstream, now: Instant) {
        let names = (0..SLOTS * 16).map(|n| format!("{MARKER}{}:{n}", upstream.options.instance));
        let node = self.node.clone();
        let import = node.as_ref().and_then(|node| topology.first_import(node));
        let is_served_here = |name: &String| {
            let slot = redis_protocol::redis_keyslot(name.as_bytes());
            node.is_none() || topology.owner(slot) == node.as_ref() || import == Some(slot)
        };
        let name = names
            .into_iter()
            .find(is_served_here)
            .unwrap_or_else(|| MARKER.into());
        let setup = Setup::Required("the marker key that WAIT needs");
        let write: &[&[u8]] = &[b"SET", name.as_bytes(), b"", b"PX", b"1000"];
        for (command, setup) in [
            (write, setup),
            (&[b"DEL", name.as_bytes()], Setup::Optional),
        ] {
            if import.is_some() {
                self.set_up(&[b"ASKING"], Setup::Optional, now);
            }
            self.set_up(command, setup, now);
        }
    }

    pub fn take_setup(&mut self, setup: Setup, reply: Frame<'_>) -> Result<(), Failure> {
        match (setup, reply.error()) {
            // An error about AUTH could quote its arguments.
            (Setup::Required(what), Some(error)) => {
                let error = String::from_utf8_lossy(error);
                let error = error.split(", with args").next().unwrap_or_default();
                return Err(format!("it refused {what}: {error}"));
            }
            (Setup::Identity, _) => {
                self.upstream_id = reply.integer();
                self.answer_id_requests();
            }
            (Setup::Server, None) => {
                let info = String::from_utf8_lossy(reply.text().unwrap_or_default());
                self.run_id = info_field(&info, "run_id").map(str::to_owned);
            }
            _ => {}
        }
        self.awaited.pop_front();
        self.pending_setup -= 1;
        if self.pending_setup == 0 {
            // All that was in the output has been answered, so it is empty.
            self.output = std::mem::take(&mut self.held);
            self.earlier_mirrors.clear();
        }
        Ok(())
    }

    pub fn answer_id_requests(&mut self) {
        let refusal = || Value::error("ERR REDIRECT needs CLIENT ID, which the upstream refuses");
        for request in self.id_requests.drain(..) {
            let _ = request.send(self.upstream_id.map_or_else(refusal, Value::Integer));
        }
    }
}
