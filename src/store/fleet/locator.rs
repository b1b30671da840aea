//! Where the store is, and its announcements.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::KEY;
use crate::net::{Address, Control, Dialer, Layout, NetError, Target};
use crate::store::StoreError;

/// Changes wait for the store, so a frozen one must fail soon.
const TIMEOUT: Duration = Duration::from_secs(2);
/// How long a connection is kept. Only a new one shows where an address leads now.
pub(super) const RENEWAL: Duration = Duration::from_secs(3);
const RESUBSCRIBE: Duration = Duration::from_secs(1);

/// Where the store is now.
#[derive(Clone)]
pub(super) struct Locator {
    dialer: Dialer,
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

    pub async fn connect(&self) -> Result<(Address, Control), NetError> {
        let address = self.address()?;
        let control = self.dialer.connect(&address).await?;
        Ok((address, control))
    }

    /// Wakes `news` at each announcement. Failures are not reported, because polling meets the
    /// same ones, and catches up on whatever is missed here.
    pub async fn relay_announcements(self, news: Arc<Notify>) {
        let mut moves = self.address.clone();
        loop {
            let listen = async {
                let (_, mut store) = self.connect().await?;
                store.call(&[b"SUBSCRIBE", KEY.as_bytes()]).await?;
                let relay = async {
                    // Once at first, for what was announced between two subscriptions.
                    loop {
                        news.notify_one();
                        store.message().await?;
                    }
                };
                timeout(RENEWAL, relay)
                    .await
                    .unwrap_or(Ok::<_, NetError>(()))
            };
            tokio::select! {
                outcome = listen => if outcome.is_err() {
                    sleep(RESUBSCRIBE).await;
                },
                Ok(()) = moves.changed() => news.notify_one(),
            }
        }
    }
}
