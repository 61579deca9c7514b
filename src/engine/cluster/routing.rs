//! The router's seam between nodes: which node a job, a write or a SIP message is for.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use super::branch::{Gate, Lent};
use super::letter::{Letter, Postage, Write};
use super::map::Stage;
use crate::engine::Shard;
use crate::engine::work::{Job, Mail, Place, Progress};
use crate::identity::Identity;
use crate::lanes::Lane;
use crate::mcptt::{ActorKey, Answer, Input, Notice, Responder};
use crate::partition::{NodeId, Partition};
use crate::sip::digest::Authenticator;
use crate::sip::{ConnectionId, Flow, Message, Token};
use crate::store::Key;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Way {
    Here,
    Held(Partition),
    /// With whether we pass it on as the giver of its partition.
    To(NodeId, bool),
    /// No node that we can reach has the partition.
    Nowhere,
    /// Its sender has yet to hear that the actor is lost, and will then take this for lost too.
    Void,
}

impl Shard {
    /// Where a sender posts to. `Here` is the shard of the actor, which may know better.
    fn first_way(&mut self, to: &Identity) -> Way {
        let (branch, partition) = (self.branch(), to.partition());
        match branch.view.map.tenure(partition).entry() {
            _ if branch.unheard.has(partition) => Way::Void,
            0 => Way::Nowhere,
            entry if entry == branch.view.me => Way::Here,
            entry => Way::To(entry, false),
        }
    }

    /// What the shard of an actor does with its mail.
    fn last_way(&mut self, to: &ActorKey, is_relayed: bool, needs_whole_state: bool) -> Way {
        let partition = to.id().partition();
        let (me, tenure) = (self.branch().view.me, self.branch().view.map.tenure(partition));
        match tenure.stage {
            _ if matches!(to, ActorKey::Partner(_)) => Way::Here,
            Stage::Lodging(giver) if giver == me && self.actors.has(to) => Way::Here,
            Stage::Lodging(giver) | Stage::Passing(giver) if giver == me => Way::To(tenure.owner, true),
            Stage::Lodging(giver) if !is_relayed || tenure.owner != me => Way::To(giver, false),
            _ if tenure.owner == 0 => Way::Nowhere,
            _ if tenure.owner != me => Way::To(tenure.owner, false),
            _ => match self.branch().ward(partition).gate {
                Gate::Open => Way::Here,
                Gate::Gathering if !needs_whole_state => Way::Here,
                Gate::Awaiting(_) if is_relayed => Way::Here,
                _ => Way::Held(partition),
            },
        }
    }

    /// Each node probes partners for itself.
    pub(in crate::engine) fn dispatch_in_cluster(&mut self, to: ActorKey, input: Input, place: Place) {
        match if matches!(to, ActorKey::Partner(_)) { Way::Here } else { self.first_way(to.id()) } {
            Way::Here => self.post(to.id().shard(self.mail.len()), Mail::Job(Job::One(to, input), place)),
            way => self.follow(way, to, input, None, place),
        }
    }

    /// Sends each other node its users. Returns those that are left for our own shards.
    pub(in crate::engine) fn spread(
        &mut self,
        users: &[Identity],
        notice: &Arc<Notice>,
        progress: &Progress,
        place: Place,
    ) -> Vec<Identity> {
        self.divide(users.iter().cloned(), notice, progress, place, Self::first_way)
    }

    fn divide(
        &mut self,
        users: impl Iterator<Item = Identity>,
        notice: &Arc<Notice>,
        progress: &Progress,
        place: Place,
        way: impl Fn(&mut Self, &Identity) -> Way,
    ) -> Vec<Identity> {
        let mut shares = BTreeMap::<_, Vec<_>>::new();
        users.for_each(|user| shares.entry(way(self, &user)).or_default().push(user));
        let here = shares.remove(&Way::Here).unwrap_or_default();
        for (way, users) in shares {
            match way {
                Way::To(node, is_relayed) => {
                    let (loan, postage) =
                        (self.lend(node, Lent::Progress(progress.clone())), Postage(place.lane, None, is_relayed));
                    self.branch().send(node, &Letter::FanOut(users, notice.clone(), loan, postage));
                }
                Way::Held(partition) => self.hold(partition, Job::Many(users, notice.clone(), progress.clone()), place),
                Way::Here | Way::Nowhere | Way::Void => {}
            }
        }
        here
    }

    /// The node that let a request in cannot know our load, so it is judged once more.
    pub(super) fn take_from_afar(&mut self, job: Job, place: Place, is_relayed: bool) {
        match job {
            Job::One(actor, input) if place.charge.inputs > 0 && self.is_too_much(place.charge.size) => {
                let refusal = self.congestion();
                self.answer_for(&actor, input, refusal, place.lane);
            }
            job => {
                self.shared.load.charge(place.charge);
                self.take_job(job, place, is_relayed);
            }
        }
    }

    pub(in crate::engine) fn take_job(&mut self, job: Job, place: Place, is_relayed: bool) {
        let (actor, input, progress) = match job {
            Job::One(actor, input) => (actor, input, None),
            Job::Part(actor, input, progress) => (actor, input, Some(progress)),
            Job::Many(users, notice, whole) => {
                let way = |shard: &mut Self, user: &Identity| {
                    shard.last_way(&ActorKey::User(user.clone()), is_relayed, false)
                };
                let here = self.divide(users.into_iter(), &notice, &whole, place, way);
                return self.enqueue_job(Job::Many(here, notice, whole), place);
            }
        };
        let way = self.last_way(&actor, is_relayed, input.needs_whole_state());
        self.follow(way, actor, input, progress, place);
    }

    fn follow(&mut self, way: Way, actor: ActorKey, input: Input, progress: Option<Progress>, place: Place) {
        match way {
            Way::Here => return self.enqueue(actor, input, progress, place),
            Way::Held(partition) => self.hold(partition, Job::One(actor, input), place),
            Way::To(node, is_relayed) => {
                let postage = Postage(place.lane, Some(place.charge).filter(|it| it.inputs > 0), is_relayed);
                let letter = match input {
                    Input::Operate(operation, operator) => {
                        Letter::Operate(actor, operation, self.lend(node, Lent::Operator(operator)), postage)
                    }
                    Input::Request(request, responder) => match &*responder {
                        Responder::Operator(it) => {
                            Letter::Ask(request, self.lend(node, Lent::Operator(it.clone())), postage)
                        }
                        _ => Letter::Job(actor, Input::Request(request, responder), postage),
                    },
                    input => Letter::Job(actor, input, postage),
                };
                self.branch().send(node, &letter);
            }
            Way::Nowhere => {
                self.answer_for(&actor, input, Answer::congested("another node is out of reach", 1), place.lane)
            }
            Way::Void => {}
        }
        self.shared.load.discharge(place.charge);
        self.release(progress);
    }

    fn hold(&mut self, partition: Partition, job: Job, place: Place) {
        self.branch().held += 1;
        self.branch().ward(partition).held.push((job, Place::new(place.lane, place.since)));
    }

    /// Refuses an input in the name of an actor that will not get it. This may be amid the effects of another.
    fn answer_for(&mut self, actor: &ActorKey, input: Input, refusal: Answer, lane: Lane) {
        let (outer, outer_lane) = (std::mem::take(&mut self.effects), std::mem::replace(&mut self.lane, lane.next(1)));
        self.act(|cx| input.refuse(refusal, cx));
        std::mem::replace(&mut self.effects, outer).into_iter().for_each(|effect| self.route(actor, effect, None));
        self.lane = outer_lane;
    }

    pub(in crate::engine) fn write_in_cluster(
        &mut self,
        actor: &ActorKey,
        key: Key,
        value: Option<Vec<u8>>,
        awaited: Option<Token>,
    ) {
        let life = self.branch().view.map.tenure(actor.id().partition()).life;
        self.write_for(Write {
            actor: actor.clone(),
            life,
            key,
            value: value.map(Bytes::from),
            awaited,
            lane: self.lane,
        });
    }

    /// Only the owner of a partition writes its records.
    pub(super) fn write_for(&mut self, write: Write) {
        let (branch, partition) = (self.branch(), write.actor.id().partition());
        let tenure = branch.view.map.tenure(partition);
        if tenure.life != write.life || tenure.owner == 0 {
            // The actor has been evicted.
        } else if tenure.owner != branch.view.me {
            branch.send(tenure.owner, &Letter::Write(write));
        } else if branch.paused.has(partition) {
            branch.unwritten.push(write);
        } else {
            self.saves.write(
                write.key,
                write.value.map(Vec::from),
                write.awaited.map(|id| (write.actor, id)),
                write.lane,
            );
        }
    }

    /// The other node that has the dialog or the transaction of a token.
    pub(in crate::engine) fn elsewhere(&self, maker: NodeId) -> Option<NodeId> {
        self.branch.as_ref().filter(|branch| branch.view.is_other(maker)).map(|_| maker)
    }

    pub(in crate::engine) fn send_letter(&mut self, to: NodeId, letter: &Letter) {
        self.branch().send(to, letter);
    }

    /// The other node that must read `message`, if it has not come from one.
    pub(in crate::engine) fn reader_of(&self, message: &Message, flow: &Flow) -> Option<NodeId> {
        let maker = message.owning_token().map(Token::node).or_else(|| Authenticator::challenger(message));
        self.elsewhere(maker.filter(|_| flow.elsewhere.is_none())?)
    }

    /// Hands the packets that must leave by a socket of another node to that node.
    pub(super) fn relay_packets(&mut self) {
        let Some(branch) = self.branch.as_deref_mut() else { return };
        let (outbox, mut failed) = (self.endpoint.outbox(), Vec::new());
        outbox.packets.retain_mut(|packet| {
            let flow = &mut packet.flow;
            if flow.connection == Some(ConnectionId::BY_ADDRESS) && flow.elsewhere.is_none() {
                flow.connection = branch.cluster.connections.get(&flow.remote).map(|id| *id).or(flow.connection);
            }
            let Some(_) = flow.elsewhere else { return true };
            let is_alike = |it: &crate::sip::Listener| {
                (it.transport, it.address.is_ipv4()) == (flow.transport, flow.local.is_ipv4())
            };
            let own = (0..=u8::MAX).zip(&*branch.setting.listeners).find(|(_, listener)| is_alike(listener));
            match (branch.view.map.holder(flow).filter(|&node| node != branch.view.me), packet.transaction, own) {
                (Some(node), id, _) => {
                    let bytes = Bytes::copy_from_slice(&outbox.bytes[packet.range.clone()]);
                    branch.send(node, &Letter::Packet(bytes, *flow, id));
                }
                // Its transaction knows where else the peer can be reached. An ACK has none.
                (None, Some(id), _) => failed.push(id),
                (None, None, Some((position, own))) => {
                    *flow = Flow::new(flow.transport, position, own.address.ip(), flow.remote)
                }
                (None, None, None) => {}
            }
            flow.elsewhere.is_none()
        });
        for id in failed.iter().copied() {
            self.undeliverable(id);
        }
        if !failed.is_empty() {
            self.drain_events();
            self.relay_packets();
        }
    }
}
