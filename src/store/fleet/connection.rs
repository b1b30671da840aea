//! The connection to the policy store's primary, and what is read and written there.

use redis_protocol::resp2::types::{OwnedFrame, Resp2Frame};
use tokio::time::Instant;

use super::locator::{Locator, RENEWAL};
use super::separation::{Separation, refuse_cluster_node};
use super::{ANCESTRY_KEY, KEY, TURNS_KEY};
use crate::net::{Address, Control, NetError};
use crate::store::StoreError;

const LOST: NetError = NetError::Invalid("the connection was lost");
/// Covers the first line of either format.
const READ_START: &[&[u8]] = &[b"GETRANGE", KEY.as_bytes(), b"0", b"255"];

/// What one round trip tells of the store.
pub(super) struct Glance {
    pub start: Vec<u8>,
    /// From the offset that was asked for.
    pub rest: Vec<u8>,
    pub first_in_line: Option<Vec<u8>>,
}

/// A change to what the store holds.
pub(super) enum Write<'a> {
    Append(&'a [u8]),
    /// A value, and for format 1 perhaps its ancestry.
    Set(&'a [u8], Option<&'a [u8]>),
}

/// The connection to the policy store.
pub(super) struct StoreConnection {
    pub locator: Locator,
    pub separation: Separation,
    connection: Option<(Address, Control)>,
    /// When the last `watch` that was answered was sent. The answer may have lain through a pause.
    last_watch: Option<Instant>,
    /// When it last replaced one that had failed. The store may have lost data then.
    pub reconnected: Option<Instant>,
    /// Release 0.1.0 did not need that command, so the store's user may lack it.
    pub refuses_append: bool,
}

impl StoreConnection {
    pub fn new(locator: Locator, separation: Separation) -> Self {
        Self {
            locator,
            separation,
            connection: None,
            last_watch: None,
            reconnected: None,
            refuses_append: false,
        }
    }

    /// Goes on with the other's connection, unless its own has failed, which `watch` must note.
    pub fn renew_from(&mut self, other: Self) {
        if let (Some((address, own)), Some((same, new))) = (&mut self.connection, other.connection)
            && *address == same
        {
            *own = new;
        }
    }

    /// Connects if need be, and makes the next `swap` depend on the value's not changing.
    pub async fn watch(&mut self, from: Option<usize>) -> Result<Glance, StoreError> {
        let address = self.locator.address()?;
        self.separation.verdict()?;
        let asked = Instant::now();
        // After a long pause it may have died in silence, and there is no time to find out.
        if self.last_watch.is_some_and(|last| last.elapsed() < RENEWAL)
            && matches!(&self.connection, Some((at, _)) if *at == address)
            && let Ok(glance) = self.glance(from).await
        {
            self.last_watch = Some(asked);
            return Ok(glance);
        }
        // The address may lead to another server by now.
        self.connection = None;
        let (address, mut store) = self.locator.connect().await?;
        self.separation.check(&address, &mut store).await?;
        refuse_cluster_node(&mut store).await?;
        self.connection = Some((address, store));
        let asked = Instant::now();
        let glance = self.glance(from).await;
        let glance = glance.inspect_err(|_| self.connection = None)?;
        self.reconnected = self.last_watch.replace(asked).map(|_| Instant::now());
        Ok(glance)
    }

    async fn glance(&mut self, from: Option<usize>) -> Result<Glance, StoreError> {
        let (key, offset) = (KEY.as_bytes(), from.unwrap_or(0).to_string());
        let end: &[u8] = if from.is_some() { b"-1" } else { b"0" };
        let [_, watched, rest, start, first, role] = self
            .pipeline([
                &[b"UNWATCH"],
                &[b"WATCH", key],
                &[b"GETRANGE", key, offset.as_bytes(), end],
                READ_START,
                &[b"LINDEX", TURNS_KEY.as_bytes(), b"0"],
                &[b"ROLE"],
            ])
            .await?;
        if self.is_replica(role).await? {
            return Err(StoreError::Replica);
        }
        if let OwnedFrame::Error(reply) = watched {
            return Err(NetError::Refused(reply).into());
        }
        Ok(Glance {
            start: string(start)?,
            rest: string(rest)?,
            first_in_line: bulk(first),
        })
    }

    /// Where `ROLE` is refused, an invalid write tells: a replica refuses it for another reason.
    async fn is_replica(&mut self, role: OwnedFrame) -> Result<bool, NetError> {
        if let OwnedFrame::Array(words) = role {
            return Ok(words.first().and_then(OwnedFrame::as_str) != Some("master"));
        }
        let invalid: &[&[u8]] = &[b"SET", KEY.as_bytes(), b"", b"NX", b"EX", b"0"];
        let [reply] = self.pipeline([invalid]).await?;
        Ok(matches!(reply, OwnedFrame::Error(reply) if reply.starts_with("READONLY")))
    }

    /// Asks again whether clients can reach the store.
    pub async fn check_separation(&mut self) -> Result<(), StoreError> {
        let (address, store) = self.connection.as_mut().ok_or(LOST)?;
        self.separation.check(address, store).await
    }

    /// The start of the value, and all of it from `offset` on.
    pub async fn read_from(&mut self, offset: usize) -> Result<(Vec<u8>, Vec<u8>), StoreError> {
        let offset = offset.min(i32::MAX as usize).to_string();
        let read_rest: &[&[u8]] = &[b"GETRANGE", KEY.as_bytes(), offset.as_bytes(), b"-1"];
        let [rest, start] = self.pipeline([read_rest, READ_START]).await?;
        Ok((string(start)?, string(rest)?))
    }

    /// The value, and the ancestry that may stand beside it.
    pub async fn read_all(&mut self) -> Result<(Vec<u8>, Vec<u8>), StoreError> {
        let read = |key: &'static str| [b"GETRANGE".as_slice(), key.as_bytes(), b"0", b"-1"];
        let [value, ancestry] = self.pipeline([&read(KEY), &read(ANCESTRY_KEY)]).await?;
        Ok((string(value)?, bulk(ancestry).unwrap_or_default()))
    }

    /// Writes and announces. False if the value has changed since `watch`, or if this write shows
    /// that the store `refuses_append`.
    pub async fn swap(&mut self, write: Write<'_>) -> Result<bool, StoreError> {
        let key = KEY.as_bytes();
        let (verb, bytes, ancestry): (&[u8], _, _) = match write {
            Write::Append(bytes) => (b"APPEND", bytes, None),
            Write::Set(value, ancestry) => (b"SET", value, ancestry),
        };
        // Sent by itself, because if it were refused the write would run unguarded.
        let mut opening = vec![vec![b"MULTI".as_slice()]];
        opening.extend(ancestry.map(|ancestry| vec![b"SET", ANCESTRY_KEY.as_bytes(), ancestry]));
        for request in opening {
            if let [OwnedFrame::Error(reply)] = self.pipeline([&request]).await? {
                self.connection = None;
                return Err(NetError::Refused(reply).into());
            }
        }
        // Polling makes up for a store that refuses to publish.
        let announce: &[&[u8]] = &[b"PUBLISH", key, b"changed"];
        let replies = self
            .pipeline([&[verb, key, bytes], &[b"EXEC"], announce])
            .await;
        let refusal = match replies.map_err(StoreError::Unconfirmed)? {
            [OwnedFrame::Error(reply), ..] if verb == b"APPEND" && is_forbidden(&reply) => {
                self.refuses_append = true;
                tracing::warn!("every edit will write the whole policy: the store says {reply}");
                return Ok(false);
            }
            [OwnedFrame::Error(reply), ..] | [_, OwnedFrame::Error(reply), _] => reply,
            [_, OwnedFrame::Array(mut replies), _] => match replies.pop() {
                Some(OwnedFrame::Error(reply)) => reply,
                _ => return Ok(true),
            },
            _ => return Ok(false),
        };
        Err(NetError::Refused(refusal).into())
    }

    /// One round trip. Refusals are among the replies.
    pub async fn pipeline<const N: usize>(
        &mut self,
        requests: [&[&[u8]]; N],
    ) -> Result<[OwnedFrame; N], NetError> {
        let (_, store) = self.connection.as_mut().ok_or(LOST)?;
        let replies = store.pipeline(requests).await;
        replies.inspect_err(|_| self.connection = None)
    }
}

fn is_forbidden(refusal: &str) -> bool {
    refusal.starts_with("NOPERM") || refusal.starts_with("ERR unknown command")
}

pub(super) fn bulk(reply: OwnedFrame) -> Option<Vec<u8>> {
    match reply {
        OwnedFrame::BulkString(bytes) => Some(bytes),
        _ => None,
    }
}

/// Part of the value: nothing if the key is missing, and junk if it is no string.
fn string(reply: OwnedFrame) -> Result<Vec<u8>, NetError> {
    match reply {
        OwnedFrame::Error(reply) if reply.starts_with("WRONGTYPE") => Ok(reply.into()),
        OwnedFrame::Error(reply) => Err(NetError::Refused(reply)),
        other => bulk(other).ok_or(NetError::Invalid("its answer to GETRANGE is no string")),
    }
}
