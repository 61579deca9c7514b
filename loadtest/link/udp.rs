//! One UDP socket for all users, as an IMS core has.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use mcpttd::unstable::sip::Transport;
use socket2::SockRef;

use super::{Link, batch, interest, unless_blocked};

/// Room for the few thousand notices that a server with no window sends at once.
const SOCKET_BUFFER: usize = 16 << 20;

/// A destination, and where the content stands in the send buffer.
pub type Datagram = (SocketAddr, Range<usize>);

pub struct Udp {
    socket: UdpSocket,
    local: SocketAddr,
    sender: batch::Sender,
    receiver: batch::Receiver,
    bytes: Vec<u8>,
    datagrams: Vec<Datagram>,
}

impl Udp {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = UdpSocket::bind(address)?;
        socket.set_nonblocking(true)?;
        // Linux cuts a size down to its limit, but the BSDs refuse it, so smaller ones are tried in turn.
        let (options, mut sizes) = (SockRef::from(&socket), (0..8).map(|halvings| SOCKET_BUFFER >> halvings));
        sizes.clone().find(|&size| options.set_recv_buffer_size(size).is_ok());
        sizes.find(|&size| options.set_send_buffer_size(size).is_ok());
        batch::take_trains(&socket);
        let (local, sender) = (socket.local_addr()?, batch::Sender::new(&socket));
        Ok(Self { socket, local, sender, receiver: batch::Receiver::new(), bytes: Vec::new(), datagrams: Vec::new() })
    }
}

impl Link for Udp {
    fn transport(&self) -> Transport {
        Transport::Udp
    }

    fn local(&self) -> SocketAddr {
        self.local
    }

    fn queue(&mut self, peer: SocketAddr, message: &[u8]) {
        self.datagrams.push((peer, self.bytes.len()..self.bytes.len() + message.len()));
        self.bytes.extend_from_slice(message);
    }

    fn flush(&mut self) -> io::Result<()> {
        while !self.datagrams.is_empty() {
            let Some(sent) = unless_blocked(self.sender.send(&self.socket, &self.bytes, &self.datagrams))? else {
                return Ok(());
            };
            self.datagrams.drain(..sent);
        }
        self.bytes.clear();
        Ok(())
    }

    fn receive(&mut self, inbox: &mut Vec<(SocketAddr, Bytes)>) -> io::Result<()> {
        let deliver = |peer, train: &[u8], size: usize| {
            let mut train = Bytes::copy_from_slice(train);
            while !train.is_empty() {
                inbox.push((peer, train.split_to(size.clamp(1, train.len()))));
            }
        };
        unless_blocked(self.receiver.receive(&self.socket, deliver)).map(drop)
    }

    fn wait(&mut self, timeout: Duration) -> io::Result<()> {
        unless_blocked(batch::poll(&mut [interest(&self.socket, !self.datagrams.is_empty())], timeout)).map(drop)
    }
}
