//! The calls and bridges of one media thread, and the way of each packet to its leg.

use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};

use foldhash::HashMap;
use slab::Slab;

use super::audience::Seat;
use super::call::Call;
use super::floor::message;
use super::output::{Count, Discard, Output};
use super::packet;
use super::participating::Bridge;
use super::path::Path;
use super::routes::{Route, Routes};
use crate::identity::Identity;
use crate::mcptt::call::media::{FloorReport, MediaEvent, MediaPolicy};
use crate::mcptt::call::ports::{Ports, Stream};
use crate::sip::Token;
use crate::time::Time;
use crate::wheel::{TimerKey, Wheel};

/// The floor messages that are read from one datagram.
const MAX_MESSAGES: usize = 8;

#[derive(Clone, PartialEq, Eq, Hash)]
enum Key {
    Call(Identity),
    Bridge(Token),
}

enum Kind {
    Call(Box<Call>),
    Bridge(Box<Bridge>),
}

struct Unit {
    key: Key,
    kind: Kind,
    /// Every packet of voice puts T1 off. So a timer is moved only to be earlier, and one that is too early fires in vain.
    timer: Option<TimerKey>,
    due: Option<Time>,
}

/// Set the time with [`Self::advance`], feed it events and packets, call [`Self::expire`], and empty [`Self::out`].
pub struct Plane {
    pub out: Output,
    ports: Ports,
    units: Slab<Unit>,
    by_key: HashMap<Key, u32>,
    routes: Routes,
    wheel: Wheel<u32>,
}

impl Plane {
    pub fn new(policy: &MediaPolicy, now: Time) -> Self {
        let (units, by_key, routes) = Default::default();
        Self {
            out: Output::new(policy.floor, now),
            ports: policy.ports.clone(),
            units,
            by_key,
            routes,
            wheel: Wheel::new(now),
        }
    }

    pub fn advance(&mut self, now: Time) {
        self.out.now = now;
    }

    /// `owner` is the group of a session, or a user.
    pub fn handle(&mut self, owner: Identity, event: MediaEvent) {
        match event {
            MediaEvent::Opened(rules) => {
                let call = Call::new(owner.clone(), *rules, &self.out);
                self.insert(Key::Call(owner), Kind::Call(Box::new(call)));
            }
            MediaEvent::Closed => drop(self.remove(&Key::Call(owner))),
            MediaEvent::Bridged { leg, sides, ssrc } => {
                let mut bridge = Box::new(Bridge::new(owner, &sides, ssrc, &self.ports));
                if let Some(Kind::Bridge(mut known)) = self.remove(&Key::Bridge(leg)) {
                    known.paths.iter_mut().zip(bridge.paths).for_each(|(known, new)| known.revise(new));
                    bridge = known;
                }
                self.insert(Key::Bridge(leg), Kind::Bridge(bridge));
            }
            MediaEvent::Unbridged { leg } => drop(self.remove(&Key::Bridge(leg))),
            MediaEvent::Lost => {
                let is_its = |unit: &&Unit| *unit.kind.owner() == owner;
                let keys: Vec<_> =
                    self.units.iter().map(|(_, unit)| unit).filter(is_its).map(|it| it.key.clone()).collect();
                keys.iter().for_each(|key| drop(self.remove(key)));
            }
            event => {
                let Some(&unit) = self.by_key.get(&Key::Call(owner)) else { return };
                self.act(unit, |kind, routes, ports, out| {
                    if let Kind::Call(call) = kind {
                        call.handle(event, unit, routes, ports, out);
                    }
                });
            }
        }
    }

    fn insert(&mut self, key: Key, kind: Kind) {
        self.remove(&key);
        let unit = self.units.vacant_key() as u32;
        kind.each_path(|seat, path| self.routes.add(path, Route { unit, seat }));
        self.by_key.insert(key.clone(), unit);
        self.units.insert(Unit { key, kind, timer: None, due: None });
    }

    fn remove(&mut self, key: &Key) -> Option<Kind> {
        let unit = self.by_key.remove(key)?;
        let Unit { kind, mut timer, .. } = self.units.remove(unit as usize);
        kind.each_path(|seat, path| self.routes.remove(path, Route { unit, seat }));
        self.wheel.cancel(&mut timer);
        Some(kind)
    }

    /// A packet has come to `port`, which is that of `stream` in one of our sets.
    pub fn receive(&mut self, port: u16, stream: Stream, from: SocketAddr, datagram: &[u8]) {
        if datagram.len() > packet::MAX_SIZE {
            self.out.discard(Discard::Malformed);
        } else if stream == Stream::Floor && !datagram.is_empty() {
            message::packets(datagram).take(MAX_MESSAGES).for_each(|packet| self.take(port, stream, from, packet));
        } else {
            self.take(port, stream, from, datagram);
        }
    }

    fn take(&mut self, port: u16, stream: Stream, from: SocketAddr, packet: &[u8]) {
        let expects = |route: &&Route| match &self.units[route.unit as usize].kind {
            Kind::Call(call) => call.expects(route.seat, stream, packet),
            Kind::Bridge(bridge) => bridge.expects(stream, packet),
        };
        let route = match self.routes.find(port, from) {
            [only] => Some(*only),
            // A guess might put a packet in another user's name, or into another call.
            alike => {
                let mut found = alike.iter().filter(expects).copied();
                found.next().filter(|_| found.next().is_none())
            }
        };
        let Some(route) = route else { return self.out.discard(Discard::Stray) };
        self.act(route.unit, |kind, routes, _, out| {
            let path = kind.path(route.seat);
            let is_found = path.awaited(stream).is_some() && {
                routes.remove(path, route);
                let is_found = path.latch(stream, from);
                routes.add(path, route);
                is_found
            };
            match kind {
                Kind::Bridge(bridge) => {
                    is_found.then(|| bridge.reached(stream, out));
                    bridge.receive(route.seat, stream, packet, out);
                }
                Kind::Call(call) => {
                    is_found.then(|| call.reached(route.seat, stream, out));
                    match stream {
                        Stream::Voice => call.receive_voice(route.seat, packet, out),
                        Stream::Control => call.receive_control(route.seat, packet, out),
                        Stream::Floor if packet.is_empty() => {}
                        Stream::Floor => call.receive_floor(route.seat, packet, out),
                    }
                }
            }
        });
    }

    /// Runs one timer that is due. Returns whether there was one.
    pub fn expire(&mut self) -> bool {
        let Some(unit) = self.wheel.pop(self.out.now) else { return false };
        let entry = &mut self.units[unit as usize];
        (entry.timer, entry.due) = (None, None);
        self.act(unit, |kind, _, _, out| {
            if let Kind::Call(call) = kind {
                call.expire(out);
            }
        });
        true
    }

    /// A fault of ours in one call ends that call, and no other.
    fn act(&mut self, unit: u32, step: impl FnOnce(&mut Kind, &mut Routes, &Ports, &mut Output)) {
        let Unit { key, kind, timer, due } = &mut self.units[unit as usize];
        if catch_unwind(AssertUnwindSafe(|| step(kind, &mut self.routes, &self.ports, &mut self.out))).is_err() {
            tracing::error!(owner = %kind.owner(), "the media of a call failed");
            self.out.count(Count::Panic);
            let key = key.clone();
            if let Some(Kind::Call(call)) = self.remove(&key) {
                self.out.reports.push((call.owner, FloorReport::Failed { call: call.audience.rules.ssrc }));
            }
        } else if let Kind::Call(call) = kind
            && let Some(deadline) = call.deadline(&self.out).filter(|&deadline| due.is_none_or(|due| deadline < due))
        {
            *due = Some(deadline);
            self.wheel.reset(timer, *due, unit);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.wheel.next_deadline()
    }

    /// All that it holds: calls, bridges, routes and timers.
    pub fn entries(&self) -> usize {
        self.units.len() + self.routes.len() + self.wheel.len()
    }
}

impl Kind {
    fn owner(&self) -> &Identity {
        match self {
            Self::Call(call) => &call.owner,
            Self::Bridge(bridge) => &bridge.owner,
        }
    }

    fn path(&mut self, seat: Seat) -> &mut Path {
        match self {
            Self::Call(call) => &mut call.audience[seat].path,
            Self::Bridge(bridge) => &mut bridge.paths[seat.0 as usize],
        }
    }

    fn each_path(&self, mut take: impl FnMut(Seat, &Path)) {
        match self {
            Self::Call(call) => call.audience.members().for_each(|(seat, member)| take(seat, &member.path)),
            Self::Bridge(bridge) => (0..).zip(&bridge.paths).for_each(|(side, path)| take(Seat(side), path)),
        }
    }
}
