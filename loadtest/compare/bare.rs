//! The floor under every server: a loop that copies a request's body into N datagrams, or into a stream, and reads the
//! answers without looking at them. It has the same batching, offload and window as mcpttd, and does nothing else.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use mcpttd::unstable::sip::{Message, Piece, Reply, Status, Transport, Uri};

use crate::request::put_response;
use crate::{cpu, link};

const BATCH: u32 = 64;
const WINDOW: u32 = 128;
const STREAM_WINDOW: u32 = 1024;
/// Answers that take longer are taken for lost.
const PATIENCE: Duration = Duration::from_millis(100);

#[derive(Default)]
struct Shared {
    is_stopping: AtomicBool,
    nanoseconds: AtomicU64,
}

pub struct Bare {
    pub address: SocketAddr,
    shared: Arc<Shared>,
    thread: Option<JoinHandle<Result<()>>>,
}

impl Bare {
    pub fn start(transport: Transport, core: usize) -> Result<Self> {
        let (shared, (report, started)) = (Arc::<Shared>::default(), mpsc::channel());
        let own = shared.clone();
        let thread = std::thread::spawn(move || {
            cpu::pin(core)?;
            let link = link::listen(transport)?;
            report.send(link.local())?;
            serve(link, &own)
        });
        Ok(Self { address: started.recv().context("the bare loop did not start")?, shared, thread: Some(thread) })
    }

    pub fn cpu(&self) -> Duration {
        Duration::from_nanos(self.shared.nanoseconds.load(Relaxed))
    }
}

impl Drop for Bare {
    fn drop(&mut self) {
        self.shared.is_stopping.store(true, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

/// A request to `sip:N@…` asks for N copies.
fn serve(mut link: Box<dyn link::Link>, shared: &Shared) -> Result<()> {
    let window = if link.transport().is_reliable() { STREAM_WINDOW } else { WINDOW };
    let (mut inbox, mut message, mut serial, mut unanswered) = (Vec::new(), Vec::new(), 0_u64, 0_u32);
    let mut orders = std::collections::VecDeque::<(SocketAddr, Bytes, std::ops::Range<u32>)>::new();
    while !shared.is_stopping.load(Relaxed) {
        link.receive(&mut inbox)?;
        if inbox.is_empty() && (orders.is_empty() || unanswered >= window) {
            orders.is_empty().then(|| shared.nanoseconds.store(cpu::of_thread().as_nanos() as u64, Relaxed));
            link.wait(PATIENCE)?;
            link.receive(&mut inbox)?;
            unanswered = if inbox.is_empty() { 0 } else { unanswered };
        }
        for (peer, bytes) in inbox.drain(..) {
            if bytes.starts_with(b"SIP/") {
                unanswered = unanswered.saturating_sub(1);
                continue;
            }
            let request = Message::parse(bytes)?;
            message.clear();
            put_response(&mut message, &request, &Reply::new(Status::OK));
            link.queue(peer, &message);
            let copies = Uri::parse(request.request_uri()).and_then(|uri| uri.user.parse().ok()).unwrap_or(0);
            let fields = "\r\nFrom: <sip:bare@load.example>;tag=1\r\nTo: <sip:user@load.example>\r\nCall-ID: 1\r\nCSeq: 1 MESSAGE";
            let tail = format!("{fields}\r\nContent-Length: {}\r\n\r\n", request.body().len());
            orders.push_back((peer, [tail.as_bytes(), request.body()].concat().into(), 0..copies));
        }
        if let Some((peer, tail, users)) = orders.front_mut() {
            for user in users.take(window.saturating_sub(unanswered).min(BATCH) as usize) {
                (serial, unanswered) = (serial + 1, unanswered + 1);
                message.clear();
                "MESSAGE sip:u".put(&mut message);
                user.put(&mut message);
                "@load.example SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.1;branch=z9hG4bK".put(&mut message);
                (serial + (1 << 40)).put(&mut message);
                tail.put(&mut message);
                link.queue(*peer, &message);
            }
            orders.pop_front_if(|(.., users)| users.start == users.end);
        }
        link.flush()?;
    }
    Ok(())
}
