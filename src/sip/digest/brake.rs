//! The brake on guessing passwords.
//!
//! To lock an account would let anyone put a responder off the air. So the guesses of others never count against a
//! user at an address from which it has proved itself before.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::Claim;
use crate::lapsing::{Lapsing, Throttle, origin};
use crate::time::Time;

const MINUTE: Duration = Duration::from_secs(60);
const MAX_GUESSERS: usize = 1 << 20;
/// Names that are nobody's are braked like the rest, but share this many entries.
const UNKNOWN_ACCOUNTS: u64 = 1 << 16;
const MAX_FAMILIAR: usize = 8;
/// Longer than the longest registration.
const FAMILIAR_SECONDS: u32 = 8 * 24 * 3600;

pub struct Brake {
    pairs: Throttle<(IpAddr, u64)>,
    sources: Throttle<IpAddr>,
    /// This and `familiar` have at most one entry for each account that has a password.
    accounts: Throttle<u64>,
    familiar: Lapsing<Arc<str>, SmallVec<[IpAddr; 1]>>,
    hasher: RandomState,
}

impl Default for Brake {
    fn default() -> Self {
        Self {
            pairs: Throttle::new(10, MINUTE, MAX_GUESSERS),
            sources: Throttle::new(100, MINUTE / 10, MAX_GUESSERS),
            accounts: Throttle::new(100, MINUTE, usize::MAX),
            familiar: Lapsing::new(usize::MAX),
            hasher: RandomState::new(),
        }
    }
}

impl Brake {
    /// The seconds until a password may be tried for `claim`, unless it may now.
    pub fn wait(&self, claim: &Claim<'_>, now: Time) -> Option<u32> {
        let (source, account) = self.keys(claim);
        let is_familiar = self.familiar.update(claim.account.clone(), now, |entry| {
            entry.as_ref().is_some_and(|(sources, _)| sources.contains(&source))
        });
        let own = self.pairs.wait((source, account), now);
        if is_familiar { own } else { own.max(self.sources.wait(source, now)).max(self.accounts.wait(account, now)) }
    }

    pub fn note_failure(&self, claim: &Claim<'_>, now: Time) {
        let (source, account) = self.keys(claim);
        // One that is used up already has nothing more to count.
        let _ =
            [self.pairs.take((source, account), now), self.sources.take(source, now), self.accounts.take(account, now)];
    }

    pub fn note_success(&self, claim: &Claim<'_>, now: Time) {
        self.familiar.update(claim.account.clone(), now, |entry| {
            let ((sources, end), source) = (entry.get_or_insert_default(), origin(claim.source));
            sources.retain(|known| *known != source);
            sources.truncate(MAX_FAMILIAR - 1);
            sources.insert(0, source);
            *end = now.plus_seconds(FAMILIAR_SECONDS);
        });
    }

    fn keys(&self, claim: &Claim<'_>) -> (IpAddr, u64) {
        let account = self.hasher.hash_one(claim.account);
        (origin(claim.source), if claim.secret.is_some() { account } else { account % UNKNOWN_ACCOUNTS })
    }
}
