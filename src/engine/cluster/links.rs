//! The links of a node: one TLS connection to each other node and one from it, all on a thread of their own.
//!
//! After a [`Greeting`] and a [`Welcome`], frames go one way, each after its length, and counts of them come back.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, PoisonError, RwLock, RwLockReadGuard};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, split};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::{Notify, Semaphore, watch};
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};

use super::outgoing::Outgoing;
use super::trust::Trust;
use super::view::{Care, Carrier, View};
use crate::partition::NodeId;

pub const HANDSHAKE_TIME: Duration = Duration::from_secs(2);
/// Connections whose far end has yet to prove that it is a node.
const MAX_STRANGERS: usize = 256;
/// Frames of one moment share an acknowledgement.
const ACKNOWLEDGEMENT_DELAY: Duration = Duration::from_millis(5);
const MAX_FRAME: u32 = 1 << 30;

/// The node that the links belong to.
pub trait Addressee: Send + Sync {
    fn receive(&self, from: NodeId, frame: &[u8]);
    /// Another node has said that `me` is no longer in the map.
    fn isolate(&self, me: NodeId);
}

pub struct Greeting {
    pub from: NodeId,
    pub to: NodeId,
    /// Of a map that has both.
    pub serial: u64,
}

pub enum Welcome {
    /// The number of the first frame that has not arrived.
    From(u64),
    NotYet,
    Expelled,
}

/// The count of its frames, and what ends its connection.
type Admitted = (Arc<AtomicU64>, watch::Receiver<()>);

struct Neighbour {
    outgoing: Arc<Outgoing>,
    task: AbortHandle,
    /// The frames that have come from it.
    received: Arc<AtomicU64>,
    /// Each value ends the connection from it that was there before, and so does the end of this.
    connection: watch::Sender<()>,
    since: Instant,
}

#[derive(Default)]
struct Neighbours {
    view: Arc<View>,
    by_id: BTreeMap<NodeId, Neighbour>,
}

pub struct Links {
    pub trust: Trust,
    own: std::sync::Weak<Self>,
    runtime: Handle,
    neighbours: RwLock<Neighbours>,
    addressee: OnceLock<std::sync::Weak<dyn Addressee>>,
    /// Mail has been lost, and only a new start in the cluster makes up for that.
    pub has_overflowed: AtomicBool,
    bytes_sent: AtomicU64,
}

impl Links {
    pub fn new(runtime: Handle) -> io::Result<Arc<Self>> {
        let (trust, (neighbours, addressee, has_overflowed, bytes_sent)) = (Trust::new()?, Default::default());
        Ok(Arc::new_cyclic(|own| Self {
            trust,
            own: own.clone(),
            runtime,
            neighbours,
            addressee,
            has_overflowed,
            bytes_sent,
        }))
    }

    /// Serves until the runtime ends, and keeps `addressee` for so long.
    pub fn listen(self: &Arc<Self>, listener: std::net::TcpListener, addressee: Arc<dyn Addressee>) -> io::Result<()> {
        let _inside = self.runtime.enter();
        let (listener, links) = (TcpListener::from_std(listener)?, self.clone());
        self.addressee.get_or_init(|| Arc::downgrade(&addressee));
        self.runtime.spawn(async move {
            let strangers = Arc::new(Semaphore::new(MAX_STRANGERS));
            loop {
                let Ok((stream, remote)) = listener.accept().await else {
                    sleep(HANDSHAKE_TIME / 20).await;
                    continue;
                };
                let Ok(place) = strangers.clone().try_acquire_owned() else { continue };
                let (links, addressee) = (links.clone(), addressee.clone());
                tokio::spawn(async move {
                    if let Err(error) = links.serve(stream, place, &*addressee).await {
                        tracing::debug!(%error, %remote, "a link from another node has ended");
                    }
                });
            }
        });
        Ok(())
    }

    /// For each other node, how long mail to it has waited with none acknowledged, or its first frame has not come. A
    /// node behind a firewall can tell only by the second.
    pub fn stalls(&self) -> Vec<(NodeId, Duration)> {
        let stall = |known: &Neighbour| match known.received.load(Relaxed) {
            0 => known.since.elapsed(),
            _ => known.outgoing.stalled_for(),
        };
        self.neighbours().by_id.iter().map(|(id, known)| (*id, stall(known))).collect()
    }

    pub fn serial(&self) -> u64 {
        self.neighbours().view.map.serial
    }

    pub fn hear_of_expulsion(&self, me: NodeId) {
        self.addressee.get().and_then(std::sync::Weak::upgrade).into_iter().for_each(|node| node.isolate(me));
    }

    async fn serve(&self, stream: TcpStream, place: impl Send, addressee: &dyn Addressee) -> io::Result<()> {
        let greet = async {
            let (mut stream, key) = self.trust.shake_hands(stream, false).await?;
            let greeting = Greeting::read(&mut stream).await?;
            let (welcome, admitted) = self.judge(&greeting, &key);
            welcome.write(&mut stream).await?;
            io::Result::Ok(admitted.map(|admitted| (stream, greeting.from, admitted)))
        };
        let Some((stream, from, (received, mut replaced))) = timeout(HANDSHAKE_TIME, greet).await?? else {
            return Ok(());
        };
        drop(place);
        let ((reader, mut writer), arrival) = (split(stream), Notify::new());
        let read = async {
            let mut reader = BufReader::with_capacity(64 << 10, reader);
            loop {
                let length = Some(reader.read_u32().await?).filter(|&length| length <= MAX_FRAME);
                let mut frame = vec![0; length.ok_or(io::ErrorKind::InvalidData)? as usize];
                reader.read_exact(&mut frame).await?;
                received.fetch_add(1, Relaxed);
                addressee.receive(from, &frame);
                arrival.notify_one();
            }
        };
        let acknowledge = async {
            loop {
                arrival.notified().await;
                sleep(ACKNOWLEDGEMENT_DELAY).await;
                writer.write_u64(received.load(Relaxed)).await?;
                writer.flush().await?;
            }
        };
        // No frame may be taken once a newer connection has been told how many there are.
        tokio::select! { biased; _ = replaced.changed() => Ok(()), outcome = acknowledge => outcome, outcome = read => outcome }
    }

    fn judge(&self, greeting: &Greeting, key: &str) -> (Welcome, Option<Admitted>) {
        let Neighbours { view, by_id } = &*self.neighbours();
        match by_id.get(&greeting.from).filter(|known| known.outgoing.to.key == key) {
            Some(known) if greeting.to == view.me => {
                known.connection.send_replace(());
                let admitted = (known.received.clone(), known.connection.subscribe());
                (Welcome::From(known.received.load(Relaxed)), Some(admitted))
            }
            None if view.is_member() && view.map.serial >= greeting.serial => (Welcome::Expelled, None),
            _ => (Welcome::NotYet, None),
        }
    }

    fn neighbours(&self) -> RwLockReadGuard<'_, Neighbours> {
        self.neighbours.read().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Carrier for Links {
    fn follow(&self, view: Arc<View>) {
        let Some(links) = self.own.upgrade() else { return };
        let neighbours = &mut *self.neighbours.write().unwrap_or_else(PoisonError::into_inner);
        neighbours.by_id.retain(|&id, _| view.me == neighbours.view.me && view.is_other(id));
        for node in view.others() {
            neighbours.by_id.entry(node.id).or_insert_with(|| {
                let outgoing = Arc::new(Outgoing::new(view.me, node.clone()));
                let task = self.runtime.spawn(outgoing.clone().run(links.clone())).abort_handle();
                let (connection, since) = (watch::Sender::new(()), Instant::now());
                Neighbour { outgoing, task, received: Arc::default(), connection, since }
            });
        }
        neighbours.view = view;
    }

    fn send(&self, to: NodeId, frame: Bytes, care: Care) {
        let by_id = &self.neighbours().by_id;
        let others = by_id.iter().filter(|(id, _)| **id != to).map(|(_, other)| &*other.outgoing);
        self.bytes_sent.fetch_add(frame.len() as u64, Relaxed);
        if by_id.get(&to).is_some_and(|known| !known.outgoing.push(frame, care, others)) {
            self.has_overflowed.store(true, Relaxed);
        }
    }

    fn backlog(&self) -> usize {
        self.neighbours().by_id.values().map(|known| known.outgoing.backlog()).sum()
    }

    fn bytes_sent(&self) -> u64 {
        self.bytes_sent.load(Relaxed)
    }
}

impl Drop for Neighbour {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Greeting {
    pub async fn write(&self, stream: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        stream.write_all(&[&[self.from, self.to][..], &self.serial.to_be_bytes()].concat()).await?;
        stream.flush().await
    }

    async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        Ok(Self { from: stream.read_u8().await?, to: stream.read_u8().await?, serial: stream.read_u64().await? })
    }
}

impl Welcome {
    async fn write(&self, stream: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        let (kind, next) = match *self {
            Self::From(next) => (0, next),
            Self::NotYet => (1, 0),
            Self::Expelled => (2, 0),
        };
        stream.write_all(&[&[kind][..], &next.to_be_bytes()].concat()).await?;
        stream.flush().await
    }

    pub async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        Ok(match (stream.read_u8().await?, stream.read_u64().await?) {
            (0, next) => Self::From(next),
            (2, _) => Self::Expelled,
            _ => Self::NotYet,
        })
    }
}
