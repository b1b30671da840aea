//! Ends a link's blocked request from another connection.

use std::time::Duration;

use redis_protocol::resp2::types::{OwnedFrame, Resp2Frame};
use tokio::time::{sleep, timeout};

use crate::client::Interrupt;
use crate::net::{Dialer, NetError, info_field};
use crate::upstream::discovery::topology::Node;

/// Both waits together must be over before a change to the policy is answered all the same.
const ASKING_WAIT: Duration = Duration::from_millis(1200);
/// How long the request's reply may take after a server has said that it ended the request.
const REPLY_WAIT: Duration = Duration::from_millis(500);

/// A connection, as its server knows it.
pub(super) struct Blocked {
    pub node: Node,
    pub id: i64,
    /// Its server's, where the node's address may lead to several.
    pub run_id: Option<String>,
}

impl Blocked {
    /// The request's reply drops this wait. If it returns, the request must be ended another way.
    pub async fn unblock(self, dialer: Dialer, how: Interrupt) {
        if let Ok(Ok(true)) = timeout(ASKING_WAIT, self.ask(&dialer, how)).await {
            sleep(REPLY_WAIT).await;
        }
    }

    async fn ask(&self, dialer: &Dialer, how: Interrupt) -> Result<bool, NetError> {
        let mut control = dialer.connect(&self.node).await?;
        // At another server, the id is another client's.
        if let Some(run_id) = &self.run_id {
            let info = control.call(&[b"INFO", b"server"]).await?;
            if info.as_str().and_then(|info| info_field(info, "run_id")) != Some(run_id) {
                return Ok(false);
            }
        }
        let mode: &[u8] = match how {
            Interrupt::AsTimeout => b"TIMEOUT",
            _ => b"ERROR",
        };
        let id = self.id.to_string();
        let request = [b"CLIENT", b"UNBLOCK".as_slice(), id.as_bytes(), mode];
        Ok(control.call(&request).await? == OwnedFrame::Integer(1))
    }
}
