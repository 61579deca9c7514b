//! What a batch needs to know of a datagram that is to be sent.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use crate::media::Datagram;
use crate::sip::Packet;

pub trait Departure {
    /// Where it goes, and from which of our addresses if the socket has several.
    fn ends(&self) -> (SocketAddr, Option<IpAddr>);
    /// Its place among the bytes of the batch.
    fn range(&self) -> Range<usize>;
}

impl Departure for Packet {
    fn ends(&self) -> (SocketAddr, Option<IpAddr>) {
        (self.flow.remote, Some(self.flow.local))
    }

    fn range(&self) -> Range<usize> {
        self.range.clone()
    }
}

impl Departure for Datagram {
    fn ends(&self) -> (SocketAddr, Option<IpAddr>) {
        (self.to, None)
    }

    fn range(&self) -> Range<usize> {
        self.range.clone()
    }
}
