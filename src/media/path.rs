//! The way to the far end of one leg: what its description says, and what its packets show of a NAT.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use super::output::{Datagram, Output};
use crate::mcptt::call::ports::{Access, PortSet, Ports, Stream};
use crate::mcptt::call::terms::floor_parameter;
use crate::sip::sdp::Media;

#[derive(Clone, Debug)]
pub struct Path {
    pub ports: PortSet,
    /// By [`Stream`], as the description has them.
    signalled: [Option<SocketAddr>; 3],
    /// Where each is taken from and sent to.
    remote: [Option<SocketAddr>; 3],
    /// For a stream that has not been heard yet: the address of a NAT that it may come from.
    awaited: [Option<IpAddr>; 3],
    /// Its signalled address means nothing here, and might be that of a host of ours. Nothing is sent there.
    is_hidden: [bool; 3],
    /// Whether it takes voice.
    pub listens: bool,
    /// Its `mc_floor_ssrc`.
    pub floor_ssrc: Option<u32>,
}

impl Path {
    /// Only another server, or another function of this one, may be at our own ports.
    pub fn new(
        speech: Option<Media<'_>>,
        floor: Option<Media<'_>>,
        access: &Access,
        own: &Ports,
        is_server: bool,
    ) -> Self {
        let is_host = |address: &SocketAddr| {
            let ip = address.ip();
            address.port() != 0 && !ip.is_unspecified() && !ip.is_multicast() && ip != IpAddr::from([255; 4])
        };
        let usable = |address: Option<SocketAddr>| match own.inner_address(address.filter(is_host)?) {
            Some(inner) => is_server.then_some(inner),
            None => address,
        };
        let signalled = [
            speech.and_then(|speech| speech.address()),
            speech.and_then(control_address),
            floor.and_then(|floor| floor.address()),
        ]
        .map(usable);
        let awaited =
            signalled.map(|address| access.source.filter(|&source| address.is_some_and(|at| at.ip() != source)));
        let hides = |(address, source): (SocketAddr, IpAddr)| is_private(address.ip()) && !is_private(source);
        Self {
            ports: access.ports,
            signalled,
            remote: signalled,
            awaited,
            is_hidden: signalled.map(|address| address.zip(access.source).is_some_and(hides)),
            listens: speech.is_some_and(|speech| matches!(speech.direction(), "sendrecv" | "recvonly")),
            floor_ssrc: floor.and_then(|floor| floor_parameter(&floor, "mc_floor_ssrc")?.parse().ok()),
        }
    }

    /// Takes a later description. A stream that has not moved stays where it was found.
    pub fn revise(&mut self, mut new: Self) {
        for stream in (0..3).filter(|&stream| self.signalled[stream] == new.signalled[stream]).collect::<Vec<_>>() {
            (new.remote[stream], new.awaited[stream]) = (self.remote[stream], self.awaited[stream]);
        }
        *self = new;
    }

    pub fn remote(&self, stream: Stream) -> Option<SocketAddr> {
        self.remote[stream as usize]
    }

    pub fn awaited(&self, stream: Stream) -> Option<IpAddr> {
        self.awaited[stream as usize]
    }

    pub fn destination(&self, stream: Stream) -> Option<SocketAddr> {
        self.remote(stream).filter(|_| !self.is_hidden[stream as usize] || self.awaited(stream).is_none())
    }

    /// The first packet of a stream shows where it is (RFC 7362). Returns whether it was out of our reach until now.
    pub fn latch(&mut self, stream: Stream, from: SocketAddr) -> bool {
        let before = self.destination(stream);
        (self.remote[stream as usize], self.awaited[stream as usize]) = (Some(from), None);
        before != Some(from)
    }

    /// Returns whether there is anywhere to send it.
    pub fn send(&self, stream: Stream, range: Range<usize>, out: &mut Output) -> bool {
        let Some(to) = self.destination(stream) else { return false };
        out.datagrams.push(Datagram { port: self.ports.port_of(stream), to, range });
        true
    }
}

/// RFC 3605, or else the next port.
fn control_address(speech: Media<'_>) -> Option<SocketAddr> {
    let voice = speech.address()?;
    let Some(stated) = speech.lines().find_map(|line| line.strip_prefix("a=rtcp:")) else {
        return Some(SocketAddr::new(voice.ip(), voice.port().checked_add(1)?));
    };
    let mut words = stated.split_ascii_whitespace();
    let port = words.next()?.parse().ok()?;
    Some(SocketAddr::new(words.last().and_then(|host| host.parse().ok()).unwrap_or(voice.ip()), port))
}

fn is_private(address: IpAddr) -> bool {
    match address {
        // The second range is that of carrier-grade NAT (RFC 6598).
        IpAddr::V4(v4) => {
            v4.is_private() || matches!(v4.octets(), [100, 64..=127, ..]) || v4.is_link_local() || v4.is_loopback()
        }
        IpAddr::V6(v6) => v6.is_unique_local() || v6.is_unicast_link_local() || v6.is_loopback(),
    }
}
