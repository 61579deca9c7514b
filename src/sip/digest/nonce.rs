//! Nonces. A challenge stores nothing, so strangers fill no table: only the uses that prove a password are kept.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use super::{Claim, hex, same};
use crate::lapsing::Lapsing;
use crate::partition::NodeId;
use crate::time::Time;

const LIFETIME_SECONDS: u32 = 300;
/// The nonces of one account that can be in use at once.
const MAX_IN_USE: usize = 64;

pub struct Nonces {
    key: Hmac<Sha256>,
    next_serial: AtomicU64,
    /// In a cluster each nonce ends with it, since only the node that has issued one knows whether it is spent.
    pub node: AtomicU8,
    /// At most one entry for each account that has a password.
    spent: Lapsing<Arc<str>, Spent>,
}

#[derive(Default)]
struct Spent {
    /// Nonces with a lower serial have lost their place, and are good no more.
    floor: u64,
    /// In the order of their serials.
    in_use: Vec<Counts>,
}

/// Datagrams may overtake each other, so a count somewhat below the highest is still taken, once.
struct Counts {
    serial: u64,
    highest: u32,
    /// Bit `n` stands for `highest - n`.
    seen: u32,
}

impl Nonces {
    pub fn new(key: &[u8; 32]) -> Self {
        let key = Hmac::new_from_slice(key).expect("HMAC takes a key of any length");
        Self { key, next_serial: AtomicU64::new(0), node: AtomicU8::new(0), spent: Lapsing::new(usize::MAX) }
    }

    pub fn issue(&self, claim: &Claim<'_>, now: Time) -> String {
        self.signed(claim, now.as_secs(), self.next_serial.fetch_add(1, Relaxed))
    }

    /// If `nonce` is one of ours, is fresh, and was issued for this claim.
    pub fn serial_of(&self, nonce: &str, claim: &Claim<'_>, now: Time) -> Option<u64> {
        let [issued, serial] = [0..10, 10..22].map(|digits| u64::from_str_radix(nonce.get(digits)?, 16).ok());
        let issued = issued.filter(|&issued| now.as_secs().abs_diff(issued) <= LIFETIME_SECONDS.into())?;
        serial.filter(|&serial| same(&self.signed(claim, issued, serial), nonce))
    }

    /// Returns whether this count of the nonce was still unused.
    pub fn spend(&self, claim: &Claim<'_>, serial: u64, count: u32, now: Time) -> bool {
        self.spent.update(claim.account.clone(), now, |entry| {
            let (spent, end) = entry.get_or_insert_default();
            // It outlives every nonce that it knows of, on any shard's reading of the clock.
            *end = now.plus_seconds(LIFETIME_SECONDS + 10);
            spent.take(serial, count)
        })
    }

    fn signed(&self, Claim { account, source, .. }: &Claim<'_>, issued: u64, serial: u64) -> String {
        let signature = self.key.clone().chain_update(format!("{issued} {serial} {source} {account}")).finalize();
        let node = hex(Some(self.node.load(Relaxed)).filter(|&node| node != 0).as_slice());
        format!("{issued:010x}{serial:012x}{}{node}", hex(&signature.into_bytes()[..12]))
    }

    pub fn issuer(nonce: &str) -> Option<NodeId> {
        NodeId::from_str_radix(nonce.get(46..)?, 16).ok()
    }
}

impl Spent {
    fn take(&mut self, serial: u64, count: u32) -> bool {
        match self.in_use.binary_search_by_key(&serial, |counts| counts.serial) {
            Ok(position) => return self.in_use[position].take(count),
            Err(_) if serial < self.floor => return false,
            Err(position) => self.in_use.insert(position, Counts { serial, highest: count, seen: 1 }),
        }
        if self.in_use.len() > MAX_IN_USE {
            self.floor = self.in_use.remove(0).serial + 1;
        }
        true
    }
}

impl Counts {
    fn take(&mut self, count: u32) -> bool {
        if count > self.highest {
            (self.seen, self.highest) = (self.seen.unbounded_shl(count - self.highest), count);
        }
        let unseen = 1u32.unbounded_shl(self.highest - count) & !self.seen;
        self.seen |= unseen;
        unseen != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn no_count_of_a_nonce_serves_twice(uses in proptest::collection::vec((0..100u64, 0..50u32), 0..2000)) {
            let (mut spent, mut taken) = (Spent::default(), std::collections::HashSet::new());
            for (serial, count) in uses {
                assert!(!spent.take(serial, count) || taken.insert((serial, count)));
                assert!(spent.in_use.len() <= MAX_IN_USE);
            }
            assert!(spent.take(100, 1) && spent.take(100, u32::MAX));
        }
    }
}
