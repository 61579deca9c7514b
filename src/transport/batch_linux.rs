//! Many datagrams for each system call, with `recvmmsg` and `sendmmsg`.
//!
//! Datagrams of one size to one peer also cross the IP stack as one packet, a train, which the kernel or the network
//! card cuts up at the last moment (`UDP_SEGMENT`). A peer's train comes in as one packet too (`UDP_GRO`).
#![allow(clippy::unnecessary_cast, reason = "the C libraries differ in the types of these fields")]
#![allow(unsafe_code, reason = "no crate offers these calls without an allocation for each batch")]

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6, UdpSocket};
use std::os::fd::AsRawFd;
use std::{io, mem, ptr};

use libc::{c_int, cmsghdr, in_pktinfo, in6_pktinfo, iovec, mmsghdr, msghdr, sockaddr_in, sockaddr_in6};

use super::departure::Departure;
use super::udp::BATCH;
use crate::sip::MAX_DATAGRAM;

/// What a whole train may have.
const MAX_TRAIN: usize = 65_000;
/// The payloads that fit a jumbo frame, an Ethernet frame under IPv4, and any IPv6 path.
const SEGMENT_LIMITS: [usize; 4] = [8952, 1472, 1232, 0];
/// Not a power of two, or the datagrams of a batch would all compete for the same cache sets.
const STRIDE: usize = MAX_DATAGRAM + 1 + 1600;

#[repr(C)]
#[derive(Clone, Copy)]
union Address {
    v4: sockaddr_in,
    v6: sockaddr_in6,
}

#[repr(C)]
#[derive(Clone, Copy)]
union PacketInfo {
    v4: in_pktinfo,
    v6: in6_pktinfo,
}

/// One control message. `cmsghdr` has the alignment that `CMSG_DATA` pads to, so its data follows at once.
#[repr(C)]
#[derive(Clone, Copy)]
struct Control {
    header: cmsghdr,
    info: PacketInfo,
}

/// What the kernel needs beside the bytes of one datagram.
#[derive(Clone, Copy)]
struct Slot {
    address: Address,
    controls: Controls,
}

/// Two control messages, the first of which is padded to the alignment of the second.
#[repr(C)]
#[derive(Clone, Copy)]
struct Controls {
    segmentation: cmsghdr,
    segment: [u16; size_of::<usize>() / 2],
    addressing: Control,
}

pub struct Batch {
    /// Only the pages that a datagram reaches are ever backed by memory.
    buffers: Vec<u8>,
    slots: Box<[Slot; BATCH]>,
    vectors: Box<[iovec; BATCH]>,
    headers: Box<[mmsghdr; BATCH]>,
    /// The largest datagram that goes in a train. The kernel refuses one over the path's MTU, and so lowers this.
    max_segment: usize,
}

impl Default for Batch {
    fn default() -> Self {
        // SAFETY: all are C structures of integers and pointers, for which all zeros is a value.
        let (slots, vectors, headers) =
            unsafe { (Box::new(mem::zeroed()), Box::new(mem::zeroed()), Box::new(mem::zeroed())) };
        Self { buffers: vec![0; BATCH * STRIDE], slots, vectors, headers, max_segment: SEGMENT_LIMITS[0] }
    }
}

/// Makes a wildcard socket say to which of our addresses each datagram was sent.
pub fn report_destinations(socket: &UdpSocket, wildcard: IpAddr) -> io::Result<()> {
    let (level, name) = if wildcard.is_ipv4() {
        (libc::IPPROTO_IP, libc::IP_PKTINFO)
    } else {
        (libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO)
    };
    switch_on(socket, level, name)
}

/// A kernel that cannot do this cuts trains up itself.
pub fn take_trains(socket: &UdpSocket) {
    let _ = switch_on(socket, libc::SOL_UDP, libc::UDP_GRO);
}

fn switch_on(socket: &UdpSocket, level: c_int, name: c_int) -> io::Result<()> {
    let on: c_int = 1;
    // SAFETY: the pointer and length are those of `on`.
    counted(unsafe {
        libc::setsockopt(socket.as_raw_fd(), level, name, ptr::from_ref(&on).cast(), size_of_val(&on) as _)
    })
    .map(drop)
}

impl Batch {
    /// Gives `take` each datagram with its source, and its destination if the socket reports that. Returns the number of
    /// packets, of which each may have been a train.
    pub fn receive(
        &mut self,
        socket: &UdpSocket,
        mut take: impl FnMut(&[u8], SocketAddr, Option<IpAddr>),
    ) -> io::Result<usize> {
        let rooms = self.vectors.iter_mut().zip(self.buffers.chunks_mut(STRIDE));
        for ((slot, header), (vector, buffer)) in self.slots.iter_mut().zip(&mut *self.headers).zip(rooms) {
            *vector = iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: MAX_DATAGRAM };
            let control = (ptr::from_mut(&mut slot.controls).cast(), size_of::<Controls>());
            describe(
                &mut header.msg_hdr,
                (&mut slot.address, size_of::<Address>()),
                control,
                std::slice::from_mut(vector),
            );
        }
        // SAFETY: each header points into `self`, at room of the lengths that it states.
        let count = counted(unsafe {
            libc::recvmmsg(socket.as_raw_fd(), self.headers.as_mut_ptr(), BATCH as _, 0, ptr::null_mut())
        })?;
        for ((slot, header), buffer) in
            self.slots.iter().zip(&*self.headers).zip(self.buffers.chunks(STRIDE)).take(count)
        {
            let (segment, destination) = slot.controls.read(header.msg_hdr.msg_controllen as usize);
            match (&buffer[..header.msg_len as usize], slot.address.read(), segment) {
                (train, source, Some(size @ 1..)) => {
                    train.chunks(size).for_each(|each| take(each, source, destination))
                }
                (datagram, source, _) => take(datagram, source, destination),
            }
        }
        Ok(count)
    }

    /// Sends one or more of the first `packets`, and returns how many. An error is that of the first.
    pub fn send(
        &mut self,
        socket: &UdpSocket,
        is_wildcard: bool,
        bytes: &[u8],
        packets: &[impl Departure],
    ) -> io::Result<usize> {
        let packets = &packets[..packets.len().min(BATCH)];
        let runs = packets.chunk_by(|a, b| (a.ends(), a.range().len()) == (b.ends(), b.range().len()));
        let cars = |size: usize| if size <= self.max_segment { MAX_TRAIN / size.max(1) } else { 1 };
        let (mut vectors, mut count) = (&mut self.vectors[..], 0);
        for ((train, slot), header) in
            runs.flat_map(|run| run.chunks(cars(run[0].range().len()))).zip(&mut *self.slots).zip(&mut *self.headers)
        {
            let own;
            (own, vectors) = vectors.split_at_mut(train.len());
            for (vector, datagram) in own.iter_mut().zip(train.iter().map(|packet| &bytes[packet.range()])) {
                *vector = iovec { iov_base: datagram.as_ptr().cast_mut().cast(), iov_len: datagram.len() };
            }
            let ((remote, local), range) = (train[0].ends(), train[0].range());
            let control = slot.controls.set((train.len() > 1).then_some(range.len()), local.filter(|_| is_wildcard));
            let address_length = slot.address.write(remote);
            describe(&mut header.msg_hdr, (&mut slot.address, address_length), control, own);
            count += 1;
        }
        // SAFETY: that many headers have just been pointed into `self` and `bytes`, which the kernel only reads.
        match counted(unsafe { libc::sendmmsg(socket.as_raw_fd(), self.headers.as_mut_ptr(), count, 0) }) {
            Ok(sent) => Ok(self.headers[..sent].iter().map(|header| header.msg_hdr.msg_iovlen as usize).sum()),
            Err(error)
                if self.headers[0].msg_hdr.msg_iovlen > 1
                    && matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EMSGSIZE | libc::EIO)) =>
            {
                // Only if one alone can go was the train at fault, and not its address.
                let sent = self.send(socket, is_wildcard, bytes, &packets[..1])?;
                self.max_segment =
                    SEGMENT_LIMITS.into_iter().find(|&limit| limit < packets[0].range().len()).unwrap_or(0);
                Ok(sent)
            }
            Err(error) => Err(error),
        }
    }
}

fn describe(
    header: &mut msghdr,
    address: (&mut Address, usize),
    control: (*mut libc::c_void, usize),
    vectors: &mut [iovec],
) {
    (header.msg_name, header.msg_namelen) = (ptr::from_mut(address.0).cast(), address.1 as _);
    (header.msg_control, header.msg_controllen) = (control.0, control.1 as _);
    (header.msg_iov, header.msg_iovlen) = (vectors.as_mut_ptr(), vectors.len() as _);
}

impl Controls {
    /// The size of a train's datagrams and their destination, if the kernel has written them, in that order.
    fn read(&self, length: usize) -> (Option<usize>, Option<IpAddr>) {
        let start = ptr::from_ref(self).cast::<u8>();
        let is_train = length > 0 && self.segmentation.cmsg_level == libc::SOL_UDP;
        let offset = if is_train { mem::offset_of!(Self, addressing) } else { 0 };
        // SAFETY: both lie inside `self` and are aligned, and every bit pattern is a value of them.
        let (size, addressing) = unsafe {
            (
                start.add(mem::offset_of!(Self, segment)).cast::<c_int>().read(),
                start.add(offset).cast::<Control>().read(),
            )
        };
        (is_train.then_some(size as usize), (length > offset).then(|| addressing.destination()))
    }

    /// Returns the start and the length of those that are needed.
    fn set(&mut self, segment: Option<usize>, source: Option<IpAddr>) -> (*mut libc::c_void, usize) {
        let addressing = source.map_or(0, |source| self.addressing.set_source(source));
        let Some(segment) = segment else { return (ptr::from_mut(&mut self.addressing).cast(), addressing) };
        let header = &mut self.segmentation;
        (header.cmsg_level, header.cmsg_type, header.cmsg_len) =
            (libc::SOL_UDP, libc::UDP_SEGMENT, (size_of::<cmsghdr>() + size_of::<u16>()) as _);
        self.segment[0] = segment as u16;
        (ptr::from_mut(self).cast(), mem::offset_of!(Self, addressing) + addressing)
    }
}

impl Address {
    fn read(&self) -> SocketAddr {
        // SAFETY: every bit pattern is a value of either member, and the whole union began as zeros.
        let (v4, v6) = unsafe { (&self.v4, &self.v6) };
        match c_int::from(v4.sin_family) {
            libc::AF_INET => (v4.sin_addr.s_addr.to_ne_bytes(), u16::from_be(v4.sin_port)).into(),
            _ => SocketAddrV6::new(v6.sin6_addr.s6_addr.into(), u16::from_be(v6.sin6_port), 0, v6.sin6_scope_id).into(),
        }
    }

    fn write(&mut self, address: SocketAddr) -> usize {
        let port = address.port().to_be();
        match address {
            SocketAddr::V4(address) => {
                self.v4 = sockaddr_in {
                    sin_family: libc::AF_INET as _,
                    sin_port: port,
                    sin_addr: in_addr(*address.ip()),
                    sin_zero: [0; 8],
                };
                size_of::<sockaddr_in>()
            }
            SocketAddr::V6(address) => {
                let (sin6_addr, sin6_scope_id) =
                    (libc::in6_addr { s6_addr: address.ip().octets() }, address.scope_id());
                self.v6 = sockaddr_in6 {
                    sin6_family: libc::AF_INET6 as _,
                    sin6_port: port,
                    sin6_flowinfo: 0,
                    sin6_addr,
                    sin6_scope_id,
                };
                size_of::<sockaddr_in6>()
            }
        }
    }
}

impl Control {
    fn destination(&self) -> IpAddr {
        // SAFETY: as for `Address`.
        let (v4, v6) = unsafe { (&self.info.v4, &self.info.v6) };
        match self.header.cmsg_level {
            libc::IPPROTO_IP => v4.ipi_spec_dst.s_addr.to_ne_bytes().into(),
            _ => Ipv6Addr::from(v6.ipi6_addr.s6_addr).into(),
        }
    }

    fn set_source(&mut self, source: IpAddr) -> usize {
        let (level, kind, length) = match source {
            IpAddr::V4(source) => {
                self.info.v4 = in_pktinfo {
                    ipi_ifindex: 0,
                    ipi_spec_dst: in_addr(source),
                    ipi_addr: in_addr(Ipv4Addr::UNSPECIFIED),
                };
                (libc::IPPROTO_IP, libc::IP_PKTINFO, size_of::<in_pktinfo>())
            }
            IpAddr::V6(source) => {
                self.info.v6 = in6_pktinfo { ipi6_addr: libc::in6_addr { s6_addr: source.octets() }, ipi6_ifindex: 0 };
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, size_of::<in6_pktinfo>())
            }
        };
        let length = size_of::<cmsghdr>() + length;
        (self.header.cmsg_level, self.header.cmsg_type, self.header.cmsg_len) = (level, kind, length as _);
        length
    }
}

fn in_addr(address: Ipv4Addr) -> libc::in_addr {
    libc::in_addr { s_addr: u32::from_ne_bytes(address.octets()) }
}

fn counted(result: c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sip::{Flow, Outbox, Transport};

    /// A socket with no checksums is refused every train, as one on a path of small MTU is refused large ones.
    #[test]
    fn datagrams_arrive_one_by_one_whether_or_not_trains_are_refused() {
        for (is_wildcard, no_checksums) in [(false, 0), (true, 0), (false, 1)] {
            let [sender, receiver] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
            // SAFETY: the pointer and length are those of `no_checksums`.
            counted(unsafe {
                libc::setsockopt(
                    sender.as_raw_fd(),
                    libc::SOL_SOCKET,
                    libc::SO_NO_CHECK,
                    ptr::from_ref::<c_int>(&no_checksums).cast(),
                    4,
                )
            })
            .unwrap();
            let remote = receiver.local_addr().unwrap();
            let flow = Flow::new(Transport::Udp, 0, remote.ip(), remote);
            let datagrams: Vec<_> = (0..30).map(|number| vec![number; if number < 20 { 1500 } else { 300 }]).collect();
            let (mut outbox, mut batch, mut sent) = (Outbox::default(), Batch::default(), 0);
            datagrams.iter().for_each(|datagram| outbox.push(flow, None, |out| out.extend(datagram)));
            while sent < datagrams.len() {
                sent += batch.send(&sender, is_wildcard, &outbox.bytes, &outbox.packets[sent..]).unwrap();
            }
            let mut buffer = [0; 4096];
            assert!(
                datagrams
                    .iter()
                    .all(|datagram| receiver.recv(&mut buffer).is_ok_and(|length| buffer[..length] == **datagram))
            );
            assert_eq!(batch.max_segment == 0, no_checksums == 1);
        }
    }
}
