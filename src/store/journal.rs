//! Group commit. Shards hand in their writes and go on, and one writer stores all that has gathered meanwhile.
//!
//! Writes are stored in the order in which they were handed in, so each commit leaves a state that the server has
//! been in. None is given up: one that fails is tried again, unless a later one to its key has taken its place.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use metrics::{
    Counter, Gauge, Histogram, counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram,
};

use super::{Batch, Key, Store};

/// Counts the times that writes were handed in.
pub type Ticket = u64;

#[derive(Default)]
struct Queue {
    /// Bounded by the state itself, since each key is here once.
    writes: Batch,
    last: Ticket,
    /// The shards that wait to hear what becomes of the writes.
    waiting: BTreeSet<u8>,
    /// That of the most pressing write.
    haste: Haste,
    is_closed: bool,
}

/// Who waits for a write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Haste {
    /// Nobody, so it goes with the next commit, or after [`Writer::LAG`] if there is none.
    #[default]
    Behind,
    /// An answer. In a stream of these, it waits up to [`Writer::GATHERING`] for company.
    Awaited,
    Urgent,
}

pub struct Journal {
    queue: Mutex<Queue>,
    arrival: Condvar,
    stored: AtomicU64,
    /// The last ticket that has failed, or has taken too long.
    overdue: AtomicU64,
    is_cut_off: AtomicBool,
    commits: Counter,
    records: Counter,
    commit_time: Histogram,
    errors: Counter,
    timeouts: Counter,
    down: Gauge,
}

impl Journal {
    /// Its metrics are those of the present recorder.
    pub fn new() -> Arc<Self> {
        describe_counter!("mcptt_store_commits_total", "Groups of changes that the store has taken.");
        describe_counter!("mcptt_store_records_total", "Records written or deleted in those commits.");
        describe_counter!("mcptt_store_failures_total", "Commits that failed, and waits for one that were given up.");
        describe_histogram!("mcptt_store_commit_seconds", "The time that a commit takes.");
        describe_gauge!("mcptt_store_down", "1 while changes are refused because the store does not take them.");
        Arc::new(Self {
            queue: Mutex::default(),
            arrival: Condvar::new(),
            stored: AtomicU64::new(0),
            overdue: AtomicU64::new(0),
            is_cut_off: AtomicBool::new(false),
            commits: counter!("mcptt_store_commits_total"),
            records: counter!("mcptt_store_records_total"),
            commit_time: histogram!("mcptt_store_commit_seconds"),
            errors: counter!("mcptt_store_failures_total", "reason" => "error"),
            timeouts: counter!("mcptt_store_failures_total", "reason" => "timeout"),
            down: gauge!("mcptt_store_down"),
        })
    }

    /// `waiter` is the shard to wake once they are stored, or have failed.
    pub fn submit(
        &self,
        writes: impl Iterator<Item = (Key, Option<Vec<u8>>)>,
        haste: Haste,
        waiter: Option<u8>,
    ) -> Ticket {
        let mut queue = self.queue();
        queue.writes.extend(writes);
        queue.waiting.extend(waiter);
        let haste = match haste.max(queue.haste) {
            Haste::Awaited if queue.writes.len() >= Writer::PLENTY => Haste::Urgent,
            haste => haste,
        };
        if haste > queue.haste || self.is_stored(queue.last) {
            self.arrival.notify_one();
        }
        (queue.last, queue.haste) = (queue.last + 1, haste);
        queue.last
    }

    pub fn is_stored(&self, ticket: Ticket) -> bool {
        ticket <= self.stored.load(SeqCst)
    }

    /// Whether the store has yet to catch up with a write that failed or took too long, or is cut off.
    pub fn is_down(&self) -> bool {
        !self.is_stored(self.overdue.load(SeqCst)) || self.is_cut_off.load(SeqCst)
    }

    /// The store is known to be out of reach for some `cause`, so that no change need wait to find that out.
    pub fn cut_off(&self, cause: Option<&std::io::Error>) {
        if self.is_cut_off.load(SeqCst) != cause.is_some() {
            self.review(
                || self.is_cut_off.store(cause.is_some(), SeqCst),
                cause.map(ToString::to_string).unwrap_or_default(),
            );
        }
    }

    /// A shard has waited long enough.
    pub fn give_up(&self, ticket: Ticket) {
        self.timeouts.increment(1);
        self.advance(&self.overdue, ticket, "a commit does not end");
    }

    /// Lets the writer stop once it has tried all that it has.
    pub fn close(&self) {
        self.queue().is_closed = true;
        self.arrival.notify_one();
    }

    fn await_haste(&self, haste: Haste, longest: Duration) {
        let may_wait = |queue: &mut Queue| queue.haste < haste && !queue.is_closed && !self.is_down();
        drop(self.arrival.wait_timeout_while(self.queue(), longest, may_wait));
    }

    fn advance(&self, mark: &AtomicU64, ticket: Ticket, cause: impl std::fmt::Display) {
        self.review(|| _ = mark.fetch_max(ticket, SeqCst), cause);
    }

    fn review(&self, change: impl FnOnce(), cause: impl std::fmt::Display) {
        let (queue, was_down) = (self.queue(), self.is_down());
        change();
        let is_down = self.is_down();
        self.down.set(u8::from(is_down));
        drop(queue);
        match (was_down, is_down) {
            (false, true) => tracing::error!(%cause, "the store is down: changes get 500, and calls go on"),
            (true, false) => tracing::info!("the store takes changes again"),
            _ => {}
        }
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The one that takes writes from the journal to the store.
pub struct Writer {
    journal: Arc<Journal>,
    /// Those of commits that have failed.
    unwritten: Batch,
}

impl Writer {
    pub const RETRY: Duration = Duration::from_secs(1);
    /// A commit costs as much as a hundred notices, however little is in it.
    const LAG: Duration = Duration::from_millis(100);
    /// After this many commits with an answer waiting at the end of each, the writer is busy for their number alone.
    const STREAM: u8 = 4;
    const GATHERING: Duration = Duration::from_millis(10);
    /// Writes that are worth a commit of their own.
    const PLENTY: usize = 32;

    pub fn new(journal: Arc<Journal>) -> Self {
        Self { journal, unwritten: Batch::new() }
    }

    pub fn has_work(&self) -> bool {
        !self.journal.is_stored(self.journal.queue().last)
    }

    /// Commits all that has gathered. Returns whether the store took it.
    pub fn commit(&mut self, store: &mut dyn Store, wake: impl FnMut(u8)) -> bool {
        let journal = &*self.journal;
        let mut queue = journal.queue();
        let (ticket, mut writes) = (queue.last, std::mem::take(&mut queue.writes));
        let mut waiting = std::mem::take(&mut queue.waiting);
        queue.haste = Haste::Behind;
        drop(queue);
        self.unwritten.append(&mut writes);
        let began = Instant::now();
        let outcome = store.commit(&self.unwritten);
        match &outcome {
            Ok(()) => {
                journal.commit_time.record(began.elapsed());
                journal.commits.increment(1);
                journal.records.increment(std::mem::take(&mut self.unwritten).len() as u64);
                journal.advance(&journal.stored, ticket, "");
            }
            Err(error) => {
                journal.errors.increment(1);
                journal.advance(&journal.overdue, ticket, error);
                waiting.append(&mut journal.queue().waiting);
            }
        }
        waiting.into_iter().for_each(wake);
        outcome.is_ok()
    }

    /// Commits until the journal is closed.
    pub fn run(mut self, store: &mut dyn Store, mut wake: impl FnMut(u8)) {
        let (journal, mut in_a_row) = (self.journal.clone(), 0);
        loop {
            let is_idle = |queue: &mut Queue| journal.is_stored(queue.last) && !queue.is_closed;
            drop(journal.arrival.wait_while(journal.queue(), is_idle));
            journal.await_haste(Haste::Awaited, Self::LAG);
            if in_a_row >= Self::STREAM {
                journal.await_haste(Haste::Urgent, Self::GATHERING);
            }
            let is_closed = journal.queue().is_closed;
            let has_failed = self.has_work() && !self.commit(store, &mut wake);
            in_a_row = if journal.queue().haste > Haste::Behind { Self::STREAM.min(in_a_row + 1) } else { 0 };
            if is_closed {
                return;
            } else if has_failed {
                drop(journal.arrival.wait_timeout_while(journal.queue(), Self::RETRY, |queue| !queue.is_closed));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;
    use crate::identity::Identity;
    use crate::store::Table;

    fn write(user: &str) -> impl Iterator<Item = (Key, Option<Vec<u8>>)> {
        std::iter::once((Table::Users.key(&Identity::parse(user).unwrap()), None))
    }

    struct OnCommit<F>(F);

    impl<F: FnMut(&Batch) + Send> Store for OnCommit<F> {
        fn scan(&mut self, _: Table, _: &mut dyn FnMut(Key, &[u8]) -> std::io::Result<()>) -> std::io::Result<()> {
            Ok(())
        }

        fn commit(&mut self, batch: &Batch) -> std::io::Result<()> {
            self.0(batch);
            Ok(())
        }
    }

    #[test]
    fn a_write_that_nobody_waits_for_is_stored_with_the_next_or_alone_or_at_the_close() {
        let (journal, (sizes, commits)) = (Journal::new(), mpsc::channel());
        let next_commit = || commits.recv_timeout(Duration::from_secs(60));
        journal.submit(write("sip:a@h"), Haste::Behind, None);
        journal.submit(write("sip:b@h"), Haste::Awaited, None);
        let writer = Writer::new(journal.clone());
        std::thread::spawn(move || writer.run(&mut OnCommit(|batch: &Batch| sizes.send(batch.len()).unwrap()), drop));
        assert_eq!(next_commit(), Ok(2));
        for _ in 0..3 {
            journal.submit(write("sip:c@h"), Haste::Behind, None);
            assert_eq!(next_commit(), Ok(1));
        }
        journal.submit(write("sip:d@h"), Haste::Behind, None);
        journal.close();
        assert_eq!([next_commit(), next_commit()], [Ok(1), Err(mpsc::RecvTimeoutError::Disconnected)]);
    }

    #[test]
    fn a_stream_of_writes_is_gathered() {
        let (journal, mut commits) = (Journal::new(), Vec::new());
        let submit = || _ = journal.submit(write("sip:a@h"), Haste::Awaited, None);
        let mut store = OnCommit(|_: &Batch| {
            commits.push(Instant::now());
            if commits.len() <= Writer::STREAM.into() { submit() } else { journal.close() }
        });
        submit();
        Writer::new(journal.clone()).run(&mut store, drop);
        assert!(matches!(commits[..], [.., before, last] if last - before >= Writer::GATHERING));
    }

    #[test]
    fn plenty_of_writes_are_urgent_if_an_answer_waits_for_them() {
        let journal = Journal::new();
        let after = |user: usize, haste| {
            journal.submit(write(&format!("sip:u{user}@h")), haste, None);
            journal.queue().haste
        };
        assert!((1..Writer::PLENTY).all(|user| after(user, Haste::Awaited) == Haste::Awaited));
        assert_eq!(after(0, Haste::Behind), Haste::Urgent);
    }
}
