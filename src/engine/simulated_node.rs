//! The shards and the journal of one node of a [`Simulation`](super::Simulation).

use std::sync::Arc;
use std::time::Duration;

use super::work::Mail;
use super::{Shard, Shared, SimulatedStore};
use crate::mcptt::Machine;
use crate::partition::NodeId;
use crate::store::Writer;
use crate::time::{Time, earliest};

/// By slot.
type Machines = Vec<Option<Box<dyn Machine>>>;

pub struct SimulatedNode {
    /// 0 outside a cluster.
    pub id: NodeId,
    pub shared: Arc<Shared>,
    pub shards: Vec<(Shard, Machines)>,
    writer: Writer,
    /// When the commit that is under way began, or when one that has failed is tried again.
    commit: Option<Time>,
}

impl SimulatedNode {
    pub fn new(id: NodeId, shared: Arc<Shared>, key: [u8; 32], now: Time) -> Self {
        let shard = |index| (Shard::new(shared.clone(), index, key, now), Vec::new());
        let shards = (0..=u8::MAX).take(shared.shards()).map(shard).collect();
        Self { id, shards, writer: Writer::new(shared.journal.clone()), commit: None, shared }
    }

    /// Each as it is at the start of a turn.
    pub fn shards(&mut self, now: Time) -> impl Iterator<Item = &mut Shard> {
        self.shards.iter_mut().map(move |(shard, _)| {
            shard.endpoint.advance(now);
            shard.catch_up();
            shard
        })
    }

    pub fn shard(&mut self, index: usize, now: Time) -> &mut Shard {
        let shard = &mut self.shards[index].0;
        shard.endpoint.advance(now);
        shard.catch_up();
        shard
    }

    pub fn open(&mut self, shard: usize, batch: Vec<Mail>, now: Time) {
        batch.into_iter().for_each(|mail| self.shard(shard, now).open(mail));
    }

    /// Returns whether a commit has ended.
    pub fn commit(&mut self, store: &mut SimulatedStore, now: Time) -> bool {
        if !self.writer.has_work() || *self.commit.get_or_insert(now) + store.delay > now {
            return false;
        }
        self.commit = (!self.writer.commit(store, |_| {})).then(|| now + Writer::RETRY);
        true
    }

    /// Takes no time. Returns whether all is stored.
    pub fn flush(&mut self, store: &mut SimulatedStore) -> bool {
        let is_stored = !store.is_full && (!self.writer.has_work() || self.writer.commit(store, |_| {}));
        self.commit.take_if(|_| is_stored);
        is_stored
    }

    pub fn has_work(&self) -> bool {
        self.shards.iter().any(|(shard, _)| shard.has_work())
    }

    /// `delay` is that of a commit.
    pub fn deadline(&self, delay: Duration) -> Option<Time> {
        earliest(
            self.shards.iter().map(|(shard, _)| shard.next_deadline()).chain([self.commit.map(|began| began + delay)]),
        )
    }
}
