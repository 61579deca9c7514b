//! One connection, with a queue of its own so that a peer that stops reading delays nobody else.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::{Pin, pin};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, sleep, timeout};

use super::limits::{Loan, Pool};
use super::{Arrival, StreamLimits};
use crate::sip::{Flow, Frame, Framer, TRANSACTION_TIMEOUT, TransactionId};

/// Room for the notices of a large regroup, towards a core that is briefly slow.
const MAX_QUEUED: usize = 32 << 20;
const KEPT_CAPACITY: usize = 256 * 1024;
const READ_SIZE: usize = 16 * 1024;
/// Those that are handed to the shard at once.
const FRAMES: usize = 64;
/// How long answers may still be written after the peer has sent its last.
const LINGER: Duration = Duration::from_millis(500);

#[derive(Default)]
struct Queue {
    bytes: BytesMut,
    written: usize,
    /// Requests, each with the count of bytes at which it is whole.
    requests: VecDeque<(usize, TransactionId)>,
}

pub struct Connection {
    /// A stranger's buffers count against the pool. A certificate that we know ends that.
    pub is_stranger: Cell<bool>,
    queue: RefCell<Queue>,
    has_queued: Notify,
    unread: Loan,
    unwritten: Loan,
}

impl Connection {
    pub fn new(is_stranger: bool, pool: &Pool) -> Self {
        let (queue, has_queued) = Default::default();
        Self { is_stranger: is_stranger.into(), queue, has_queued, unread: Loan::new(pool), unwritten: Loan::new(pool) }
    }

    /// Returns whether there was room.
    pub fn queue(&self, bytes: &[u8], request: Option<TransactionId>) -> bool {
        let mut queue = self.queue.borrow_mut();
        let size = queue.bytes.len() + bytes.len();
        if size > MAX_QUEUED && !queue.bytes.is_empty() || !self.may_hold(&self.unwritten, size) {
            return false;
        } else if queue.bytes.is_empty() {
            self.has_queued.notify_one();
        }
        queue.bytes.extend_from_slice(bytes);
        let end = queue.written + size;
        queue.requests.extend(request.map(|id| (end, id)));
        true
    }

    fn may_hold(&self, loan: &Loan, size: usize) -> bool {
        loan.covers(if self.is_stranger.get() { size } else { 0 })
    }

    pub fn take_unsent(&self) -> impl Iterator<Item = TransactionId> + use<> {
        self.queue.take().requests.into_iter().map(|(_, id)| id)
    }

    pub async fn serve(
        &self,
        (reader, mut writer): (impl AsyncRead + Unpin, impl AsyncWrite + Unpin),
        flow: Flow,
        limits: &StreamLimits,
        arrivals: &mpsc::Sender<Arrival>,
    ) -> io::Result<()> {
        let result = tokio::select! {
            result = self.read(reader, flow, limits, arrivals) => result,
            result = self.write(&mut writer) => result,
        };
        // TLS has a closing message, by which the peer knows that nothing was cut off. It goes at once or not at all.
        let _ = timeout(Duration::ZERO, writer.shutdown()).await;
        result
    }

    async fn read(
        &self,
        mut reader: impl AsyncRead + Unpin,
        flow: Flow,
        limits: &StreamLimits,
        arrivals: &mpsc::Sender<Arrival>,
    ) -> io::Result<()> {
        let (mut framer, mut is_idle, mut is_open) = (Framer::new(limits.message_size), false, true);
        let mut patience = pin!(sleep(limits.message_time));
        while is_open {
            framer.buffer().reserve(READ_SIZE);
            is_open = tokio::select! {
                biased;
                read = reader.read_buf(framer.buffer()) => match read {
                    // Many peers close without the closing message of TLS. Content-Length shows what is whole.
                    Err(error) if error.kind() == ErrorKind::UnexpectedEof => false,
                    read => read? > 0,
                },
                () = &mut patience => {
                    let limit = if is_idle { "limits.idle_time" } else { "limits.message_time" };
                    return Err(io::Error::new(ErrorKind::TimedOut, format!("{limit} is reached")));
                }
            };
            let (held, mut has_framed) = (framer.buffer().len(), false);
            loop {
                let frames: Vec<_> = std::iter::from_fn(|| framer.next_frame()).take(FRAMES).collect();
                let Some(last) = frames.last() else { break };
                (has_framed, is_open) = (true, is_open && !matches!(last, Frame::Broken(_)));
                let places = arrivals.reserve_many(frames.len()).await;
                let places = places.map_err(|_| io::Error::other("the shard has stopped"))?;
                places.zip(frames).for_each(|(place, frame)| place.send(Arrival::Frame(frame, flow)));
            }
            if has_framed && held > KEPT_CAPACITY {
                *framer.buffer() = framer.buffer()[..].into();
            }
            if !self.may_hold(&self.unread, framer.buffer().len()) {
                return Err(io::Error::other("strangers hold too many unfinished messages"));
            }
            // More bytes of the same message buy no more time.
            if has_framed || is_idle {
                is_idle = !framer.is_mid_message();
                patience.as_mut().reset(Instant::now() + if is_idle { limits.idle_time } else { limits.message_time });
            }
        }
        // Closing with bytes unread would reset the connection, and the peer might lose our last answer.
        let _ = timeout(LINGER, async {
            while reader.read_buf(framer.buffer()).await.is_ok_and(|count| count > 0) {
                framer.buffer().clear();
            }
            std::future::pending::<()>().await;
        })
        .await;
        Ok(())
    }

    /// Whatever a turn of the shard has queued goes out in one write.
    async fn write(&self, mut writer: impl AsyncWrite + Unpin) -> io::Result<()> {
        loop {
            while self.queue.borrow().bytes.is_empty() {
                timeout(TRANSACTION_TIMEOUT, writer.flush()).await??;
                self.has_queued.notified().await;
            }
            let write = poll_fn(|cx| Pin::new(&mut writer).poll_write(cx, &self.queue.borrow().bytes));
            let count = timeout(TRANSACTION_TIMEOUT, write).await??;
            if count == 0 {
                return Err(ErrorKind::WriteZero.into());
            }
            let queue = &mut *self.queue.borrow_mut();
            queue.bytes.advance(count);
            queue.written += count;
            while queue.requests.pop_front_if(|(end, _)| *end <= queue.written).is_some() {}
            self.may_hold(&self.unwritten, queue.bytes.len());
            if queue.bytes.is_empty() && queue.bytes.try_reclaim(KEPT_CAPACITY + 1) {
                queue.bytes = BytesMut::new();
            }
        }
    }
}
