//! Server transactions (RFC 3261 17.2) and the way back for responses (18.2, RFC 3581).

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use slab::Slab;

use super::completed::Completed;
use super::{LONGEST_RINGING, T1, T2, TRANSACTION_TIMEOUT};
use crate::sip::put;
use crate::sip::uri::ip_address;
use crate::sip::wire::{Timer, Wire};
use crate::sip::{Count, Direction, Flow, Message, Method, Name, Reply, Status, Token, TransactionId};
use crate::sip::{method_name, syntax};
use crate::time::{Time, earliest};
use crate::wheel::TimerKey;

/// A new request, which awaits one final response.
#[derive(Debug)]
pub struct Incoming {
    pub id: TransactionId,
    pub message: Message,
    pub flow: Flow,
}

impl Incoming {
    /// The To tag that our responses add.
    pub fn local_tag(&self) -> Token {
        self.id.token
    }
}

struct Server {
    token: Token,
    key: Arc<[u8]>,
    method: Option<Method>,
    flow: Flow,
    /// The fields that responses repeat.
    repeated: Vec<u8>,
    /// The last response, which a repeat of the request gets again.
    response: Option<(Status, Box<[u8]>)>,
    /// Timer G, and its like for a 2xx and a reliable provisional response: the wait until the response is sent again.
    interval: Option<Duration>,
    end: Time,
    timer: Option<TimerKey>,
}

#[derive(Default)]
pub struct Servers {
    table: Slab<Server>,
    by_key: HashMap<Arc<[u8]>, u32>,
    pub completed: Completed,
}

impl Servers {
    /// Opens a transaction for `message`, unless it repeats a request that has one.
    pub fn receive(&mut self, wire: &mut Wire, message: Message, flow: Flow) -> Option<Incoming> {
        let key = key(&message, message.method());
        if let Some(&slot) = self.by_key.get(&key[..]) {
            wire.tally.add(Count::Retransmission(Direction::In));
            self.table[slot as usize].repeat(wire);
            return None;
        } else if self.completed.repeat(wire, &key) {
            return None;
        }
        wire.tally.add(Count::Message(Direction::In, message.method(), None));
        if self.len() >= wire.tuning.max_transactions {
            let reply = Reply::new(Status::SERVER_ERROR).header("Retry-After", &(1 + wire.random_below(5)));
            respond_statelessly(wire, &message, flow, &reply.warning(&wire.tuning.domain, "too many transactions"));
            return None;
        }
        let (token, key, method) = (wire.token(), Arc::<[u8]>::from(key), message.method());
        let slot = self.table.vacant_key() as u32;
        // By then the client has given up, so a request that was never answered is forgotten.
        let end = wire.now + 2 * if method == Some(Method::Invite) { LONGEST_RINGING } else { TRANSACTION_TIMEOUT };
        let timer = Some(wire.wheel.insert(end, Timer::Server(slot)));
        // RFC 3261 9.2: the response to a CANCEL has the tag of that to its INVITE.
        let tag =
            (method == Some(Method::Cancel)).then(|| self.invite_of(&message)).flatten().map_or(token, |id| id.token);
        let (repeated, way_back) = (repeated_fields(&message, &flow, tag), way_back(&message, flow));
        self.by_key.insert(key.clone(), slot);
        self.table.insert(Server {
            token,
            key,
            method,
            flow: way_back,
            repeated,
            response: None,
            interval: None,
            end,
            timer,
        });
        Some(Incoming { id: TransactionId { token, slot }, message, flow })
    }

    /// The INVITE that has the branch of this CANCEL or ACK.
    pub fn invite_of(&self, request: &Message) -> Option<TransactionId> {
        let slot = *self.by_key.get(&key(request, Some(Method::Invite))[..])?;
        Some(TransactionId { token: self.table[slot as usize].token, slot })
    }

    /// Sends a response. A final one to an INVITE, and one that is `reliable`, is repeated until [`Self::acknowledge`].
    pub fn respond(&mut self, wire: &mut Wire, id: TransactionId, reply: &Reply, reliable: bool) {
        let Some(server) = self.get(id).filter(|server| !server.is_answered()) else { return };
        let (start, status) = (wire.outbox.bytes.len(), reply.status);
        write(wire, server.flow, server.method, &server.repeated, reply);
        let (is_invite, is_datagram) = (server.method == Some(Method::Invite), !server.flow.transport.is_reliable());
        if status.is_final() && !is_datagram && !(is_invite && status.is_success()) {
            return self.forget(wire, id);
        } else if status.is_final() && !is_invite {
            let (key, flow) = (server.key.clone(), server.flow);
            self.completed.note(wire, &key, flow, start);
            return self.forget(wire, id);
        } else if status.is_final() {
            (server.repeated, server.end) = (Vec::new(), wire.now + TRANSACTION_TIMEOUT);
        }
        server.response = Some((status, wire.outbox.bytes[start..].into()));
        server.interval = (reliable || is_invite && status.is_final()).then_some(T1);
        server.schedule(wire, id.slot);
    }

    /// Sends a final response, and keeps nothing.
    pub fn refuse(&mut self, wire: &mut Wire, id: TransactionId, reply: &Reply) {
        if let Some(server) = self.get(id).filter(|server| !server.is_answered()) {
            write(wire, server.flow, server.method, &server.repeated, reply);
        }
        self.forget(wire, id);
    }

    /// The last response has arrived, as an ACK or a PRACK shows.
    pub fn acknowledge(&mut self, wire: &mut Wire, id: TransactionId) {
        if let Some(server) = self.get(id) {
            server.interval = None;
            server.schedule(wire, id.slot);
        }
    }

    /// Returns whether `ack` is that of a refusal, which goes no further.
    pub fn absorb(&mut self, wire: &mut Wire, ack: &Message) -> bool {
        let is_refused = |id: &TransactionId| {
            self.table[id.slot as usize].response.as_ref().is_some_and(|(status, _)| status.0 >= 300)
        };
        self.invite_of(ack).filter(is_refused).map(|id| self.acknowledge(wire, id)).is_some()
    }

    fn forget(&mut self, wire: &mut Wire, id: TransactionId) {
        if self.get(id).is_some() {
            let mut server = self.table.remove(id.slot as usize);
            wire.wheel.cancel(&mut server.timer);
            self.by_key.remove(&server.key);
        }
    }

    pub fn expire(&mut self, wire: &mut Wire, slot: u32) {
        let server = &mut self.table[slot as usize];
        server.timer = None;
        if server.end <= wire.now {
            let token = server.token;
            return self.forget(wire, TransactionId { token, slot });
        }
        server.interval = server.interval.map(|interval| (2 * interval).min(T2));
        server.repeat(wire);
        server.schedule(wire, slot);
    }

    pub fn len(&self) -> usize {
        self.table.len() + self.completed.len()
    }

    fn get(&mut self, id: TransactionId) -> Option<&mut Server> {
        self.table.get_mut(id.slot as usize).filter(|server| server.token == id.token)
    }
}

impl Server {
    fn is_answered(&self) -> bool {
        self.response.as_ref().is_some_and(|(status, _)| status.is_final())
    }

    fn repeat(&self, wire: &mut Wire) {
        if let Some((_, response)) = &self.response {
            wire.tally.add(Count::Retransmission(Direction::Out));
            wire.outbox.push(self.flow, None, |out| put!(out, response));
        }
    }

    fn schedule(&mut self, wire: &mut Wire, slot: u32) {
        let deadline = earliest([self.interval.map(|interval| wire.now + interval), Some(self.end)]);
        wire.wheel.reset(&mut self.timer, deadline, Timer::Server(slot));
    }
}

pub fn respond_statelessly(wire: &mut Wire, request: &Message, flow: Flow, reply: &Reply) {
    let repeated = repeated_fields(request, &flow, wire.token());
    write(wire, way_back(request, flow), request.method(), &repeated, reply);
}

/// RFC 3261 17.2.3 matches by branch, sent-by and method. Call-ID and CSeq also tell apart the requests of clients
/// whose branches are not unique.
fn key(request: &Message, method: Option<Method>) -> Vec<u8> {
    let mut key = Vec::with_capacity(160);
    let (host, port) = request.via().map_or(("", 0), |via| (via.host, via.port.unwrap_or(0)));
    put!(&mut key, request.branch(), " ", host, " ", port, " ", request.call_id(), " ", request.sequence());
    put!(&mut key, method.map_or("", method_name));
    key
}

/// A datagram goes to the source address, and with `rport` to the source port too. On a connection that has closed,
/// the transport opens a new one to the sent-by port.
fn way_back(request: &Message, flow: Flow) -> Flow {
    match request.via() {
        Some(via) if flow.transport.is_reliable() || syntax::parameter(via.parameters, "rport").is_none() => Flow {
            remote: SocketAddr::new(flow.remote.ip(), via.port.unwrap_or(flow.transport.default_port())),
            ..flow
        },
        _ => flow,
    }
}

/// The fields of RFC 3261 8.2.6.2, with the source of the request noted in the top Via.
fn repeated_fields(request: &Message, flow: &Flow, tag: Token) -> Vec<u8> {
    let mut out = Vec::with_capacity(384);
    if let Some(via) = request.via() {
        put!(&mut out, "Via: ", via.hop);
        let mut has_rport = false;
        for (name, value) in syntax::pairs(via.parameters, b';') {
            if name.eq_ignore_ascii_case("rport") {
                has_rport = true;
                put!(&mut out, ";rport=", flow.remote.port());
            } else if !name.eq_ignore_ascii_case("received") {
                put!(&mut out, ";", name, if value.is_empty() { "" } else { "=" }, value);
            }
        }
        if has_rport || ip_address(via.host) != Some(flow.remote.ip()) {
            put!(&mut out, ";received=", flow.remote.ip());
        }
        put!(&mut out, "\r\n");
    }
    for via in request.items(Name::Via).skip(1) {
        put!(&mut out, "Via: ", via, "\r\n");
    }
    for name in [Name::From, Name::To, Name::CallId, Name::CSeq] {
        let Some(value) = request.header(name) else { continue };
        put!(&mut out, name.as_str(), ": ", value);
        if name == Name::To && request.tag(Name::To).is_none() {
            put!(&mut out, ";tag=", tag);
        }
        put!(&mut out, "\r\n");
    }
    out
}

fn write(wire: &mut Wire, flow: Flow, method: Option<Method>, repeated: &[u8], reply: &Reply) {
    wire.tally.add(Count::Message(Direction::Out, method, Some(reply.status)));
    wire.outbox.push(flow, None, |out| {
        put!(out, "SIP/2.0 ", reply.status.0, " ", reply.status.reason(), "\r\n", repeated, reply.headers);
        reply.body.put_ending(out);
    });
}
