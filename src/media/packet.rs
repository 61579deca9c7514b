//! What a relay reads of RTP and RTCP (RFC 3550). Payloads are opaque.

use std::time::Duration;

use crate::time::Time;

/// Nothing that fits an Ethernet frame is larger.
pub const MAX_SIZE: usize = 1500;
const VOICE_HEADER: usize = 12;
const MARKER: u8 = 0x80;
const SENDER_REPORT: u8 = 200;

pub enum Voice {
    Payload {
        payload_type: u8,
    },
    /// What RFC 6263 lets a client send to hold its NAT open: nothing, STUN, RTCP, or RTP with no payload.
    KeepAlive,
    Malformed,
}

pub fn read_voice(packet: &[u8]) -> Voice {
    match packet {
        [] | [0..=3, ..] => Voice::KeepAlive,
        _ if is_control(packet) => Voice::KeepAlive,
        [first @ 0x80..=0xbf, second, ..] => match packet.len().cmp(&(VOICE_HEADER + 4 * usize::from(first & 0x0f))) {
            std::cmp::Ordering::Less => Voice::Malformed,
            std::cmp::Ordering::Equal => Voice::KeepAlive,
            std::cmp::Ordering::Greater => Voice::Payload { payload_type: second & !MARKER },
        },
        _ => Voice::Malformed,
    }
}

/// `voice` must have a payload, as for the next two.
pub fn voice_ssrc(voice: &[u8]) -> u32 {
    u32::from_be_bytes([voice[8], voice[9], voice[10], voice[11]])
}

pub fn set_payload_type(voice: &mut [u8], payload_type: u8) {
    voice[1] = voice[1] & MARKER | payload_type;
}

/// RFC 5761 4 tells RTCP from RTP by the second byte.
pub fn is_control(packet: &[u8]) -> bool {
    matches!(packet, [0x80..=0xbf, 192..=223, _, _, _, _, _, _, ..])
}

pub fn is_sender_report(control: &[u8]) -> bool {
    control[1] == SENDER_REPORT
}

/// Counts packets second by second.
#[derive(Default)]
pub struct Allowance {
    renewal: Time,
    used: u32,
}

impl Allowance {
    pub fn admits(&mut self, now: Time, per_second: u32) -> bool {
        if self.renewal <= now {
            *self = Self { renewal: now + Duration::from_secs(1), used: 0 };
        }
        self.used = self.used.saturating_add(1);
        self.used <= per_second
    }
}
