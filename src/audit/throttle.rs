//! Slows down an address whose logins keep failing. It knows no users, so it locks none out.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

const FREE_FAILURES: u32 = 5;
/// The wait after the free failures. It doubles with each further one.
const FIRST_DELAY: Duration = Duration::from_millis(50);
/// One failure is forgotten in this time, so all of them are within five minutes.
const FADE: Duration = Duration::from_secs(15);
const MAX_FAILURES: u32 = 20;
const ADDRESSES_PER_GENERATION: usize = 32_768;

/// Clients on Unix sockets count as one address.
type Source = Option<IpAddr>;

/// Slows down logins from addresses that keep failing.
pub struct LoginThrottle {
    longest: Duration,
    failures: Mutex<Generations>,
}

/// For each source, the time at which its failures will have faded. When `young` is full it
/// replaces `old`, which bounds the memory and forgets the sources that failed longest ago.
#[derive(Default)]
struct Generations {
    young: HashMap<Source, SystemTime>,
    old: HashMap<Source, SystemTime>,
}

impl Generations {
    fn left_to_fade(&self, source: Source, now: SystemTime) -> Duration {
        let faded = self.young.get(&source).or_else(|| self.old.get(&source));
        let left = faded.and_then(|faded| faded.duration_since(now).ok());
        left.unwrap_or_default().min(FADE * MAX_FAILURES)
    }
}

impl LoginThrottle {
    /// `longest` caps the wait for one attempt; zero turns the throttle off.
    pub fn new(longest: Duration) -> Self {
        let failures = Mutex::default();
        Self { longest, failures }
    }

    pub fn failed(&self, ip: Option<IpAddr>, now: SystemTime) {
        let source = ip.map(network);
        let mut failures = self.failures.lock();
        let faded = now + failures.left_to_fade(source, now) + FADE;
        if failures.young.len() >= ADDRESSES_PER_GENERATION {
            failures.old = std::mem::take(&mut failures.young);
        }
        failures.young.insert(source, faded);
    }

    /// The wait before the next `attempts` are verified, as if each failed. Right passwords wait
    /// too, or a quick answer would give them away.
    pub fn delay(&self, ip: Option<IpAddr>, attempts: u32, now: SystemTime) -> Duration {
        let left = self.failures.lock().left_to_fade(ip.map(network), now);
        let failures = left.div_duration_f64(FADE).ceil() as u32;
        let rising = attempts.min(MAX_FAILURES);
        let steady = self
            .wait_after(MAX_FAILURES)
            .saturating_mul(attempts - rising);
        let waits = (0..rising).map(|earlier| self.wait_after(failures + earlier));
        waits.fold(steady, Duration::saturating_add)
    }

    fn wait_after(&self, failures: u32) -> Duration {
        match failures.min(MAX_FAILURES).checked_sub(FREE_FAILURES) {
            Some(doublings) => (FIRST_DELAY * (1 << doublings)).min(self.longest),
            None => Duration::ZERO,
        }
    }
}

/// One IPv6 host commonly has a whole /64 to choose from.
fn network(ip: IpAddr) -> IpAddr {
    match ip.to_canonical() {
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
        v4 => v4,
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    const NOW: SystemTime = SystemTime::UNIX_EPOCH;
    const LONGEST: Duration = Duration::from_secs(1);

    fn after_failures(ip: &str, count: u32) -> LoginThrottle {
        let throttle = LoginThrottle::new(LONGEST);
        (0..count).for_each(|_| throttle.failed(ip.parse().ok(), NOW));
        throttle
    }

    #[test]
    fn the_wait_starts_late_doubles_and_is_capped() {
        let wait = |count| after_failures("10.0.0.1", count).delay("10.0.0.1".parse().ok(), 1, NOW);
        let millis = [0, 4, 5, 6, 7, 1000].map(|count| wait(count).as_millis());
        assert_eq!(millis, [0, 0, 50, 100, 200, 1000]);
    }

    #[test]
    fn pipelining_attempts_saves_no_time() {
        let throttle = LoginThrottle::new(LONGEST);
        let at_once = throttle.delay(None, 100, NOW);
        let one_by_one = (0..100).map(|_| {
            let wait = throttle.delay(None, 1, NOW);
            throttle.failed(None, NOW);
            wait
        });
        assert_eq!(at_once, one_by_one.sum::<Duration>());
    }

    #[test]
    fn failures_fade_and_stay_with_their_network() {
        let throttle = after_failures("2001:db8::1", 1000);
        let wait = |ip: &str, now| throttle.delay(ip.parse().ok(), 1, now);
        assert_eq!(wait("2001:db8::2", NOW), LONGEST);
        assert_eq!(wait("2001:db8:0:1::1", NOW), Duration::ZERO);
        assert_eq!(
            wait("2001:db8::1", NOW + FADE * MAX_FAILURES),
            Duration::ZERO
        );
    }

    #[test]
    fn memory_is_bounded() {
        let throttle = LoginThrottle::new(LONGEST);
        (0..100_000).for_each(|n| throttle.failed(Some(Ipv4Addr::from_bits(n).into()), NOW));
        let failures = throttle.failures.lock();
        assert!(failures.young.len() + failures.old.len() <= 2 * ADDRESSES_PER_GENERATION);
    }
}
