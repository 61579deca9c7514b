//! The table of a shard's actors. The machines themselves are with whoever drives the shard.

use hashbrown::HashTable;
use slab::Slab;

use super::queue::Chain;
use crate::mcptt::{ActorKey, Census};
use crate::partition::{PARTITIONS, Partition};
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
    /// 0 outside a cluster.
    pub partition: Partition,
    /// Of its inputs, the losses and the evictions.
    pub unheard: u8,
    pub evictions: u8,
}

#[derive(Default)]
pub struct Actors {
    slots: Slab<Slot>,
    /// By the hash of its identity. The key itself is in the slot.
    by_key: HashTable<u32>,
    by_kind: [usize; ActorKey::KINDS.len()],
    /// Empty outside a cluster.
    by_partition: Vec<u32>,
}

impl Actors {
    pub fn partitioned() -> Self {
        Self { by_partition: vec![0; PARTITIONS], ..Self::default() }
    }

    pub fn has(&self, key: &ActorKey) -> bool {
        self.by_key.find(hash(key), |&slot| self.slots[slot as usize].key == *key).is_some()
    }

    /// The probers of partners are in no partition.
    pub fn such_that(&self, test: impl Fn(Partition) -> bool) -> Vec<(ActorKey, Partition)> {
        let slots = self.slots.iter().map(|(_, slot)| slot).filter(|slot| !matches!(slot.key, ActorKey::Partner(_)));
        slots.filter(|slot| test(slot.partition)).map(|slot| (slot.key.clone(), slot.partition)).collect()
    }

    pub fn count_in(&self, partition: Partition) -> u32 {
        self.by_partition[usize::from(partition)]
    }

    /// The slot of an actor, which need not have been started.
    pub fn find_or_insert(&mut self, key: ActorKey) -> u32 {
        let (slots, own) = (&self.slots, hash(&key));
        let entry =
            self.by_key.entry(own, |&slot| slots[slot as usize].key == key, |&slot| hash(&slots[slot as usize].key));
        let insert = || {
            let (pending, is_started, deadline, timer, census, unheard, evictions) = Default::default();
            let partition = if self.by_partition.is_empty() { 0 } else { key.id().partition() };
            count(&mut self.by_partition, &key, partition).into_iter().for_each(|count| *count += 1);
            let queued = Chain::EMPTY;
            self.slots.insert(Slot {
                key,
                pending,
                queued,
                is_started,
                deadline,
                timer,
                census,
                partition,
                unheard,
                evictions,
            }) as u32
        };
        *entry.or_insert_with(insert).get()
    }

    pub fn note_start(&mut self, slot: u32) {
        let slot = &mut self.slots[slot as usize];
        slot.is_started = true;
        self.by_kind[slot.key.kind()] += 1;
    }

    pub fn remove(&mut self, slot: u32) {
        let Slot { key, is_started, partition, .. } = self.slots.remove(slot as usize);
        count(&mut self.by_partition, &key, partition).into_iter().for_each(|count| *count -= 1);
        self.by_kind[key.kind()] -= usize::from(is_started);
        self.by_key.find_entry(hash(&key), |&known| known == slot).into_iter().for_each(|entry| _ = entry.remove());
    }

    pub fn slot(&mut self, slot: u32) -> &mut Slot {
        &mut self.slots[slot as usize]
    }

    pub fn by_kind(&self) -> [usize; ActorKey::KINDS.len()] {
        self.by_kind
    }
}

fn count<'a>(counts: &'a mut [u32], key: &ActorKey, partition: Partition) -> Option<&'a mut u32> {
    counts.get_mut(usize::from(partition)).filter(|_| !matches!(key, ActorKey::Partner(_)))
}

/// The highest bits chose the shard, and so are the same in all of its keys.
fn hash(key: &ActorKey) -> u64 {
    key.id().hash_code().wrapping_mul(0x9e37_79b9_7f4a_7c15)
}
