//! The floor under every server: a loop that copies a request's body into N datagrams, or into a stream, and reads the
//! answers without looking at them. For a call it also sends each ACK and BYE. It has the same batching, offload and window
//! as mcpttd, and does nothing else.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use foldhash::HashMap;
use mcpttd::unstable::sip::{Message, Method, Piece, Reply, Status, Transport, Uri, method_name};
use memchr::memmem::Finder;

use crate::population::user_number;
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
            Loop::new(link).serve(&own)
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

/// The URI of a request that the bare loop at `address` is to copy to `users`.
pub fn uri(address: SocketAddr, users: Range<u32>) -> String {
    format!("sip:{}-{}@{address}", users.start, users.end)
}

/// Copies that have yet to be sent.
struct Order {
    peer: SocketAddr,
    method: Method,
    tail: Vec<u8>,
    users: Range<u32>,
}

struct Loop {
    link: Box<dyn link::Link>,
    orders: VecDeque<Order>,
    /// Where each member that has answered an INVITE takes its BYE.
    contacts: HashMap<u32, Bytes>,
    contact_field: Finder<'static>,
    acknowledgement: Vec<u8>,
    message: Vec<u8>,
    serial: u64,
    unanswered: u32,
}

impl Loop {
    fn new(link: Box<dyn link::Link>) -> Self {
        let (orders, contacts, message, serial, unanswered) = Default::default();
        let (contact_field, acknowledgement) = (Finder::new("Contact: <"), tail(Method::Ack, b""));
        Self { link, orders, contacts, contact_field, acknowledgement, message, serial, unanswered }
    }

    fn serve(mut self, shared: &Shared) -> Result<()> {
        let (window, mut inbox) =
            (if self.link.transport().is_reliable() { STREAM_WINDOW } else { WINDOW }, Vec::new());
        while !shared.is_stopping.load(Relaxed) {
            self.link.receive(&mut inbox)?;
            if inbox.is_empty() && (self.orders.is_empty() || self.unanswered >= window) {
                self.orders.is_empty().then(|| shared.nanoseconds.store(cpu::of_thread().as_nanos() as u64, Relaxed));
                self.link.wait(PATIENCE)?;
                self.link.receive(&mut inbox)?;
                self.unanswered = if inbox.is_empty() { 0 } else { self.unanswered };
            }
            for (peer, bytes) in inbox.drain(..) {
                match bytes.starts_with(b"SIP/") {
                    true => self.take_answer(peer, &bytes),
                    false => self.take_order(peer, &Message::parse(bytes)?)?,
                }
            }
            self.copy(window.saturating_sub(self.unanswered).min(BATCH));
            self.link.flush()?;
        }
        Ok(())
    }

    /// Only the answer to an INVITE has a body, and only its Contact is read.
    fn take_answer(&mut self, peer: SocketAddr, answer: &Bytes) {
        self.unanswered = self.unanswered.saturating_sub(1);
        let field = (!answer.ends_with(b"\r\n\r\n")).then(|| self.contact_field.find(answer)).flatten();
        let Some(start) = field.map(|field| field + self.contact_field.needle().len()) else { return };
        let contact = answer.slice(start..start + memchr::memchr(b'>', &answer[start..]).unwrap_or(0));
        self.serial += 1;
        put_request(&mut self.message, Method::Ack, |out| contact.put(out), self.serial, &self.acknowledgement);
        self.link.queue(peer, &self.message);
        self.contacts.extend(str::from_utf8(&contact).ok().and_then(user_number).map(|user| (user, contact.clone())));
    }

    fn take_order(&mut self, peer: SocketAddr, request: &Message) -> Result<()> {
        let Some(method) = request.method().filter(|&method| method != Method::Ack) else { return Ok(()) };
        let range = Uri::parse(request.request_uri()).and_then(|uri| uri.user.split_once('-'));
        let (first, end) = range.context("a request names no users")?;
        self.orders.push_back(Order {
            peer,
            method,
            tail: tail(method, request.body()),
            users: first.parse()?..end.parse()?,
        });
        // The caller's BYE then names the same users.
        let reply = Reply::new(Status::OK).header("Contact", &*format!("<{}>", request.request_uri()));
        self.message.clear();
        put_response(&mut self.message, request, &reply);
        self.link.queue(peer, &self.message);
        Ok(())
    }

    fn copy(&mut self, room: u32) {
        let Some(Order { peer, method, tail, users }) = self.orders.front_mut() else { return };
        for user in users.take(room as usize) {
            (self.serial, self.unanswered) = (self.serial + 1, self.unanswered + 1);
            let target = |out: &mut Vec<u8>| match self.contacts.remove(&user) {
                Some(contact) => contact.put(out),
                None => {
                    "sip:u".put(out);
                    user.put(out);
                    "@load.example".put(out);
                }
            };
            put_request(&mut self.message, *method, target, self.serial, tail);
            self.link.queue(*peer, &self.message);
        }
        self.orders.pop_front_if(|order| order.users.is_empty());
    }
}

/// All that follows the branch.
fn tail(method: Method, body: &[u8]) -> Vec<u8> {
    let fields = "\r\nFrom: <sip:bare@load.example>;tag=1\r\nTo: <sip:user@load.example>\r\nCall-ID: 1\r\nCSeq: 1";
    [format!("{fields} {method}\r\nContent-Length: {}\r\n\r\n", body.len()).as_bytes(), body].concat()
}

fn put_request(out: &mut Vec<u8>, method: Method, target: impl FnOnce(&mut Vec<u8>), serial: u64, tail: &[u8]) {
    out.clear();
    method_name(method).put(out);
    out.push(b' ');
    target(out);
    " SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.1;branch=z9hG4bK".put(out);
    (serial + (1 << 40)).put(out);
    tail.put(out);
}
