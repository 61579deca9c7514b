//! The loop of one shard: receive, run timers, let actors work, send, and sleep when there is nothing to do.

use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::Sleep;

use super::Shard;
use super::actor::Stage;
use super::clock::Clock;
use super::relay::Relays;
use super::work::Mail;
use crate::sip::{Count, Discard, Flow, Frame, Outbox, Status, TransactionId};
use crate::transport::{self, Arrival, Sockets};

/// Inputs for each turn: one batch of sends. Between turns the sockets are read, so answers never pile up.
const INPUTS: usize = 64;
/// A flood is read faster than it is worked off. It then waits in our queue, where it is measured and put in order, and
/// not in the socket's, which drops emergencies like the rest.
const ARRIVALS: usize = 512;
const TIMERS: usize = 256;
const PARCELS: usize = 64;
/// Received messages that may be on their way to one shard. More are dropped, as a full socket would drop them.
const MAX_FORWARDED: usize = 65_536;
const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

pub enum Parcel {
    Mail(Vec<Mail>),
    /// Messages for connections that this shard holds.
    Writes(Outbox),
    Resolved(Arc<str>, Vec<IpAddr>),
    Ping(oneshot::Sender<()>),
    Visit(Box<dyn FnOnce(&mut Shard) + Send>),
    /// Asks, for when the shard next has no work, how many inputs it has taken.
    Drain(std::sync::mpsc::Sender<u64>),
    /// The stored state is back, so the sockets may be read.
    Open,
    /// A commit that actors wait for has ended.
    Committed,
}

pub struct Inbox {
    pub parcels: mpsc::UnboundedSender<Parcel>,
    pub forwarded: AtomicUsize,
}

impl Inbox {
    /// Returns how many received messages were dropped for want of room.
    pub fn post(&self, mut batch: Vec<Mail>) -> usize {
        let is_full = self.forwarded.load(Relaxed) >= MAX_FORWARDED;
        let dropped = if is_full { batch.extract_if(.., |mail| is_received(mail)).count() } else { 0 };
        self.forwarded.fetch_add(forwarded(&batch), Relaxed);
        // A shard is gone only when the server stops.
        let _ = self.parcels.send(Parcel::Mail(batch));
        dropped
    }
}

/// How far the start of the server has come.
#[derive(Default)]
pub struct Start {
    drains: Vec<std::sync::mpsc::Sender<u64>>,
    is_over: bool,
}

pub struct Pump {
    pub stage: Rc<Stage>,
    pub sockets: Sockets,
    pub relays: Relays,
    pub clock: Clock,
    pub inboxes: Arc<[Inbox]>,
    pub parcels: mpsc::UnboundedReceiver<Parcel>,
    pub start: Start,
}

impl Pump {
    pub async fn run(mut self) {
        let mut sleep = pin!(tokio::time::sleep(Duration::ZERO));
        let mut outbox = Outbox::default();
        loop {
            std::future::poll_fn(|cx| self.poll_input(cx, sleep.as_mut())).await;
            self.stage.dispatch(INPUTS).await;
            self.end_turn(&mut outbox);
            let failed = self.sockets.send(&mut outbox).await;
            outbox.clear();
            let is_busy = {
                let mut shard = self.stage.shard.borrow_mut();
                failed.iter().for_each(|&id| undeliverable(&mut shard, id));
                if !shard.has_work() {
                    self.start.drains.drain(..).for_each(|drain| _ = drain.send(shard.taken));
                }
                shard.has_work()
            };
            if is_busy || self.sockets.is_flooded() {
                // Only then does the runtime look at the sockets again, and run the tasks of connections.
                tokio::task::yield_now().await;
            }
        }
    }

    /// Takes in what has come. Ready if that, or anything else, needs a turn.
    fn poll_input(&mut self, cx: &mut Context<'_>, mut sleep: Pin<&mut Sleep>) -> Poll<()> {
        let shard = &mut *self.stage.shard.borrow_mut();
        let now = self.clock.now();
        shard.endpoint.advance(now);
        let mut received = 0;
        for _ in (0..ARRIVALS / INPUTS).filter(|_| self.start.is_over) {
            self.sockets.poll_receive(cx, |arrival| {
                received += 1;
                receive(shard, arrival);
            });
            if !self.sockets.is_flooded() || received >= ARRIVALS {
                break;
            }
        }
        let mut needs_turn = received > 0 || self.sockets.is_flooded();
        for _ in 0..PARCELS {
            let Poll::Ready(Some(parcel)) = self.parcels.poll_recv(cx) else { break };
            needs_turn = true;
            match parcel {
                Parcel::Mail(batch) => {
                    shard.catch_up();
                    self.inboxes[usize::from(shard.index)].forwarded.fetch_sub(forwarded(&batch), Relaxed);
                    batch.into_iter().for_each(|mail| shard.open(mail));
                }
                Parcel::Writes(writes) => {
                    self.sockets.write(&writes).into_iter().for_each(|id| undeliverable(shard, id))
                }
                Parcel::Resolved(name, addresses) => shard.endpoint.resolved(name, addresses),
                Parcel::Ping(pong) => drop(pong.send(())),
                Parcel::Visit(look) => look(shard),
                Parcel::Drain(drain) => self.start.drains.push(drain),
                Parcel::Open => self.start.is_over = true,
                Parcel::Committed => {}
            }
        }
        needs_turn |= shard.expire(TIMERS) > 0;
        let outbox = shard.endpoint.outbox();
        needs_turn |= !outbox.packets.is_empty() || !outbox.lookups.is_empty();
        if needs_turn || shard.has_work() || shard.has_mail() {
            return Poll::Ready(());
        }
        // Moving a timer can cost a system call, so one that is set too early is left to fire.
        let deadline = shard.next_deadline().into_iter().fold(now + LONGEST_SLEEP, Ord::min);
        let deadline = self.clock.instant(deadline).into();
        if sleep.is_elapsed() || deadline < sleep.deadline() {
            sleep.as_mut().reset(deadline);
        }
        sleep.poll(cx)
    }

    fn end_turn(&mut self, outbox: &mut Outbox) {
        let shard = &mut *self.stage.shard.borrow_mut();
        shard.end_turn();
        self.relays.tell(&mut shard.media);
        for (batch, inbox) in shard.mail.iter_mut().zip(&*self.inboxes).filter(|(batch, _)| !batch.is_empty()) {
            let dropped = inbox.post(std::mem::take(batch));
            (0..dropped).for_each(|_| shard.endpoint.tally().add(Count::Dropped(Discard::Overload)));
        }
        shard.send_frames();
        std::mem::swap(outbox, shard.endpoint.outbox());
        if shard.shared.taps.is_on() {
            shard.shared.taps.copy_outbox(outbox, self.clock.now());
        }
        if let Some(answers) = shard.shared.far_end.as_ref().and_then(|far_end| far_end.answer(outbox)) {
            let _ = self.inboxes[0].parcels.send(Parcel::Mail(vec![answers]));
        }
        for name in outbox.lookups.drain(..) {
            let parcels = self.inboxes[usize::from(shard.index)].parcels.clone();
            actix::spawn(async move {
                let addresses = transport::resolve(&name).await;
                let _ = parcels.send(Parcel::Resolved(name, addresses));
            });
        }
        self.hand_over_writes(shard.index, outbox);
    }

    fn hand_over_writes(&self, own: u8, outbox: &mut Outbox) {
        let holder = |flow: &Flow| flow.connection.map(|connection| connection.shard).filter(|&shard| shard != own);
        while let Some(shard) = outbox.packets.iter().find_map(|packet| holder(&packet.flow)) {
            let mut writes = Outbox::default();
            for packet in outbox.packets.extract_if(.., |packet| holder(&packet.flow) == Some(shard)) {
                writes.push(packet.flow, packet.transaction, |out| out.extend_from_slice(&outbox.bytes[packet.range]));
            }
            let _ = self.inboxes[usize::from(shard)].parcels.send(Parcel::Writes(writes));
        }
    }
}

fn forwarded(batch: &[Mail]) -> usize {
    batch.iter().filter(|mail| is_received(mail)).count()
}

fn is_received(mail: &Mail) -> bool {
    matches!(mail, Mail::Message(_) | Mail::Unread(..))
}

fn receive(shard: &mut Shard, arrival: Arrival) {
    if shard.shared.taps.is_on() {
        shard.shared.taps.copy_arrival(&arrival, shard.endpoint.now());
    }
    match arrival {
        Arrival::Frame(Frame::Message(bytes), flow) => shard.receive(bytes, flow),
        Arrival::Frame(Frame::Ping, flow) => {
            shard.endpoint.outbox().push(flow, None, |out| out.extend_from_slice(b"\r\n"))
        }
        Arrival::Frame(Frame::TooLarge(head), flow) => {
            shard.reject(head, flow, Status::TOO_LARGE, "the message is too large")
        }
        Arrival::Frame(Frame::Broken(head), flow) => {
            shard.reject(
                head,
                flow,
                Status::BAD_REQUEST,
                "the header fields have no end, or Content-Length is malformed",
            );
        }
        Arrival::Unsent(id) => undeliverable(shard, Some(id)),
    }
}

/// A response that cannot be sent has no transaction to tell.
fn undeliverable(shard: &mut Shard, request: Option<TransactionId>) {
    match request {
        Some(id) => shard.undeliverable(id),
        None => shard.endpoint.tally().add(Count::Dropped(Discard::Unreachable)),
    }
}
