//! The TCP and TLS connections of a shard: those that it accepted, and those that it opened.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::connection::Connection;
use super::limits::{Pool, Seat};
use super::{Arrival, Peers, StreamLimits};
use crate::sip::{ConnectionId, Flow, Outbox, Packet, Transport};

/// Frames that may wait for the shard. When there are this many, connections are not read.
const MAX_ARRIVALS: usize = 1024;
const ARRIVALS_PER_TURN: usize = 256;
/// A firewall may swallow the attempt, and a large request must then still have time to go by UDP.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// For one that we begin: a request that waits for it may have another address to try.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const KEEPALIVE: Duration = Duration::from_secs(120);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// An address, and for TLS the name that was asked of it.
type Destination = (SocketAddr, Option<Arc<str>>);

struct Table {
    shard: u8,
    limits: StreamLimits,
    peers: Arc<dyn Peers>,
    pool: Pool,
    next_serial: Cell<u32>,
    by_serial: RefCell<HashMap<u32, Rc<Connection>>>,
    /// A TLS connection that we accepted is not here: it has not proved that it is whom its address leads to.
    by_destination: RefCell<HashMap<Destination, Rc<Connection>>>,
    arrivals: mpsc::Sender<Arrival>,
    warned: Cell<Option<Instant>>,
}

pub struct Streams {
    table: Rc<Table>,
    arrivals: mpsc::Receiver<Arrival>,
    taken: Vec<Arrival>,
}

impl Streams {
    pub fn new(shard: u8, limits: StreamLimits, peers: Arc<dyn Peers>) -> Self {
        let (sender, arrivals) = mpsc::channel(MAX_ARRIVALS);
        let (pool, by_serial, by_destination, warned) = Default::default();
        // Other nodes may still know connections of an earlier run by their serials.
        let next_serial = Cell::new(fastrand::u32(..u32::MAX / 2));
        let table =
            Table { shard, limits, peers, pool, next_serial, by_serial, by_destination, arrivals: sender, warned };
        Self { table: table.into(), arrivals, taken: Vec::new() }
    }

    pub fn listen(&self, listener: u8, transport: Transport, socket: std::net::TcpListener) -> io::Result<()> {
        let (socket, table) = (TcpListener::from_std(socket)?, self.table.clone());
        tokio::task::spawn_local(async move {
            loop {
                match socket.accept().await.and_then(|(stream, remote)| Ok((stream.local_addr()?.ip(), stream, remote)))
                {
                    Ok((local, stream, remote)) => {
                        table.open(Flow::new(transport, listener, local, remote), None, Some(stream));
                    }
                    Err(error) => {
                        tracing::warn!(%error, "a connection was not accepted");
                        tokio::time::sleep(ACCEPT_PAUSE).await;
                    }
                }
            }
        });
        Ok(())
    }

    pub fn poll_receive(&mut self, cx: &mut Context<'_>, take: &mut impl FnMut(Arrival)) -> usize {
        let Poll::Ready(count) = self.arrivals.poll_recv_many(cx, &mut self.taken, ARRIVALS_PER_TURN) else { return 0 };
        self.taken.drain(..).for_each(take);
        count
    }

    /// Returns whether the message was queued.
    pub fn write(&self, outbox: &Outbox, packet: &Packet) -> bool {
        let (table, flow) = (&self.table, packet.flow);
        let known = flow.connection.and_then(|id| table.by_serial.borrow().get(&id.serial).cloned());
        let connection = match known {
            Some(connection) => Some(connection),
            // The transaction knows where else its peer can be reached.
            None if flow.connection.is_some() && packet.transaction.is_some() => None,
            None => {
                let name = (flow.transport == Transport::Tls).then(|| {
                    let name = table.peers.name_at(flow.remote).or_else(|| outbox.host_of(packet).cloned());
                    name.unwrap_or_else(|| flow.remote.ip().to_string().into())
                });
                let destination = (flow.remote, name);
                let open = table.by_destination.borrow().get(&destination).cloned();
                open.or_else(|| table.open(flow, destination.1, None))
            }
        };
        connection.is_some_and(|connection| connection.queue(&outbox.bytes[packet.range.clone()], packet.transaction))
    }
}

impl Table {
    /// Serves `stream`, or else a new connection along `flow`, whose far end must prove `name`.
    fn open(self: &Rc<Self>, flow: Flow, name: Option<Arc<str>>, stream: Option<TcpStream>) -> Option<Rc<Connection>> {
        let (stranger, is_secure) = (
            Some(flow.remote.ip()).filter(|&address| self.peers.is_stranger(address)),
            flow.transport == Transport::Tls,
        );
        let seat = self.limits.seats.take(stranger, is_secure);
        let seat = seat.map_err(|limit| self.warn(&flow, format_args!("{limit} is reached"))).ok()?;
        let serial = self.next_serial.replace(self.next_serial.get().wrapping_add(1));
        let connection = Rc::new(Connection::new(stranger.is_some(), &self.pool));
        self.by_serial.borrow_mut().insert(serial, connection.clone());
        if !is_secure || name.is_some() {
            self.by_destination.borrow_mut().insert((flow.remote, name.clone()), connection.clone());
        }
        let opened = Opened { table: self.clone(), connection: connection.clone(), serial, flow, name };
        tokio::task::spawn_local(opened.run(stream, seat));
        Some(connection)
    }

    /// An operator must hear of these, but a peer must not be able to flood the log.
    fn warn(&self, flow: &Flow, cause: impl std::fmt::Display) {
        if self.warned.get().is_none_or(|last| last.elapsed() >= WARNING_INTERVAL) {
            self.warned.set(Some(Instant::now()));
            tracing::warn!(%cause, peer = %flow.remote, "a connection is refused");
        } else {
            tracing::debug!(%cause, peer = %flow.remote, "a connection is refused");
        }
    }
}

/// The task of one connection.
struct Opened {
    table: Rc<Table>,
    connection: Rc<Connection>,
    serial: u32,
    flow: Flow,
    name: Option<Arc<str>>,
}

impl Opened {
    async fn run(self, stream: Option<TcpStream>, seat: Seat) {
        self.table.peers.note_connection(self.flow.remote, self.id(), true);
        if let Err(error) = self.serve(stream).await {
            tracing::debug!(%error, peer = %self.flow.remote, "a connection failed");
        }
        self.table.peers.note_connection(self.flow.remote, self.id(), false);
        drop(seat);
        let Self { table, connection, serial, flow, name } = self;
        let destination = (flow.remote, name);
        table.by_serial.borrow_mut().remove(&serial);
        if table.by_destination.borrow().get(&destination).is_some_and(|newest| Rc::ptr_eq(newest, &connection)) {
            table.by_destination.borrow_mut().remove(&destination);
        }
        for id in connection.take_unsent() {
            let _ = table.arrivals.send(Arrival::Unsent(id)).await;
        }
    }

    async fn serve(&self, stream: Option<TcpStream>) -> io::Result<()> {
        let mut stream = if let Some(stream) = stream { stream } else { connect(&self.flow).await? };
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
        if self.flow.transport == Transport::Tls {
            // Its state is some kilobytes, which a plain connection should not pay for.
            return Box::pin(self.serve_securely(stream)).await;
        }
        let flow = Flow { connection: Some(self.id()), ..self.flow };
        self.connection.serve(stream.split(), flow, &self.table.limits, &self.table.arrivals).await
    }

    async fn serve_securely(&self, stream: TcpStream) -> io::Result<()> {
        let limits = &self.table.limits;
        let tls = limits.tls.as_ref().ok_or_else(|| io::Error::other("the settings give no certificate"))?;
        let name = self.name.as_ref().map(|name| ServerName::try_from(name.to_string()));
        let patience = if name.is_some() { HANDSHAKE_TIMEOUT } else { limits.message_time };
        let shaken = timeout(patience, tls.shake_hands(stream, name.transpose().map_err(io::Error::other)?)).await?;
        let (stream, certified) = shaken.inspect_err(|error| {
            if error.kind() == io::ErrorKind::InvalidData {
                self.table.warn(&self.flow, error);
            }
        })?;
        self.connection.is_stranger.update(|is_stranger| is_stranger && certified.is_none());
        let flow = Flow { connection: Some(ConnectionId { certified, ..self.id() }), ..self.flow };
        self.connection.serve(tokio::io::split(stream), flow, limits, &self.table.arrivals).await
    }

    fn id(&self) -> ConnectionId {
        ConnectionId { shard: self.table.shard, serial: self.serial, certified: None }
    }
}

/// Peers know us by address, so the connection comes from that of the listener.
async fn connect(flow: &Flow) -> io::Result<TcpStream> {
    let socket = if flow.remote.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.bind(SocketAddr::new(flow.local, 0))?;
    timeout(CONNECT_TIMEOUT, socket.connect(flow.remote)).await?
}
