//! Responses whose cost grows with the policy. They are made and encoded off the thread that accepts
//! connections, one at a time, and only a few of each reader's are in memory at once.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Weak};

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::{AcquireError, OwnedSemaphorePermit, Semaphore};
use tokio::task::spawn_blocking;

use super::Failure;
use crate::acl::Name;

/// Each holds its place until its reader has it all, or its connection's time is over.
const PLACES_PER_READER: usize = 2;

/// The turns of large work, and the places of large requests and responses. `R` tells readers apart.
pub(super) struct Bulk<R = Name> {
    turn: Arc<Semaphore>,
    /// By reader, so that one who does not read holds up no other.
    places: Mutex<HashMap<R, Weak<Semaphore>>>,
}

/// The right to hold as much as the policy's text.
pub(super) struct Place {
    _permit: OwnedSemaphorePermit,
}

struct Body {
    content: Vec<u8>,
    _place: Option<Place>,
}

/// A response's bytes, which keep its place until they are sent.
pub(super) fn body(content: Vec<u8>, place: Option<Place>) -> Bytes {
    Bytes::from_owner(Body {
        content,
        _place: place,
    })
}

impl AsRef<[u8]> for Body {
    fn as_ref(&self) -> &[u8] {
        &self.content
    }
}

impl<R> Default for Bulk<R> {
    fn default() -> Self {
        Self {
            turn: Arc::new(Semaphore::new(1)),
            places: Mutex::default(),
        }
    }
}

impl<R: Eq + Hash> Bulk<R> {
    pub async fn place(&self, reader: R) -> Result<Place, Failure> {
        let own = {
            let mut places = self.places.lock();
            places.retain(|_, own| own.strong_count() > 0);
            let own = places.get(&reader).and_then(Weak::upgrade);
            let own = own.unwrap_or_else(|| Arc::new(Semaphore::new(PLACES_PER_READER)));
            places.insert(reader, Arc::downgrade(&own));
            own
        };
        let permit = own.acquire_owned().await.map_err(closed)?;
        Ok(Place { _permit: permit })
    }

    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        let turn = self.turn.clone().acquire_owned().await.map_err(closed)?;
        // The work goes on if its caller leaves, and so must keep the turn itself.
        let work = move || {
            let _turn = turn;
            work()
        };
        spawn_blocking(work).await?
    }

    /// A response of bounded size needs no `place`.
    pub async fn json<T: Serialize>(
        &self,
        place: Option<Place>,
        make: impl FnOnce() -> Result<T, Failure> + Send + 'static,
    ) -> Result<Response, Failure> {
        let encode = move || {
            let json = serde_json::to_vec(&make()?).map_err(|error| {
                Failure::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string())
            })?;
            Ok(body(json, place))
        };
        let body = self.run(encode).await?;
        Ok(([("content-type", "application/json")], body).into_response())
    }
}

fn closed(error: AcquireError) -> Failure {
    Failure::new(StatusCode::SERVICE_UNAVAILABLE, error.to_string())
}
