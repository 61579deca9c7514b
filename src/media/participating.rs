//! The participating function in a call whose focus is at a partner. It passes everything on (6.4).

use super::audience::Seat;
use super::floor::message;
use super::output::{Count, Discard, Output};
use super::packet::{self, Voice};
use super::path::Path;
use crate::identity::Identity;
use crate::mcptt::call::media::Connection;
use crate::mcptt::call::ports::{Ports, Stream};
use crate::mcptt::call::terms::is_floor;
use crate::sip::sdp::{Media, Sdp};

pub struct Bridge {
    pub owner: Identity,
    /// To the client and to the focus, as seats 0 and 1.
    pub paths: [Path; 2],
    /// The `mc_floor_ssrc` that both sides have from us.
    ssrc: u32,
    /// The focus's last floor message, while the client is still to be found behind a NAT.
    undelivered: Option<Box<[u8]>>,
}

impl Bridge {
    pub fn new(owner: Identity, sides: &[Connection; 2], ssrc: u32, ports: &Ports) -> Self {
        let streams = |side: usize| sides[side].description.iter().flat_map(Sdp::media);
        // An answer has a line for each of the offer's, and port 0 in those that it refuses.
        let agreed = |is_it: fn(&Media<'_>) -> bool| {
            streams(0).zip(streams(1)).map(<[_; 2]>::from).find(|both| both.iter().all(is_it))
        };
        let (speech, floor) = (agreed(|media| media.kind == "audio" && media.port != 0), agreed(is_floor));
        let path = |side: usize| {
            let [speech, floor] = [speech, floor].map(|both| both.map(|both| both[side]));
            Path::new(speech, floor, &sides[side].access, ports, false)
        };
        Self { owner, paths: [path(0), path(1)], ssrc, undelivered: None }
    }

    pub fn expects(&self, stream: Stream, packet: &[u8]) -> bool {
        stream == Stream::Floor && message::header_ssrc(packet) == Some(self.ssrc)
    }

    /// A stream of the client has been found behind a NAT. What was sent before did not reach it.
    pub fn reached(&mut self, stream: Stream, out: &mut Output) {
        if let Some(packet) = self.undelivered.take_if(|_| stream == Stream::Floor) {
            self.receive(Seat(1), stream, &packet, out);
        }
    }

    pub fn receive(&mut self, from: Seat, stream: Stream, packet: &[u8], out: &mut Output) {
        let (sender, receiver) = (&self.paths[from.0 as usize], &self.paths[1 - from.0 as usize]);
        let is_sound = match (stream, packet::read_voice(packet)) {
            (Stream::Voice, Voice::KeepAlive) => return,
            (Stream::Voice, voice) => matches!(voice, Voice::Payload { .. }),
            _ if packet.is_empty() => return,
            (Stream::Control, _) => packet::is_control(packet),
            (Stream::Floor, _) => message::header_ssrc(packet).is_some(),
        };
        if !is_sound {
            return out.discard(Discard::Malformed);
        }
        if stream == Stream::Floor && receiver.awaited(stream).is_some() {
            self.undelivered = Some(packet.into());
        }
        let range = out.store(packet);
        // 6.4.2. A client that knows nothing of this keeps its own SSRC, which is also that of its voice.
        if let Some((_, ssrc)) = sender.floor_ssrc.zip(receiver.floor_ssrc).filter(|_| stream == Stream::Floor) {
            message::set_header_ssrc(&mut out.bytes[range.clone()], ssrc);
        }
        let is_sent = receiver.send(stream, range, out);
        out.add(Count::Relayed(stream), is_sent.into());
    }
}
