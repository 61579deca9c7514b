//! The radios of a whole population, and the account of what they hear.

use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use anyhow::Result;
use hdrhistogram::Histogram;
use mcpttd::unstable::media::Message as Floor;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::frame::Frame;
use crate::interrupt;
use crate::link::{BATCH, Receiver};
use crate::population::Population;
use crate::radio::Radio;
use crate::work::results::histogram;

/// How long to listen after the last packet was sent.
pub const LINGER: Duration = Duration::from_millis(500);
/// A talker is not held up for longer than these sockets take to read.
const SOCKETS_PER_TURN: usize = 256;

pub struct Air {
    pub radios: Vec<Radio>,
    poll: Poll,
    events: Events,
    receiver: Receiver,
}

pub struct Tally {
    pub start: Instant,
    population: Population,
    /// For each listener, the lowest index that is still to come.
    next: Vec<u32>,
    /// Copies that the listeners are owed, and those that came intact and in order.
    pub expected: u64,
    pub delivered: u64,
    /// Doubled, or after a later one.
    pub disordered: u64,
    /// Damaged, from another call, or the listener's own.
    pub unexpected: u64,
    /// Floor requests that were denied or had to be repeated, and bursts that were revoked.
    pub floor_faults: u64,
    /// In microseconds.
    pub delay: Histogram<u64>,
    pub grant_time: Histogram<u64>,
    pub taken_time: Histogram<u64>,
}

impl Air {
    pub fn open(population: Population, host: IpAddr) -> Result<Self> {
        let maximum = getrlimit(Resource::Nofile).maximum;
        // If this fails, so may a socket below, with a clearer message.
        let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
        let radios: Vec<_> = (0..population.users()).map(|user| Radio::open(host, user)).collect::<Result<_>>()?;
        let poll = Poll::new()?;
        for (token, socket) in radios.iter().flat_map(|radio| [&radio.voice, &radio.floor]).enumerate() {
            poll.registry().register(&mut SourceFd(&socket.as_raw_fd()), Token(token), Interest::READABLE)?;
        }
        Ok(Self { radios, poll, events: Events::with_capacity(SOCKETS_PER_TURN), receiver: Receiver::new() })
    }

    /// Waits until `deadline` for packets. Voice goes to `tally`, and floor messages with their users to `floor`.
    pub fn listen(&mut self, deadline: Instant, tally: &mut Tally, floor: &mut Vec<(u32, Floor)>) -> Result<()> {
        interrupt::check()?;
        // It fails only when a signal interrupts it.
        let _ = self.poll.poll(&mut self.events, Some(deadline.saturating_duration_since(Instant::now())));
        for Token(token) in self.events.iter().map(|event| event.token()) {
            let (radio, is_voice, mut count) = (&self.radios[token / 2], token % 2 == 0, BATCH);
            while std::mem::take(&mut count) == BATCH {
                let _ = self.receiver.receive(if is_voice { &radio.voice } else { &radio.floor }, |_, packet, _| {
                    count += 1;
                    match is_voice {
                        true => tally.hear(radio.ssrc, packet),
                        false => floor.extend(Floor::parse(packet).map(|message| (radio.ssrc, message))),
                    }
                });
            }
        }
        Ok(())
    }
}

impl Tally {
    pub fn new(population: Population) -> Self {
        let (expected, delivered, disordered, unexpected, floor_faults) = Default::default();
        let [delay, grant_time, taken_time] = [(); 3].map(|()| histogram());
        let (start, next) = (Instant::now(), vec![0; population.users() as usize]);
        Self {
            start,
            population,
            next,
            expected,
            delivered,
            disordered,
            unexpected,
            floor_faults,
            delay,
            grant_time,
            taken_time,
        }
    }

    fn hear(&mut self, listener: u32, packet: &[u8]) {
        let call_of = |user| user / self.population.group_size;
        let is_owed = |frame: &Frame| frame.talker != listener && call_of(frame.talker) == call_of(listener);
        match (Frame::read(packet).filter(is_owed), &mut self.next[listener as usize]) {
            (None, _) => self.unexpected += 1,
            (Some(frame), next) if frame.index < *next => self.disordered += 1,
            (Some(frame), next) => {
                (*next, self.delivered) = (frame.index + 1, self.delivered + 1);
                self.delay.saturating_record(self.start.elapsed().saturating_sub(frame.sent).as_micros() as u64);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_intact_packet_of_another_member_counts_and_only_in_order() {
        let mut tally = Tally::new(Population { groups: 2, group_size: 2 });
        let packet = |talker, index| Frame { talker, index, sent: Duration::ZERO }.write();
        let mut damaged = packet(0, 5);
        damaged[40] ^= 1;
        for packet in [packet(0, 0), packet(0, 2), packet(0, 1), packet(0, 2), packet(1, 3), packet(2, 4), damaged] {
            tally.hear(1, &packet);
        }
        assert_eq!((tally.delivered, tally.disordered, tally.unexpected), (2, 2, 3));
    }
}
