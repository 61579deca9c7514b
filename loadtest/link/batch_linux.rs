//! Many datagrams in one system call, and waits that are finer than a millisecond.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::ptr;
use std::time::Duration;

use mcpttd::unstable::sip::MAX_DATAGRAM;
use smallvec::SmallVec;
use socket2::{SockAddr, SockAddrStorage};

use super::udp::Datagram;

pub const BATCH: usize = 64;
/// What fits one IP packet.
const MAX_TRAIN: usize = 65_000;
/// Not a power of two, or every datagram of a batch would compete for the same cache sets.
const SLOT: usize = MAX_DATAGRAM + 1 + 1600;

type Batch<T> = SmallVec<[T; BATCH]>;

fn header(address: *mut libc::c_void, length: libc::socklen_t, vector: &mut libc::iovec) -> libc::mmsghdr {
    // SAFETY: all zeroes are a valid `mmsghdr`.
    let mut header: libc::mmsghdr = unsafe { std::mem::zeroed() };
    header.msg_hdr.msg_name = address;
    header.msg_hdr.msg_namelen = length;
    header.msg_hdr.msg_iov = vector;
    header.msg_hdr.msg_iovlen = 1;
    header
}

fn count(result: libc::c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

fn set_option(socket: &UdpSocket, name: libc::c_int, value: libc::c_int) -> bool {
    // SAFETY: the pointer and the size are those of a live value.
    unsafe { libc::setsockopt(socket.as_raw_fd(), libc::SOL_UDP, name, ptr::from_ref(&value).cast(), 4) == 0 }
}

/// Lets a train of datagrams come in one piece, where the kernel can do that. [`Receiver`] cuts it up.
pub fn take_trains(socket: &UdpSocket) {
    set_option(socket, libc::UDP_GRO, 1);
}

/// The control message that has the kernel cut one buffer into datagrams of `size` bytes.
#[repr(C)]
struct Segmentation {
    header: libc::cmsghdr,
    size: u16,
}

impl Segmentation {
    fn new(size: usize) -> Self {
        // SAFETY: all zeroes are a valid `cmsghdr`, and `CMSG_LEN` only adds.
        let (mut header, length): (libc::cmsghdr, _) = unsafe { (std::mem::zeroed(), libc::CMSG_LEN(2)) };
        (header.cmsg_level, header.cmsg_type, header.cmsg_len) = (libc::SOL_UDP, libc::UDP_SEGMENT, length as _);
        Self { header, size: size as u16 }
    }
}

/// The answers to a fan-out are mostly of one size, so a train of them can cross the IP stack as one packet.
pub struct Sender {
    longest_train: usize,
}

impl Sender {
    pub fn new(socket: &UdpSocket) -> Self {
        Self { longest_train: if set_option(socket, libc::UDP_SEGMENT, 0) { BATCH } else { 1 } }
    }

    /// Returns how many of `datagrams`, which are adjoining ranges of `bytes`, have gone.
    pub fn send(&self, socket: &UdpSocket, bytes: &[u8], datagrams: &[Datagram]) -> io::Result<usize> {
        let alike = datagrams[..datagrams.len().min(BATCH)].chunk_by(|a, b| a.0 == b.0 && a.1.len() == b.1.len());
        let trains: Batch<&[Datagram]> = alike
            .flat_map(|run| run.chunks((MAX_TRAIN / run[0].1.len().max(1)).clamp(1, self.longest_train)))
            .collect();
        let mut parts: Batch<_> = Batch::new();
        for train in &trains {
            let (peer, first) = &train[0];
            let content = &bytes[first.start..][..first.len() * train.len()];
            let vector = libc::iovec { iov_base: content.as_ptr() as _, iov_len: content.len() };
            parts.push((SockAddr::from(*peer), vector, (train.len() > 1).then(|| Segmentation::new(first.len()))));
        }
        let mut headers = Batch::new();
        for (peer, vector, segmentation) in &mut parts {
            let mut header = header(peer.as_ptr() as _, peer.len(), vector);
            if let Some(control) = segmentation {
                header.msg_hdr.msg_control = ptr::from_mut(control).cast();
                header.msg_hdr.msg_controllen = size_of::<Segmentation>() as _;
            }
            headers.push(header);
        }
        // SAFETY: each header points into `parts` and `bytes`, which outlive the call and are only read.
        let sent = count(unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), headers.len() as _, 0) })?;
        Ok(trains[..sent].iter().map(|train| train.len()).sum())
    }
}

/// The control message that comes with a train.
#[derive(Clone)]
#[repr(C)]
struct Coalescing {
    header: libc::cmsghdr,
    size: libc::c_int,
}

pub struct Receiver {
    _slots: Vec<u8>,
    peers: Vec<libc::sockaddr_storage>,
    vectors: Vec<libc::iovec>,
    trains: Vec<Coalescing>,
    /// They point into the four vectors above, which never grow. Making them once keeps a small batch cheap.
    headers: Vec<libc::mmsghdr>,
}

impl Receiver {
    const ADDRESS_SIZE: libc::socklen_t = size_of::<libc::sockaddr_storage>() as _;

    pub fn new() -> Self {
        let mut slots = vec![0; BATCH * SLOT];
        // SAFETY: all zeroes are a valid `sockaddr_storage`.
        let mut peers: Vec<libc::sockaddr_storage> = vec![unsafe { std::mem::zeroed() }; BATCH];
        let vector = |slot: &mut [u8]| libc::iovec { iov_base: slot.as_mut_ptr().cast(), iov_len: slot.len() };
        let mut vectors: Vec<_> = slots.chunks_mut(SLOT).map(vector).collect();
        let places = peers.iter_mut().zip(&mut vectors);
        let headers = places.map(|(peer, vector)| header(ptr::from_mut(peer).cast(), Self::ADDRESS_SIZE, vector));
        let mut headers: Vec<_> = headers.collect();
        let mut trains = vec![Coalescing { header: Segmentation::new(0).header, size: 0 }; BATCH];
        for (libc::mmsghdr { msg_hdr: header, .. }, train) in headers.iter_mut().zip(&mut trains) {
            (header.msg_control, header.msg_controllen) = (ptr::from_mut(train).cast(), size_of::<Coalescing>() as _);
        }
        Self { headers, _slots: slots, peers, vectors, trains }
    }

    /// Gives `deliver` each datagram, or each train with the size of its datagrams.
    pub fn receive(&mut self, socket: &UdpSocket, mut deliver: impl FnMut(SocketAddr, &[u8], usize)) -> io::Result<()> {
        let headers = self.headers.as_mut_ptr();
        // SAFETY: there are `BATCH` headers, and each points at memory that `self` owns, with its true length.
        let received = count(unsafe { libc::recvmmsg(socket.as_raw_fd(), headers, BATCH as _, 0, ptr::null_mut()) })?;
        let rooms = self.peers.iter().zip(&self.vectors).zip(&self.trains);
        for (header, ((peer, vector), train)) in self.headers[..received].iter_mut().zip(rooms) {
            let is_train = std::mem::replace(&mut header.msg_hdr.msg_controllen, size_of::<Coalescing>() as _) > 0;
            let length = std::mem::replace(&mut header.msg_hdr.msg_namelen, Self::ADDRESS_SIZE);
            let mut storage = SockAddrStorage::zeroed();
            // SAFETY: the kernel has written an address of `length` bytes, and `msg_len` bytes into the slot.
            let (peer, datagram) = unsafe {
                *storage.view_as() = *peer;
                (
                    SockAddr::new(storage, length),
                    std::slice::from_raw_parts(vector.iov_base.cast(), header.msg_len as _),
                )
            };
            if let Some(peer) = peer.as_socket() {
                deliver(peer, datagram, if is_train { train.size as usize } else { datagram.len() });
            }
        }
        Ok(())
    }
}

pub fn poll(sockets: &mut [libc::pollfd], timeout: Duration) -> io::Result<usize> {
    let timeout = libc::timespec { tv_sec: timeout.as_secs() as _, tv_nsec: timeout.subsec_nanos() as _ };
    // SAFETY: the pointers and the length are those of live values.
    count(unsafe { libc::ppoll(sockets.as_mut_ptr(), sockets.len() as _, &timeout, ptr::null()) })
}
