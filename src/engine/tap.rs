//! Live traces: copies of the SIP messages about one subject, taken at the sockets.
//!
//! With no trace on, a shard pays one relaxed load for each message that it receives, and each batch that it sends.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use foldhash::HashSet;
use memchr::memmem::{self, Finder};
use tokio::sync::Notify;

use super::Health;
use crate::identity::Identity;
use crate::sip::{Direction, Flow, Frame, Listener, Outbox};
use crate::time::Time;
use crate::transport::Arrival;

pub const MAX_TRACES: usize = 4;
/// Bytes that may wait for the reader of one trace. Further messages are counted as lost.
const MAX_WAITING: usize = 16 << 20;
/// What is kept of one message. It fits a datagram of a capture file.
const MAX_COPY: usize = 65_000;
/// A trace follows between this many Call-IDs and twice as many, and forgets those that have been silent longest.
const FOLLOWED: usize = 32_768;

pub enum Subject {
    /// Messages whose start line or header fields have one of these identities, and all with the same Call-ID.
    Party(Vec<Identity>),
    /// The same, but the bodies count too.
    Topic(Identity),
    CallId(String),
}

pub struct Capture {
    pub time: Time,
    pub direction: Direction,
    pub flow: Flow,
    pub bytes: Vec<u8>,
}

#[derive(Default)]
pub struct Taps {
    is_on: AtomicBool,
    taps: Mutex<Vec<Tap>>,
}

struct Tap {
    reader: Arc<Notify>,
    call_id: Option<Box<[u8]>>,
    names: Vec<Finder<'static>>,
    reads_bodies: bool,
    /// The hashes of Call-IDs, in a newer generation and an older.
    followed: [HashSet<u64>; 2],
    waiting: Vec<Capture>,
    waiting_bytes: usize,
    lost: u64,
}

/// A trace is on for as long as this lives.
pub struct Trace {
    taps: Arc<Taps>,
    reader: Arc<Notify>,
}

impl Health {
    pub fn listeners(&self) -> &[Listener] {
        &self.shared.tuning.listeners
    }

    /// None if [`MAX_TRACES`] are on.
    pub fn trace(&self, subject: Subject) -> Option<Trace> {
        self.shared.taps.open(subject)
    }
}

impl Taps {
    fn open(self: &Arc<Self>, subject: Subject) -> Option<Trace> {
        let (mut taps, tap) = (self.lock(), Tap::new(subject));
        let reader = tap.reader.clone();
        (taps.len() < MAX_TRACES).then(|| {
            taps.push(tap);
            self.is_on.store(true, Relaxed);
            Trace { taps: self.clone(), reader }
        })
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    #[cold]
    pub fn copy_outbox(&self, outbox: &Outbox, time: Time) {
        for packet in &outbox.packets {
            self.copy(Direction::Out, &outbox.bytes[packet.range.clone()], packet.flow, time);
        }
    }

    #[cold]
    pub fn copy_arrival(&self, arrival: &Arrival, time: Time) {
        if let Arrival::Frame(Frame::Message(bytes) | Frame::TooLarge(bytes) | Frame::Broken(bytes), flow) = arrival {
            self.copy(Direction::In, bytes, *flow, time);
        }
    }

    /// It does not parse the message, since those that are malformed are the ones that get looked for.
    fn copy(&self, direction: Direction, message: &[u8], flow: Flow, time: Time) {
        let message = &message[..message.len().min(MAX_COPY)];
        let head = &message[..memmem::find(message, b"\r\n\r\n").unwrap_or(message.len())];
        let call_id = call_id(head);
        for tap in self.lock().iter_mut() {
            if !tap.wants(call_id, if tap.reads_bodies { message } else { head }) {
                continue;
            } else if tap.waiting_bytes + message.len() > MAX_WAITING {
                tap.lost += 1;
            } else {
                tap.waiting_bytes += message.len() + size_of::<Capture>();
                tap.waiting.push(Capture { time, direction, flow, bytes: message.into() });
                tap.reader.notify_one();
            }
        }
    }

    fn lock(&self) -> MutexGuard<'_, Vec<Tap>> {
        self.taps.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn call_id(head: &[u8]) -> Option<&[u8]> {
    head.split(|&byte| byte == b'\n').find_map(|line| {
        let (name, value) = line.split_at(memchr::memchr(b':', line)?);
        let is_it = |known: &[u8]| name.trim_ascii_end().eq_ignore_ascii_case(known);
        (is_it(b"Call-ID") || is_it(b"i")).then(|| value[1..].trim_ascii())
    })
}

impl Tap {
    fn new(subject: Subject) -> Self {
        let (call_id, ids, reads_bodies) = match subject {
            Subject::Party(ids) => (None, ids, false),
            Subject::Topic(id) => (None, vec![id], true),
            Subject::CallId(id) => (Some(id.into_bytes().into()), Vec::new(), false),
        };
        let spellings = |id: &Identity| {
            [id.as_str().into(), quick_xml::escape::partial_escape(id.as_str()), quick_xml::escape::escape(id.as_str())]
                .map(String::from)
        };
        let names: HashSet<_> = ids.iter().flat_map(spellings).collect();
        let names = names.iter().map(|name| Finder::new(name).into_owned()).collect();
        let (reader, followed, waiting) = Default::default();
        Self { reader, call_id, names, reads_bodies, followed, waiting, waiting_bytes: 0, lost: 0 }
    }

    fn wants(&mut self, call_id: Option<&[u8]>, text: &[u8]) -> bool {
        if let Some(wanted) = &self.call_id {
            return call_id == Some(wanted);
        }
        let hash = call_id.map(|id| foldhash::quality::FixedState::default().hash_one(id));
        // sip:fire@a.example is not named by sip:fire@a.example.org.
        let ends = |at: usize| text.get(at).is_none_or(|next| !next.is_ascii_alphanumeric() && !b".-".contains(next));
        let is_wanted = hash.is_some_and(|hash| self.followed.iter().any(|known| known.contains(&hash)))
            || self.names.iter().any(|name| name.find_iter(text).any(|at| ends(at + name.needle().len())));
        if let Some(hash) = hash.filter(|_| is_wanted) {
            if self.followed[0].len() >= FOLLOWED {
                self.followed[1] = std::mem::take(&mut self.followed[0]);
            }
            self.followed[0].insert(hash);
        }
        is_wanted
    }
}

impl Trace {
    pub async fn arrival(&self) {
        self.reader.notified().await;
    }

    /// The messages since the last call, and how many after them were lost.
    pub fn take(&self) -> (Vec<Capture>, u64) {
        let mut taps = self.taps.lock();
        let tap = taps.iter_mut().find(|tap| Arc::ptr_eq(&tap.reader, &self.reader));
        let tap = tap.expect("a tap is removed only when its trace is dropped");
        tap.waiting_bytes = 0;
        (std::mem::take(&mut tap.waiting), std::mem::take(&mut tap.lost))
    }
}

impl Drop for Trace {
    fn drop(&mut self) {
        let mut taps = self.taps.lock();
        taps.retain(|tap| !Arc::ptr_eq(&tap.reader, &self.reader));
        self.taps.is_on.store(!taps.is_empty(), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sip::Transport;

    fn pass(taps: &Taps, message: &str) {
        let remote = ([127, 0, 0, 1], 5060).into();
        let flow = Flow::new(Transport::Udp, 0, [127, 0, 0, 1].into(), remote);
        taps.copy(Direction::In, message.as_bytes(), flow, Time::default());
    }

    #[test]
    fn each_subject_takes_its_own_messages_and_those_of_their_call_ids() {
        let (taps, id) = (Arc::<Taps>::default(), Identity::parse("sip:r&d@a.example").unwrap());
        let subjects = [Subject::Party(vec![id.clone()]), Subject::Topic(id), Subject::CallId("2".into())];
        let traces = subjects.map(|subject| taps.open(subject).unwrap());
        for message in [
            "0\r\nCall-ID: 1\r\nTo: <sip:r&d@a.example>",
            "1\r\ni : 1",
            "2\r\ncall-id:2\r\n\r\n<uri>sip:r&amp;d@a.example</uri>",
            "3\r\nCall-ID: 2",
            "4\r\nCall-ID: 22\r\nTo: <sip:r&d@a.example.org>\r\n\r\nCall-ID: 2",
            "5 sip:r&d@a.example",
        ] {
            pass(&taps, message);
        }
        let seen = traces.map(|trace| trace.take().0.iter().map(|copy| char::from(copy.bytes[0])).collect::<String>());
        assert_eq!(seen, ["015", "01235", "23"]);
        assert!(!taps.is_on());
    }

    #[test]
    fn traces_and_what_waits_for_their_readers_are_bounded() {
        let taps = Arc::<Taps>::default();
        let traces: Vec<_> = std::iter::from_fn(|| taps.open(Subject::CallId("1".into()))).take(9).collect();
        assert_eq!(traces.len(), MAX_TRACES);
        let message = format!("X\r\ni: 1\r\n\r\n{}", "x".repeat(2 * MAX_COPY));
        (0..300).for_each(|_| pass(&taps, &message));
        let (copies, lost) = traces[0].take();
        assert!(copies.len() * MAX_COPY <= MAX_WAITING && copies.len() as u64 + lost == 300);
        pass(&taps, &message);
        assert_eq!(traces[0].take().0.len(), 1);
    }
}
