//! The settings of the media plane.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use serde::Deserialize;

use super::file::{Settings, table};
use super::values::PortRange;
use crate::mcptt::call::media::Anchor;
use crate::transport;

/// Addresses of no host (RFC 5737, RFC 3849). The route to them shows our own, and nothing is sent.
const OUTSIDE: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)), IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1))];

table!(Media {
    address: Option<IpAddr> = None,
    ports: PortRange = PortRange(20_000..=29_999),
});

pub fn policy(Settings { sip, media, .. }: &Settings, _shards: usize) -> Anchor {
    let listening = sip.listen.0[0].address.ip();
    let advertised = sip.advertise.as_ref().and_then(|host| host.0.trim_matches(['[', ']']).parse().ok());
    let outward =
        || OUTSIDE.into_iter().find(|peer| peer.is_ipv4() == listening.is_ipv4()).and_then(transport::source_address);
    let own = if listening.is_unspecified() { outward().unwrap_or(Ipv4Addr::LOCALHOST.into()) } else { listening };
    // RTP takes an even port.
    Anchor { address: media.address.or(advertised).unwrap_or(own), port: media.ports.0.start().next_multiple_of(2) }
}
