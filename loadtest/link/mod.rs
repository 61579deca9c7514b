//! Sockets. All are non-blocking and on loopback, and all send in batches.

#[cfg(target_os = "linux")]
#[path = "batch_linux.rs"]
mod batch;
#[cfg(not(target_os = "linux"))]
#[path = "batch_portable.rs"]
mod batch;
mod tcp;
mod udp;

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use mcpttd::unstable::sip::Transport;

pub use self::batch::{BATCH, Receiver, Sender};

pub trait Link {
    fn transport(&self) -> Transport;
    /// Where this link takes requests.
    fn local(&self) -> SocketAddr;
    fn queue(&mut self, peer: SocketAddr, message: &[u8]);
    fn flush(&mut self) -> io::Result<()>;
    /// Takes a bounded batch of the messages that have arrived.
    fn receive(&mut self, inbox: &mut Vec<(SocketAddr, Bytes)>) -> io::Result<()>;
    /// Returns when there may be something to do.
    fn wait(&mut self, timeout: Duration) -> io::Result<()>;
}

pub fn open(transport: Transport, server: SocketAddr) -> Result<Box<dyn Link>> {
    ensure!(server.ip().is_loopback(), "{server} is not a loopback address");
    let local = match server {
        SocketAddr::V4(_) => SocketAddr::from((Ipv4Addr::LOCALHOST, 0)),
        SocketAddr::V6(_) => SocketAddr::from((Ipv6Addr::LOCALHOST, 0)),
    };
    open_at(local, transport, server)
}

/// A link that only answers.
pub fn listen(transport: Transport) -> Result<Box<dyn Link>> {
    let local = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
    Ok(if transport.is_reliable() { Box::new(tcp::Tcp::listen(local)?) } else { Box::new(udp::Udp::bind(local)?) })
}

pub fn open_at(local: SocketAddr, transport: Transport, server: SocketAddr) -> Result<Box<dyn Link>> {
    Ok(match transport {
        Transport::Udp => Box::new(udp::Udp::bind(local).context("cannot open a UDP socket")?),
        _ => Box::new(tcp::Tcp::connect(local, server).with_context(|| format!("cannot connect to {server}"))?),
    })
}

fn interest(socket: &impl AsRawFd, has_output: bool) -> libc::pollfd {
    let events = if has_output { libc::POLLIN | libc::POLLOUT } else { libc::POLLIN };
    libc::pollfd { fd: socket.as_raw_fd(), events, revents: 0 }
}

/// Makes "not now" a result of `None`.
fn unless_blocked<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => Ok(None),
        other => other.map(Some),
    }
}
