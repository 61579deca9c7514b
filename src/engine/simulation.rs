//! A whole server on one thread and on virtual time, for tests and benchmarks. Only actix and the sockets are left out.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::simulated_media::SimulatedMedia;
use super::simulated_store::{Fault, Faulty, SimulatedStore};
use super::{Shard, Shared, restoring};
use crate::config::{Config, ConfigError};
use crate::identity::Identity;
use crate::mcptt::operator::{Operation, Operator};
use crate::mcptt::{ActorKey, Input, Machine};
use crate::sip::{Flow, Listener, Tables};
use crate::store::{Table, Writer};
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
}

type Machines = Vec<Option<Box<dyn Machine>>>;

pub struct Simulation {
    shared: Arc<Shared>,
    shards: Vec<(Shard, Machines)>,
    pub media: SimulatedMedia,
    pub store: SimulatedStore,
    /// Each is for the next input to an actor of that identity.
    pub faults: Vec<(Identity, Fault)>,
    /// The time that an input takes, and until when the server is busy with the last.
    pub pace: Duration,
    busy: Time,
    writer: Writer,
    /// When the commit that is under way began, or when one that has failed is tried again.
    commit: Option<Time>,
    /// Decides how the shards take turns.
    random: fastrand::Rng,
}

impl Simulation {
    pub fn new(config: Config, seed: u64, now: Time) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let key = std::array::from_fn(|_| random.u8(..));
        let shared = Shared::new(config, &key);
        let shards =
            (0..=u8::MAX).take(shared.shards()).map(|index| (Shard::new(shared.clone(), index, key, now), Vec::new()));
        let (media, writer) = (SimulatedMedia::new(&shared, now), Writer::new(shared.journal.clone()));
        let (store, faults, pace, busy, commit) = Default::default();
        Self { shards: shards.collect(), media, store, faults, pace, busy, writer, commit, shared, random }
    }

    /// Brings back what is in [`Self::store`], as a server does at its start.
    pub fn restore(&mut self, now: Time, mut send: impl FnMut(Flow, &[u8]) -> bool) -> io::Result<()> {
        for table in Table::ALL {
            restoring::read(&mut self.store, table, |owner, input| {
                self.shards[0].0.dispatch(owner, input);
                Ok(())
            })?;
            self.run(now, &mut send);
        }
        Ok(())
    }

    /// As at SIGHUP. `running` is what the server was started with.
    pub fn reload(&mut self, running: &Config, mut config: Config, now: Time) -> Result<(), ConfigError> {
        let changes = config.succeed(&self.shared.service.get(), &running.origin, None)?;
        let actors = self.shared.service.replace(config.service, changes);
        self.shards.iter_mut().for_each(|(shard, _)| shard.catch_up());
        self.operate(actors, Operation::Reconsider, now);
        Ok(())
    }

    /// Begins or undoes a drain. Its deadline comes with [`Self::end_routine_calls`].
    pub fn drain(&self, deadline: Option<Time>) {
        self.shared.drain.set(deadline);
    }

    pub fn end_routine_calls(&mut self, now: Time) {
        self.operate(self.shared.roster.in_calls(), Operation::EndRoutineCall, now);
    }

    fn operate(&mut self, actors: Vec<ActorKey>, operation: Operation, now: Time) {
        let (shard, operator) = (&mut self.shards[0].0, Operator(Arc::new(drop)));
        shard.endpoint.advance(now);
        actors.into_iter().for_each(|actor| shard.dispatch(actor, Input::Operate(operation, operator.clone())));
    }

    pub fn listeners(&self) -> &[Listener] {
        &self.shared.tuning.listeners
    }

    pub fn receive(&mut self, bytes: Bytes, flow: Flow, now: Time) {
        let shard = &mut self.shards[0].0;
        shard.endpoint.advance(now);
        shard.receive(bytes, flow);
    }

    /// Works until nothing is left that is due by `now`. `send` returns whether the peer could be reached.
    pub fn run(&mut self, now: Time, mut send: impl FnMut(Flow, &[u8]) -> bool) {
        let mut order: Vec<_> = (0..self.shards.len()).collect();
        loop {
            self.random.shuffle(&mut order);
            for (session, report) in self.media.run(now) {
                self.shards[0].0.endpoint.advance(now);
                self.shards[0].0.dispatch(ActorKey::Session(session), Input::Floor(report));
            }
            if !order.iter().fold(false, |worked, &index| self.turn(index, now, &mut send) | worked)
                && !self.commit(now)
            {
                return;
            }
        }
    }

    /// Returns whether a commit has ended.
    fn commit(&mut self, now: Time) -> bool {
        if !self.writer.has_work() || *self.commit.get_or_insert(now) + self.store.delay > now {
            return false;
        }
        self.commit = (!self.writer.commit(&mut self.store, |_| {})).then(|| now + Writer::RETRY);
        true
    }

    fn turn(&mut self, index: usize, now: Time, send: &mut impl FnMut(Flow, &[u8]) -> bool) -> bool {
        let (shard, machines) = &mut self.shards[index];
        shard.endpoint.advance(now);
        let mut worked = shard.expire(usize::MAX) > 0;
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
        let outbox = std::mem::take(shard.endpoint.outbox());
        for packet in outbox.packets.iter().filter(|packet| !send(packet.flow, &outbox.bytes[packet.range.clone()])) {
            packet.transaction.into_iter().for_each(|id| shard.endpoint.undeliverable(id));
        }
        // There is no resolver, so only the name of the machine itself is known.
        for name in &outbox.lookups {
            shard.endpoint.resolved(
                name.clone(),
                (&**name == "localhost").then_some([127, 0, 0, 1].into()).into_iter().collect(),
            );
        }
        worked |= !outbox.packets.is_empty() || !outbox.lookups.is_empty() || shard.has_work() && self.busy <= now;
        for to in 0..self.shards.len() {
            for mail in std::mem::take(&mut self.shards[index].0.mail[to]) {
                self.shards[to].0.endpoint.advance(now);
                self.shards[to].0.open(mail);
                worked = true;
            }
        }
        worked
    }

    pub fn next_deadline(&self) -> Option<Time> {
        let resumption = self.shards.iter().any(|(shard, _)| shard.has_work()).then_some(self.busy);
        let others = [resumption, self.media.deadline(), self.commit.map(|began| began + self.store.delay)];
        earliest(self.shards.iter().map(|(shard, _)| shard.next_deadline()).chain(others))
    }

    pub fn leftovers(&self) -> Leftovers {
        self.shards.iter().fold(
            Leftovers {
                rostered: self.shared.roster.len(),
                media: self.media.entries(),
                records: self.store.records.len(),
                ..Leftovers::default()
            },
            |Leftovers { tables: sum, actors, media, records, rostered }, (shard, _)| {
                let (own, own_actors) = (shard.endpoint.tables(), shard.actors.by_kind());
                let tables = Tables {
                    transactions: sum.transactions + own.transactions,
                    queued: sum.queued + own.queued,
                    dialogs: sum.dialogs + own.dialogs,
                    timers: sum.timers + own.timers - own_actors[3],
                    routing_entries: sum.routing_entries + own.routing_entries,
                };
                Leftovers {
                    tables,
                    actors: std::array::from_fn(|kind| actors[kind] + own_actors[kind]),
                    media,
                    records,
                    rostered,
                }
            },
        )
    }

    pub fn metrics(&self) -> String {
        self.shared.recorder.handle().render()
    }
}
