//! One system call for each datagram, for systems with no `recvmmsg` and `sendmmsg`.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};

use super::departure::Departure;
use super::udp::BATCH;
use crate::sip::MAX_DATAGRAM;

pub struct Batch(Vec<u8>);

impl Default for Batch {
    fn default() -> Self {
        Self(vec![0; MAX_DATAGRAM])
    }
}

/// Here a wildcard listener answers from the address that the routing table picks.
pub fn report_destinations(_: &UdpSocket, _: IpAddr) -> io::Result<()> {
    Ok(())
}

#[cfg_attr(test, allow(dead_code, reason = "Linux builds this file only to test it"))]
pub fn take_trains(_: &UdpSocket) {}

impl Batch {
    pub fn receive(
        &mut self,
        socket: &UdpSocket,
        mut take: impl FnMut(&[u8], SocketAddr, Option<IpAddr>),
    ) -> io::Result<usize> {
        for count in 0..BATCH {
            match socket.recv_from(&mut self.0) {
                Ok((length, source)) => take(&self.0[..length], source, None),
                Err(error) if count == 0 => return Err(error),
                Err(_) => return Ok(count),
            }
        }
        Ok(BATCH)
    }

    pub fn send(
        &mut self,
        socket: &UdpSocket,
        _is_wildcard: bool,
        bytes: &[u8],
        packets: &[impl Departure],
    ) -> io::Result<usize> {
        socket.send_to(&bytes[packets[0].range()], packets[0].ends().0).map(|_| 1)
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use super::*;
    use crate::sip::{Flow, Outbox, Transport};

    #[test]
    fn more_than_a_batch_is_sent_and_received_whole_and_in_order() {
        let [sender, receiver] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        let (source, remote) = (sender.local_addr().unwrap(), receiver.local_addr().unwrap());
        receiver.set_nonblocking(true).unwrap();
        report_destinations(&receiver, remote.ip()).unwrap();
        let flow = Flow::new(Transport::Udp, 0, source.ip(), remote);
        let datagrams: Vec<_> = (1..=BATCH + 3).map(|length| vec![length as u8; length]).collect();
        let (mut batch, mut outbox) = (Batch::default(), Outbox::default());
        datagrams.iter().for_each(|datagram| outbox.push(flow, None, |out| out.extend(datagram)));
        let mut rest = &outbox.packets[..];
        while !rest.is_empty() {
            rest = &rest[batch.send(&sender, false, &outbox.bytes, rest).unwrap()..];
        }

        let (mut received, deadline) = (Vec::new(), Instant::now() + Duration::from_secs(30));
        while received.len() < datagrams.len() && Instant::now() < deadline {
            let before = received.len();
            let count = batch.receive(&receiver, |datagram, from, _| {
                assert_eq!(from, source);
                received.push(datagram.to_vec());
            });
            assert_eq!(count.unwrap_or(0), received.len() - before);
            assert!(received.len() - before <= BATCH);
        }
        assert_eq!(received, datagrams);
        assert_eq!(batch.receive(&receiver, |_, _, _| {}).unwrap_err().kind(), io::ErrorKind::WouldBlock);
    }
}
