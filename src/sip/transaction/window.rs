//! Paces requests to each destination.
//!
//! A burst of ten thousand datagrams overflows the peer's receive buffer, and each loss costs T1. So only a window of
//! requests may await an answer, and the rest queue. A request also leaves the window when it has been unanswered for a
//! short time: by then the peer has taken it from its buffer, and a handset out of coverage must hold up nobody.

use std::collections::hash_map::Entry;
use std::net::IpAddr;

use foldhash::HashMap;

use crate::lanes::{Lane, Lanes, Shares};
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

    /// Gives back `places`, and takes the next queued request if there is now room for it. One that `flow_of` no longer
    /// knows is passed over, and costs its lane no turn.
    pub fn next(
        &mut self,
        open: &Flow,
        places: u32,
        size: u32,
        flow_of: impl Fn(TransactionId) -> Option<Flow>,
    ) -> Option<(TransactionId, Flow, u32)> {
        let own = destination(open);
        let Entry::Occupied(mut entry) = self.windows.entry(own) else { return None };
        let window = entry.get_mut();
        window.taken -= places;
        if let Some(queue) = window.queue.as_mut().filter(|_| window.taken < capacity(open, size)) {
            while let Some(lane) = queue.choose(Shares::Usual) {
                while let Some((id, places)) = queue.pop(lane) {
                    self.queued[lane as usize] -= 1;
                    if let Some(flow) = flow_of(id).filter(|flow| destination(flow) == own) {
                        window.taken += places;
                        return Some((id, flow, places));
                    }
                }
            }
        }
        if window.taken == 0 {
            entry.remove();
        }
        None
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sip::{Token, Transport};

    #[test]
    fn requests_that_have_left_the_queue_cost_their_lane_no_turn() {
        let flow = Flow::new(Transport::Udp, 0, [127, 0, 0, 1].into(), ([127, 0, 0, 2], 5060).into());
        let (mut windows, id) = (Windows::default(), |slot| TransactionId { token: Token::new(1, 0), slot });
        for slot in 0..=200 {
            let lane = if slot < 100 { Lane::EmergencyFanOut } else { Lane::FanOut };
            assert_eq!(windows.enter(&flow, id(slot), 1, lane, 1), slot == 0);
        }
        let flow_of = |id: TransactionId| (!(100..200).contains(&id.slot)).then_some(flow);
        let order: Vec<_> = std::iter::from_fn(|| Some(windows.next(&flow, 1, 1, flow_of)?.0.slot)).collect();
        assert_eq!((&order[..3], order.len()), (&[1, 200, 2][..], 100));
        assert_eq!((windows.len(), windows.queued(Lane::FanOut)), (0, 0));
    }
}
