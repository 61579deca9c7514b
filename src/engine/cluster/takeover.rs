//! A shard when the map changes: the actors of lost partitions come back from their records, and gates open as every
//! shard of the cluster says how far it has come.

use std::sync::Arc;

use super::branch::{Branch, Gate};
use super::letter::{Letter, Stand};
use super::map::Stage;
use super::sorting::News;
use super::view::View;
use crate::engine::Shard;
use crate::engine::work::{Job, Mail, Place};
use crate::lanes::Lane;
use crate::mcptt::{ActorKey, Answer, Input, Loss, Move, Stored};
use crate::partition::{NodeId, Partition, Partitions};
use crate::store::record::Record;

/// An actor is on its way to another node for a moment, so it can miss few.
const MAX_LOSSES: usize = 16;

impl Branch {
    pub fn note_stand(&mut self, node: NodeId, shard: u8, stand: Stand) {
        self.stands.insert((node, shard), stand);
        self.is_unsettled = true;
    }

    /// As far as every shard of every node has come.
    pub fn least(&self) -> Stand {
        let shards =
            self.view.map.nodes.iter().flat_map(|node| (0..=u8::MAX).take(node.shards).map(|it| (node.id, it)));
        let lower = |one: Stand, other: Stand| Stand {
            seen: one.seen.min(other.seen),
            repaired: one.repaired.min(other.repaired),
            passed: one.passed.min(other.passed),
        };
        shards.map(|shard| self.stands.get(&shard).copied().unwrap_or_default()).reduce(lower).unwrap_or_default()
    }
}

impl Shard {
    /// This must come before mail is opened, which may have been sent by the new map.
    pub(in crate::engine) fn follow_map(&mut self) {
        let Some(branch) = self.branch.as_deref_mut() else { return };
        let edition = branch.cluster.edition();
        if std::mem::replace(&mut branch.edition, edition) == edition {
            return;
        }
        let new = branch.cluster.view();
        let old = std::mem::replace(&mut branch.view, new.clone());
        let is_reborn =
            |partition| old.me != new.me || old.map.tenure(partition).life != new.map.tenure(partition).life;
        let nodes =
            old.map.nodes.iter().map(|node| node.id).filter(|&id| old.me != new.me || new.map.node(id).is_none());
        let loss = Loss { partitions: Partitions::such_that(is_reborn), nodes: nodes.collect() };
        branch.stands.retain(|(node, _), _| !loss.nodes.contains(node));
        branch.is_unsettled = true;
        self.endpoint.set_node(new.me);
        self.shared.authenticator.set_node(new.me);
        let dropped = self.shut_gates(&old, &new, loss.partitions);
        if !loss.partitions.is_empty() || !loss.nodes.is_empty() {
            self.suffer(loss.into(), new.map.serial);
        }
        if old.me != new.me {
            self.branch().losses.clear();
        }
        for (job, _) in dropped {
            self.release(if let Job::Many(.., progress) = job { Some(progress) } else { None });
        }
        // No actor may leave ahead of its own writes.
        self.review_unwritten();
        self.begin_handovers(&old, &new);
        self.brief_newcomers(&old, &new);
    }

    /// Returns the mail that was held for actors which are now lost.
    fn shut_gates(&mut self, old: &View, new: &View, reborn: Partitions) -> Vec<(Job, Place)> {
        let (branch, mut dropped) = (self.branch(), Vec::new());
        for partition in 0..=Partition::MAX {
            let (tenure, ward) = (new.map.tenure(partition), branch.ward(partition));
            let is_ours = tenure.entry() == new.me && tenure.owner == new.me && new.me != 0;
            if reborn.has(partition) {
                dropped.append(&mut std::mem::take(ward).held);
            }
            if is_ours && reborn.has(partition) && tenure.stage == Stage::Settled {
                ward.gate = Gate::Loading;
            } else if is_ours && (reborn.has(partition) || old.map.tenure(partition).entry() != new.me) {
                ward.gate = Gate::Awaiting(new.map.serial);
            }
        }
        branch.held -= dropped.len();
        dropped
    }

    fn suffer(&mut self, loss: Arc<Loss>, serial: u64) {
        let branch = self.branch();
        branch.losses.truncate(MAX_LOSSES - 1);
        branch.losses.push_front((serial, loss.clone()));
        for (actor, partition) in self.actors.such_that(|_| true) {
            match loss.partitions.has(partition) {
                true => self.enqueue_own(actor, Input::Move(Move::Evict)),
                false => self.enqueue_own(actor, Input::Lost(loss.clone())),
            }
        }
        self.endpoint.dismiss(|owner| loss.has(owner.id()));
        let branch = self.branch();
        let asked: Vec<_> =
            branch.asked.iter().filter(|(_, it)| loss.partitions.has(**it)).map(|(id, _)| *id).collect();
        let lent = branch.lent.iter().filter(|(_, (node, _))| loss.nodes.contains(node));
        lent.map(|(token, _)| *token).collect::<Vec<_>>().into_iter().for_each(|token| self.take_back(token));
        for id in asked {
            let reply = self.reply(Answer::congested("a node of the server has failed", 1));
            self.open(Mail::Respond(id, reply.into()));
        }
    }

    /// For an input of this shard's own, which no gate holds.
    pub(super) fn enqueue_own(&mut self, actor: ActorKey, input: Input) {
        let slot = self.actors.find_or_insert(actor.clone());
        let (branch, slot) = (self.branch.as_deref_mut().expect("it is of a cluster"), self.actors.slot(slot));
        match &input {
            Input::Move(Move::Evict) => slot.evictions += 1,
            Input::Lost(_) => (slot.unheard, branch.repairs) = (slot.unheard + 1, branch.repairs + 1),
            Input::Restore(_) => branch.repairs += 1,
            _ => {}
        }
        self.enqueue(actor, input, None, Place::new(Lane::Mass, self.endpoint.now()));
    }

    pub(super) fn recall(&mut self, partition: Partition, life: u64, records: Vec<(ActorKey, Stored)>) {
        let branch = self.branch();
        if branch.view.map.tenure(partition).life != life || branch.ward(partition).gate != Gate::Loading {
            return;
        }
        for (actor, stored) in records {
            let is_alias = matches!(stored.record, Record::Alias(_));
            match stored.record {
                Record::Urgency(_) => self.branch().ward(partition).urgencies.push((actor.clone(), stored)),
                _ => self.enqueue_own(actor.clone(), Input::Restore(stored.into())),
            }
            is_alias.then(|| self.enqueue_own(actor.clone(), Input::Doubt(actor.id().clone())));
        }
        self.branch().is_unsettled = true;
        self.set_gate(partition, Gate::Gathering);
    }

    fn set_gate(&mut self, partition: Partition, gate: Gate) {
        let ward = self.branch().ward(partition);
        ward.gate = gate;
        let held = std::mem::take(&mut ward.held);
        for (actor, stored) in if gate == Gate::Open { std::mem::take(&mut ward.urgencies) } else { Vec::new() } {
            self.enqueue_own(actor, Input::Restore(stored.into()));
        }
        self.branch().held -= held.len();
        held.into_iter().for_each(|(job, place)| self.take_job(job, place, false));
    }

    /// Tells every shard of the cluster how far this one has come, and opens the gates that all have come far enough for.
    pub(super) fn review_stand(&mut self) {
        let index = self.index;
        while std::mem::take(&mut self.branch().is_unsettled) {
            let branch = self.branch();
            let (view, least) = (branch.view.clone(), branch.least());
            let told = branch.stands.get(&(view.me, index)).copied().unwrap_or_default();
            // An actor that is on its way here has yet to hear of a loss, and comes before its giver says `seen`.
            let is_repaired = least.seen >= view.map.serial
                && branch.repairs == 0
                && branch.gated(|gate| gate == Gate::Loading).is_empty();
            let repaired = if is_repaired { view.map.serial } else { told.repaired };
            let own = Stand { seen: view.map.serial, repaired, passed: told.passed.max(least.seen) };
            if own != told {
                branch.broadcast(&Letter::Stand(index, own));
                let news = || Mail::Cluster(view.me, vec![News::Stand(index, own)]);
                (0..self.mail.len()).for_each(|shard| self.post(shard, news()));
            }
            for partition in 0..=Partition::MAX {
                match self.branch().ward(partition).gate {
                    Gate::Gathering if least.repaired >= view.map.tenure(partition).life => {}
                    Gate::Awaiting(serial) if least.passed >= serial => {}
                    _ => continue,
                }
                self.set_gate(partition, Gate::Open);
            }
        }
    }

    /// In token mode, a node that joins must learn whose each public identity is.
    fn brief_newcomers(&mut self, old: &View, new: &View) {
        let tokens = self.service.access.tokens.as_ref().filter(|_| self.index == 0);
        let Some(bindings) = tokens.map(|tokens| tokens.bindings.clone()) else { return };
        for node in new.others().filter(|node| old.map.node(node.id).is_none()) {
            for user in bindings.users(|user| old.map.tenure(user.partition()).involves(new.me)) {
                let identities = bindings.reported(&user);
                self.branch().send(node.id, &Letter::Bound(user, identities));
            }
        }
    }
}
