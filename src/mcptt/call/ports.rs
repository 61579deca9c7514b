//! The ports that the media of all calls share, and which of them a leg is given.
//!
//! A leg is known by our port and its own address, so a whole call can have one set of ports, and one system call can
//! send a packet to all its listeners. Two kinds of leg need more: those of handsets behind one NAT, whose addresses
//! are not known beforehand, and those of another server, which shares its ports as we do.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use foldhash::HashMap;
use smallvec::SmallVec;

use crate::identity::Identity;
use crate::mcptt::System;
use crate::sip::Token;

/// A set has three ports, and RTP takes an even one.
const STRIDE: usize = 4;
const MAX_RESTING: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    Voice,
    /// RTCP.
    Control,
    Floor,
}

impl Stream {
    pub const ALL: [Self; 3] = [Self::Voice, Self::Control, Self::Floor];
}

/// One port for each [`Stream`], by the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub struct PortSet(pub u16);

impl PortSet {
    pub fn port_of(self, stream: Stream) -> u16 {
        self.0 + stream as u16
    }

    pub fn within(range: &RangeInclusive<u16>) -> Vec<Self> {
        let first = usize::from(*range.start()).next_multiple_of(2);
        (first..usize::from(*range.end()) - 1).step_by(STRIDE).map(|port| Self(port as u16)).collect()
    }
}

/// The far end of a leg, as far as it must differ from that of every other leg on the same set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FarEnd {
    /// A device that may be behind a NAT, and so at any port of the address that its SIP comes from.
    Host(IpAddr),
    Client(SocketAddr),
    /// We offer sets of even position and answer servers with those of odd position. So only the answerer of a pair of
    /// ports can use it twice, and the answerer knows that it is taken.
    Server(SocketAddr),
    /// A focus that we make an offer to, by its system. It may answer all offers with one port.
    Focus(System),
}

/// The sets of one media thread.
#[derive(Debug)]
struct Pool {
    sets: Vec<PortSet>,
    /// The shards of one thread share the lock, and take it once for each leg that they answer.
    leases: Mutex<Leases>,
}

#[derive(Debug, Default)]
struct Leases {
    /// A bit for each set.
    taken: HashMap<FarEnd, SmallVec<[u64; 4]>>,
    /// The last that handsets have given back. A late packet of one would show the next leg behind its NAT a wrong port.
    resting: VecDeque<(FarEnd, usize)>,
}

/// A set that no other leg with the same far end has, until this is dropped.
#[derive(Debug)]
struct Lease {
    pool: Arc<Pool>,
    far_end: FarEnd,
    position: usize,
}

/// Our end of a leg's media.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Access {
    pub ports: PortSet,
    /// Where the SIP of a device comes from, if nothing but a NAT may stand between us.
    pub source: Option<IpAddr>,
    /// The leg is to a server that has used up our sets. It gets no media, rather than that of another leg.
    pub is_short: bool,
    #[serde(skip)]
    _lease: Option<Arc<Lease>>,
}

impl Access {
    pub fn shared(ports: PortSet) -> Self {
        Self { ports, source: None, is_short: false, _lease: None }
    }
}

#[derive(Clone, Debug)]
pub struct Ports {
    /// What descriptions name.
    pub advertised: IpAddr,
    /// What the sockets are bound to.
    pub bound: IpAddr,
    pools: Vec<Arc<Pool>>,
}

impl Ports {
    /// `sets` must be in order, and not empty. Each thread gets two or more, as far as they go.
    pub fn new(advertised: IpAddr, bound: IpAddr, sets: &[PortSet], threads: usize) -> Self {
        let threads = threads.min(sets.len() / 2).max(1);
        let pool = |sets: &[PortSet]| Arc::new(Pool { sets: sets.into(), leases: Mutex::default() });
        Self { advertised, bound, pools: sets.chunks(sets.len() / threads).take(threads).map(pool).collect() }
    }

    /// The sets of each thread.
    pub fn by_thread(&self) -> impl ExactSizeIterator<Item = &[PortSet]> {
        self.pools.iter().map(|pool| &pool.sets[..])
    }

    /// The thread that has the media of a session or a user.
    pub fn thread_of(&self, owner: &Identity) -> usize {
        owner.shard(self.pools.len())
    }

    /// A set to offer.
    pub fn any(&self, owner: &Identity, random: Token) -> PortSet {
        self.pools[self.thread_of(owner)].offered(random.bits() as usize)
    }

    /// The set to offer that comes `steps` after `set`.
    pub fn after(&self, set: PortSet, steps: usize) -> PortSet {
        self.find(set).map_or(set, |(pool, position)| pool.offered(position / 2 + steps))
    }

    fn find(&self, set: PortSet) -> Option<(&Arc<Pool>, usize)> {
        let pool = self.pools.iter().rfind(|pool| pool.sets[0] <= set)?;
        Some((pool, pool.sets.binary_search(&set).ok()?))
    }

    /// The first set from `wanted` on, in the same thread, that `far_end` does not have yet.
    pub fn lease(&self, wanted: PortSet, far_end: FarEnd) -> Access {
        let lease = self.find(wanted).and_then(|(pool, start)| pool.lease(start, far_end));
        Access {
            ports: lease.as_ref().map_or(wanted, |lease| lease.pool.sets[lease.position]),
            source: if let FarEnd::Host(source) = far_end { Some(source) } else { None },
            is_short: lease.is_none() && matches!(far_end, FarEnd::Server(_)),
            _lease: lease.map(Arc::new),
        }
    }

    /// If `address` is one of our own ports: where a packet of ours to it goes, and where its packets come from.
    pub fn inner_address(&self, address: SocketAddr) -> Option<SocketAddr> {
        let (ip, port) = (address.ip(), address.port());
        let is_here = [self.advertised, self.bound].contains(&ip) || self.bound.is_unspecified() && ip.is_loopback();
        let is_ours = is_here && (0..3).any(|offset| self.find(PortSet(port.wrapping_sub(offset))).is_some());
        let inner = match self.bound {
            IpAddr::V4(any) if any.is_unspecified() => std::net::Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(any) if any.is_unspecified() => std::net::Ipv6Addr::LOCALHOST.into(),
            bound => bound,
        };
        is_ours.then_some(SocketAddr::new(inner, port))
    }

    pub fn leases(&self) -> usize {
        self.pools.iter().map(|pool| pool.leases().taken.len()).sum()
    }
}

impl Pool {
    fn offered(&self, number: usize) -> PortSet {
        self.sets[number % self.sets.len().div_ceil(2) * 2]
    }

    fn leases(&self) -> MutexGuard<'_, Leases> {
        self.leases.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn lease(self: &Arc<Self>, start: usize, far_end: FarEnd) -> Option<Lease> {
        let (count, Leases { taken, resting }) = (self.sets.len(), &mut *self.leases());
        let bits = taken.entry(far_end).or_insert_with(|| SmallVec::from_elem(0, count.div_ceil(64)));
        let is_allowed = |position: &usize| match far_end {
            FarEnd::Server(_) => position % 2 == 1 || count == 1,
            FarEnd::Focus(_) => position.is_multiple_of(2),
            FarEnd::Host(_) | FarEnd::Client(_) => true,
        };
        let is_free = |position: &usize| bits[position / 64] & 1 << (position % 64) == 0;
        let mut free = (start..count).chain(0..start).filter(is_allowed).filter(is_free);
        let is_rested =
            |position: &usize| !matches!(far_end, FarEnd::Host(_)) || !resting.contains(&(far_end, *position));
        let position = free.clone().find(is_rested).or_else(|| free.next())?;
        bits[position / 64] |= 1 << (position % 64);
        Some(Lease { pool: self.clone(), far_end, position })
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Leases { taken, resting } = &mut *self.pool.leases();
        if let FarEnd::Host(_) = self.far_end {
            resting.push_front((self.far_end, self.position));
            resting.truncate(MAX_RESTING);
        }
        let Some(bits) = taken.get_mut(&self.far_end) else { return };
        bits[self.position / 64] &= !(1 << (self.position % 64));
        if bits.iter().all(|&word| word == 0) {
            taken.remove(&self.far_end);
        }
    }
}
