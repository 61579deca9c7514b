//! Traced messages as a capture file.
//!
//! Each is one UDP datagram between its real addresses, whatever carried it. A trace holds only some of the messages
//! of a connection, and those of TLS in the clear, so as TCP they would not be readable. Via has the transport.

use std::io::{self, Write};
use std::net::IpAddr;

use crate::admin::Traced;

const MAGIC: u32 = 0xa1b2_c3d4;
const VERSION: [u16; 2] = [2, 4];
const LINK_RAW_IP: u32 = 101;
const UDP: u8 = 17;
const HOPS: u8 = 64;
/// What the length of an IPv4 packet leaves beside its header and that of UDP.
const MAX_PAYLOAD: usize = 65_507;

pub fn write_header(out: &mut dyn Write) -> io::Result<()> {
    out.write_all(&MAGIC.to_le_bytes())?;
    out.write_all(VERSION.map(u16::to_le_bytes).as_flattened())?;
    out.write_all([0, 0, 1 << 17, LINK_RAW_IP].map(u32::to_le_bytes).as_flattened())
}

pub fn write_packet(out: &mut dyn Write, traced: &Traced) -> io::Result<()> {
    let (from, to) = if traced.incoming { (traced.remote, traced.local) } else { (traced.local, traced.remote) };
    let payload = &traced.message.as_bytes()[..traced.message.len().min(MAX_PAYLOAD)];
    let length = 8 + payload.len() as u16;
    let (mut packet, addresses) = ip_header(from.ip().to_canonical(), to.ip().to_canonical(), length);
    let mut udp = [[from.port(), to.port(), length, 0].map(u16::to_be_bytes).as_flattened(), payload].concat();
    // RFC 768: zero would say that there is no checksum.
    let sum = checksum(&[&packet[addresses..], &[0, UDP], &length.to_be_bytes(), &udp].concat());
    udp[6..8].copy_from_slice(&if sum == [0; 2] { [0xff; 2] } else { sum });
    packet.extend(udp);
    let (time, size) = (traced.unix_micros, packet.len() as u32);
    let heading = [(time / 1_000_000) as u32, (time % 1_000_000) as u32, size, size];
    out.write_all(heading.map(u32::to_le_bytes).as_flattened())?;
    out.write_all(&packet)
}

/// Returns also where the two addresses start, with which it ends.
fn ip_header(from: IpAddr, to: IpAddr, length: u16) -> (Vec<u8>, usize) {
    if let (IpAddr::V4(from), IpAddr::V4(to)) = (from, to) {
        let [high, low] = (20 + length).to_be_bytes();
        let mut header = [[0x45, 0, high, low], [0; 4], [HOPS, UDP, 0, 0], from.octets(), to.octets()].concat();
        let sum = checksum(&header);
        header[10..12].copy_from_slice(&sum);
        return (header, 12);
    }
    let octets = |address| match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    };
    let [high, low] = length.to_be_bytes();
    ([&[0x60, 0, 0, 0, high, low, UDP, HOPS][..], &octets(from), &octets(to)].concat(), 8)
}

/// RFC 1071.
fn checksum(bytes: &[u8]) -> [u8; 2] {
    let words = bytes.chunks(2).map(|pair| u16::from_be_bytes([pair[0], pair.get(1).copied().unwrap_or(0)]));
    let sum = words.fold(0_u16, |sum, word| {
        let (sum, carries) = sum.overflowing_add(word);
        sum + u16::from(carries)
    });
    (!sum).to_be_bytes()
}
