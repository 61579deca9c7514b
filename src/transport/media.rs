//! The sockets of a media thread.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use rustix::process::{Resource, getrlimit};
use socket2::SockRef;

use super::batch::Batch;
use super::udp::BATCH;
use crate::mcptt::call::media::MediaPolicy;
use crate::mcptt::call::ports::{PortSet, Ports, Stream};
use crate::media::Datagram;

/// Room for one packet to each of some thousands of listeners. The kernel grants less if its own limit is lower.
const SEND_BUFFER: usize = 4 << 20;
/// Voice that has waited behind more than this is too late to be of use.
const RECEIVE_BUFFER: usize = 1 << 20;
/// How long a full send buffer may hold up one batch.
const SEND_PAUSE: Duration = Duration::from_micros(250);
const MAX_PAUSES: u32 = 20;
/// The batches of voice that are read before floor control on the same set.
const VOICE_FIRST: usize = 4;
const WAKER: Token = Token(usize::MAX);

/// The three sockets of each set, in order.
pub type Sets = Vec<(PortSet, [UdpSocket; 3])>;

/// Opens as many sets as `policy` has, passing over ports that are taken, and makes those its ports.
pub fn bind_media(policy: &mut MediaPolicy) -> io::Result<Vec<Sets>> {
    let (advertised, threads) = (policy.ports.advertised, policy.ports.by_thread().len());
    // An address that is not ours is that of a NAT in front of us.
    let address = if UdpSocket::bind((advertised, 0)).is_ok() { advertised } else { policy.fallback };
    let files = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize);
    let mut wanted = policy.ports.by_thread().map(<[_]>::len).sum::<usize>().min(files / 2 / Stream::ALL.len());
    let (candidates, mut sets) = (PortSet::within(&policy.range), Sets::new());
    for (position, &set) in candidates.iter().enumerate() {
        match open(address, set) {
            Ok(sockets) => sets.push((set, sockets)),
            // Other servers share the range, so half of the rest is left for the next.
            Err(error) if error.kind() == ErrorKind::AddrInUse => {
                wanted = wanted.min(sets.len() + ((candidates.len() - position) / 2).max(2));
            }
            Err(error) => return Err(error),
        }
        if sets.len() >= wanted {
            break;
        }
    }
    if sets.is_empty() {
        return Err(io::Error::other("every port is taken; change media.ports, or set media.relay to false"));
    }
    policy.ports = Ports::new(advertised, address, &sets.iter().map(|(set, _)| *set).collect::<Vec<_>>(), threads);
    Ok(policy.ports.by_thread().map(|own| sets.drain(..own.len()).collect()).collect())
}

fn open(address: IpAddr, set: PortSet) -> io::Result<[UdpSocket; 3]> {
    let open = |stream| {
        let socket = UdpSocket::bind((address, set.port_of(stream)))?;
        socket.set_nonblocking(true)?;
        // Some systems refuse a size over their limit. Their default then has to do.
        let options = SockRef::from(&socket);
        let _ = (options.set_send_buffer_size(SEND_BUFFER), options.set_recv_buffer_size(RECEIVE_BUFFER));
        Ok::<_, io::Error>(socket)
    };
    Ok([open(Stream::Voice)?, open(Stream::Control)?, open(Stream::Floor)?])
}

/// Waits for the sockets of a thread, and reads them in turn.
pub struct MediaReader {
    poll: Poll,
    events: Events,
    /// Those that may have more, each once.
    ready: VecDeque<usize>,
    is_ready: Vec<bool>,
    batch: Batch,
}

impl MediaReader {
    pub fn watch(sets: &Sets) -> io::Result<(Poll, Waker)> {
        let poll = Poll::new()?;
        for (index, socket) in sets.iter().flat_map(|(_, sockets)| sockets).enumerate() {
            poll.registry().register(&mut SourceFd(&socket.as_raw_fd()), Token(index), Interest::READABLE)?;
        }
        let waker = Waker::new(poll.registry(), WAKER)?;
        Ok((poll, waker))
    }

    pub fn new(poll: Poll, sets: &Sets) -> Self {
        let count = sets.len() * Stream::ALL.len();
        let (events, is_ready) = (Events::with_capacity(count + 1), vec![false; count]);
        Self { poll, events, ready: VecDeque::new(), is_ready, batch: Batch::default() }
    }

    /// Sleeps until a packet comes, the waker is used or the time is up. Returns how many sockets are to be read.
    pub fn wait(&mut self, timeout: Option<Duration>) -> usize {
        let timeout = if self.ready.is_empty() { timeout } else { Some(Duration::ZERO) };
        // It fails only when a signal interrupts it.
        let _ = self.poll.poll(&mut self.events, timeout);
        for Token(index) in self.events.iter().map(|event| event.token()).filter(|&token| token != WAKER) {
            if !std::mem::replace(&mut self.is_ready[index], true) {
                self.ready.push_back(index);
            }
        }
        self.ready.len()
    }

    /// Gives `take` one batch from the next socket. A Floor Release must not overtake the last words of its burst.
    pub fn read_next(&mut self, sets: &Sets, mut take: impl FnMut(u16, Stream, SocketAddr, &[u8])) {
        let Some(index) = self.ready.pop_front() else { return };
        let ((set, sockets), stream) = (&sets[index / Stream::ALL.len()], Stream::ALL[index % Stream::ALL.len()]);
        let mut is_full = |stream: Stream| {
            let each = |datagram: &[u8], from, _| take(set.port_of(stream), stream, from, datagram);
            self.batch.receive(&sockets[stream as usize], each).is_ok_and(|count| count == BATCH)
        };
        if stream == Stream::Floor {
            (0..VOICE_FIRST).all(|_| is_full(Stream::Voice));
        }
        self.is_ready[index] = is_full(stream);
        self.ready.extend(self.is_ready[index].then_some(index));
    }
}

#[derive(Default)]
pub struct MediaWriter(Batch);

impl MediaWriter {
    /// Returns how many of `datagrams` could not be sent.
    pub fn send(&mut self, sets: &Sets, bytes: &[u8], datagrams: &[Datagram]) -> usize {
        let (mut unsent, mut pauses) = (0, 0);
        for mut run in datagrams.chunk_by(|a, b| a.port == b.port) {
            let (set, sockets) = &sets[sets.partition_point(|(set, _)| set.0 <= run[0].port) - 1];
            let socket = &sockets[usize::from(run[0].port - set.0)];
            while !run.is_empty() {
                match self.0.send(socket, false, bytes, run) {
                    Ok(count) => run = &run[count..],
                    Err(error) if error.kind() == ErrorKind::WouldBlock && pauses < MAX_PAUSES => {
                        pauses += 1;
                        std::thread::sleep(SEND_PAUSE);
                    }
                    Err(_) => (unsent, run) = (unsent + 1, &run[1..]),
                }
            }
        }
        unsent
    }
}
