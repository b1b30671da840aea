//! Tries a name's addresses in turn, without waiting long for a silent one.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::NetError;

/// How long one address is tried alone.
const HEAD_START: Duration = Duration::from_millis(300);
/// How long an address that was overtaken is tried last.
const PENALTY: Duration = Duration::from_secs(30);

/// Remembers which addresses were overtaken, so that not every connection waits for them.
#[derive(Default)]
pub(super) struct Race(Mutex<HashMap<SocketAddr, Instant>>);

impl Race {
    /// The first attempt to succeed. `None` if there are no addresses.
    pub async fn run<T, F: Future<Output = Result<T, NetError>>>(
        &self,
        addresses: Vec<SocketAddr>,
        attempt: impl Fn(SocketAddr) -> F,
    ) -> Option<Result<T, NetError>> {
        let mut waiting = self.in_order(addresses).into_iter();
        let mut attempts = FuturesUnordered::new();
        let mut silent = Vec::new();
        let mut failure: Option<NetError> = None;
        loop {
            // Another address would refuse the same password.
            let is_refused = matches!(failure, Some(NetError::Login(_)));
            if let Some(address) = waiting.next().filter(|_| !is_refused) {
                let attempt = attempt(address);
                attempts.push(async move { (address, attempt.await) });
                silent.push(address);
            }
            let ended = tokio::select! {
                biased;
                ended = attempts.next() => ended,
                () = sleep(HEAD_START), if waiting.len() > 0 => continue,
            };
            match ended {
                None => return failure.map(Err),
                Some((winner, Ok(value))) => {
                    let overtaken = silent.into_iter().take_while(|other| *other != winner);
                    let mut penalties = self.0.lock();
                    penalties.remove(&winner);
                    penalties.extend(overtaken.map(|address| (address, Instant::now())));
                    return Some(Ok(value));
                }
                Some((address, Err(error))) => {
                    silent.retain(|other| *other != address);
                    failure = failure.into_iter().chain([error]).max_by_key(weight);
                }
            }
        }
    }

    /// IPv6 and IPv4 take turns, since it is often a whole family that has no route.
    pub fn in_order(&self, mut addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
        let mut penalties = self.0.lock();
        penalties.retain(|_, since| since.elapsed() < PENALTY);
        let given = addresses.clone();
        addresses.sort_by_key(|address| {
            let earlier = given.iter().take_while(|other| *other != address);
            let turn = earlier.filter(|other| other.is_ipv4() == address.is_ipv4());
            (penalties.contains_key(address), turn.count())
        });
        addresses
    }
}

/// What a server has said tells more than that nothing listens at another address.
fn weight(error: &NetError) -> u8 {
    match error {
        NetError::Login(_) => 3,
        NetError::Connect { cause, .. } if cause.kind() == ErrorKind::TimedOut => 1,
        NetError::Connect { cause, .. } if cause.raw_os_error().is_some() => 0,
        _ => 2,
    }
}
