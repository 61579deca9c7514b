//! The settings of the media plane. docs/media.md gives the reasons.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::num::{NonZeroU8, NonZeroU16};
use std::time::Duration;

use serde::Deserialize;

use super::file::{DAY, Settings, table};
use super::values::{PortRange, Span};
use crate::mcptt::call::media::{FloorPolicy, MediaPolicy};
use crate::mcptt::call::ports::{PortSet, Ports};
use crate::transport;

/// Addresses of no host (RFC 5737, RFC 3849). The route to them shows our own, and nothing is sent.
const OUTSIDE: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)), IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1))];
const MAX_DEFAULT_THREADS: usize = 4;
/// For each thread. Two servers with these can have 16,384 legs that one offers the other.
const DEFAULT_SETS: usize = 256;
/// The last two positions mean other things (TS 24.380 8.2.3.5).
const MAX_QUEUE: u8 = 253;

table!(Media {
    relay: bool = true,
    address: Option<IpAddr> = None,
    ports: PortRange = PortRange(20_000..=29_999),
    port_sets: Option<NonZeroU16> = None,
    threads: Option<NonZeroU8> = None,
    buffer: Span<0, 60_000> = Span(Duration::from_secs(5)),
    floor: Floor = Floor::default(),
});

table!(Floor {
    end_of_media: Span<1, 6000> = Span(Duration::from_secs(4)),
    stop_talking: Span<1000, 65_535_000> = Span(Duration::from_secs(30)),
    grace: Span<0, 60_000> = Span(Duration::from_secs(3)),
    hang_time: Span<1, { 366 * DAY }> = Span(Duration::from_secs(30)),
    idle_interval: Span<10, DAY> = Span(Duration::from_secs(2)),
    idle_count: NonZeroU8 = NonZeroU8::new(10).expect("it is not zero"),
    revoke_interval: Span<10, 60_000> = Span(Duration::from_secs(1)),
    granted_interval: Span<10, 60_000> = Span(Duration::from_secs(1)),
    granted_count: NonZeroU8 = NonZeroU8::new(3).expect("it is not zero"),
    queue_length: QueueLength = QueueLength(32),
    preemptive_priority: NonZeroU8 = NonZeroU8::MIN,
});

#[derive(Deserialize)]
#[serde(try_from = "i64")]
pub struct QueueLength(u8);

impl TryFrom<i64> for QueueLength {
    type Error = String;

    fn try_from(length: i64) -> Result<Self, String> {
        let length = u8::try_from(length).ok().filter(|length| (1..=MAX_QUEUE).contains(length));
        length.map(Self).ok_or_else(|| format!("the queue may have 1 to {MAX_QUEUE} places"))
    }
}

/// Its ports are the first of the range. A server that finds some of them taken uses later ones.
pub fn policy(Settings { sip, media, .. }: &Settings, shards: usize) -> MediaPolicy {
    let listening = sip.listen.0[0].address.ip();
    let advertised = sip.advertise.as_ref().and_then(|host| host.0.trim_matches(['[', ']']).parse().ok());
    let outward =
        || OUTSIDE.into_iter().find(|peer| peer.is_ipv4() == listening.is_ipv4()).and_then(transport::source_address);
    let own = if listening.is_unspecified() { outward().unwrap_or(Ipv4Addr::LOCALHOST.into()) } else { listening };
    let address = media.address.or(advertised).unwrap_or(own);
    let threads = media.threads.map_or(shards.div_ceil(2).min(MAX_DEFAULT_THREADS), |threads| threads.get().into());
    let wanted = if media.relay { media.port_sets.map_or(DEFAULT_SETS * threads, |sets| sets.get().into()) } else { 1 };
    let sets = PortSet::within(&media.ports.0);
    let Floor { idle_count, granted_count, preemptive_priority, .. } = media.floor;
    MediaPolicy {
        is_relayed: media.relay,
        ports: Ports::new(address, address, &sets[..wanted.min(sets.len())], threads),
        range: media.ports.0.clone(),
        fallback: listening,
        floor: FloorPolicy {
            end_of_media: media.floor.end_of_media.0,
            stop_talking: media.floor.stop_talking.0,
            grace: media.floor.grace.0,
            hang_time: media.floor.hang_time.0,
            idle_interval: media.floor.idle_interval.0,
            idle_count: idle_count.get(),
            revoke_interval: media.floor.revoke_interval.0,
            granted_interval: media.floor.granted_interval.0,
            granted_count: granted_count.get(),
            queue_length: media.floor.queue_length.0.into(),
            preemptive_priority: preemptive_priority.get(),
            buffer: media.buffer.0,
        },
    }
}
