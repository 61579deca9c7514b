//! SIP over UDP, in batches.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::batch::{self, Batch};
use super::{Arrival, Failures};
use crate::sip::{Flow, Frame, Outbox, Packet, Transport};

pub const BATCH: usize = 64;
/// Received datagrams are packed into blocks of this size, so that none costs an allocation of its own.
const BLOCK: usize = 64 * 1024;
/// How long a full send buffer may hold up the shard. What is still unsent then is left to retransmission.
const SEND_PATIENCE: Duration = Duration::from_millis(50);
const SEND_PAUSE: Duration = Duration::from_millis(1);

struct Port {
    listener: u8,
    address: IpAddr,
    socket: AsyncFd<UdpSocket>,
}

#[derive(Default)]
pub struct Datagrams {
    ports: Vec<Port>,
    batch: Batch,
    block: BytesMut,
}

impl Datagrams {
    pub fn add(&mut self, listener: u8, socket: UdpSocket) -> io::Result<()> {
        let address = socket.local_addr()?.ip();
        if address.is_unspecified() {
            batch::report_destinations(&socket, address)?;
        }
        batch::take_trains(&socket);
        // Interest in writing would wake the shard after every send, as the buffer empties.
        // SAFETY: a `UdpSocket` owns its descriptor, and nothing replaces the socket inside the `AsyncFd`.
        #[allow(unsafe_code)]
        let socket = unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }?;
        self.ports.push(Port { listener, address, socket });
        Ok(())
    }

    pub fn poll_receive(&mut self, cx: &mut Context<'_>, take: &mut impl FnMut(Arrival)) -> usize {
        let mut total = 0;
        for port in &self.ports {
            while let Poll::Ready(Ok(mut ready)) = port.socket.poll_read_ready(cx) {
                let received = self.batch.receive(port.socket.get_ref(), |datagram, remote, local| {
                    if let Some(frame) = frame(&mut self.block, datagram) {
                        take(Arrival::Frame(frame, port.flow(remote, local)));
                    }
                });
                let count = received.unwrap_or(0);
                total += count;
                if count == BATCH {
                    break;
                }
                // A short batch has emptied the socket, which saves the call that would say so.
                ready.clear_ready();
            }
        }
        total
    }

    pub async fn send(&mut self, outbox: &mut Outbox, failures: &mut Failures) {
        outbox.packets.sort_by_cached_key(|packet| rank(packet, &outbox.bytes));
        let mut waited = Duration::ZERO;
        for run in outbox.packets.chunk_by(|a, b| a.flow.listener == b.flow.listener) {
            let Some(port) = self.ports.iter().find(|port| port.listener == run[0].flow.listener) else { continue };
            let mut rest: &[Packet] = run;
            while !rest.is_empty() {
                match self.batch.send(port.socket.get_ref(), port.address.is_unspecified(), &outbox.bytes, rest) {
                    Ok(count) => rest = &rest[count..],
                    Err(error) if is_full(&error) && waited < SEND_PATIENCE => {
                        waited += SEND_PAUSE;
                        tokio::time::sleep(SEND_PAUSE).await;
                    }
                    Err(error) => {
                        tracing::debug!(%error, to = %rest[0].flow.remote, "a datagram was not sent");
                        failures.push(rest[0].transaction.filter(|_| !is_full(&error)));
                        rest = &rest[1..];
                    }
                }
            }
        }
    }
}

impl Port {
    fn flow(&self, remote: SocketAddr, destination: Option<IpAddr>) -> Flow {
        let wildcard = || super::source_address(remote.ip()).unwrap_or(self.address);
        let local = if self.address.is_unspecified() { destination.unwrap_or_else(wildcard) } else { self.address };
        Flow::new(Transport::Udp, self.listener, local, remote)
    }
}

/// Like goes with like, which makes trains. Responses keep their order and go first, then ACKs, since requests may follow
/// from those.
fn rank(Packet { flow, range, transaction }: &Packet, bytes: &[u8]) -> u64 {
    let class = match transaction {
        Some(_) => 2,
        None if bytes[range.clone()].starts_with(b"ACK ") => 1,
        None => return 0,
    };
    // Two peers with the same digest only get shorter trains.
    let address = match flow.remote.ip() {
        IpAddr::V4(address) => address.to_bits(),
        IpAddr::V6(address) => (address.to_bits() ^ address.to_bits() >> 64) as u32,
    };
    let peer = address ^ u32::from(flow.remote.port()) << 16;
    class << 56 | u64::from(flow.listener) << 48 | u64::from(peer) << 16 | u64::from(range.len() as u16)
}

fn is_full(error: &io::Error) -> bool {
    error.kind() == ErrorKind::WouldBlock || error.raw_os_error() == Some(libc::ENOBUFS)
}

/// Clients keep a NAT open with a few line ends or zeros. Only the double CRLF of RFC 5626 asks for an answer.
fn frame(block: &mut BytesMut, datagram: &[u8]) -> Option<Frame> {
    if datagram.iter().all(|byte| matches!(byte, b'\r' | b'\n' | 0)) {
        return (datagram == b"\r\n\r\n").then_some(Frame::Ping);
    }
    if block.capacity() < datagram.len() {
        block.reserve(BLOCK);
    }
    block.extend_from_slice(datagram);
    Some(Frame::Message(block.split().freeze()))
}
