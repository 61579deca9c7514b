//! One system call for each datagram, where there is no `sendmmsg`.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use mcpttd::unstable::sip::MAX_DATAGRAM;

use super::udp::Datagram;

pub const BATCH: usize = 64;

pub fn take_trains(_: &UdpSocket) {}

pub struct Sender;

impl Sender {
    pub fn new(_: &UdpSocket) -> Self {
        Self
    }

    /// Returns how many of `datagrams`, which are ranges of `bytes`, have gone.
    pub fn send(&self, socket: &UdpSocket, bytes: &[u8], datagrams: &[Datagram]) -> io::Result<usize> {
        let Some((peer, range)) = datagrams.first() else { return Ok(0) };
        match socket.send_to(&bytes[range.clone()], peer) {
            // The BSDs report a full interface queue so. To SIP it is a lost datagram.
            Err(error) if error.raw_os_error() != Some(libc::ENOBUFS) => Err(error),
            _ => Ok(1),
        }
    }
}

pub struct Receiver(Vec<u8>);

impl Receiver {
    pub fn new() -> Self {
        Self(vec![0; MAX_DATAGRAM])
    }

    pub fn receive(&mut self, socket: &UdpSocket, mut deliver: impl FnMut(SocketAddr, &[u8], usize)) -> io::Result<()> {
        for _ in 0..BATCH {
            let (length, peer) = socket.recv_from(&mut self.0)?;
            deliver(peer, &self.0[..length], length);
        }
        Ok(())
    }
}

pub fn poll(sockets: &mut [libc::pollfd], timeout: Duration) -> io::Result<usize> {
    let milliseconds = timeout.as_micros().div_ceil(1000).try_into().unwrap_or(libc::c_int::MAX);
    // SAFETY: the pointer and the length are those of a live slice.
    let ready = unsafe { libc::poll(sockets.as_mut_ptr(), sockets.len() as _, milliseconds) };
    usize::try_from(ready).map_err(|_| io::Error::last_os_error())
}
