//! A bounded table that all shards write, whose entries end by themselves, and a rate limit built on it.

use std::hash::{BuildHasher, Hash, RandomState};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use crate::time::Time;

/// Enough that shards seldom meet, and that a sweep of one takes well under a millisecond.
const STRIPES: usize = 128;
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

struct Stripe<K, V> {
    entries: std::collections::HashMap<K, (V, Time)>,
    next_sweep: Time,
}

/// It needs no timer: whoever uses a stripe sweeps it. Strangers choose the keys, so their hash is a strong one.
pub struct Lapsing<K, V> {
    stripes: Box<[Mutex<Stripe<K, V>>]>,
    hasher: RandomState,
    stripe_size: usize,
}

impl<K: Eq + Hash, V> Lapsing<K, V> {
    pub fn new(bound: usize) -> Self {
        let stripe = |_| Mutex::new(Stripe { entries: Default::default(), next_sweep: Time::default() });
        let stripes = (0..STRIPES).map(stripe).collect();
        Self { stripes, hasher: RandomState::new(), stripe_size: bound.div_ceil(STRIPES) }
    }

    /// Lets `change` see and set the entry of `key`: a value, and when it ends. A full table keeps no new entry.
    pub fn update<T>(&self, key: K, now: Time, change: impl FnOnce(&mut Option<(V, Time)>) -> T) -> T {
        let stripe = &self.stripes[self.hasher.hash_one(&key) as usize % STRIPES];
        let Stripe { entries, next_sweep } = &mut *stripe.lock().unwrap_or_else(PoisonError::into_inner);
        if *next_sweep <= now {
            entries.retain(|_, (_, end)| *end > now);
            entries.shrink_to(2 * entries.len());
            *next_sweep = now + SWEEP_INTERVAL;
        }
        let mut entry = entries.remove(&key).filter(|(_, end)| *end > now);
        let result = change(&mut entry);
        if let Some(entry) = entry.filter(|_| entries.len() < self.stripe_size) {
            entries.insert(key, entry);
        }
        result
    }
}

impl<K, V> std::fmt::Debug for Lapsing<K, V> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Lapsing(..)")
    }
}

/// Allows each key a burst, and then one event in each interval. An entry is only the time at which its debt is paid.
#[derive(Debug)]
pub struct Throttle<K> {
    debts: Lapsing<K, ()>,
    interval: Duration,
    credit: Duration,
}

impl<K: Eq + Hash> Throttle<K> {
    pub fn new(burst: u32, interval: Duration, keys: usize) -> Self {
        Self { debts: Lapsing::new(keys), interval, credit: interval * burst.saturating_sub(1) }
    }

    /// The seconds until `key` is allowed another event, unless it is now.
    pub fn wait(&self, key: K, now: Time) -> Option<u32> {
        self.debts.update(key, now, |debt| self.wait_for(*debt, now))
    }

    /// Counts an event if it is allowed. The error is the seconds to wait.
    pub fn take(&self, key: K, now: Time) -> Result<(), u32> {
        self.debts.update(key, now, |debt| {
            self.wait_for(*debt, now).map_or(Ok(()), Err)?;
            *debt = Some(((), debt.map_or(now, |((), paid)| paid) + self.interval));
            Ok(())
        })
    }

    fn wait_for(&self, debt: Option<((), Time)>, now: Time) -> Option<u32> {
        debt.map(|((), paid)| (now + self.credit).seconds_until(paid)).filter(|&seconds| seconds > 0)
    }
}

/// What counts as one sender. An IPv6 host has a whole /64 to choose from.
pub fn origin(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => address,
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn size<K, V>(table: &Lapsing<K, V>) -> usize {
        table.stripes.iter().map(|stripe| stripe.lock().unwrap().entries.len()).sum()
    }

    #[test]
    fn a_table_keeps_to_its_bound_and_empties_itself() {
        let (table, [start, end]) = (Lapsing::new(2 * STRIPES), [0, 10_000].map(Time::from_millis));
        (0..100 * STRIPES).for_each(|key| table.update(key, start, |entry| *entry = Some((key, end))));
        assert_eq!((size(&table), table.update(0, start, |entry| *entry)), (2 * STRIPES, Some((0, end))));
        assert!((0..100 * STRIPES).all(|key| table.update(key, end, |entry| entry.is_none())));
        assert_eq!(size(&table), 0);
    }

    #[test]
    fn a_burst_is_followed_by_one_event_in_each_interval() {
        let throttle = Throttle::new(3, Duration::from_secs(10), 1000);
        let taken = [0, 0, 0, 0, 9, 10, 10, 99].map(|second| throttle.take('a', Time::from_millis(1000 * second)));
        assert_eq!(taken, [Ok(()), Ok(()), Ok(()), Err(10), Err(1), Ok(()), Err(10), Ok(())]);
    }

    #[test]
    fn the_hosts_of_one_ipv6_network_are_one_sender() {
        let [one, same, other] =
            ["2001:db8::1", "2001:db8::ff:2", "2001:db8:0:1::1"].map(|text| origin(text.parse().unwrap()));
        assert!(one == same && one != other);
    }
}
