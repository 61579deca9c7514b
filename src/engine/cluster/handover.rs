//! A shard when a partition changes hands: each actor goes to the new owner whole, as soon as it has no call.

use super::branch::Gate;
use super::letter::Farewell;
use super::map::{Map, Stage};
use super::view::View;
use crate::engine::Shard;
use crate::engine::roster::Roll;
use crate::lanes::Lane;
use crate::mcptt::call::Step;
use crate::mcptt::call::media::MediaEvent;
use crate::mcptt::transit::Newcomer;
use crate::mcptt::{self, ActorKey, Census, Input, Machine, Move, Signal};
use crate::partition::{NodeId, Partition, Partitions};

/// What one shard says to the keeper of its node.
pub struct Position {
    /// The serial of the map that it goes by.
    pub serial: u64,
    /// Each with the life that it is to be read for.
    pub loading: Vec<(Partition, u64)>,
    pub open: Partitions,
    pub empty: Partitions,
    /// The serials up to which all shards of the cluster have repaired, and have passed mail on.
    pub repaired: u64,
    pub passed: u64,
}

impl Position {
    /// The partitions to read, once every shard has evicted their actors.
    pub fn wanted(all: &[Self]) -> Vec<(Partition, u64)> {
        let mut wanted: Vec<_> = all.iter().flat_map(|it| it.loading.iter().copied()).collect();
        wanted.retain(|_| all.iter().all(|it| it.serial == all[0].serial));
        wanted.sort_unstable();
        wanted.dedup();
        wanted
    }

    /// Writes the next step of each handover of `me` into the `next` map. Returns the partitions that are given away.
    pub fn plan(all: &[Self], me: NodeId, next: &mut Map) -> Partitions {
        if all.iter().any(|it| it.serial + 1 != next.serial) {
            return Partitions::default();
        }
        let everywhere =
            |set: fn(&Self) -> Partitions| Partitions::such_that(|it| all.iter().all(|at| set(at).has(it)));
        // It also shows that every node reaches every other, without which no handover could end.
        let has_passed = all.iter().all(|it| it.passed == it.serial);
        next.go_on(me, everywhere(|it| it.empty), has_passed);
        if has_passed { next.share_out(me, everywhere(|it| it.open)) } else { Partitions::default() }
    }
}

impl Shard {
    pub(in crate::engine) fn position(&mut self) -> Position {
        self.catch_up();
        let empty = Partitions::such_that(|partition| self.actors.count_in(partition) == 0);
        let branch = self.branch();
        let (map, least) = (&branch.view.map, branch.least());
        let loading = branch.gated(|gate| gate == Gate::Loading).iter().map(|it| (it, map.tenure(it).life)).collect();
        let open = branch.gated(|gate| gate == Gate::Open);
        Position { serial: map.serial, loading, open, empty, repaired: least.repaired, passed: least.passed }
    }

    /// Holds back the writes of `partitions`, and of no others. All earlier ones are then in the journal.
    pub(in crate::engine) fn pause(&mut self, partitions: Partitions) {
        self.catch_up();
        self.branch().paused = partitions;
        self.review_unwritten();
        self.saves.submit(self.index, self.endpoint.now());
    }

    pub(super) fn review_unwritten(&mut self) {
        std::mem::take(&mut self.branch().unwritten).into_iter().for_each(|write| self.write_for(write));
    }

    /// While etcd is out of reach a pause may last, and no change must wait for its end.
    pub(super) fn fail_unwritten(&mut self) {
        if self.branch().unwritten.is_empty() || !self.shared.journal.is_down() {
            return;
        }
        let writes = self.branch().unwritten.iter_mut();
        for (id, actor) in writes.filter_map(|it| Some((it.awaited.take()?, it.actor.clone()))).collect::<Vec<_>>() {
            self.dispatch_in(Lane::Begun, actor, Input::Saved(id, false));
        }
    }

    pub(super) fn begin_handovers(&mut self, old: &View, new: &View) {
        let lodges = |view: &View, partition| view.map.tenure(partition).stage == Stage::Lodging(new.me);
        let leaving = Partitions::such_that(|partition| lodges(new, partition) && !lodges(old, partition));
        if !leaving.is_empty() {
            let actors = self.actors.such_that(|partition| leaving.has(partition));
            actors.into_iter().for_each(|(actor, _)| self.enqueue_own(actor, Input::Move(Move::Leave)));
        }
    }

    pub(super) fn welcome(&mut self, actor: ActorKey, serial: u64, machine: Newcomer) {
        let missed = self.branch().losses.iter().rev().filter(|(since, _)| *since > serial);
        let missed: Vec<_> = missed.map(|(_, loss)| loss.clone()).collect();
        if missed.iter().all(|loss| !loss.has(actor.id())) {
            self.enqueue_own(actor.clone(), Input::Move(Move::Arrive(machine)));
            missed.into_iter().for_each(|loss| self.enqueue_own(actor.clone(), Input::Lost(loss)));
        }
    }

    /// Counts an input off as its actor takes it. Returns whether that actor is to be evicted, and so must not.
    pub(in crate::engine) fn note_taken(&mut self, slot: u32, input: &Input) -> bool {
        let Some(branch) = self.branch.as_deref_mut() else { return false };
        let slot = self.actors.slot(slot);
        slot.unheard -= u8::from(matches!(input, Input::Lost(_)));
        slot.evictions -= u8::from(matches!(input, Input::Move(Move::Evict)));
        branch.losses.iter().take(slot.unheard.into()).for_each(|(_, loss)| branch.unheard.add(loss.partitions));
        if matches!(input, Input::Lost(_) | Input::Restore(_)) {
            branch.repairs -= 1;
            branch.is_unsettled |= branch.repairs == 0;
        }
        slot.evictions > 0
    }

    pub(in crate::engine) fn handle_in_cluster(
        &mut self,
        key: &ActorKey,
        slot: u32,
        machine: &mut Box<dyn Machine>,
        input: Input,
    ) {
        match (self.note_taken(slot, &input), input) {
            (_, Input::Move(Move::Evict)) => {
                *machine = mcptt::machine(key, &self.service).unwrap_or_else(|_| mcptt::blank(key));
                self.shared.roster.set(Roll::Abroad, key.id(), false);
                self.act(|cx| cx.media(MediaEvent::Lost));
            }
            (true, _) | (false, Input::Move(Move::Leave)) => {}
            (false, Input::Move(Move::Arrive(newcomer))) => *machine = newcomer.into_machine(),
            (false, input) => self.handle(key, machine, input),
        }
    }

    /// The effects of an input have been routed.
    pub(in crate::engine) fn note_done(&mut self) {
        self.branch.iter_mut().for_each(|branch| branch.unheard = Partitions::default());
    }

    /// After an input and all its effects. Returns whether the actor has left.
    pub(in crate::engine) fn see_off(&mut self, key: &ActorKey, slot: u32, machine: &dyn Machine) -> bool {
        let (Some(branch), entry) = (self.branch.as_deref_mut(), self.actors.slot(slot)) else { return false };
        let (me, serial, tenure) = (branch.view.me, branch.view.map.serial, branch.view.map.tenure(entry.partition));
        let leaver = (entry.pending == 0 && tenure.stage == Stage::Lodging(me)).then(|| machine.as_leaver()).flatten();
        // One that owes the operator of this node an answer cannot be written.
        if !leaver.is_some_and(|leaver| branch.try_send(tenure.owner, &Farewell::Actor(key, serial, leaver))) {
            return false;
        }
        branch.carries_actors.insert(tenure.owner);
        self.shared.roster.set(Roll::Abroad, key.id(), false);
        self.take_stock(key, slot, None, Census::default(), true);
        true
    }

    /// Before the node stops. Their owners are on other nodes, and must hear of it too.
    pub(in crate::engine) fn end_dialogs(&mut self) {
        for (id, owner, is_call) in self.endpoint.dismiss(|_| true) {
            self.dispatch(
                owner,
                if is_call { Input::Step(id, Step::End(None)) } else { Input::Signal(id, Signal::End) },
            );
        }
    }

    pub(in crate::engine) fn end_turn_in_cluster(&mut self) {
        self.fail_unwritten();
        self.relay_packets();
        self.review_stand();
    }
}
