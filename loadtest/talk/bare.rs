//! The yardstick for the relay: a loop that sends the same copies with `sendmmsg`. It receives nothing, and checks nothing.

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

use super::Talk;
use super::air::{Air, LINGER, Tally};
use super::frame::{self, Frame, INTERVAL};
use crate::cpu;
use crate::link::Sender;

/// It wakes no more often than the talkers of a real run do.
const TICK: Duration = Duration::from_millis(1);

/// Returns what was heard, and the CPU time of the loop.
pub fn play(talk: &Talk, air: &mut Air, core: usize) -> Result<(Tally, Duration)> {
    let listeners: Vec<_> = air.radios.iter().map(|radio| radio.voice.local_addr()).collect::<Result<_, _>>()?;
    let (mut tally, talk) = (Tally::new(talk.population), *talk);
    let (start, packets) = (tally.start, talk.bursts * talk.packets);
    let sender = std::thread::spawn(move || send(&talk, &listeners, start, core));
    let mut end = start + INTERVAL * packets + LINGER;
    while Instant::now() < end {
        air.listen(end, &mut tally, &mut Vec::new())?;
        end = if sender.is_finished() { end } else { end.max(Instant::now() + LINGER) };
    }
    tally.expected = u64::from(packets) * u64::from(talk.population.users() - talk.population.groups);
    Ok((tally, sender.join().map_err(|_| anyhow!("the bare loop failed"))??))
}

fn send(talk: &Talk, listeners: &[SocketAddr], start: Instant, core: usize) -> Result<Duration> {
    cpu::pin(core)?;
    let socket = UdpSocket::bind((listeners[0].ip(), 0))?;
    let (sender, size, mut datagrams) = (Sender::new(&socket), talk.population.group_size, Vec::new());
    for index in 0..talk.bursts * talk.packets {
        for (call, members) in (0..).zip(listeners.chunks(size as usize)) {
            if let Some(early) = (start + INTERVAL * index + talk.phase(call)).checked_duration_since(Instant::now()) {
                std::thread::sleep(early.max(TICK));
            }
            let packet = Frame { talker: call * size, index, sent: start.elapsed() }.write();
            datagrams.extend(members[1..].iter().map(|&listener| (listener, 0..frame::SIZE)));
            let mut sent = 0;
            while sent < datagrams.len() {
                sent += sender.send(&socket, &packet, &datagrams[sent..])?;
            }
            datagrams.clear();
        }
    }
    Ok(cpu::of_thread())
}
