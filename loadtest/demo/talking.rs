//! What a client of the demo does with its button and its microphone.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use mcpttd::unstable::media::{Field, Kind, Message as Floor};

use super::{PATIENCE, Story};
use crate::interrupt;
use crate::talk::frame::{Frame, INTERVAL};

const PACKETS: u32 = 25;

impl Story {
    pub fn signal(&mut self, client: usize, kind: Kind) -> Result<()> {
        self.ladder.add(client, true, format!("{kind:?}"), "floor control".into());
        self.clients[client].radio.signal(Floor::new(kind))
    }

    /// Waits for a floor message. Those before it are repeats of what the ladder has shown.
    pub fn await_floor(&mut self, client: usize, kind: Kind) -> Result<()> {
        let is_it = |packet: &[u8]| Floor::parse(packet).ok().filter(|message| message.kind == kind);
        let message = receive(&self.clients[client].radio.floor, is_it, &format!("Floor {kind:?}"))?;
        let note = match (kind, message.number(Field::Cause)) {
            (Kind::Granted, _) => message.number(Field::Duration).map(|seconds| format!("for up to {seconds} s")),
            (Kind::Taken, _) => message.text(Field::GrantedParty).map(|talker| format!("by {talker}")),
            (Kind::Revoke, Some(4)) => Some("pre-empted".into()),
            (Kind::QueuePosition, _) => message.pair(Field::QueueInfo).map(|[place, _]| format!("number {place}")),
            _ => None,
        };
        let label = if kind == Kind::QueuePosition { "Queued".into() } else { format!("{kind:?}") };
        self.ladder.add(client, false, label, note.unwrap_or_default());
        Ok(())
    }

    /// Half a second of speech, each packet of which must reach the listener as it was sent.
    pub fn speak(&mut self, talker: usize, listener: usize) -> Result<()> {
        self.ladder.add(talker, true, "voice".into(), format!("{PACKETS} packets of RTP"));
        for index in 0..PACKETS {
            let packet = Frame { talker: talker as u32, index, sent: Duration::ZERO }.write();
            self.clients[talker].radio.speak(&packet)?;
            let is_intact = receive(&self.clients[listener].radio.voice, |heard| Some(heard == packet), "voice")?;
            ensure!(is_intact, "packet {index} came damaged or out of order");
            std::thread::sleep(INTERVAL);
        }
        self.ladder.add(listener, false, "voice".into(), "all of them, intact and in order".into());
        Ok(())
    }
}

fn receive<T>(socket: &std::net::UdpSocket, read: impl Fn(&[u8]) -> Option<T>, what: &str) -> Result<T> {
    let (deadline, mut buffer) = (Instant::now() + PATIENCE, [0; 1500]);
    loop {
        match socket.recv(&mut buffer).map(|size| read(&buffer[..size])) {
            Ok(Some(found)) => return Ok(found),
            Ok(None) => {}
            Err(_) => std::thread::sleep(Duration::from_millis(1)),
        }
        interrupt::check()?;
        ensure!(Instant::now() < deadline, "no {what} came");
    }
}
