//! Client transactions (RFC 3261 17.1), from the choice of a flow to the final response.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use slab::Slab;

use super::answered::Answered;
use super::window::Windows;
use super::{LONGEST_RINGING, T1, T2, TRANSACTION_TIMEOUT};
use crate::lanes::Lane;
use crate::sip::flow::Transport;
use crate::sip::locator::{Located, Locator, Way};
use crate::sip::wire::{Timer, Wire};
use crate::sip::{Count, Direction, Discard, Flow, Message, Method, Name, Outgoing, Status, Token, TransactionId};
use crate::time::{Time, earliest};
use crate::wheel::TimerKey;

/// Requests that may wait behind one another in a sequence.
const MAX_SEQUENCE: u32 = 256;

/// Why a request has no final response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Timeout,
    Unreachable,
    /// A table of ours was at its bound.
    Overload,
    /// It was cancelled before it had been sent.
    Cancelled,
    /// It would have crossed a request of the peer's, so it was not sent.
    Glare,
}

impl Failure {
    /// The response that stands in for the missing one (RFC 3261 8.1.3.1).
    pub fn status(self) -> Status {
        match self {
            Self::Timeout => Status::REQUEST_TIMEOUT,
            Self::Unreachable | Self::Overload => Status::SERVICE_UNAVAILABLE,
            Self::Cancelled => Status::REQUEST_TERMINATED,
            Self::Glare => Status::REQUEST_PENDING,
        }
    }
}

pub type Outcome = Result<Message, Failure>;

/// Who is told of a request's responses.
pub enum Sender<C> {
    Above(C),
    /// A dialog also hears the provisional responses to its INVITE.
    Dialog(Token, Method),
    Nobody,
}

enum State {
    /// Behind an earlier request of its sequence, or waiting for a host name.
    Unrouted,
    /// Waiting for room in its destination's window.
    Queued(Flow),
    Sent(Sent),
}

/// Where a request that has been sent stands. Only an INVITE leaves `Calling`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Calling,
    /// RFC 3261 9.1: a CANCEL must wait for a provisional response.
    Regretted,
    Proceeding,
    /// The CANCEL has the branch of its INVITE, so it lives in the same entry and takes over its timers.
    Cancelling,
}

struct Sent {
    flow: Flow,
    stage: Stage,
    /// The places that it has in the window. A failover changes its size while it has them.
    places: u32,
    /// Timer A or E.
    retransmit: Option<Time>,
    interval: Duration,
    /// Timer B or F.
    give_up: Time,
}

struct Client<C> {
    token: Token,
    request: Outgoing,
    sender: Sender<C>,
    state: State,
    /// Where to go on if the present flow fails.
    fallback: Way,
    timer: Option<TimerKey>,
    sequence: Option<Token>,
    successor: Option<u32>,
    lane: Lane,
}

/// The unfinished requests of one sequence, of which each names its successor.
struct Sequence {
    first: u32,
    last: u32,
    length: u32,
}

/// The requests that one shard has in progress. `C` is what the sender needs to make sense of an outcome.
pub struct Clients<C> {
    table: Slab<Client<C>>,
    pub answered: Answered,
    windows: Windows,
    locator: Locator,
    lookups: HashMap<Arc<str>, Vec<TransactionId>>,
    sequences: HashMap<Token, Sequence>,
    outcomes: VecDeque<(Sender<C>, Outcome)>,
}

impl<C> Default for Clients<C> {
    fn default() -> Self {
        let (table, answered, windows, locator, lookups, sequences, outcomes) = Default::default();
        Self { table, answered, windows, locator, lookups, sequences, outcomes }
    }
}

impl<C> Clients<C> {
    /// Starts a transaction. Requests of one `sequence` go one at a time, so that loss cannot reorder them.
    pub fn send(
        &mut self,
        wire: &mut Wire,
        request: Outgoing,
        sequence: Option<Token>,
        sender: Sender<C>,
    ) -> Option<TransactionId> {
        let sequence_entry = sequence.map(|sequence| self.sequences.entry(sequence));
        let is_long = matches!(&sequence_entry, Some(Entry::Occupied(entry)) if entry.get().length >= MAX_SEQUENCE);
        if is_long || self.table.len() >= wire.tuning.max_transactions {
            wire.tally.add(Count::Dropped(Discard::Overload));
            self.outcomes.push_back((sender, Err(Failure::Overload)));
            return None;
        }
        let (token, state, fallback) = (wire.token(), State::Unrouted, Way::OpenConnection);
        let slot = self.table.insert(Client {
            token,
            request,
            sender,
            state,
            fallback,
            timer: None,
            sequence,
            successor: None,
            lane: wire.lane,
        }) as u32;
        let predecessor = sequence_entry.and_then(|entry| {
            let Sequence { last, length, .. } = entry.or_insert(Sequence { first: slot, last: slot, length: 0 });
            *length += 1;
            Some(std::mem::replace(last, slot)).filter(|&last| last != slot)
        });
        match predecessor {
            Some(last) => self.table[last as usize].successor = Some(slot),
            None => self.route(wire, slot),
        }
        Some(TransactionId { token, slot })
    }

    /// Its first place in the queue is passed over when that comes up, like that of a request which was cancelled.
    pub fn hasten(&mut self, wire: &mut Wire, sequence: Token) {
        let mut next = self.sequences.get(&sequence).map(|sequence| sequence.first);
        while let Some(slot) = next {
            let client = &mut self.table[slot as usize];
            next = client.successor;
            if wire.lane < client.lane {
                client.lane = wire.lane;
                if let State::Queued(flow) = client.state {
                    self.enter_window(wire, slot, flow);
                }
            }
        }
    }

    /// Returns a 2xx to an INVITE that has had its final response already, since that is for a dialog to handle.
    pub fn receive(&mut self, wire: &mut Wire, response: Message, status: Status) -> Option<Message> {
        let id = TransactionId::from_branch(response.branch());
        let method = response.method().map(|method| if method == Method::Cancel { Method::Invite } else { method });
        let client = id.and_then(|id| self.table.get_mut(id.slot as usize).filter(|client| client.token == id.token));
        let (Some(id), Some(Client { state: State::Sent(sent), request, sender, .. })) =
            (id, client.filter(|client| Some(client.request.method) == method))
        else {
            return self.answered.receive(wire, id, response, status);
        };
        wire.tally.add(Count::Message(Direction::In, response.method(), Some(status)));
        if response.method() == Some(Method::Cancel) {
            sent.retransmit = None;
        } else if status.is_final() {
            if request.method == Method::Invite {
                let acknowledgement =
                    (!status.is_success()).then(|| request.sibling(Method::Ack, response.header(Name::To)));
                self.answered.note(wire, id, sent.flow, acknowledgement);
            }
            self.finish(wire, id.slot, Ok(response));
        } else {
            if let (&mut Sender::Dialog(dialog, method @ Method::Invite), true) = (sender, status != Status::TRYING) {
                self.outcomes.push_back((Sender::Dialog(dialog, method), Ok(response)));
            }
            match sent.stage {
                Stage::Calling if request.method == Method::Invite => {
                    (sent.stage, sent.retransmit, sent.give_up) = (Stage::Proceeding, None, wire.now + LONGEST_RINGING);
                }
                Stage::Calling => sent.interval = T2,
                Stage::Regretted => sent.cancel(wire, request, id),
                Stage::Proceeding | Stage::Cancelling => {}
            }
            self.review(wire, id.slot);
        }
        None
    }

    /// Cancels an INVITE. Its outcome still comes, and may be a 2xx.
    pub fn cancel(&mut self, wire: &mut Wire, id: TransactionId) {
        let Some(client) = self.get(id) else { return };
        match &mut client.state {
            State::Sent(sent) if sent.stage == Stage::Calling => sent.stage = Stage::Regretted,
            State::Sent(sent) if sent.stage == Stage::Proceeding => {
                sent.cancel(wire, &client.request, id);
                self.review(wire, id.slot);
            }
            State::Sent(_) => {}
            State::Unrouted | State::Queued(_) => self.finish(wire, id.slot, Err(Failure::Cancelled)),
        }
    }

    pub fn expire(&mut self, wire: &mut Wire, slot: u32) {
        let client = &mut self.table[slot as usize];
        client.timer = None;
        let (id, State::Sent(sent)) = (TransactionId { token: client.token, slot }, &mut client.state) else { return };
        let is_down = client.request.hop.site.as_ref().is_some_and(|site| site.is_down());
        if is_down && sent.stage == Stage::Calling && client.request.fail_over() {
            client.fallback = Way::OpenConnection;
            return self.reroute(wire, slot);
        } else if sent.give_up <= wire.now && sent.stage == Stage::Proceeding {
            sent.cancel(wire, &client.request, id);
        } else if sent.give_up <= wire.now {
            wire.tally.add(Count::Dropped(Discard::Timeout));
            if client.request.method == Method::Invite {
                self.answered.note(wire, id, sent.flow, None);
            }
            return self.finish(wire, slot, Err(Failure::Timeout));
        } else if sent.retransmit.is_some_and(|due| due <= wire.now) {
            let cancel = (sent.stage == Stage::Cancelling).then(|| client.request.sibling(Method::Cancel, None));
            let request = cancel.as_ref().unwrap_or(&client.request);
            sent.interval =
                (2 * sent.interval).min(if request.method == Method::Invite { TRANSACTION_TIMEOUT } else { T2 });
            sent.retransmit = Some(wire.now + sent.interval);
            wire.tally.add(Count::Retransmission(Direction::Out));
            wire.write(request, sent.flow, id);
        }
        self.review(wire, slot);
    }

    /// The transport could not send the request: try the next way to its peer.
    pub fn undeliverable(&mut self, wire: &mut Wire, id: TransactionId) {
        let Some(&mut Client { state: State::Sent(Sent { flow, stage, .. }), .. }) = self.get(id) else { return };
        if stage != Stage::Calling {
            return self.finish(wire, id.slot, Err(Failure::Unreachable));
        } else if flow.transport == Transport::Tcp && flow.connection.is_none() {
            self.locator.note_no_tcp(flow.remote, wire.now);
        }
        self.reroute(wire, id.slot);
    }

    fn reroute(&mut self, wire: &mut Wire, slot: u32) {
        self.leave_window(wire, slot);
        let client = &mut self.table[slot as usize];
        client.state = State::Unrouted;
        wire.wheel.cancel(&mut client.timer);
        self.route(wire, slot);
    }

    pub fn resolved(&mut self, wire: &mut Wire, name: Arc<str>, addresses: Vec<IpAddr>) {
        let waiting = self.lookups.remove(&name).unwrap_or_default();
        self.locator.note_addresses(name, addresses, wire.now);
        for id in waiting {
            if self.get(id).is_some() {
                self.route(wire, id.slot);
            }
        }
    }

    pub fn poll_outcome(&mut self) -> Option<(Sender<C>, Outcome)> {
        self.outcomes.pop_front()
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    /// Requests that wait for room in a window.
    pub fn queued(&self, lane: Lane) -> usize {
        self.windows.queued(lane)
    }

    /// The entries of every table that serves the transactions.
    pub fn routing_entries(&self) -> usize {
        self.windows.len() + self.lookups.len() + self.sequences.len() + self.answered.len()
    }

    fn get(&mut self, id: TransactionId) -> Option<&mut Client<C>> {
        self.table.get_mut(id.slot as usize).filter(|client| client.token == id.token)
    }

    fn route(&mut self, wire: &mut Wire, slot: u32) {
        let client = &mut self.table[slot as usize];
        let (id, size) = (TransactionId { token: client.token, slot }, client.request.size());
        match self.locator.locate(wire, &client.request.hop, size, client.fallback) {
            // An ACK gets no answer, so it needs a way and nothing more.
            Located::Flow(flow, _) if client.request.method == Method::Ack => {
                wire.tally.add(Count::Message(Direction::Out, Some(Method::Ack), None));
                wire.write(&self.table.remove(slot as usize).request, flow, id);
            }
            Located::Flow(flow, fallback) => {
                (client.state, client.fallback) = (State::Queued(flow), fallback);
                self.enter_window(wire, slot, flow);
            }
            Located::AfterLookup(name) => {
                let waiting = self.lookups.entry(name.clone()).or_default();
                if waiting.is_empty() {
                    wire.outbox.lookups.push(name);
                }
                waiting.push(id);
            }
            Located::Nowhere if client.request.fail_over() => {
                client.fallback = Way::OpenConnection;
                self.route(wire, slot);
            }
            Located::Nowhere => {
                wire.tally.add(Count::Dropped(Discard::Unreachable));
                self.finish(wire, slot, Err(Failure::Unreachable));
            }
        }
    }

    fn enter_window(&mut self, wire: &mut Wire, slot: u32, flow: Flow) {
        let Client { token, ref request, lane, .. } = self.table[slot as usize];
        let (id, places) = (TransactionId { token, slot }, Windows::places(request.size()));
        if self.windows.enter(&flow, id, places, lane, wire.tuning.window) {
            self.transmit(wire, id, flow, places);
        }
    }

    /// Sends a request for the first time.
    fn transmit(&mut self, wire: &mut Wire, id: TransactionId, flow: Flow, places: u32) {
        let (client, hold) = (&mut self.table[id.slot as usize], Some(wire.now + wire.tuning.window_hold));
        client.state = State::Sent(Sent { places, ..Sent::start(wire, &client.request, flow, id, Stage::Calling) });
        wire.wheel.reset(&mut client.timer, hold, Timer::Client(id.slot));
    }

    /// After any news of a request that has been sent, it leaves the window and its timer follows its state.
    fn review(&mut self, wire: &mut Wire, slot: u32) {
        self.leave_window(wire, slot);
        if let Client { state: State::Sent(sent), timer, request, .. } = &mut self.table[slot as usize] {
            // A request that can fail over looks at the state of its site from time to time.
            let look = (request.hop.site.is_some() && sent.stage == Stage::Calling).then(|| wire.now + T1);
            wire.wheel.reset(timer, earliest([look, sent.retransmit, Some(sent.give_up)]), Timer::Client(slot));
        }
    }

    fn leave_window(&mut self, wire: &mut Wire, slot: u32) {
        let client = &mut self.table[slot as usize];
        let State::Sent(Sent { flow, places: held @ 1.., .. }) = &mut client.state else { return };
        let (flow, mut freed) = (*flow, std::mem::take(held));
        while let Some((id, flow, places)) =
            self.windows.next(&flow, std::mem::take(&mut freed), wire.tuning.window, |id| queued_on(&self.table, id))
        {
            self.transmit(wire, id, flow, places);
        }
    }

    /// Ends the transaction at once. Timer K would only absorb repeated responses, which are dropped as strays anyway.
    fn finish(&mut self, wire: &mut Wire, slot: u32, outcome: Outcome) {
        self.leave_window(wire, slot);
        let mut client = self.table.remove(slot as usize);
        wire.wheel.cancel(&mut client.timer);
        self.outcomes.push_back((client.sender, outcome));
        if let Some(Entry::Occupied(mut entry)) = client.sequence.map(|sequence| self.sequences.entry(sequence)) {
            match client.successor {
                None => drop(entry.remove()),
                Some(successor) => {
                    let sequence = entry.get_mut();
                    (sequence.first, sequence.length) = (successor, sequence.length - 1);
                    self.route(wire, successor);
                }
            }
        }
    }
}

/// The flow of a request, if it is still waiting for a window.
fn queued_on<C>(table: &Slab<Client<C>>, id: TransactionId) -> Option<Flow> {
    match *table.get(id.slot as usize)? {
        Client { token, state: State::Queued(flow), .. } if token == id.token => Some(flow),
        _ => None,
    }
}

impl Sent {
    fn start(wire: &mut Wire, request: &Outgoing, flow: Flow, id: TransactionId, stage: Stage) -> Self {
        wire.tally.add(Count::Message(Direction::Out, Some(request.method), None));
        wire.write(request, flow, id);
        let retransmit = (!flow.transport.is_reliable()).then(|| wire.now + T1);
        Self { flow, stage, places: 0, retransmit, interval: T1, give_up: wire.now + TRANSACTION_TIMEOUT }
    }

    fn cancel(&mut self, wire: &mut Wire, invite: &Outgoing, id: TransactionId) {
        *self = Self {
            places: self.places,
            ..Self::start(wire, &invite.sibling(Method::Cancel, None), self.flow, id, Stage::Cancelling)
        };
    }
}
