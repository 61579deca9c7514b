//! From our port and a packet's source to its leg. Many legs share a port.

use std::collections::hash_map::Entry;
use std::hash::Hash;
use std::net::{IpAddr, SocketAddr};

use foldhash::HashMap;
use smallvec::SmallVec;

use super::audience::Seat;
use super::path::Path;
use crate::mcptt::call::ports::Stream;

/// The legs that may have both ends alike, as those of a client that multiplexes its calls (4.3.3.1). More are not heard.
const MAX_ALIKE: usize = 8;

/// A seat in a call, or a side of a bridge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub unit: u32,
    pub seat: Seat,
}

type Table<K> = HashMap<(u16, K), SmallVec<[Route; 2]>>;

#[derive(Default)]
pub struct Routes {
    known: Table<SocketAddr>,
    /// Those that may come from any port of a NAT.
    awaited: Table<IpAddr>,
}

impl Routes {
    pub fn add(&mut self, path: &Path, route: Route) {
        for stream in Stream::ALL {
            let port = path.ports.port_of(stream);
            path.remote(stream).into_iter().for_each(|remote| insert(&mut self.known, (port, remote), route));
            path.awaited(stream).into_iter().for_each(|host| insert(&mut self.awaited, (port, host), route));
        }
    }

    pub fn remove(&mut self, path: &Path, route: Route) {
        for stream in Stream::ALL {
            let port = path.ports.port_of(stream);
            path.remote(stream).into_iter().for_each(|remote| delete(&mut self.known, (port, remote), route));
            path.awaited(stream).into_iter().for_each(|host| delete(&mut self.awaited, (port, host), route));
        }
    }

    /// The legs that a packet may be from. Of two that wait behind one NAT, neither is guessed at.
    pub fn find(&self, port: u16, from: SocketAddr) -> &[Route] {
        let behind_nat = || self.awaited.get(&(port, from.ip())).filter(|routes| routes.len() == 1);
        self.known.get(&(port, from)).or_else(behind_nat).map_or(&[], |routes| routes)
    }

    pub fn len(&self) -> usize {
        self.known.len() + self.awaited.len()
    }
}

fn insert<K: Eq + Hash>(table: &mut Table<K>, key: (u16, K), route: Route) {
    let routes = table.entry(key).or_default();
    routes.extend((routes.len() < MAX_ALIKE).then_some(route));
}

fn delete<K: Eq + Hash>(table: &mut Table<K>, key: (u16, K), route: Route) {
    if let Entry::Occupied(mut routes) = table.entry(key) {
        routes.get_mut().retain(|known| *known != route);
        if routes.get().is_empty() {
            routes.remove();
        }
    }
}
