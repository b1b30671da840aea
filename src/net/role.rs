//! Asks a server whether it is a primary, in whichever way it allows.

use redis_protocol::resp2::types::{OwnedFrame, Resp2Frame};

use super::{Control, NetError, info_field};

/// A server's part in replication.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Primary,
    Replica,
}

impl Role {
    /// Reads the word of `HELLO`, `ROLE` or `INFO`.
    pub fn named(word: &str) -> Option<Self> {
        match word {
            "master" => Some(Self::Primary),
            "replica" | "slave" => Some(Self::Replica),
            _ => None,
        }
    }

    /// `None` if the server refuses every question. `HELLO` goes first, since it needs no right.
    pub async fn of(server: &mut Control) -> Result<Option<Self>, NetError> {
        let questions: [&[&[u8]]; 3] = [&[b"HELLO", b"2"], &[b"ROLE"], &[b"INFO", b"replication"]];
        for question in questions {
            let role = match server.call(question).await {
                Ok(reply) => word_in(&reply).and_then(Self::named),
                Err(NetError::Refused(_)) => None,
                Err(error) => return Err(error),
            };
            if role.is_some() {
                return Ok(role);
            }
        }
        Ok(None)
    }
}

fn word_in(reply: &OwnedFrame) -> Option<&str> {
    let OwnedFrame::Array(items) = reply else {
        return info_field(reply.as_str()?, "role");
    };
    let label = items.iter().position(|item| item.as_str() == Some("role"));
    items.get(label.map_or(0, |at| at + 1))?.as_str()
}
