//! The map and the links of a [`Simulation`](crate::engine::Simulation) that has several nodes.
//!
//! The nodes share one address and one media plane, as if behind a load balancer that picks one at random.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::Bytes;

use super::handover::Position;
use super::letter::FORMAT;
use super::map::{Map, Node};
use super::sorting::News;
use super::view::{Care, Carrier, Cluster, View};
use crate::engine::simulated_node::SimulatedNode;
use crate::engine::work::Mail;
use crate::engine::{SimulatedStore, restoring};
use crate::partition::{NodeId, Partitions};
use crate::time::{Time, earliest};

const LEASE: Duration = Duration::from_secs(3);

#[derive(Default)]
struct Wires {
    /// From, to, and each frame with when it arrives.
    queues: BTreeMap<(NodeId, NodeId), VecDeque<(Time, Bytes)>>,
    now: Time,
    delay: Duration,
    random: Option<fastrand::Rng>,
    bytes: u64,
}

struct Wire(NodeId, Arc<Mutex<Wires>>);

fn lock(wires: &Mutex<Wires>) -> MutexGuard<'_, Wires> {
    wires.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Carrier for Wire {
    fn follow(&self, _: Arc<View>) {}

    fn send(&self, to: NodeId, frame: Bytes, care: Care) {
        let Wires { queues, now, delay, random, bytes } = &mut *lock(&self.1);
        let before = queues.iter().filter(|(link, _)| link.0 == self.0 && (link.1 == to || care == Care::Last));
        let own = *now + delay.mul_f64(random.as_mut().map_or(0.0, fastrand::Rng::f64));
        let due = before.filter_map(|(_, queue)| Some(queue.back()?.0)).fold(own, Ord::max);
        *bytes += frame.len() as u64;
        queues.entry((self.0, to)).or_default().push_back((due, frame));
    }

    fn backlog(&self) -> usize {
        lock(&self.1).queues.iter().filter(|(link, _)| link.0 == self.0).map(|(_, queue)| queue.len()).sum()
    }

    fn bytes_sent(&self) -> u64 {
        lock(&self.1).bytes
    }
}

#[derive(Default)]
pub struct SimulatedCluster {
    map: Map,
    wires: Arc<Mutex<Wires>>,
    /// Nodes that have died, and when their leases end.
    dead: Vec<(NodeId, Time)>,
}

impl SimulatedCluster {
    /// Each frame takes a random part of `delay`.
    pub fn set_delay(&mut self, delay: Duration, seed: u64) {
        let wires = &mut *lock(&self.wires);
        (wires.delay, wires.random) = (delay, Some(fastrand::Rng::with_seed(seed)));
    }

    pub fn admit(&mut self, shards: usize) -> (NodeId, Arc<Cluster>) {
        let (name, version, key, sip) = Default::default();
        let address = ([127, 0, 0, 1], 0).into();
        self.map = self.map.next();
        let id = self.map.admit(Node {
            id: 0,
            name,
            version,
            format: FORMAT,
            address,
            key,
            shards,
            sip,
            is_draining: false,
        });
        let cluster = Arc::new(Cluster::new(Arc::new(Wire(id, self.wires.clone()))));
        cluster.join(id, self.map.clone());
        (id, cluster)
    }

    /// What it has sent and has not arrived is lost.
    pub fn bury(&mut self, id: NodeId, now: Time) {
        lock(&self.wires).queues.retain(|(from, _), _| *from != id);
        self.dead.push((id, now + LEASE));
    }

    /// The partitions that a node owns or has yet to leave.
    pub fn share_of(&self, id: NodeId) -> Partitions {
        self.map.such_that(|tenure| tenure.involves(id))
    }

    pub fn bytes_sent(&self) -> u64 {
        lock(&self.wires).bytes
    }

    pub fn deadline(&self) -> Option<Time> {
        let frames: Vec<_> =
            lock(&self.wires).queues.values().map(|queue| queue.front().map(|(due, _)| *due)).collect();
        earliest(frames.into_iter().chain(self.dead.iter().map(|(_, end)| Some(*end))))
    }

    /// Returns whether any frame has arrived.
    pub fn carry(&mut self, nodes: &mut [SimulatedNode], now: Time) -> bool {
        lock(&self.wires).now = now;
        let mut has_carried = false;
        loop {
            let mut wires = lock(&self.wires);
            let due = wires.queues.iter_mut().filter(|(_, queue)| queue.front().is_some_and(|(due, _)| *due <= now));
            let first =
                due.min_by_key(|(_, queue)| queue[0].0).and_then(|(link, queue)| Some((*link, queue.pop_front()?.1)));
            drop(wires);
            let Some(((from, to), frame)) = first else { return has_carried };
            has_carried = true;
            let Some(node) = nodes.iter_mut().find(|node| node.id == to) else { continue };
            let sorted = node.shared.cluster.as_ref().map(|cluster| node.shared.sort(cluster, from, &frame, now));
            sorted
                .into_iter()
                .flat_map(|it| it.mail)
                .enumerate()
                .for_each(|(shard, batch)| node.open(shard, batch, now));
        }
    }

    /// One step of the keeper of each node. Returns whether any has done something.
    pub fn keep(&mut self, nodes: &mut [SimulatedNode], store: &mut SimulatedStore, now: Time) -> bool {
        let mut has_acted = false;
        for node in nodes {
            let Some(cluster) = node.shared.cluster.clone() else { continue };
            has_acted |= cluster.learn(self.map.clone());
            let positions: Vec<_> = node.shards(now).map(|shard| shard.position()).collect();
            has_acted |= recall(node, &positions, store, now);
            let (mut map, is_draining) = (self.map.next(), node.shared.drain.deadline().is_some());
            let dead: Vec<_> = self.dead.extract_if(.., |(_, end)| *end <= now).map(|(id, _)| id).collect();
            map.expel(|id| dead.contains(&id));
            map.revive(std::mem::take(&mut cluster.spoiled()));
            map.set_draining(node.id, is_draining);
            let gifts = if map == self.map.next() {
                Position::plan(&positions, node.id, &mut map)
            } else {
                Partitions::default()
            };
            node.shards(now).for_each(|shard| shard.pause(gifts));
            if map != self.map.next() && (gifts.is_empty() || node.flush(store)) {
                self.map = map;
                has_acted |= cluster.learn(self.map.clone());
            }
            node.shards(now).for_each(|shard| shard.pause(Partitions::default()));
        }
        has_acted
    }
}

fn recall(node: &mut SimulatedNode, positions: &[Position], store: &mut SimulatedStore, now: Time) -> bool {
    let wanted = Position::wanted(positions);
    if wanted.is_empty() || !node.flush(store) {
        return false;
    }
    let mut shares: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (actor, stored) in store.records.iter().filter_map(|(key, bytes)| restoring::open(key.clone(), bytes).ok()) {
        shares.entry((actor.id().partition(), actor.id().shard(positions.len()))).or_default().push((actor, stored));
    }
    for shard in 0..positions.len() {
        let recalled = |&(partition, life)| {
            News::Recalled(partition, life, shares.remove(&(partition, shard)).unwrap_or_default())
        };
        node.open(shard, vec![Mail::Cluster(0, wanted.iter().map(recalled).collect())], now);
    }
    true
}
