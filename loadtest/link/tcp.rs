//! A connection to the server, and those that the server opens to our Contact.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use mcpttd::unstable::sip::{Frame, Framer, Transport};

use super::{Link, batch, interest, unless_blocked};

const READ_SIZE: usize = 128 << 10;
const MAX_MESSAGE: usize = 64 << 20;

struct Connection {
    stream: TcpStream,
    peer: SocketAddr,
    framer: Framer,
    output: BytesMut,
}

impl Connection {
    fn new(stream: TcpStream, peer: SocketAddr) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        Ok(Self { stream, peer, framer: Framer::new(MAX_MESSAGE), output: BytesMut::new() })
    }

    fn read(&mut self, scratch: &mut [u8], inbox: &mut Vec<(SocketAddr, Bytes)>) -> io::Result<()> {
        match unless_blocked(self.stream.read(scratch))? {
            Some(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Some(length) => self.framer.buffer().extend_from_slice(&scratch[..length]),
            None => {}
        }
        while let Some(frame) = self.framer.next_frame() {
            match frame {
                Frame::Message(message) => inbox.push((self.peer, message)),
                Frame::Ping => self.output.extend_from_slice(b"\r\n"),
                Frame::TooLarge(_) | Frame::Broken(_) => return Err(io::ErrorKind::InvalidData.into()),
            }
        }
        Ok(())
    }

    fn write(&mut self) -> io::Result<()> {
        if !self.output.is_empty() {
            let written = unless_blocked(self.stream.write(&self.output))?;
            self.output.advance(written.unwrap_or(0));
        }
        Ok(())
    }
}

pub struct Tcp {
    listener: TcpListener,
    local: SocketAddr,
    server: Option<SocketAddr>,
    connections: Vec<Connection>,
    scratch: Vec<u8>,
}

impl Tcp {
    pub fn listen(address: SocketAddr) -> io::Result<Self> {
        let listener = TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        Ok(Self {
            local: listener.local_addr()?,
            listener,
            server: None,
            connections: Vec::new(),
            scratch: vec![0; READ_SIZE],
        })
    }

    pub fn connect(address: SocketAddr, server: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect_timeout(&server, Duration::from_secs(5))?;
        Ok(Self { server: Some(server), connections: vec![Connection::new(stream, server)?], ..Self::listen(address)? })
    }

    /// The server may close a connection that it opened: what that loses shows in the ledger. Ours must last.
    fn check_own_connection(&self) -> io::Result<()> {
        match self.server.is_none_or(|server| self.connections.first().is_some_and(|first| first.peer == server)) {
            true => Ok(()),
            false => Err(io::Error::other("the TCP connection to the server broke")),
        }
    }
}

impl Link for Tcp {
    fn transport(&self) -> Transport {
        Transport::Tcp
    }

    fn local(&self) -> SocketAddr {
        self.local
    }

    fn queue(&mut self, peer: SocketAddr, message: &[u8]) {
        if let Some(connection) = self.connections.iter_mut().find(|connection| connection.peer == peer) {
            connection.output.extend_from_slice(message);
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.connections.retain_mut(|connection| connection.write().is_ok());
        self.check_own_connection()
    }

    fn receive(&mut self, inbox: &mut Vec<(SocketAddr, Bytes)>) -> io::Result<()> {
        if let Some((stream, peer)) = unless_blocked(self.listener.accept())? {
            self.connections.push(Connection::new(stream, peer)?);
        }
        self.connections.retain_mut(|connection| connection.read(&mut self.scratch, inbox).is_ok());
        self.check_own_connection()
    }

    fn wait(&mut self, timeout: Duration) -> io::Result<()> {
        let streams = self.connections.iter().map(|each| interest(&each.stream, !each.output.is_empty()));
        let mut sockets: Vec<_> = streams.chain([interest(&self.listener, false)]).collect();
        unless_blocked(batch::poll(&mut sockets, timeout)).map(drop)
    }
}
