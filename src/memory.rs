//! The memory that clients make the proxy hold. It is counted before it is taken.
//!
//! Beyond the limit, workers close their largest clients. Until they have, others can go on for a
//! while: large ones for an eighth as much again, small ones for half. The rest, up to twice the
//! limit, is for shared links and the allocator.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use crate::audit::Audit;

/// Memory is counted in these steps, so that ordinary clients never touch the shared total.
const STEP: usize = 1 << 10;
const SMALLEST_LOAN: usize = 16 << 10;

/// `--maxmemory-clients`, and how much of it all clients hold.
pub struct Budget {
    limit: u64,
    /// Holds the total.
    audit: Arc<Audit>,
    /// The number of clients that count towards it.
    holders: AtomicU64,
}

impl Budget {
    pub fn new(limit: u64, audit: Arc<Audit>) -> Arc<Self> {
        Arc::new(Self {
            limit,
            audit,
            holders: AtomicU64::new(0),
        })
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    pub fn open_account(self: &Arc<Self>) -> Account {
        Account(Arc::new(Balance {
            budget: self.clone(),
            held: AtomicUsize::new(0),
            lent: AtomicUsize::new(0),
            is_overdrawn: AtomicBool::new(false),
        }))
    }

    /// While the total is over the limit: the least share for which a client may be closed. At
    /// first that is the mean, so that no small client goes for another worker's large one.
    #[inline]
    pub fn excessive_share(&self) -> Option<usize> {
        (self.total() > self.limit).then(|| match self.is_far_exceeded() {
            true => STEP,
            false => self.mean_share(),
        })
    }

    /// Whether closing clients cannot be left to other workers, or spare anyone.
    pub fn is_far_exceeded(&self) -> bool {
        self.total() > self.limit.saturating_add(self.limit / 4)
    }

    /// Large clients stop short of where small ones would be closed for them.
    #[inline]
    fn has_room(&self, more: usize, share: usize) -> bool {
        let excess = (self.total().saturating_add(more as u64)).saturating_sub(self.limit);
        excess <= self.limit / 8 || (excess <= self.limit / 2 && share < self.mean_share())
    }

    fn mean_share(&self) -> usize {
        (self.total() / self.holders.load(Relaxed).max(1)) as usize
    }

    #[inline]
    fn total(&self) -> u64 {
        self.audit.stats.buffered_bytes.load(Relaxed)
    }
}

/// One client's share of the budget. Only that client's worker uses it.
#[derive(Clone)]
pub struct Account(Arc<Balance>);

struct Balance {
    budget: Arc<Budget>,
    held: AtomicUsize,
    /// The part of it that is in loans.
    lent: AtomicUsize,
    is_overdrawn: AtomicBool,
}

impl Account {
    /// Counts memory that is about to be taken. If this is false it must not be, and the client
    /// is going to be closed.
    #[inline]
    #[must_use]
    pub fn take(&self, bytes: usize) -> bool {
        if bytes > 0 && !self.is_overdrawn() {
            let wanted = self.held().saturating_add(bytes);
            match wanted < STEP || self.0.budget.has_room(bytes, wanted) {
                true => self.0.set(wanted),
                false => self.0.is_overdrawn.store(true, Relaxed),
            }
        }
        !self.is_overdrawn()
    }

    /// Like `take`, for memory that no footprint shows. It counts until the loan is dropped.
    pub fn borrow(&self, bytes: usize) -> Option<Loan> {
        // A small one could not matter, and would touch the shared total twice.
        if bytes < SMALLEST_LOAN {
            return (!self.is_overdrawn()).then_some(Loan(None));
        }
        self.take(bytes).then(|| {
            self.0.lent.fetch_add(bytes, Relaxed);
            Loan(Some((self.clone(), bytes)))
        })
    }

    /// Replaces what was taken by what is really held now.
    #[inline]
    pub fn settle(&self, footprint: usize) {
        self.0.set(footprint + self.0.lent.load(Relaxed));
    }

    #[inline]
    pub fn held(&self) -> usize {
        self.0.held.load(Relaxed)
    }

    /// Whether it holds enough to be part of the total.
    pub fn counts(&self) -> bool {
        self.held() >= STEP
    }

    /// Whether it has ever been refused memory.
    #[inline]
    pub fn is_overdrawn(&self) -> bool {
        self.0.is_overdrawn.load(Relaxed)
    }
}

/// Memory that counts for as long as this exists.
pub struct Loan(Option<(Account, usize)>);

impl Drop for Loan {
    fn drop(&mut self) {
        if let Some((account, bytes)) = &self.0 {
            account.0.lent.fetch_sub(*bytes, Relaxed);
            account.0.set(account.held() - bytes);
        }
    }
}

impl Balance {
    #[inline]
    fn set(&self, bytes: usize) {
        let [before, after] = [self.held.load(Relaxed), bytes].map(|n| (n / STEP * STEP) as u64);
        self.held.store(bytes, Relaxed);
        if before != after {
            let holders = u64::from(after > 0).wrapping_sub(u64::from(before > 0));
            self.budget.holders.fetch_add(holders, Relaxed);
            let total = &self.budget.audit.stats.buffered_bytes;
            total.fetch_add(after.wrapping_sub(before), Relaxed);
        }
    }
}

impl Drop for Balance {
    fn drop(&mut self) {
        self.set(0);
    }
}
