//! A whole server or cluster on one thread and on virtual time, for tests and benchmarks. Only actix, the sockets and
//! etcd are left out.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::cluster::SimulatedCluster;
use super::simulated_media::SimulatedMedia;
use super::simulated_node::SimulatedNode;
use super::simulated_store::{Fault, Faulty, SimulatedStore};
use super::{Shard, Shared, restoring};
use crate::config::{Config, ConfigError};
use crate::identity::Identity;
use crate::mcptt::call::media::MediaEvent;
use crate::mcptt::operator::{Operation, Operator};
use crate::mcptt::{ActorKey, Input};
use crate::sip::{Flow, Listener, Tables};
use crate::store::Table;
use crate::time::{Time, earliest};

/// What a server holds. After a whole flow, all of it is zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Leftovers {
    pub tables: Tables,
    /// Users, sessions and regroups. The prober of a partner, and its timer, are there for good.
    pub actors: [usize; 3],
    pub media: usize,
    pub records: usize,
    pub rostered: usize,
    /// Work that waits for another node.
    pub in_transit: usize,
}

pub struct Simulation {
    nodes: Vec<SimulatedNode>,
    pub cluster: Option<SimulatedCluster>,
    /// The position of the node that gets what is received. With none, transactions are spread over all.
    pub door: Option<usize>,
    pub media: SimulatedMedia,
    pub store: SimulatedStore,
    /// Each is for the next input to an actor of that identity.
    pub faults: Vec<(Identity, Fault)>,
    /// The time that an input takes, and until when the server is busy with the last.
    pub pace: Duration,
    busy: Time,
    /// Decides how the shards take turns.
    random: fastrand::Rng,
}

impl Simulation {
    pub fn new(config: Config, seed: u64, now: Time) -> Self {
        Self::with(config, None, seed, now)
    }

    /// The first node of a cluster.
    pub fn clustered(config: Config, seed: u64, now: Time) -> Self {
        Self::with(config, Some(SimulatedCluster::default()), seed, now)
    }

    fn with(config: Config, mut cluster: Option<SimulatedCluster>, seed: u64, now: Time) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let node = start_node(config, cluster.as_mut(), &mut random, now);
        let (media, (door, store, faults, pace, busy)) = (SimulatedMedia::new(&node.shared, now), Default::default());
        Self { nodes: vec![node], cluster, door, media, store, faults, pace, busy, random }
    }

    /// It comes last among the nodes.
    pub fn add_node(&mut self, mut config: Config, now: Time) {
        config.service.policy.media = self.nodes[0].shared.media.clone();
        self.nodes.push(start_node(config, self.cluster.as_mut(), &mut self.random, now));
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    /// The position of the node that has the partition of `id`.
    pub fn node_of(&self, id: &Identity) -> Option<usize> {
        self.nodes.iter().position(|node| self.cluster.iter().any(|it| it.share_of(node.id).has(id.partition())))
    }

    pub fn kill_node(&mut self, position: usize, now: Time) {
        let node = self.nodes.remove(position);
        for (actor, _) in node.shards.iter().flat_map(|(shard, _)| shard.actors.such_that(|_| true)) {
            self.media.tell(actor.id().clone(), MediaEvent::Lost, now);
        }
        self.cluster.iter_mut().for_each(|cluster| cluster.bury(node.id, now));
    }

    /// Begins or undoes the drain of one node. Returns how many partitions it has.
    pub fn drain_node(&self, position: usize, deadline: Option<Time>) -> usize {
        self.nodes[position].shared.drain.set(deadline);
        self.cluster.as_ref().map_or(0, |cluster| cluster.share_of(self.nodes[position].id).len())
    }

    /// Brings back what is in [`Self::store`], as a server does at its start. A cluster does that by itself.
    pub fn restore(&mut self, now: Time, mut send: impl FnMut(Flow, &[u8]) -> bool) -> io::Result<()> {
        for table in Table::ALL {
            if self.cluster.is_none() {
                restoring::read(&mut self.store, table, |owner, input| {
                    self.nodes[0].shard(0, now).dispatch(owner, input);
                    Ok(())
                })?;
            }
            self.run(now, &mut send);
        }
        Ok(())
    }

    /// As at SIGHUP. `running` is what the server was started with.
    pub fn reload(&mut self, running: &Config, config: impl Fn() -> Config, now: Time) -> Result<(), ConfigError> {
        let mut actors = Vec::new();
        for SimulatedNode { shared, .. } in &self.nodes {
            let mut config = config();
            let changes = config.succeed(&shared.service.get(), &running.origin, None)?;
            config.service.policy.is_clustered = self.cluster.is_some();
            actors = shared.service.replace(config.service, changes);
        }
        self.nodes.iter_mut().for_each(|node| node.shards(now).for_each(drop));
        self.operate(actors, Operation::Reconsider, now);
        Ok(())
    }

    /// Begins or undoes a drain. Its deadline comes with [`Self::end_routine_calls`].
    pub fn drain(&self, deadline: Option<Time>) {
        self.nodes.iter().for_each(|node| _ = node.shared.drain.set(deadline));
    }

    pub fn end_routine_calls(&mut self, now: Time) {
        let in_calls = self.nodes.iter().flat_map(|node| node.shared.roster.in_calls()).collect();
        self.operate(in_calls, Operation::EndRoutineCall, now);
    }

    fn operate(&mut self, actors: Vec<ActorKey>, operation: Operation, now: Time) {
        let (shard, operator) = (self.nodes[0].shard(0, now), Operator(Arc::new(drop)));
        actors.into_iter().for_each(|actor| shard.dispatch(actor, Input::Operate(operation, operator.clone())));
    }

    pub fn listeners(&self) -> &[Listener] {
        &self.nodes[0].shared.tuning.listeners
    }

    pub fn receive(&mut self, bytes: Bytes, flow: Flow, now: Time) {
        let node =
            if self.nodes.len() == 1 { 0 } else { self.door.unwrap_or_else(|| door_of(&bytes) % self.nodes.len()) };
        self.nodes[node].shard(0, now).receive(bytes, flow);
    }

    /// Works until nothing is left that is due by `now`. `send` returns whether the peer could be reached.
    pub fn run(&mut self, now: Time, mut send: impl FnMut(Flow, &[u8]) -> bool) {
        let shards = |(node, it): (usize, &SimulatedNode)| (0..it.shards.len()).map(move |shard| (node, shard));
        let mut order: Vec<_> = self.nodes.iter().enumerate().flat_map(shards).collect();
        loop {
            self.random.shuffle(&mut order);
            for (session, report) in self.media.run(now) {
                self.nodes[0].shard(0, now).dispatch(ActorKey::Session(session), Input::Floor(report));
            }
            let has_carried = self.cluster.as_mut().is_some_and(|cluster| cluster.carry(&mut self.nodes, now));
            if !order.iter().fold(has_carried, |worked, &place| self.turn(place, now, &mut send) | worked)
                && !self.nodes.iter_mut().any(|node| node.commit(&mut self.store, now))
                && !self.cluster.as_mut().is_some_and(|cluster| cluster.keep(&mut self.nodes, &mut self.store, now))
            {
                return;
            }
        }
    }

    fn turn(&mut self, (node, index): (usize, usize), now: Time, send: &mut impl FnMut(Flow, &[u8]) -> bool) -> bool {
        let mut worked = self.nodes[node].shard(index, now).expire(usize::MAX) > 0;
        let (shard, machines) = &mut self.nodes[node].shards[index];
        for _ in 0..self.random.usize(1..=64) {
            let Some((delivery, new)) = (self.busy <= now).then(|| shard.next_delivery()).flatten() else { break };
            self.busy = now + self.pace;
            let slot = delivery.slot as usize;
            machines.resize_with(machines.len().max(slot + 1), || None);
            let mut machine = new.or(machines[slot].take()).expect("an actor is started before its first input");
            let owner = shard.actors.slot(delivery.slot).key.id();
            if let Some(position) = self.faults.iter().position(|(id, _)| id == owner) {
                machine = Box::new(Faulty(machine, Some(self.faults.remove(position).1)));
            }
            machines[slot] = shard.run(&mut machine, delivery).then_some(machine);
            worked = true;
        }
        shard.end_turn();
        shard.media.drain(..).for_each(|(actor, event)| self.media.tell(actor.id().clone(), event, now));
        worked |= send_outbox(shard, send) || shard.has_work() && self.busy <= now || shard.has_mail();
        let mail: Vec<_> = shard.mail.iter_mut().map(std::mem::take).collect();
        shard.send_frames();
        mail.into_iter().enumerate().for_each(|(to, batch)| self.nodes[node].open(to, batch, now));
        worked
    }

    pub fn next_deadline(&self) -> Option<Time> {
        let resumption = self.nodes.iter().any(SimulatedNode::has_work).then_some(self.busy);
        let others = [resumption, self.media.deadline(), self.cluster.as_ref().and_then(SimulatedCluster::deadline)];
        earliest(self.nodes.iter().map(|node| node.deadline(self.store.delay)).chain(others))
    }

    pub fn leftovers(&self) -> Leftovers {
        let mut sum =
            Leftovers { media: self.media.entries(), records: self.store.records.len(), ..Leftovers::default() };
        sum.rostered = self.nodes.iter().map(|node| node.shared.roster.len()).sum();
        for (shard, _) in self.nodes.iter().flat_map(|node| &node.shards) {
            let (own, actors) = (shard.endpoint.tables(), shard.actors.by_kind());
            sum.tables.transactions += own.transactions;
            sum.tables.queued += own.queued;
            sum.tables.dialogs += own.dialogs;
            sum.tables.timers += own.timers - actors[3];
            sum.tables.routing_entries += own.routing_entries;
            sum.actors.iter_mut().zip(actors).for_each(|(sum, own)| *sum += own);
            sum.in_transit += shard.branch.as_ref().map_or(0, |branch| branch.len());
        }
        sum
    }

    /// Those of each node in turn.
    pub fn metrics(&self) -> String {
        self.nodes.iter().map(|node| node.shared.recorder.handle().render()).collect()
    }
}

fn start_node(
    mut config: Config,
    cluster: Option<&mut SimulatedCluster>,
    random: &mut fastrand::Rng,
    now: Time,
) -> SimulatedNode {
    let key = std::array::from_fn(|_| random.u8(..));
    let (id, cluster) = cluster.map(|cluster| cluster.admit(config.shards)).unzip();
    config.service.policy.is_clustered = cluster.is_some();
    SimulatedNode::new(id.unwrap_or(0), Shared::new(config, &key, cluster), key, now)
}

/// A core sends the repeats and the CANCEL of a request the same way (RFC 3261 9.1), and they have its branch.
fn door_of(message: &[u8]) -> usize {
    let after = memchr::memmem::find(message, b"branch=").map_or(&[][..], |at| &message[at..]);
    after
        .iter()
        .take_while(|byte| !b";\r\n".contains(byte))
        .fold(0, |sum, &byte| (sum * 31 + usize::from(byte)) % 65_521)
}

/// Returns whether there was anything in it.
fn send_outbox(shard: &mut Shard, send: &mut impl FnMut(Flow, &[u8]) -> bool) -> bool {
    let outbox = std::mem::take(shard.endpoint.outbox());
    for packet in outbox.packets.iter().filter(|packet| !send(packet.flow, &outbox.bytes[packet.range.clone()])) {
        packet.transaction.into_iter().for_each(|id| shard.endpoint.undeliverable(id));
    }
    // There is no resolver, so only the name of the machine itself is known.
    for name in &outbox.lookups {
        shard
            .endpoint
            .resolved(name.clone(), (&**name == "localhost").then_some([127, 0, 0, 1].into()).into_iter().collect());
    }
    !outbox.packets.is_empty() || !outbox.lookups.is_empty()
}
