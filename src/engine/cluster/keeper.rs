//! The thread that keeps a node in its cluster. Ten times a second it reads who is alive, and takes the next step:
//! join, expel, read partitions back, or give them away.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use tokio::runtime::Handle;

use super::handover::Position;
use super::letter::FORMAT;
use super::links::Links;
use super::map::{MAX_NODES, Map, Node, Stage};
use super::register::{Census, Register};
use super::sorting::News;
use super::view::Cluster;
use crate::config::ClusterConfig;
use crate::engine::pump::Parcel;
use crate::engine::work::Mail;
use crate::engine::{Health, Shard, restoring};
use crate::partition::{NodeId, Partition, Partitions};
use crate::store::Haste;
use crate::store::etcd::{Outdated, Revision};

const POLL: Duration = Duration::from_millis(100);
/// While a handover has further steps to take.
const HURRY: Duration = Duration::from_millis(10);
/// How long the journal gets to catch up, before the step that waits for it is tried again.
const FLUSH_TIME: Duration = Duration::from_secs(2);
/// For a node that has left because it could not reach another, and is likely to find the same again.
const EXILE: Duration = Duration::from_secs(30);
/// Partitions that are read at once.
const READERS: usize = 4;
/// etcd keeps the revisions of so many minutes, which is also how long an export may take.
const KEPT_MINUTES: usize = 5;

pub struct Keeper {
    pub health: Health,
    pub cluster: Arc<Cluster>,
    pub links: Arc<Links>,
    pub register: Register,
    pub config: ClusterConfig,
    /// As it is to stand in the map.
    pub node: Node,
    pub runtime: Handle,
    pub state: State,
}

#[derive(Default)]
pub struct State {
    /// Since when etcd has failed us, if it still does.
    failing: Option<Instant>,
    /// When it last may have failed the others for long enough to end their leases. They get a lease's time to come back.
    outage: Option<Instant>,
    /// It stays out of the cluster until then.
    exile: Option<Instant>,
    is_paused: bool,
    is_in_a_hurry: bool,
    /// One for each minute.
    revisions: VecDeque<(Instant, Revision)>,
}

impl Keeper {
    /// Waits for the lease of an earlier run to end, and then for this node's partitions to be back.
    pub fn enter(&mut self) -> io::Result<()> {
        let deadline = Instant::now() + self.config.lease + Duration::from_secs(3);
        while let Err(error) = self.step() {
            let is_final = error.kind() == io::ErrorKind::InvalidData || Instant::now() >= deadline;
            if is_final && !self.cluster.view().is_member() || error.kind() == io::ErrorKind::InvalidData {
                return Err(error);
            }
            std::thread::sleep(POLL);
        }
        let joined = self.cluster.view().map.serial;
        // A node that is stuck must not keep this one from starting.
        while self.positions().iter().any(|it| it.repaired < joined) && Instant::now() < deadline {
            std::thread::sleep(HURRY);
            _ = self.step();
        }
        Ok(())
    }

    /// Ends when the sender of `stop` is dropped.
    pub fn run(&mut self, stop: &Receiver<()>) {
        let mut last_cause = None;
        while stop.recv_timeout(if self.state.is_in_a_hurry { HURRY } else { POLL }) == Err(RecvTimeoutError::Timeout) {
            // The journal tells of an etcd that is out of reach.
            let error = self.step().err().filter(|error| !Outdated::is(error) && self.state.failing.is_none());
            let cause = error.map(|error| error.to_string());
            if let Some(cause) = cause.as_ref().filter(|_| cause != last_cause) {
                tracing::warn!(cause, "a step in the cluster has failed, and is tried again");
            }
            last_cause = cause;
        }
    }

    fn step(&mut self) -> io::Result<()> {
        self.state.is_in_a_hurry = false;
        // A gift of unknown fate must be in the map that is read next, or never.
        let is_settled = !self.state.is_paused || self.register.fence.settle(&self.register.store).is_ok();
        let (census, view) = (self.take_census()?, self.cluster.view());
        let is_listed = census.map.node(view.me).is_some_and(|node| node.key == self.node.key);
        if view.me == 0 {
            let is_exiled = self.state.exile.is_some_and(|end| Instant::now() < end) && !census.alive.is_empty();
            return if is_exiled { Ok(()) } else { self.join(&census) };
        } else if !is_listed || view.is_island {
            return self.start_afresh("the other nodes have taken over");
        } else if !census.alive.contains(&view.me) {
            tracing::warn!("the lease has ended before any node has taken over, so this one goes on under a new lease");
            self.state.outage = Some(Instant::now());
            return self.register.enrol(view.me, &census, &census.map);
        } else if self.links.has_overflowed.load(Relaxed) || self.is_cut_off(&census, view.me) {
            self.state.exile = Some(Instant::now() + EXILE);
            return self.start_afresh("another node is alive and takes no mail from it");
        }
        self.health.shared.journal.cut_off(None);
        self.adopt(census.map.clone());
        if is_settled && std::mem::take(&mut self.state.is_paused) {
            self.pause(Partitions::default());
        }
        self.health.follow_edits(census.edition, &self.runtime);
        self.compact(&census, view.me);
        self.expel(&census, view.me)?;
        let positions = self.positions();
        self.recall(&census, &positions)?;
        if is_settled { self.hand_over(&census, view.me, &positions) } else { Ok(()) }
    }

    /// The second try goes to the next endpoint.
    fn take_census(&mut self) -> io::Result<Census> {
        let began = Instant::now();
        let census = self.register.read().or_else(|_| self.register.read());
        let since = self.state.failing.take().unwrap_or(began);
        if since.elapsed() > self.config.lease / 2 {
            self.state.outage = Some(Instant::now());
        }
        let stalls = self.links.stalls();
        let reaches_nobody = !stalls.is_empty() && stalls.iter().all(|(_, stall)| *stall > self.config.lease);
        self.cluster.is_marooned.store(census.is_err() && reaches_nobody, Relaxed);
        census.inspect_err(|error| {
            self.state.failing = Some(since);
            self.health.shared.journal.cut_off(Some(error));
            self.health.wake_shards();
        })
    }

    /// Of two nodes that reach etcd and not each other, one must go: first one that reaches nobody, then the newer. If
    /// none reaches any, they go one by one, and the oldest stays.
    fn is_cut_off(&self, census: &Census, me: NodeId) -> bool {
        let (calm, nodes) = (self.state.outage.map_or(Duration::MAX, |when| when.elapsed()), &census.map.nodes);
        let newer = |id| nodes.iter().rev().take_while(|node| node.id != id).count() as f64;
        let mut stalls = self.links.stalls();
        stalls.retain(|(id, _)| census.alive.contains(id));
        let is_alone = stalls.len() > 1 && stalls.iter().all(|(_, stall)| *stall > self.config.lease);
        stalls.iter().any(|&(id, stall)| {
            let leases = match is_alone {
                true => 2.0 + newer(me) / nodes.len() as f64,
                false if newer(me) < newer(id) => 3.0,
                false => 5.0,
            };
            stall.min(calm) > self.config.lease.mul_f64(leases)
        })
    }

    fn join(&mut self, census: &Census) -> io::Result<()> {
        self.flush()?;
        self.read_edits(census)?;
        let mut living = census.map.nodes.iter().filter(|node| census.alive.contains(&node.id));
        if living.clone().any(|node| node.name == self.node.name) {
            return Err(io::Error::other(format!("another node is running as {:?}", self.node.name)));
        } else if living.clone().count() >= MAX_NODES {
            return Err(io::Error::other(format!("a cluster may have {MAX_NODES} nodes")));
        } else if let Some(Node { name, version, .. }) = living.find(|node| node.format != FORMAT) {
            return Err(io::Error::other(format!("{name} runs {version}, whose links differ from ours")));
        }
        let mut map = census.map.next();
        map.expel(|id| census.map.node(id).is_some_and(|earlier| earlier.name == self.node.name));
        let me = map.admit(Node { is_draining: self.is_draining(), ..self.node.clone() });
        self.register.enrol(me, census, &map)?;
        tracing::info!(node = self.node.name, nodes = map.nodes.len(), "joined the cluster");
        // It cannot know why others have no lease.
        if census.map.nodes.iter().any(|node| map.node(node.id).is_some() && !census.alive.contains(&node.id)) {
            self.state.outage = Some(Instant::now());
        }
        self.cluster.join(me, map);
        self.step()
    }

    /// The record of a user who is not in the directory would be dropped.
    fn read_edits(&self, census: &Census) -> io::Result<()> {
        let is_read = self.health.has_read(census.edition) || self.runtime.block_on(self.health.read_edits()).is_ok();
        is_read.then_some(()).ok_or_else(|| io::Error::other("the edits of the directory cannot be read"))
    }

    /// Other nodes have our partitions, or must get them. All that this one knows is outdated.
    fn start_afresh(&mut self, cause: &str) -> io::Result<()> {
        tracing::error!(cause, "this node has lost its place in the cluster; it ends its calls and joins again");
        self.cluster.leave();
        self.pause(Partitions::default());
        self.links.has_overflowed.store(false, Relaxed);
        self.register.fence.abandon();
        self.register.resign();
        Ok(())
    }

    fn expel(&mut self, census: &Census, me: NodeId) -> io::Result<()> {
        let (mut map, spoiled) = (census.map.next(), std::mem::take(&mut *self.cluster.spoiled()));
        if self.state.outage.is_none_or(|when| when.elapsed() > self.config.lease) {
            map.expel(|id| !census.alive.contains(&id));
        }
        map.revive(spoiled);
        map.set_draining(me, self.is_draining());
        if map != census.map.next() {
            self.register.write(me, census, &map).inspect_err(|_| self.cluster.spoiled().add(spoiled))?;
            self.adopt(map);
        }
        Ok(())
    }

    fn adopt(&self, map: Map) {
        self.cluster.learn(map).then(|| self.health.wake_shards());
    }

    fn recall(&self, census: &Census, positions: &[Position]) -> io::Result<()> {
        let wanted = Position::wanted(positions);
        if wanted.is_empty() {
            return Ok(());
        }
        // The store must have the last writes of the actors that were evicted.
        let began = Instant::now();
        self.flush()?;
        self.read_edits(census)?;
        let (health, store) = (&self.health, &self.register.store);
        let read = |&(partition, life): &(Partition, u64)| {
            let mut shares: Vec<_> = health.inboxes.iter().map(|_| Vec::new()).collect();
            let records = store.read_partition(partition)?;
            for (key, bytes) in &records {
                match restoring::open(key.clone(), bytes) {
                    Ok((actor, stored)) => shares[actor.id().shard(health.inboxes.len())].push((actor, stored)),
                    Err(_) => tracing::error!(key = key.as_str(), "a record cannot be read, and is passed over"),
                }
            }
            for (inbox, share) in health.inboxes.iter().zip(shares) {
                _ = inbox
                    .parcels
                    .send(Parcel::Mail(vec![Mail::Cluster(0, vec![News::Recalled(partition, life, share)])]));
            }
            io::Result::Ok(records.len())
        };
        let records = std::thread::scope(|scope| {
            let shares = wanted.chunks(wanted.len().div_ceil(READERS));
            let readers: Vec<_> =
                shares.map(|share| scope.spawn(|| share.iter().map(read).sum::<io::Result<usize>>())).collect();
            readers
                .into_iter()
                .map(|reader| reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                .sum::<io::Result<usize>>()
        })?;
        self.health.count_takeover(wanted.len());
        tracing::info!(partitions = wanted.len(), records, took = ?began.elapsed(), "took partitions over");
        Ok(())
    }

    fn hand_over(&mut self, census: &Census, me: NodeId, positions: &[Position]) -> io::Result<()> {
        let mut map = census.map.next();
        let gifts = Position::plan(positions, me, &mut map);
        self.state.is_in_a_hurry = !map.such_that(|tenure| tenure.stage == Stage::Passing(me)).is_empty();
        if map == census.map.next() {
            self.state.is_in_a_hurry |= !census.map.next().share_out(me, Partitions::such_that(|_| true)).is_empty();
            return Ok(());
        }
        self.state.is_in_a_hurry = true;
        if !gifts.is_empty() {
            self.state.is_paused = true;
            self.pause(gifts);
            self.flush()?;
        }
        self.register.give(census, &map)?;
        self.adopt(map);
        std::mem::take(&mut self.state.is_paused).then(|| self.pause(Partitions::default()));
        Ok(())
    }

    /// The oldest node does it, since etcd by default keeps every revision until it is full.
    fn compact(&mut self, census: &Census, me: NodeId) {
        let revisions = &mut self.state.revisions;
        if revisions.back().is_none_or(|(when, _)| when.elapsed() >= Duration::from_secs(60)) {
            revisions.push_back((Instant::now(), census.revision));
            let is_ours = self.config.compacts && census.map.nodes.first().is_some_and(|oldest| oldest.id == me);
            let outdated = (revisions.len() > KEPT_MINUTES).then(|| revisions.pop_front()).flatten();
            if let Some(Err(error)) = outdated.filter(|_| is_ours).map(|(_, it)| self.register.store.client.compact(it))
            {
                tracing::debug!(%error, "etcd was not compacted");
            }
        }
    }

    fn positions(&self) -> Vec<Position> {
        self.runtime.block_on(self.health.visit(Shard::position))
    }

    fn pause(&self, partitions: Partitions) {
        self.runtime.block_on(self.health.visit(move |shard| shard.pause(partitions)));
    }

    /// Returns once all that is in the journal is stored, or thrown away.
    fn flush(&self) -> io::Result<()> {
        self.runtime.block_on(self.health.visit(|shard| shard.saves.submit(shard.index, shard.endpoint.now())));
        let (journal, deadline) = (&self.health.shared.journal, Instant::now() + FLUSH_TIME);
        let ticket = journal.submit(std::iter::empty(), Haste::Urgent, None);
        while !journal.is_stored(ticket) {
            (Instant::now() < deadline).then_some(()).ok_or(io::ErrorKind::TimedOut)?;
            std::thread::sleep(Duration::from_micros(250));
        }
        Ok(())
    }

    fn is_draining(&self) -> bool {
        self.health.drain().deadline().is_some()
    }
}
