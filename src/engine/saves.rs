//! A shard's side of the journal: the writes of this turn, and the actors that wait to hear of theirs.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use crate::lanes::Lane;
use crate::mcptt::ActorKey;
use crate::sip::Token;
use crate::store::{Haste, Journal, Key, Ticket};
use crate::time::Time;

/// How long a change waits for the store. Its sender gives up after 32 s, and should hear well before.
pub const PATIENCE: Duration = Duration::from_secs(5);

type Waiters = Vec<(ActorKey, Token)>;

/// Each actor bounds the writes that it waits for, and none waits longer than [`PATIENCE`].
pub struct Saves {
    journal: Arc<Journal>,
    writes: Vec<(Key, Option<Vec<u8>>)>,
    waiters: Waiters,
    haste: Haste,
    /// Those of earlier turns, in order, and when each is given up.
    awaited: VecDeque<(Ticket, Time, Waiters)>,
}

impl Saves {
    pub fn new(journal: Arc<Journal>) -> Self {
        Self { journal, writes: Vec::new(), waiters: Vec::new(), haste: Haste::Behind, awaited: VecDeque::new() }
    }

    pub fn write(&mut self, key: Key, value: Option<Vec<u8>>, waiter: Option<(ActorKey, Token)>, lane: Lane) {
        if waiter.is_some() {
            self.haste = self.haste.max(if lane.is_emergency() { Haste::Urgent } else { Haste::Awaited });
        }
        self.writes.push((key, value));
        self.waiters.extend(waiter);
    }

    /// This must come before the mail of the same turn leaves. No write can then be stored ahead of its cause.
    pub fn submit(&mut self, shard: u8, now: Time) {
        if self.writes.is_empty() {
            return;
        }
        let waiter = (!self.waiters.is_empty()).then_some(shard);
        let ticket = self.journal.submit(self.writes.drain(..), std::mem::take(&mut self.haste), waiter);
        self.awaited.extend(waiter.map(|_| (ticket, now + PATIENCE, std::mem::take(&mut self.waiters))));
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::identity::Identity;
    use crate::store::Table;

    #[test]
    fn a_turn_is_as_pressing_as_the_most_urgent_write_that_is_waited_for() {
        let (mut saves, user) = (Saves::new(Journal::new()), Identity::parse("sip:a@h").unwrap());
        let writes = [(false, Lane::Emergency), (true, Lane::New), (true, Lane::Emergency), (true, Lane::New)];
        let hastes = writes.map(|(is_awaited, lane)| {
            let waiter = is_awaited.then(|| (ActorKey::User(user.clone()), Token::new(1, 0)));
            saves.write(Table::Users.key(&user), None, waiter, lane);
            saves.haste
        });
        assert_eq!(hastes, [Haste::Behind, Haste::Awaited, Haste::Urgent, Haste::Urgent]);
        saves.submit(0, Time::default());
        assert_eq!(saves.haste, Haste::Behind);
    }
}
