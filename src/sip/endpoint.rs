//! The SIP layers of one shard, as one state machine.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;

use super::compose::NO_BODY;
use super::dialog::Dialog;
use super::invite::{Refresher, Session};
use super::subscription::{Notifier, Subscriber};
use super::transaction::{Clients, Sender, Servers, respond_statelessly};
use super::usage::{Command, DialogEvent, Invitation, Io, Offer, Subscribing, Usage};
use super::wire::{Timer, Wire};
use super::{Contact, Count, Direction, Discard, Flow, Incoming, Message, Method, Name, Outbox, Outcome, Outgoing};
use super::{ParseError, Reply, Status, Tally, Token, TransactionId, Tuning};
use crate::lanes::Lane;
use crate::partition::NodeId;
use crate::time::Time;
use crate::wheel::TimerKey;

/// What the layer above must act on. `C` is its context for a request, and `O` the owner of a dialog.
#[derive(Debug)]
pub enum Event<C, O> {
    /// A request outside any dialog.
    Request(Incoming),
    Outcome(C, Outcome),
    Dialog(O, Token, DialogEvent),
    Alarm(u32),
}

struct Entry<O> {
    owner: O,
    usage: Box<dyn Usage>,
    deadline: Option<Time>,
    timer: Option<TimerKey>,
}

struct Layers<C, O> {
    wire: Wire,
    clients: Clients<C>,
    servers: Servers,
    events: VecDeque<Event<C, O>>,
}

struct DialogIo<'a, C, O> {
    layers: &'a mut Layers<C, O>,
    id: Token,
    owner: &'a O,
}

impl<C, O: Clone> Io for DialogIo<'_, C, O> {
    fn wire(&mut self) -> &mut Wire {
        &mut self.layers.wire
    }

    fn now(&self) -> Time {
        self.layers.wire.now
    }

    fn send(&mut self, request: Outgoing) -> Option<TransactionId> {
        let sender = Sender::Dialog(self.id, request.method);
        self.layers.clients.send(&mut self.layers.wire, request, None, sender)
    }

    fn cancel(&mut self, id: TransactionId) {
        self.layers.clients.cancel(&mut self.layers.wire, id);
    }

    fn respond(&mut self, id: TransactionId, reply: &Reply) {
        self.layers.servers.respond(&mut self.layers.wire, id, reply, false);
    }

    fn respond_reliably(&mut self, id: TransactionId, reply: &Reply) {
        self.layers.servers.respond(&mut self.layers.wire, id, reply, true);
    }

    fn acknowledge(&mut self, id: TransactionId) {
        self.layers.servers.acknowledge(&mut self.layers.wire, id);
    }

    fn raise(&mut self, event: DialogEvent) {
        self.layers.events.push_back(Event::Dialog(self.owner.clone(), self.id, event));
    }
}

/// The sizes of an endpoint's tables.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tables {
    pub transactions: usize,
    /// Of the transactions, those that wait for room in a window.
    pub queued: usize,
    pub dialogs: usize,
    pub timers: usize,
    pub routing_entries: usize,
}

/// Set the time with [`Self::advance`], feed messages and commands in, call [`Self::poll_event`] until it is dry,
/// then send the [`Self::outbox`]. Come back by [`Self::next_deadline`].
pub struct Endpoint<C, O> {
    layers: Layers<C, O>,
    dialogs: HashMap<Token, Entry<O>>,
}

impl<C, O: Clone> Endpoint<C, O> {
    pub fn new(tuning: Tuning, shard: u8, seed: [u8; 32], now: Time) -> Self {
        let (clients, servers, events, dialogs) = Default::default();
        Self { layers: Layers { wire: Wire::new(tuning, shard, seed, now), clients, servers, events }, dialogs }
    }

    pub fn now(&self) -> Time {
        self.layers.wire.now
    }

    pub fn advance(&mut self, now: Time) {
        self.layers.wire.now = now;
    }

    /// Runs one timer that is due, if there is one.
    pub fn expire_one(&mut self) -> bool {
        let Layers { wire, clients, servers, events } = &mut self.layers;
        match wire.wheel.pop(wire.now) {
            None => return false,
            Some(Timer::Client(slot)) => clients.expire(wire, slot),
            Some(Timer::Server(slot)) => servers.expire(wire, slot),
            Some(Timer::Answered) => clients.answered.expire(wire),
            Some(Timer::Completed) => servers.completed.expire(wire),
            Some(Timer::Alarm(key)) => events.push_back(Event::Alarm(key)),
            Some(Timer::Dialog(id)) => {
                self.dialogs.entry(id).and_modify(|entry| (entry.timer, entry.deadline) = (None, None));
                self.drive(id, |usage, io| usage.expire(io));
            }
        }
        true
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.layers.wire.wheel.next_deadline()
    }

    /// Sets or clears a timer that raises [`Event::Alarm`]. Forget `timer` when it does.
    pub fn set_alarm(&mut self, timer: &mut Option<TimerKey>, deadline: Option<Time>, key: u32) {
        self.layers.wire.wheel.reset(timer, deadline, Timer::Alarm(key));
    }

    pub fn receive(&mut self, message: Message, flow: Flow) {
        let Layers { wire, clients, servers, events } = &mut self.layers;
        if let Some(status) = message.status() {
            return clients
                .receive(wire, message, status)
                .into_iter()
                .for_each(|again| self.acknowledge_again(&again, flow));
        } else if message.method() == Some(Method::Ack) {
            wire.tally.add(Count::Message(Direction::In, message.method(), None));
            let id = message.tag(Name::To).and_then(Token::parse).filter(|_| !servers.absorb(wire, &message));
            return id
                .into_iter()
                .for_each(|id| self.drive(id, |usage, io| usage.acknowledged(io, message.sequence())));
        }
        let Some(request) = servers.receive(wire, message, flow) else { return };
        if request.message.method() == Some(Method::Cancel) {
            let Some(invite) = servers.invite_of(&request.message) else {
                return self.refuse(request.id, &Reply::new(Status::DOES_NOT_EXIST));
            };
            self.respond(request.id, &Reply::new(Status::OK));
            return self.drive(invite.token, |usage, io| usage.cancelled(io));
        }
        // Some clients repeat the To tag of the last response in requests that make no dialog.
        let is_dialog_free = matches!(request.message.method(), Some(Method::Register | Method::Publish));
        let Some(tag) = request.message.tag(Name::To).filter(|_| !is_dialog_free) else {
            return events.push_back(Event::Request(request));
        };
        let id = Token::parse(tag).ok_or(Status::DOES_NOT_EXIST).and_then(|id| {
            let entry = self.dialogs.get_mut(&id).ok_or(Status::DOES_NOT_EXIST)?;
            entry.usage.dialog().admit(&request.message).map(|()| id)
        });
        match id {
            Ok(id) if request.message.method() != Some(Method::Options) => {
                self.drive(id, |usage, io| usage.request(io, request))
            }
            Ok(_) => self.respond(request.id, &Reply::new(Status::OK)),
            Err(status) => self.refuse(request.id, &Reply::new(status)),
        }
    }

    /// Each 2xx to an INVITE gets its ACK. One that belongs to no dialog of ours gets a BYE too (RFC 3261 13.2.2.4).
    fn acknowledge_again(&mut self, response: &Message, flow: Flow) {
        let Some(id) = response.tag(Name::From).and_then(Token::parse) else { return };
        let Layers { wire, clients, .. } = &mut self.layers;
        let dialog = self.dialogs.get_mut(&id).map(|entry| entry.usage.dialog());
        if let Some(dialog) = dialog.filter(|dialog| dialog.is_with(response.tag(Name::To))) {
            clients.send(wire, dialog.acknowledgement(response.sequence()), None, Sender::Nobody);
        } else if let Some(mut dialog) = Dialog::unwanted(id, response, flow) {
            clients.send(wire, dialog.acknowledgement(response.sequence()), None, Sender::Nobody);
            clients.send(wire, dialog.request(Method::Bye, NO_BODY), None, Sender::Nobody);
        }
    }

    /// Tells the sender of a malformed request what is wrong, where it can be told.
    pub fn reject(&mut self, error: &ParseError, flow: Flow) {
        let wire = &mut self.layers.wire;
        match error.request.as_ref().filter(|request| !request.start_line().starts_with("ACK ")) {
            Some(request) => {
                let reply = Reply::new(error.status).warning(&wire.tuning.domain, error.cause);
                respond_statelessly(wire, request, flow, &reply);
            }
            None => wire.tally.add(Count::Dropped(Discard::Malformed)),
        }
    }

    /// Sends a request outside a dialog. Requests of one `sequence` go one at a time.
    pub fn send(&mut self, request: Outgoing, sequence: Option<Token>, context: C) {
        self.layers.clients.send(&mut self.layers.wire, request, sequence, Sender::Above(context));
    }

    /// Where the requests that are begun from now on wait for a window.
    pub fn set_lane(&mut self, lane: Lane) {
        self.layers.wire.lane = lane;
    }

    /// Moves the requests of `sequence` to the present lane, if that is a better one.
    pub fn hasten(&mut self, sequence: Token) {
        self.layers.clients.hasten(&mut self.layers.wire, sequence);
    }

    /// The requests of `lane` that wait for a window.
    pub fn unsent(&self, lane: Lane) -> usize {
        self.layers.clients.queued(lane)
    }

    pub fn respond(&mut self, id: TransactionId, reply: &Reply) {
        self.layers.servers.respond(&mut self.layers.wire, id, reply, false);
    }

    /// Answers and keeps nothing (RFC 3261 8.2.7), so that strangers cannot fill the table. Only for an answer that a
    /// repeat of the request would get again.
    pub fn refuse(&mut self, id: TransactionId, reply: &Reply) {
        self.layers.servers.refuse(&mut self.layers.wire, id, reply);
    }

    /// Opens the notifier's side of the subscription that `request` asks for, under its [`Incoming::local_tag`].
    pub fn open_notifier(&mut self, request: &Incoming, contact: Contact, owner: O) -> Result<(), Reply> {
        let dialog = self.dialog_for(request, contact)?;
        self.open(dialog.id, owner, Box::new(Notifier::new(dialog, request, self.now())));
        Ok(())
    }

    pub fn subscribe(&mut self, id: Token, owner: O, invitation: Invitation<Subscribing>) {
        let Invitation { target, from, contact, content } = invitation;
        let dialog = Dialog::as_client(id, target, from, contact);
        let subscriber =
            Subscriber::start(&mut DialogIo { layers: &mut self.layers, id, owner: &owner }, dialog, content);
        self.open(id, owner, Box::new(subscriber));
    }

    /// Opens the callee's side of the session that `invite` asks for, under its [`Incoming::local_tag`].
    pub fn open_session(
        &mut self,
        invite: &Incoming,
        contact: Contact,
        refresher: Refresher,
        owner: O,
    ) -> Result<(), Reply> {
        let (id, dialog) = (invite.local_tag(), self.dialog_for(invite, contact)?);
        let session =
            Session::offered(&mut DialogIo { layers: &mut self.layers, id, owner: &owner }, dialog, invite, refresher)?;
        self.open(id, owner, Box::new(session));
        Ok(())
    }

    pub fn invite(&mut self, id: Token, owner: O, Invitation { target, from, contact, content }: Invitation<Offer>) {
        let dialog = Dialog::as_client(id, target, from, contact);
        let session = Session::call(&mut DialogIo { layers: &mut self.layers, id, owner: &owner }, dialog, content);
        self.open(id, owner, Box::new(session));
    }

    pub fn command(&mut self, id: Token, command: Command) {
        self.drive(id, |usage, io| usage.command(io, command));
    }

    /// Ends the dialogs of some owners. Returns each with its owner, and whether it is a call.
    pub fn dismiss(&mut self, is_meant: impl Fn(&O) -> bool) -> Vec<(Token, O, bool)> {
        let meant = self.dialogs.iter().filter(|(_, entry)| is_meant(&entry.owner));
        let mut meant: Vec<_> = meant.map(|(id, entry)| (*id, entry.owner.clone(), entry.usage.is_call())).collect();
        meant.sort_unstable_by_key(|(id, ..)| *id);
        meant.iter().for_each(|(id, ..)| self.command(*id, Command::Dismiss));
        meant
    }

    /// It looks at every dialog.
    pub fn count_calls(&self) -> usize {
        self.dialogs.values().filter(|entry| entry.usage.is_call()).count()
    }

    /// Our requests that have no final response.
    pub fn unanswered(&self) -> usize {
        self.layers.clients.len()
    }

    pub fn set_node(&mut self, node: NodeId) {
        self.layers.wire.node = Some(node);
    }

    /// The transport could not send a request.
    pub fn undeliverable(&mut self, id: TransactionId) {
        self.layers.clients.undeliverable(&mut self.layers.wire, id);
    }

    /// The answer to one of [`Outbox::lookups`].
    pub fn resolved(&mut self, name: Arc<str>, addresses: Vec<IpAddr>) {
        self.layers.clients.resolved(&mut self.layers.wire, name, addresses);
    }

    pub fn poll_event(&mut self) -> Option<Event<C, O>> {
        loop {
            if let Some(event) = self.layers.events.pop_front() {
                return Some(event);
            }
            match self.layers.clients.poll_outcome()? {
                (Sender::Above(context), outcome) => return Some(Event::Outcome(context, outcome)),
                (Sender::Nobody, _) => {}
                (Sender::Dialog(id, method), outcome) => self.drive(id, |usage, io| usage.outcome(io, method, outcome)),
            }
        }
    }

    pub fn outbox(&mut self) -> &mut Outbox {
        &mut self.layers.wire.outbox
    }

    pub fn tally(&mut self) -> &mut Tally {
        &mut self.layers.wire.tally
    }

    pub fn token(&mut self) -> Token {
        self.layers.wire.token()
    }

    pub fn random_below(&mut self, bound: u32) -> u32 {
        self.layers.wire.random_below(bound)
    }

    pub fn tables(&self) -> Tables {
        let Layers { wire, clients, servers, .. } = &self.layers;
        Tables {
            transactions: clients.len() + servers.len(),
            queued: Lane::ALL.into_iter().map(|lane| clients.queued(lane)).sum(),
            dialogs: self.dialogs.len(),
            timers: wire.wheel.len(),
            routing_entries: clients.routing_entries(),
        }
    }

    fn dialog_for(&self, request: &Incoming, contact: Contact) -> Result<Dialog, Reply> {
        let tuning = &self.layers.wire.tuning;
        if self.dialogs.len() >= tuning.max_transactions {
            return Err(Reply::new(Status::SERVER_ERROR)
                .header("Retry-After", "30")
                .warning(&tuning.domain, "too many dialogs"));
        }
        Dialog::as_server(request, contact).ok_or_else(|| {
            Reply::new(Status::BAD_REQUEST).warning(&tuning.domain, "missing or malformed Contact or Record-Route")
        })
    }

    fn open(&mut self, id: Token, owner: O, usage: Box<dyn Usage>) {
        self.dialogs.insert(id, Entry { owner, usage, deadline: None, timer: None });
        self.drive(id, |_, _| {});
    }

    /// Lets a dialog take one step, then follows it with its timer or removes it.
    fn drive(&mut self, id: Token, step: impl FnOnce(&mut dyn Usage, &mut dyn Io)) {
        let Some(entry) = self.dialogs.get_mut(&id) else { return };
        step(&mut *entry.usage, &mut DialogIo { layers: &mut self.layers, id, owner: &entry.owner });
        let wheel = &mut self.layers.wire.wheel;
        if entry.usage.is_over() {
            wheel.cancel(&mut entry.timer);
            self.dialogs.remove(&id);
            return;
        }
        let deadline = entry.usage.deadline();
        if std::mem::replace(&mut entry.deadline, deadline) != deadline {
            wheel.reset(&mut entry.timer, entry.deadline, Timer::Dialog(id));
        }
    }
}
