//! The way in: from bytes to the shard that owns them, and from SIP events to the inputs of actors.

use std::hash::BuildHasher;

use bytes::Bytes;

use super::Shard;
use super::cluster::Letter;
use super::work::{Job, Mail, Pending, Place};
use crate::lanes::Lane;
use crate::mcptt::{ActorKey, Answer, Cookie, Input, Signal, intake};
use crate::sip::{Command, DialogEvent, Event, Flow, Message, Outcome, ParseError, Response, Status, Token};

impl Shard {
    /// All answers of a core come to one shard, so that leaves the parsing of each to its owner.
    pub fn receive(&mut self, bytes: Bytes, flow: Flow) {
        let shards = self.mail.len();
        let guess = (shards > 1).then(|| Message::guess_shard(&bytes)).flatten();
        match guess.filter(|&shard| shard != self.index && usize::from(shard) < shards) {
            Some(shard) => self.mail[usize::from(shard)].push(Mail::Unread(bytes, flow)),
            None => self.read(bytes, flow),
        }
    }

    pub(super) fn read(&mut self, bytes: Bytes, flow: Flow) {
        let original = self.branch.is_some().then(|| bytes.clone());
        let message = match Message::parse(bytes) {
            Ok(message) => message,
            Err(error) => {
                tracing::debug!(from = %flow.remote, cause = error.cause, "a malformed message");
                return self.endpoint.reject(&error, flow);
            }
        };
        if let Some((bytes, node)) = original.and_then(|bytes| Some((bytes, self.reader_of(&message, &flow)?))) {
            return self.send_letter(node, &Letter::Received(bytes, flow));
        }
        // A core sends everything from one address, so the socket that a message came by says nothing of its owner.
        let shards = self.mail.len();
        let by_call = || foldhash::fast::FixedState::default().hash_one(message.call_id()) as usize % shards;
        let own = || message.owning_token().map(|token| usize::from(token.shard())).filter(|&shard| shard < shards);
        let owner = if shards == 1 { 0 } else { own().unwrap_or_else(by_call) };
        if owner == usize::from(self.index) {
            self.take(message, flow);
        } else {
            self.post(owner, Mail::Message(Box::new((message, flow))));
        }
    }

    /// Each message has its effect before the next is looked at, so that a CANCEL finds the dialog of its INVITE.
    pub(super) fn take(&mut self, message: Message, flow: Flow) {
        self.endpoint.receive(message, flow);
        self.drain_events();
    }

    /// Refuses a message of which the transport could take only the head.
    pub fn reject(&mut self, head: Bytes, flow: Flow, status: Status, cause: &'static str) {
        let request = Message::parse(head).map_or_else(|error| error.request, |message| Some(Box::new(message)));
        let request = request.filter(|message| message.status().is_none());
        self.endpoint.reject(&ParseError { status, cause, request }, flow);
    }

    pub(super) fn drain_events(&mut self) {
        while let Some(event) = self.endpoint.poll_event() {
            match event {
                Event::Request(incoming) => self.admit(&incoming),
                Event::Outcome(pending, outcome) => self.conclude(pending, &outcome),
                Event::Dialog(owner, id, event) => self.signal_owner(owner, id, event),
                Event::Alarm(slot) => {
                    let entry = self.actors.slot(slot);
                    (entry.timer, entry.deadline) = (None, None);
                    let key = entry.key.clone();
                    self.enqueue(key, Input::Alarm, None, Place::new(Lane::Begun, self.endpoint.now()));
                }
            }
        }
    }

    fn conclude(&mut self, Pending { actor, cookie, progress }: Pending, outcome: &Outcome) {
        let is_success = outcome.as_ref().is_ok_and(|response| response.status().is_some_and(Status::is_success));
        // Half of all messages are the 200 to a notice, which changes nothing, so no actor is woken for it.
        if matches!(cookie, Cookie::Nothing) || is_success && matches!(cookie, Cookie::Notice(_, to) if !to.is_owed) {
            return self.release(progress);
        }
        let input = Input::Answer(cookie, intake::answer(outcome));
        match progress {
            Some(progress) => {
                self.open(Mail::Job(Job::Part(actor, input, progress), Place::new(Lane::Begun, self.endpoint.now())))
            }
            None => self.dispatch(actor, input),
        }
    }

    fn signal_owner(&mut self, owner: ActorKey, id: Token, event: DialogEvent) {
        let signal = match event {
            DialogEvent::Accepted => Signal::Accepted,
            DialogEvent::Refused(outcome) => Signal::Refused(Answer::from_outcome(&outcome)),
            DialogEvent::Refreshed => Signal::Refresh,
            DialogEvent::Ended => Signal::End,
            DialogEvent::Notified(notify) => {
                let (answer, document) = intake::notification(&notify.message)
                    .map_or_else(|refusal| (refusal, None), |read| (Answer::ok(), read));
                let reply = self.reply(answer);
                self.endpoint.respond(notify.id, &reply);
                let Some(document) = document else { return };
                Signal::Notify(document)
            }
            event => return self.step_owner(owner, id, &event),
        };
        self.dispatch(owner, Input::Signal(id, signal));
    }

    fn step_owner(&mut self, owner: ActorKey, id: Token, event: &DialogEvent) {
        let step = intake::step(event);
        match (event, &step) {
            (DialogEvent::Informed(info), _) => {
                let reply = self.reply(step.as_ref().map_or_else(Answer::clone, |_| Answer::ok()));
                self.endpoint.respond(info.id, &reply);
            }
            (_, Err(refusal)) => {
                let reply = self.reply(refusal.clone());
                self.endpoint.command(id, Command::Respond(Response { reply, description: None, contact: None }));
            }
            (_, Ok(_)) => {}
        }
        step.into_iter().flatten().for_each(|step| self.dispatch(owner.clone(), Input::Step(id, step)));
    }
}
