//! The way out: a function of this system gets a typed message, and anyone else gets SIP.

use std::sync::Arc;

use super::Shard;
use super::cluster::Letter;
use super::roster::Roll;
use super::work::{FanOut, Job, Mail, Pending, Place, Progress};
use crate::identity::Identity;
use crate::mcptt::call::Step;
use crate::mcptt::operator::Report;
use crate::mcptt::{
    ActorKey, Answer, Cookie, Effect, Function, Input, Link, Note, Notice, Peer, Responder, Signal, render,
};
use crate::sip::{Command, Reply, Status, Token, TransactionId};

impl Shard {
    pub(super) fn route(&mut self, from: &ActorKey, effect: Effect, progress: Option<&Progress>) {
        let pending = |cookie| Pending { actor: from.clone(), cookie, progress: progress.cloned() };
        let service = &self.service;
        match effect {
            Effect::Send(request, sequence, cookie) => self.endpoint.send(request, Some(sequence), pending(cookie)),
            Effect::Post(to, input) => self.dispatch(to, input),
            Effect::Ring(id, invitation, sequence) => {
                self.endpoint.hasten(sequence);
                self.endpoint.invite(id, from.clone(), *invitation);
            }
            Effect::Invite(system, invite, id) => match service.partner(system) {
                None => {
                    self.dispatch(invite.actor(), Input::Invite(invite, Link { id, peer: Peer::Actor(from.clone()) }))
                }
                Some(partner) => self.endpoint.invite(id, from.clone(), render::invite(service, partner, &invite)),
            },
            Effect::Step(Link { id, peer: Peer::Actor(to) }, _, step) => self.dispatch(to, Input::Step(id, step)),
            Effect::Step(Link { id, peer: Peer::Sip }, by, step) => self.step_dialog(id, by, step),
            Effect::Media(event) => self.media.push((from.clone(), event)),
            Effect::Note(Note::Abroad(is_so)) => self.shared.roster.set(Roll::Abroad, from.id(), is_so),
            Effect::Note(Note::Bound) => self.share_binding(from.id()),
            Effect::Note(note) => self.meters.note(&self.shared.recorder, note),
            Effect::Record(entry) => self.shared.records.get().map_or((), |records| records.add(entry)),
            Effect::FanOut(users, notice, id) => self.fan_out(&users, &notice, id.map(|id| (from.clone(), id))),
            Effect::Write(key, value, id) if self.branch.is_some() => self.write_in_cluster(from, key, value, id),
            Effect::Write(key, value, id) => self.saves.write(key, value, id.map(|id| (from.clone(), id)), self.lane),
            Effect::Request(system, request, cookie) => match service.partner(system) {
                None => {
                    let responder = if let Cookie::Nothing = cookie {
                        Responder::Nobody
                    } else {
                        Responder::Actor(from.clone(), cookie)
                    };
                    self.dispatch(request.actor(), Input::Request(request, Box::new(responder)));
                }
                Some(partner) => match render::request(service, partner, &request, self.endpoint.token()) {
                    // News for one user must not overtake earlier news, such as the end of an alert its beginning.
                    Some(outgoing) => {
                        let sequence =
                            matches!(cookie, Cookie::Nothing).then(|| Token::new(request.actor().id().hash_code(), 0));
                        self.endpoint.send(outgoing, sequence, pending(cookie));
                    }
                    None => self.dispatch(from.clone(), Input::Answer(cookie, Answer::new(Status::NOT_IMPLEMENTED))),
                },
            },
            Effect::Answer(Responder::Actor(to, cookie), answer) => self.dispatch(to, Input::Answer(cookie, answer)),
            Effect::Answer(Responder::Operator(operator), answer) => operator.0(Report::Answer(answer)),
            Effect::Report(operator, report) => operator.0(*report),
            Effect::Answer(Responder::Then(held), _) => {
                let (responder, answer) = *held;
                self.route(from, Effect::Answer(responder, answer), progress);
            }
            Effect::Answer(Responder::Nobody, _) => {}
            Effect::Answer(Responder::Sip(id), answer) => self.respond(id, answer),
            Effect::Watch(system, watch, id) => match service.partner(system) {
                None => self.dispatch(watch.actor(), Input::Watch(watch, Link { id, peer: Peer::Actor(from.clone()) })),
                Some(partner) => self.endpoint.subscribe(id, from.clone(), render::watch(service, partner, &watch)),
            },
            Effect::Signal(Link { id, peer: Peer::Actor(to) }, signal) => self.dispatch(to, Input::Signal(id, signal)),
            Effect::Signal(Link { id, peer: Peer::Sip }, signal) => self.signal_dialog(id, signal),
        }
    }

    pub(super) fn respond(&mut self, id: TransactionId, answer: Answer) {
        if let Some(node) = self.elsewhere(id.node()) {
            return self.send_letter(node, &Letter::Respond(id, answer));
        }
        let reply = Box::new(self.reply(answer));
        self.post(id.shard().into(), Mail::Respond(id, reply));
    }

    pub(super) fn step_dialog(&mut self, id: Token, by: Function, step: Step) {
        if let Some(node) = self.elsewhere(id.node()) {
            return self.send_letter(node, &Letter::Step(id, by, step));
        } else if let Step::Answer(answer) | Step::Changed(answer) = &step {
            self.meters.note_answer(&self.shared.recorder, answer);
        }
        self.command(id, render::step(&self.service, by, step));
    }

    pub(super) fn signal_dialog(&mut self, id: Token, signal: Signal) {
        if let Some(node) = self.elsewhere(id.node()) {
            return self.send_letter(node, &Letter::Signal(id, signal));
        }
        let command = match signal {
            Signal::Accepted => Command::Accept,
            Signal::Refused(answer) => Command::Refuse(self.reply(answer)),
            Signal::Notify(document) => Command::Notify(render::notification(&self.service, document)),
            Signal::Refresh => Command::Refresh,
            Signal::End => Command::End,
        };
        self.command(id, command);
    }

    fn share_binding(&mut self, user: &Identity) {
        if let Some((branch, tokens)) = self.branch.as_mut().zip(self.service.access.tokens.as_ref()) {
            branch.broadcast(&Letter::Bound(user.clone(), tokens.bindings.reported(user)));
        }
    }

    fn command(&mut self, dialog: Token, command: Command) {
        match dialog.shard() == self.index {
            true => self.endpoint.command(dialog, command),
            false => self.post(dialog.shard().into(), Mail::Command(dialog, Box::new(command))),
        }
    }

    /// Posts one batch to each shard, so that all of them send at once.
    fn fan_out(&mut self, users: &[Identity], notice: &Arc<Notice>, sender: Option<(ActorKey, Token)>) {
        let (shards, now) = (self.mail.len(), self.endpoint.now());
        if sender.is_some() {
            self.meters.fan_out_size.record(users.len() as f64);
        }
        let place = Place::new(if self.lane.is_fan_out() { self.lane } else { self.lane.next(users.len()) }, now);
        let progress = Arc::new(FanOut { began: now, sender, whole: None, loan: None });
        let own = self.branch.is_some().then(|| self.spread(users, notice, &progress, place));
        let users = own.as_deref().unwrap_or(users);
        let mut batches: Vec<_> = (0..shards).map(|_| Vec::with_capacity(users.len() / shards)).collect();
        users.iter().for_each(|user| batches[user.shard(shards)].push(user.clone()));
        for (shard, batch) in batches.into_iter().enumerate().filter(|(_, batch)| !batch.is_empty()) {
            self.post(shard, Mail::Job(Job::Many(batch, notice.clone(), progress.clone()), place));
        }
        self.release(Some(progress));
    }

    pub(super) fn reply(&mut self, answer: Answer) -> Reply {
        self.meters.note_answer(&self.shared.recorder, &answer);
        answer.into_reply(&self.service.domain)
    }
}
