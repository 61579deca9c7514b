//! The inputs that wait for a shard's actors.
//!
//! Lanes decide which actor runs next, but each actor takes its own inputs in the order in which they came. So an urgent
//! input takes those before it along, and no procedure can tell that anything has been overtaken.

use std::time::Duration;

use slab::Slab;

use super::actors::Actors;
use super::load::Charge;
use super::work::{Delivery, Place, Progress};
use crate::lanes::{Lane, Lanes, Shares};
use crate::mcptt::Input;
use crate::time::Time;

const NONE: u32 = u32::MAX;

/// The first and the last of one actor's inputs.
#[derive(Clone, Copy)]
pub struct Chain(u32, u32);

impl Chain {
    pub const EMPTY: Self = Self(NONE, NONE);
}

struct Waiting {
    slot: u32,
    next: u32,
    since: Time,
    charge: Charge,
    /// Gone if a later input has taken it along.
    work: Option<(Input, Option<Progress>)>,
}

#[derive(Default)]
pub struct Queue {
    waiting: Slab<Waiting>,
    lanes: Lanes<u32>,
    depth: usize,
}

impl Queue {
    pub fn push(&mut self, actors: &mut Actors, slot: u32, input: Input, progress: Option<Progress>, place: Place) {
        let Place { lane, since, charge } = place;
        let index =
            self.waiting.insert(Waiting { slot, next: NONE, since, charge, work: Some((input, progress)) }) as u32;
        let actor = actors.slot(slot);
        actor.pending += 1;
        match std::mem::replace(&mut actor.queued.1, index) {
            last if actor.queued.0 != NONE => self.waiting[last as usize].next = index,
            _ => actor.queued.0 = index,
        }
        self.lanes.push(lane, index);
        self.depth += 1;
    }

    pub fn pop(&mut self, actors: &mut Actors, shares: Shares) -> Option<(Delivery, Place)> {
        loop {
            let lane = self.lanes.choose(shares)?;
            // Those that were taken along cost their lane no turn.
            while let Some(&due) = self.lanes.of(lane).front() {
                let Waiting { slot, ref work, .. } = self.waiting[due as usize];
                let first = if work.is_some() { actors.slot(slot).queued.0 } else { due };
                let Waiting { next, since, charge, ref mut work, .. } = self.waiting[first as usize];
                let work = work.take();
                if first == due {
                    self.lanes.pop(lane);
                    self.waiting.remove(due as usize);
                }
                let Some((input, progress)) = work else { continue };
                actors.slot(slot).queued.0 = next;
                self.depth -= 1;
                if self.depth == 0 {
                    self.rest();
                }
                return Some((Delivery { slot, input, progress, lane }, Place { lane, since, charge }));
            }
        }
    }

    /// An empty slab starts again from its first entry, so that the next fan-out is laid out in order.
    fn rest(&mut self) {
        while let Some(lane) = self.lanes.choose(Shares::Usual) {
            self.lanes.pop(lane);
        }
        self.waiting.clear();
    }

    pub fn depth(&self) -> usize {
        self.depth
    }

    pub fn depth_of(&self, lane: Lane) -> usize {
        self.lanes.of(lane).len()
    }

    /// How long the oldest input of `lane` has waited.
    pub fn delay_of(&self, lane: Lane, now: Time) -> Duration {
        self.lanes.of(lane).front().map_or(Duration::ZERO, |&index| now - self.waiting[index as usize].since)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::identity::Identity;
    use crate::mcptt::ActorKey;

    #[test]
    fn inputs_that_were_taken_along_cost_their_lane_no_turn() {
        let (mut queue, mut actors) = (Queue::default(), Actors::default());
        let runs = [(0..50, Lane::FanOut), (0..50, Lane::Emergency), (50..51, Lane::FanOut), (51..100, Lane::New)];
        for (user, lane) in runs.into_iter().flat_map(|(users, lane)| users.map(move |user| (user, lane))) {
            let slot = actors.find_or_insert(ActorKey::User(Identity::parse(&format!("sip:u{user}@h")).unwrap()));
            queue.push(&mut actors, slot, Input::Alarm, None, Place::new(lane, Time::default()));
        }
        let order: Vec<_> = std::iter::from_fn(|| Some(queue.pop(&mut actors, Shares::Usual)?.0.slot)).collect();
        assert_eq!((&order[98..103], order.len()), (&[49, 49, 51, 50, 52][..], 150));
    }
}
