//! The TCP connections of a shard: those that it accepted, and those that it opened.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use foldhash::HashMap;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::mpsc;

use super::Arrival;
use super::connection::Connection;
use crate::sip::{ConnectionId, Flow, Packet, Transport};

/// Frames that may wait for the shard. When there are this many, connections are not read.
const MAX_ARRIVALS: usize = 1024;
const ARRIVALS_PER_TURN: usize = 256;
/// A firewall may swallow the attempt, and a large request must then still have time to go by UDP.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Debug)]
pub struct StreamLimits {
    pub connections: usize,
    pub message_size: usize,
}

struct Table {
    shard: u8,
    limits: StreamLimits,
    next_serial: Cell<u32>,
    by_serial: RefCell<HashMap<u32, Rc<Connection>>>,
    by_remote: RefCell<HashMap<SocketAddr, Rc<Connection>>>,
    arrivals: mpsc::Sender<Arrival>,
}

pub struct Streams {
    table: Rc<Table>,
    arrivals: mpsc::Receiver<Arrival>,
    taken: Vec<Arrival>,
}

impl Streams {
    pub fn new(shard: u8, limits: StreamLimits) -> Self {
        let (sender, arrivals) = mpsc::channel(MAX_ARRIVALS);
        let (next_serial, by_serial, by_remote) = Default::default();
        Self {
            table: Rc::new(Table { shard, limits, next_serial, by_serial, by_remote, arrivals: sender }),
            arrivals,
            taken: Vec::new(),
        }
    }

    pub fn listen(&self, listener: u8, socket: std::net::TcpListener) -> io::Result<()> {
        let (socket, table) = (TcpListener::from_std(socket)?, self.table.clone());
        tokio::task::spawn_local(async move {
            loop {
                match socket.accept().await.and_then(|(stream, remote)| Ok((stream.local_addr()?.ip(), stream, remote)))
                {
                    Ok((local, stream, remote)) => {
                        table.open(
                            Flow { transport: Transport::Tcp, listener, local, remote, connection: None },
                            Some(stream),
                        );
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
    pub fn write(&self, packet: &Packet, bytes: &[u8]) -> bool {
        let (table, flow) = (&self.table, packet.flow);
        let known = flow.connection.and_then(|id| table.by_serial.borrow().get(&id.serial).cloned());
        let connection = match known {
            Some(connection) => Some(connection),
            // The transaction knows where else its peer can be reached.
            None if flow.connection.is_some() && packet.transaction.is_some() => None,
            None => {
                let open = table.by_remote.borrow().get(&flow.remote).cloned();
                open.or_else(|| table.open(flow, None))
            }
        };
        connection.is_some_and(|connection| connection.queue(bytes, packet.transaction))
    }
}

impl Table {
    /// Serves `stream`, or else a new connection along `flow`.
    fn open(self: &Rc<Self>, flow: Flow, stream: Option<TcpStream>) -> Option<Rc<Connection>> {
        if self.by_serial.borrow().len() >= self.limits.connections {
            tracing::debug!(peer = %flow.remote, "too many connections");
            return None;
        }
        let serial = self.next_serial.replace(self.next_serial.get().wrapping_add(1));
        let flow = Flow { connection: Some(ConnectionId { shard: self.shard, serial, certified: None }), ..flow };
        let connection = Rc::new(Connection::new(flow));
        self.by_serial.borrow_mut().insert(serial, connection.clone());
        self.by_remote.borrow_mut().insert(flow.remote, connection.clone());
        tokio::task::spawn_local(self.clone().serve(serial, connection.clone(), stream));
        Some(connection)
    }

    async fn serve(self: Rc<Self>, serial: u32, connection: Rc<Connection>, stream: Option<TcpStream>) {
        let remote = connection.flow.remote;
        let served = async {
            let stream = if let Some(stream) = stream { stream } else { connect(&connection.flow).await? };
            connection.serve(stream, self.limits.message_size, &self.arrivals).await
        };
        if let Err(error) = served.await {
            tracing::debug!(%error, peer = %remote, "a connection failed");
        }
        self.by_serial.borrow_mut().remove(&serial);
        if self.by_remote.borrow().get(&remote).is_some_and(|newest| Rc::ptr_eq(newest, &connection)) {
            self.by_remote.borrow_mut().remove(&remote);
        }
        for id in connection.take_unsent() {
            let _ = self.arrivals.send(Arrival::Unsent(id)).await;
        }
    }
}

/// Peers know us by address, so the connection comes from that of the listener.
async fn connect(flow: &Flow) -> io::Result<TcpStream> {
    let socket = if flow.remote.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.bind(SocketAddr::new(flow.local, 0))?;
    tokio::time::timeout(CONNECT_TIMEOUT, socket.connect(flow.remote)).await?
}
