//! The media side of one client: a socket for voice and one for floor control.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};

use anyhow::{Context, Result, ensure};
use mcpttd::unstable::media::Message as Floor;
use mcpttd::unstable::sip::multipart::Parts;
use mcpttd::unstable::sip::{Message, sdp};

use crate::request::description;

pub struct Radio {
    pub voice: UdpSocket,
    pub floor: UdpSocket,
    pub ssrc: u32,
    /// The server's ports for those two, once a description has named them.
    server: Option<[SocketAddr; 2]>,
}

impl Radio {
    pub fn open(host: IpAddr, ssrc: u32) -> Result<Self> {
        let open = || UdpSocket::bind((host, 0)).and_then(|socket| socket.set_nonblocking(true).map(|()| socket));
        let (voice, floor) = open().and_then(|voice| Ok((voice, open()?))).context("cannot open a socket for media")?;
        Ok(Self { voice, floor, ssrc, server: None })
    }

    pub fn description(&self) -> io::Result<String> {
        Ok(description(self.voice.local_addr()?, self.floor.local_addr()?.port()))
    }

    /// Takes the server's ports from an INVITE or its answer.
    pub fn tune(&mut self, message: &Message) -> Result<()> {
        let read = || {
            let description = sdp::Sdp::parse(Parts::of(message).ok()?.find(sdp::MEDIA_TYPE)?).ok()?;
            let address = |kind| description.media().find(|media| media.kind == kind)?.address();
            Some([address("audio")?, address("application")?])
        };
        let server = read().context("the server's description names no ports for voice and floor control")?;
        ensure!(server.iter().all(|at| at.ip().is_loopback()), "the server's media address is not on loopback");
        self.server = Some(server);
        Ok(())
    }

    pub fn speak(&self, packet: &[u8]) -> Result<()> {
        Ok(self.voice.send_to(packet, self.server.context("there is no call")?[0]).map(drop)?)
    }

    pub fn signal(&self, mut message: Floor) -> Result<()> {
        message.ssrc = self.ssrc;
        Ok(self.floor.send_to(&message.to_bytes(), self.server.context("there is no call")?[1]).map(drop)?)
    }
}
