//! What the SIP layers of one shard share: the time, the timers, the random source and the send batch.

use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use super::Method;
use super::compose::{Contact, Outgoing, method_name};
use super::flow::{Flow, Host, Listener, Transport};
use super::tally::Tally;
use super::token::{Token, TransactionId};
use crate::lanes::Lane;
use crate::partition::NodeId;
use crate::sip::put;
use crate::time::Time;
use crate::wheel::Wheel;

/// The settings of one shard's SIP layers.
#[derive(Clone, Debug)]
pub struct Tuning {
    /// The host named in warnings.
    pub domain: Arc<str>,
    pub listeners: Vec<Listener>,
    /// The host for Via and Contact, where it is not our own address.
    pub advertise: Option<String>,
    /// Requests that may await an answer from one destination.
    pub window: u32,
    /// How long an unanswered request keeps its place in the window.
    pub window_hold: Duration,
    /// The bound on each of the client transaction, server transaction and dialog tables.
    pub max_transactions: usize,
    /// The session interval that we ask for (RFC 4028).
    pub session_seconds: u32,
    /// Our address towards a peer, for requests that leave by a wildcard listener.
    pub source_address: fn(IpAddr) -> Option<IpAddr>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Timer {
    Client(u32),
    Server(u32),
    Answered,
    Completed,
    Dialog(Token),
    /// Set by the layer above, which shares the shard's one wheel.
    Alarm(u32),
}

/// One message to send.
#[derive(Clone, Debug)]
pub struct Packet {
    pub flow: Flow,
    /// Its place in [`Outbox::bytes`].
    pub range: Range<usize>,
    /// The client transaction to tell if the message cannot be sent.
    pub transaction: Option<TransactionId>,
}

/// The messages of one turn, back to back in one buffer.
#[derive(Debug, Default)]
pub struct Outbox {
    pub bytes: Vec<u8>,
    pub packets: Vec<Packet>,
    /// Host names to look up.
    pub lookups: Vec<Arc<str>>,
    /// For each request that goes by TLS to a host name: where it starts in `bytes`, and that name.
    hosts: Vec<(usize, Arc<str>)>,
}

impl Outbox {
    pub fn push(&mut self, flow: Flow, transaction: Option<TransactionId>, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.packets.push(Packet { flow, range: start..self.bytes.len(), transaction });
    }

    /// The host name that led to the address of `packet`, which the peer's certificate must have.
    pub fn host_of(&self, packet: &Packet) -> Option<&Arc<str>> {
        let position = self.hosts.binary_search_by_key(&packet.range.start, |(start, _)| *start).ok()?;
        Some(&self.hosts[position].1)
    }

    pub fn clear(&mut self) {
        self.hosts.clear();
        self.bytes.clear();
        self.packets.clear();
        self.lookups.clear();
    }
}

impl Tuning {
    /// Writes the host and port at which a peer on `flow` can reach us.
    pub(super) fn put_address(&self, flow: &Flow, out: &mut Vec<u8>) {
        match (&self.advertise, flow.local) {
            (Some(host), _) => put!(out, host),
            (None, IpAddr::V4(_)) => put!(out, flow.local),
            (None, IpAddr::V6(_)) => put!(out, "[", flow.local, "]"),
        }
        put!(out, ":", flow.local_port(&self.listeners));
    }

    /// Ours is a SIPS URI if the peer's `target` is one (RFC 3261 8.1.1.8, 12.1.1).
    pub(super) fn put_contact(&self, contact: &Contact, target: &[u8], flow: &Flow, out: &mut Vec<u8>) {
        let (scheme, transport) = match flow.transport {
            Transport::Udp => ("sip:", ""),
            Transport::Tcp => ("sip:", ";transport=tcp"),
            Transport::Tls if target.get(..5).is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"sips:")) => {
                ("sips:", "")
            }
            Transport::Tls => ("sip:", ";transport=tls"),
        };
        put!(out, "Contact: <", scheme, contact.user, "@");
        self.put_address(flow, out);
        put!(out, transport, ">", contact.features, "\r\n");
    }
}

pub(super) struct Wire {
    pub tuning: Tuning,
    pub now: Time,
    pub wheel: Wheel<Timer>,
    pub outbox: Outbox,
    pub tally: Tally,
    /// That of the requests which are begun now.
    pub lane: Lane,
    /// In a cluster, its tokens name it.
    pub node: Option<NodeId>,
    shard: u8,
    random: ChaCha8Rng,
    /// Our side of the last request's path, and its Via up to the branch. The next is nearly always the same.
    via: (Option<(Transport, IpAddr, u16)>, Vec<u8>),
}

impl Wire {
    pub fn new(tuning: Tuning, shard: u8, seed: [u8; 32], now: Time) -> Self {
        let mut random = ChaCha8Rng::from_seed(seed);
        random.set_stream(shard.into());
        Self {
            tuning,
            now,
            wheel: Wheel::new(now),
            outbox: Outbox::default(),
            tally: Tally::default(),
            lane: Lane::default(),
            node: None,
            shard,
            random,
            via: Default::default(),
        }
    }

    /// Unguessable, as RFC 3261 19.3 demands of tags.
    pub fn token(&mut self) -> Token {
        let token = Token::new(self.random.next_u64(), self.shard);
        self.node.map_or(token, |node| token.of_node(node))
    }

    pub fn write(&mut self, request: &Outgoing, flow: Flow, id: TransactionId) {
        if let (Transport::Tls, Host::Name(host)) = (flow.transport, &request.hop.host) {
            self.outbox.hosts.push((self.outbox.bytes.len(), host.clone()));
        }
        let (known, via) = &mut self.via;
        let ours = Some((flow.transport, flow.local, flow.local_port(&self.tuning.listeners)));
        if *known != ours {
            *known = ours;
            via.clear();
            put!(via, "Via: SIP/2.0/", flow.transport.name(), " ");
            self.tuning.put_address(&flow, via);
            put!(via, ";branch=");
        }
        self.outbox.push(flow, (request.method != Method::Ack).then_some(id), |out| {
            let (line, fields) = request.head.split_at(request.line_length);
            put!(out, line, via, id, ";rport\r\n", fields);
            if let Some(contact) = &request.contact {
                self.tuning.put_contact(contact, &line[method_name(request.method).len() + 1..], &flow, out);
            }
            put!(out, request.tail);
        });
    }

    pub fn random_below(&mut self, bound: u32) -> u32 {
        self.random.next_u32() % bound
    }
}
