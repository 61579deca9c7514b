//! A shard's side of the journal: the writes of this turn, and the actors that wait to hear of theirs.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use crate::mcptt::ActorKey;
use crate::sip::Token;
use crate::store::{Journal, Key, Ticket};
use crate::time::Time;

/// How long a change waits for the store. Its sender gives up after 32 s, and should hear well before.
pub const PATIENCE: Duration = Duration::from_secs(5);

type Waiters = Vec<(ActorKey, Token)>;

/// Each actor bounds the writes that it waits for, and none waits longer than [`PATIENCE`].
pub struct Saves {
    journal: Arc<Journal>,
    writes: Vec<(Key, Option<Vec<u8>>)>,
    waiters: Waiters,
    /// Those of earlier turns, in order, and when each is given up.
    awaited: VecDeque<(Ticket, Time, Waiters)>,
}

impl Saves {
    pub fn new(journal: Arc<Journal>) -> Self {
        Self { journal, writes: Vec::new(), waiters: Vec::new(), awaited: VecDeque::new() }
    }

    pub fn write(&mut self, key: Key, value: Option<Vec<u8>>, waiter: Option<(ActorKey, Token)>) {
        self.writes.push((key, value));
        self.waiters.extend(waiter);
    }

    /// This must come before the mail of the same turn leaves. No write can then be stored ahead of its cause.
    pub fn submit(&mut self, shard: u8, now: Time) {
        if self.writes.is_empty() {
            return;
        } else if self.waiters.is_empty() {
            return self.journal.submit_behind(self.writes.drain(..));
        }
        let ticket = self.journal.submit(self.writes.drain(..), Some(shard));
        self.awaited.push_back((ticket, now + PATIENCE, std::mem::take(&mut self.waiters)));
    }

    /// The actors of one turn whose wait is over, and whether their writes are stored.
    pub fn poll(&mut self, now: Time) -> Option<(Waiters, bool)> {
        let &(ticket, due, _) = self.awaited.front()?;
        let is_stored = self.journal.is_stored(ticket);
        if !is_stored && !self.journal.is_down() {
            (due <= now).then(|| self.journal.give_up(ticket))?;
        }
        self.awaited.pop_front().map(|(_, _, waiters)| (waiters, is_stored))
    }

    pub fn deadline(&self) -> Option<Time> {
        self.awaited.front().map(|(_, due, _)| *due)
    }
}
