//! Turns a hop into a flow: the choice of transport (RFC 3261 18.1.1), of listener, and of address for a host name.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::flow::{Flow, Hop, Host, Listener, Transport};
use super::wire::Wire;
use crate::time::Time;

/// RFC 3261 18.1.1: a larger request goes by TCP where it can.
const LARGE_REQUEST: usize = 1300;
const MAX_UDP_PAYLOAD: usize = 65_507;
/// The system resolver reports no lifetimes, so answers are kept for fixed times.
const ADDRESS_LIFETIME: Duration = Duration::from_secs(60);
const NO_ADDRESS_LIFETIME: Duration = Duration::from_secs(5);
const NO_TCP_LIFETIME: Duration = Duration::from_secs(300);
/// The bound on each cache. A full one starts again.
const MAX_CACHED: usize = 65_536;

/// The ways to a peer, in the order in which they are tried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Way {
    OpenConnection,
    NewConnection,
    Datagram,
    Exhausted,
}

pub enum Located {
    /// The flow, and where to go on if it fails.
    Flow(Flow, Way),
    AfterLookup(Arc<str>),
    Nowhere,
}

#[derive(Default)]
pub struct Locator {
    names: HashMap<Arc<str>, (Vec<IpAddr>, Time)>,
    /// Peers that refused TCP, so that each large request need not find that out again.
    no_tcp: HashMap<SocketAddr, Time>,
    sources: HashMap<IpAddr, IpAddr>,
}

impl Locator {
    /// Finds the first way from `first` on that suits a request of `size` bytes.
    pub fn locate(&mut self, wire: &mut Wire, hop: &Hop, size: usize, first: Way) -> Located {
        // What is to go by TLS goes by nothing else, whatever fails (RFC 5630 3.1.3).
        let is_secure = hop.transport == Some(Transport::Tls);
        // Another node is troubled only for a peer that nothing else reaches.
        let is_open = |flow: &Flow| {
            let is_relayed = flow.elsewhere.is_some() && !flow.transport.is_reliable() && size <= MAX_UDP_PAYLOAD;
            (flow.connection.is_some() || is_relayed)
                && (flow.elsewhere.is_none() || hop.pinned)
                && (!is_secure || flow.transport == Transport::Tls)
        };
        if let Some(flow) = hop.flow.filter(|flow| is_open(flow) && first == Way::OpenConnection) {
            return Located::Flow(flow, Way::NewConnection);
        }
        let address = match &hop.host {
            Host::Address(address) => Some(*address),
            Host::Name(name) => {
                let Some((addresses, expiry)) = self.names.get_mut(name) else {
                    return Located::AfterLookup(name.clone());
                };
                if *expiry <= wire.now && addresses.is_empty() {
                    return Located::AfterLookup(name.clone());
                } else if *expiry <= wire.now {
                    // The old answer serves while the new one is fetched, so a known name never delays a request.
                    *expiry = wire.now + ADDRESS_LIFETIME;
                    wire.outbox.lookups.push(name.clone());
                }
                let listeners = &wire.tuning.listeners;
                addresses
                    .iter()
                    .copied()
                    .find(|found| listeners.iter().any(|ours| ours.address.is_ipv4() == found.is_ipv4()))
            }
            Host::Unreachable => None,
        };
        let Some(remote) = address.map(|address| SocketAddr::new(address, hop.port)) else { return Located::Nowhere };
        let may_use_udp =
            first <= Way::Datagram && !hop.transport.is_some_and(Transport::is_reliable) && size <= MAX_UDP_PAYLOAD;
        let datagram = if may_use_udp { self.flow(wire, hop, Transport::Udp, remote) } else { None };
        let prefers_tcp = datagram.is_none()
            || hop.transport.is_none()
                && size > LARGE_REQUEST
                && self.no_tcp.get(&remote).is_none_or(|&until| until <= wire.now);
        let stream = if prefers_tcp && first <= Way::NewConnection {
            self.flow(wire, hop, if is_secure { Transport::Tls } else { Transport::Tcp }, remote)
        } else {
            None
        };
        match (stream, datagram) {
            (Some(flow), _) => Located::Flow(flow, Way::Datagram),
            (None, Some(flow)) => Located::Flow(flow, Way::Exhausted),
            (None, None) => Located::Nowhere,
        }
    }

    /// Picks the listener that the peer knows, or failing that the first of its address family.
    fn flow(&mut self, wire: &Wire, hop: &Hop, transport: Transport, remote: SocketAddr) -> Option<Flow> {
        let listeners = &wire.tuning.listeners;
        let known = hop.flow.filter(|flow| flow.elsewhere.is_none() && flow.local.is_ipv4() == remote.is_ipv4());
        let used = known.map(|flow| (usize::from(flow.listener), &listeners[usize::from(flow.listener)]));
        let is_able = |(_, ours): &(usize, &Listener)| {
            ours.address.is_ipv4() == remote.is_ipv4()
                && (ours.transport == transport || (ours.transport, transport) == (Transport::Udp, Transport::Tcp))
        };
        let drawbacks = |ours: &Listener| {
            (ours.address.ip().is_loopback() && !remote.ip().is_loopback(), ours.transport != transport)
        };
        let best = || {
            let is_new = |ours: &Listener| used.is_none_or(|(_, used)| used.address != ours.address);
            listeners.iter().enumerate().filter(is_able).min_by_key(|(_, ours)| (drawbacks(ours), is_new(ours)))
        };
        let (position, listener) =
            used.filter(|used| is_able(used) && drawbacks(used.1) == (false, false)).or_else(best)?;
        let local = match (listener.address.ip(), known) {
            (address, _) if !address.is_unspecified() => address,
            (_, Some(flow)) => flow.local,
            (_, None) => match self.sources.get(&remote.ip()) {
                Some(source) => *source,
                None => {
                    let source = (wire.tuning.source_address)(remote.ip())?;
                    remember(&mut self.sources, remote.ip(), source);
                    source
                }
            },
        };
        Some(Flow::new(transport, position as u8, local, remote))
    }

    pub fn note_addresses(&mut self, name: Arc<str>, addresses: Vec<IpAddr>, now: Time) {
        match self.names.get_mut(&name) {
            // A resolver that is down must not take known peers with it.
            Some((_, expiry)) if addresses.is_empty() => *expiry = now + NO_ADDRESS_LIFETIME,
            _ if addresses.is_empty() => remember(&mut self.names, name, (addresses, now + NO_ADDRESS_LIFETIME)),
            _ => remember(&mut self.names, name, (addresses, now + ADDRESS_LIFETIME)),
        }
    }

    pub fn note_no_tcp(&mut self, remote: SocketAddr, now: Time) {
        remember(&mut self.no_tcp, remote, now + NO_TCP_LIFETIME);
    }
}

fn remember<K: Eq + std::hash::Hash, V>(cache: &mut HashMap<K, V>, key: K, value: V) {
    if cache.len() >= MAX_CACHED {
        cache.clear();
    }
    cache.insert(key, value);
}
