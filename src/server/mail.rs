//! What other threads tell a worker.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};

use super::accept::ClientSlot;
use crate::acl::Change;
use crate::client::{ClientKey, Interrupt};
use crate::net::Accepted;
use crate::resp::Value;

/// A frozen upstream must not keep an operator's change from being answered.
const RECEIPT_WAIT: Duration = Duration::from_secs(2);

/// Dropped when the mail that it came with has had its effect.
pub(super) type Receipt = mpsc::Sender<()>;

/// A change to the policy, and the receipts for it.
pub(super) struct Announcement {
    pub change: Arc<Change>,
    /// For having woken every client that it affects.
    _woken: Receipt,
    /// For their checks, and the end of the blocked requests that have lost their right.
    pub unblocked: Receipt,
}

/// A message to a worker.
pub(super) enum Mail {
    Accepted(Accepted, ClientSlot),
    PolicyChanged(Announcement),
    TopologyChanged,
    Kill(ClientKey, Receipt),
    Unblock(ClientKey, Interrupt, oneshot::Sender<Value>, Receipt),
    Pin(ClientKey, oneshot::Sender<Value>),
    /// Finish what is in flight by this time.
    Stop(Instant),
}

/// Every worker's mailbox.
#[derive(Clone)]
pub(super) struct Mailboxes(Arc<[mpsc::UnboundedSender<Mail>]>);

impl Mailboxes {
    pub fn new(workers: usize) -> (Self, Vec<mpsc::UnboundedReceiver<Mail>>) {
        let (senders, receivers): (Vec<_>, _) =
            (0..workers).map(|_| mpsc::unbounded_channel()).unzip();
        (Self(senders.into()), receivers)
    }

    pub fn workers(&self) -> usize {
        self.0.len()
    }

    /// Any number will do for `worker`. Mail to one that has stopped is dropped.
    pub fn send(&self, worker: usize, mail: Mail) {
        let _ = self.0[worker % self.0.len()].send(mail);
    }

    pub fn broadcast(&self, mail: impl Fn() -> Mail) {
        (0..self.0.len()).for_each(|worker| self.send(worker, mail()));
    }

    /// Sends mail with receipts, and waits for it to have its effect.
    pub async fn confirmed(&self, send: impl FnOnce(&Self, &Receipt)) {
        let (receipt, outstanding) = mpsc::channel(1);
        send(self, &receipt);
        drop(receipt);
        returned(outstanding).await;
    }

    /// Waits for the workers to reach their clients however long that takes, since it depends on no
    /// upstream.
    pub async fn announce(&self, change: &Arc<Change>) {
        let (woken, mut asleep) = mpsc::channel(1);
        let (unblocked, blocked) = mpsc::channel(1);
        self.broadcast(|| {
            Mail::PolicyChanged(Announcement {
                change: change.clone(),
                _woken: woken.clone(),
                unblocked: unblocked.clone(),
            })
        });
        drop((woken, unblocked));
        asleep.recv().await;
        returned(blocked).await;
    }

    /// Asks a client's worker. `None` if the client has left.
    pub async fn ask(
        &self,
        client: ClientKey,
        mail: impl FnOnce(oneshot::Sender<Value>) -> Mail,
    ) -> Option<Value> {
        let (sender, answer) = oneshot::channel();
        self.send(client.worker as usize, mail(sender));
        answer.await.ok()
    }
}

async fn returned(mut receipts: mpsc::Receiver<()>) {
    let _ = tokio::time::timeout(RECEIPT_WAIT, receipts.recv()).await;
}
