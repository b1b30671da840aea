//! Weighs what the Sentinels say.
//!
//! The highest configuration epoch wins: for some seconds after a failover a Sentinel that lags
//! names the old primary, and the old primary still confirms it. But `SENTINEL REMOVE` and
//! `MONITOR` start the epochs anew, so once most Sentinels have gone back, only those count.

use super::Address;

/// Which server one Sentinel holds to be the primary.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Claim {
    pub address: Address,
    pub epoch: u64,
}

/// Each Sentinel's latest claim, or why it has none.
pub(super) type Claims = Vec<Result<Claim, String>>;

/// The claim with the highest epoch. Among equals, `current` stays, or else most Sentinels' counts.
pub(super) fn newest<'a>(
    claims: impl Iterator<Item = &'a Claim> + Clone,
    current: Option<&Address>,
) -> Option<Claim> {
    let votes = |claim: &Claim| claims.clone().filter(|other| *other == claim).count();
    let rank = |claim: &&Claim| (claim.epoch, Some(&claim.address) == current, votes(claim));
    claims.clone().max_by_key(rank).cloned()
}

/// For each Sentinel that has ever answered: its last claim, and whether it has gone back.
#[derive(Default)]
pub(super) struct History(Vec<Option<(Claim, bool)>>);

impl History {
    pub fn note(&mut self, claims: &Claims) {
        self.0.resize(claims.len(), None);
        for (past, claim) in self.0.iter_mut().zip(claims) {
            let Ok(claim) = claim else { continue };
            let has_gone_back = past.as_ref().is_some_and(|(last, had_gone_back)| {
                *had_gone_back || (claim != last && claim.epoch <= last.epoch)
            });
            *past = Some((claim.clone(), has_gone_back));
        }
    }

    /// The newest claim of those that have gone back, if they are most.
    pub fn fresh_start(&self, claims: &Claims, current: Option<&Address>) -> Option<Claim> {
        let anew = (self.0.iter().zip(claims))
            .filter(|(past, _)| matches!(past, Some((_, true))))
            .filter_map(|(_, claim)| claim.as_ref().ok());
        let are_most = 2 * anew.clone().count() > self.0.iter().flatten().count();
        newest(anew, current).filter(|_| are_most)
    }

    /// Once all agree with `current`, their epochs can be compared again.
    pub fn settle(&mut self, current: &Claim) {
        if self.0.iter().flatten().all(|(last, _)| last == current) {
            (self.0.iter_mut().flatten()).for_each(|(_, has_gone_back)| *has_gone_back = false);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn claim(port: u16, epoch: u64) -> Claim {
        let host = "h".into();
        let address = Address::Tcp { host, port };
        Claim { address, epoch }
    }

    fn fresh_start_after(rounds: &[[(u16, u64); 3]]) -> Option<Claim> {
        let (mut history, mut claims) = (History::default(), Claims::new());
        for round in rounds {
            claims = round.map(|(port, epoch)| Ok(claim(port, epoch))).into();
            history.note(&claims);
        }
        history.fresh_start(&claims, None)
    }

    #[test]
    fn among_equal_epochs_the_primary_in_use_stays_or_else_most_decide() {
        let claims = [claim(1, 0), claim(1, 0), claim(2, 0)];
        assert_eq!(newest(claims.iter(), None), Some(claim(1, 0)));
        let in_use = Some(&claims[2].address);
        assert_eq!(newest(claims.iter(), in_use), Some(claim(2, 0)));
    }

    #[test]
    fn only_most_sentinels_going_back_is_a_fresh_start() {
        let before = [(1, 5); 3];
        assert_eq!(fresh_start_after(&[before, [(2, 6), (1, 5), (1, 5)]]), None);
        assert_eq!(fresh_start_after(&[before, [(2, 0), (1, 5), (1, 5)]]), None);
        let most = [(2, 0), (2, 0), (1, 5)];
        assert_eq!(fresh_start_after(&[before, most]), Some(claim(2, 0)));
        let failover = [(2, 0), (3, 1), (1, 5)];
        assert_eq!(
            fresh_start_after(&[before, most, failover]),
            Some(claim(3, 1))
        );
    }
}
