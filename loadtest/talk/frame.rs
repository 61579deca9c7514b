//! One packet of voice. Its payload has the size of AMR-WB at 23.85 kbit/s, and says what it is and when it was sent.

use std::time::Duration;

pub const INTERVAL: Duration = Duration::from_millis(20);
const HEADER: usize = 12;
pub const SIZE: usize = HEADER + 62;
const PAYLOAD_TYPE: u8 = 97;
const SAMPLES: u32 = 320;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    /// The number of its user, which is also its SSRC.
    pub talker: u32,
    /// Counts on through the bursts of a call.
    pub index: u32,
    /// From the start of the run.
    pub sent: Duration,
}

impl Frame {
    pub fn write(self) -> [u8; SIZE] {
        let mut packet = [self.index as u8; SIZE];
        packet[..2].copy_from_slice(&[0x80, PAYLOAD_TYPE]);
        packet[2..4].copy_from_slice(&(self.index as u16).to_be_bytes());
        packet[4..8].copy_from_slice(&self.index.wrapping_mul(SAMPLES).to_be_bytes());
        packet[8..12].copy_from_slice(&self.talker.to_be_bytes());
        packet[12..16].copy_from_slice(&self.index.to_be_bytes());
        packet[16..24].copy_from_slice(&(self.sent.as_nanos() as u64).to_be_bytes());
        packet
    }

    /// Nothing, unless every byte is as it was written.
    pub fn read(packet: &[u8]) -> Option<Self> {
        let number = |at: usize| Some(u32::from_be_bytes(*packet.get(at..)?.first_chunk()?));
        let sent = Duration::from_nanos(u64::from_be_bytes(*packet.get(16..)?.first_chunk()?));
        Some(Self { talker: number(8)?, index: number(12)?, sent }).filter(|frame| frame.write() == packet)
    }
}
