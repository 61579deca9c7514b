//! The table of a shard's actors. The machines themselves are with whoever drives the shard.

use foldhash::HashMap;
use slab::Slab;

use super::queue::Chain;
use crate::mcptt::{ActorKey, Census};
use crate::time::Time;
use crate::wheel::TimerKey;

pub struct Slot {
    pub key: ActorKey,
    /// Inputs in the queue and in its mailbox. While there are any it must not stop.
    pub pending: u32,
    pub queued: Chain,
    /// Whether it has a machine.
    pub is_started: bool,
    pub deadline: Option<Time>,
    pub timer: Option<TimerKey>,
    pub census: Census,
}

#[derive(Default)]
pub struct Actors {
    slots: Slab<Slot>,
    by_key: HashMap<ActorKey, u32>,
    by_kind: [usize; ActorKey::KINDS.len()],
}

impl Actors {
    /// The slot of an actor, which need not have been started.
    pub fn find_or_insert(&mut self, key: ActorKey) -> u32 {
        *self.by_key.entry(key).or_insert_with_key(|key| {
            let (pending, is_started, deadline, timer, census) = Default::default();
            self.slots.insert(Slot {
                key: key.clone(),
                pending,
                queued: Chain::EMPTY,
                is_started,
                deadline,
                timer,
                census,
            }) as u32
        })
    }

    pub fn note_start(&mut self, slot: u32) {
        let slot = &mut self.slots[slot as usize];
        slot.is_started = true;
        self.by_kind[slot.key.kind()] += 1;
    }

    pub fn remove(&mut self, slot: u32) {
        let Slot { key, is_started, .. } = self.slots.remove(slot as usize);
        self.by_kind[key.kind()] -= usize::from(is_started);
        self.by_key.remove(&key);
    }

    pub fn slot(&mut self, slot: u32) -> &mut Slot {
        &mut self.slots[slot as usize]
    }

    pub fn by_kind(&self) -> [usize; ActorKey::KINDS.len()] {
        self.by_kind
    }
}
