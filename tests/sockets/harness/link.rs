//! One socket of a client. Streams are cut into messages with none of the server's own code.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpStream, UdpSocket};

use super::{Message, PATIENCE, Tcp, Transport, Udp};

pub enum Link {
    /// The socket is connected, so it takes nothing that comes from another address or port than the server's.
    Datagrams(UdpSocket),
    /// With its transport, and our address.
    Stream(BufReader<Box<dyn Duplex>>, Transport, SocketAddr),
}

pub trait Duplex: Read + Write + Send {}

impl<T: Read + Write + Send> Duplex for T {}

impl Link {
    pub fn open(transport: Transport, server: SocketAddr) -> Self {
        if transport == Tcp {
            return Self::stream(TcpStream::connect(server).unwrap());
        }
        let local: IpAddr = if server.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { server.ip() };
        Self::datagrams(UdpSocket::bind((local, 0)).unwrap(), server)
    }

    pub fn datagrams(socket: UdpSocket, server: SocketAddr) -> Self {
        socket.connect(server).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        // The default of some systems is too small for the largest datagram.
        socket2::SockRef::from(&socket).set_send_buffer_size(1 << 17).unwrap();
        Self::Datagrams(socket)
    }

    pub fn stream(stream: TcpStream) -> Self {
        Self::wrapped(stream, Tcp, |stream| stream)
    }

    pub fn secure<T: Duplex + 'static>(stream: TcpStream, wrap: impl FnOnce(TcpStream) -> T) -> Self {
        Self::wrapped(stream, Transport::Tls, wrap)
    }

    fn wrapped<T: Duplex + 'static>(
        stream: TcpStream,
        transport: Transport,
        wrap: impl FnOnce(TcpStream) -> T,
    ) -> Self {
        stream.set_nonblocking(false).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        let local = stream.local_addr().unwrap();
        Self::Stream(BufReader::new(Box::new(wrap(stream))), transport, local)
    }

    pub fn transport(&self) -> Transport {
        if let Self::Stream(_, transport, _) = self { *transport } else { Udp }
    }

    pub fn local(&self) -> SocketAddr {
        match self {
            Self::Datagrams(socket) => socket.local_addr().unwrap(),
            Self::Stream(.., local) => *local,
        }
    }

    pub fn send(&mut self, text: &str) {
        match self {
            Self::Datagrams(socket) => assert_eq!(socket.send(text.as_bytes()).unwrap(), text.len()),
            Self::Stream(stream, ..) => stream.get_mut().write_all(text.as_bytes()).unwrap(),
        }
    }

    /// A message, a pong, or nothing if the server has closed the stream.
    pub fn receive_text(&mut self) -> String {
        match self {
            Self::Datagrams(socket) => {
                let mut datagram = vec![0; 1 << 16];
                let length = socket.recv(&mut datagram).expect("a datagram from the server");
                str::from_utf8(&datagram[..length]).unwrap().into()
            }
            Self::Stream(stream, ..) => {
                let mut text = String::new();
                while stream.read_line(&mut text).expect("a line from the server") > "\r\n".len() {}
                let length = text.lines().find_map(|line| line.strip_prefix("Content-Length: "));
                let length = length.map_or(0, |length| length.parse().unwrap());
                stream.take(length).read_to_string(&mut text).unwrap();
                text
            }
        }
    }

    /// The next line, or nothing if the connection fails or ends.
    pub fn try_line(&mut self) -> Option<String> {
        let Self::Stream(stream, ..) = self else { return Some(self.receive_text()) };
        stream.lines().next()?.inspect_err(|error| assert_ne!(error.kind(), ErrorKind::WouldBlock)).ok()
    }

    /// The status of the first response to `request`, or nothing if the connection fails or ends.
    pub fn try_exchange(&mut self, request: &str) -> Option<u16> {
        match self {
            Self::Datagrams(_) => self.send(request),
            Self::Stream(stream, ..) => stream.get_mut().write_all(request.as_bytes()).ok()?,
        }
        self.try_line()?.strip_prefix("SIP/2.0 ")?[..3].parse().ok()
    }

    pub fn receive(&mut self) -> Message {
        let text = self.receive_text();
        Message::parse(text.clone().into()).unwrap_or_else(|error| panic!("{error}: {text:?}"))
    }
}
