//! The connection to the policy store, and the few commands that are used there.

use std::sync::Arc;
use std::time::Duration;

use redis_protocol::resp2::types::OwnedFrame;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep};

use super::StoreError;
use super::separation::Separation;
use crate::net::{Address, Control, Dialer, Layout, NetError, Target};

/// The key that holds the policy, and the channel on which changes are announced.
pub(super) const KEY: &str = "respgate:policy";
pub(super) const POLL: Duration = Duration::from_millis(200);
/// Changes wait for the store, so a frozen one must fail soon.
const TIMEOUT: Duration = Duration::from_secs(2);
const LOST: NetError = NetError::Invalid("the connection was lost");

/// Where the store is now.
#[derive(Clone)]
pub(super) struct Locator {
    pub dialer: Dialer,
    address: watch::Receiver<Option<Address>>,
}

impl Locator {
    pub async fn find(store: &Target) -> Result<Self, StoreError> {
        let dialer = store.dialer.with_timeout(TIMEOUT);
        let address = match &store.layout {
            Layout::Cluster(_) => return Err(StoreError::Cluster),
            Layout::Single(address) => watch::channel(Some(address.clone())).1,
            Layout::Sentinel(sentinels) => {
                let (sender, receiver) = watch::channel(Some(sentinels.primary(&dialer).await?));
                tokio::spawn(sentinels.clone().follow(dialer.clone(), sender));
                receiver
            }
        };
        Ok(Self { dialer, address })
    }

    pub fn address(&self) -> Result<Address, NetError> {
        let address = self.address.borrow().clone();
        address.ok_or(NetError::Invalid("it has no confirmed primary"))
    }

    /// Wakes `news` at each announcement. Failures are not reported, because polling meets the
    /// same ones, and catches up on whatever is missed here.
    pub async fn relay_announcements(mut self, news: Arc<Notify>) {
        loop {
            let (dialer, address) = (&self.dialer, self.address());
            let listen = async {
                let mut store = dialer.connect(&address?).await?;
                store.call(&[b"SUBSCRIBE", KEY.as_bytes()]).await?;
                while store.message().await.is_ok() {
                    news.notify_one();
                }
                Ok::<_, NetError>(())
            };
            tokio::select! {
                _ = listen => sleep(5 * POLL).await,
                Ok(()) = self.address.changed() => news.notify_one(),
            }
        }
    }
}

/// The connection to the policy store.
pub(super) struct StoreConnection {
    pub locator: Locator,
    pub separation: Separation,
    connection: Option<(Address, Control)>,
    /// When the connection was made.
    pub since: Instant,
}

impl StoreConnection {
    pub fn new(locator: Locator, separation: Separation) -> Self {
        Self {
            locator,
            separation,
            connection: None,
            since: Instant::now(),
        }
    }

    /// Connects if need be, and makes the next `swap` depend on the key's not changing.
    pub async fn watch(&mut self) -> Result<(), StoreError> {
        let address = self.locator.address()?;
        self.separation.verdict()?;
        self.connection.take_if(|(at, _)| *at != address);
        // Clears an earlier WATCH that has seen a change, and finds a connection that has died.
        if self.call(&[b"UNWATCH"]).await.is_err() {
            self.connection = None;
            let mut store = self.locator.dialer.connect(&address).await?;
            self.separation.check(&address, &mut store).await?;
            (self.connection, self.since) = (Some((address, store)), Instant::now());
        }
        self.call(&[b"WATCH", KEY.as_bytes()]).await?;
        Ok(())
    }

    /// Asks again whether clients can reach the store.
    pub async fn check_separation(&mut self) -> Result<(), StoreError> {
        match &mut self.connection {
            Some((address, store)) => self.separation.check(address, store).await,
            None => Err(LOST.into()),
        }
    }

    /// The first `length` bytes of what is stored: none if the key is missing, and junk if it
    /// is no string.
    pub async fn read(&mut self, length: usize) -> Result<Vec<u8>, StoreError> {
        let last = (length.min(isize::MAX as usize) - 1).to_string();
        match self
            .call(&[b"GETRANGE", KEY.as_bytes(), b"0", last.as_bytes()])
            .await
        {
            Ok(OwnedFrame::BulkString(bytes)) => Ok(bytes),
            Err(NetError::Refused(reply)) if reply.starts_with("WRONGTYPE") => Ok(reply.into()),
            Ok(_) => Err(StoreError::Damaged),
            Err(error) => Err(error.into()),
        }
    }

    /// Stores and announces `value`. False if the key has changed since `watch`.
    pub async fn swap(&mut self, value: &[u8]) -> Result<bool, StoreError> {
        let key = KEY.as_bytes();
        for request in [&[b"MULTI".as_slice()][..], &[b"SET", key, value]] {
            if let Err(error) = self.call(request).await {
                self.connection = None;
                return Err(error.into());
            }
        }
        match self.call(&[b"EXEC"]).await {
            Ok(OwnedFrame::Array(replies)) => {
                if let Some(OwnedFrame::Error(reply)) = replies.into_iter().next() {
                    return Err(NetError::Refused(reply).into());
                }
                // Polling makes up for a store that refuses this.
                let _ = self.call(&[b"PUBLISH", key, b"changed"]).await;
                Ok(true)
            }
            Ok(_) => Ok(false),
            Err(error @ NetError::Refused(_)) => Err(error.into()),
            Err(error) => Err(StoreError::Unconfirmed(error)),
        }
    }

    async fn call(&mut self, request: &[&[u8]]) -> Result<OwnedFrame, NetError> {
        let Some((_, store)) = &mut self.connection else {
            return Err(LOST);
        };
        let reply = store.call(request).await;
        if matches!(reply, Err(NetError::Lost { .. })) {
            self.connection = None;
        }
        reply
    }
}
