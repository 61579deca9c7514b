//! What a plane wants done.

use std::net::SocketAddr;
use std::ops::Range;

use super::floor::message::{Denial, Revocation};
use crate::identity::Identity;
use crate::mcptt::call::media::{FloorPolicy, FloorReport};
use crate::mcptt::call::ports::Stream;
use crate::time::Time;

/// Why a packet is not passed on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Discard {
    /// It is from no leg's source.
    Stray,
    Malformed,
    /// Its sender does not have the floor.
    NoFloor,
    /// It is not in the codec of the call.
    PayloadType,
    /// Its sender is over its rate, or the buffer of first words is full.
    Excess,
    /// The system would not send it.
    Unsent,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Count {
    Relayed(Stream),
    Dropped(Discard),
    Denied(Denial),
    Revoked(Revocation),
    Preemption,
    /// A leg to another server found no ports of its own, and has no media.
    NoPorts,
    Panic,
}

/// What a request had to wait for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    None,
    Preemption,
    Queue,
}

#[derive(Clone, Debug)]
pub struct Datagram {
    /// Our port.
    pub port: u16,
    pub to: SocketAddr,
    /// In [`Output::bytes`]. The copies of one packet share them.
    pub range: Range<usize>,
}

pub struct Output {
    pub(super) now: Time,
    pub(super) policy: FloorPolicy,
    pub bytes: Vec<u8>,
    pub datagrams: Vec<Datagram>,
    /// For the session that is named.
    pub reports: Vec<(Identity, FloorReport)>,
    pub counts: Vec<(Count, u64)>,
    /// The grants among `datagrams`, each with the time of its request.
    pub grants: Vec<(Wait, Time)>,
}

impl Output {
    pub(super) fn new(policy: FloorPolicy, now: Time) -> Self {
        let (bytes, datagrams, reports, counts, grants) = Default::default();
        Self { now, policy, bytes, datagrams, reports, counts, grants }
    }

    pub(super) fn store(&mut self, packet: &[u8]) -> Range<usize> {
        self.bytes.extend_from_slice(packet);
        self.bytes.len() - packet.len()..self.bytes.len()
    }

    pub fn add(&mut self, count: Count, times: usize) {
        match self.counts.iter_mut().find(|(known, _)| *known == count) {
            Some((_, total)) => *total += times as u64,
            None => self.counts.push((count, times as u64)),
        }
    }

    pub(super) fn count(&mut self, count: Count) {
        self.add(count, 1);
    }

    pub(super) fn discard(&mut self, reason: Discard) {
        self.count(Count::Dropped(reason));
    }

    pub fn clear_datagrams(&mut self) {
        self.bytes.clear();
        self.datagrams.clear();
    }
}
