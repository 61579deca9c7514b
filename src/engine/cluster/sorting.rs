//! Mail from other nodes: each letter goes to the shard that it is for.

use std::sync::Arc;

use bytes::Bytes;

use super::inquiry::Inquiry;
use super::letter::{Frame, Letter, Loan, Postage, Stand, Write};
use super::view::Cluster;
use crate::engine::work::{FanOut, Job, Mail, Place};
use crate::engine::{Shard, Shared};
use crate::mcptt::call::Step;
use crate::mcptt::operator::{Operator, Report};
use crate::mcptt::transit::{Newcomer, Setting};
use crate::mcptt::{ActorKey, Answer, Effect, Function, Input, Responder, Signal, Stored};
use crate::partition::{NodeId, Partition};
use crate::sip::{ConnectionId, Flow, Token, TransactionId};
use crate::time::Time;

/// What only a shard of a cluster is sent.
pub enum News {
    /// With whether the giver of its partition has passed it on.
    Job(Job, Place, bool),
    Actor(ActorKey, u64, Newcomer),
    Unreadable(ActorKey, Responder),
    Write(Write),
    Respond(TransactionId, Answer),
    Step(Token, Function, Step),
    Signal(Token, Signal),
    Packet(Bytes, Flow, Option<TransactionId>),
    Undeliverable(TransactionId),
    Report(Token, Box<Report>),
    Returned(Token),
    Stand(u8, Stand),
    /// This shard's records of a partition, for one of its lives.
    Recalled(Partition, u64, Vec<(ActorKey, Stored)>),
    /// For every other node.
    Inquiry(Inquiry, Operator),
}

pub struct Sorted {
    /// For each shard.
    pub mail: Vec<Vec<Mail>>,
    pub inquiries: Vec<(Inquiry, Operator)>,
    pub has_new_map: bool,
}

struct Sorter<'a> {
    shared: &'a Shared,
    cluster: &'a Cluster,
    now: Time,
    news: Vec<Vec<News>>,
    sorted: Sorted,
}

impl Shared {
    pub(in crate::engine) fn setting(&self) -> Setting {
        Setting { service: self.service.get(), listeners: self.tuning.listeners.as_slice().into() }
    }

    pub(in crate::engine) fn sort(&self, cluster: &Cluster, from: NodeId, frame: &[u8], now: Time) -> Sorted {
        let (news, mail) = (0..self.shards()).map(|_| (Vec::new(), Vec::new())).unzip();
        let sorted = Sorted { mail, inquiries: Vec::new(), has_new_map: false };
        let mut sorter = Sorter { shared: self, cluster, now, news, sorted };
        let spoiled = self.setting().apply(|| Frame::read(frame, |letter| sorter.sort(letter)));
        (!spoiled.is_empty()).then(|| cluster.spoiled().add(spoiled));
        for (mail, news) in sorter.sorted.mail.iter_mut().zip(sorter.news).filter(|(_, news)| !news.is_empty()) {
            mail.push(Mail::Cluster(from, news));
        }
        sorter.sorted
    }
}

impl Sorter<'_> {
    fn sort(&mut self, letter: Letter) {
        let (shards, bindings) =
            (self.news.len(), || self.shared.service.get().access.tokens.as_ref().map(|it| it.bindings.clone()));
        let loan = |token| Loan(token, self.cluster.carrier.clone());
        let (shard, news) = match letter {
            Letter::Job(actor, input, postage) => return self.job(actor, input, postage),
            Letter::Operate(actor, operation, token, postage) => {
                return self.job(actor, Input::Operate(operation, loan(token).into_operator()), postage);
            }
            Letter::Ask(request, token, postage) => {
                let (actor, responder) = (request.actor(), Responder::Operator(loan(token).into_operator()));
                return self.job(actor, Input::Request(request, responder.into()), postage);
            }
            Letter::FanOut(users, notice, token, Postage(lane, _, is_relayed)) => {
                let progress = Arc::new(FanOut { began: self.now, sender: None, whole: None, loan: Some(loan(token)) });
                let mut batches = vec![Vec::new(); shards];
                users.into_iter().for_each(|user| batches[user.shard(shards)].push(user));
                for (news, batch) in self.news.iter_mut().zip(batches).filter(|(_, batch)| !batch.is_empty()) {
                    let job = Job::Many(batch, notice.clone(), progress.clone());
                    news.push(News::Job(job, Place::new(lane, self.now), is_relayed));
                }
                return;
            }
            Letter::Actor(actor, serial, machine) => (actor.id().shard(shards), News::Actor(actor, serial, machine)),
            Letter::Unreadable(actor, responder) => (actor.id().shard(shards), News::Unreadable(actor, responder)),
            Letter::Write(write) => (write.actor.id().shard(shards), News::Write(write)),
            Letter::Respond(id, answer) => (id.shard().into(), News::Respond(id, answer)),
            Letter::Step(id, by, step) => (id.shard().into(), News::Step(id, by, step)),
            Letter::Signal(id, signal) => (id.shard().into(), News::Signal(id, signal)),
            Letter::Received(bytes, flow) => return self.sorted.mail[0].push(Mail::Unread(bytes, flow)),
            Letter::Packet(bytes, flow, id) => (0, News::Packet(bytes, flow, id)),
            Letter::Undeliverable(id) => (id.shard().into(), News::Undeliverable(id)),
            Letter::Inquiry(inquiry, token) => {
                return self.sorted.inquiries.push((inquiry, loan(token).into_operator()));
            }
            Letter::Report(token, report) => (token.shard().into(), News::Report(token, report)),
            Letter::Returned(token) => (token.shard().into(), News::Returned(token)),
            Letter::Map(map) => return self.sorted.has_new_map |= self.cluster.learn(*map),
            Letter::Stand(shard, stand) => {
                return self.news.iter_mut().for_each(|news| news.push(News::Stand(shard, stand)));
            }
            Letter::Bound(user, identities) => {
                // The user's own node logs off whoever has lost one of them.
                return drop(bindings().map(|known| known.report(&user, identities.iter().map(|it| it.as_str()))));
            }
            Letter::Registered(registration) => {
                return bindings().iter().for_each(|known| known.note(&registration, self.now));
            }
        };
        self.news[shard % shards].push(news);
    }

    fn job(&mut self, actor: ActorKey, input: Input, Postage(lane, charge, is_relayed): Postage) {
        let (shard, place) = (actor.id().shard(self.news.len()), Place::new(lane, self.now));
        let place = Place { charge: charge.unwrap_or_default(), ..place };
        self.news[shard].push(News::Job(Job::One(actor, input), place, is_relayed));
    }
}

impl Shard {
    /// What a node sent before it left the map is dropped, since our actors have been told that it is lost.
    pub(in crate::engine) fn open_news(&mut self, from: NodeId, all: Vec<News>) {
        if from != 0 && self.branch().view.map.node(from).is_none() {
            return;
        }
        for news in all {
            match news {
                News::Job(job, place, is_relayed) => self.take_from_afar(job, place, is_relayed),
                News::Actor(actor, serial, machine) => self.welcome(actor, serial, machine),
                News::Unreadable(actor, responder) => {
                    let answer = Answer::congested("the files of two nodes differ", 5);
                    self.route(&actor, Effect::Answer(responder, answer), None)
                }
                News::Write(write) => self.write_for(write),
                News::Respond(id, answer) => self.respond(id, answer),
                News::Step(id, by, step) => self.step_dialog(id, by, step),
                News::Signal(id, signal) => self.signal_dialog(id, signal),
                News::Packet(bytes, flow, id) => {
                    let is_ours = |id: &ConnectionId| usize::from(id.shard) < self.mail.len();
                    let flow = Flow { connection: flow.connection.filter(is_ours), ..flow };
                    self.endpoint.outbox().push(flow, id, |out| out.extend_from_slice(&bytes));
                }
                News::Undeliverable(id) => self.endpoint.undeliverable(id),
                News::Report(token, report) => self.pass_report(token, *report),
                News::Returned(token) => self.take_back(token),
                News::Stand(shard, stand) => self.branch().note_stand(from, shard, stand),
                News::Recalled(partition, life, records) => self.recall(partition, life, records),
                News::Inquiry(inquiry, operator) => self.inquire(&inquiry, &operator),
            }
        }
    }
}
