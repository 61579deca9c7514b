//! Opening the sockets of a listener.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, UdpSocket};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::{Domain, Socket, Type};

use crate::sip::{Listener, Transport};

/// Room for the answers to a few thousand notices. The kernel grants less if its own limit is lower.
const BUFFER_SIZE: usize = 4 << 20;
const BACKLOG: i32 = 4096;

pub enum Bound {
    Udp(UdpSocket),
    Stream(Transport, TcpListener),
}

/// One socket for each shard. A port of 0 in `listener` becomes the port that was chosen.
pub fn bind(listener: &mut Listener, shards: usize) -> io::Result<Vec<Bound>> {
    // The first bind shares nothing, so a port that another server holds is an error and not half of its traffic.
    let first = open(listener, false)?;
    listener.address = first.local_addr()?.as_socket().unwrap_or(listener.address);
    match listener.transport {
        Transport::Udp if cfg!(target_os = "linux") && shards > 1 => {
            drop(first);
            (0..shards).map(|_| Ok(Bound::Udp(open(listener, true)?.into()))).collect()
        }
        Transport::Udp => (0..shards).map(|_| Ok(Bound::Udp(first.try_clone()?.into()))).collect(),
        transport => (0..shards).map(|_| Ok(Bound::Stream(transport, first.try_clone()?.into()))).collect(),
    }
}

fn open(listener: &Listener, is_shared: bool) -> io::Result<Socket> {
    let is_stream = listener.transport.is_reliable();
    let socket =
        Socket::new(Domain::for_address(listener.address), if is_stream { Type::STREAM } else { Type::DGRAM }, None)?;
    if listener.address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(is_stream)?;
    socket.set_reuse_port(is_shared)?;
    socket.set_nonblocking(true)?;
    socket.bind(&listener.address.into())?;
    if is_stream {
        socket.listen(BACKLOG)?;
    } else {
        // Some systems refuse a size over their limit. Their default then has to do.
        let _ = (socket.set_recv_buffer_size(BUFFER_SIZE), socket.set_send_buffer_size(BUFFER_SIZE));
    }
    Ok(socket)
}

/// Our address on the route to `peer`. Connecting a datagram socket sends nothing.
pub fn source_address(peer: IpAddr) -> Option<IpAddr> {
    let any = if peer.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind(SocketAddr::new(any, 0)).ok()?;
    socket.connect((peer, 5060)).ok()?;
    Some(socket.local_addr().ok()?.ip())
}

/// The usual soft limit of 1,024 files would cap the clients that use TCP.
pub fn raise_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::debug!(%error, "the limit on open files stays as it is");
    }
}
