//! The link to one other node. It keeps each frame until that is acknowledged, so a broken connection loses none.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufWriter, split};
use tokio::net::TcpStream;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::links::{Greeting, HANDSHAKE_TIME, Links, Welcome};
use super::map::Node;
use super::view::Care;
use crate::partition::NodeId;

/// Beyond this, expendable frames are dropped.
const BEHIND: usize = 8 << 20;
/// Beyond this the link is given up, and with it this node's place in the cluster.
const MAX_BACKLOG: usize = 512 << 20;
const RECONNECT: Duration = Duration::from_millis(50);
/// A connection that has frames outstanding and acknowledges none for this long is replaced.
const SILENCE: Duration = Duration::from_secs(5);

/// So many frames of another link must be acknowledged first.
type Wait = (watch::Receiver<u64>, u64);

#[derive(Default)]
struct Queue {
    frames: VecDeque<(Bytes, Vec<Wait>)>,
    /// The number of the first.
    first: u64,
    bytes: usize,
    /// Since when frames have waited with none acknowledged.
    stalled: Option<Instant>,
}

pub struct Outgoing {
    pub to: Node,
    from: NodeId,
    queue: Mutex<Queue>,
    arrival: Notify,
    acknowledged: watch::Sender<u64>,
}

impl Outgoing {
    pub fn new(from: NodeId, to: Node) -> Self {
        Self { to, from, queue: Mutex::default(), arrival: Notify::new(), acknowledged: watch::Sender::new(0) }
    }

    /// Returns whether there was room.
    pub fn push<'a>(&self, frame: Bytes, care: Care, others: impl Iterator<Item = &'a Self>) -> bool {
        let waits =
            others.filter(|_| care == Care::Last).map(|other| (other.acknowledged.subscribe(), other.queue().end()));
        let (waits, mut queue) = (waits.collect(), self.queue());
        if queue.bytes >= if care == Care::Expendable { BEHIND } else { MAX_BACKLOG } {
            return care == Care::Expendable;
        }
        queue.bytes += frame.len();
        queue.stalled.get_or_insert_with(Instant::now);
        queue.frames.push_back((frame, waits));
        self.arrival.notify_one();
        true
    }

    pub fn backlog(&self) -> usize {
        self.queue().bytes
    }

    pub fn stalled_for(&self) -> Duration {
        self.queue().stalled.map_or(Duration::ZERO, |since| since.elapsed())
    }

    pub async fn run(self: Arc<Self>, links: Arc<Links>) {
        let mut has_complained = false;
        loop {
            let outcome = self.connect(&links).await;
            let is_lasting = self.stalled_for() > HANDSHAKE_TIME / 2;
            if let Err(error) = outcome
                && is_lasting
                && !has_complained
            {
                tracing::warn!(%error, node = self.to.name, "another node is out of reach");
            }
            has_complained = is_lasting;
            sleep(RECONNECT).await;
        }
    }

    async fn connect(&self, links: &Links) -> io::Result<()> {
        let greet = async {
            let (mut stream, key) = links.trust.shake_hands(TcpStream::connect(self.to.address).await?, true).await?;
            (key == self.to.key).then_some(()).ok_or_else(|| io::Error::other("a stranger is at its address"))?;
            Greeting { from: self.from, to: self.to.id, serial: links.serial() }.write(&mut stream).await?;
            io::Result::Ok((Welcome::read(&mut stream).await?, stream))
        };
        let (mut next, stream) = match timeout(HANDSHAKE_TIME, greet).await?? {
            (Welcome::From(next), stream) => (next, stream),
            (Welcome::NotYet, _) => return Ok(()),
            (Welcome::Expelled, _) => {
                links.hear_of_expulsion(self.from);
                return Ok(());
            }
        };
        self.acknowledge(next);
        let (mut reader, writer) = split(stream);
        let mut writer = BufWriter::new(writer);
        let write = async {
            loop {
                let Some((frame, waits)) = self.queue().get(next) else {
                    writer.flush().await?;
                    self.arrival.notified().await;
                    continue;
                };
                for (mut acknowledged, count) in waits {
                    writer.flush().await?;
                    // The other link may end first, with its node.
                    _ = acknowledged.wait_for(|&known| known >= count).await;
                }
                writer.write_u32(frame.len() as u32).await?;
                writer.write_all(&frame).await?;
                next += 1;
            }
        };
        let read = async {
            loop {
                self.acknowledge(reader.read_u64().await?);
            }
        };
        let watch = async {
            loop {
                let (before, was_waiting) = (*self.acknowledged.borrow(), self.backlog() > 0);
                sleep(SILENCE).await;
                if was_waiting && *self.acknowledged.borrow() == before {
                    return Err(io::ErrorKind::TimedOut.into());
                }
            }
        };
        tokio::select! { outcome = write => outcome, outcome = read => outcome, outcome = watch => outcome }
    }

    fn acknowledge(&self, count: u64) {
        let mut queue = self.queue();
        while queue.first < count
            && let Some((frame, _)) = queue.frames.pop_front()
        {
            (queue.first, queue.bytes) = (queue.first + 1, queue.bytes - frame.len());
            queue.stalled = (!queue.frames.is_empty()).then(Instant::now);
        }
        self.acknowledged.send_replace(queue.first);
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Queue {
    fn end(&self) -> u64 {
        self.first + self.frames.len() as u64
    }

    fn get(&self, number: u64) -> Option<(Bytes, Vec<Wait>)> {
        self.frames.get(number.checked_sub(self.first)? as usize).cloned()
    }
}
