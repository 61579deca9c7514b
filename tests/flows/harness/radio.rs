//! The media side of a scripted peer: its ports, what it hears on them, and the packets that it sends.

use std::net::SocketAddr;

use bytes::Bytes;
use mcpttd::unstable::Time;
use mcpttd::unstable::media::{Field, Kind, Message as Floor};
use mcpttd::unstable::sip::Transport;

use super::network::Datagram;
use super::{Inspect, Message, Net, Peer, SDP, short};

pub const VOICE: usize = 0;
pub const RTCP: usize = 1;
pub const FLOOR: usize = 2;

pub struct Radio {
    /// That of voice, which its descriptions name. The next two ports are for RTCP and the floor.
    pub signalled: SocketAddr,
    /// Where the server sees it.
    pub address: SocketAddr,
    /// From the last description that it was sent.
    pub server: Option<SocketAddr>,
    /// By stream, each with the time that it came.
    pub heard: [Vec<(Time, Bytes)>; 3],
    pub ssrc: u32,
    /// The number of its next packet of voice.
    pub sequence: u16,
}

impl Radio {
    pub fn new(host: SocketAddr, number: usize) -> Self {
        let address = SocketAddr::new(host.ip(), 40_000 + 4 * number as u16);
        let ssrc = 1000 + number as u32;
        Self { signalled: address, address, server: None, heard: Default::default(), ssrc, sequence: 0 }
    }

    pub fn tune(&mut self, message: &Message) {
        let Some(text) = message.part(SDP) else { return };
        let word = |start: &str| text.lines().find_map(|line| line.strip_prefix(start)?.split(' ').next());
        let address = || format!("{}:{}", word("c=IN IP4 ")?, word("m=audio ")?).parse().ok();
        self.server = address().or(self.server);
    }

    /// Returns whether the datagram is for one of its ports.
    pub fn hear(&mut self, datagram: &Datagram, now: Time) -> bool {
        let stream = usize::from(datagram.to.port().wrapping_sub(self.address.port()));
        let heard = self.heard.get_mut(stream).filter(|_| datagram.to.ip() == self.address.ip());
        heard.map(|heard| heard.push((now, datagram.bytes.clone()))).is_some()
    }
}

pub fn voice(payload_type: u8, sequence: u16, ssrc: u32) -> Vec<u8> {
    let (timestamp, payload) = (320 * u32::from(sequence), format!("frame {sequence} of {ssrc}"));
    [
        &[0x80, payload_type][..],
        &sequence.to_be_bytes(),
        &timestamp.to_be_bytes(),
        &ssrc.to_be_bytes(),
        payload.as_bytes(),
    ]
    .concat()
}

pub fn request(priority: u8) -> Floor {
    Floor::new(Kind::Request).with(Field::Priority, &[priority, 0])
}

/// As `Taken alice`, `Deny 1` or `QueuePosition 2`.
pub fn describe(message: &Floor) -> String {
    let detail = match message.kind {
        Kind::Taken => message.text(Field::GrantedParty).map(|user| short(user).split('@').next().unwrap().into()),
        Kind::Deny | Kind::Revoke => message.number(Field::Cause).map(|cause| cause.to_string()),
        Kind::QueuePosition => message.pair(Field::QueueInfo).map(|[position, _]| position.to_string()),
        Kind::QueuedRequests => message.number(Field::Outcome).map(|outcome| outcome.to_string()),
        _ => None,
    };
    format!("{:?} {}", message.kind, detail.unwrap_or_default()).trim().into()
}

impl Net {
    pub fn radio(&mut self, peer: Peer) -> &mut Radio {
        &mut self.station(peer).radio
    }

    pub fn send_media(&mut self, peer: Peer, stream: usize, bytes: &[u8]) {
        let radio = self.radio(peer);
        let [from, to] = [radio.address, radio.server.expect("it is in a call")]
            .map(|voice| SocketAddr::new(voice.ip(), voice.port() + stream as u16));
        self.transmit(Datagram { from, to, transport: Transport::Udp, bytes: Bytes::copy_from_slice(bytes) });
    }

    pub fn send_floor(&mut self, peer: Peer, mut message: Floor) {
        message.ssrc = self.radio(peer).ssrc;
        self.send_media(peer, FLOOR, &message.to_bytes());
    }

    /// Sends a floor message, and returns what the peer is then told.
    pub fn signal(&mut self, peer: Peer, message: Floor) -> Vec<String> {
        self.send_floor(peer, message);
        self.settle();
        self.told(peer)
    }

    pub fn press(&mut self, peer: Peer, priority: u8) -> Vec<String> {
        self.signal(peer, request(priority))
    }

    pub fn release(&mut self, peer: Peer) -> Vec<String> {
        self.signal(peer, Floor::new(Kind::Release))
    }

    pub fn say(&mut self, peer: Peer) -> Vec<u8> {
        let radio = self.radio(peer);
        let packet = voice(97, radio.sequence, radio.ssrc);
        radio.sequence += 1;
        self.send_media(peer, VOICE, &packet);
        packet
    }

    /// Sends a packet each 20 ms, and returns them.
    pub fn talk(&mut self, peer: Peer, packets: usize) -> Vec<Vec<u8>> {
        let spoken = (0..packets).map(|_| (self.say(peer), self.wait(0.02)).0);
        spoken.collect()
    }

    /// What has come on a stream since the last call.
    pub fn packets(&mut self, peer: Peer, stream: usize) -> Vec<Vec<u8>> {
        self.radio(peer).heard[stream].drain(..).map(|(_, bytes)| bytes.to_vec()).collect()
    }

    pub fn heard(&mut self, peer: Peer) -> Vec<Vec<u8>> {
        self.packets(peer, VOICE)
    }

    pub fn floor_messages(&mut self, peer: Peer) -> Vec<Floor> {
        self.packets(peer, FLOOR).iter().map(|bytes| Floor::parse(bytes).unwrap()).collect()
    }

    /// The floor messages since the last call, less repeats.
    pub fn told(&mut self, peer: Peer) -> Vec<String> {
        let mut told: Vec<_> = self.floor_messages(peer).iter().map(describe).collect();
        told.dedup();
        told
    }

    /// Lets the greetings of a new call pass, and forgets all that was heard.
    pub fn hush(&mut self) {
        self.wait(0.4);
        self.stations.iter_mut().for_each(|station| station.radio.heard = Default::default());
    }
}
