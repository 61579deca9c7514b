//! The media threads. Each drives one [`Plane`] with sockets of its own, so that neither a fan-out nor a flood of voice
//! can hold up the other, and a grant and the first packet that it permits cannot pass each other.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use mio::{Poll, Waker};

use super::Shared;
use super::clock::Clock;
use super::media_meters::MediaMeters;
use crate::identity::Identity;
use crate::mcptt::ActorKey;
use crate::mcptt::call::media::{FloorReport, MediaEvent, MediaPolicy};
use crate::media::{Count, Discard, Plane};
use crate::transport::{self, MediaReader, MediaWriter, Sets};

/// What is sent without waiting for the end of a batch.
const MAX_UNSENT: usize = 1024;
const TIMERS: usize = 256;

type Events = Vec<(Identity, MediaEvent)>;

/// The sockets of each thread, before there are threads.
pub struct BoundRelays(Vec<(Sets, Poll, Waker)>);

/// The way to the threads. Its queues have no bound of their own: a thread empties its queue before it reads a packet,
/// and an event costs it less than the request behind it has cost a shard.
#[derive(Clone)]
pub struct Relays {
    shared: Arc<Shared>,
    inboxes: Arc<[(mpsc::Sender<Events>, Waker)]>,
}

/// Dropping this stops them.
pub struct RelayThreads {
    pub relays: Relays,
    is_stopping: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl BoundRelays {
    pub fn bind(policy: &mut MediaPolicy) -> io::Result<Self> {
        let threads = if policy.is_relayed { transport::bind_media(policy)? } else { Vec::new() };
        let watched = |sets| MediaReader::watch(&sets).map(|(poll, waker)| (sets, poll, waker));
        threads.into_iter().map(watched).collect::<Result<_, _>>().map(Self)
    }

    /// `report` takes what is for a session.
    pub fn start(
        self,
        shared: &Arc<Shared>,
        clock: Clock,
        report: impl Fn(Identity, FloorReport) + Clone + Send + 'static,
    ) -> io::Result<RelayThreads> {
        let (is_stopping, mut inboxes, mut threads) = (Arc::new(AtomicBool::new(false)), Vec::new(), Vec::new());
        for (sets, poll, waker) in self.0 {
            let ((sender, events), shared, is_stopping, report) =
                (mpsc::channel(), shared.clone(), is_stopping.clone(), report.clone());
            inboxes.push((sender, waker));
            threads.push(std::thread::Builder::new().name("mcpttd-media".into()).spawn(move || {
                let (plane, meters) = (Plane::new(&shared.media, clock.now()), MediaMeters::new(&shared.recorder));
                let reader = MediaReader::new(poll, &sets);
                Relay { plane, meters, writer: MediaWriter::default(), clock }.run(
                    &sets,
                    reader,
                    &events,
                    &is_stopping,
                    report,
                );
            })?);
        }
        Ok(RelayThreads { relays: Relays { shared: shared.clone(), inboxes: inboxes.into() }, is_stopping, threads })
    }
}

impl Relays {
    /// Hands over a shard's events. Call this before the messages of the same turn are sent.
    pub fn tell(&self, events: &mut Vec<(ActorKey, MediaEvent)>) {
        let ports = &self.shared.media.ports;
        while let Some(thread) = events.first().map(|(owner, _)| ports.thread_of(owner.id())) {
            let own = events.extract_if(.., |(owner, _)| ports.thread_of(owner.id()) == thread);
            let batch = own.map(|(owner, event)| (owner.id().clone(), event)).collect();
            // A thread is gone only when the server stops.
            if let Some((sender, waker)) = self.inboxes.get(thread) {
                let _ = (sender.send(batch), waker.wake());
            }
        }
    }
}

impl Drop for RelayThreads {
    fn drop(&mut self) {
        self.is_stopping.store(true, Relaxed);
        self.relays.inboxes.iter().for_each(|(_, waker)| drop(waker.wake()));
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

struct Relay {
    plane: Plane,
    meters: MediaMeters,
    writer: MediaWriter,
    clock: Clock,
}

impl Relay {
    fn run(
        mut self,
        sets: &Sets,
        mut reader: MediaReader,
        events: &mpsc::Receiver<Events>,
        is_stopping: &AtomicBool,
        report: impl Fn(Identity, FloorReport),
    ) {
        while !is_stopping.load(Relaxed) {
            let ready = reader.wait(self.plane.deadline().map(|deadline| deadline - self.clock.now()));
            self.plane.advance(self.clock.now());
            for _ in 0..ready.max(1) {
                // The first packet of a leg may follow its event at once.
                events.try_iter().flatten().for_each(|(owner, event)| self.plane.handle(owner, event));
                reader.read_next(sets, |port, stream, from, datagram| {
                    self.plane.receive(port, stream, from, datagram);
                    (self.plane.out.datagrams.len() >= MAX_UNSENT).then(|| self.flush(sets));
                });
                self.flush(sets);
            }
            self.plane.advance(self.clock.now());
            (0..TIMERS).all(|_| self.plane.expire());
            self.flush(sets);
            self.plane.out.reports.drain(..).for_each(|(session, news)| report(session, news));
            self.meters.publish(&mut self.plane.out);
        }
    }

    fn flush(&mut self, sets: &Sets) {
        let out = &mut self.plane.out;
        let unsent = self.writer.send(sets, &out.bytes, &out.datagrams);
        (unsent > 0).then(|| out.add(Count::Dropped(Discard::Unsent), unsent));
        out.clear_datagrams();
        if !out.grants.is_empty() {
            self.meters.note_grants(out, self.clock.now());
        }
    }
}
