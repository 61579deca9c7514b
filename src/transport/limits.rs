//! What connections may take. Strangers get less than all of it, so that they cannot keep a core or a partner out.

use std::cell::Cell;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::Tls;
use crate::lapsing::{Throttle, origin};
use crate::sip::ConnectionId;
use crate::time::Time;

/// What a stranger's connection may hold in each direction whatever the others do: any usual message.
const OWN_BYTES: usize = 64 * 1024;
/// What the strangers of one shard may hold beyond that, together.
const POOLED_BYTES: usize = 256 << 20;

/// What the settings say of an address.
pub trait Peers {
    fn is_stranger(&self, address: IpAddr) -> bool;
    /// The name that the certificate there must have, if that is laid down.
    fn name_at(&self, address: SocketAddr) -> Option<Arc<str>>;
    fn note_connection(&self, remote: SocketAddr, id: ConnectionId, is_open: bool);
}

/// What the connections of every shard keep to.
#[derive(Clone, Debug)]
pub struct StreamLimits {
    pub seats: Arc<Seats>,
    pub message_size: usize,
    /// For a handshake, for the first message, and for each message from its first byte to its last.
    pub message_time: Duration,
    pub idle_time: Duration,
    /// Set if there is a TLS listener.
    pub tls: Option<Arc<Tls>>,
}

/// Counts the connections of all shards, since any of them may accept any number.
#[derive(Debug)]
pub struct Seats {
    total: usize,
    per_source: usize,
    taken: Mutex<Taken>,
    handshakes: Throttle<IpAddr>,
    start: Instant,
}

#[derive(Debug, Default)]
struct Taken {
    all: usize,
    by_strangers: usize,
    by_source: HashMap<IpAddr, usize>,
}

/// It is given back when it is dropped.
pub(super) struct Seat {
    seats: Arc<Seats>,
    stranger: Option<IpAddr>,
}

impl Seats {
    pub fn new(total: usize, per_source: usize, handshakes: Throttle<IpAddr>) -> Self {
        Self { total, per_source, taken: Mutex::default(), handshakes, start: Instant::now() }
    }

    /// The error names the limit that is reached.
    pub(super) fn take(self: &Arc<Self>, stranger: Option<IpAddr>, is_secure: bool) -> Result<Seat, &'static str> {
        let (stranger, now) = (stranger.map(origin), Time::default() + self.start.elapsed());
        let taken = &mut *self.taken.lock().unwrap_or_else(PoisonError::into_inner);
        if taken.all >= self.total || stranger.is_some() && taken.by_strangers >= self.total - self.total / 10 {
            return Err("limits.connections");
        }
        if let Some(source) = stranger {
            if taken.by_source.get(&source).is_some_and(|&count| count >= self.per_source) {
                return Err("limits.source_connections");
            } else if is_secure && self.handshakes.take(source, now).is_err() {
                return Err("limits.source_rate");
            }
            *taken.by_source.entry(source).or_default() += 1;
            taken.by_strangers += 1;
        }
        taken.all += 1;
        Ok(Seat { seats: self.clone(), stranger })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let taken = &mut *self.seats.taken.lock().unwrap_or_else(PoisonError::into_inner);
        taken.all -= 1;
        if let Some(Entry::Occupied(mut count)) = self.stranger.map(|source| taken.by_source.entry(source)) {
            *count.get_mut() -= 1;
            taken.by_strangers -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}

/// The bytes that a shard's strangers hold beyond their own.
pub(super) type Pool = Rc<Cell<usize>>;

/// What one buffer has from the pool.
pub(super) struct Loan {
    pool: Pool,
    bytes: Cell<usize>,
}

impl Loan {
    pub fn new(pool: &Pool) -> Self {
        Self { pool: pool.clone(), bytes: Cell::new(0) }
    }

    /// Returns whether the buffer may hold `size` bytes.
    pub fn covers(&self, size: usize) -> bool {
        let wanted = size.saturating_sub(OWN_BYTES);
        let total = self.pool.get() - self.bytes.get() + wanted;
        if total <= POOLED_BYTES {
            self.pool.set(total);
            self.bytes.set(wanted);
        }
        total <= POOLED_BYTES
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.covers(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strangers_leave_a_tenth_of_the_seats_to_others() {
        let seats = Arc::new(Seats::new(20, 10, Throttle::new(2, Duration::from_secs(3600), 1000)));
        let fill = |stranger: Option<[u8; 4]>, is_secure| {
            let take = || seats.take(stranger.map(IpAddr::from), is_secure);
            (std::iter::from_fn(|| take().ok()).collect::<Vec<_>>(), take().err().unwrap())
        };
        let held =
            [(Some([127, 0, 0, 1]), false), (Some([127, 0, 0, 2]), true), (Some([127, 0, 0, 3]), false), (None, true)]
                .map(|(stranger, is_secure)| fill(stranger, is_secure));
        let expected = [(10, "source_connections"), (2, "source_rate"), (6, "connections"), (2, "connections")];
        assert_eq!(held.each_ref().map(|(seats, limit)| (seats.len(), &limit["limits.".len()..])), expected);
        drop(held);
        let taken = seats.taken.lock().unwrap();
        assert_eq!((taken.all, taken.by_strangers, taken.by_source.len()), (0, 0, 0));
    }

    #[test]
    fn a_usual_message_needs_nothing_of_the_pool() {
        let pool = Pool::default();
        let [large, other] = [(); 2].map(|()| Loan::new(&pool));
        assert!(large.covers(OWN_BYTES + POOLED_BYTES));
        assert_eq!([other.covers(OWN_BYTES), other.covers(OWN_BYTES + 1)], [true, false]);
        drop(large);
        assert_eq!((other.covers(OWN_BYTES + 1), pool.get()), (true, 1));
    }
}
