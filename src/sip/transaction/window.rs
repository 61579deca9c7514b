//! Paces requests to each destination.
//!
//! A burst of ten thousand datagrams overflows the peer's receive buffer, and each loss costs T1. So only a window of
//! requests may await an answer, and the rest queue. A request also leaves the window when it has been unanswered for a
//! short time: by then the peer has taken it from its buffer, and a handset out of coverage must hold up nobody.

use std::collections::hash_map::Entry;
use std::net::IpAddr;

use foldhash::HashMap;

use crate::lanes::{Lane, Lanes};
use crate::sip::flow::Flow;
use crate::sip::token::TransactionId;

/// A datagram takes one place in the window for each started 2 KiB, roughly as it takes room in a socket buffer.
const PLACE: usize = 2048;
/// TCP loses nothing, so its window only bounds what waits in the connection's queue.
const STREAM_FACTOR: u32 = 8;

#[derive(Default)]
struct Window {
    taken: u32,
    queue: Option<Box<Lanes<(TransactionId, u32)>>>,
}

#[derive(Default)]
pub struct Windows {
    windows: HashMap<(u128, u32), Window>,
    /// In each lane.
    queued: [usize; Lane::ALL.len()],
}

impl Windows {
    pub fn places(size: usize) -> u32 {
        size.div_ceil(PLACE) as u32
    }

    pub fn is_shared(one: &Flow, other: &Flow) -> bool {
        (one.remote, one.transport) == (other.remote, other.transport) || destination(one) == destination(other)
    }

    /// Whether the request may go now. If not, [`Self::next`] yields it later, as a holder of its places.
    pub fn enter(&mut self, flow: &Flow, id: TransactionId, places: u32, lane: Lane, size: u32) -> bool {
        let window = self.windows.entry(destination(flow)).or_default();
        let is_open = window.taken < capacity(flow, size) && window.queue.as_ref().is_none_or(|queue| queue.is_empty());
        if is_open {
            window.taken += places;
        } else {
            window.queue.get_or_insert_default().push(lane, (id, places));
            self.queued[lane as usize] += 1;
        }
        is_open
    }

    /// Gives back `places`, and takes the next queued request if there is now room for it.
    pub fn next(&mut self, flow: &Flow, places: u32, size: u32) -> Option<(TransactionId, u32)> {
        let Entry::Occupied(mut entry) = self.windows.entry(destination(flow)) else { return None };
        let window = entry.get_mut();
        window.taken -= places;
        if window.taken >= capacity(flow, size) {
            return None;
        }
        let lane = window.queue.as_mut().and_then(|queue| queue.choose());
        let next = window.queue.as_mut().zip(lane).and_then(|(queue, lane)| queue.pop(lane));
        if let Some(((_, places), lane)) = next.zip(lane) {
            window.taken += places;
            self.queued[lane as usize] -= 1;
        } else if window.taken == 0 {
            entry.remove();
        }
        next
    }

    pub fn queued(&self, lane: Lane) -> usize {
        self.queued[lane as usize]
    }

    pub fn len(&self) -> usize {
        self.windows.len()
    }
}

fn capacity(flow: &Flow, size: u32) -> u32 {
    if flow.transport.is_reliable() { size * STREAM_FACTOR } else { size }
}

/// As two numbers, which hash several times faster than an address does.
fn destination(flow: &Flow) -> (u128, u32) {
    let address = match flow.remote.ip() {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    };
    (address.to_bits(), u32::from(flow.remote.port()) << 8 | flow.transport as u32)
}
